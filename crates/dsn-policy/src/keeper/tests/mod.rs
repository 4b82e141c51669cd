//! One keeper against a swarm that each test sets up. `dsn-sim` runs many against each other.

mod hand_over;
mod networks;

use std::{collections::HashMap, ops::Range, time::Duration};

use super::{deletion::PROOF_LIFETIME, *};

const ME: u64 = 100;
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(24 * 3600);

fn factor(factor: u32) -> Factor {
    Factor::new(factor).unwrap()
}

fn seat(seat: u32) -> SectorSet {
    factor(4).run(seat)
}

/// A DSN that has its run, and no room.
fn owner(key: u64, run: SectorSet) -> Claimant {
    let member = Member { held: run, ..Member::new(key, run) };
    let (idle, handing_over) = Default::default();
    Claimant { member, layer: Layer::Sectors, archive: false, reached: true, idle, handing_over }
}

fn archive(key: u64) -> Claimant {
    let mut archive = Claimant { archive: true, ..owner(key, SectorSet::EMPTY) };
    archive.member.held = SectorSet::ALL;
    archive
}

fn pieces(numbers: Range<u16>) -> SectorSet {
    numbers.collect()
}

fn parity_owner(key: u64, numbers: Range<u16>) -> Claimant {
    Claimant { layer: Layer::Parity, ..owner(key, pieces(numbers)) }
}

/// Just enough holders to stand in for pieces 16 to 31: with the same pieces, with every sector,
/// and with 256 other pieces. Each group has a holder 10.
fn stand_ins() -> [Vec<Claimant>; 3] {
    [
        vec![parity_owner(10, 16..32)],
        (0..4).map(|at| owner(10 + u64::from(at), seat(at))).collect(),
        vec![parity_owner(10, 256..384), parity_owner(11, 384..512)],
    ]
}

/// A node on seat 0 of 4, whose fetches take no time unless a test says so.
struct Rig {
    keeper: Keeper,
    layer: Layer,
    now: Duration,
    plan: Sectors,
    stock: Option<Stock>,
    peers: Option<Vec<Claimant>>,
    fetches: bool,
    /// How audits of these holders end. All others pass.
    outcomes: HashMap<u64, Outcome>,
    audits: Vec<Audit>,
    dropped: SectorSet,
    first: SectorSet,
}

impl Rig {
    /// Seats 0, 2 and 3 have three owners each, and seat 1 has `owners`, with keys from 10.
    fn new(owners: u64) -> Self {
        Self::with(owners, |_| ())
    }

    fn with(owners: u64, change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = Settings::new(ME, 3, Patience::LONG);
        change(&mut settings);
        let keys = [1, 2, 20, 21, 22, 30, 31, 32].into_iter().chain(10..10 + owners);
        Self {
            keeper: Keeper::new(settings, 1),
            layer: Layer::Sectors,
            now: Duration::ZERO,
            plan: Sectors { own: seat(0), vouched: seat(0), ..Sectors::new(factor(4)) },
            stock: Some(Stock {
                held: seat(0),
                supply: SectorSet::EMPTY,
                affordable: None,
                network: None,
            }),
            peers: Some(keys.map(|key| owner(key, seat(key as u32 / 10))).collect()),
            fetches: true,
            outcomes: HashMap::new(),
            audits: Vec::new(),
            dropped: SectorSet::EMPTY,
            first: SectorSet::EMPTY,
        }
    }

    /// A parity node among `peers` that has [`pieces`] 0 to 47, of which 16 to 31 are leaving.
    fn parity(peers: Vec<Claimant>) -> Self {
        let mut rig = Self::with(0, |it| *it = it.in_layer(Layer::Parity));
        let (own, held) = (pieces(0..16) | pieces(32..48), pieces(0..48));
        rig.plan = Sectors { own, leaving: held - own, vouched: held, ..Sectors::new(factor(32)) };
        (rig.layer, rig.peers, rig.stock().held) = (Layer::Parity, Some(peers), held);
        rig
    }

    fn repaired(mut self) -> Self {
        (self.plan.repairs, self.plan.vouched) = (seat(1), seat(0) | seat(1));
        self.stock().held |= seat(1);
        self
    }

    fn leaving(self) -> Self {
        let mut rig = self.repaired();
        rig.plan.apply(Change::Release(seat(1)));
        rig
    }

    /// Seat 1 is leaving on the operator's word.
    fn ordered(self) -> Self {
        let mut rig = self.repaired();
        rig.plan.apply(Change::Abandon(seat(1)));
        rig
    }

