//! Copies count by network, and parity stands in for them only where that is safe.

use super::*;

impl Rig {
    /// Puts the peers with these `keys` into one network.
    fn together(mut self, network: u64, keys: Range<u64>) -> Self {
        keys.for_each(|key| self.peer(key).member.network = Some(network));
        self
    }

    /// Adds parity nodes of 64 pieces each, with keys from 200, to a node that relies on them.
    fn with_parity(owners: u64, seats: u16) -> Self {
        let mut rig = Self::with(owners, |it| it.relies_on_parity = true);
        let seat = |at: u16| parity_owner(200 + u64::from(at), 64 * at..64 * (at + 1));
        rig.peers().extend((0..seats).map(seat));
        rig
    }
}

#[test]
fn any_number_of_holders_in_two_networks_is_a_shortage() {
    let mut two = Rig::new(9).together(1, 10..14).together(2, 14..19);
    assert_eq!(two.run(13 * HOUR).plan.repairs, seat(1));
    let mut three = Rig::new(9).together(1, 10..14).together(2, 14..18);
    assert_eq!(three.run(DAY).plan.repairs, SectorSet::EMPTY);
}

#[test]
fn a_network_still_counts_when_one_of_its_holders_is_doubted() {
    for (doubted, repairs) in [(10..11, SectorSet::EMPTY), (10..12, seat(1))] {
        let mut rig = Rig::new(4).together(1, 10..12);
        rig.outcomes.extend(doubted.clone().map(|key| (key, Outcome::Failed)));
        rig.run(3 * DAY);
        assert!(doubted.into_iter().all(|key| rig.keeper.doubts(key)));
        assert_eq!(rig.plan.repairs, repairs);
    }
}

#[test]
fn a_node_does_not_repair_what_its_own_network_holds() {
    let mut rig = Rig::new(2).together(1, 10..11);
    rig.stock().network = Some(1);
    assert_eq!(rig.run(DAY).plan.repairs, SectorSet::EMPTY);
    rig.stock().network = Some(2);
    assert_eq!(rig.run(MINUTE).plan.repairs, seat(1));
}

#[test]
fn a_repair_is_not_given_back_to_a_crowd_in_two_networks() {
    let mut rig = Rig::new(9).together(1, 10..14).together(2, 14..19).repaired();
    for _ in 0..7 * 24 {
        assert_eq!(rig.run(HOUR).plan.repairs, seat(1));
    }
}

#[test]
fn a_deletion_takes_one_witness_from_each_of_enough_networks() {
    let mut rig = Rig::new(9).together(1, 10..14).together(2, 14..18).leaving();
    assert_eq!(rig.run(2 * MINUTE).dropped, seat(1));
    assert_eq!(rig.audits.iter().filter(|it| it.purpose == Purpose::Deletion).count(), 3);

    // With no room it cannot claim the sectors again, so only the witnesses decide.
    let rig = Rig::with(9, |it| it.max_sectors = Some(256));
    rig.together(1, 10..14).together(2, 14..19).leaving().assert_keeps_everything();
}

#[test]
fn parity_excuses_a_repair_only_with_pieces_to_spare() {
    // Five seats are the least that is relied on, and each further one is another copy.
    for (owners, seats, is_excused) in [(2, 4, false), (2, 5, true), (1, 5, false), (0, 7, true)] {
        let mut rig = Rig::with_parity(owners, seats);
        rig.stock().supply = SectorSet::ALL;
        assert_eq!(rig.run(DAY).plan.repairs.is_empty(), is_excused, "{owners} and {seats}");
    }
}

#[test]
fn parity_excuses_nothing_if_it_is_one_networks_or_doubted_or_not_relied_on() {
    assert_eq!(Rig::with_parity(2, 16).together(1, 200..216).run(DAY).plan.repairs, seat(1));

    let mut rig = Rig::with_parity(2, 5);
    rig.outcomes.insert(200, Outcome::Failed);
    assert_eq!(rig.run(3 * DAY).plan.repairs, seat(1));

    let mut rig = Rig::with_parity(2, 16);
    rig.keeper.settings.relies_on_parity = false;
    assert_eq!(rig.run(DAY).plan.repairs, seat(1));
}

#[test]
fn parity_permits_no_deletion_of_sectors() {
    let mut rig = Rig::with_parity(2, 16).leaving();
    rig.assert_keeps_everything();
    assert_eq!(rig.plan.repairs, seat(1));
}
