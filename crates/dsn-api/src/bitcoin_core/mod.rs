//! Bitcoin Core's JSON-RPC and REST interfaces. See docs/reference/rpc.md.

mod envelope;
mod error;
mod json;
mod methods;
mod params;
mod proxy;
mod render;
mod rest;
mod service;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::{Method, StatusCode, Uri};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use bytes::Bytes;
use dsn_bitcoind::Bitcoind;
use dsn_node::Node;

use self::envelope::Request;
use self::proxy::Proxy;
use self::service::Service;
use crate::auth::{Caller, Credentials};
use crate::replay::Replay;
use crate::{guard, room};

/// Twice the largest block in hex, which is what `submitblock` sends through the proxy.
const MAX_REQUEST_BYTES: usize = 16 << 20;
/// What a parsed call, member or list item may take, however short its text.
const BYTES_PER_VALUE: usize = 128;

/// `POST /` and `POST /wallet/…`, behind a login, and `/rest/…`.
///
/// With a `replay` the node passes for an unpruned one.
pub(crate) fn router(
    node: Node,
    credentials: Arc<Credentials>,
    bitcoind: Option<Bitcoind>,
    replay: Option<Arc<Replay>>,
) -> Router {
    let rpc = post(rpc)
        .route_layer(from_fn_with_state(credentials, guard::identified))
        .route_layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES));
    Router::new()
        .route("/", rpc.clone())
        // Core's default wallet is named by the empty string.
        .route("/wallet/", rpc.clone())
        .route("/wallet/{*name}", rpc)
        .route("/rest/{*path}", get(rest).post(rest))
        .with_state(Arc::new(Service::new(node, bitcoind, replay)))
}

async fn rpc(
    State(service): State<Arc<Service>>,
    Extension(caller): Extension<Caller>,
    uri: Uri,
    body: Bytes,
) -> Response {
    // Strings are decoded, and an id or a faulty argument is repeated in the answer.
    let values = body.iter().filter(|&&byte| byte == b',').count();
    room::reserve_parsing(2 * body.len() + BYTES_PER_VALUE * values).await;
    let (bitcoind, as_client) = match (&caller, &service.bitcoind) {
        (Caller::OfBitcoind(bitcoind), _) => (bitcoind, true),
        (Caller::Own, Some(bitcoind)) => (bitcoind, false),
        (Caller::Own, None) => return Request::parse(&body).answer(&*service).await,
    };
    Proxy { service: &service, bitcoind, as_client }.relay(uri.path(), body).await
}

async fn rest(
    State(service): State<Arc<Service>>,
    Path(path): Path<String>,
    method: Method,
    uri: Uri,
    body: Bytes,
) -> Response {
    let Some(bitcoind) = &service.bitcoind else {
        let answer = rest::answer(&service, &path, uri.query()).await;
        return answer.ok_or(StatusCode::NOT_FOUND).into_response();
    };
    let body = (method == Method::POST).then_some(body);
    Proxy { service: &service, bitcoind, as_client: false }.relay_rest(&uri, &path, body).await
}
