use bitcoin::{Wtxid, hashes::Hash};
use dsn_chain::Network;
use dsn_testchain::Generator;

use super::*;
use crate::protocol::testing::*;

const NOW: Duration = Duration::ZERO;

/// A server that has shaken hands.
struct Served {
    server: Server,
    chain: HeaderChain,
    relay: Relay,
}

impl Served {
    fn new(peer_version: u32, chain: HeaderChain) -> Self {
        let server = Server::new(LOCAL, chain.tip(), NOW);
        let mut this = Self { server, chain, relay: Relay::default() };
        for message in
            [version(peer_version, full()), NetworkMessage::WtxidRelay, NetworkMessage::Verack]
        {
            this.ask(message);
        }
        this
    }

    fn ask(&mut self, message: NetworkMessage) -> Vec<NetworkMessage> {
        self.server.receive(message, &self.chain, &self.relay, NOW).unwrap();
        self.sent()
    }

    fn sent(&mut self) -> Vec<NetworkMessage> {
        self.server.tick(ServiceFlags::NONE, &self.relay, NOW).unwrap();
        let message = |answer| if let Answer::Message(it) = answer { Some(it) } else { None };
        std::iter::from_fn(|| message(self.server.poll(&self.chain, self.chain.tip())?)).collect()
    }

