//! What a newcomer at factor 64 downloads, and what an archive reads to supply it.

use crate::{harness::joining::join_at_factor_64, mainnet::Chain};

pub(crate) fn run() {
    let chain = Chain::new(16);
    let cost = join_at_factor_64(&chain.seed().archive, &chain.sizes);
    println!("downloaded over kept: {:.2}", cost.downloaded);
    println!("the archive read {:.2} times the chain", cost.read);
}