    fn stock(&mut self) -> &mut Stock {
        self.stock.as_mut().unwrap()
    }

    fn peers(&mut self) -> &mut Vec<Claimant> {
        self.peers.as_mut().unwrap()
    }

    fn peer(&mut self, key: u64) -> &mut Claimant {
        self.peers().iter_mut().find(|it| it.member.key == key).unwrap()
    }

    fn step(&mut self) {
        let census =
            self.peers.clone().map(|peers| Census::new(peers, self.layer, &Patience::LONG));
        let snapshot =
            Snapshot { plan: Some(self.plan), stock: self.stock, census: census.as_ref() };
        for action in self.keeper.step(self.now, &snapshot) {
            match action {
                Action::Change(change) => {
                    let kept = self.plan.kept();
                    self.plan.apply(change);
                    self.dropped |= kept - self.plan.kept();
                }
                Action::FetchFirst(sectors) => self.first = sectors,
                Action::Audit(audit) => {
                    let outcome = self.outcomes.get(&audit.holder).copied();
                    self.keeper.audited(
                        self.now,
                        audit,
                        outcome.unwrap_or(Outcome::Passed(audit.sectors)),
                    );
                    self.audits.push(audit);
                }
            }
        }
        if let Some(stock) = &mut self.stock {
            stock.held &= self.plan.kept();
            stock.held |= if self.fetches { self.plan.claimed() } else { SectorSet::EMPTY };
        }
    }

    fn run(&mut self, time: Duration) -> &mut Self {
        let end = self.now + time;
        while self.now < end {
            self.step();
            self.now += MINUTE;
        }
        self
    }

    #[track_caller]
    fn assert_keeps_everything(&mut self) {
        assert_eq!(self.run(HOUR).dropped, SectorSet::EMPTY);
    }
}

#[test]
fn two_copies_wait_twelve_hours_and_one_waits_ten_minutes() {
    for (owners, delay) in [(2, 12 * HOUR), (1, 10 * MINUTE)] {
        let mut rig = Rig::new(owners);
        assert_eq!(rig.run(delay).plan.repairs, SectorSet::EMPTY);
        assert_eq!(rig.run(MINUTE).plan.repairs, seat(1));
    }
}

#[test]
fn an_explicit_delay_holds_for_the_last_copy_too() {
    let mut rig = Rig::with(1, |it| it.patience = it.patience.with_delay(HOUR));
    assert_eq!(rig.run(HOUR).plan.repairs, SectorSet::EMPTY);
    assert_eq!(rig.run(MINUTE).plan.repairs, seat(1));
}

#[test]
fn a_holder_that_is_off_every_night_sets_off_no_repair() {
    let mut rig = Rig::new(3);
    for _ in 0..3 {
        rig.peer(10).reached = false;
        rig.run(10 * HOUR).peer(10).reached = true;
        assert_eq!(rig.run(HOUR).plan.repairs, SectorSet::EMPTY);
    }
}

#[test]
fn a_claim_that_nobody_can_reach_or_that_is_not_fetched_holds_off_no_repair() {
    let unreached: fn(&mut Claimant) = |it| it.reached = false;
    for spoil in [unreached, |it| (it.member.held, it.idle) = (SectorSet::EMPTY, 3 * HOUR)] {
        let mut rig = Rig::new(3);
        spoil(rig.peer(10));
        assert_eq!(rig.run(13 * HOUR).plan.repairs, seat(1));
    }
}

#[test]
fn a_claim_that_a_hole_keeps_from_finishing_is_not_replaced() {
    let mut rig = Rig::new(3);
    (rig.peer(10).member.held, rig.peer(10).idle) = (SectorSet::EMPTY, DAY);
    rig.peers().retain(|it| it.member.own != seat(3));
    assert_eq!(rig.run(DAY).plan.repairs, SectorSet::EMPTY);
}

#[test]
fn a_false_claim_is_found_out_at_the_stated_rate_and_can_be_made_good() {
    let mut rig = Rig::new(3);
    rig.outcomes.insert(10, Outcome::Failed);
    assert_eq!(rig.run(2 * DAY).plan.repairs, seat(1));
    let count = |purpose| rig.audits.iter().filter(|it| it.purpose == purpose).count();
    assert_eq!(count(Purpose::Routine), 96);
    assert!((1..8).contains(&count(Purpose::Appeal)) && rig.keeper.doubts(10));

    rig.outcomes.clear();
    assert!(!rig.run(6 * DAY).keeper.doubts(10));
}

