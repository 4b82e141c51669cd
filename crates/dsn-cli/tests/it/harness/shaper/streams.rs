//! Relaying TCP. It loses nothing and has no slow start, so a short transfer on a fresh connection
//! is quicker than on a real link.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{
    link::{Host, wait_until},
    sockets::{Owners, Socket},
};

/// Connections take turns on an uplink in steps of this size.
const TURN_BYTES: usize = 8 << 10;
/// A connection books its next turn this early, so that a late timer leaves no gap on the link.
const BOOK_AHEAD: Duration = Duration::from_millis(20);
const READS_IN_FLIGHT: usize = 2048;

/// Leads each connection to the `host` that listens at `to`.
pub(super) async fn serve(
    listener: TcpListener,
    to: SocketAddr,
    host: Arc<Host>,
    hosts: Arc<Owners<Arc<Host>>>,
) {
    loop {
        let (stream, _) = listener.accept().await.unwrap();
        tokio::spawn(relay(stream, to, host.clone(), hosts.clone()));
    }
}

async fn relay(
    near: TcpStream,
    node: SocketAddr,
    dialled: Arc<Host>,
    hosts: Arc<Owners<Arc<Host>>>,
) -> io::Result<()> {
    let (accepted, socket) =
        (Instant::now(), Socket::Tcp(near.peer_addr()?.port(), near.local_addr()?.port()));
    let dialler = tokio::task::spawn_blocking(move || hosts.owner(socket, accepted.into_std()));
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
