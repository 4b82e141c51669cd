//! What an interface for indexers and wallets needs of a node.

use bitcoin::OutPoint;
use dsn_chain::{Block, BlockId};

use super::Node;
use crate::{Error, FindError, Found, FullIndexStatus, RecoverError, ReplayStatus};

#[doc(hidden)]
impl Node {
    /// Like [`block_of_walk`](Self::block_of_walk), for a client of the operator's. A block that it
    /// looks up is kept on disk, so that the swarm is not asked for it again.
    pub async fn block_for_client(&self, id: BlockId) -> Result<Block, RecoverError> {
        self.0.ahead.for_client(id).await
    }

    /// How far the index of the whole chain has got, if there is one.
    pub fn full_index(&self) -> Option<FullIndexStatus> {
        self.0.reporter.full_index.as_ref().map(|it| it.status())
    }

    /// The confirmed transaction that spends an output, by the index of the whole chain.
    pub async fn find_spender(&self, outpoint: OutPoint) -> Result<Found, FindError> {
        self.0.finder.spender(outpoint).await
    }

    /// What the data directory's drive has left, if it says. It blocks, and fails while the drive is
    /// away.
    pub fn free_bytes(&self) -> Result<Option<u64>, Error> {
        Ok(self.0.view.disk.contents.free_bytes()?)
    }

    /// Makes status show the replay with this number, or with `None` no longer.
    pub fn show_replay(&self, number: usize, status: Option<ReplayStatus>) {
        let mut replays = self.0.reporter.replays.lock();
        replays.remove(&number);
        replays.extend(status.map(|it| (number, it)));
    }
}
