//! Home links on loopback: a relay in front of each node, which limits its uplink and adds a delay.
//!
//! A node announces its relay's address, so every connection passes the relay of the end that was
//! dialled. The relay applies both ends' links, to TCP's streams or to QUIC's packets.

mod link;
mod packets;
mod sockets;
mod streams;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use tokio::{net::TcpListener, runtime::Runtime};

pub(crate) use self::link::{Link, Traffic};
use self::{link::Host, sockets::Owners};
use super::{Node, Swarm, wait_for};

/// A node listens here, on the port that its relay holds on 127.0.0.1, which is therefore free.
const BEHIND_RELAY: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

/// Runs the relays. Dropping it cuts every connection. Linux only.
pub(crate) struct Shaper {
    runtime: Runtime,
    hosts: Arc<Owners<Arc<Host>>>,
    /// Seeds the losses of the next relay.
    next_seed: AtomicU64,
}

impl Shaper {
    pub(crate) fn new() -> Self {
        // A relay holds two descriptors for each connection in the swarm.
        rlimit::increase_nofile_limit(u64::MAX).unwrap();
        Self {
            runtime: Runtime::new().unwrap(),
            hosts: Arc::default(),
            next_seed: AtomicU64::new(1),
        }
    }

    /// Like [`Node::start`], behind `link`.
    pub(crate) fn start(&self, link: Link, flags: &str) -> Node {
        let mut node = Node::new();
        self.spawn(&mut node, link, flags);
        wait_for(|| node.try_status().map_err(|error| format!("{error}\n{}", node.log())));
        node
    }

    /// Like [`Node::spawn`], behind `link`. The node gets a new address each time.
    pub(crate) fn spawn(&self, node: &mut Node, link: Link, flags: &str) {
        let host = Arc::new(Host::new(link));
        let behind = |port| SocketAddr::from((BEHIND_RELAY, port));
        let port = if link.loss.is_some() {
            let front = self.runtime.block_on(packets::bind()).unwrap();
            let port = front.local_addr().unwrap().port();
            let (hosts, seed) =
                (self.hosts.clone(), self.next_seed.fetch_add(1, Ordering::Relaxed));
            self.runtime.spawn(packets::serve(front, behind(port), host.clone(), hosts, seed));
            format!("udp/{port}/quic-v1")
        } else {
            format!("tcp/{}", self.relay_streams(behind, host.clone()).port())
        };
        self.hosts.add(host, || {
            node.spawn(&format!(
                "{flags} --listen /ip4/{BEHIND_RELAY}/{port} --announce /ip4/127.0.0.1/{port}"
            ));
            node.pid()
        });
    }

    /// A new address that leads to any TCP port over a `link` of its own.
    #[allow(dead_code, reason = "only benchmarks use it")]
    pub(crate) fn forward(&self, link: Link, to: SocketAddr) -> SocketAddr {
        self.relay_streams(|_| to, Arc::new(Host::new(link)))
    }

    /// Opens a TCP relay, and returns its address. `to` gives that of `host`, from the relay's port.
    fn relay_streams(&self, to: impl FnOnce(u16) -> SocketAddr, host: Arc<Host>) -> SocketAddr {
        let listener = self.runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))).unwrap();
        let address = listener.local_addr().unwrap();
        self.runtime.spawn(streams::serve(listener, to(address.port()), host, self.hosts.clone()));
        address
    }

    /// An archive behind `source` and `count` DSNs at factor 16 behind `link`, all synced and
    /// all with `flags`. The chain is a file with the height of its tip, or else only genesis.
    pub(crate) fn swarm(
        &self,
        source: Link,
        chain: Option<(&Path, u32)>,
        link: Link,
        count: usize,
        flags: &str,
    ) -> Swarm {
        let chain_flags = "--network regtest".to_owned();
        let archive = self.start(source, &format!("{chain_flags} --archive --window 2 {flags}"));
        let tip = chain.inspect(|(file, _)| drop(archive.import(file))).map_or(0, |(_, tip)| tip);
        let common = format!("{chain_flags} --factor 16 --window 2 --min-copies 1 {flags}");
        let join = |number| {
            let (mut dsn, seat, bootstrap) = (Node::new(), number % 16, archive.address());
            self.spawn(&mut dsn, link, &format!("{common} --seat {seat} --bootstrap {bootstrap}"));
            dsn.wait_synced(tip);
            dsn
        };
        Swarm { dsns: (0..count).map(join).collect(), archive, chain_flags }
    }

    /// The node's traffic since it was started.
    pub(crate) fn traffic(&self, node: &Node) -> Traffic {
        *self.host(node).traffic.lock().unwrap()
    }

    /// From now on nothing that the node sends arrives, and nobody is told.
    pub(crate) fn mute(&self, node: &Node) {
        self.host(node).muted.store(true, Ordering::Relaxed);
    }

    fn host(&self, node: &Node) -> Arc<Host> {
        self.hosts.get(node.pid()).expect("the shaper did not start this node")
    }
}
