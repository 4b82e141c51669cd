//! The encrypted transport, and a node whose only way out is a SOCKS5 proxy.

use std::{
    collections::HashMap,
    io::{self, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use bitcoin::p2p::{
    ServiceFlags,
    address::{AddrV2, AddrV2Message},
};
use dsn_bitcoin_p2p::{Config, Error, Peering, Seeds, address::Onion};
use tokio::runtime::Runtime;

use super::{
    fake_peer::{Conduct, FakePeer},
    *,
};
use crate::{
    chains::Chain,
    harness::{assert_recovers, fail, wait_for},
};

/// Copies both ways, and returns what `server` sends as it grows.
fn splice(client: TcpStream, server: TcpStream) -> Arc<Mutex<Vec<u8>>> {
    let carry = |mut from: TcpStream, mut to: TcpStream| {
        let (seen, mut bytes) = (Arc::new(Mutex::new(Vec::new())), [0; 8192]);
        let log = seen.clone();
        thread::spawn(move || {
            while let Ok(count @ 1..) = from.read(&mut bytes) {
                log.lock().unwrap().extend(&bytes[..count]);
                drop(to.write_all(&bytes[..count]));
            }
            drop(to.shutdown(std::net::Shutdown::Both));
        });
        seen
    };
    carry(client.try_clone().unwrap(), server.try_clone().unwrap());
    carry(server, client)
}

#[test]
fn an_onlooker_sees_no_block_between_two_nodes() {
    // Enough messages for both ciphers to change their keys, which they do every 224.
    let chain = Chain::new(1, 150, 0);
    let source = Node::start(&format!("{REGTEST} --archive {LISTEN}"));
    source.import(chain.file().path());
    let (port, tap) = (port_of(&source), TcpListener::bind("127.0.0.1:0").unwrap());
    let node =
        Node::start(&format!("{REGTEST} --archive --bitcoin-peer {}", tap.local_addr().unwrap()));
    let seen = splice(tap.accept().unwrap().0, TcpStream::connect(port).unwrap());
    node.wait_synced(chain.tip());
    let seen = seen.lock().unwrap();
    assert!(seen.len() > chain.blocks.concat().len());
    assert!(!seen.windows(80).any(|it| it == &chain.blocks[50][..80]));
}

/// The user and the name of each request that a proxy has had.
type Requests = Arc<Mutex<Vec<(Vec<u8>, String)>>>;

/// A SOCKS5 server (RFC 1928 and 1929) that reaches only the names in `routes`.
fn proxy(routes: HashMap<String, SocketAddr>) -> (SocketAddr, Requests) {
    let (listener, requests) = (TcpListener::bind("127.0.0.1:0").unwrap(), Requests::default());
    let (address, log) = (listener.local_addr().unwrap(), requests.clone());
    let serve = move |mut client: TcpStream| -> io::Result<()> {
        // Skips some bytes, and reads a field that starts with its length.
        let field = |client: &mut TcpStream, skip: usize| {
            let mut head = vec![0; skip + 1];
            client.read_exact(&mut head)?;
            let mut bytes = vec![0; head[skip].into()];
            client.read_exact(&mut bytes).map(|()| bytes)
        };
        field(&mut client, 1)?;
        client.write_all(&[5, 2])?;
        let (user, _password) = (field(&mut client, 1)?, field(&mut client, 0)?);
        client.write_all(&[1, 0])?;
        let name = String::from_utf8(field(&mut client, 4)?).unwrap();
        client.read_exact(&mut [0; 2])?;
        log.lock().unwrap().push((user, name.clone()));
        let server = TcpStream::connect(routes.get(&name).ok_or(io::ErrorKind::NotFound)?)?;
        client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0])?;
        splice(client, server);
        Ok(())
    };
    thread::spawn(move || listener.incoming().flatten().for_each(|client| drop(serve(client))));
    (address, requests)
}

/// A node in this process, and what became of its start on Bitcoin's network.
struct Inside {
    peering: Result<Peering, Error>,
    node: dsn_node::Node,
    _runtime: Runtime,
    _dir: tempfile::TempDir,
}

impl Inside {
    fn start(config: Config, proxy: Option<SocketAddr>) -> Self {
        let (runtime, dir) = (Runtime::new().unwrap(), tempfile::tempdir().unwrap());
        let mut own = dsn_node::Config::new(dir.path(), dsn_chain::Network::Regtest);
        own.proxy = proxy.map(|it| it.to_string().parse().unwrap());
        let node = runtime.block_on(dsn_node::Node::start(own)).unwrap();
        let peering = runtime.block_on(Peering::start(&node, config));
        Self { peering, node, _runtime: runtime, _dir: dir }
    }
}

