//! A few recent blocks, and the next ones for a client that walks the chain.

use std::collections::VecDeque;
use std::sync::Arc;

use dsn_chain::{Block, BlockId};
use dsn_node::{Node, RecoverError};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

/// At most 64 MB, and about 25 MB of today's blocks.
const SLOTS: usize = 16;
const READ_AHEAD: u32 = 4;
/// Further callers wait, so that no number of them can exhaust memory.
const CONCURRENT_READS: usize = 8;

/// Where blocks come from.
pub(super) trait Origin: Send + Sync + 'static {
    type Block: Clone + Send + Sync;
    type Error: Send;

    fn id_at(&self, height: u32) -> Option<BlockId>;
    fn read(&self, id: BlockId) -> impl Future<Output = Result<Self::Block, Self::Error>> + Send;
}

impl Origin for Node {
    type Block = Block;
    type Error = RecoverError;

    fn id_at(&self, height: u32) -> Option<BlockId> {
        self.headers(|chain| chain.id_at(height))
    }

    async fn read(&self, id: BlockId) -> Result<Block, RecoverError> {
        self.block(id).await
    }
}

pub(super) struct BlockCache<O: Origin> {
    origin: O,
    /// Least recently used first.
    slots: Mutex<VecDeque<Slot<O::Block>>>,
    reads: Semaphore,
    reads_ahead: Arc<Semaphore>,
}

struct Slot<B> {
    id: BlockId,
    /// Callers of one block share one read. A failure leaves it empty for the next to try.
    block: Arc<OnceCell<B>>,
    /// False while it has only been read ahead.
    asked_for: bool,
}

impl<O: Origin> BlockCache<O> {
    pub(super) fn new(origin: O) -> Arc<Self> {
        Arc::new(Self {
            origin,
            slots: Mutex::default(),
            reads: Semaphore::new(CONCURRENT_READS),
            reads_ahead: Arc::new(Semaphore::new(READ_AHEAD as usize)),
        })
    }

    pub(super) async fn get(self: &Arc<Self>, id: BlockId) -> Result<O::Block, O::Error> {
        let block = self.slot(id, true);
        if let Some(step) = self.direction(id.height) {
            let heights =
                (1..=READ_AHEAD).map_while(|n| id.height.checked_add_signed(step * n as i32));
            heights
                .map_while(|height| self.origin.id_at(height))
                .for_each(|id| self.read_ahead(id));
        }
        let read = || async {
            let _turn = self.reads.acquire().await;
            self.origin.read(id).await
        };
        block.get_or_try_init(read).await.cloned()
    }

    /// The block, if that takes no read.
    pub(super) fn peek(&self, id: BlockId) -> Option<O::Block> {
        self.slots.lock().iter().find(|slot| slot.id == id)?.block.get().cloned()
    }

    /// 1 or -1 if a neighbour of this height was asked for lately. Rescans go up; searches for a
    /// wallet's birthday go down.
    fn direction(&self, height: u32) -> Option<i32> {
        let slots = self.slots.lock();
        let mut asked = slots.iter().rev().filter(|slot| slot.asked_for).map(|slot| slot.id.height);
        asked
            .find(|other| other.abs_diff(height) == 1)
            .map(|last| if last < height { 1 } else { -1 })
    }

    fn read_ahead(self: &Arc<Self>, id: BlockId) {
        if self.slots.lock().iter().any(|slot| slot.id == id) {
            return;
        }
        let Ok(turn) = self.reads_ahead.clone().try_acquire_owned() else { return };
        let (cache, block) = (self.clone(), self.slot(id, false));
        tokio::spawn(async move {
            // The client meets the error itself, if it does come this far.
            let _ = block.get_or_try_init(|| cache.origin.read(id)).await;
            drop(turn);
        });
    }

    fn slot(&self, id: BlockId, asked_for: bool) -> Arc<OnceCell<O::Block>> {
        let mut slots = self.slots.lock();
        let held = slots.iter().position(|slot| slot.id == id).and_then(|at| slots.remove(at));
        let block = held.map(|slot| slot.block).unwrap_or_default();
        if slots.len() == SLOTS {
            slots.pop_front();
        }
        slots.push_back(Slot { id, block: block.clone(), asked_for });
        block
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::BlockHash;
    use bitcoin::hashes::Hash;

    use super::*;

    const TIP: u32 = 100;
    const LOST: u32 = 90;

    /// Records the heights that it is asked to read.
    #[derive(Default)]
    struct Reads(Mutex<Vec<u32>>);

    impl Origin for Reads {
        type Block = u32;
        type Error = ();

        fn id_at(&self, height: u32) -> Option<BlockId> {
            (height <= TIP).then(|| id(height))
        }

        async fn read(&self, id: BlockId) -> Result<u32, ()> {
            self.0.lock().push(id.height);
            tokio::task::yield_now().await;
            if id.height == LOST { Err(()) } else { Ok(id.height) }
        }
    }

    fn id(height: u32) -> BlockId {
        BlockId { height, hash: BlockHash::all_zeros() }
    }

    /// Asks for each height in turn, and returns all that was read, sorted.
    async fn reads_for(heights: impl IntoIterator<Item = u32>) -> Vec<u32> {
        let cache = BlockCache::new(Reads::default());
        for height in heights {
            assert_eq!(cache.get(id(height)).await.ok(), (height != LOST).then_some(height));
            drop(cache.reads_ahead.acquire_many(READ_AHEAD).await);
            assert!(cache.slots.lock().len() <= SLOTS);
        }
        let mut reads = cache.origin.0.lock().clone();
        reads.sort_unstable();
        reads
    }

    #[tokio::test]
    async fn a_walk_reads_each_block_once_and_a_little_further() {
        assert_eq!(reads_for(0..=50).await, Vec::from_iter(0..=54));
        assert_eq!(reads_for((20..=50).rev()).await, Vec::from_iter(16..=50));
        assert_eq!(reads_for([1, 0]).await, [0, 1]);
        assert_eq!(reads_for([98, 99]).await, [98, 99, 100]);
    }

    #[tokio::test]
    async fn jumps_read_nothing_ahead_and_failures_are_not_kept() {
        assert_eq!(reads_for([5, 50, 5, 7, LOST, LOST]).await, [5, 7, 50, LOST, LOST]);
    }

    #[tokio::test]
    async fn callers_of_one_block_share_a_read() {
        let cache = BlockCache::new(Reads::default());
        assert_eq!(tokio::join!(cache.get(id(3)), cache.get(id(3))), (Ok(3), Ok(3)));
        assert_eq!(*cache.origin.0.lock(), [3]);
    }
}
