//! What `--txindex` costs an archive: on disk, to build, and at a start.

use crate::{
    harness::Node,
    mainnet::{Chain, REGTEST},
    measure,
};

/// In the eight mainnet bodies.
const TRANSACTIONS: u32 = 22_904;

pub(crate) fn run() {
    for repeat in [3, 33] {
        let (chain, count) = (Chain::new(repeat), f64::from(repeat * TRANSACTIONS));
        let mut node = chain.seed().archive;
        // What a start has read and written, and in how many reads, by the time that it is done.
        let start = |node: &mut Node, flag: &str| {
            node.stop();
            node.restart(&format!("{REGTEST} --archive --window 2 {flag}"));
            node.wait_synced(chain.tip());
            node.wait(|status| flag.is_empty() || status["txindex"]["ready"] == true);
            ["rchar", "wchar", "syscr"].map(|field| node.io(field))
        };
        let plain = start(&mut node, "");
        let built = start(&mut node, "--txindex");
        let again = start(&mut node, "--txindex");
        println!(
            "{count} transactions: {:.1} bytes each on disk; {:.1} bytes written and {:.4} reads \
             each to build it; a start reads {:.0} kB, and {:.0} kB without an index",
            measure::du(&node.dir().join("txindex")) / count,
            (built[1] - plain[1]) / count,
            (built[2] - plain[2]) / count,
            again[0] / 1e3,
            plain[0] / 1e3,
        );
    }
}
