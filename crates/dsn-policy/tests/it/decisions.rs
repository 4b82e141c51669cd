//! Seating and repair, one decision at a time.

use dsn_policy::{budget::*, *};

fn seated(key: u64, factor: u32, seat: u32) -> Member {
    let mut member = Member::new(key, Factor::new(factor).unwrap().run(seat));
    (member.held, member.max_sectors) = (member.own, 2 * member.own.len());
    member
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

#[test]
fn copies_below_a_limit_are_those_that_counting_finds() {
    let sets = (1..=9).map(|step| (0..SECTORS).filter(|sector| sector % step == 0).collect());
    let coverage = Coverage::new(sets);
    for limit in 0..11 {
        let below = |sector: &u16| coverage.copies()[usize::from(*sector)] < limit;
        assert_eq!(coverage.below(limit), (0..SECTORS).filter(below).collect());
    }
}

#[test]
fn a_budget_buys_a_short_window_and_the_longest_run_that_leaves_room() {
    let chain = mainnet_bytes(0..=MAINNET_HEIGHT - 1);
    assert_eq!(chain, 700_000_000_000);
    let choice = |gigabytes: f64| {
        let budget = Budget((gigabytes * 1e9) as u64);
        let window = budget.window();
        let factor =
            budget.factor_for(MAINNET_HEIGHT, chain, u64::from(window) * RECENT_BLOCK_BYTES);
        factor.map(|factor| (factor.get(), window))
    };
    let expected = [None, Some((1024, 55)), Some((32, 1838)), Some((4, 2016)), Some((1, 2016))];
    assert_eq!([0.5, 1.5, 50.0, 500.0, 2000.0].map(choice), expected);
}
