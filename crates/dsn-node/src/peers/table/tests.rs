//! The table under a virtual clock.

use std::sync::LazyLock;

use libp2p::identity::Keypair;

use super::*;
use crate::peers::advert::{Signed, tests::sample};

const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(86_400);

static TEMPLATE: LazyLock<Signed> = LazyLock::new(|| sample(&Keypair::generate_ed25519(), 0));

pub(crate) fn public(number: u8) -> AddressBlock {
    AddressBlock::of(&format!("/ip4/198.{number}.0.1/tcp/1").parse().unwrap())
}

/// A table, and shorthand for what happens to it.
pub(crate) struct Rig(pub Table);

impl Rig {
    pub(crate) fn new() -> Self {
        Self(Table::new(false, Moment { wall: 20_000 * DAY, at: Instant::now() }))
    }

    pub(crate) fn wait(&mut self, time: Duration) {
        let Moment { wall, at } = self.0.clock;
        self.0.advance(Moment { wall: wall + time, at: at + time });
    }

    pub(crate) fn tell(&mut self, id: PeerId, event: Event) -> bool {
        self.wait(Duration::from_nanos(1));
        self.0.apply(id, event)
    }

    /// Has `from` send an advert of `id` that is dated now, unless `change` says otherwise.
    pub(crate) fn advertise(
        &mut self,
        id: PeerId,
        from: PeerId,
        change: impl FnOnce(&mut Signed),
    ) -> bool {
        let sequence = self.0.clock.wall.as_millis() as u64;
        let mut signed = Box::new(Signed { peer: id, sequence, ..TEMPLATE.clone() });
        change(&mut signed);
        self.tell(id, Event::Advertised { signed, from })
    }

    /// A new peer of which there is only an advert.
    pub(crate) fn rumour(&mut self, from: PeerId) -> PeerId {
        let id = PeerId::random();
        self.advertise(id, from, |_| {});
        id
    }

    pub(crate) fn connect(&mut self, id: PeerId, network: AddressBlock, dialled: bool) {
        self.tell(id, Event::Connected(Connection { network, dialled, ..Connection::default() }));
    }

    /// A new peer that is connected, and has handed over its advert.
    pub(crate) fn join(&mut self, network: AddressBlock, dialled: bool) -> PeerId {
        let id = PeerId::random();
        self.connect(id, network, dialled);
        self.advertise(id, id, |_| {});
        id
    }

    pub(crate) fn hang_up(&mut self, id: PeerId) {
        self.tell(id, Event::HangingUp);
        self.tell(id, Event::Disconnected { relayed: false });
    }

    /// A new peer that has been reached, and is no longer connected.
    pub(crate) fn probed(&mut self, network: AddressBlock) -> PeerId {
        let id = self.join(network, true);
        self.hang_up(id);
        id
    }

    fn standing(&self, id: PeerId) -> Option<Standing> {
        self.0.get(&id).map(|it| self.0.standing(it))
    }

    fn has_all(&self, ids: &[PeerId]) -> bool {
        ids.iter().all(|id| self.0.get(id).is_some())
    }
}

#[test]
fn a_peer_counts_from_being_reached_until_it_fails_an_audit_or_a_dial_or_lapses() {
    let mut rig = Rig::new();
    let id = rig.rumour(PeerId::random());
    assert_eq!(rig.standing(id), Some(Standing::Unproven));
    rig.connect(id, public(1), true);
    rig.wait(DAY);
    assert_eq!(rig.standing(id), Some(Standing::Live), "a connection outlasts its advert");
    for (doubted, standing) in [(true, Standing::Doubted), (false, Standing::Live)] {
        assert!(rig.tell(id, Event::Doubted(doubted)) && !rig.tell(id, Event::Doubted(doubted)));
        assert_eq!(rig.standing(id), Some(standing));
    }
    rig.advertise(id, id, |it| it.advert.unreachable = true);
    assert_eq!(rig.standing(id), Some(Standing::Unproven));

    rig.wait(MINUTE);
    rig.advertise(id, id, |_| {});
    rig.hang_up(id);
    rig.wait(134 * MINUTE);
    assert_eq!(rig.standing(id), Some(Standing::Live));
    rig.wait(MINUTE);
    assert_eq!(rig.standing(id), Some(Standing::Absent));

    rig.advertise(id, PeerId::random(), |_| {});
    assert_eq!(rig.standing(id), Some(Standing::Live));
    rig.tell(id, Event::DialFailed);
    assert_eq!(rig.standing(id), Some(Standing::Absent));
}

