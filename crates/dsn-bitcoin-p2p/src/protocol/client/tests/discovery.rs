use std::{collections::BTreeSet, net::SocketAddr};

use super::*;

const NOW: Duration = Duration::ZERO;

fn dialler(network: Network) -> Dialler {
    Dialler::new(0, Some(AddressBook::new(network, false)), 1, NOW)
}

fn known(dialler: &Dialler) -> Vec<Address> {
    dialler.book.as_ref().unwrap().iter().map(|(address, _)| address).collect()
}

fn dials(dialler: &mut Dialler, now: Duration) -> Vec<Address> {
    let found = |target| if let Target::Found(address) = target { Some(address) } else { None };
    std::iter::from_fn(|| found(dialler.next(now)?)).collect()
}

/// An address that is never dialled: these tests have no sockets.
fn private(network: u8, host: u16) -> Address {
    SocketAddr::from(([10, network, (host >> 8) as u8, host as u8], 8333)).into()
}

#[test]
fn eight_peers_are_kept_in_different_networks_and_a_liar_is_not_dialled_again() {
    let mut dialler = dialler(Network::Regtest);
    dialler.learn((0..100).map(|host| private(0, host)), None);
    let first = dials(&mut dialler, NOW);
    assert_eq!(first.len(), 1);
    assert!(dialler.wants_seeds(NOW) && !dialler.wants_seeds(NOW));

    dialler.learn((1..=20).map(|network| private(network, 1)), None);
    let all = [first, dials(&mut dialler, NOW)].concat();
    let networks: BTreeSet<_> = all.iter().map(|it| it.place().subnet()).collect();
    assert_eq!((all.len(), networks.len()), (8, 8));

    let mut dialler = self::dialler(Network::Regtest);
    dialler.learn([private(1, 1)], None);
    dials(&mut dialler, NOW);
    dialler.ended(Target::Found(private(1, 1)), &Fault::Oversize(5_000_000), NOW);
    dialler.learn([private(1, 1)], None);
    assert_eq!(dials(&mut dialler, BAN_TIME - millis(1)), []);
    assert_eq!(dials(&mut dialler, BAN_TIME), [private(1, 1)]);
}

#[test]
fn gossip_cannot_fill_the_book_from_one_network_or_push_out_what_has_worked() {
    let mut dialler = dialler(Network::Regtest);
    for teller in 0..4 {
        dialler.learn(
            (0..1000).map(|host| private(teller, host)),
            Some(private(0, teller.into()).place()),
        );
    }
    assert_eq!(known(&dialler).len(), 256);
    for teller in 1..=17 {
        dialler.learn((0..256).map(|host| private(teller, host)), Some(private(teller, 1).place()));
    }
    assert_eq!(known(&dialler).len(), 4096);

    let mut book = AddressBook::new(Network::Regtest, false);
    (0..4096).for_each(|host| book.restore(private(0, host), true));
    let mut full = Dialler::new(0, Some(book), 1, NOW);
    full.learn([private(1, 1)], None);
    assert!(!known(&full).contains(&private(1, 1)));
}

#[test]
fn a_peer_cannot_point_the_node_across_the_edge_of_its_own_network() {
    // The public ones are from the ranges kept for documentation.
    let [public, loopback, lan]: [Address; 3] =
        ["192.0.2.1:8333", "127.0.0.1:8333", "10.0.0.1:8333"].map(|it| it.parse().unwrap());
    let never = [
        "192.0.2.2:22",
        "192.0.2.2:5432",
        "0.0.0.0:8333",
        "224.0.0.1:8333",
        "169.254.0.1:8333",
        "[fe80::1]:8333",
    ];
    let told = [public, loopback, lan, "[::ffff:10.0.0.1]:8333".parse().unwrap()];
    let learnt = |network, from| {
        let mut dialler = dialler(network);
        dialler.learn(told.into_iter().chain(never.map(|it| it.parse().unwrap())), from);
        known(&dialler)
    };
    for teller in [public, loopback, lan] {
        assert_eq!(learnt(Network::Mainnet, Some(teller.place())), [teller]);
    }
    assert_eq!(learnt(Network::Regtest, None), [lan, loopback]);
}

#[test]
fn seeds_are_asked_only_if_remembered_addresses_do_not_suffice() {
    for (remembered, asks) in [(7, true), (8, false)] {
        let mut book = AddressBook::new(Network::Regtest, false);
        (0..remembered).for_each(|network| book.restore(private(network, 1), true));
        let mut dialler = Dialler::new(0, Some(book), 1, NOW);
        dials(&mut dialler, NOW).into_iter().for_each(|it| dialler.proved(Target::Found(it)));
        assert_eq!((dialler.wants_seeds(NOW), dialler.wants_seeds(millis(10_000))), (false, asks));
    }
}

#[test]
fn an_outage_neither_empties_the_book_nor_delays_the_seeds_for_long() {
    let mut dialler = dialler(Network::Regtest);
    dialler.learn((1..=20).map(|network| private(network, 1)), None);
    let mut asked = 0;
    for now in (0..24 * 60).map(|minutes| Duration::from_secs(minutes * 60)) {
        for address in dials(&mut dialler, now) {
            dialler.ended(Target::Found(address), &Fault::Timeout("picking up"), now);
        }
        if dialler.wants_seeds(now) {
            dialler.seeds_done(now);
            asked += 1;
        }
    }
    assert!(known(&dialler).len() == 20 && asked >= 24 * 30, "{asked}");

    // Once another peer has been reached, the same failure is the address's own.
    let now = Duration::from_secs(25 * 3600);
    let dialled = dials(&mut dialler, now);
    dialler.proved(Target::Found(dialled[0]));
    dialler.ended(Target::Found(dialled[1]), &Fault::Timeout("picking up"), now);
    assert!(!known(&dialler).contains(&dialled[1]));
}
