//! Holders behind shaped links, and a node that is connected to them and recovers single blocks.

use std::{ops::RangeInclusive, thread::sleep, time::Duration};

use dsn_recovery::Strategy;
use serde_json::Value;

use crate::{
    harness::{
        Node, Swarm, json_lines,
        shaper::{Link, Shaper},
        succeed,
    },
    mainnet::{Chain, REGTEST},
    measure,
};

/// All eight bodies, each once.
pub(crate) const HEIGHTS: RangeInclusive<u32> = 1..=8;
/// Long enough for the second hellos, which would share the links with a recovery.
const SETTLE: Duration = Duration::from_secs(3);
const QUIET: &str = "--window 1 --repair-delay 3600";
/// The asker keeps next to nothing itself.
const ASKER: &str = "--factor 1024 --seat 0";

pub(crate) struct Stage {
    pub shaper: Shaper,
    pub holders: Swarm,
    pub asker: Node,
    /// It is unlimited, and of the same kind as the holders'.
    asker_link: Link,
}

/// The flags of `count` DSNs in consecutive seats.
pub(crate) fn seats(placement: &str, count: u32, factor: u32) -> Vec<String> {
    let flags = |seat| format!("--placement {placement} --factor {factor} --seat {seat}");
    (0..count).map(flags).collect()
}

impl Stage {
    /// Starts a holder with each of `roles` as its flags.
    pub(crate) fn new(chain: &Chain, link: Link, roles: &[String]) -> Self {
        let (shaper, mut holders) = (Shaper::new(), chain.seed());
        let flags = format!("{REGTEST} {QUIET} --bootstrap {}", holders.archive.address());
        let join = |link, role: &str| {
            let node = shaper.start(link, &format!("{flags} {role}"));
            node.wait_synced(chain.tip());
            node
        };
        // The seed is not behind the shaper, so joining is quick.
        let asker_link = Link { loss: link.loss, ..Link::default() };
        let asker = join(asker_link, ASKER);
        holders.dsns = roles.iter().map(|role| join(link, role)).collect();
        holders.archive.kill();
        let stage = Self { shaper, holders, asker, asker_link };
        stage.settle();
        stage
    }

    /// Restarts the asker, so that it forgets which holders were slow.
    pub(crate) fn restart_asker(&mut self) {
        self.asker.stop();
        let flags = format!("{QUIET} {ASKER} --bootstrap {}", self.holders.dsns[0].address());
        self.shaper.spawn(&mut self.asker, self.asker_link, &flags);
        self.settle();
    }

    fn settle(&self) {
        // A node dials no more than 40.
        let expected = self.holders.dsns.len().min(40) as u64;
        self.asker.wait(|status| status["peers"].as_u64() >= Some(expected));
        sleep(SETTLE);
        measure::wait_quiet(self.holders.live().chain([&self.asker]));
    }

    /// The report of one recovery.
    pub(crate) fn recover(&self, height: u32, strategy: Strategy) -> Value {
        let words = format!("recover {height} --json --strategy {strategy}");
        json_lines(&succeed(self.asker.command(&words))).remove(0)
    }

    pub(crate) fn recover_each(&self, strategy: Strategy) -> Vec<Value> {
        HEIGHTS.map(|height| self.recover(height, strategy)).collect()
    }
}