#[test]
fn a_holder_that_keeps_evading_its_audits_is_doubted_and_one_that_does_so_once_is_not() {
    for evasion in
        [Outcome::Evaded, Outcome::Passed(SectorSet::EMPTY), Outcome::Passed(pieces(256..257))]
    {
        let mut rig = Rig::new(3);
        rig.outcomes.insert(10, evasion);
        assert_eq!(rig.run(2 * DAY).plan.repairs, seat(1), "{evasion:?}");

        let mut rig = Rig::new(3);
        for _ in 0..5 {
            let audit = Audit { holder: 10, sectors: seat(1), purpose: Purpose::Routine };
            rig.keeper.audited(rig.now, audit, evasion);
            assert!(!rig.run(HOUR).keeper.doubts(10), "{evasion:?}");
        }
    }
}

#[test]
fn the_node_whose_turn_it_is_goes_first_and_another_steps_in() {
    let mut rig = Rig::new(1);
    rig.peer(1).member.max_sectors = 512;
    assert_eq!(rig.run(39 * MINUTE).plan.repairs, SectorSet::EMPTY);
    assert_eq!(rig.run(161 * MINUTE).plan.repairs, seat(1));
}

#[test]
fn the_own_run_is_fetched_first_and_then_the_thinnest_repair() {
    let mut rig = Rig::with(1, |it| it.max_sectors = Some(1024));
    (rig.plan.repairs, rig.fetches, rig.stock().held) =
        (seat(1) | seat(2), false, SectorSet::EMPTY);
    assert_eq!(rig.run(MINUTE).first, seat(0));
    rig.stock().held = seat(0);
    assert_eq!(rig.run(MINUTE).first, seat(1));
}

#[test]
fn a_repair_stays_for_days_after_it_was_last_needed() {
    let mut rig = Rig::new(3).repaired();
    rig.run(4 * DAY).peer(10).reached = false;
    rig.run(MINUTE).peer(10).reached = true;
    assert_eq!(rig.run(6 * DAY).plan.repairs, seat(1));
    assert_eq!(rig.run(HOUR).dropped, seat(1));
}

#[test]
fn a_needless_repair_makes_room_for_a_needed_one() {
    let mut rig = Rig::new(3).repaired();
    rig.peers().retain(|it| ![20, 21].contains(&it.member.key));
    rig.run(7 * HOUR);
    assert_eq!((rig.dropped, rig.plan.repairs), (seat(1), seat(2)));
}

#[test]
fn a_repair_that_has_barely_begun_is_withdrawn_and_a_later_one_is_finished() {
    for (away, repairs) in [(20 * MINUTE, SectorSet::EMPTY), (3 * HOUR, seat(1))] {
        let mut rig = Rig::new(1);
        rig.fetches = false;
        rig.run(away).peers().extend([owner(11, seat(1)), owner(12, seat(1))]);
        assert_eq!(rig.run(HOUR).plan.repairs, repairs);
    }
}

#[test]
fn of_two_repairers_only_the_later_in_rank_releases() {
    for (key, repairs) in [(ME - 1, SectorSet::EMPTY), (ME + 1, seat(1))] {
        let mut rig = Rig::with(2, |it| it.patience.linger = Duration::ZERO).repaired();
        let mut rival = owner(key, seat(2) | seat(1));
        rival.member.own = seat(2);
        rig.peers().push(rival);
        assert_eq!(rig.run(HOUR).plan.repairs, repairs);
    }
}

#[test]
fn what_is_leaving_goes_once_enough_holders_have_shown_it() {
    let mut rig = Rig::new(5).leaving();
    assert_eq!(rig.run(2 * MINUTE).dropped, seat(1));
    assert_eq!(rig.audits.iter().filter(|it| it.purpose == Purpose::Deletion).count(), 3);
}

#[test]
fn nothing_changes_while_the_stock_or_the_swarm_is_not_known() {
    let no_stock: fn(&mut Rig) = |rig| rig.stock = None;
    for forget in [no_stock, |rig| rig.peers = None] {
        let mut rig = Rig::new(3).ordered();
        rig.plan.forced = true;
        forget(&mut rig);
        let plan = rig.plan;
        assert_eq!(rig.run(DAY).plan, plan);
    }
}

#[test]
fn a_node_that_is_behind_keeps_claiming_its_repairs() {
    for vouched in [seat(0), seat(0) | seat(1)] {
        let mut rig = Rig::new(1).repaired();
        (rig.plan.vouched, rig.fetches, rig.stock().held) = (vouched, false, SectorSet::EMPTY);
        rig.peers().iter_mut().for_each(|it| it.member.held = SectorSet::EMPTY);
        assert_eq!(rig.run(DAY).plan.repairs, seat(1));
    }
}

