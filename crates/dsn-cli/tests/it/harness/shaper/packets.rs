//! Relaying QUIC's packets, through a queue that overflows and a link that loses some. Slow start,
//! acknowledgements and retransmissions are the nodes' own.

use std::{
    collections::{HashMap, hash_map::Entry},
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use socket2::SockRef;
use tokio::{net::UdpSocket, sync::mpsc, time::Instant};

use super::{
    link::{Host, wait_until},
    sockets::{Owners, Socket},
};

/// A packet that would wait longer than this for the uplink is dropped.
const QUEUE: Duration = Duration::from_millis(100);
/// Packets on one wire. It is far more than QUIC's windows allow, so none is lost to it.
const MOST_UNDER_WAY: usize = 1 << 16;
/// IPv4 and UDP.
const HEADER_BYTES: usize = 28;
const LONGEST_PACKET: usize = 1500 - HEADER_BYTES;

/// A port on loopback, with a buffer so large that the relay loses only what it means to.
pub(super) async fn bind() -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
    Ok(socket)
}

/// Leads the packets that arrive at `front` to the `host` that listens at `to`. Like a NAT, it gives
/// each sender a port of its own, at which the answers arrive.
pub(super) async fn serve(
    front: UdpSocket,
    to: SocketAddr,
    host: Arc<Host>,
    hosts: Arc<Owners<Arc<Host>>>,
    seed: u64,
) -> io::Result<()> {
    let (front, mut rng) = (Arc::new(front), SmallRng::seed_from_u64(seed));
    let (mut senders, mut packet) = (HashMap::new(), [0; LONGEST_PACKET]);
    loop {
        let (len, from) = front.recv_from(&mut packet).await?;
        if let Entry::Vacant(sender) = senders.entry(from) {
            let (hosts, now) = (hosts.clone(), std::time::Instant::now());
            let owner =
                tokio::task::spawn_blocking(move || hosts.owner(Socket::Udp(from.port()), now));
            let (dialler, back) = (owner.await?.unwrap_or_default(), Arc::new(bind().await?));
            let mut answers = Wire::new(&host, &dialler, front.clone(), from, rng.random());
            sender.insert(Wire::new(&dialler, &host, back.clone(), to, rng.random()));
            tokio::spawn(async move {
                while let Ok(len) = back.recv(&mut packet).await {
                    answers.send(&packet[..len]);
                }
            });
        }
        senders.get_mut(&from).unwrap().send(&packet[..len]);
    }
}

/// One direction between two hosts.
struct Wire {
    sender: Arc<Host>,
    delay: Duration,
    loss: f64,
    rng: SmallRng,
    under_way: mpsc::Sender<(Instant, Vec<u8>)>,
}

impl Wire {
    /// Its packets come out of `socket`, addressed `to` the receiver.
    fn new(
        sender: &Arc<Host>,
        receiver: &Arc<Host>,
        socket: Arc<UdpSocket>,
        to: SocketAddr,
        seed: u64,
    ) -> Self {
        let delay = sender.link.round_trip.max(receiver.link.round_trip) / 2;
        let loss = sender.link.loss.unwrap_or(0.0).max(receiver.link.loss.unwrap_or(0.0));
        let (under_way, mut arrivals) = mpsc::channel::<(Instant, Vec<u8>)>(MOST_UNDER_WAY);
        let receiver = receiver.clone();
        tokio::spawn(async move {
            while let Some((due, packet)) = arrivals.recv().await {
                wait_until(due).await;
                receiver.count(0, packet.len());
                drop(socket.send_to(&packet, to).await);
            }
        });
        Self { sender: sender.clone(), delay, loss, rng: SmallRng::seed_from_u64(seed), under_way }
    }

    fn send(&mut self, packet: &[u8]) {
        if self.sender.muted.load(Ordering::Relaxed) {
            return;
        }
        let left = (self.sender.queue() <= QUEUE).then(|| {
            self.sender.count(packet.len(), 0);
            self.sender.book(packet.len() + HEADER_BYTES)
        });
        match left.filter(|_| !self.rng.random_bool(self.loss)) {
            Some(left) => drop(self.under_way.try_send((left + self.delay, packet.to_vec()))),
            None => self.sender.traffic.lock().unwrap().lost += 1,
        }
    }
}
