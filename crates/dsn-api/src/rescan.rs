//! The routes behind `dsn rescan`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use dsn_bitcoind::{Bitcoind, Rescan};
use dsn_node::Node;
use tokio::sync::{Mutex, watch};

use crate::auth::Credentials;
use crate::guard;
use crate::native::{job, refuse};

/// A rescan whose client has gone ends at its next line of progress, well within this.
const HANDOVER: Duration = Duration::from_secs(5);

const NO_BITCOIND: &str =
    "the wallets are bitcoind's, and this node has none; restart it with --bitcoind";

#[derive(Clone)]
struct Api {
    node: Node,
    bitcoind: Option<Bitcoind>,
    data_dir: PathBuf,
    /// Two rescans would prune each other's slices.
    turn: Arc<Mutex<()>>,
}

pub(crate) fn router(
    node: Node,
    credentials: Arc<Credentials>,
    bitcoind: Option<Bitcoind>,
    data_dir: PathBuf,
) -> Router {
    Router::new()
        .route("/api/v1/rescan", post(rescan))
        .route("/api/v1/rescan/cost", post(cost))
        .route_layer(from_fn_with_state(credentials, guard::authenticated))
        .with_state(Api { node, bitcoind, data_dir, turn: Arc::default() })
}

async fn cost(State(api): State<Api>, Json(request): Json<Rescan>) -> Response {
    let Some(bitcoind) = api.bitcoind else { return refuse(StatusCode::CONFLICT, NO_BITCOIND) };
    match bitcoind.rescan_cost(&api.node, &request, &api.data_dir).await {
        Ok(cost) => Json(cost).into_response(),
        Err(error) => refuse(StatusCode::CONFLICT, error),
    }
}

async fn rescan(State(api): State<Api>, Json(request): Json<Rescan>) -> Response {
    let Some(bitcoind) = api.bitcoind else { return refuse(StatusCode::CONFLICT, NO_BITCOIND) };
    let Ok(turn) = tokio::time::timeout(HANDOVER, api.turn.lock_owned()).await else {
        return refuse(StatusCode::CONFLICT, "another rescan is running; wait for it, or stop it");
    };
    let (report, progress) = watch::channel((0, 0));
    job(progress, async move {
        let _turn = turn;
        let report = |done, total| _ = report.send((done, total));
        bitcoind.rescan(&api.node, &request, &api.data_dir, report).await
    })
}
