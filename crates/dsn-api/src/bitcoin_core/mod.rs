//! Bitcoin Core's JSON-RPC and REST interfaces. See docs/rpc.md.

mod cache;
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

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::Uri;
use axum::middleware::from_fn_with_state;
use axum::response::Response;
use axum::routing::{get, post};
use bytes::Bytes;
use dsn_bitcoind::Bitcoind;
use dsn_node::Node;

use self::envelope::Request;
use self::proxy::Proxy;
use self::service::Service;
use crate::auth::Credentials;
use crate::guard;

/// Twice the largest block in hex, which is what `submitblock` sends through the proxy.
const MAX_REQUEST_BYTES: usize = 16 << 20;

/// `POST /` and `POST /wallet/…`, behind a login, and `GET /rest/…`.
pub(crate) fn router(
    node: Node,
    credentials: Arc<Credentials>,
    bitcoind: Option<Bitcoind>,
    report_unpruned: bool,
) -> Router {
    let service = Arc::new(Service::new(node, report_unpruned));
    let rpc = post(rpc)
        .route_layer(from_fn_with_state(credentials, guard::authenticated))
        .route_layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES))
        .with_state((service.clone(), bitcoind));
    Router::new()
        .route("/", rpc.clone())
        // Core's default wallet is named by the empty string.
        .route("/wallet/", rpc.clone())
        .route("/wallet/{*name}", rpc)
        .route("/rest/{*path}", get(rest::get).with_state(service))
}

async fn rpc(
    State((service, bitcoind)): State<(Arc<Service>, Option<Bitcoind>)>,
    uri: Uri,
    body: Bytes,
) -> Response {
    match &bitcoind {
        Some(bitcoind) => Proxy { service: &service, bitcoind }.relay(uri.path(), body).await,
        None => Request::parse(&body).answer(&*service).await,
    }
}
