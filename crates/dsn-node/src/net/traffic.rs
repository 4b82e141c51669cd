//! Counting the bytes of every stream, and holding the relayed ones to the upload limits.
//!
//! libp2p's relay copies between streams by itself and offers no hook. So a stream is known as
//! relayed by the protocol that this node names when the stream opens.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Instant,
};

use futures::{AsyncRead, AsyncWrite};
use libp2p::{
    StreamProtocol,
    core::muxing::{StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox},
    relay::{HOP_PROTOCOL_NAME, STOP_PROTOCOL_NAME},
};
use tokio::time::Sleep;

use super::{allowance::Allowance, uplink::Uplink};

/// The writes that settle a stream's protocol are no longer than this.
const NEGOTIATION_BYTES: usize = 64;

#[derive(Clone)]
pub(super) struct Traffic {
    pub allowance: Arc<Allowance>,
    pub uplink: Arc<Uplink>,
}

impl Traffic {
    pub(super) fn watch(&self, inner: StreamMuxerBox) -> StreamMuxerBox {
        StreamMuxerBox::new(Muxer { inner, traffic: self.clone() })
    }
}

struct Muxer {
    inner: StreamMuxerBox,
    traffic: Traffic,
}

impl Muxer {
    fn stream(&self, inner: SubstreamBox, relayed_if: StreamProtocol) -> Stream {
        let (traffic, relayed_if) = (self.traffic.clone(), Some(relayed_if));
        Stream { inner, traffic, relayed_if, is_relayed: false, pause: None }
    }
}

impl StreamMuxer for Muxer {
    type Substream = Stream;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        self.inner.poll_inbound_unpin(cx).map_ok(|it| self.stream(it, HOP_PROTOCOL_NAME))
    }

    fn poll_outbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        self.inner.poll_outbound_unpin(cx).map_ok(|it| self.stream(it, STOP_PROTOCOL_NAME))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner.poll_close_unpin(cx)
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        self.inner.poll_unpin(cx)
    }
}

struct Stream {
    inner: SubstreamBox,
    traffic: Traffic,
    /// The protocol to look out for, until the stream has settled on one.
    relayed_if: Option<StreamProtocol>,
    is_relayed: bool,
    pause: Option<Pin<Box<Sleep>>>,
}

impl Stream {
    fn classify(&mut self, written: &[u8]) {
        let Some(protocol) = &self.relayed_if else { return };
        let name = protocol.as_ref().as_bytes();
        let start = &written[..written.len().min(NEGOTIATION_BYTES)];
        self.is_relayed = start.windows(name.len()).any(|it| it == name);
        if self.is_relayed || written.len() > NEGOTIATION_BYTES {
            self.relayed_if = None;
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let read = ready!(Pin::new(&mut self.inner).poll_read(cx, buffer))?;
        self.traffic.allowance.count(0, read);
        Poll::Ready(Ok(read))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if let Some(pause) = &mut self.pause {
            ready!(pause.as_mut().poll(cx));
            self.pause = None;
        }
        if self.is_relayed && !self.traffic.allowance.levels().may_relay() {
            return Poll::Ready(Err(io::Error::other("a monthly cap has stopped relaying")));
        }
        let written = ready!(Pin::new(&mut self.inner).poll_write(cx, bytes))?;
        self.traffic.allowance.count(written, 0);
        self.classify(&bytes[..written]);
        if self.is_relayed {
            let wait = self.traffic.uplink.pace(written, Instant::now());
            self.pause = wait.filter(|it| !it.is_zero()).map(|it| Box::pin(tokio::time::sleep(it)));
        }
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(cx)
    }
}
