//! Whole blocks that live outside both the data directory and the swarm.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use bytes::Bytes;
use dsn_chain::{Block, BlockId, Network};
use dsn_policy::Holdings;
use parking_lot::RwLock;
use tokio::sync::watch;

use crate::Problem;

/// A source need not say when its heights change, so they are looked at this often.
const LOOK_EVERY: Duration = Duration::from_secs(2);

/// Whole blocks that live outside the data directory, such as a bitcoind's or Bitcoin peers'.
///
/// The node fills its window and shares from a local source first, advertises its heights, and
/// serves peers from it. A [remote](Self::is_remote) one is asked only for what the swarm cannot
/// supply. Every block is checked against its header.
pub trait BlockSource: Send + Sync {
    /// The best-chain heights that it can supply now. It must not block.
    fn heights(&self) -> Option<RangeInclusive<u32>>;

    /// The raw block, if it can be had. It may block.
    fn block(&self, id: BlockId) -> Option<Bytes>;

    /// Whether each block costs a download.
    fn is_remote(&self) -> bool {
        false
    }

    /// What reports call a block's origin when it came from this source, if that is remote.
    fn name(&self) -> &'static str {
        "remote"
    }

    /// Tells a remote source which blocks are likely to be asked for next, in this order. It must
    /// not block.
    fn expect(&self, _blocks: &[BlockId]) {}

    /// Whether it has more headers to add soon. Meanwhile the node is not synced, and fills nothing.
    fn is_catching_up(&self) -> bool {
        false
    }

    /// What is wrong with it now, for the node's status. It must not block.
    fn problems(&self) -> Vec<Problem> {
        Vec::new()
    }
}

#[derive(Default)]
pub(crate) struct Sources {
    /// The one that [`Self::set`] replaces.
    main: RwLock<Option<Arc<dyn BlockSource>>>,
    others: RwLock<Vec<Arc<dyn BlockSource>>>,
    changes: watch::Sender<()>,
}

impl Sources {
    pub(crate) fn set(&self, source: Arc<dyn BlockSource>) {
        *self.main.write() = Some(source);
        self.changes.send_replace(());
    }

    pub(crate) fn add(&self, source: Arc<dyn BlockSource>) {
        let mut others = self.others.write();
        if !others.iter().any(|other| Arc::ptr_eq(other, &source)) {
            others.push(source);
        }
        self.changes.send_replace(());
    }

    /// Fires when what the sources offer may have changed.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Turns the changes that sources do not announce into signals.
    pub(crate) async fn watch(self: Arc<Self>) {
        drop(self.changes().wait_for(|()| !self.is_empty()).await);
        let mut last = None;
        loop {
            let offered = Some((self.holdings(), self.is_catching_up()));
            if std::mem::replace(&mut last, offered) != last {
                self.changes.send_replace(());
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    /// What all sources can supply now.
    pub(crate) fn holdings(&self) -> Holdings {
        self.heights(false)
            .chain(self.heights(true))
            .fold(Holdings::default(), Holdings::with_whole)
    }

    /// A copy, so that no lock is held while a source is at work.
    fn all(&self) -> Vec<Arc<dyn BlockSource>> {
        self.main.read().iter().chain(&*self.others.read()).cloned().collect()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.all().is_empty()
    }

    /// Whether a source has, or will come to have, every block from `base` on.
    pub(crate) fn can_give_all_from(&self, base: u32) -> bool {
        let has_all = |heights: RangeInclusive<u32>| *heights.start() <= base.max(1);
        self.all().iter().any(|it| it.is_remote() || it.heights().is_some_and(has_all))
    }

    pub(crate) fn is_catching_up(&self) -> bool {
        self.all().iter().any(|source| source.is_catching_up())
    }

    pub(crate) fn problems(&self) -> Vec<Problem> {
        self.all().iter().flat_map(|source| source.problems()).collect()
    }

    /// What each of the remote sources, or else of the local ones, can supply now.
    pub(crate) fn heights(&self, remote: bool) -> impl Iterator<Item = RangeInclusive<u32>> {
        self.all()
            .into_iter()
            .filter_map(move |it| it.heights().filter(|_| it.is_remote() == remote))
    }

    pub(crate) fn expect(&self, blocks: &[BlockId]) {
        let remote = self.all().into_iter().filter(|it| it.is_remote() && !blocks.is_empty());
        remote.for_each(|source| source.expect(blocks));
    }

    /// A checked block of the best chain, and the name of the source that gave it. It blocks.
    pub(super) fn block(
        &self,
        id: BlockId,
        network: Network,
        remote: bool,
    ) -> Option<(Block, &'static str)> {
        let has = |it: &Arc<dyn BlockSource>| {
            it.is_remote() == remote && it.heights().is_some_and(|has| has.contains(&id.height))
        };
        self.all().into_iter().filter(has).find_map(|source| {
            let block = Block::check(source.block(id)?, id.height, network);
            let block = block.ok().filter(|block| block.id() == id);
            if block.is_none() {
                tracing::warn!(block = %id, "the block source gave a block that does not match its header");
            }
            Some((block?, source.name()))
        })
    }
}