#[test]
fn a_peer_whose_last_connection_drops_must_be_reached_again() {
    let mut rig = Rig::new();
    let id = rig.join(public(1), true);
    rig.connect(id, public(1), false);
    assert!(!rig.tell(id, Event::Disconnected { relayed: false }));
    assert_eq!(rig.standing(id), Some(Standing::Live));
    assert!(rig.tell(id, Event::Disconnected { relayed: false }));
    assert_eq!(rig.standing(id), Some(Standing::Unproven));
    assert!(!rig.tell(id, Event::Disconnected { relayed: false }));
}

#[test]
fn only_the_peer_itself_can_take_its_advert_back_in_time() {
    let (mut rig, id, other) = (Rig::new(), PeerId::random(), PeerId::random());
    let mut is_taken = |sequence, from| rig.advertise(id, from, |it| it.sequence = sequence);
    assert!(is_taken(1_000_000, other));
    assert!(!is_taken(1, other));
    assert!(!is_taken(999_999, id));
    assert!(is_taken(1, id));
}

#[test]
fn an_advert_from_a_fast_clock_gives_way_once_that_is_corrected() {
    let (mut rig, id, from) = (Rig::new(), PeerId::random(), PeerId::random());
    assert!(rig.advertise(id, from, |it| it.sequence += 7_000_000));
    assert!(rig.advertise(id, from, |_| {}));
    assert!(!rig.advertise(id, from, |it| it.sequence -= 100_000));
}

#[test]
fn a_ban_keeps_its_length_when_the_clock_steps() {
    for days in [19_999, 20_001] {
        let mut rig = Rig::new();
        let id = rig.join(public(1), true);
        let until = (rig.0.clock.wall + 10 * MINUTE).as_secs();
        assert!(rig.tell(id, Event::Banned(Ban { until, reason: String::new() })));
        rig.0.advance(Moment { wall: days * DAY, ..rig.0.clock });
        rig.wait(9 * MINUTE);
        assert!(rig.0.lift_bans().is_empty() && !rig.advertise(id, id, |_| {}));
        assert_eq!(rig.standing(id), None);
        rig.wait(MINUTE);
        assert_eq!(rig.0.lift_bans(), [id]);
    }
}

#[test]
fn a_peer_is_forgotten_after_two_weeks_by_a_clock_that_another_peer_confirms() {
    let mut rig = Rig::new();
    let gone = rig.probed(public(1));
    rig.wait(FORGET_AFTER + MINUTE);
    rig.0.forget_gone();
    assert_eq!(rig.standing(gone), Some(Standing::Absent));
    rig.join(public(2), true);
    rig.0.forget_gone();
    assert_eq!(rig.standing(gone), None);
}

#[test]
fn a_peers_network_is_the_most_telling_one_that_it_was_seen_in() {
    use AddressBlock::{Local, Onion, Relayed};

    let mut rig = Rig::new();
    let id = rig.rumour(PeerId::random());
    assert_eq!(rig.0.get(&id).unwrap().network(), None, "its advert claims a local address");
    for (seen, kept) in [
        (Relayed, Relayed),
        (Local, Local),
        (Onion, Local),
        (public(1), public(1)),
        (Local, public(1)),
        (Relayed, public(1)),
        (public(2), public(2)),
    ] {
        rig.connect(id, seen, false);
        assert_eq!(rig.0.get(&id).unwrap().network(), Some(kept));
    }
}

