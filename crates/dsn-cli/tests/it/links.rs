//! Nodes on slow and distant links. `benches/links` has the times.

use std::{process::Stdio, time::Instant};

use crate::{
    chains::{Chain, REGTEST},
    harness::{
        Node, assert_recovers, data,
        joining::join_at_factor_64,
        padded::client,
        rechain::{read_records, rechain},
        shaper::{Link, Shaper, Traffic},
    },
};

/// The figures of every other test here rest on this. Load can only make a link slower.
#[test]
fn the_shaper_limits_and_counts_an_uplink_whichever_end_dials() {
    const RATE: u64 = 400_000;
    let chain = Chain::new(131, 1, 800);
    let (shaper, file) = (Shaper::new(), chain.file());
    let archive = format!("{REGTEST} --archive");
    let near = shaper.start(Link::default(), &archive);
    let slow = Link { uplink: Some(RATE), ..Link::HOME };
    let source = shaper.start(slow, &format!("{archive} --bootstrap {}", near.address()));

    let started = Instant::now();
    source.import(file.path());
    near.wait_synced(chain.tip());
    let Traffic { sent, segments, .. } = shaper.traffic(&source);
    let bytes = near.status()["downloaded_bytes"].as_u64().unwrap();
    assert!(bytes > RATE / 2, "{bytes}");
    assert!(started.elapsed().as_secs_f64() > bytes as f64 / RATE as f64);
    assert!((bytes..bytes * 3 / 2).contains(&sent), "{sent} for {bytes}");
    assert!(shaper.traffic(&near).received >= bytes && segments >= bytes / 1500);
}

/// Packets are lost at random and at the end of the queue, and QUIC has to send them again.
#[test]
fn blocks_arrive_exact_and_once_over_a_link_that_loses_packets() {
    let chain = Chain::new(135, 2, 800);
    let (shaper, file) = (Shaper::new(), chain.file());
    let flags = format!("{REGTEST} --archive --import {}", file.path().display());
    let holder = shaper.start(Link::HOME.losing(3.0), &flags);
    holder.wait_synced(chain.tip());

    let range = format!("1..{}", chain.tip());
    assert_recovers(client(&holder, &range), 1, &chain.blocks);
    let Traffic { sent, segments, lost, .. } = shaper.traffic(&holder);
    let answered = holder.status()["uploaded_bytes"].as_u64().unwrap();
    assert!(lost > segments / 100, "{lost} of {segments}");
    assert!((answered..answered * 3 / 2).contains(&sent), "{sent} for {answered}");
}

#[test]
fn the_source_of_a_new_block_leaves_most_copies_to_those_who_have_it() {
    let mut chain = Chain::new(134, 0, 0);
    let shaper = Shaper::new();
    let swarm =
        shaper.swarm(Link::HOME, Some((chain.file().path(), chain.tip())), Link::default(), 10, "");
    swarm.live().for_each(|node| _ = node.wait(|status| status["peers"] == 10));

    chain.mine(1, 2000);
    let before = shaper.traffic(&swarm.archive);
    swarm.archive.import(chain.file().path());
    swarm.dsns.iter().for_each(|dsn| _ = dsn.wait_synced(chain.tip()));
    let sent = (shaper.traffic(&swarm.archive) - before).sent;
    let copies = sent as f64 / chain.blocks.last().unwrap().len() as f64;
    // One compressed copy, unless the machine is so busy that slices are given again.
    assert!((0.5..3.5).contains(&copies), "{copies}");
}

/// With the holder muted, a request can reach it only if it needs no answer first.
#[test]
fn a_request_takes_one_round_trip_and_a_link_that_dies_silently_is_closed() {
    let mut chain = Chain::new(132, 1, 300);
    chain.mine(1, 0);
    let (shaper, file) = (Shaper::new(), chain.file());
    let flags = format!("{REGTEST} --archive --import {}", file.path().display());
    let holder = shaper.start(Link::default(), &flags);
    holder.wait_synced(chain.tip());
    // With no room for repairs, the recovery is all that it can ask the holder for.
    let flags = format!("{REGTEST} --factor 4 --window 1 --seat 0 --max-share 1/4");
    let asker = shaper.start(Link::default(), &format!("{flags} --bootstrap {}", holder.address()));
    asker.wait_synced(chain.tip());

    shaper.mute(&holder);
    let before = holder.status()["uploaded_bytes"].clone();
    let mut recover = asker.command(&format!("recover {0}..{0} --json", chain.tip() - 1));
    let mut recover = recover.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    holder.wait(|status| status["uploaded_bytes"] != before);
    asker.wait(|status| status["peers"] == 0);
    assert!(!recover.wait().unwrap().success());
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn a_newcomer_downloads_little_more_than_it_keeps_and_the_archive_reads_the_chain_once() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let sizes = rechain(file.path(), &read_records(&data("chains/mainnet-831328-831335.dat")), 4);
    // The scrub follows this delay, and what it reads is not read for a newcomer.
    let archive = Node::start(&format!("{REGTEST} --archive --window 1 --repair-delay 3600"));
    archive.import(file.path());
    archive.wait_synced(sizes.len() as u32);

    let cost = join_at_factor_64(&archive, sizes.len() as u32);
    assert!((0.9..1.15).contains(&cost.downloaded), "{}", cost.downloaded);
    assert!(cost.downloaded_over_raw < 0.9, "{}", cost.downloaded_over_raw);
    assert!((0.9..1.15).contains(&cost.read), "{}", cost.read);
}
