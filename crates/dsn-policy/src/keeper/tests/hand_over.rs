//! Both sides of a hand-over.

use super::*;

fn stage(rig: &Rig) -> Option<Stage> {
    rig.keeper.hand_over().map(|it| it.stage)
}

/// Peer 20 claims `sectors` beside its run, and has them if `is_fetched`.
fn takes(rig: &mut Rig, sectors: SectorSet, is_fetched: bool) {
    let member = &mut rig.peer(20).member;
    member.claimed |= sectors;
    member.held |= if is_fetched { sectors } else { SectorSet::EMPTY };
}

#[test]
fn what_is_handed_over_is_taken_at_once_and_given_back_if_that_is_called_off() {
    let mut rig = Rig::new(3);
    rig.peer(10).handing_over = seat(1);
    assert_eq!(rig.run(MINUTE).plan.repairs, seat(1));
    rig.peer(10).handing_over = SectorSet::EMPTY;
    assert_eq!(rig.run(7 * DAY).dropped, seat(1));

    let mut spare = Rig::new(4);
    spare.peer(10).handing_over = seat(1);
    assert_eq!(spare.run(DAY).plan.repairs, SectorSet::EMPTY);

    let mut capped = Rig::new(3);
    (capped.peer(10).handing_over, capped.keeper.wishes.takes_nothing) = (seat(1), true);
    assert_eq!(capped.run(DAY).plan.repairs, SectorSet::EMPTY);
    assert_eq!(capped.keeper.terms().max_sectors, 256);
}

#[test]
fn a_leaver_is_done_only_when_its_taker_has_fetched_and_passed_an_audit() {
    let mut rig = Rig::new(3);
    rig.keeper.wishes.leaves = true;
    assert_eq!(stage(rig.run(MINUTE)), Some(Stage::NoRoom));
    let progress = rig.keeper.hand_over().unwrap();
    assert_eq!((progress.unclaimed, progress.tolerates_without), (256, Some(1)));
    assert_eq!(rig.keeper.terms().handing_over, seat(0));

    takes(&mut rig, seat(0), false);
    assert_eq!(stage(rig.run(MINUTE)), Some(Stage::Copying));
    takes(&mut rig, seat(0), true);
    rig.outcomes.insert(20, Outcome::Unknown);
    assert_eq!(stage(rig.run(HOUR)), Some(Stage::Checking));
    rig.outcomes.clear();
    assert_eq!(stage(rig.run(2 * MINUTE)), Some(Stage::Done));
    rig.assert_keeps_everything();

    rig.peer(1).reached = false;
    assert_eq!(stage(rig.run(MINUTE)), Some(Stage::NoRoom));
    rig.keeper.wishes.leaves = false;
    assert_eq!((stage(rig.run(MINUTE)), rig.keeper.terms().handing_over), (None, SectorSet::EMPTY));
}

#[test]
fn two_leavers_do_not_count_on_each_other() {
    let mut rig = Rig::new(3);
    takes(&mut rig, seat(0), true);
    rig.keeper.wishes.leaves = true;
    assert_eq!(stage(rig.run(3 * MINUTE)), Some(Stage::Done));
    rig.peer(1).handing_over = seat(0);
    assert_eq!(stage(rig.run(MINUTE)), Some(Stage::NoRoom));
}

#[test]
fn what_the_operator_gives_up_waits_for_a_taker_but_not_for_one_that_never_comes() {
    let with_room = || {
        let mut rig = Rig::new(2).ordered();
        rig.peer(20).member.max_sectors = 512;
        assert_eq!(stage(rig.run(MINUTE)), Some(Stage::Asking));
        rig
    };
    assert_eq!(with_room().run(5 * MINUTE).dropped, seat(1));

    let mut rig = with_room();
    takes(&mut rig, seat(1), false);
    rig.assert_keeps_everything();
    takes(&mut rig, seat(1), true);
    assert_eq!(rig.run(5 * MINUTE).dropped, seat(1));
}

#[test]
fn a_node_over_its_budget_offers_half_of_its_run_and_halves_once_that_is_taken() {
    let mut rig = Rig::new(3);
    rig.stock().affordable = Some(200);
    rig.assert_keeps_everything();
    let half = rig.keeper.terms().handing_over;
    assert!(half.len() == 128 && seat(0).is_superset(&half));
    takes(&mut rig, half, true);
    assert_eq!((rig.run(5 * MINUTE).dropped, rig.plan.own), (half, seat(0) - half));
    assert_eq!(stage(&rig), None);
}

#[test]
fn a_parity_node_grows_at_once_in_a_hand_over_and_after_the_delay_if_parity_is_thin() {
    let peers = [0..128, 256..384, 512..576].into_iter().zip(10..);
    let mut rig = Rig::with(0, |it| it.min_copies = 2);
    let own = pieces(768..832);
    rig.plan = Sectors { own, vouched: own, ..Sectors::new(factor(16)) };
    (rig.layer, rig.stock().held, rig.stock().supply) = (Layer::Parity, own, SectorSet::ALL);
    rig.peers = Some(peers.map(|(numbers, key)| parity_owner(key, numbers)).collect());
    assert_eq!(rig.run(DAY).plan.repairs, SectorSet::EMPTY);

    rig.peer(12).handing_over = pieces(512..576);
    assert_eq!(rig.run(DAY / 24).plan.repairs.len(), 64);
    rig.peer(12).handing_over = SectorSet::EMPTY;
    assert_eq!(rig.run(7 * DAY).plan.kept(), own);

    rig.peers().retain(|it| it.member.key != 12);
    assert_eq!(rig.run(DAY / 3).plan.repairs, SectorSet::EMPTY);
    assert_eq!(rig.run(DAY / 3).plan.repairs.len(), 64);
}
