//! Seating and repair, when every node decides alone from a stale view.

use dsn_policy::*;
use rand::RngExt;

use crate::swarm::{Swarm, Work};

const SEEDS: u64 = 16;

fn seated(key: u64, factor: u32, seat: u32) -> Member {
    let mut member = Member::new(key, Factor::new(factor).unwrap().run(seat));
    (member.held, member.max_sectors) = (member.own, 2 * member.own.len());
    member
}

#[test]
fn nodes_that_start_together_spread_evenly() {
    for (nodes, factor, copies) in [(16, 4, 4), (16, 16, 1), (12, 3, 4), (21, 7, 3), (18, 4, 4)] {
        for seed in 0..SEEDS {
            let mut swarm = Swarm::new(seed);
            (0..nodes).for_each(|_| swarm.join(factor));
            let work = swarm.settle();
            assert_eq!(swarm.coverage().min_copies(), copies, "{nodes} nodes at factor {factor}");
            assert!(work.moves <= 2 * nodes, "{work:?}");
        }
    }
}

#[test]
fn repairs_made_during_a_crowded_start_are_given_back() {
    for seed in 0..SEEDS {
        let mut swarm = Swarm::new(seed);
        swarm.min_copies = 3;
        (0..16).for_each(|_| swarm.join(4));
        swarm.settle();
        assert_eq!(swarm.coverage().copies(), &[4; 1024]);
    }
}

#[test]
fn nodes_that_join_in_turn_never_need_to_move() {
    let mut swarm = Swarm::new(0);
    swarm.min_copies = 3;
    for nodes in 1..=24 {
        swarm.join(8);
        assert_eq!(swarm.settle().moves, 0);
        assert_eq!(Coverage::new(swarm.members().map(|m| m.own)).min_copies(), nodes / 8);
    }
    assert_eq!(swarm.coverage().copies(), &[3; 1024]);
}

#[test]
fn the_only_fetched_copy_does_not_move() {
    let factor = Factor::new(2).unwrap();
    let (mut holder, mut newcomer) = (seated(9, 2, 0), Member::new(1, factor.run(0)));
    assert_eq!(rebalance(factor, &newcomer, &[holder]), None);

    (holder.movable, newcomer.movable) = (true, true);
    assert_eq!(rebalance(factor, &holder, &[newcomer]), None);
    assert_eq!(rebalance(factor, &newcomer, &[holder]), Some(factor.run(1)));
}

#[test]
fn a_sector_outlives_eight_of_its_holders() {
    let (mut taken, mut needed) = (0, 0);
    for seed in 0..SEEDS {
        let mut swarm = Swarm::settled(seed, &[4; 16]);
        let sector = swarm.rng.random_range(0..SECTORS);
        for _ in 0..8 {
            swarm.kill_holder(sector);
            let missing = u32::from(swarm.coverage().below(3).len());
            let work = swarm.settle();
            assert!(swarm.coverage().min_copies() >= 3);
            assert!(work.taken <= 2 * missing, "a stampede: {work:?} for {missing}");
            (taken, needed) = (taken + work.taken, needed + missing);
        }
        assert_eq!(swarm.lowest, 2);
        for repairs in swarm.members().map(|member| member.claimed - member.own) {
            assert!(repairs.is_empty() || (repairs.runs().count(), repairs.len()) == (1, 256));
        }
    }
    println!("{taken} sectors taken where {needed} were needed");
    assert!(taken <= needed * 11 / 10);
}

#[test]
fn repairs_go_back_when_owners_return_but_never_too_early() {
    for seed in 0..SEEDS {
        let mut swarm = Swarm::settled(seed, &[4; 16]);
        (0..3).for_each(|_| swarm.kill_holder(0));
        swarm.settle();
        swarm.lowest = swarm.coverage().min_copies();
        for given_back in [256, 256, 0] {
            swarm.join(4);
            assert_eq!(swarm.settle(), Work { given_back, ..Work::default() });
        }
        assert_eq!((swarm.lowest, swarm.coverage().copies()), (3, &[4; 1024]));
    }
}

#[test]
fn mixed_factors_settle_and_repair() {
    let factors = [2, 2, 3, 3, 4, 4, 4, 5, 7, 8, 8, 8, 10, 16, 16, 16, 16, 64, 100, 1024];
    for seed in 0..SEEDS / 2 {
        let mut swarm = Swarm::settled(seed, &factors);
        assert!(swarm.coverage().min_copies() >= 3);
        for _ in 0..3 {
            swarm.kill_holder(500);
            swarm.settle();
            assert!(swarm.coverage().min_copies() >= 3);
        }
        assert!(swarm.lowest >= 2);
        assert!(swarm.members().all(|member| member.claimed.runs().count() <= 12));
    }
}

#[test]
fn a_swarm_without_room_serves_the_thinnest_sectors_first() {
    let mut members = vec![seated(1, 4, 0), seated(2, 4, 0), seated(3, 4, 1), seated(4, 4, 1)];
    members.extend([seated(5, 4, 2), seated(6, 4, 2), seated(7, 4, 3)]);
    members[1..].iter_mut().for_each(|member| member.max_sectors = 0);
    members[0].max_sectors = 300;
    assert_eq!(repair(&members[0], &members[1..], 3, SectorSet::ALL).take.to_string(), "768-811");
}

#[test]
fn no_room_is_spent_on_what_nobody_can_supply() {
    let (mut me, other) = (seated(1, 4, 0), seated(2, 4, 3));
    assert_eq!(repair(&me, &[other], 2, SectorSet::ALL).take.to_string(), "256-511");
    assert_eq!(repair(&me, &[other], 2, me.held | other.held).take, other.own);

    me.claimed = (0..512).collect();
    let repair = repair(&me, &[other], 2, me.held | other.held);
    assert_eq!(repair.give_back.to_string(), "256-511");
}
