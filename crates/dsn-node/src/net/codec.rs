//! Framing: a varint length, then that many bytes. Protobuf is decoded off the swarm's task.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Instant,
};

use bytes::Bytes;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response};
use tokio::{sync::Semaphore, time::timeout};
use unsigned_varint::{decode, encode};

use super::{request_limits::Ticket, uplink::Upload};
use crate::{
    limits::{
        IDLE_STREAM_TIMEOUT, REQUEST_READ_TIMEOUT, SMALL_REQUEST_BYTES, UNREAD_BYTES,
        UNREAD_BYTES_PER_CONNECTION,
    },
    protocol::Service,
};

/// Enough for the length of any message.
const LENGTH_BYTES: usize = 4;
/// A buffer grows only as bytes arrive, so that a length alone costs the reader little.
const FIRST_READ_BYTES: usize = 128 << 10;
/// Up to here a message shares its packet with its length. Uploads are paced in these steps.
const CHUNK_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub(super) struct Codec {
    service: Service,
    unread: Unread,
    /// Each stream has its own clone of the codec, which keeps this from request to response.
    arrived: Arrived,
}

impl Codec {
    pub(super) fn new(service: Service) -> Self {
        Self { service, unread: Unread::default(), arrived: Arrived::default() }
    }
}

/// How much of a response has arrived. Clones share the count.
#[derive(Clone, Debug, Default)]
pub(crate) struct Arrived(Arc<AtomicUsize>);

impl Arrived {
    pub(crate) fn bytes(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}

/// A permit for each byte of the large requests that are being read.
struct Unread {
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

#[derive(Debug)]
pub(crate) struct Request {
    pub bytes: Bytes,
    /// Where the asker sees its response arrive.
    pub arrived: Arrived,
}

pub(crate) struct Response {
    pub bytes: Bytes,
    /// Released once the bytes are out. Refusals have none, and are not paced.
    pub(super) room: Option<(Ticket, Upload)>,
    /// It is flushed as it is written, which on QUIC puts it ahead of the long ones that are not.
    pub(super) is_urgent: bool,
}

impl std::fmt::Debug for Response {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes", self.bytes.len())
    }
}

impl request_response::Codec for Codec {
    type Protocol = StreamProtocol;
    type Request = Request;
    type Response = Response;

    async fn read_request<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Request>
    where
        T: AsyncRead + Unpin + Send,
    {
        let read = async {
            let len = read_length(io, self.service.max_request()).await?;
            let charged = if len > SMALL_REQUEST_BYTES { len as u32 } else { 0 };
            let pools = self.unread.connection.iter().chain([&self.unread.all]);
            let permits = pools.map(|pool| pool.try_acquire_many(charged));
            let _permits = permits.collect::<Result<Vec<_>, _>>().map_err(io::Error::other)?;
            let arrived = Arrived::default();
            Ok(Request { bytes: read_body(io, len, &arrived).await?, arrived })
        };
        timeout(REQUEST_READ_TIMEOUT, read).await?
    }

    async fn read_response<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Response>
    where
        T: AsyncRead + Unpin + Send,
    {
        let len =
            timeout(IDLE_STREAM_TIMEOUT, read_length(io, self.service.max_response())).await??;
        Ok(Response {
            bytes: read_body(io, len, &self.arrived).await?,
            room: None,
            is_urgent: false,
        })
    }

    async fn write_request<T>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        request: Request,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        self.arrived = request.arrived;
        write(io, &request.bytes, None, false).await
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
        let Some((_, upload)) = &response.room else {
            return timeout(IDLE_STREAM_TIMEOUT, write(io, &response.bytes, None, false)).await?;
        };
        let sent = upload.dropped.run_until_cancelled(write(
            io,
            &response.bytes,
            Some(upload),
            response.is_urgent,
        ));
        sent.await.unwrap_or_else(|| Err(io::Error::other("the peer does not read its response")))
    }
}

async fn read_length(io: &mut (impl AsyncRead + Unpin), limit: usize) -> io::Result<usize> {
    let mut prefix = [0; LENGTH_BYTES];
    for end in 1..=LENGTH_BYTES {
        io.read_exact(&mut prefix[end - 1..end]).await?;
        match decode::usize(&prefix[..end]) {
            Ok((len, _)) if len <= limit => return Ok(len),
            Err(decode::Error::Insufficient) => {}
            _ => break,
        }
    }
    let message = format!("a message's length is malformed, or over {limit} bytes");
    Err(io::Error::new(io::ErrorKind::InvalidData, message))
}

async fn read_body(
    io: &mut (impl AsyncRead + Unpin),
    len: usize,
    arrived: &Arrived,
) -> io::Result<Bytes> {
    let (mut body, mut filled) = (Vec::new(), 0);
    while filled < len {
        if filled == body.len() {
            let next = (filled * 4).max(FIRST_READ_BYTES).min(len);
            body.reserve_exact(next - filled);
            body.resize(next, 0);
        }
        match timeout(IDLE_STREAM_TIMEOUT, io.read(&mut body[filled..])).await?? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            read => filled += read,
        }
        arrived.0.store(filled, Ordering::Relaxed);
    }
    Ok(body.into())
}

async fn write(
    io: &mut (impl AsyncWrite + Unpin),
    body: &[u8],
    upload: Option<&Upload>,
    flushes: bool,
) -> io::Result<()> {
    let (head, tail) = body.split_at(body.len().min(CHUNK_BYTES));
    let first = [encode::usize(body.len(), &mut encode::usize_buffer()), head].concat();

    let set_blocked = |blocked| upload.map(|it| it.set_blocked(blocked, Instant::now()));
    for chunk in [&first[..]].into_iter().chain(tail.chunks(CHUNK_BYTES)) {
        let wait = upload.and_then(|it| it.pace(chunk.len(), Instant::now()));
        if let Some(wait) = wait.filter(|wait| !wait.is_zero()) {
            tokio::time::sleep(wait).await;
        }
        set_blocked(true);
        io.write_all(chunk).await?;
        if flushes {
            io.flush().await?;
        }
        set_blocked(false);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn read(mut wire: &[u8], limit: usize) -> io::Result<Bytes> {
        let len = read_length(&mut wire, limit).await?;
        read_body(&mut wire, len, &Arrived::default()).await
    }

    #[tokio::test]
    async fn a_message_survives_framing_up_to_its_limit_and_not_beyond() {
        for len in [0, 1, 127, 128, CHUNK_BYTES + 1, 3 << 20] {
            let body: Vec<u8> = (0..len).map(|i| (i % 251) as u8).collect();
            let mut wire = Vec::new();
            write(&mut wire, &body, None, false).await.unwrap();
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
