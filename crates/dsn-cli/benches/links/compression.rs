//! What 16 DSNs at factor 16 store and send, over the raw bytes of mainnet blocks of every era.

use std::fs;

use dsn_chain::Network;
use dsn_store::Store;

use crate::{
    harness::{data, joining::join_at_factor_64, json_lines, succeed, total},
    mainnet::Chain,
    measure,
};

const HOLDERS: usize = 16;
/// So many that the 16 windows and the directories themselves are a small part of the whole.
const REPEAT: u32 = 16;

pub(crate) fn run() {
    let mut files: Vec<_> =
        fs::read_dir(data("blocks")).unwrap().map(|it| it.unwrap().path()).collect();
    files.sort();
    let blocks: Vec<_> = files.iter().map(|it| fs::read(it).unwrap()).collect();
    let chain = Chain::of(&blocks, REPEAT);
    let mut swarm = chain.seed();
    let joining = join_at_factor_64(&swarm.archive, chain.tip());
    println!(
        "joining at factor 64 moves {:.2} times the raw bytes that it keeps, and {:.2} times their disk",
        joining.downloaded_over_raw, joining.downloaded
    );
    swarm.archive.stop();
    let raw = chain.megabytes() * 1e6;
    println!(
        "an archive takes {:.2} of {:.0} MB",
        measure::du(&swarm.archive.dir()) / raw,
        raw / 1e6
    );

    // A new archive, which has not heard of those who joined.
    swarm = chain.seed();
    swarm.join_seated(HOLDERS, HOLDERS, chain.tip());
    swarm.archive.kill();
    let range = format!("1..{} --json --strategy direct", chain.tip());
    let reports = json_lines(&succeed(swarm.client(&range)));
    println!("direct moves {:.2}", total(&reports, "wire_bytes") / total(&reports, "bytes"));

    swarm.dsns.iter_mut().for_each(|dsn| dsn.stop());
    let (mut all, mut windows) = (0.0, 0.0);
    for dir in swarm.dsns.iter().map(|dsn| dsn.dir()) {
        all += measure::du(&dir);
        windows += Store::open(&dir, Network::Regtest, None).unwrap().usage().block_bytes as f64;
    }
    println!(
        "the DSNs take {:.2}, or {:.2} without their windows",
        all / raw,
        (all - windows) / raw
    );
}
