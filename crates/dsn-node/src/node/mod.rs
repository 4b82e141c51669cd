//! The handle to a running node.

mod client;
mod gateway;
mod indexers;
mod month;
mod offline;
mod open;
mod start;
mod transactions;
mod validator;

use std::{fmt, ops::RangeInclusive, path::PathBuf, sync::Arc, time::Duration};

use bitcoin::block::Header;
use bytes::Bytes;
use dsn_chain::{Block, BlockId, HeaderChain, Network};
use dsn_recovery::Strategy;
use futures::Stream;
use libp2p::PeerId;

pub use self::offline::Offline;
use self::start::{Mode, Parts};
use crate::{
    BlockSource, Config, Error, Imported, PeerStatus, RecoverError, Recovered, Recovering, Status,
    Verified,
    chain::Chain,
    disk::{self, Disk, Item},
    ledger::follower,
};

/// A listener on an interface that is down reports no address, and must not hold up the start.
const LISTEN_WAIT: Duration = Duration::from_secs(3);

/// A running node. Clones share it, and dropping the last one stops it.
#[derive(Clone)]
pub struct Node(Arc<Parts>);

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Node({} on {})", self.peer_id(), self.network())
    }
}

impl Node {
    /// Opens the data directory and the ports, and starts joining the swarm.
    ///
    /// # Errors
    ///
    /// If the directory is in use or belongs to another network, the settings would drop the last
    /// known copy of something, or an address is unusable.
    pub async fn start(config: Config) -> Result<Self, Error> {
        Self::launch(config, Mode::Storing).await
    }

    async fn launch(config: Config, mode: Mode) -> Result<Self, Error> {
        let node = Self(Arc::new(start::start(config, mode).await?));
        let mut presence = node.0.view.presence.clone();
        drop(tokio::time::timeout(LISTEN_WAIT, presence.wait_for(|it| it.ready)).await);
        Ok(node)
    }

