//! Seating and repair, when every keeper decides alone from adverts that arrive late.

use std::time::Duration;

use dsn_policy::{
    Coverage, SECTORS, SectorSet,
    budget::Budget,
    keeper::{Layer, Patience, Sectors},
};
use rand::RngExt;

use super::{
    life::run,
    world::{Rules, Totals, World},
    *,
};

const SEEDS: u64 = 6;
const SECOND: Duration = Duration::from_secs(1);

fn world(seed: u64, min_copies: u16) -> World {
    println!("seed {seed}");
    let rules = Rules {
        patience: Patience::short(5 * SECOND),
        min_copies,
        is_named: false,
        tick: SECOND,
        step_every: 1,
        advert_delay: 3,
        absence_noticed: Duration::ZERO,
        link: 100e6,
    };
    World::new(rules, seed)
}

impl World {
    fn join(&mut self, factor: Factor, seat: Option<u32>) -> usize {
        self.join_layer(Layer::Sectors, factor, seat)
    }
}

fn named(peers: u32, m: u32, days: u32) -> Year {
    Year::new(peers, Disks::Factor(factor(m)), days)
}

/// Its operators have put `peers` on sectors, and `parity` more on parity.
fn placed(peers: u32, parity: u32, m: u32, days: u32) -> Year {
    Year { parity: Some(parity), sources: 0.0, ..named(peers, m, days) }
}

fn factor(factor: u32) -> Factor {
    Factor::new(factor).unwrap()
}

/// Runs until no plan has changed for longer than any timer, and says what that took. A swarm
/// that oscillates, or deletes a copy that is wanted, fails here.
fn settle(world: &mut World) -> Totals {
    let plans = |world: &World| -> Vec<Sectors> {
        world.peers.iter().map(|it| it.disk.plan.sectors).collect()
    };
    world.totals = Totals::default();
    let mut quiet = 0;
    for _ in 0..5000 {
        let before = plans(world);
        world.tick();
        quiet = if plans(world) == before { quiet + 1 } else { 0 };
        if quiet > 110 {
            assert_eq!(world.totals.unsafe_deletions, 0);
            return world.totals;
        }
    }
    panic!("the swarm did not settle: {:?}", world.totals);
}

/// Nodes with these factors that started together, and whose archive has gone.
fn settled(seed: u64, factors: &[u32]) -> World {
    let mut world = world(seed, 3);
    factors.iter().for_each(|it| _ = world.join(factor(*it), None));
    settle(&mut world);
    world.archive = false;
    world
}

fn kill_holder(world: &mut World, sector: u16) {
    let holders =
        (0..world.peers.len()).filter(|at| world.peers[*at].real(Layer::Sectors).contains(sector));
    let holders: Vec<_> = holders.collect();
    let victim = holders[world.rng.random_range(0..holders.len())];
    world.leave(victim);
}

#[test]
fn nodes_that_start_together_spread_evenly() {
    for (nodes, m, copies) in [(16, 4, 4), (16, 16, 1), (12, 3, 4), (21, 7, 3), (18, 4, 4)] {
        for seed in 0..SEEDS / 2 {
            let mut world = world(seed, copies.min(3));
            (0..nodes).for_each(|_| _ = world.join(factor(m), None));
            let work = settle(&mut world);
            let owners = Coverage::new(world.peers.iter().map(|it| it.disk.plan.sectors.own));
            assert_eq!(owners.min_copies(), copies, "{nodes} nodes at factor {m}");
            assert!(work.moves <= 2 * nodes, "{work:?}");
            assert!(
                world.peers.iter().all(|it| it.real(Layer::Sectors) == it.disk.plan.sectors.own)
            );
        }
    }
}

#[test]
fn nodes_that_join_in_turn_never_need_to_move() {
    let mut world = world(0, 3);
    for nodes in 1..=24 {
        world.join(factor(8), None);
        assert_eq!(settle(&mut world).moves, 0);
        assert_eq!(
            Coverage::new(world.peers.iter().map(|it| it.disk.plan.sectors.own)).min_copies(),
            nodes / 8
        );
    }
    assert_eq!(world.copies().copies(), &[3; 1024]);
}

/// What is counted is every claim made, so a stampede that is given back fails too.
#[test]
fn a_sector_outlives_eight_of_its_holders_without_a_stampede() {
    for seed in 0..SEEDS {
        let mut world = settled(seed, &[4; 16]);
        let sector = world.rng.random_range(0..SECTORS);
        for _ in 0..8 {
            kill_holder(&mut world, sector);
            let missing = u32::from(world.copies().below(3).len());
            assert_eq!(settle(&mut world).taken, missing);
            assert!(world.copies().min_copies() >= 3);
        }
        for repairs in world.peers.iter().map(|it| it.disk.plan.sectors.repairs) {
            assert!(repairs.is_empty() || (repairs.runs().count(), repairs.len()) == (1, 256));
        }
    }
}

