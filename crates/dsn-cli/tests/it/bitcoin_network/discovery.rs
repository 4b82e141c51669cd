//! `--bitcoin-seeds`, on regtest, against a DNS server and peers on loopback.

use std::{
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    sync::{Arc, Mutex},
    thread,
};

use super::{
    fake_peer::{Conduct, FakePeer},
    *,
};
use crate::{
    chains::Chain,
    harness::{assert_recovers, fail, wait_for},
};

/// Answers for `seed.test` alone, like a seed that cannot filter by services.
struct Dns {
    address: SocketAddr,
    answers: Arc<Mutex<Vec<Ipv4Addr>>>,
}

impl Dns {
    fn start(answers: Vec<Ipv4Addr>) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let dns = Self { address: socket.local_addr().unwrap(), answers: Arc::new(answers.into()) };
        let (answers, mut query) = (dns.answers.clone(), [0; 512]);
        thread::spawn(move || {
            while let Ok((_, from)) = socket.recv_from(&mut query) {
                socket.send_to(&reply(&query, &answers.lock().unwrap()), from).unwrap();
            }
        });
        dns
    }

    fn flags(&self, port: u16) -> String {
        format!(
            "--bitcoin-seeds --bitcoin-seed-name seed.test:{port} --bitcoin-seed-dns {}",
            self.address
        )
    }
}

/// RFC 1035, section 4.1.
fn reply(query: &[u8], answers: &[Ipv4Addr]) -> Vec<u8> {
    let name_end = 12 + query[12..].iter().position(|&byte| byte == 0).unwrap();
    let is_known = query[12..name_end].eq_ignore_ascii_case(b"\x04seed\x04test");
    let answers = if is_known && query[name_end + 2] == 1 { answers } else { &[] };
    let code = if is_known { 0x80 } else { 0x83 };
    let counts = [0x85, code, 0, 1, 0, answers.len() as u8, 0, 0, 0, 0];
    let mut reply = [&query[..2], &counts, &query[12..name_end + 5]].concat();
    for ip in answers {
        reply.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4].into_iter().chain(ip.octets()));
    }
    reply
}

/// The second byte of each connected peer's address, which is what tells networks apart here.
fn networks(node: &Node) -> Vec<u8> {
    let addresses =
        bitcoin_peers(node).into_iter().map(|it| it["peer_id"].as_str().unwrap().to_owned());
    addresses.map(|it| it.split('.').nth(1).unwrap().parse().unwrap()).collect()
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs all of 127.0.0.0/8")]
fn a_node_finds_eight_peers_in_different_networks_and_remembers_them() {
    let chain = Chain::new(1, 5, 20);
    let start = |network, host, port| {
        FakePeer::start_at(([127, network, 0, host], port).into(), &chain, Conduct::Honest)
    };
    // The seed knows three peers, all in one network. The other ten are heard of only from those.
    let port = start(20, 1, 0).address.port();
    let gossip: Vec<_> = (21..=30).map(|network| start(network, 1, 0).address).collect();
    let seeded = [2, 3, 4].map(|host| start(20, host, port));
    seeded.iter().for_each(|peer| peer.gossip.lock().unwrap().clone_from(&gossip));
    let dns = Dns::start([2, 3, 4].map(|host| [127, 20, 0, host].into()).into());

    let mut node = Node::start(&format!("{REGTEST} {}", dns.flags(port)));
    let assert_eight = |node: &Node| {
        node.wait(|it| it["bitcoin"]["outbound_peers"] == 8 && it["synced"] == true);
        assert_eq!(networks(node).into_iter().collect::<BTreeSet<_>>().len(), 8);
    };
    assert_eight(&node);
    assert_eq!(node.status()["tip"]["height"], chain.tip());
    assert_eq!(seeded.iter().map(|it| it.seen.lock().unwrap().connections).sum::<usize>(), 1);
    let alone = || recover_alone(&node, &format!("103..103 {}", dns.flags(port)));
    assert_eq!(assert_recovers(alone(), 103, &chain.blocks[102..103])[0]["source"], "bitcoin-peer");

    dns.answers.lock().unwrap().clear();
    assert!(fail(alone().arg("--json")).contains("the seed seed.test has no addresses"));
    let file = node.dir().join("bitcoin-peers");
    let saved = wait_for(|| {
        let text = std::fs::read_to_string(&file).unwrap_or_default();
        if text.matches("worked").count() == 8 { Ok(text) } else { Err(text) }
    });
    node.kill();
    std::fs::write(&file, [b"\xff\0 damage\n", saved.as_bytes()].concat()).unwrap();
    node.restart(&dns.flags(port));
    assert_eight(&node);
}
