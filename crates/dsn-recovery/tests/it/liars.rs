//! The paper's anti-fraud and anti-obstruction games.

use dsn_chain::Block;
use dsn_policy::SectorSet;
use dsn_recovery::{Goal, Strategy, liar::Lying};
use dsn_sim::{Keeps, Run, Swarm};
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::SliceRandom};

use crate::support::*;

/// Makes peers lie, and makes them the nearest, so that they are asked first.
fn corrupt(swarm: &Swarm, liars: impl IntoIterator<Item = (usize, Lying)>) -> Swarm {
    let mut swarm = swarm.clone();
    for (peer, lying) in liars {
        (swarm.peers[peer].lying, swarm.peers[peer].latency) = (Some(lying), millis(5));
    }
    swarm
}

#[track_caller]
fn assert_only_liars_blamed(run: &Run, swarm: &Swarm) {
    for (peer, lie) in &run.liars {
        assert!(swarm.peers[*peer].lying.is_some_and(Lying::is_provable), "peer {peer} {lie}");
        assert_eq!(run.liars.iter().filter(|(liar, _)| liar == peer).count(), 1);
    }
}

/// A third of the peers lie. They take all the seats of a run but one, as far as they go.
pub(crate) fn assert_survives_a_third_lying(honest: &Swarm, blocks: &[Block], goal: Goal) {
    let honest_bytes = honest.recover(blocks, goal, 1).wire_bytes;
    let count = honest.peers.len();
    let seats = (0..4).flat_map(|run| (run..count).step_by(4).skip(1)).take(count / 3);
    for (seed, lying) in (0..).zip(Lying::ALL) {
        let swarm = corrupt(honest, seats.clone().map(|peer| (peer, lying)));
        let run = swarm.recover(blocks, goal, seed);
        let ratio = run.wire_bytes as f64 / honest_bytes as f64;
        let took = assert_exact(&run, blocks);
        println!("{count} peers, {goal:?}, {lying:?}, seed {seed}: {ratio:.2} times, {took:?}");
        assert_only_liars_blamed(&run, &swarm);
        assert!(ratio <= 3.0);
        assert!(took < millis(8000));
    }
}

#[test]
fn a_third_lying_costs_at_most_three_times_the_bytes() {
    for strategy in [Strategy::Fountain, Strategy::Direct, Strategy::OneShot] {
        assert_survives_a_third_lying(&dsns(large(), 16), large(), Goal::Block(strategy));
    }
    assert_survives_a_third_lying(&dsns(large(), 48), large(), FOUNTAIN);
}

#[test]
fn liars_gain_little_by_claiming_everything() {
    let honest_bytes = dsns(large(), 16).recover(large(), FOUNTAIN, 1).wire_bytes;
    for lying in Lying::ALL {
        let mut swarm = corrupt(&dsns(large(), 24), (16..24).map(|peer| (peer, lying)));
        swarm.peers[16..].iter_mut().for_each(|peer| peer.keeps = Keeps::Sectors(SectorSet::ALL));
        let run = swarm.recover(large(), FOUNTAIN, 1);
        let took = assert_exact(&run, large());
        assert_only_liars_blamed(&run, &swarm);
        let ratio = run.wire_bytes as f64 / honest_bytes as f64;
        println!("{lying:?}: {ratio:.2} times, {took:?}");
        assert!(ratio <= 3.0);
    }
}

#[test]
fn every_provable_lie_is_proven() {
    // Only a share is asked for with a proof.
    for lying in Lying::ALL.into_iter().filter(|it| it.is_provable() && *it != Lying::ForgedProof) {
        let swarm = corrupt(&empty(large()).with_archives(2), [(0, lying)]);
        let run = swarm.recover(large(), FOUNTAIN, 1);
        assert_exact(&run, large());
        assert!(matches!(run.liars[..], [(0, _)]), "{lying:?}: {:?}", run.liars);
    }
    for lying in [Lying::WrongPayload, Lying::StrippedWitnesses] {
        let swarm = corrupt(&empty(medium()).with_archives(2), [(0, lying)]);
        let run = swarm.recover(medium(), Goal::Block(Strategy::Whole), 1);
        assert_exact(&run, medium());
        assert!(matches!(run.liars[..], [(0, dsn_recovery::Lie::Block(_))]));
    }
}

#[test]
fn a_swarm_of_liars_gives_a_failure_and_never_a_wrong_block() {
    for lying in Lying::ALL {
        for &strategy in Strategy::ALL {
            let swarm = dsns(medium(), 4).with_archives(1);
            let swarm = corrupt(&swarm, (0..5).map(|peer| (peer, lying)));
            let run = swarm.recover(medium(), Goal::Block(strategy), 1);
            if run.finished[0].result.is_ok() {
                assert_exact(&run, medium());
            }
            assert!(run.finished[0].at < millis(30_000), "{lying:?}, {strategy}");
            assert!(run.requests < 200, "{lying:?}, {strategy}: {} requests", run.requests);
        }
    }
}

#[test]
fn the_papers_nodes_survive_a_third_lying() {
    for (seed, strategy) in (0..).zip([Strategy::OneShot, Strategy::Fountain].repeat(3)) {
        println!("seed {seed}");
        let liars = (0..150).zip(Lying::ALL.into_iter().cycle());
        let swarm = corrupt(&empty(medium()).with_draws(450, seed), liars);
        let run = swarm.recover(medium(), Goal::Block(strategy), seed);
        assert_exact(&run, medium());
        assert_only_liars_blamed(&run, &swarm);
    }
}

#[test]
fn one_honest_holder_a_sector_suffices_in_any_mixture_of_trouble() {
    let blocks = &CHAIN.sized;
    for seed in 0..60 {
        println!("seed {seed}");
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut swarm = dsns(blocks, 16).with_archives(rng.random_range(0..2));
        for peer in &mut swarm.peers {
            peer.latency = millis(rng.random_range(1..300));
            peer.delay = millis(if rng.random_bool(0.2) { rng.random_range(0..9000) } else { 0 });
            peer.busy_until =
                millis(if rng.random_bool(0.2) { rng.random_range(0..5000) } else { 0 });
        }
        for peer in &mut swarm.peers[4..] {
            match rng.random_range(0..4) {
                0 => peer.leaves_at = Some(millis(rng.random_range(0..1000))),
                1 => {}
                _ => peer.lying = Some(Lying::ALL[rng.random_range(0..Lying::ALL.len())]),
            }
        }
        swarm.peers.shuffle(&mut rng);
        let run = swarm.recover(blocks, Goal::Block(Strategy::ALL[seed as usize % 3]), seed);
        assert_exact(&run, blocks);
        assert_only_liars_blamed(&run, &swarm);
    }
}
