//! The routes that `dsn`'s own commands use, and the ones for monitoring. See docs/reference/api.md.

use std::{convert::Infallible, path::PathBuf, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::Body,
    extract::{DefaultBodyLimit, State},
    http::{StatusCode, header::CONTENT_TYPE},
    middleware::from_fn_with_state,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use bytes::Bytes;
use dsn_node::{Node, PeerStatus};
use futures::{Stream, StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::{
    BlockReport, BlockStream, Selection,
    auth::Credentials,
    frame::{Frame, Refusal},
    guard,
    notice::DIRECTORY_HEADER,
    room,
};

const REQUEST_BYTES: usize = 1 << 20;
/// Room for a list of peers while it is built.
pub(crate) const PEERS_BYTES: usize = 4 << 20;
const PROGRESS_EVERY: Duration = Duration::from_millis(200);

#[derive(Clone)]
struct Api {
    node: Node,
    url: Arc<str>,
    directory: Arc<str>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RecoverRequest {
    pub blocks: String,
    pub strategy: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ImportRequest {
    pub paths: Vec<PathBuf>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LeaveRequest {
    #[serde(default)]
    pub cancel: bool,
}

pub(crate) fn router(
    node: Node,
    url: &str,
    directory: &str,
    credentials: Arc<Credentials>,
) -> Router {
    Router::new()
        .route("/api/v1/recover", post(recover))
        .route("/api/v1/import", post(import))
        .route("/api/v1/verify", post(verify))
        .route("/api/v1/leave", post(leave))
        .route_layer(from_fn_with_state(credentials, guard::authenticated))
        .route("/api/v1/status", get(status))
        .route("/api/v1/peers", get(peers))
        .route("/metrics", get(metrics))
        .route("/health", get(health))
        .layer(DefaultBodyLimit::max(REQUEST_BYTES))
        .with_state(Api { node, url: url.into(), directory: directory.into() })
}

pub(crate) fn refuse(status: StatusCode, error: impl ToString) -> Response {
    (status, Json(Refusal { error: error.to_string() })).into_response()
}

async fn status(State(api): State<Api>) -> impl IntoResponse {
    let mut status = api.node.status();
    status.api = Some(api.url.to_string());
    ([(DIRECTORY_HEADER, api.directory.to_string())], Json(status))
}

async fn peers(State(api): State<Api>) -> Json<Vec<PeerStatus>> {
    room::reserve(PEERS_BYTES).await;
    Json(api.node.peers())
}

async fn metrics(State(api): State<Api>) -> impl IntoResponse {
    (
        [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        api.node.metrics(),
    )
}

async fn health(State(api): State<Api>) -> (StatusCode, String) {
    let status = api.node.status();
    if let Some(problem) = status.problems.iter().find(|problem| problem.severe) {
        return (
            StatusCode::SERVICE_UNAVAILABLE,
            format!("{}: {}\n", problem.code, problem.message),
        );
    }
    if status.healthy {
        (StatusCode::OK, "ok\n".into())
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not synced\n".into())
    }
}

/// Each result line is followed by that block's raw bytes.
async fn recover(State(api): State<Api>, Json(request): Json<RecoverRequest>) -> Response {
    let blocks = match request.blocks.parse() {
        Ok(blocks) => blocks,
        Err(error) => return refuse(StatusCode::BAD_REQUEST, error),
    };
    let strategy = match request.strategy.as_deref().map(str::parse).transpose() {
        Ok(strategy) => strategy.unwrap_or_default(),
        Err(error) => return refuse(StatusCode::BAD_REQUEST, error),
    };
    match blocks {
        Selection::Range(..) => room::reserve_range().await,
        _ => room::reserve(room::BLOCK).await,
    }
    let recovery = match BlockStream::start(&api.node, blocks, strategy) {
        Ok(recovery) => recovery,
        Err(error) => return refuse(StatusCode::NOT_FOUND, error),
    };
    let chunks = stream::unfold(Some(recovery), |recovery| async {
        let mut recovery = recovery?;
        Some(match recovery.0.next().await? {
            Ok((report, block)) => (vec![Frame::Result(report).line(), block], Some(recovery)),
            Err(error) => (vec![Frame::<BlockReport>::Error(error).line()], None),
        })
    });
    streamed("application/octet-stream", chunks.flat_map(stream::iter))
}

async fn import(State(api): State<Api>, Json(request): Json<ImportRequest>) -> Response {
    let (report, progress) = watch::channel((0, 0));
    job(progress, api.node.import(request.paths, move |done, total| _ = report.send((done, total))))
}

async fn verify(State(api): State<Api>) -> Response {
    let (report, progress) = watch::channel((0, 0));
    let total = api.node.status().disk_bytes;
    job(progress, async move { api.node.verify(move |done| _ = report.send((done, total))).await })
}

async fn leave(State(api): State<Api>, Json(request): Json<LeaveRequest>) -> Response {
    match api.node.set_leaving(!request.cancel).await {
        Ok(()) => StatusCode::NO_CONTENT.into_response(),
        Err(error) => refuse(StatusCode::CONFLICT, error),
    }
}

/// Streams the progress of `work`, and then its result.
pub(crate) fn job<T: Serialize + Send, E: ToString + Send>(
    progress: watch::Receiver<(u64, u64)>,
    work: impl Future<Output = Result<T, E>> + Send + 'static,
) -> Response {
    let lines = stream::unfold(Some((Box::pin(work), progress)), |state| async {
        let (mut work, progress) = state?;
        Some(match tokio::time::timeout(PROGRESS_EVERY, &mut work).await {
            Ok(Ok(result)) => (Frame::Result(result).line(), None),
            Ok(Err(error)) => (Frame::<T>::Error(error.to_string()).line(), None),
            Err(_) => {
                let (done, total) = *progress.borrow();
                (Frame::<T>::Progress { done, total }.line(), Some((work, progress)))
            }
        })
    });
    streamed("application/x-ndjson", lines)
}

fn streamed(
    content_type: &'static str,
    chunks: impl Stream<Item = Bytes> + Send + 'static,
) -> Response {
    ([(CONTENT_TYPE, content_type)], Body::from_stream(chunks.map(Ok::<_, Infallible>)))
        .into_response()
}
