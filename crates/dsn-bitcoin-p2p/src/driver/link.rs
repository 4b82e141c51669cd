//! The two halves of a TCP connection to a Bitcoin peer.

use std::{io, sync::Arc};

use bytes::BytesMut;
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
        frame::{Decoder, Incoming},
        limits::WRITE_TIMEOUT,
    },
};

/// Reads and writes go in steps of at most about this size.
pub(crate) const STEP_BYTES: usize = 64 << 10;

pub(crate) struct Reader {
    socket: OwnedReadHalf,
    decoder: Decoder,
    buffer: BytesMut,
    entry: Arc<Entry>,
}

pub(crate) struct Writer {
    socket: OwnedWriteHalf,
    entry: Arc<Entry>,
}

pub(crate) fn split(stream: TcpStream, decoder: Decoder, entry: &Arc<Entry>) -> (Reader, Writer) {
    // Without it a request only waits a little longer.
    drop(stream.set_nodelay(true));
    let (read, write) = stream.into_split();
    let reader = Reader { socket: read, decoder, buffer: BytesMut::new(), entry: entry.clone() };
    (reader, Writer { socket: write, entry: entry.clone() })
}

impl Reader {
    /// The next message. `on_block` is called whenever a part of a block has come. Nothing is lost
    /// if the future is dropped.
    pub(crate) async fn next(&mut self, mut on_block: impl FnMut()) -> Result<Incoming, Fault> {
        loop {
            if let Some(incoming) = self.decoder.decode(&mut self.buffer)? {
                return Ok(incoming);
            }
            if Decoder::is_in_block(&self.buffer) {
                on_block();
            }
            if self.buffer.len() == self.buffer.capacity() {
                self.buffer.reserve(STEP_BYTES);
            }
            match self.socket.read_buf(&mut self.buffer).await? {
                0 => return Err(Fault::Closed),
                read => self.entry.count(read, 0),
            }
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
