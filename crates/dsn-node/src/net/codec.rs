//! Framing: a varint length, then that many bytes. Protobuf is decoded off the swarm's task.

use std::{io, sync::Arc, time::Instant};

use bytes::Bytes;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response};
use tokio::sync::Semaphore;

use super::budget::{Budget, Ticket};
use crate::{
    limits::{
        REQUEST_READ_TIMEOUT, SMALL_REQUEST_BYTES, UNREAD_BYTES, UNREAD_BYTES_PER_CONNECTION,
    },
    protocol::Service,
};

/// A buffer grows only as bytes arrive, so that a length alone costs the reader little.
const FIRST_READ_BYTES: usize = 128 << 10;
/// Up to here a message shares its packet with its length. Uploads are paced in these steps.
const CHUNK_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub(super) struct Codec {
    pub service: Service,
    pub budget: Arc<Budget>,
    pub unread: Unread,
}

/// A permit for each byte of the large requests that are being read.
pub(super) struct Unread {
    all: Arc<Semaphore>,
    connection: Option<Arc<Semaphore>>,
}

impl Default for Unread {
    fn default() -> Self {
        Self { all: Arc::new(Semaphore::new(UNREAD_BYTES)), connection: None }
    }
}

/// A codec is not told whose stream it reads. But libp2p clones it for each connection, and that
/// clone for each stream, so the first clone is where a connection's own allowance starts.
impl Clone for Unread {
    fn clone(&self) -> Self {
        let fresh = || Arc::new(Semaphore::new(UNREAD_BYTES_PER_CONNECTION));
        Self {
            all: self.all.clone(),
            connection: Some(self.connection.clone().unwrap_or_else(fresh)),
        }
    }
}

pub(crate) struct Response {
    pub bytes: Bytes,
    /// Released once the bytes are out. Refusals have none, and are not paced.
    pub ticket: Option<Ticket>,
}

impl std::fmt::Debug for Response {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes", self.bytes.len())
    }
}

impl request_response::Codec for Codec {
    type Protocol = StreamProtocol;
    type Request = Bytes;
    type Response = Response;

    async fn read_request<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Bytes>
    where
        T: AsyncRead + Unpin + Send,
    {
        let read = async {
            let len = read_length(io, self.service.max_request()).await?;
            let charged = if len > SMALL_REQUEST_BYTES { len as u32 } else { 0 };
            let pools = self.unread.connection.iter().chain([&self.unread.all]);
            let permits = pools.map(|pool| pool.try_acquire_many(charged));
            let _permits = permits.collect::<Result<Vec<_>, _>>().map_err(io::Error::other)?;
            read_body(io, len).await
        };
        tokio::time::timeout(REQUEST_READ_TIMEOUT, read).await?
    }

    async fn read_response<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Response>
    where
        T: AsyncRead + Unpin + Send,
    {
        let len = read_length(io, self.service.max_response()).await?;
        Ok(Response { bytes: read_body(io, len).await?, ticket: None })
    }

    async fn write_request<T>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        request: Bytes,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        write(io, &request, None).await
    }

    async fn write_response<T>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        response: Response,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        write(io, &response.bytes, response.ticket.is_some().then_some(&self.budget)).await
    }
}

async fn read_length(io: &mut (impl AsyncRead + Unpin), limit: usize) -> io::Result<usize> {
    let mut len = 0;
    for shift in [0, 7, 14, 21] {
        let mut byte = [0];
        io.read_exact(&mut byte).await?;
        len |= usize::from(byte[0] & 0x7f) << shift;
        if byte[0] < 0x80 && len <= limit {
            return Ok(len);
        } else if len > limit {
            break;
        }
    }
    Err(io::Error::new(io::ErrorKind::InvalidData, format!("a message is over {limit} bytes")))
}

async fn read_body(io: &mut (impl AsyncRead + Unpin), len: usize) -> io::Result<Bytes> {
    let mut body = Vec::new();
    while body.len() < len {
        let filled = body.len();
        let next = (filled * 4).max(FIRST_READ_BYTES).min(len);
        body.reserve_exact(next - filled);
        body.resize(next, 0);
        io.read_exact(&mut body[filled..]).await?;
    }
    Ok(body.into())
}

async fn write(
    io: &mut (impl AsyncWrite + Unpin),
    body: &[u8],
    pacer: Option<&Budget>,
) -> io::Result<()> {
    let (head, tail) = body.split_at(body.len().min(CHUNK_BYTES));
    let mut first = Vec::with_capacity(head.len() + 4);
    prost::encode_length_delimiter(body.len(), &mut first)?;
    first.extend_from_slice(head);

    for chunk in [&first[..]].into_iter().chain(tail.chunks(CHUNK_BYTES)) {
        if let Some(wait) = pacer.and_then(|budget| budget.pace(chunk.len(), Instant::now())) {
            tokio::time::sleep(wait).await;
        }
        io.write_all(chunk).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn read(mut wire: &[u8], limit: usize) -> io::Result<Bytes> {
        let len = read_length(&mut wire, limit).await?;
        read_body(&mut wire, len).await
    }

    #[tokio::test]
    async fn a_message_survives_framing_up_to_its_limit_and_not_beyond() {
        for len in [0, 1, 127, 128, CHUNK_BYTES + 1, 3 << 20] {
            let body: Vec<u8> = (0..len).map(|i| (i % 251) as u8).collect();
            let mut wire = Vec::new();
            write(&mut wire, &body, None).await.unwrap();
            assert_eq!(read(&wire, len).await.unwrap(), body);
            if len > 0 {
                assert_eq!(
                    read(&wire, len - 1).await.unwrap_err().kind(),
                    io::ErrorKind::InvalidData
                );
                assert!(read(&wire[..wire.len() - 1], len).await.is_err());
            }
        }
    }
}
