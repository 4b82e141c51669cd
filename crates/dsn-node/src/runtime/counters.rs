//! The totals behind the status and the metrics.

use std::sync::atomic::AtomicU64;

/// Totals since the start.
#[derive(Default)]
pub(crate) struct Counters {
    pub downloaded_bytes: AtomicU64,
    pub uploaded_bytes: AtomicU64,
    pub recovered_blocks: AtomicU64,
    pub failed_recoveries: AtomicU64,
    pub recovery_wire_bytes: AtomicU64,
    pub audits: AtomicU64,
    pub failed_audits: AtomicU64,
    pub refused_requests: AtomicU64,
    pub gossiped_headers: AtomicU64,
    pub valid_transactions: AtomicU64,
    pub invalid_transactions: AtomicU64,
    pub unknown_transactions: AtomicU64,
}
