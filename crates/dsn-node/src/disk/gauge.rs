//! Measuring how much room the data directory takes.

use dsn_chain::BlockId;
use dsn_policy::planner::Usage;
use dsn_store::Store;

/// The directory is measured again after this much has been stored.
const MEASURE_AFTER: u64 = 32 << 10;
/// About what a record's frame and index entry take.
const BYTES_PER_RECORD: u64 = 100;

pub(super) struct Gauge {
    /// As last measured.
    pub usage: Usage,
    /// What has been stored since.
    unmeasured: u64,
    /// The bytes of whole blocks, and of shares, that are on other branches.
    stale: (u64, u64),
}

impl Gauge {
    pub(super) fn new() -> Self {
        Self { usage: Usage::default(), unmeasured: u64::MAX, stale: (0, 0) }
    }

    /// Notes that a record of so many `bytes` is about to be stored.
    pub(super) fn storing(&mut self, bytes: u64) {
        self.unmeasured = self.unmeasured.saturating_add(bytes + BYTES_PER_RECORD);
    }

    /// Measures if enough has been stored to matter.
    pub(super) fn refresh(&mut self, store: &Store) {
        if self.unmeasured > MEASURE_AFTER {
            self.measure(store, self.usage.old_blocks);
        }
    }

    /// Measures now. `old` are the whole blocks below the window, and `contested` the blocks that
    /// have stale ones beside them. There are few of either, except for a while.
    pub(super) fn measure_all(
        &mut self,
        store: &Store,
        old: impl Iterator<Item = BlockId>,
        contested: impl Iterator<Item = BlockId>,
    ) {
        self.stale = contested
            .map(|id| store.usage_of_others(id))
            .fold((0, 0), |sum, it| (sum.0 + it.block_bytes, sum.1 + it.share_bytes));
        self.measure(store, old.map(|id| store.block_bytes(id)).sum());
    }

    fn measure(&mut self, store: &Store, old_blocks: u64) {
        let held = store.usage();
        self.unmeasured = 0;
        self.usage = Usage {
            total: store.disk_bytes(),
            window: held.block_bytes.saturating_sub(old_blocks + self.stale.0),
            old_blocks,
            shares: held.share_bytes.saturating_sub(self.stale.1),
            stale: self.stale.0 + self.stale.1,
            derived: store.derived_bytes(),
            free: store.free_bytes(),
        };
    }
}
