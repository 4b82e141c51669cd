//! Nodes on slow and distant links. `benches/links` has the times.

use std::time::Instant;

use crate::{
    chains::{Chain, REGTEST},
    harness::shaper::{Link, Shaper, Traffic},
};

/// The figures of every other test here rest on this. Load can only make a link slower.
#[test]
fn the_shaper_limits_and_counts_an_uplink_whichever_end_dials() {
    const RATE: u64 = 400_000;
    let chain = Chain::new(131, 1, 800);
    let bytes = chain.blocks.iter().map(Vec::len).sum::<usize>() as u64;
    let (shaper, file) = (Shaper::new(), chain.file());
    let archive = format!("{REGTEST} --archive");
    let near = shaper.start(Link::default(), &archive);
    let slow = Link { uplink: Some(RATE), ..Link::HOME };
    let source = shaper.start(slow, &format!("{archive} --bootstrap {}", near.address()));

    let started = Instant::now();
    source.import(file.path());
    near.wait_synced(chain.tip());
    let Traffic { sent, segments, .. } = shaper.traffic(&source);
    assert!(started.elapsed().as_secs_f64() > bytes as f64 / RATE as f64);
    assert!((bytes..bytes * 3 / 2).contains(&sent), "{sent} for {bytes}");
    assert!(shaper.traffic(&near).received >= bytes && segments >= bytes / 1500);
}
