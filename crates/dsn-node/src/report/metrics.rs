//! The node's Prometheus metrics. They are read off its status at each scrape.

use std::{
    fmt,
    sync::{Weak, atomic::Ordering},
};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric},
    metrics::{counter::ConstCounter, gauge::ConstGauge},
};

use super::Reporter;
use crate::net::Reachability;

#[derive(Debug)]
pub(crate) struct NodeMetrics(pub Weak<Reporter>);

impl Collector for NodeMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let Some(reporter) = self.0.upgrade() else { return Ok(()) };
        let (status, counters) = (reporter.status(), &reporter.counters);
        let unreachable = reporter.view.presence.borrow().reachability == Reachability::Unreachable;
        let (bitcoin, month) = (&status.bitcoin, &status.month);
        let is_capped = status.problems.iter().any(|it| it.code == "monthly-cap");
        let gauges = [
            ("dsn_pool_outputs", "Unspent outputs in the UTXO pool", status.ledger.outputs),
            (
                "dsn_mempool_transactions",
                "Transactions in the mempool",
                status.ledger.mempool_transactions as u64,
            ),
            (
                "dsn_tip_height",
                "Height of the best header",
                status.tip.map_or(0, |tip| tip.height).into(),
            ),
            (
                "dsn_swarm_height",
                "Greatest height that a live peer claims",
                status.swarm_height.into(),
            ),
            ("dsn_synced", "1 if the node holds all that it should", status.synced.into()),
            ("dsn_healthy", "1 if /health answers 200", status.healthy.into()),
            (
                "dsn_missing_blocks",
                "Blocks of which something is still to be fetched",
                status.missing_blocks.into(),
            ),
            ("dsn_peers", "Connected peers", status.peers as u64),
            (
                "dsn_bitcoin_outbound_peers",
                "Bitcoin peers that the node dialled",
                bitcoin.outbound_peers as u64,
            ),
            (
                "dsn_bitcoin_inbound_peers",
                "Bitcoin peers that dialled the node",
                bitcoin.inbound_peers as u64,
            ),
            (
                "dsn_bitcoin_serves_history",
                "1 if Bitcoin peers are offered every block",
                bitcoin.serves_history.into(),
            ),
            ("dsn_unreachable", "1 if no peer can dial the node", unreachable.into()),
            ("dsn_banned_peers", "Banned peers", reporter.peers.banned().len() as u64),
            ("dsn_disk_bytes", "Size of the data directory", status.disk_bytes),
            (
                "dsn_sectors",
                "Sectors claimed, repairs included",
                reporter.view.disk.snapshot().plan.claimed().len().into(),
            ),
            (
                "dsn_min_copies",
                "Live holders of the least-held sector",
                status.coverage.min_copies.into(),
            ),
            (
                "dsn_tolerates",
                "DSNs that may fail with nothing lost, counting parity",
                status.coverage.tolerates.into(),
            ),
            (
                "dsn_min_networks",
                "Fewest distinct networks that hold any one sector",
                status.coverage.min_networks.into(),
            ),
            (
                "dsn_unrecoverable_blocks",
                "Blocks that the live nodes cannot rebuild",
                status.unrecoverable_blocks.into(),
            ),
            (
                "dsn_at_risk_blocks",
                "Blocks that the failure of one node would lose",
                status.at_risk_blocks.into(),
            ),
            (
                "dsn_handing_over",
                "1 while the node leaves or shrinks",
                status.hand_over.is_some().into(),
            ),
            ("dsn_month_sent_bytes", "Bytes sent in this calendar month", month.upload.used_bytes),
            (
                "dsn_month_received_bytes",
                "Bytes received in this calendar month",
                month.download.used_bytes,
            ),
            (
                "dsn_near_monthly_cap",
                "1 while a monthly cap holds back long transfers",
                is_capped.into(),
            ),
            ("dsn_warnings", "Warnings that status shows", status.warnings.len() as u64),
        ];
        let damaged = reporter.view.disk.contents.damage_count().into();
        let totals = [
            (
                "dsn_valid_transactions",
                "Gossiped transactions judged valid",
                &counters.valid_transactions,
            ),
            (
                "dsn_invalid_transactions",
                "Gossiped transactions judged invalid",
                &counters.invalid_transactions,
            ),
            (
                "dsn_unknown_transactions",
                "Gossiped transactions judged unknown",
                &counters.unknown_transactions,
            ),
            (
                "dsn_downloaded_bytes",
                "Wire bytes spent on filling the window and shares",
                &counters.downloaded_bytes,
            ),
            (
                "dsn_uploaded_bytes",
                "Bytes of blocks, shares and headers sent",
                &counters.uploaded_bytes,
            ),
            ("dsn_recovered_blocks", "Blocks recovered from the swarm", &counters.recovered_blocks),
            ("dsn_failed_recoveries", "Recoveries that failed", &counters.failed_recoveries),
            (
                "dsn_recovery_wire_bytes",
                "Wire bytes spent on recoveries",
                &counters.recovery_wire_bytes,
            ),
            ("dsn_audits", "Audits of other holders that came to a verdict", &counters.audits),
            ("dsn_failed_audits", "Audits that the holder failed", &counters.failed_audits),
            ("dsn_refused_requests", "Requests refused past a limit", &counters.refused_requests),
            (
                "dsn_gossiped_headers",
                "New headers that arrived by gossip",
                &counters.gossiped_headers,
            ),
            (
                "dsn_bitcoin_received_blocks",
                "Blocks received from Bitcoin peers",
                &bitcoin.received_blocks.into(),
            ),
            (
                "dsn_bitcoin_served_blocks",
                "Blocks sent to Bitcoin peers",
                &bitcoin.served_blocks.into(),
            ),
            (
                "dsn_bitcoin_received_bytes",
                "Bytes received from Bitcoin peers",
                &bitcoin.received_bytes.into(),
            ),
            ("dsn_bitcoin_sent_bytes", "Bytes sent to Bitcoin peers", &bitcoin.sent_bytes.into()),
            ("dsn_damaged_records", "Records that failed their checksum", &damaged),
        ];
        for (name, help, value) in gauges {
            let gauge = ConstGauge::new(value as i64);
            gauge.encode(encoder.encode_descriptor(name, help, None, gauge.metric_type())?)?;
        }
        for (name, help, value) in totals {
            let counter = ConstCounter::new(value.load(Ordering::Relaxed));
            counter.encode(encoder.encode_descriptor(
                name,
                help,
                None,
                counter.metric_type(),
            )?)?;
        }
        Ok(())
    }
}