#[test]
fn behind_a_proxy_seeds_and_onions_are_dialled_by_name_and_each_with_its_own_credentials() {
    let chain = Chain::new(1, 2, 5);
    let [seeded, hidden] = [(); 2].map(|()| FakePeer::start(&chain, Conduct::Honest));
    let services = ServiceFlags::NETWORK | ServiceFlags::WITNESS;
    let told = [1, 2].map(|key| AddrV2Message {
        time: 0,
        services,
        addr: AddrV2::TorV3([key; 32]),
        port: 8333,
    });
    seeded.gossip_v2.lock().unwrap().extend(told);
    let onions = [1, 2].map(|key| (Onion([key; 32]).to_string(), hidden.address));
    let (address, requests) =
        proxy(onions.into_iter().chain([("seed.test".into(), seeded.address)]).collect());

    let (mut config, mut seeds) = (Config::default(), Seeds::default());
    seeds.names = vec!["seed.test".parse().unwrap()];
    config.seeds = Some(seeds);
    let inside = Inside::start(config, Some(address));
    wait_for(|| {
        let status = inside.node.status();
        (status.synced && status.bitcoin.received_blocks > 0)
            .then_some(())
            .ok_or(format!("{status:?}"))
    });
    // Each is dialled twice, since the stand-in knows only the first transport. All onions count as
    // one network, so the second is left alone.
    let requests = requests.lock().unwrap();
    let (users, names): (BTreeSet<_>, BTreeSet<_>) = requests.iter().cloned().unzip();
    assert_eq!((requests.len(), users.len(), names.len()), (4, 4, 2), "{names:?}");
}

#[test]
fn nothing_goes_around_a_proxy() {
    let peer = FakePeer::start(&Chain::new(1, 0, 0), Conduct::Honest);
    let closing = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut config = Config::default();
    config.peers = vec![peer.address.to_string().parse().unwrap()];
    let proxy = closing.local_addr().ok();
    thread::spawn(move || closing.incoming().for_each(drop));
    let inside = Inside::start(config.clone(), proxy);
    wait_for(|| {
        let problems = format!("{:?}", inside.node.status().problems);
        problems.contains("the proxy failed").then_some(()).ok_or(problems)
    });
    assert_eq!(peer.seen.lock().unwrap().connections, 0);

    let mut seeds = Seeds::default();
    (seeds.names, seeds.dns) = (vec!["seed.test".parse().unwrap()], Some(peer.address));
    config.seeds = Some(seeds);
    assert!(matches!(Inside::start(config, proxy).peering, Err(Error::DnsBesideProxy)));

    let mut direct = Config::default();
    direct.peers = vec![Onion([1; 32]).to_string().parse().unwrap()];
    assert!(matches!(Inside::start(direct, None).peering, Err(Error::Onion(_))));
}

#[test]
fn onion_services_hold_copies_for_nodes_with_a_proxy_and_count_as_one_network() {
    let chain = Chain::new(1, 2, 5);
    let [first, second] = [1, 2].map(|key| Onion([key; 32]).to_string());
    let ports = [(); 2].map(|()| SocketAddr::from(([127, 0, 0, 1], bitcoind::free_port())));
    let (address, requests) =
        proxy([first.clone(), second.clone()].into_iter().zip(ports).collect());
    let holder = |onion: &str, port: SocketAddr, more: String| {
        let node = Node::start(&format!(
            "{REGTEST} --factor 1 --proxy {address} --announce {onion}:1 \
             --listen /ip4/127.0.0.1/tcp/{} {more}",
            port.port()
        ));
        node.wait_synced(chain.tip());
        node
    };
    let file = chain.file();
    let seed = holder(&first, ports[0], format!("--import {}", file.path().display()));
    let joined = holder(&second, ports[1], format!("--bootstrap {first}:1"));
    for node in [&seed, &joined] {
        let status = node.wait(|it| it["coverage"]["min_copies"] == 2);
        assert_eq!(status["coverage"]["min_networks"], 1);
    }
    let words = format!("102..103 --proxy {address} --bootstrap {}", joined.address());
    assert_recovers(recover_alone(&seed, &words), 102, &chain.blocks[101..]);
    let users: Vec<_> = requests.lock().unwrap().iter().map(|it| it.0.clone()).collect();
    assert!(users.len() >= 3 && BTreeSet::from_iter(&users).len() == users.len());

    // It is connected to one of them, and still could not dial either.
    let direct = Node::start(&format!(
        "{REGTEST} --factor 1 --bootstrap /ip4/127.0.0.1/tcp/{}",
        ports[0].port()
    ));
    direct.wait_synced(chain.tip());
    direct.wait(|it| it["peers"] == 1 && it["coverage"]["min_copies"] == 1);
    let through_it = direct.command(&format!("recover 1 --json --proxy {address}"));
    assert!(fail(through_it).contains("the running node has no proxy"));
}

#[test]
fn a_flag_that_would_go_around_the_proxy_is_refused_by_name() {
    let closing = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, onion) = (closing.local_addr().unwrap(), Onion([1; 32]));
    let refusal = |flags: &str| fail(Node::new().node_command(&format!("{REGTEST} {flags}")));
    for flags in [
        "--listen /ip4/0.0.0.0/tcp/0",
        "--listen /ip4/127.0.0.1/udp/0/quic-v1",
        "--announce /ip4/127.0.0.1/tcp/1",
        "--bootstrap /ip4/127.0.0.1/udp/1/quic-v1",
        "--bootstrap /dnsaddr/swarm.test",
        "--relay",
        "--bitcoind u:p@core.test:1",
        "--bitcoin-listen 0.0.0.0:0",
        "--bitcoin-seed-dns 127.0.0.1:1 --bitcoin-seeds --bitcoin-seed-name seed.test",
    ] {
        let error = refusal(&format!("--proxy {address} {flags}"));
        let flag = flags.split(' ').next().unwrap();
        assert!(error.contains(flag) && error.contains("would go around --proxy"), "{error}");
    }
    assert!(refusal(&format!("--bootstrap {onion}:1")).contains("give --proxy"));
    assert!(refusal(&format!("--announce b{}:1", &onion.to_string()[1..])).contains("checksum"));
}
