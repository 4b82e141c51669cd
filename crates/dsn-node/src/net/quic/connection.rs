//! A QUIC connection and its streams, in the shape that the swarm expects.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::{
    AsyncRead, AsyncWrite, StreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use libp2p::{
    PeerId,
    core::muxing::{StreamMuxer, StreamMuxerBox, StreamMuxerEvent},
    tls,
};
use quinn::{
    Connecting, Connection, ConnectionError, RecvStream, SendStream,
    rustls::pki_types::CertificateDer,
};

/// A closed UDP port refuses nothing, so this is also how long it takes to learn that a peer is gone.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A stream that has written more than this since its last flush waits for those that have not. So
/// gossip, and a response that is flushed as it goes, overtake the long responses of a range.
const SHORT_MESSAGE_BYTES: usize = 32 << 10;

pub(super) type Link = (PeerId, StreamMuxerBox);
pub(super) type Handshake = BoxFuture<'static, io::Result<Link>>;

/// Finishes the handshake, in which TLS has the peer prove that it holds the key of its id.
pub(super) async fn handshake(connecting: Connecting) -> io::Result<Link> {
    let connection = tokio::time::timeout(HANDSHAKE_TIMEOUT, connecting).await;
    let connection = connection.map_err(|_| io::Error::other("the handshake timed out"))??;
    let peer =
        peer_id(&connection).ok_or_else(|| io::Error::other("the peer showed no libp2p key"))?;
    let inbound =
        stream::unfold(connection.clone(), |it| async { Some((it.accept_bi().await, it)) });
    let outbound =
        stream::unfold(connection.clone(), |it| async { Some((it.open_bi().await, it)) });
    let muxer = Muxer { connection, inbound: inbound.boxed(), outbound: outbound.boxed() };
    Ok((peer, StreamMuxerBox::new(muxer)))
}

fn peer_id(connection: &Connection) -> Option<PeerId> {
    let chain = connection.peer_identity()?.downcast::<Vec<CertificateDer<'_>>>().ok()?;
    Some(tls::certificate::parse(chain.first()?).ok()?.peer_id())
}

/// It never ends. Once the connection has, each item is an error.
type Streams = BoxStream<'static, Result<(SendStream, RecvStream), ConnectionError>>;

struct Muxer {
    connection: Connection,
    inbound: Streams,
    outbound: Streams,
}

fn next_stream(streams: &mut Streams, cx: &mut Context<'_>) -> Poll<io::Result<Stream>> {
    let next = ready!(streams.poll_next_unpin(cx));
    let (send, receive) = next.unwrap_or(Err(ConnectionError::LocallyClosed))?;
    Poll::Ready(Ok(Stream { send, receive, unflushed: 0 }))
}

impl StreamMuxer for Muxer {
    type Substream = Stream;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        next_stream(&mut self.inbound, cx)
    }

    fn poll_outbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        next_stream(&mut self.outbound, cx)
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.connection.close(0u32.into(), &[]);
        Poll::Ready(Ok(()))
    }

    /// The only event is a change of address, which is not allowed.
    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        Poll::Pending
    }
}

struct Stream {
    send: SendStream,
    receive: RecvStream,
    unflushed: usize,
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        AsyncRead::poll_read(Pin::new(&mut self.receive), cx, buffer)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let is_long = self.unflushed + bytes.len() > SHORT_MESSAGE_BYTES;
        // It fails only on a closed stream, which the write reports.
        _ = self.send.set_priority(-i32::from(is_long));
        let written = ready!(AsyncWrite::poll_write(Pin::new(&mut self.send), cx, bytes))?;
        self.unflushed += written;
        Poll::Ready(Ok(written))
    }

    /// quinn sends what is written without being asked to.
    fn poll_flush(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.unflushed = 0;
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        // It fails only on a stream that is closed already, and libp2p may close one twice.
        _ = self.send.finish();
        Poll::Ready(Ok(()))
    }
}
