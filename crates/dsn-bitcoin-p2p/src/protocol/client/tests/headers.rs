use dsn_chain::HeaderError;

use super::*;

fn world(own: &[Header], remotes: Vec<Remote>) -> World {
    World::new(chain_of(Network::Regtest, own), remotes)
}

fn tip(world: &World) -> Option<BlockHash> {
    world.chain.tip().map(|tip| tip.hash)
}

fn end_of(headers: &[Header]) -> Option<BlockHash> {
    headers.last().map(Header::block_hash)
}

/// A peer whose `headers` messages pass through `alter`.
fn altering(headers: &[Header], mut alter: impl FnMut(&mut Vec<Header>) + 'static) -> Remote {
    let alter_message = Box::new(move |mut message| {
        if let NetworkMessage::Headers(headers) = &mut message {
            alter(headers);
        }
        Some(message)
    });
    Remote { alter_message, ..Remote::with_headers(headers) }
}

#[test]
fn a_long_chain_is_fetched_once_however_many_peers_have_it_and_then_followed() {
    let headers = mine_headers(genesis(), 6100, 1);
    let mut world = world(&[], (0..3).map(|_| Remote::with_headers(&headers[..6000])).collect());
    world.catch_up();
    assert_eq!((tip(&world), world.client.heights()), (end_of(&headers[..6000]), Some(0..=6000)));
    assert_eq!(world.remotes.iter().map(|it| it.sent_headers).sum::<usize>(), 6002);

    // The first comes as a header, and the rest as an `inv`.
    for end in [6001, 6100] {
        extend(&mut world.remotes[1].chain, &headers[6000..end]);
        assert!(world.until(|it| tip(it) == end_of(&headers[..end])) < millis(100));
    }
}

#[test]
fn a_flood_with_less_work_than_the_own_chain_is_never_passed_on() {
    let (own, flood) = (mine_headers(genesis(), 4500, 1), mine_headers(genesis(), 4500, 2));
    let mut world = world(&own, vec![Remote::with_headers(&flood)]);
    world.catch_up();
    assert_eq!((world.remotes[0].sent_headers, world.added_headers), (4500, 0));
    assert_eq!(world.client.heights(), Some(0..=0));
}

#[test]
fn a_deep_reorganisation_is_read_twice_and_must_be_the_same_both_times() {
    let (own, better) = (mine_headers(genesis(), 4500, 1), mine_headers(genesis(), 4501, 2));
    let mut honest = world(&own, vec![Remote::with_headers(&better)]);
    honest.catch_up();
    assert_eq!((tip(&honest), honest.remotes[0].sent_headers), (end_of(&better), 9002));

    let (mut replies, cheap) = (0, mine_headers(genesis(), 2000, 3));
    let switch = move |headers: &mut Vec<_>| {
        replies += 1;
        if replies == 4 {
            headers.clone_from(&cheap);
        }
    };
    let mut cheated = world(&own, vec![altering(&better, switch)]);
    cheated.catch_up();
    assert_eq!((&cheated.remotes[0].fault, cheated.added_headers), (&None, 0));
}

#[test]
fn the_second_reading_goes_on_when_another_source_has_added_some_of_the_headers() {
    let (own, better) = (mine_headers(genesis(), 8500, 1), mine_headers(genesis(), 8501, 2));
    let mut world = world(&own, vec![Remote::with_headers(&better)]);
    world.until(|it| it.remotes[0].sent_headers == 8501);
    extend(&mut world.chain, &better[..4100]);
    world.until(|it| tip(it) == end_of(&better));
    assert!(world.remotes[0].sent_headers <= 2 * 8501, "{}", world.remotes[0].sent_headers);
}

#[test]
fn repeated_headers_and_announcements_that_lead_nowhere_are_passed_over() {
    let headers = mine_headers(genesis(), 2100, 1);
    let first = headers[..2000].to_vec();
    let mut repeated = world(&[], vec![altering(&headers, move |it| it.clone_from(&first))]);
    repeated.catch_up();
    assert_eq!((&repeated.remotes[0].fault, repeated.added_headers), (&None, 2000));

    let mut world = world(&[], vec![Remote::with_headers(&headers[..10])]);
    world.catch_up();
    for header in &headers[100..120] {
        let announcement = NetworkMessage::Headers(vec![*header]);
        world.client.receive(1, announcement, &world.chain, &Relay::default(), world.now);
        world.step();
    }
    assert_eq!(world.remotes[0].fault, None);
}

