//! Writing what is kept of an old block: a share of its transactions, or parity pieces.
//!
//! A node's own run goes into one record of the block, and its repairs into another. Taking on a
//! repair or giving it back therefore leaves the first alone.

use bitcoin::hashes::Hash;
use dsn_chain::{Block, BlockId, Share};
use dsn_codec::parity::{self as code, WHOLE_UP_TO};
use dsn_policy::{
    Placement, SectorSet,
    keeper::Layer,
    parity::{self, PieceSet},
    planner::Plan,
};
use dsn_store::{Coded, Part, Store, StoreError};

/// Stores what `plan` keeps of `block` once it has left the window.
pub(super) fn put_share_of(
    store: &Store,
    plan: &Plan,
    draw_seed: &[u8; 32],
    block: &Block,
) -> Result<(), StoreError> {
    let id = block.id();
    if plan.is_parity() {
        let pieces = PieceSet::numbered(plan.kept());
        let coded = match block.bytes() {
            raw if raw.len() <= WHOLE_UP_TO => Coded::Whole(raw.clone()),
            raw => Coded::Pieces(code::encode(raw, parity::spans(pieces)).1),
        };
        return store.put_pieces(id, pieces, &coded);
    }
    let (hash, count) = (id.hash.to_byte_array(), block.transaction_count());
    let (keeps, manifest) = plan.placement.selection(plan.kept(), draw_seed, hash, count);
    put_share(store, plan, id, plan.kept(), &block.share(keeps, manifest))
}

/// Adds what `plan` keeps of `share`, which is complete for `sectors`. A soliton draw has no
/// sectors, and is stored as it is.
pub(super) fn put_share(
    store: &Store,
    plan: &Plan,
    id: BlockId,
    sectors: SectorSet,
    share: &Share,
) -> Result<(), StoreError> {
    if plan.placement.layer() != Some(Layer::Sectors) {
        return store.put_share(id, SectorSet::EMPTY, share);
    }
    let new = (sectors & plan.kept()) - store.held(id).share.unwrap_or_default();
    let own = plan.sectors.own;
    for (part, sectors) in [(Part::Main, new & own), (Part::Extra, new - own)] {
        if !sectors.is_empty() {
            store.extend_part(id, part, sectors, within(id, sectors, share.clone()))?;
        }
    }
    Ok(())
}

/// Narrows what is held of an old block to `kept`, and returns the bytes that it had to write.
pub(super) fn narrow(store: &Store, id: BlockId, kept: SectorSet) -> Result<u64, StoreError> {
    let mut written = 0;
    for part in [Part::Main, Part::Extra] {
        let Some(has) = store.part_sectors(id, part).filter(|has| !kept.is_superset(has)) else {
            continue;
        };
        if (has & kept).is_empty() {
            store.remove_part(id, part)?;
        } else if let Some((_, share)) = store.part(id, part)? {
            let rest = within(id, has & kept, share);
            store.put_part(id, part, has & kept, &rest)?;
            written += bytes_of(&rest);
        }
    }
    let kept = PieceSet::numbered(kept);
    match store.pieces(id)? {
        Some((has, _)) if kept.is_superset(&has) => {}
        Some((_, small @ Coded::Whole(_))) => store.put_pieces(id, kept, &small)?,
        Some((has, _)) if (has & kept).is_empty() => store.remove_share(id)?,
        Some((has, Coded::Pieces(all))) => {
            let narrow = |span| all.iter().find_map(|pieces| pieces.narrow(span));
            let rest: Vec<_> = parity::spans(has & kept).filter_map(narrow).collect();
            written += rest.iter().map(|pieces| pieces.data().len() as u64).sum::<u64>();
            store.put_pieces(id, has & kept, &Coded::Pieces(rest))?;
        }
        None => {}
    }
    Ok(written)
}

/// The length of a share's transactions.
pub(super) fn bytes_of(share: &Share) -> u64 {
    share.transactions.iter().map(|(_, raw)| raw.len() as u64).sum()
}

/// The part of `share` that lies in `sectors`.
fn within(id: BlockId, sectors: SectorSet, mut share: Share) -> Share {
    let (hash, count) = (id.hash.to_byte_array(), share.transaction_count);
    let (keeps, manifest) = Placement::Sectors.selection(sectors, &[0; 32], hash, count);
    share.transactions.retain(|(index, _)| keeps(*index));
    share.manifest.take_if(|_| !manifest);
    share
}
