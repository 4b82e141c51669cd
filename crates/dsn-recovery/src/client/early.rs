//! Asking for transactions before the manifest has come, or with no manifest at all.
//!
//! A query can name sectors without knowing the block's count, so it travels at the same time as
//! the query for the manifest. Its answer is parked until there is something to check it against.
//!
//! For a share, that can be a multiproof. A proof checks all the transactions at once, so when it
//! fails it does not say who lied. The job then gets the manifest after all, which does.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;
use dsn_chain::{MAX_BLOCK_BYTES, MAX_TRANSACTIONS, Manifest, Share};
use dsn_policy::{SECTORS, SectorSet};
use dsn_wire::{RecoveryAnswer, recovery_query::Want};

use super::{
    ask::{Ask, FIRST_WINDOW, MIN_WAVE, Position, TRANSACTION_BYTES, Verdict},
    availability::Availability,
    estimates::Estimates,
    job::Job,
    parked::part,
    peers::Peers,
};
use crate::{Goal, Lie, Output, Strategy, Target, pack::CodewordReader};

/// Honest answers together are about one block long. Past this, answers are dropped unread.
const MAX_PARKED_BYTES: usize = 2 * MAX_BLOCK_BYTES;

/// The most payload in a wave over about `count` transactions. A wave leaves out the large ones,
/// so this has room for a fuller block than expected.
fn wave_bytes(count: usize, position: Position) -> usize {
    match count * TRANSACTION_BYTES {
        // Where a little less coding saves a round trip, it is worth it.
        bytes if position == Position::Only && bytes < 2 * FIRST_WINDOW => bytes.min(FIRST_WINDOW),
        bytes => bytes,
    }
}

impl Job {
    /// Asks for the sectors that nobody is being asked for yet.
    pub(super) fn plan_early<P: Copy>(
        &mut self,
        peers: &Peers<P>,
        estimates: &Estimates,
        position: Position,
    ) -> Vec<Ask> {
        let typical_block = estimates.typical_block();
        let typical_count = typical_block / TRANSACTION_BYTES;
        // Until sizes are known, one whole block is all that is asked for blindly. Small blocks
        // have nothing in most sectors, and their manifests say which to ask for.
        let waits = (position == Position::Later && !estimates.has_seen_a_block())
            || typical_count < MIN_WAVE;
        if waits && matches!(self.target.goal, Goal::Block(_)) && self.early.asked.is_empty() {
            return Vec::new();
        }
        if self.early.provable.is_some() && self.awaited == 0 {
            // No later round makes up for a late peer, as it would after a manifest.
            self.early.asked = self.early.answered();
        }
        let unasked = self.early.needed - self.early.asked;
        if unasked.is_empty() {
            return Vec::new();
        }
        let availability = Availability::new(self, peers, 0);
        if !availability.reach.is_superset(&unasked) {
            // Only the manifest can say whether the hole matters.
            self.early.provable = None;
            return Vec::new();
        }
        let ask = |(peer, sectors): (usize, SectorSet)| {
            let laps = typical_count.div_ceil(SECTORS.into());
            let most = typical_count.min(usize::from(sectors.len()) * laps);
            let (want, max_bytes) = match self.uses(Strategy::Fountain) && most >= MIN_WAVE {
                true => (Want::Wave, wave_bytes(most, position) as u32),
                false => (Want::Plain, 0),
            };
            Ask {
                sectors: Some(sectors),
                max_bytes,
                expected_bytes: part(typical_block, sectors),
                round_trip: 1,
                ..self.ask(want, (peer, Vec::new()), MAX_TRANSACTIONS as usize)
            }
        };
        let asks: Vec<_> =
            availability.share_out_sectors(self, peers, unasked).into_iter().map(ask).collect();
        asks.iter().for_each(|ask| self.early.asked |= ask.sectors.unwrap_or_default());
        asks
    }

    /// Every index that a block can have in `sectors`, but the coinbase's.
    pub(super) fn possible_indices(
        &self,
        sectors: SectorSet,
    ) -> impl Iterator<Item = Range<u32>> + use<> {
        let first = self.sector(0);
        let lap: SectorSet = sectors.iter().map(|it| (it + SECTORS - first) % SECTORS).collect();
        let runs = move |start: u32| {
            lap.runs().map(move |run| {
                let (from, to) = (start + u32::from(*run.start()), start + u32::from(*run.end()));
                from.max(1)..(to + 1).min(MAX_TRANSACTIONS)
            })
        };
        (0..MAX_TRANSACTIONS).step_by(SECTORS.into()).flat_map(runs).filter(|run| !run.is_empty())
    }

