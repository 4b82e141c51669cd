//! A client's socket, which reports how fast the client reads.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpSocket, TcpStream};

use super::Connection;

/// Left to itself, the kernel buffers megabytes for each client that does not read.
const SEND_BUFFER_BYTES: u32 = 128 << 10;

pub(crate) struct Socket {
    stream: TcpStream,
    connection: Arc<Connection>,
    is_blocked: bool,
}

impl Socket {
    pub(crate) fn new(stream: TcpStream, connection: Arc<Connection>) -> io::Result<Self> {
        // Tokio offers the option only on a `TcpSocket`, so it is set through a second handle.
        let stream = stream.into_std()?;
        TcpSocket::from_std_stream(stream.try_clone()?).set_send_buffer_size(SEND_BUFFER_BYTES)?;
        Ok(Self { stream: TcpStream::from_std(stream)?, connection, is_blocked: false })
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.is_blocked = written.is_pending();
        match written {
            Poll::Pending => self.connection.blocked(),
            Poll::Ready(Ok(bytes)) => self.connection.moved(bytes),
            Poll::Ready(Err(_)) => {}
        }
        written
    }

    /// Otherwise hyper copies each answer into a buffer of its own, which no claim counts.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // The answer is cut short anyway. A reset also frees the kernel's part of it.
        if self.is_blocked {
            drop(self.stream.set_zero_linger());
        }
    }
}
