//! Silent, slow, busy and vanished peers.

use dsn_recovery::{Goal, Strategy, liar::Lying};

use crate::support::*;

#[test]
fn a_silent_peer_costs_a_short_wait_and_is_not_asked_again() {
    for silent in 0..4 {
        let mut swarm = dsns(large(), 8);
        (swarm.peers[silent].lying, swarm.peers[silent].latency) = (Some(Lying::Silent), millis(1));
        let run = swarm.recover(large(), FOUNTAIN, 1);
        assert!(assert_exact(&run, large()) < millis(2000));
        assert_eq!(run.silent, [silent]);
        assert!(run.liars.is_empty());
        assert_eq!(run.finished[0].report.round_trips, 2);
    }
}

#[test]
fn the_wait_grows_when_every_peer_is_slow() {
    let mut swarm = dsns(large(), 16);
    for (peer, place) in swarm.peers.iter_mut().zip(0..) {
        peer.delay = millis(700 + 40 * place);
    }
    let run = swarm.recover(large(), FOUNTAIN, 1);
    assert_exact(&run, large());
    assert!(run.silent.is_empty(), "{:?}", run.silent);
}

#[test]
fn the_only_holder_is_waited_for_until_the_deadline() {
    for slow in 0..4 {
        let mut swarm = dsns(large(), 4);
        swarm.peers[slow].delay = millis(18_000);
        let run = swarm.recover(large(), FOUNTAIN, 1);
        assert_exact(&run, large());
        assert!(run.silent.contains(&slow));
        assert!((run.wire_bytes as f64) < 1.3 * size(large()), "nothing is fetched twice");

        swarm.peers[slow].lying = Some(Lying::Silent);
        let at = failure(&swarm.recover(large(), FOUNTAIN, 1)).1;
        assert!((millis(20_000)..millis(22_000)).contains(&at), "{at:?}");
    }
}

#[test]
fn a_busy_holder_is_asked_again_ever_more_slowly() {
    let mut swarm = empty(large()).with_archives(1);
    swarm.peers[0].busy_until = millis(10_000);
    let run = swarm.recover(large(), FOUNTAIN, 1);
    assert!(assert_exact(&run, large()) < millis(13_000));
    assert!(run.requests < 30);
}

#[test]
fn an_archive_stands_in_for_share_holders_that_stay_busy() {
    let mut swarm = dsns(large(), 4).with_archives(1);
    swarm.peers[..4].iter_mut().for_each(|peer| peer.lying = Some(Lying::AlwaysBusy));
    assert!(assert_exact(&swarm.recover(large(), FOUNTAIN, 1), large()) < millis(1000));
}

#[test]
fn a_wave_that_fails_goes_to_another_holder_and_stays_coded() {
    let mut swarm = dsns(large(), 8);
    for peer in &mut swarm.peers[..4] {
        (peer.leaves_at, peer.latency) = (Some(millis(0)), millis(1));
    }
    let run = swarm.recover(large(), FOUNTAIN, 1);
    assert!(assert_exact(&run, large()) < millis(300));
    let report = &run.finished[0].report;
    assert!(report.round_trips == 2 && 2 * report.coded >= report.codewords);
}

#[test]
fn a_vanished_only_holder_fails_the_recovery_quickly() {
    for gone in 0..4 {
        let mut swarm = dsns(large(), 4);
        swarm.peers[gone].leaves_at = Some(millis(0));
        assert!(failure(&swarm.recover(large(), FOUNTAIN, 1)).1 < millis(600));
    }
}

#[test]
fn lost_requests_are_sent_again() {
    for (seed, &strategy) in (0..20).zip(Strategy::ALL.iter().cycle()) {
        println!("seed {seed}");
        let mut swarm = dsns(&CHAIN.sized, 8).with_archives(2).with_parity(8, factor(4));
        swarm.loss = 0.15;
        assert_exact(&swarm.recover(&CHAIN.sized, Goal::Block(strategy), seed), &CHAIN.sized);
    }
}

#[test]
fn a_slow_link_is_not_mistaken_for_silent_peers() {
    let blocks = vec![large()[0].clone(); 12];
    for megabits in [1.0, 4.0, 20.0] {
        for strategy in [Strategy::Fountain, Strategy::Direct] {
            let mut swarm = dsns(large(), 16);
            swarm.bytes_per_second = megabits * 1e6 / 8.0;
            let run = swarm.recover(&blocks, Goal::Block(strategy), 1);
            assert_exact(&run, &blocks);
            let ratio = run.wire_bytes as f64 / size(&blocks);
            assert!(ratio < 1.25, "{strategy} at {megabits} Mbit/s: {ratio}, {:?}", run.silent);
        }
    }
}

/// The times are the simulator's, so they do not depend on the machine.
#[test]
fn a_frozen_holder_of_a_lone_block_is_replaced_once_the_link_is_idle() {
    let home = |swarm: &mut dsn_sim::Swarm| {
        for (peer, place) in swarm.peers.iter_mut().zip(0..) {
            (peer.latency, peer.bytes_per_second) = (millis(100 + 5 * place), Some(250e3));
        }
    };
    let mut swarm = dsns(large(), 8);
    home(&mut swarm);
    let healthy = swarm.recover(large(), FOUNTAIN, 1);
    let usual = assert_exact(&healthy, large());
    assert!(healthy.silent.is_empty());
    for frozen in 0..4 {
        let mut swarm = swarm.clone();
        swarm.peers[frozen].lying = Some(Lying::Silent);
        let run = swarm.recover(large(), FOUNTAIN, 1);
        let took = assert_exact(&run, large());
        assert!(took < 2 * usual + millis(500), "{took:?} against {usual:?}");
        assert!(run.silent == [frozen] && run.wire_bytes < healthy.wire_bytes * 11 / 10);
    }
}