    fn headers(&mut self, locator: &[Header], stop: Option<Header>) -> Vec<Header> {
        let stop = stop.map_or(BlockHash::all_zeros(), |it| it.block_hash());
        let request =
            GetHeadersMessage::new(locator.iter().map(Header::block_hash).collect(), stop);
        match &self.ask(NetworkMessage::GetHeaders(request))[..] {
            [NetworkMessage::Headers(headers)] => headers.clone(),
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn headers_follow_the_first_locator_hash_on_the_best_chain() {
    let (best, stale) = (mine_headers(genesis(), 2100, 1), mine_headers(genesis(), 2, 2));
    let mut served = Served::new(70016, chain_of(Network::Regtest, &[&best[..], &stale].concat()));
    assert_eq!(served.headers(&[stale[1], best[2049], best[5]], None), best[2050..]);
    assert_eq!(served.headers(&[stale[1]], None), best[..2000]);
    assert_eq!(served.headers(&[best[3]], Some(best[6])), best[4..=6]);
    assert_eq!(served.headers(&[], Some(best[6])), [best[6]]);
    assert_eq!(served.headers(&[best[2099]], None), []);

    let checkpoint = BlockId { height: 2001, hash: best[2000].block_hash() };
    let mut late = HeaderChain::new(Network::Regtest, Some(checkpoint));
    extend(&mut late, &best[2000..]);
    let mut served = Served::new(70016, late);
    assert_eq!(served.headers(&[genesis()], None), []);
    assert_eq!(served.headers(&[best[1999]], None), best[2000..]);
}

#[test]
fn new_blocks_go_by_headers_only_if_asked_for_and_few() {
    let headers = mine_headers(genesis(), 20, 1);
    let inv = |at: usize| [NetworkMessage::Inv(vec![Inventory::Block(headers[at].block_hash())])];
    let mut served = Served::new(70016, chain_of(Network::Regtest, &headers[..1]));
    served.headers(&[genesis()], None);
    extend(&mut served.chain, &headers[1..2]);
    assert_eq!(served.sent(), inv(1));

    assert_eq!(served.ask(NetworkMessage::SendHeaders), []);
    extend(&mut served.chain, &headers[2..9]);
    assert_eq!(served.sent(), [NetworkMessage::Headers(headers[1..9].into())]);
    let fork = mine_headers(headers[7], 2, 2);
    extend(&mut served.chain, &fork);
    assert_eq!(served.sent(), [NetworkMessage::Headers(fork)]);
    extend(&mut served.chain, &headers[9..17]);
    assert_eq!(served.sent(), inv(16));
    assert_eq!(served.sent(), []);
}

#[test]
fn an_old_client_is_hung_up_on_rather_than_sent_a_command_that_it_exits_on() {
    let unknown = vec![Inventory::WitnessBlock(BlockHash::all_zeros())];
    let mut modern = Served::new(70016, chain_of(Network::Regtest, &[]));
    let request = NetworkMessage::GetData(unknown.clone());
    assert_eq!(modern.ask(request.clone()), [NetworkMessage::NotFound(unknown)]);
    let Served { mut server, chain, relay } = Served::new(70001, modern.chain);
    assert!(matches!(server.receive(request, &chain, &relay, NOW), Err(Fault::Unavailable(_))));
}

#[test]
fn a_peer_that_asks_without_reading_is_not_read_and_an_idle_one_is_dropped() {
    let Served { mut server, chain, relay } = Served::new(70016, chain_of(Network::Regtest, &[]));
    let pings = (0..1000).take_while(|&nonce| {
        server.receive(NetworkMessage::Ping(nonce), &chain, &relay, NOW).unwrap();
        server.has_room()
    });
    assert_eq!(pings.count(), 255);
    let mut tick = |seconds| server.tick(ServiceFlags::NONE, &relay, Duration::from_secs(seconds));
    assert_eq!((tick(1200), tick(1201)), (Ok(()), Err(Fault::Timeout("a ping"))));

    let late = Server::new(LOCAL, None, NOW).tick(ServiceFlags::NONE, &relay, millis(60_001));
    assert_eq!(late, Err(Fault::Timeout("the handshake")));
}

#[test]
fn a_transaction_is_offered_above_the_fee_filter_and_sent_once() {
    let mut generator = Generator::new(1);
    generator.fund();
    let payment = generator.payment();
    let mut served = Served::new(70016, chain_of(Network::Regtest, &[]));
    served.ask(NetworkMessage::FeeFilter(1001));
    served.relay.add(&consensus::serialize(&payment), payment.vsize() as u64, NOW);
    assert_eq!(served.sent(), []);

    let item = Inventory::WTx(payment.compute_wtxid());
    assert_eq!(served.ask(NetworkMessage::FeeFilter(1000)), [NetworkMessage::Inv(vec![item])]);
    let unknown = Inventory::WTx(Wtxid::all_zeros());
    assert_eq!(
        served.ask(NetworkMessage::GetData(vec![item, item, unknown])),
        [NetworkMessage::Tx(payment.clone()), NetworkMessage::NotFound(vec![item, unknown])]
    );
    assert_eq!(served.ask(NetworkMessage::FeeFilter(0)), []);

    served.relay.add(&consensus::serialize(&payment), 1000, NOW);
    assert_eq!(served.sent(), [NetworkMessage::Inv(vec![item])]);
    served.relay.expire(RELAY_TIME + millis(1));
    let late = served.ask(NetworkMessage::GetData(vec![item]));
    assert_eq!(late, [NetworkMessage::NotFound(vec![item])]);
}

#[test]
fn services_say_how_much_history_can_be_had() {
    let claims = [Some(0), Some(713), Some(714), None].map(|from| services(from, 1000).to_u64());
    assert_eq!(claims, [1 | 8 | 1024, 8 | 1024, 8, 8]);
}

#[test]
fn a_child_opens_the_way_to_its_cheap_parent_a_few_times() {
    let mut generator = Generator::new(1);
    generator.fund();
    let (parent, mut child) = (generator.payment(), generator.payment());
    child.input[0].previous_output.txid = parent.compute_txid();
    let mut served = Served::new(70016, chain_of(Network::Regtest, &[]));
    served.ask(NetworkMessage::FeeFilter(1000));
    served.relay.add_parent(&consensus::serialize(&parent), NOW);
    let for_parent =
        NetworkMessage::GetData(vec![Inventory::WitnessTransaction(parent.compute_txid())]);
    assert!(matches!(served.ask(for_parent.clone())[..], [NetworkMessage::NotFound(_)]));

    let sends = (0..10).filter(|_| {
        served.relay.add(&consensus::serialize(&child), 100_000, NOW);
        let item = Inventory::WTx(child.compute_wtxid());
        assert_eq!(served.sent(), [NetworkMessage::Inv(vec![item])]);
        served.ask(NetworkMessage::GetData(vec![item]));
        served.ask(for_parent.clone()) == [NetworkMessage::Tx(parent.clone())]
    });
    assert_eq!(sends.count(), usize::from(RELAY_SENDS));
}
