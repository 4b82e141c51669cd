//! The one place where history is deleted, and the one check that comes before it.
//!
//! Something may go only if what replaces it is flushed, or has been shown to be held elsewhere.
//!
//! - *Flushed*: the replacement is read back from the store while a [`Receipt`] stands. A flush that
//!   fails makes the store forget what it had not synced, so a receipt alone is not enough. Reading
//!   also catches a replacement that has rotted since it was written.
//! - *Held elsewhere*: only the keeper takes a sector out of the plan, after audits, and a plan is
//!   used only once it is saved. So whatever the plan does not keep has been shown.

use dsn_chain::BlockId;
use dsn_policy::planner::{Deletion, Layout};
use dsn_store::StoreError;

use super::{contents::Contents, shares, stocktaker::Stocktaker};
use crate::chain::Chain;

/// The most blocks of which something is deleted in one lot.
const LOT_BLOCKS: usize = 4096;

/// Carries out the first of the `proposed` deletions, until about `most_bytes` have been rewritten.
/// Returns whether any was made, and any failure. `None` if there was none to try.
pub(super) fn delete_lot(
    contents: &mut Contents,
    chain: &Chain,
    stocktaker: &mut Stocktaker,
    layout: &Layout,
    proposed: impl Iterator<Item = (BlockId, Deletion)>,
    most_bytes: u64,
) -> Option<(bool, Result<(), StoreError>)> {
    let (mut lot, mut failed, mut bytes) = (Vec::new(), Ok(()), 0);
    let draw_seed = contents.draw_seed();
    for (id, deletion) in proposed.take(LOT_BLOCKS) {
        if bytes >= most_bytes {
            break;
        }
        if deletion == Deletion::Block
            && let Some(block) = contents.block(id)
        {
            stocktaker.storing(id.height);
            let put = shares::put_share_of(contents.store(), &layout.plan, &draw_seed, &block);
            (bytes, failed) = (bytes + block.bytes().len() as u64, failed.and(put));
        }
        lot.push((id, deletion));
    }
    if lot.is_empty() {
        return None;
    }
    #[cfg(test)]
    super::tests::before_deleting();
    let mut has_deleted = false;
    // A crash between the flush and the deletions leaves a block and its share, never neither.
    let flushed = Receipt::flush(contents, chain).map(|receipt| {
        let mut written = 0;
        for (id, deletion) in lot {
            if written >= most_bytes {
                break;
            }
            stocktaker.changed(id.height..=id.height);
            match receipt.delete(layout, id, deletion) {
                Ok(Some(bytes)) => (written, has_deleted) = (written + bytes, true),
                Ok(None) => {}
                Err(error) if error.is_corrupt() => {}
                Err(error) => failed = Err(error),
            }
        }
    });
    Some((has_deleted, flushed.and(failed)))
}

/// Proof that the best chain's headers, and all that the store shows, would survive a power cut.
///
/// It borrows the owner's [`Contents`] mutably, so the owner cannot store anything while it stands.
pub(super) struct Receipt<'a> {
    contents: &'a mut Contents,
    chain: &'a Chain,
}

impl<'a> Receipt<'a> {
    /// Flushes. A block is no use without its header, so the header log is completed first.
    pub(super) fn flush(contents: &'a mut Contents, chain: &'a Chain) -> Result<Self, StoreError> {
        chain.complete_log()?;
        contents.store().flush()?;
        Ok(Self { contents, chain })
    }

    /// Deletes if the check allows it, and returns the bytes that it had to write.
    ///
    /// Each block may be given once. Narrowing a share writes, and the receipt does not cover that.
    fn delete(
        &self,
        layout: &Layout,
        id: BlockId,
        deletion: Deletion,
    ) -> Result<Option<u64>, StoreError> {
        if !self.is_replaced(layout, id, deletion) {
            return Ok(None);
        }
        let store = self.contents.store();
        let written = match deletion {
            Deletion::Block => store.remove_block(id).map(|()| 0),
            Deletion::Share => store.remove_share(id).map(|()| 0),
            Deletion::Stale => store.remove_others(id).map(|()| 0),
            Deletion::Surplus => shares::narrow(store, id, layout.plan.kept()),
        };
        written.map(Some)
    }

    fn is_replaced(&self, layout: &Layout, id: BlockId, deletion: Deletion) -> bool {
        let (contents, plan) = (&self.contents, &layout.plan);
        let has_block = || contents.block(id).is_some();
        let has_share = |sectors| {
            let is_read = contents.share(id).is_some() || contents.pieces(id).is_some();
            is_read && contents.slot(id, plan).share.is_some_and(|has| has.is_superset(&sectors))
        };
        match deletion {
            Deletion::Block => has_share(plan.kept()),
            Deletion::Share => has_block(),
            Deletion::Stale => self.chain.is_best(id) && (has_block() || has_share(plan.claimed())),
            Deletion::Surplus => true,
        }
    }
}
