//! What a job has asked for and received before it has a manifest to check that against.

use bitcoin::hashes::Hash;
use bytes::Bytes;
use dsn_chain::MAX_TRANSACTIONS;
use dsn_policy::{SECTORS, SectorSet, manifest_sector, transaction_sector};
use dsn_wire::RecoveryAnswer;

use super::ask::Ask;
use crate::{Goal, Strategy, Target};

/// About what a proof for one run of sectors takes, with its coinbase.
pub(super) const PROOF_BYTES: usize = 2 << 10;

#[derive(Debug)]
pub(super) struct Early {
    /// The sectors that may be asked for early. Empty for a goal that needs the manifest first.
    pub(super) needed: SectorSet,
    /// Those whose query is on its way or answered.
    pub(super) asked: SectorSet,
    /// The sectors to get a proof of, for as long as one may stand in for the manifest.
    pub(super) provable: Option<SectorSet>,
    /// The proof that came, and its sender.
    pub(super) proof: Option<(usize, Bytes)>,
    pub(super) parked: Vec<(Ask, RecoveryAnswer)>,
}

impl Early {
    pub(super) fn new(Target { id, goal, known, .. }: &Target) -> Self {
        let hash = id.hash.as_byte_array();
        let mut needed = match goal {
            Goal::Block(Strategy::Fountain | Strategy::Direct) => SectorSet::ALL,
            Goal::Sectors(sectors) | Goal::Share(sectors) => *sectors,
            _ => SectorSet::EMPTY,
        };
        // This count is unchecked. If it is wrong, the manifest will show what else is needed.
        if (1..=MAX_TRANSACTIONS).contains(&known.transaction_count) {
            let lacking = (1..known.transaction_count).filter(|&i| known.transaction(i).is_none());
            needed &= lacking.map(|index| transaction_sector(hash, index)).collect();
        }
        let provable = match goal {
            Goal::Share(sectors) if !sectors.contains(manifest_sector(hash)) => Some(*sectors),
            _ => None,
        };
        Self { needed, asked: SectorSet::EMPTY, provable, proof: None, parked: Vec::new() }
    }

    /// Whether a proof has come that may yet do.
    pub(super) fn has_proof(&self) -> bool {
        self.provable.is_some() && self.proof.is_some()
    }

    pub(super) fn take_parked(&mut self) -> Vec<(Ask, RecoveryAnswer)> {
        std::mem::take(&mut self.parked)
    }

    /// Drops what a liar sent, so that others are asked.
    pub(super) fn forget(&mut self, liar: usize) {
        self.proof.take_if(|(sender, _)| *sender == liar);
        for (ask, _) in self.parked.extract_if(.., |(ask, _)| ask.peer == liar) {
            self.asked -= ask.sectors.unwrap_or_default();
        }
    }

    pub(super) fn memory(&self) -> usize {
        let parked = self.parked.iter().map(|(_, it)| it.tags.len() + it.payloads.len());
        parked.chain(self.proof.iter().map(|(_, proof)| proof.len())).sum()
    }

    /// What a job will hold, of a block of `block_bytes`.
    pub(super) fn expected_memory(&self, block_bytes: usize) -> usize {
        self.provable.map_or(block_bytes, |sectors| PROOF_BYTES + part(block_bytes, sectors))
    }

    pub(super) fn answered(&self) -> SectorSet {
        let each = self.parked.iter().filter_map(|(ask, _)| ask.sectors);
        each.fold(SectorSet::EMPTY, |all, sectors| all | sectors)
    }
}

pub(super) fn part(block_bytes: usize, sectors: SectorSet) -> usize {
    block_bytes * usize::from(sectors.len()) / usize::from(SECTORS)
}
