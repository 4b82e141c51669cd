//! Holds pruning back until an indexer has read the blocks, and notices when it has stopped reading.

use std::time::{Duration, Instant};

use dsn_chain::Network;

/// electrs saves its work every 1,000 blocks, and after a restart reads those again.
const MAY_READ_AGAIN: u32 = 1024;
/// How long an indexer may ask for nothing while bitcoind has new blocks for it.
const PATIENCE: Duration = Duration::from_secs(120);
const REGTEST_PATIENCE: Duration = Duration::from_secs(3);
/// How much bitcoind's disk may grow while pruning waits.
const MOST_GROWTH: u64 = 10_000_000_000;

/// The last block whose spent outputs a client has asked for, and how many it has asked for in all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reading {
    pub(crate) height: u32,
    pub(crate) requests: u64,
}

/// It reads no clock.
#[derive(Default)]
pub(crate) struct Indexer {
    reading: Reading,
    /// bitcoind's height when the indexer last asked for something.
    tip_then: Option<u32>,
    /// Since when bitcoind has had a block that came after that.
    unread_since: Option<Instant>,
    /// The least that bitcoind's disk has held since pruning last had nothing to wait for.
    least_bytes: Option<u64>,
}

impl Indexer {
    /// The highest block that the indexer is done with.
    pub(crate) fn done_with(reading: Reading) -> u32 {
        reading.height.saturating_sub(MAY_READ_AGAIN)
    }

    /// Takes what a poll has seen, and says what is wrong. Pruning is `waiting` for the indexer or not.
    pub(crate) fn watch(
        &mut self,
        (reading, waiting): (Reading, bool),
        (network, tip, bytes): (Network, u32, u64),
        now: Instant,
    ) -> Option<String> {
        if std::mem::replace(&mut self.reading, reading) != reading || self.tip_then.is_none() {
            (self.tip_then, self.unread_since) = (Some(tip), None);
        }
        if Some(tip) > self.tip_then {
            self.unread_since.get_or_insert(now);
        }
        let least = *self
            .least_bytes
            .insert(self.least_bytes.filter(|_| waiting).map_or(bytes, |it| it.min(bytes)));
        let patience = if network == Network::Regtest { REGTEST_PATIENCE } else { PATIENCE };
        let is_silent = self.unread_since.is_some_and(|since| now - since > patience);
        let state = match reading {
            _ if !waiting => return None,
            Reading { requests: 0, .. } if is_silent => "has asked this node for nothing".into(),
            Reading { height, .. } if is_silent => format!("has stopped at block {height}"),
            _ if bytes - least > MOST_GROWTH => {
                format!("is over {} GB behind", MOST_GROWTH / 1_000_000_000)
            }
            _ => return None,
        };
        Some(state)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(height: u32) -> (Reading, bool) {
        (Reading { height, requests: height.into() }, true)
    }

    #[test]
    fn an_indexer_has_stopped_only_once_it_leaves_a_new_block_unread() {
        let (mut indexer, start) = (Indexer::default(), Instant::now());
        let mut watch = |reading, tip, seconds| {
            indexer.watch(reading, (Network::Mainnet, tip, 0), start + Duration::from_secs(seconds))
        };
        assert_eq!(watch(at(0), 5000, 0), None);
        assert_eq!(watch(at(0), 5000, 3000), None);
        assert_eq!(watch(at(0), 5001, 3001), None);
        assert_eq!(watch(at(0), 5001, 3200).unwrap(), "has asked this node for nothing");
        assert_eq!(watch(at(5001), 5001, 3201), None);
        assert_eq!(watch(at(5001), 5002, 9000), None);
        assert_eq!(watch((at(5001).0, false), 5002, 9200), None);
        assert_eq!(watch(at(5001), 5002, 9200).unwrap(), "has stopped at block 5001");
    }

    #[test]
    fn one_that_reads_more_slowly_than_bitcoind_downloads_is_named_too() {
        let (mut indexer, now) = (Indexer::default(), Instant::now());
        let mut watch = |height, gigabytes: u64| {
            indexer.watch(
                at(height),
                (Network::Mainnet, 2 * height, gigabytes * 1_000_000_000),
                now,
            )
        };
        assert_eq!((watch(1, 30), watch(2, 3), watch(3, 13)), (None, None, None));
        assert_eq!(watch(4, 14).unwrap(), "is over 10 GB behind");
        assert_eq!(watch(5, 12), None);
    }
}
