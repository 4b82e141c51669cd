//! The two halves of a TCP connection to a Bitcoin peer.

use std::{io, sync::Arc, time::Duration};

use bytes::BytesMut;
use dsn_chain::Network;
use rand::rngs::StdRng;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
};

use crate::{
    driver::roster::Entry,
    protocol::{
        Fault,
        encryption::{Pipe, negotiate},
        frame::{Decoder, Encoder, Incoming},
        limits::WRITE_TIMEOUT,
    },
};

/// Reads and writes go in steps of at most about this size.
pub(crate) const STEP_BYTES: usize = 64 << 10;

/// A connection whose transport is settled.
pub(crate) struct Link {
    pub reader: Reader,
    pub writer: Writer,
    pub encoder: Encoder,
}

/// A connection whose transport is not.
pub(crate) struct Socket {
    inlet: Inlet,
    writer: Writer,
}

pub(crate) struct Reader {
    inlet: Inlet,
    decoder: Decoder,
    buffer: BytesMut,
}

struct Inlet {
    socket: OwnedReadHalf,
    entry: Arc<Entry>,
}

pub(crate) struct Writer {
    socket: OwnedWriteHalf,
    entry: Arc<Entry>,
}

impl Socket {
    pub(crate) fn new(stream: TcpStream, entry: &Arc<Entry>) -> Self {
        // Without it a request only waits a little longer.
        drop(stream.set_nodelay(true));
        let (read, write) = stream.into_split();
        Self {
            inlet: Inlet { socket: read, entry: entry.clone() },
            writer: Writer { socket: write, entry: entry.clone() },
        }
    }

    /// Offers the version 2 transport if this node has `dialled`, and otherwise takes either.
    pub(crate) async fn negotiate(
        mut self,
        network: Network,
        dialled: bool,
        time: Duration,
    ) -> Result<Link, Fault> {
        let (mut buffer, rng) = (BytesMut::new(), rand::make_rng::<StdRng>());
        let settled =
            tokio::time::timeout(time, negotiate(&mut self, &mut buffer, network, dialled, rng));
        let (decoder, encoder) = settled.await.or(Err(Fault::Timeout("the handshake")))??;
        Ok(Link {
            reader: Reader { inlet: self.inlet, decoder, buffer },
            writer: self.writer,
            encoder,
        })
    }

    /// Speaks the version 1 transport to a peer that this node has dialled.
    pub(crate) fn plain(self, network: Network) -> Link {
        let (decoder, buffer) = (Decoder::new(network, true), BytesMut::new());
        let reader = Reader { inlet: self.inlet, decoder, buffer };
        Link { reader, writer: self.writer, encoder: Encoder::new(network) }
    }
}

impl Pipe for Socket {
    async fn read(&mut self, buffer: &mut BytesMut) -> Result<(), Fault> {
        self.inlet.read(buffer).await
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.writer.write(bytes).await
    }
}

impl Inlet {
    async fn read(&mut self, buffer: &mut BytesMut) -> Result<(), Fault> {
        if buffer.len() == buffer.capacity() {
            buffer.reserve(STEP_BYTES);
        }
        match self.socket.read_buf(buffer).await? {
            0 => Err(Fault::Closed),
            read => {
                self.entry.count(read, 0);
                Ok(())
            }
        }
    }
}

impl Reader {
    /// The next message. `on_part` is called whenever only a part of one has come. Nothing is lost
    /// if the future is dropped.
    pub(crate) async fn next(&mut self, mut on_part: impl FnMut()) -> Result<Incoming, Fault> {
        loop {
            if let Some(incoming) = self.decoder.decode(&mut self.buffer)? {
                return Ok(incoming);
            }
            if !self.buffer.is_empty() {
                on_part();
            }
            self.inlet.read(&mut self.buffer).await?;
        }
    }
}

impl Writer {
    pub(crate) async fn write(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        for step in bytes.chunks(STEP_BYTES) {
            let written = tokio::time::timeout(WRITE_TIMEOUT, self.socket.write_all(step)).await;
            written.or(Err(Fault::Timeout("reading")))??;
            self.entry.count(0, step.len());
        }
        Ok(())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => Self::Closed,
            _ => Self::Io(error.to_string()),
        }
    }
}