#[test]
fn headers_that_are_forged_or_lead_nowhere_end_the_connection() {
    let headers = mine_headers(genesis(), 2100, 1);
    let remotes = [
        altering(&headers, |it| it.swap(5, 6)),
        altering(&headers, |it| {
            it[1999].bits = bitcoin::CompactTarget::from_consensus(0x1d00_ffff)
        }),
        altering(&headers, |it| {
            it[1999].bits = bitcoin::CompactTarget::from_consensus(0x2100_ffff)
        }),
        altering(&headers, |it| drop(it.drain(..1))),
    ];
    let faults = remotes.map(|remote| {
        let mut world = world(&[], vec![remote]);
        world.until(|it| it.remotes[0].fault.is_some());
        (world.remotes[0].fault.take().unwrap(), world.added_headers)
    });
    let expected = [
        (Fault::Protocol("its headers do not link up"), 0),
        (Fault::Header(HeaderError::ProofOfWork), 0),
        (Fault::Header(HeaderError::ProofOfWork), 0),
        (Fault::OtherChain, 0),
    ];
    assert_eq!(faults, expected);
}

#[test]
fn a_peer_that_withholds_headers_costs_a_short_wait() {
    let headers = mine_headers(genesis(), 10, 1);
    let alter_message =
        Box::new(|it| Some(it).filter(|it| !matches!(it, NetworkMessage::Headers(_))));
    let silent = Remote { alter_message, ..Remote::with_headers(&headers) };
    let mut world = world(&[], vec![silent, Remote::with_headers(&headers)]);
    assert!(world.catch_up() < millis(4500));
    assert_eq!(tip(&world), end_of(&headers));
    world.until(|it| it.remotes[0].fault == Some(Fault::Timeout("headers")));
}

#[test]
fn a_peer_that_replays_known_headers_does_not_hold_the_node_up() {
    let headers = mine_headers(genesis(), 6000, 1);
    let mut replayed = Vec::from_iter(headers.chunks(2000).map(<[_]>::to_vec)).into_iter();
    let replaying = altering(&headers, move |it| *it = replayed.next().unwrap_or_default());
    let mut world = world(&headers, vec![replaying]);
    world.client.starting_until = None;
    world.until(|it| {
        assert!(!it.client.is_catching_up(&it.chain));
        it.client.heights() == Some(0..=6000)
    });
}

#[test]
fn a_node_with_a_checkpoint_starts_from_that_header() {
    let headers = mine_headers(genesis(), 30, 1);
    let checkpoint = BlockId { height: 20, hash: headers[19].block_hash() };
    let chain = HeaderChain::new(Network::Regtest, Some(checkpoint));
    let mut world = World::new(chain, vec![Remote::with_headers(&headers)]);
    world.catch_up();
    assert_eq!((tip(&world), world.added_headers), (end_of(&headers), 11));
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn only_a_named_peer_may_have_less_than_the_networks_known_work() {
    let bytes = std::fs::read(data("headers/mainnet-0-50000.bin")).unwrap();
    let decode = |bytes| bitcoin::consensus::deserialize(bytes).unwrap();
    let headers: Vec<Header> = bytes.chunks(80).skip(1).take(5000).map(decode).collect();
    let fresh = || {
        let remote = Remote::new(chain_of(Network::Mainnet, &headers));
        World::new(chain_of(Network::Mainnet, &[]), vec![remote])
    };
    let mut named = fresh();
    named.catch_up();
    assert_eq!(tip(&named), end_of(&headers));

    let mut book = AddressBook::new(Network::Mainnet, false);
    book.restore("127.0.0.1:8333".parse().unwrap(), false);
    let dialler = Dialler::new(0, Some(book), 0, Duration::ZERO);
    let mut found =
        World { client: Client::new(Network::Mainnet, dialler, Duration::ZERO), ..fresh() };
    found.until(|it| it.remotes[0].fault.is_some());
    assert_eq!((&found.remotes[0].fault, found.added_headers), (&Some(Fault::LowWork), 0));
    assert_eq!(found.remotes[0].sent_headers, 5000);
}

#[test]
fn a_peer_that_has_caught_up_without_announcing_it_does_not_count_as_behind() {
    let headers = mine_headers(genesis(), 20, 1);
    let alter_message = Box::new(|it| Some(it).filter(|it| !matches!(it, NetworkMessage::Inv(_))));
    let mut world =
        world(&[], vec![Remote { alter_message, ..Remote::with_headers(&headers[..5]) }]);
    world.catch_up();
    extend(&mut world.chain, &headers[5..]);
    extend(&mut world.remotes[0].chain, &headers[5..]);
    world.until(|it| it.client.heights() == Some(0..=20));
}