    /// Works on the chain, off the async threads.
    async fn with_chain<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Chain) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.0.runtime.blocking(&self.0.view.chain, |chain| work(chain)).await
    }

    /// Works on the disk, off the async threads.
    async fn with_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Disk) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.0.runtime.blocking(&self.0.view.disk, |disk| work(disk)).await
    }

    /// Waits until one of the node's main loops has died, and says which. The node has then
    /// stopped, so a program should call [`shutdown`](Self::shutdown) and exit with the error.
    /// While all is well, and after an orderly stop, it waits for ever.
    pub async fn crashed(&self) -> Error {
        self.0.runtime.crashed().await
    }

    /// Stops the node and makes what it holds durable. The data directory stays locked until the
    /// last clone is dropped.
    pub async fn shutdown(&self) {
        self.0.runtime.shutdown().await;
        if let Some(mapper) = &self.0.port_mapper {
            mapper.release().await;
        }
        let parts = self.0.clone();
        let saved = tokio::task::spawn_blocking(move || {
            follower::save_at_shutdown(&parts.verifier);
            parts.month.save();
            let Parts { memory, view, .. } = &*parts;
            // The disk's owner logs a failure.
            drop(memory.save(&view.peers, &view.disk, true).and(view.disk.owner().flush()));
        });
        drop(saved.await);
    }

    /// Asks the others to take over all that the node holds, or calls that off. The node goes on
    /// serving and deletes nothing. [`Status::hand_over`] says when it can be switched off.
    ///
    /// # Errors
    ///
    /// Under `soliton` placement, where no node can take over another's share.
    pub async fn set_leaving(&self, leaves: bool) -> Result<(), Error> {
        self.0.runtime.blocking(&self.0.steward, move |it| it.set_leaving(leaves)).await?
    }

    /// The Bitcoin network.
    pub fn network(&self) -> Network {
        self.0.view.chain.network
    }

    /// The node's libp2p identity.
    pub fn peer_id(&self) -> PeerId {
        self.0.peer_id
    }

    /// A snapshot of the node.
    pub fn status(&self) -> Status {
        self.0.reporter.status()
    }

    /// Every peer that it knows of, banned ones included.
    pub fn peers(&self) -> Vec<PeerStatus> {
        self.0.reporter.peer_statuses()
    }

    /// Its metrics and libp2p's, in the OpenMetrics text format.
    pub fn metrics(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.0.registry);
        text
    }

    /// Waits until it holds all that it should, up to its tip, or has stopped.
    pub async fn synced(&self) {
        let Parts { readiness, runtime, .. } = &*self.0;
        let mut signals = readiness.signals();
        let synced = async {
            while !readiness.is_synced() {
                signals.next().await;
            }
        };
        runtime.stop.run_until_cancelled(synced).await;
    }

    /// Looks at the header chain. New headers wait meanwhile, so be brief, and do not call the
    /// node from inside.
    pub fn headers<T>(&self, look: impl FnOnce(&HeaderChain) -> T) -> T {
        look(&self.0.view.chain.headers())
    }

    /// The best-chain block at `height`.
    ///
    /// # Errors
    ///
    /// If the height is below the base or above the tip.
    pub fn id_at(&self, height: u32) -> Result<BlockId, RecoverError> {
        self.0.view.chain.best_at(height)
    }

    /// The block, if it is on disk or a local source has it.
    pub async fn local_block(&self, id: BlockId) -> Option<Block> {
        self.0.runtime.blocking(&self.0.local, move |local| local.block(id)).await.ok()?
    }

    /// How many transactions the block has, if this node holds any of it.
    pub async fn transaction_count(&self, id: BlockId) -> Option<u32> {
        let count =
            self.0.runtime.blocking(&self.0.local, move |local| match local.contents.share(id) {
                Some((_, share)) => Some(share.transaction_count),
                None => local.block(id).map(|block| block.transaction_count()),
            });
        count.await.ok()?
    }

    /// The block, from this node if it has it, else from the swarm or a remote source.
    ///
    /// # Errors
    ///
    /// If the block is unknown, or the swarm lacks a part of it.
    pub async fn block(&self, id: BlockId) -> Result<Block, RecoverError> {
        Ok(self.recover(id, Strategy::default()).finish().await?.block)
    }

    /// Starts getting a block back, or joins the recovery of it that is under way.
    pub fn recover(&self, id: BlockId, strategy: Strategy) -> Recovering {
        self.0.recoveries.one(id, strategy)
    }

    /// Gets a range of the best chain back, several blocks at a time. They come roughly, not
    /// strictly, in order. The work waits for the reader, and ends when the stream is dropped.
    pub fn recover_range(
        &self,
        heights: RangeInclusive<u32>,
        strategy: Strategy,
    ) -> impl Stream<Item = Result<Recovered, RecoverError>> + Send + Unpin + use<> {
        let mut left = heights.clone().count();
        let mut results = self.0.ahead.range(heights, strategy);
        futures::stream::poll_fn(move |cx| {
            let next = std::task::ready!(results.poll_recv(cx));
            // A range that was cut short must not look finished.
            let cut_short = next.is_none() && left > 0;
            left = if cut_short { 0 } else { left.saturating_sub(1) };
            next.or(cut_short.then_some(Err(RecoverError::Stopped))).into()
        })
    }

    /// Adds headers, parents first, and gossips the new tip.
    ///
    /// # Errors
    ///
    /// At the first header that breaks a rule. The ones before it are kept.
    pub async fn add_headers(&self, headers: Vec<Header>) -> Result<(), Error> {
        self.with_chain(move |chain| chain.add_own_headers(&headers).map(drop)).await?
    }

    /// Adds a raw block whose parent is known, and gossips it if it is the new tip.
    ///
    /// # Errors
    ///
    /// If its header breaks a rule, its body does not match, or it cannot be written.
    pub async fn add_block(&self, raw: Bytes) -> Result<BlockId, Error> {
        let header =
            raw.get(..Header::SIZE).and_then(|it| bitcoin::consensus::deserialize(it).ok());
        let header: Header = header.ok_or(Error::ShortBlock(raw.len()))?;
        let chain = self.0.view.chain.clone();
        let add = move |disk: &Disk| {
            // A header is gossiped at once, and would be of no use without its block.
            disk.owner().need_room_for(raw.len())?;
            let id = chain.add_own_headers(&[header])?.map_or(chain.base, |it| it.id());
            let block = Block::check(raw, id.height, chain.network)?;
            let stored = disk.owner().store(Item::Block(block));
            disk.wake();
            stored.map(|()| id)
        };
        self.with_disk(add).await?
    }

    /// Gives the node blocks that live elsewhere, in place of the source that it was last given
    /// this way.
    pub fn set_source(&self, source: Arc<dyn BlockSource>) {
        self.0.view.sources.set(source);
    }

    /// Gives the node one more source of blocks. Adding one again tells the node to look afresh at
    /// what it offers.
    pub fn add_source(&self, source: Arc<dyn BlockSource>) {
        self.0.view.sources.add(source);
    }

    /// Imports raw blocks, hex, `blk` files or Bitcoin Core's blocks directory. A DSN keeps only
    /// its window and its share of them. `progress` gets the work done and the work in all.
    ///
    /// The import starts at once, and the node is not synced until it ends.
    ///
    /// # Errors
    ///
    /// If the files hold no usable block, a write fails, or there is no more room.
    pub fn import<F>(
        &self,
        paths: Vec<PathBuf>,
        progress: F,
    ) -> impl Future<Output = Result<Imported, Error>> + Send + use<F>
    where
        F: FnMut(u64, u64) + Send + 'static,
    {
        let importing = self.0.readiness.importing();
        let Parts { steward, readiness, view, runtime, .. } = &*self.0;
        let state = (steward.clone(), readiness.clone(), view.clone(), runtime.clone());
        let done = runtime.blocking(&state, move |(steward, readiness, view, runtime)| {
            let _importing = importing;
            if !view.disk.snapshot().plan.is_seated() {
                // The swarm is worth a short wait, since it says which run is the least held.
                let mut joined = readiness.joined.subscribe();
                runtime.wait(async {
                    drop(tokio::time::timeout(LISTEN_WAIT, joined.wait_for(|it| *it)).await)
                });
                steward.take_seat()?;
            }
            crate::custody::await_present_peers(view);
            disk::import(&view.disk, &view.chain, &paths, &runtime.stop, progress)
        });
        async { done.await? }
    }

    /// Reads everything stored against its checksums. The node forgets what is damaged, and
    /// fetches it again. `progress` gets the bytes read so far.
    ///
    /// # Errors
    ///
    /// If the directory cannot be read.
    pub async fn verify(
        &self,
        progress: impl FnMut(u64) + Send + 'static,
    ) -> Result<Verified, Error> {
        self.with_disk(move |disk| disk::verify(disk, progress)).await?
    }
}
