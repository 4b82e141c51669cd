//! What is kept of an old block: a share of its transactions, or parity pieces.
//!
//! A node's own run goes into one record of the block, and its repairs into another. Taking on a
//! repair or giving it back therefore leaves the first alone.

use bitcoin::hashes::Hash;
use dsn_chain::{Block, BlockId, Share};
use dsn_codec::parity::{self as code, WHOLE_UP_TO};
use dsn_policy::{Placement, SectorSet, keeper::Layer, parity};
use dsn_recovery::{Goal, Kept};
use dsn_store::{Coded, Part, StoreError};

use super::History;

impl History {
    pub(crate) fn share(&self, id: BlockId) -> Option<(SectorSet, Share)> {
        self.read(id, self.store.share(id))
    }

    /// The block's parity pieces, or all of it if it is small.
    pub(crate) fn pieces(&self, id: BlockId) -> Option<Kept> {
        match self.read(id, self.store.pieces(id))?.1 {
            Coded::Whole(raw) => Block::parse(raw, id.height, self.network).ok().map(Kept::Block),
            Coded::Pieces(all) => Some(Kept::Pieces(all)),
        }
    }

    /// Like [`Self::block`], but also from this node's pieces if those are enough.
    pub(crate) fn block_or_rebuilt(&self, id: BlockId) -> Option<Block> {
        self.block(id).or_else(|| match self.pieces(id)? {
            Kept::Pieces(all) => {
                Block::check(code::decode(&all)?.into(), id.height, self.network).ok()
            }
            Kept::Block(small) => Some(small),
            _ => None,
        })
    }

    /// Stores what the plan keeps of `block` once it has left the window.
    pub(super) fn keep_share_of(&self, block: &Block) -> Result<(), StoreError> {
        let (id, plan) = (block.id(), self.plan());
        if plan.is_parity() {
            let coded = match block.bytes() {
                raw if raw.len() <= WHOLE_UP_TO => Coded::Whole(raw.clone()),
                raw => Coded::Pieces(code::encode(raw, parity::spans(plan.kept())).1),
            };
            let _lock = self.sharing.lock();
            return self.written(self.store.put_pieces(id, plan.kept(), &coded));
        }
        let (hash, count) = (id.hash.to_byte_array(), block.transaction_count());
        let (keeps, manifest) = plan.placement.selection(plan.kept(), &self.draw_seed, hash, count);
        self.keep_share(id, plan.kept(), block.share(keeps, manifest))
    }

    /// Adds what the plan keeps of `share`, which is complete for `sectors`. A soliton draw has no
    /// sectors, and is stored as it is.
    pub(crate) fn keep_share(
        &self,
        id: BlockId,
        sectors: SectorSet,
        share: Share,
    ) -> Result<(), StoreError> {
        let _lock = self.sharing.lock();
        let plan = self.plan();
        if plan.placement.layer() != Some(Layer::Sectors) {
            return self.written(self.store.put_share(id, SectorSet::EMPTY, &share));
        }
        let new = (sectors & plan.kept()) - self.store.held(id).share.unwrap_or_default();
        let own = plan.sectors.own;
        for (part, sectors) in [(Part::Main, new & own), (Part::Extra, new - own)] {
            if !sectors.is_empty() {
                let share = within(id, sectors, share.clone());
                self.written(self.store.extend_part(id, part, sectors, share))?;
            }
        }
        Ok(())
    }

    /// Deletes what the plan no longer keeps of an old block.
    pub(super) fn trim(&self, id: BlockId) -> Result<(), StoreError> {
        let _lock = self.sharing.lock();
        let (store, kept) = (&self.store, self.plan().kept());
        for part in [Part::Main, Part::Extra] {
            let Some(has) = store.part_sectors(id, part).filter(|has| !kept.is_superset(has))
            else {
                continue;
            };
            if (has & kept).is_empty() {
                store.remove_part(id, part)?;
            } else if let Some((_, share)) = self.read(id, store.part(id, part)) {
                store.put_part(id, part, has & kept, &within(id, has & kept, share))?;
            }
        }
        match self.read(id, store.pieces(id)) {
            Some((has, _)) if kept.is_superset(&has) => Ok(()),
            Some((_, small @ Coded::Whole(_))) => store.put_pieces(id, kept, &small),
            Some((has, _)) if (has & kept).is_empty() => store.remove_share(id),
            Some((has, Coded::Pieces(all))) => {
                let narrow = |span| all.iter().find_map(|pieces| pieces.narrow(span));
                let rest = parity::spans(has & kept).filter_map(narrow).collect();
                store.put_pieces(id, has & kept, &Coded::Pieces(rest))
            }
            None => Ok(()),
        }
    }

    pub(crate) fn draw_goal(&self) -> Goal {
        Goal::Draw(self.draw_seed)
    }
}

/// The part of `share` that lies in `sectors`.
fn within(id: BlockId, sectors: SectorSet, mut share: Share) -> Share {
    let (hash, count) = (id.hash.to_byte_array(), share.transaction_count);
    let (keeps, manifest) = Placement::Sectors.selection(sectors, &[0; 32], hash, count);
    share.transactions.retain(|(index, _)| keeps(*index));
    share.manifest.take_if(|_| !manifest);
    share
}
