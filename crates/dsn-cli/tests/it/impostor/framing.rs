//! The wire's framing, written apart from the node's, and the ways to abuse it.

use std::{future::pending, io, time::Duration};

use bytes::Bytes;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response};
use tokio::sync::watch;

/// How to put a message on a stream.
#[derive(Debug)]
pub(crate) enum Frame {
    Whole(Bytes),
    /// A byte every 100 ms.
    Dripped(Bytes),
    /// Half of it, and then the end of the stream.
    Cut(Bytes),
    /// All but its last byte, on a stream that stays open.
    Unfinished(Bytes),
    /// A request whose response is never read.
    Unread(Bytes),
    /// Once the flag is true.
    Gated(Bytes, watch::Receiver<bool>),
    Silence,
}

#[derive(Clone, Default)]
pub(super) struct Framing {
    deaf: bool,
}

impl request_response::Codec for Framing {
    type Protocol = StreamProtocol;
    type Request = Frame;
    type Response = Frame;

    async fn read_request<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Frame>
    where
        T: AsyncRead + Unpin + Send,
    {
        read(io).await
    }

    async fn read_response<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Frame>
    where
        T: AsyncRead + Unpin + Send,
    {
        if self.deaf { pending().await } else { read(io).await }
    }

    async fn write_request<T>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        it: Frame,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        self.deaf = matches!(it, Frame::Unread(_));
        write(io, it).await
    }

    async fn write_response<T>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        it: Frame,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        write(io, it).await
    }
}

async fn read(io: &mut (impl AsyncRead + Unpin)) -> io::Result<Frame> {
    let mut prefix = Vec::new();
    while prefix.last().is_none_or(|byte| *byte >= 0x80) {
        let mut byte = [0];
        io.read_exact(&mut byte).await?;
        prefix.extend(byte);
    }
    let mut body = vec![0; prost::decode_length_delimiter(&prefix[..])?];
    io.read_exact(&mut body).await?;
    Ok(Frame::Whole(body.into()))
}

async fn write(io: &mut (impl AsyncWrite + Unpin), frame: Frame) -> io::Result<()> {
    let framed = |body: &[u8]| {
        let mut bytes = Vec::new();
        prost::encode_length_delimiter(body.len(), &mut bytes).unwrap();
        bytes.extend_from_slice(body);
        bytes
    };
    match frame {
        Frame::Whole(body) | Frame::Unread(body) => io.write_all(&framed(&body)).await,
        Frame::Cut(body) => io.write_all(&framed(&body)[..=body.len() / 2]).await,
        Frame::Dripped(body) => {
            for byte in framed(&body) {
                io.write_all(&[byte]).await?;
                io.flush().await?;
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            Ok(())
        }
        Frame::Unfinished(body) => {
            io.write_all(framed(&body).split_last().unwrap().1).await?;
            io.flush().await?;
            pending().await
        }
        Frame::Gated(body, mut open) => {
            open.wait_for(|open| *open).await.map_err(io::Error::other)?;
            io.write_all(&framed(&body)).await
        }
        Frame::Silence => pending().await,
    }
}
