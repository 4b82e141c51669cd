//! Home links on loopback: a relay in front of each node, which limits its uplink and adds a delay.
//!
//! A node announces its relay's address, so every connection passes the relay of the end that was
//! dialled. The relay applies both ends' links. It carries TCP only, loses nothing, and has no slow
//! start, so a short transfer on a fresh connection is quicker than on a real link.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    runtime::Runtime,
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{Node, Swarm, sockets::Owners, wait_for};

/// A node listens here, on the port that its relay holds on 127.0.0.1, which is therefore free.
const BEHIND_RELAY: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);
/// Connections take turns on an uplink in steps of this size.
const TURN_BYTES: usize = 8 << 10;
/// A connection books its next turn this early, so that a late timer leaves no gap on the link.
const BOOK_AHEAD: Duration = Duration::from_millis(20);
const READS_IN_FLIGHT: usize = 2048;
const SEGMENT_BYTES: usize = 1448;

/// A node's connection to the internet. Its downlink is not limited.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Link {
    /// Bytes a second, shared by all its connections.
    pub uplink: Option<u64>,
    /// A connection has the longer of its two ends' round trips.
    pub round_trip: Duration,
}

impl Link {
    /// 10 Mbit/s up, and 100 ms away.
    pub(crate) const HOME: Self = Self { uplink: Some(1_250_000), ..Self::distant(100) };

    /// A round trip of `millis`, at any rate.
    pub(crate) const fn distant(millis: u64) -> Self {
        Self { uplink: None, round_trip: Duration::from_millis(millis) }
    }
}

/// What has crossed a node's link.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    /// TCP payload, in bytes.
    pub sent: u64,
    pub received: u64,
    /// The TCP segments that carried both, had they crossed Ethernet.
    pub segments: u64,
}

impl std::ops::Sub for Traffic {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            sent: self.sent - earlier.sent,
            received: self.received - earlier.received,
            segments: self.segments - earlier.segments,
        }
    }
}

/// One end of connections. The default is a process that the shaper did not start, such as a client.
#[derive(Default)]
struct Host {
    link: Link,
    muted: AtomicBool,
    traffic: Mutex<Traffic>,
    uplink_free_at: Mutex<Option<Instant>>,
}

impl Host {
    /// Books the uplink, and returns when the last of the bytes will have left.
    fn book(&self, bytes: usize) -> Instant {
        let now = Instant::now();
        let Some(rate) = self.link.uplink else { return now };
        let mut free_at = self.uplink_free_at.lock().unwrap();
        let start = free_at.map_or(now, |at| at.max(now));
        *free_at.insert(start + Duration::from_secs_f64(bytes as f64 / rate as f64))
    }

    fn count(&self, sent: usize, received: usize) {
        let mut traffic = self.traffic.lock().unwrap();
        traffic.sent += sent as u64;
        traffic.received += received as u64;
        traffic.segments += (sent + received).div_ceil(SEGMENT_BYTES) as u64;
    }
}

/// Runs the relays. Dropping it cuts every connection. Linux only.
pub(crate) struct Shaper {
    runtime: Runtime,
    hosts: Arc<Owners<Arc<Host>>>,
}

impl Shaper {
    pub(crate) fn new() -> Self {
        // A relay holds two descriptors for each connection in the swarm.
        rlimit::increase_nofile_limit(u64::MAX).unwrap();
        Self { runtime: Runtime::new().unwrap(), hosts: Arc::default() }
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
        let listener = self.runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))).unwrap();
        let port = listener.local_addr().unwrap().port();
        let host = Arc::new(Host { link, ..Host::default() });
        self.hosts.add(host.clone(), || {
            node.spawn(&format!(
                "{flags} --listen /ip4/{BEHIND_RELAY}/tcp/{port} --announce /ip4/127.0.0.1/tcp/{port}"
            ));
            node.pid()
        });
        self.accept(listener, (BEHIND_RELAY, port).into(), host);
    }

    /// A new address that leads to any TCP port over a `link` of its own.
    #[allow(dead_code, reason = "only benchmarks use it")]
    pub(crate) fn forward(&self, link: Link, to: SocketAddr) -> SocketAddr {
        let listener = self.runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))).unwrap();
        let address = listener.local_addr().unwrap();
        self.accept(listener, to, Arc::new(Host { link, ..Host::default() }));
        address
    }

    fn accept(&self, listener: TcpListener, to: SocketAddr, host: Arc<Host>) {
        let hosts = self.hosts.clone();
        self.runtime.spawn(async move {
            loop {
                let (stream, _) = listener.accept().await.unwrap();
                tokio::spawn(relay(stream, to, host.clone(), hosts.clone()));
            }
        });
    }

    /// An archive behind `source` and `count` DSNs at factor 16 behind `link`, all synced. The
    /// chain is a file with the height of its tip, or else only the genesis block.
    pub(crate) fn swarm(
        &self,
        source: Link,
        chain: Option<(&Path, u32)>,
        link: Link,
        count: usize,
    ) -> Swarm {
        let chain_flags = "--network regtest".to_owned();
        let archive = self.start(source, &format!("{chain_flags} --archive --window 2"));
        let tip = chain.inspect(|(file, _)| drop(archive.import(file))).map_or(0, |(_, tip)| tip);
        let common = format!("{chain_flags} --factor 16 --window 2 --min-copies 1");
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

async fn relay(
    near: TcpStream,
    node: SocketAddr,
    dialled: Arc<Host>,
    hosts: Arc<Owners<Arc<Host>>>,
) -> io::Result<()> {
    let (accepted, ports) = (Instant::now(), (near.peer_addr()?.port(), near.local_addr()?.port()));
    let dialler = tokio::task::spawn_blocking(move || hosts.owner(ports, accepted.into_std()));
    let dialler = dialler.await?.unwrap_or_default();
    let round_trip = dialler.link.round_trip.max(dialled.link.round_trip);
    // TCP's own handshake.
    sleep_until(accepted + round_trip).await;

    let far = TcpStream::connect(node).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let ((from_near, to_near), (from_far, to_far)) = (near.into_split(), far.into_split());
    tokio::join!(
        carry(from_near, to_far, &dialler, &dialled, round_trip / 2),
        carry(from_far, to_near, &dialled, &dialler, round_trip / 2),
    );
    Ok(())
}

/// One direction of a connection, until either end closes it.
async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    sender: &Host,
    receiver: &Host,
    delay: Duration,
) {
    let (wire, mut arrivals) = mpsc::channel(READS_IN_FLIGHT);
    let send = async move {
        let mut buffer = vec![0; TURN_BYTES * if sender.link.uplink.is_some() { 1 } else { 8 }];
        while let Ok(len @ 1..) = from.read(&mut buffer).await {
            if sender.muted.load(Ordering::Relaxed) {
                continue;
            }
            let left = sender.book(len);
            sender.count(len, 0);
            if wire.send((left + delay, buffer[..len].to_vec())).await.is_err() {
                break;
            }
            wait_until(left - BOOK_AHEAD).await;
        }
    };
    let deliver = async move {
        while let Some((due, bytes)) = arrivals.recv().await {
            wait_until(due).await;
            receiver.count(0, bytes.len());
            if to.write_all(&bytes).await.is_err() {
                break;
            }
        }
    };
    tokio::join!(send, deliver);
}

/// A timer takes up to a millisecond even when its time has passed.
async fn wait_until(at: Instant) {
    if at > Instant::now() {
        sleep_until(at).await;
    }
}