    /// Takes in the answer to a query that named `sectors`, or parks it.
    pub(super) fn absorb_early(
        &mut self,
        ask: &Ask,
        sectors: SectorSet,
        answer: &RecoveryAnswer,
        exposed: &mut Vec<(usize, Lie)>,
    ) -> Result<Verdict, Lie> {
        if let Some(body) = &self.body {
            let indices = self.indices_in(1..body.decoder.symbols(), sectors);
            if indices.is_empty() && answer.absent {
                return Ok(Verdict::Useful);
            }
            let max_codewords = indices.len() as u32;
            let exact = Ask { indices, sectors: None, max_codewords, ..ask.clone() };
            return self.absorb(&exact, answer, exposed);
        }
        if self.early.memory() + answer.tags.len() + answer.payloads.len() > MAX_PARKED_BYTES {
            (self.early.needed, self.early.provable) = (SectorSet::EMPTY, None);
            return Ok(Verdict::Useful);
        }
        // Copies, because slices would keep the whole response in memory.
        let [tags, payloads] =
            [&answer.tags, &answer.payloads].map(|it| Bytes::copy_from_slice(it));
        let copy = RecoveryAnswer { absent: answer.absent, tags, payloads, ..Default::default() };
        self.early.parked.push((ask.clone(), copy));
        self.try_proof();
        Ok(Verdict::Useful)
    }

    pub(super) fn absorb_proof(&mut self, ask: &Ask, proof: &[u8]) -> Result<Verdict, Lie> {
        if ask.sectors.is_none() {
            return Err(Lie::Manifest("it sent a proof in its place".to_owned()));
        }
        if self.early.proof.is_none() {
            self.early.proof = Some((ask.peer, Bytes::copy_from_slice(proof)));
            self.try_proof();
        }
        Ok(Verdict::Useful)
    }

    /// The sender of the proof, if it is not the one that `manifest` gives.
    pub(super) fn forger_of_proof(&mut self, manifest: &Manifest) -> Option<usize> {
        let (Some((sender, proof)), Goal::Share(sectors)) =
            (self.early.proof.take(), self.target.goal)
        else {
            return None;
        };
        let sound = dsn_chain::prove(manifest.bytes(), self.possible_indices(sectors).flatten())?;
        (proof != sound).then_some(sender)
    }

    /// Once the proof and all the answers are there, ends the job or gives up on the proof.
    fn try_proof(&mut self) {
        let (Some(sectors), Some((_, proof))) = (self.early.provable, &self.early.proof) else {
            return;
        };
        if !self.early.answered().is_superset(&self.early.needed) {
            return;
        }
        self.early.provable = None;
        let Some((share, senders)) = self.proven_share(sectors, proof) else { return };
        senders.into_iter().zip(1..).for_each(|(peer, n)| self.tally.add_codeword(peer, 1, n));
        self.found = Some(Output::Share(share));
    }

    /// The share, and the sender of each transaction that came for it, if `proof` bears it out.
    fn proven_share(&self, sectors: SectorSet, proof: &[u8]) -> Option<(Share, Vec<usize>)> {
        let Target { id, header, known, .. } = &self.target;
        let is_wanted = |index: u32| sectors.contains(self.sector(index));
        let own = known.transactions.iter().filter(|(index, _)| *index > 0 && is_wanted(*index));
        let mut transactions: BTreeMap<u32, Bytes> = own.cloned().collect();
        let mut senders = Vec::new();
        for (ask, answer) in &self.early.parked {
            let mut reader = CodewordReader::new(answer);
            while let Some(codeword) = reader.next().ok()? {
                let &[index @ 1..MAX_TRANSACTIONS] = codeword.members else { return None };
                let bytes = answer.payloads.slice_ref(codeword.payload);
                if senders.len() > 2 * MAX_TRANSACTIONS as usize {
                    return None;
                }
                transactions.insert(index, bytes);
                senders.push(ask.peer);
            }
        }
        let transactions = transactions.into_iter().collect();
        let mut share =
            dsn_chain::check_proof(proof, header, id.height, self.network, transactions).ok()?;
        if !is_wanted(0) {
            share.transactions.remove(0);
        }
        // A prover and a holder could agree to leave a transaction out.
        let indices = share.transactions.iter().map(|(index, _)| *index);
        indices.eq(self.indices_in(0..share.transaction_count, sectors)).then_some((share, senders))
    }
}
