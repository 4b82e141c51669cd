//! Asking for transactions before the manifest has come, or with no manifest at all.
//!
//! A query can name sectors without knowing the block's count, so it travels at the same time as
//! the query for the manifest. Its answer is parked until there is something to check it against.
//!
//! For a share, that can be a multiproof. A proof checks all the transactions at once, so when it
//! fails it does not say who lied. The job then gets the manifest after all, which does.
//!
//! The manifest goes first, for one more round trip, when the adverts show a hole, when blocks have
//! had fewer than 16 transactions, and for the later blocks of a batch while no block's size is
//! known. It holds the coinbase, so a block of one transaction always takes one round trip.
//!
//! A stream's first window is 256 KiB, and a longer response waits a round trip for more. So for a
//! single block, a share holder's wave is cut to fit, and its top-up is split into up to four
//! requests.

use std::collections::BTreeMap;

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

/// Asks for the sectors that nobody is being asked for yet.
pub(super) fn plan<P: Copy>(
    job: &mut Job,
    peers: &Peers<P>,
    estimates: &Estimates,
    position: Position,
) -> Vec<Ask> {
    let typical_block = estimates.typical_block();
    let typical_count = typical_block / TRANSACTION_BYTES;
    // Until sizes are known, one whole block is all that is asked for blindly. Small blocks
    // have nothing in most sectors, and their manifests say which to ask for.
    let waits =
        (position == Position::Later && !estimates.has_seen_a_block()) || typical_count < MIN_WAVE;
    if waits && matches!(job.target.goal, Goal::Block(_)) && job.early.asked.is_empty() {
        return Vec::new();
    }
    if job.early.provable.is_some() && job.awaited == 0 {
        // No later round makes up for a late peer, as it would after a manifest.
        job.early.asked = job.early.answered();
    }
    let unasked = job.early.needed - job.early.asked;
    if unasked.is_empty() {
        return Vec::new();
    }
    let availability = Availability::new(job, peers, 0);
    if !availability.reach.is_superset(&unasked) {
        // Only the manifest can say whether the hole matters.
        job.early.provable = None;
        return Vec::new();
    }
    let ask = |(peer, sectors): (usize, SectorSet)| {
        let laps = typical_count.div_ceil(SECTORS.into());
        let most = typical_count.min(usize::from(sectors.len()) * laps);
        let (want, max_bytes) = match job.uses(Strategy::Fountain) && most >= MIN_WAVE {
            true => (Want::Wave, wave_bytes(most, position) as u32),
            false => (Want::Plain, 0),
        };
        Ask {
            sectors: Some(sectors),
            max_bytes,
            expected_bytes: part(typical_block, sectors),
            round_trip: 1,
            ..job.ask(want, (peer, Vec::new()), MAX_TRANSACTIONS as usize)
        }
    };
    let asks: Vec<_> =
        availability.share_out_sectors(job, peers, unasked).into_iter().map(ask).collect();
    asks.iter().for_each(|ask| job.early.asked |= ask.sectors.unwrap_or_default());
    asks
}

/// Keeps the answer to a query that named sectors, until there is something to check it against.
pub(super) fn park(job: &mut Job, ask: &Ask, answer: &RecoveryAnswer) {
    if job.early.memory() + answer.tags.len() + answer.payloads.len() > MAX_PARKED_BYTES {
        (job.early.needed, job.early.provable) = (SectorSet::EMPTY, None);
        return;
    }
    // Copies, because slices would keep the whole response in memory.
    let [tags, payloads] = [&answer.tags, &answer.payloads].map(|it| Bytes::copy_from_slice(it));
    let copy = RecoveryAnswer { absent: answer.absent, tags, payloads, ..Default::default() };
    job.early.parked.push((ask.clone(), copy));
    try_proof(job);
}

pub(super) fn take_proof(job: &mut Job, ask: &Ask, proof: &[u8]) -> Result<Verdict, Lie> {
    if ask.sectors.is_none() {
        return Err(Lie::Manifest("it sent a proof in its place".to_owned()));
    }
    if job.early.proof.is_none() {
        job.early.proof = Some((ask.peer, Bytes::copy_from_slice(proof)));
        try_proof(job);
    }
    Ok(Verdict::Useful)
}

/// The sender of the proof, if it is not the one that `manifest` gives.
pub(super) fn forger_of_proof(job: &mut Job, manifest: &Manifest) -> Option<usize> {
    let (Some((sender, proof)), Goal::Share(sectors)) = (job.early.proof.take(), job.target.goal)
    else {
        return None;
    };
    let sound = dsn_chain::prove(manifest.bytes(), job.possible_indices(sectors).flatten())?;
    (proof != sound).then_some(sender)
}

/// Once the proof and all the answers are there, ends the job or gives up on the proof.
fn try_proof(job: &mut Job) {
    let (Some(sectors), Some((_, proof))) = (job.early.provable, &job.early.proof) else {
        return;
    };
    if !job.early.answered().is_superset(&job.early.needed) {
        return;
    }
    job.early.provable = None;
    let Some((share, senders)) = proven_share(job, sectors, proof) else { return };
    senders.into_iter().zip(1..).for_each(|(peer, n)| job.tally.add_codeword(peer, 1, n));
    job.found = Some(Output::Share(share));
}

/// The share, and the sender of each transaction that came for it, if `proof` bears it out.
fn proven_share(job: &Job, sectors: SectorSet, proof: &[u8]) -> Option<(Share, Vec<usize>)> {
    let Target { id, header, known, .. } = &job.target;
    let is_wanted = |index: u32| sectors.contains(job.sector(index));
    let own = known.transactions.iter().filter(|(index, _)| *index > 0 && is_wanted(*index));
    let mut transactions: BTreeMap<u32, Bytes> = own.cloned().collect();
    let mut senders = Vec::new();
    for (ask, answer) in &job.early.parked {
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
        dsn_chain::check_proof(proof, header, id.height, job.network, transactions).ok()?;
    if !is_wanted(0) {
        share.transactions.remove(0);
    }
    // A prover and a holder could agree to leave a transaction out.
    let indices = share.transactions.iter().map(|(index, _)| *index);
    indices.eq(job.indices_in(0..share.transaction_count, sectors)).then_some((share, senders))
}