#[test]
fn repairs_go_back_when_owners_return_but_never_too_early() {
    for seed in 0..SEEDS {
        let mut world = settled(seed, &[4; 16]);
        (0..3).for_each(|_| kill_holder(&mut world, 0));
        settle(&mut world);
        for deleted in [256, 256, 0] {
            world.join(factor(4), None);
            let work = settle(&mut world);
            assert_eq!((work.deleted, work.taken), (deleted, 0));
        }
        assert_eq!(world.copies().copies(), &[4; 1024]);
    }
}

#[test]
fn mixed_factors_settle_and_repair() {
    let factors = [2, 2, 3, 3, 4, 4, 4, 5, 7, 8, 8, 8, 10, 16, 16, 16, 16, 64, 100, 1024];
    for seed in 0..SEEDS / 2 {
        let mut world = settled(seed, &factors);
        for _ in 0..3 {
            kill_holder(&mut world, 500);
            settle(&mut world);
            assert!(world.copies().min_copies() >= 3);
        }
        assert!(world.peers.iter().all(|it| it.disk.plan.sectors.claimed().runs().count() <= 12));
    }
}

/// Each sees the others still claiming the half that it wants to give up.
#[test]
fn holders_that_all_shrink_at_once_do_not_count_on_each_other() {
    for seed in 0..SEEDS {
        let mut world = settled(seed, &[4; 20]);
        for peer in &mut world.peers {
            peer.disk.plan.budget = Some(Budget(224_000_000));
            peer.replan(world.now, world.sector_bytes);
            assert_eq!(peer.disk.affordable, Some(200));
        }
        assert!(settle(&mut world).deletions > 0);
        assert!(world.copies().min_copies() >= 3);
    }
}

/// The hole takes a quarter of the manifests with it, so the newcomer can never finish.
#[test]
fn a_hole_stops_only_the_heights_whose_manifests_were_in_it() {
    let mut world = world(0, 1);
    world.archive = false;
    (0..3).for_each(|seat| _ = world.join(factor(4), Some(seat)));
    let (at, run) = (world.join(factor(4), None), factor(4).run(0));
    world.peers[at].disk.plan.sectors.own = run;
    world.peers[at].replan(world.now, world.sector_bytes);
    settle(&mut world);
    let newcomer = &world.peers[at];
    assert_eq!(newcomer.advert.holdings.sectors_through(0..=767), run);
    assert_eq!(newcomer.disk.fetches, [(768..=1023, run)]);
    assert_eq!(newcomer.real(Layer::Sectors), SectorSet::EMPTY);
}

#[test]
fn four_months_of_nights_departures_and_liars_lose_nothing() {
    let Run { totals, lost, days, .. } = run(&placed(64, 0, 16, 120), 1);
    println!("{totals:?}");
    assert_eq!((lost, totals.unsafe_deletions), (SectorSet::EMPTY, 0));
    assert!(totals.deletions > 0 && days[119].fewest >= 3);
    // The first weeks build up the spare copies that nights call for.
    let early = days[29].totals;
    let departed = totals.departed_bytes - early.departed_bytes;
    assert!(totals.repair_bytes - early.repair_bytes <= 3.0 * departed);
}

#[test]
fn parity_keeps_history_available_on_nights_when_copies_do_not() {
    let unavailable = |parity| run(&placed(8, parity, 8, 20), 1).unavailable;
    let (without, with) = (unavailable(0), unavailable(24));
    assert!(with < without / 4.0, "{with} against {without}");
}

/// Refilling one hole reads the whole chain, so only a whole year gives a repair ratio here.
#[test]
fn peers_that_choose_their_placement_keep_history_available() {
    let mixed = Year::new(50, Disks::Budgets(10_000_000_000..=1_000_000_000_000), 45);
    for year in [named(64, 16, 45), mixed] {
        let Run { totals, lost, unavailable, on_parity, .. } = run(&year, 1);
        assert_eq!((lost, totals.unsafe_deletions), (SectorSet::EMPTY, 0), "{year}");
        assert!(unavailable <= 0.001 && on_parity > 0, "{year}: {unavailable}, {on_parity}");
    }
}

#[test]
fn a_crowd_takes_history_with_it_only_if_each_identity_has_a_network_of_its_own() {
    let lost = |crowd_networks| {
        let year = Year { crowd: 200, crowd_networks, crowd_days: 8, ..placed(64, 0, 16, 9) };
        run(&year, 1).lost.len()
    };
    assert_eq!((lost(4), lost(200)), (0, 512));
}