#[test]
fn one_network_keeps_its_part_of_the_table_and_displaces_only_itself() {
    let mut rig = Rig::new();
    let honest = [1, 2].map(|network| rig.probed(public(network)));
    let flood = Vec::from_iter((0..PEERS_SEEN_PER_NETWORK + 50).map(|_| rig.probed(public(1))));
    assert_eq!(rig.0.len(), PEERS_SEEN_PER_NETWORK + 1);
    assert!(rig.has_all(&honest));

    rig.tell(flood[0], Event::DialFailed);
    let newcomer = rig.probed(public(1));
    assert!(rig.has_all(&[newcomer]) && !rig.has_all(&[flood[0]]));

    let (named, network) = (PeerId::random(), public(1));
    rig.tell(named, Event::Connected(Connection { network, named: true, ..Connection::default() }));
    rig.advertise(named, named, |_| {});
    rig.hang_up(named);
    (0..PEERS_SEEN_PER_NETWORK + 1).for_each(|_| _ = rig.probed(AddressBlock::Local));
    assert_eq!(rig.0.len(), 2 * PEERS_SEEN_PER_NETWORK + 3, "named and local peers have no limit");
}

#[test]
fn adverts_are_charged_to_the_network_that_passed_them_on() {
    let mut rig = Rig::new();
    let [flooder, accomplice, honest] = [1, 1, 2].map(|network| rig.join(public(network), false));
    (0..PEERS_HEARD_PER_NETWORK).for_each(|_| _ = rig.rumour(flooder));
    assert!(!rig.advertise(PeerId::random(), accomplice, |_| {}), "it is not passed on either");
    assert!(rig.advertise(PeerId::random(), honest, |_| {}));
    assert_eq!(rig.0.len(), PEERS_HEARD_PER_NETWORK + 4);
}

#[test]
fn a_full_table_gives_up_the_flood_and_nobody_else() {
    let mut rig = Rig::new();
    let (flooder, introducer) = (rig.join(AddressBlock::Local, false), rig.join(public(1), true));
    let mut honest = vec![rig.probed(public(2)), rig.probed(public(3)), rig.rumour(introducer)];
    // This one is off for the night.
    rig.tell(honest[0], Event::DialFailed);
    (0..PEERS_REMEMBERED).for_each(|_| _ = rig.rumour(flooder));
    honest.extend([rig.probed(public(4)), rig.rumour(introducer), flooder, introducer]);
    assert_eq!(rig.0.len(), PEERS_REMEMBERED);
    assert!(rig.has_all(&honest));
}

#[test]
fn only_old_peers_that_are_local_or_in_many_networks_speed_up_the_renewal() {
    let is_chatty = |old: &[AddressBlock], new: u8| {
        let mut rig = Rig::new();
        (100..100 + new).for_each(|network| _ = rig.probed(public(network)));
        let local = rig.join(AddressBlock::Local, true);
        rig.advertise(PeerId::random(), local, |it| it.advert.renewal = None);
        for network in old {
            let id = rig.probed(*network);
            rig.wait(Duration::from_secs(1));
            rig.advertise(id, local, |it| it.advert.renewal = None);
        }
        let is_chatty = rig.0.renewal_for_old_peers().is_some();
        rig.wait(4 * MINUTE);
        assert_eq!(rig.0.renewal_for_old_peers(), None);
        is_chatty
    };
    assert!(!is_chatty(&[], 0), "an advert alone");
    assert!(is_chatty(&[AddressBlock::Local], 50));
    assert!(!is_chatty(&[public(1), public(1), AddressBlock::Onion, AddressBlock::Relayed], 0));
    assert!(is_chatty(&[public(1), public(2)], 6) && !is_chatty(&[public(1), public(2)], 7));
}

#[test]
fn renewals_are_gossiped_until_the_last_peer_that_does_not_refresh_has_lapsed() {
    let mut rig = Rig::new();
    let neighbour = rig.join(public(1), true);
    assert_eq!(rig.0.gossip_for_old_peers(), OldGossip::Nothing);
    let old = PeerId::random();
    rig.advertise(old, neighbour, |it| it.advert.refreshes = false);
    rig.tell(old, Event::DialFailed);
    assert_eq!(rig.0.gossip_for_old_peers(), OldGossip::Renewals);
    rig.wait(136 * MINUTE);
    assert_eq!(rig.0.gossip_for_old_peers(), OldGossip::Nothing);
}
