//! What a newcomer at factor 64 downloads, and what an archive reads to supply it.

use dsn_chain::Network;
use dsn_store::Store;

use crate::{
    harness::Node,
    mainnet::{Chain, REGTEST},
    measure,
};

const SEATS: [u32; 4] = [0, 17, 38, 59];

pub(crate) fn run() {
    let chain = Chain::new(16);
    let archive = chain.seed().archive;
    let (mut downloaded, mut kept, mut read) = (0.0, 0.0, 0.0);
    for seat in SEATS {
        let before = measure::io(&archive, "rchar");
        let flags = format!("{REGTEST} --factor 64 --seat {seat} --window 1 --repair-delay 3600");
        let mut dsn = Node::start(&format!("{flags} --bootstrap {}", archive.address()));
        let status = dsn.wait_synced(chain.tip());
        read += measure::io(&archive, "rchar") - before;
        dsn.stop();

        // The window is downloaded as it is kept, so it is left out of both.
        let usage = Store::open(&dsn.dir(), Network::Regtest, None).unwrap().usage();
        downloaded +=
            status["downloaded_bytes"].as_f64().unwrap() - *chain.sizes.last().unwrap() as f64;
        kept += usage.share_bytes as f64;
    }
    println!("downloaded over kept: {:.2}", downloaded / kept);
    println!(
        "the archive read {:.2} times the chain",
        read / SEATS.len() as f64 / 1e6 / chain.megabytes()
    );
}
