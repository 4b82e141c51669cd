//! Making other holders show a sample of what they claim, before this node deletes its copy.

use std::time::Instant;

use bitcoin::hashes::Hash;
use dsn_chain::{BlockId, Share};
use dsn_policy::{Coverage, SectorSet, manifest_sector, transaction_sector};
use dsn_recovery::{Goal, Output};
use rand::seq::{IteratorRandom, SliceRandom};

use crate::{
    history::History,
    swarm::{Fetcher, Neighbour},
};

const BLOCKS_PER_CHECK: usize = 3;
const SECTORS_PER_BLOCK: usize = 8;
/// How far to look from a random height for a block that has anything in the sectors.
const SEARCH: usize = 4096;

/// The part of `sectors` for which `needed` other holders pass a check. It blocks.
pub(super) fn confirmed(
    fetcher: &Fetcher,
    neighbours: &[Neighbour],
    sectors: SectorSet,
    needed: u16,
    archives_count: bool,
) -> SectorSet {
    let stored = fetcher
        .view
        .history
        .stock
        .borrow()
        .holdings
        .sectors
        .iter()
        .fold(SectorSet::EMPTY, |all, (it, _)| all | *it);
    let heights = fetcher.view.covered_heights(neighbours);
    let mut candidates: Vec<_> = neighbours.iter().filter(|it| it.is_live()).collect();
    candidates.shuffle(&mut rand::rng());

    let (mut passed, mut open) = (Vec::new(), sectors & stored);
    for holder in candidates {
        let archive = archives_count
            && holder.advert().archive
            && holder.holdings.whole_through(heights.clone());
        let claims = if archive { open } else { open & holder.sectors(heights.clone()) };
        if !claims.is_empty() && passes(fetcher, holder, claims) {
            passed.push(claims);
            open &= Coverage::new(passed.iter().copied()).below(needed);
        }
    }
    sectors - open
}

fn passes(fetcher: &Fetcher, holder: &Neighbour, sectors: SectorSet) -> bool {
    let samples = (0..BLOCKS_PER_CHECK).filter_map(|_| sample(&fetcher.view.history, sectors));
    samples.into_iter().all(|(id, asked)| {
        let Some(target) = question(fetcher, holder, id, asked) else { return false };
        let shown = matches!(fetcher.one(target, [holder.holder()].into()), Some(Ok(_)));
        // A holder whose advert has changed meanwhile may have let the sectors go honestly.
        let claim = |advert: &crate::peers::advert::Advert| advert.claim;
        let unchanged = fetcher
            .view
            .peers
            .advert(holder.id())
            .is_some_and(|it| claim(&it.advert) == claim(holder.advert()));
        if !shown && unchanged {
            tracing::info!(peer = %holder.id(), block = %id, "a holder failed a spot check");
            fetcher.view.peers.update(holder.id(), |peer| peer.doubted = Some(Instant::now()));
        }
        shown
    })
}

/// A random block of which this node stores something in `sectors`, and where that something is.
fn sample(history: &History, sectors: SectorSet) -> Option<(BlockId, SectorSet)> {
    let old = history.base.height..history.layout()?.whole_from.min(history.horizon() + 1);
    let start = (!old.is_empty()).then(|| rand::random_range(old.clone()))?;
    (start..old.end).chain(old.start..start).take(SEARCH).find_map(|height| {
        let id = history.chain.read().id_at(height)?;
        let (hash, (_, share)) = (id.hash.as_byte_array(), history.share(id)?);
        // The coinbase comes with the manifest, so asking for it would prove nothing.
        let indices = share.transactions.iter().map(|(index, _)| *index).filter(|index| *index > 0);
        let used = indices
            .map(|index| transaction_sector(hash, index))
            .chain(share.manifest.iter().map(|_| manifest_sector(hash)));
        let asked = used
            .filter(|sector| sectors.contains(*sector))
            .sample(&mut rand::rng(), SECTORS_PER_BLOCK);
        (!asked.is_empty()).then(|| (id, asked.into_iter().collect()))
    })
}

/// The target to put to `holder`. It comes with the manifest unless the holder should have that.
fn question(
    fetcher: &Fetcher,
    holder: &Neighbour,
    id: BlockId,
    asked: SectorSet,
) -> Option<dsn_recovery::Target> {
    let target = fetcher.bare_target(id, Goal::Sectors(asked))?;
    let held = &holder.holdings;
    if held.whole_at(id.height)
        || held.sectors_at(id.height).contains(manifest_sector(id.hash.as_byte_array()))
    {
        return Some(target);
    }
    match fetcher.one(fetcher.target(id, Goal::Manifest)?, fetcher.view.holders())? {
        Ok(Output::Share(share)) => {
            Some(target.with_known(Share { transactions: Vec::new(), ..share }))
        }
        _ => None,
    }
}