#[test]
fn a_repair_that_nobody_can_supply_is_released_and_its_parts_are_kept() {
    let mut rig = Rig::new(0);
    (rig.plan.repairs, rig.fetches) = (seat(1), false);
    assert_eq!(rig.run(DAY).plan.leaving, seat(1));
}

#[test]
fn the_new_run_is_fetched_before_the_old_one_goes() {
    let mut rig = Rig::new(3).leaving();
    (rig.fetches, rig.stock().held) = (false, seat(1));
    rig.assert_keeps_everything();
}

#[test]
fn a_finished_repair_is_vouched_for_and_needs_min_copies_other_dsns() {
    let mut rig = Rig::with(1, |it| it.max_sectors = Some(512));
    rig.run(HOUR).plan.apply(Change::Release(seat(1)));
    // With its room taken it cannot claim the sectors again, and must still keep them.
    rig.plan.apply(Change::Take(seat(2)));
    rig.peers().extend([owner(11, seat(1)), archive(40)]);
    rig.assert_keeps_everything();
}

#[test]
fn an_archive_does_not_stand_in_for_a_dsn() {
    let mut rig = Rig::with(2, |it| it.max_sectors = Some(256)).leaving();
    rig.peers().push(archive(40));
    for holder in [10, 11, 40] {
        let audit = Audit { holder, sectors: seat(1), purpose: Purpose::Deletion };
        rig.keeper.audited(rig.now, audit, Outcome::Passed(seat(1)));
    }
    rig.assert_keeps_everything();
}

#[test]
fn the_last_copy_stays_even_if_no_copies_are_asked_for() {
    Rig::with(0, |it| it.min_copies = 0).leaving().assert_keeps_everything();
}

#[test]
fn a_holder_that_does_not_show_it_or_no_longer_claims_it_permits_nothing() {
    for outcome in [Outcome::Failed, Outcome::Unknown, Outcome::Passed(SectorSet::EMPTY)] {
        let mut rig = Rig::new(3).leaving();
        rig.outcomes.insert(10, outcome);
        rig.assert_keeps_everything();
        let is_claimed_again = rig.plan.repairs == seat(1);
        assert_eq!(is_claimed_again, outcome == Outcome::Failed);
    }
}

#[test]
fn a_routine_audit_permits_nothing() {
    let mut rig = Rig::new(3).leaving();
    rig.outcomes.insert(10, Outcome::Unknown);
    let audit = Audit { holder: 10, sectors: seat(1), purpose: Purpose::Routine };
    rig.keeper.audited(rig.now, audit, Outcome::Passed(seat(1)));
    rig.assert_keeps_everything();
}

#[test]
fn a_proof_lapses_with_time_with_its_holder_and_with_a_new_claim() {
    let late: fn(&mut Rig) = |rig| rig.now += PROOF_LIFETIME;
    let lapses = [
        late,
        |rig| rig.peer(10).reached = false,
        |rig| rig.peer(10).member.held = SectorSet::EMPTY,
        |rig| {
            let audit = Audit { holder: 10, sectors: seat(1), purpose: Purpose::Routine };
            rig.keeper.audited(rig.now, audit, Outcome::Failed);
        },
        |rig| {
            rig.plan.apply(Change::Take(seat(1)));
            rig.step();
            rig.plan.apply(Change::Release(seat(1)));
        },
    ];
    for (case, lapse) in lapses.into_iter().enumerate() {
        let mut rig = Rig::new(3).leaving();
        rig.step();
        assert_eq!((rig.audits.len(), rig.dropped), (3, SectorSet::EMPTY));
        lapse(&mut rig);
        rig.outcomes.insert(10, Outcome::Unknown);
        assert_eq!(rig.run(HOUR).dropped, SectorSet::EMPTY, "case {case}");
    }
}

#[test]
fn a_proof_covers_only_what_its_holder_still_claims() {
    let mut rig = Rig::new(3).leaving();
    rig.step();
    let half = factor(8).run(2);
    rig.peer(10).member.held = half;
    rig.outcomes.insert(10, Outcome::Unknown);
    assert_eq!(rig.run(HOUR).dropped, half);
}

#[test]
fn a_moment_without_stock_is_not_an_empty_disk() {
    let mut rig = Rig::new(3).repaired();
    let stock = rig.run(4 * DAY).stock.take();
    rig.run(MINUTE).stock = stock;
    assert_eq!(rig.run(2 * DAY + HOUR).dropped, seat(1), "the wait began again");
}

