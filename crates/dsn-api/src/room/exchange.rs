//! Counts one request, from the first byte of its body to the last of its answer.
//!
//! A route finds its request's claims through a task-local, so the functions here count nothing
//! when they are called from a task that the route has spawned.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axum::body::{Body, HttpBody, to_bytes};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::{StreamExt, stream};

use super::{BUFFER_BYTES, Claim, Connection, Pool};

/// Claims grow in steps, so that a batch does not queue after every small call.
const STEP: usize = 128 << 10;

tokio::task_local! {
    static CURRENT: Arc<Claims>;
}

struct Claims {
    request: Claim,
    answer: Claim,
    range: Claim,
    /// The part of `answer` that is in use already. A reservation comes on top.
    kept: AtomicUsize,
}

/// The claim for this many bytes. Small amounts need none: the number of connections bounds them.
fn rounded(bytes: usize) -> usize {
    if bytes <= BUFFER_BYTES { 0 } else { bytes.next_multiple_of(STEP) }
}

/// Waits until the current request has room to build `bytes`, beside what it [keeps](keep).
/// Reservations do not add up: the largest counts.
pub(crate) async fn reserve(bytes: usize) {
    let Ok(claims) = CURRENT.try_with(Arc::clone) else { return };
    let needed = rounded(claims.kept.load(Relaxed) + bytes);
    claims.answer.resize(needed.max(claims.answer.bytes())).await;
}

/// Gives back the current request's reservation, but for `bytes` of an unfinished answer. It waits
/// if that is more than the request has.
pub(crate) async fn keep(bytes: usize) {
    let Ok(claims) = CURRENT.try_with(Arc::clone) else { return };
    claims.kept.store(bytes, Relaxed);
    claims.answer.resize(rounded(bytes)).await;
}

/// Waits for `bytes` more, for what the current request's body is parsed into.
pub(crate) async fn reserve_parsing(bytes: usize) {
    let Ok(claims) = CURRENT.try_with(Arc::clone) else { return };
    claims.request.resize(claims.request.bytes() + rounded(bytes)).await;
}

/// Waits until the current request may stream a range of blocks.
pub(crate) async fn reserve_range() {
    let Ok(claims) = CURRENT.try_with(Arc::clone) else { return };
    claims.range.resize(1).await;
}

/// Has `route` answer a request that came on `connection`.
pub(crate) async fn answer<F: Future<Output = Response>>(
    connection: Arc<Connection>,
    request: Request,
    route: impl FnOnce(Request) -> F,
) -> Response {
    let claims = Arc::new(Claims {
        request: connection.claim(Pool::Requests),
        answer: connection.claim(Pool::Answers),
        range: connection.claim(Pool::Ranges),
        kept: AtomicUsize::new(0),
    });
    let request = request.map(|body| counted(body, connection, claims.clone()));
    let (head, body) = CURRENT.scope(claims.clone(), route(request)).await.into_parts();
    if body.size_hint().exact().is_none() {
        // A stream makes its chunks as they are sent, within what its route has reserved.
        let chunks = body.into_data_stream().inspect(move |_| _ = &claims);
        return Response::from_parts(head, Body::from_stream(chunks));
    }
    let Ok(bytes) = to_bytes(body, usize::MAX).await else {
        return StatusCode::INTERNAL_SERVER_ERROR.into_response();
    };
    claims.request.set(0);
    claims.answer.set(rounded(bytes.len()));
    Response::from_parts(head, Bytes::from_owner(Unsent { bytes, _claims: claims }).into())
}

/// Claims room for a body as it arrives, so that a promised length alone holds none.
fn counted(body: Body, connection: Arc<Connection>, claims: Arc<Claims>) -> Body {
    if body.is_end_stream() {
        return body;
    }
    let start = (body.into_data_stream(), 0, connection, claims);
    Body::from_stream(stream::unfold(start, async |(mut chunks, before, connection, claims)| {
        connection.blocked();
        let chunk = chunks.next().await;
        let length = chunk.iter().flatten().map(Bytes::len).sum();
        connection.moved(length);
        // A chunk of one byte would keep a whole read buffer alive, and has a handle of its own.
        let chunk = chunk?.map(|chunk| Bytes::copy_from_slice(&chunk));
        // The chunks are joined in the end, which takes as much again.
        let total = before + 2 * length + 4 * size_of::<Bytes>();
        claims.request.resize(rounded(total)).await;
        Some((chunk, (chunks, total, connection, claims)))
    }))
}

/// Ties claims to the bytes that they count. Hyper drops a body long before it has sent it.
struct Unsent {
    bytes: Bytes,
    _claims: Arc<Claims>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
