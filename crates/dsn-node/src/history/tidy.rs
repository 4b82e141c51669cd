//! Cutting blocks down as they leave the window, and deleting what the plan no longer keeps.

use dsn_chain::BlockId;
use dsn_store::StoreError;

use super::{History, stock::Layout};

/// Cutting down needs room for the shares before the blocks go, so large blocks go in small lots.
const TIDY_BYTES: usize = 64 << 20;

impl History {
    /// Drops the surplus of some of `blocks`.
    pub(super) fn tidy(&self, blocks: &[BlockId], layout: &Layout) -> Result<(), StoreError> {
        let (mut cut, mut bytes) = (Vec::new(), 0);
        for &id in blocks {
            if id.height >= layout.whole_from {
                if self.store.held(id).whole {
                    self.store.remove_share(id)?;
                }
            } else if let Some(block) = self.stored_block(id) {
                self.keep_share_of(&block)?;
                cut.push(id);
                bytes += block.bytes().len();
            } else {
                self.trim(id)?;
            }
            if bytes >= TIDY_BYTES {
                break;
            }
        }
        // A crash between these steps leaves both the block and its share, never neither.
        self.store.flush()?;
        // Another thread's flush may have failed, and taken the share with it.
        cut.retain(|id| self.plan().share_in(&self.store.held(*id)).is_some());
        cut.into_iter().try_for_each(|id| self.store.remove_block(id))
    }
}