#[test]
fn what_the_operator_gave_up_needs_one_holder_or_force() {
    let mut rig = Rig::with(0, |it| it.max_sectors = Some(256)).ordered();
    rig.assert_keeps_everything();
    rig.peers().push(archive(40));
    assert_eq!(rig.run(HOUR).dropped, seat(1));

    let mut rig = Rig::new(0).ordered();
    rig.plan.forced = true;
    assert_eq!(rig.run(MINUTE).dropped, seat(1));
}

#[test]
fn force_does_not_cover_what_the_keeper_released_itself() {
    let mut rig = Rig::new(0).leaving();
    rig.plan.forced = true;
    rig.assert_keeps_everything();
}

#[test]
fn a_lower_limit_gives_up_the_repairs() {
    let mut rig = Rig::with(1, |it| it.max_sectors = Some(256)).repaired();
    assert_eq!(rig.run(HOUR).dropped, seat(1));
}

#[test]
fn a_run_that_outgrows_the_budget_is_halved_once_others_hold_the_rest() {
    let mut rig = Rig::new(3);
    rig.stock().affordable = Some(200);
    let plan = rig.plan;
    for _ in 0..10 {
        assert_eq!(rig.run(MINUTE).plan, plan);
    }
    let (lower, upper) = (factor(8).run(0), factor(8).run(1));
    rig.peers().push(owner(40, lower));
    rig.run(HOUR);
    assert_eq!((rig.plan.factor, rig.plan.own, rig.dropped), (factor(8), upper, lower));
}

#[test]
fn a_budget_limits_the_repairs() {
    let mut rig = Rig::new(1);
    rig.stock().affordable = Some(300);
    assert_eq!(rig.run(HOUR).plan.repairs.len(), 44);
    assert_eq!(rig.keeper.terms().max_sectors, 300);
}

#[test]
fn pieces_go_once_others_have_shown_the_same_or_every_sector_or_256_other_pieces() {
    for (way, holders) in stand_ins().into_iter().enumerate() {
        let mut rig = Rig::parity(holders.clone());
        assert_eq!(rig.run(MINUTE).dropped, SectorSet::EMPTY, "way {way}");
        assert_eq!(rig.run(MINUTE).dropped, pieces(16..32), "way {way}");
        let audits = rig.audits.iter().filter(|it| it.purpose == Purpose::Deletion);
        assert_eq!(audits.count(), holders.len(), "way {way}");
    }
}

#[test]
fn a_piece_stays_if_its_stand_ins_hold_or_show_one_sector_or_piece_too_few() {
    for (way, holders) in stand_ins().into_iter().enumerate() {
        let short: SectorSet = holders[0].member.held.iter().skip(1).collect();
        let (mut holding, mut showing) = (Rig::parity(holders.clone()), Rig::parity(holders));
        holding.peer(10).member.held = short;
        showing.outcomes.insert(10, Outcome::Passed(short));
        // The same pieces stand in one by one, and the other two ways only as a whole.
        let gone = if way == 0 { pieces(17..32) } else { SectorSet::EMPTY };
        assert_eq!(holding.run(HOUR).dropped, gone, "way {way}");
        assert_eq!(showing.run(HOUR).dropped, gone, "way {way}");
    }
}

#[test]
fn a_piece_counts_once_and_neither_a_sector_nor_an_own_piece_makes_up_the_256() {
    let extras = [parity_owner(11, 256..511), owner(11, seat(0)), parity_owner(ME, 0..16)];
    for extra in extras {
        Rig::parity(vec![parity_owner(10, 256..511), extra]).assert_keeps_everything();
    }
}

#[test]
fn no_piece_goes_if_a_stand_in_does_not_pass_its_audit() {
    for outcome in [Outcome::Failed, Outcome::Unknown, Outcome::Passed(SectorSet::EMPTY)] {
        for holders in stand_ins() {
            let mut rig = Rig::parity(holders);
            rig.outcomes.insert(10, outcome);
            rig.assert_keeps_everything();
        }
    }
}

#[test]
fn no_piece_goes_on_a_proof_from_before_more_began_leaving() {
    for (way, holders) in stand_ins().into_iter().enumerate() {
        let mut rig = Rig::parity(holders);
        rig.step();
        rig.plan.apply(Change::Halve(factor(64), pieces(0..16)));
        rig.outcomes.insert(10, Outcome::Unknown);
        rig.assert_keeps_everything();

        rig.outcomes.clear();
        let gone = if way == 0 { pieces(16..32) } else { pieces(16..48) };
        assert_eq!(rig.run(HOUR).dropped, gone, "way {way}");
    }
}
