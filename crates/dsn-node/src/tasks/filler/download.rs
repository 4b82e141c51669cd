//! What to ask for at one height.

use bitcoin::hashes::Hash;
use dsn_chain::BlockId;
use dsn_policy::{SectorSet, keeper::Layer, manifest_sector};
use dsn_recovery::Strategy;

use super::availability::Available;
use crate::history::{History, stock::Layout};

/// One block to fetch something of.
#[derive(Clone, Copy)]
pub(super) struct Download {
    pub id: BlockId,
    pub want: Want,
    /// What to ask for instead if the local source fails.
    pub otherwise: Option<Want>,
}

#[derive(Clone, Copy)]
pub(super) enum Want {
    /// Genesis, or from a local source.
    Local,
    /// The whole block, from a remote source.
    Remote,
    Block(Strategy),
    Sectors(SectorSet),
    Draw,
}

/// What one round of filling is after.
pub(super) struct Needs<'a> {
    pub history: &'a History,
    pub layout: Layout,
    /// Of old blocks, only these.
    pub sectors: SectorSet,
}

impl Download {
    pub(super) fn new(id: BlockId, want: Want) -> Self {
        Self { id, want, otherwise: None }
    }

    /// The block, if it is to come from a remote source.
    pub(super) fn remote(&self) -> Option<BlockId> {
        matches!(self.want, Want::Remote).then_some(self.id)
    }
}

impl Needs<'_> {
    /// The block at `height` if something of it is lacking, and the sectors of it that are held.
    pub(super) fn lacking(&self, height: u32) -> Option<(BlockId, SectorSet)> {
        let id = self.history.chain.read().id_at(height)?;
        let held = self.history.store.held(id);
        self.layout
            .lacks_of(self.sectors, height, &held)
            .then(|| (id, held.share.unwrap_or_default()))
    }

    /// What to ask for at `height`, if something is lacking that can be had.
    pub(super) fn at(&self, height: u32, available: Available) -> Option<Download> {
        let (id, have) = self.lacking(height)?;
        let want = self.least(id, have, available);
        if self.history.has_outside(id) {
            return Some(Download { id, want: Want::Local, otherwise: want });
        }
        Some(Download::new(id, want?))
    }

    /// The least that has to be downloaded, given the sectors that the node has.
    fn least(&self, id: BlockId, have: SectorSet, available: Available) -> Option<Want> {
        let obtainable = available.sectors | have;
        let has_manifest = obtainable.contains(manifest_sector(id.hash.as_byte_array()));
        let (is_old, layer) = (id.height < self.layout.whole_from, self.layout.plan.layer());
        let is_share = is_old && layer == Some(Layer::Sectors);
        let needed = if is_share { self.sectors } else { SectorSet::ALL };
        if !(has_manifest && obtainable.is_superset(&needed)) && self.history.has_remote(id) {
            return Some(Want::Remote);
        }
        let whole = if available.promptly_whole { Strategy::Whole } else { Strategy::Direct };
        let new = (self.sectors - have) & available.sectors;
        match layer {
            _ if !has_manifest => None,
            _ if !is_old => Some(Want::Block(whole)),
            Some(Layer::Sectors) => (!new.is_empty()).then_some(Want::Sectors(new)),
            Some(Layer::Parity) => Some(Want::Block(whole)),
            None => Some(Want::Draw),
        }
    }
}
