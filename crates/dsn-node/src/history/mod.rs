//! What this node holds: the header chain, the store, and the plan that says what belongs in it.
//!
//! Nothing here touches the network, and whatever reads or writes blocks. Call it from a blocking
//! thread.

mod block_status;
mod blocks;
mod budget;
mod clock;
mod headers;
mod import;
mod plan;
mod revision;
mod ruling;
mod saved_plan;
mod shares;
mod sources;
mod spans;
pub(crate) mod stock;
mod tidy;
mod verify;

use std::{
    collections::VecDeque,
    num::NonZeroUsize,
    ops::RangeInclusive,
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use dsn_chain::{Block, BlockId, HeaderChain, Network};
use dsn_policy::keeper::Change;
use dsn_store::{Store, StoreError};
use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use sha2::{Digest, Sha256};
use tokio::sync::watch;

pub use self::{
    block_status::BlockStatus,
    import::Imported,
    ruling::Ruling,
    sources::BlockSource,
    verify::{Damage, Verified},
};
use self::{clock::FutureHeader, revision::Start, sources::Sources, stock::Stock};
pub(crate) use self::{
    headers::{LAG, Trust},
    import::Importing,
    plan::Plan,
    saved_plan::to_runs,
};
use crate::{Config, Error, RecoverError, peers};

/// A recovery asks about one block up to three times, and a manifest takes milliseconds to make.
const CACHED_BLOCKS: NonZeroUsize = NonZeroUsize::new(6).unwrap();

/// On a nearly full disk small writes still succeed, so one success does not end the trouble.
/// This is longer than the pause before a failed write is tried again.
const WRITE_ERROR_LINGERS: Duration = Duration::from_secs(15);

pub(crate) struct History {
    pub network: Network,
    pub base: BlockId,
    pub store: Store,
    pub chain: RwLock<HeaderChain>,
    /// It changes only under the chain's write lock.
    pub ruling: Mutex<Option<Ruling>>,
    pub has_validator: bool,
    pub tip: watch::Sender<Option<BlockId>>,
    pub plan: watch::Sender<Plan>,
    /// Never borrow it twice at once, as two calls in one statement can: a writer that comes in
    /// between blocks the second borrow for good.
    pub stock: watch::Sender<Stock>,
    /// Counts every change that makes [`Self::stock`] out of date.
    pub revision: watch::Sender<u64>,
    /// The lowest height that such a change touched since stock was last taken.
    changed_from: AtomicU32,
    /// The tip that the header log leads to.
    logged: Mutex<Option<BlockId>>,
    /// From which heights and when the tip last advanced by single blocks, oldest first.
    steps: Mutex<VecDeque<(u32, Instant)>>,
    pub future: FutureHeader,
    /// Held while a share is read, changed and written back, so that no change is lost.
    sharing: Mutex<()>,
    pub sources: Sources,
    cache: Mutex<LruCache<BlockId, Block>>,
    draw_seed: [u8; 32],
    imports: AtomicUsize,
    /// Why and when the last write failed, until writes succeed again.
    pub write_error: Mutex<Option<(String, Instant)>>,
}

impl History {
    pub(crate) fn open(config: &Config) -> Result<Self, Error> {
        let store = Store::open(&config.data_dir, config.network, config.checkpoint)?;
        let mut chain = headers::load(&store, config.network)?;
        let ruling = config.validator.then(|| Ruling::restore(&store, &mut chain)).flatten();
        let (base, tip) = (chain.base(), chain.tip());

        let others = peers::last_live_holdings(&store, config.network)?;
        let heights = tip.map(|tip| base.height..=tip.height);
        let old = Plan::load(&store)?;
        let mainnet_from = (config.network == Network::Mainnet).then_some(base.height);
        let start = Start { wish: &config.retention, mainnet_from, others: &others, heights };
        let mut plan = start.revise(old)?;
        let usage = store.usage();
        if old.is_none() && usage.block_bytes + usage.share_bytes > 0 {
            start.inherit_unknown(&mut plan)?;
        }
        // Writing only on a change lets a node start, and serve, on a full disk.
        if old != Some(plan) {
            plan.save(&store)?;
        }

        let draw_seed = Sha256::new().chain_update("dsn draw").chain_update(store.identity());
        Ok(Self {
            network: config.network,
            base,
            draw_seed: draw_seed.finalize().into(),
            store,
            chain: RwLock::new(chain),
            ruling: Mutex::new(ruling),
            has_validator: config.validator,
            tip: watch::Sender::new(tip),
            plan: watch::Sender::new(plan),
            stock: watch::Sender::default(),
            revision: watch::Sender::new(1),
            changed_from: AtomicU32::new(0),
            logged: Mutex::new(tip),
            steps: Mutex::default(),
            future: FutureHeader::default(),
            sharing: Mutex::default(),
            sources: Sources::default(),
            cache: Mutex::new(LruCache::new(CACHED_BLOCKS)),
            imports: AtomicUsize::new(0),
            write_error: Mutex::default(),
        })
    }

    pub(crate) fn tip(&self) -> Option<BlockId> {
        *self.tip.borrow()
    }

    /// The best-chain block at `height`.
    pub(crate) fn best_at(&self, height: u32) -> Result<BlockId, RecoverError> {
        let chain = self.chain.read();
        let (base, tip) = (chain.base().height, chain.tip().map(|tip| tip.height));
        chain.id_at(height).ok_or(RecoverError::NoSuchHeight { height, base, tip })
    }

    pub(crate) fn plan(&self) -> Plan {
        *self.plan.borrow()
    }

    pub(crate) fn window(&self) -> Option<RangeInclusive<u32>> {
        self.tip().map(|tip| self.plan().window(self.base.height, tip.height))
    }

    /// Changes the plan, on disk first.
    pub(crate) fn replan(&self, change: Change) -> Result<(), Error> {
        // Any lock would do to keep two changes from overwriting each other.
        let _one_at_a_time = self.logged.lock();
        let mut plan = self.plan();
        plan.sectors.apply(change);
        plan.save(&self.store)?;
        self.plan.send_replace(plan);
        if !matches!(change, Change::Vouch(_)) {
            self.touch(0);
        }
        Ok(())
    }

    /// Notes that what is held or wanted has changed at `height` or above.
    pub(crate) fn touch(&self, height: u32) {
        self.changed_from.fetch_min(height, Ordering::SeqCst);
        self.revision.send_modify(|revision| *revision += 1);
    }

    /// Whether an import or a source is still adding headers, so that the tip is not final.
    pub(crate) fn is_loading(&self) -> bool {
        self.imports.load(Ordering::SeqCst) > 0 || self.sources.is_catching_up()
    }

    /// Whether everything that the plan asks for is on disk, up to the tip.
    pub(crate) fn is_complete(&self) -> bool {
        let (loading, revision) = (self.is_loading(), *self.revision.borrow());
        let stock = self.stock.borrow();
        let is_complete = !loading && stock.revision == revision && stock.is_complete();
        drop(stock);
        is_complete && !self.is_stuck()
    }

    /// Whether the node has nothing but genesis. Only on regtest can that be the whole chain.
    pub(crate) fn is_unstarted(&self) -> bool {
        self.network != Network::Regtest && self.tip() == Some(self.network.genesis())
    }

    /// Whether the chain is known to go on past a tip that the node cannot leave.
    pub(crate) fn is_stuck(&self) -> bool {
        self.is_unstarted() || self.future.lead(self.tip()).is_some()
    }

    pub(crate) fn set_source(&self, source: Arc<dyn BlockSource>) {
        self.sources.set(source);
        self.touch(u32::MAX);
    }

    pub(crate) fn add_source(&self, source: Arc<dyn BlockSource>) {
        self.sources.add(source);
        self.touch(u32::MAX);
    }

    /// The heights that can be served from a local source.
    pub(crate) fn source_heights(&self) -> Option<RangeInclusive<u32>> {
        self.sources.heights(false).next()
    }

    /// Passes on the result of a write, and keeps a failure for `status` to show.
    pub(crate) fn written(&self, result: Result<(), StoreError>) -> Result<(), StoreError> {
        let mut last = self.write_error.lock();
        if let Err(error) = &result {
            if last.replace((error.to_string(), Instant::now())).is_none() {
                tracing::error!("cannot write to the data directory: {error}");
            }
        } else {
            last.take_if(|(_, at)| at.elapsed() > WRITE_ERROR_LINGERS);
        }
        result
    }
}
