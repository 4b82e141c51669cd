//! What a newcomer at factor 64 downloads, and what an archive reads to supply it.

use crate::{harness::joining::join_at_factor_64, mainnet::Chain};

pub(crate) fn run() {
    let chain = Chain::new(16);
    let cost = join_at_factor_64(&chain.seed().archive, chain.tip());
    println!(
        "downloaded over kept: {:.2}, and over its raw bytes: {:.2}",
        cost.downloaded, cost.downloaded_over_raw
    );
    println!("the archive read {:.2} times what it stores", cost.read);
}
