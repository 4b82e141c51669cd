//! The routes behind `dsn check`, `dsn send` and `dsn tx`. See docs/reference/transactions.md.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, State},
    http::StatusCode,
    middleware::from_fn_with_state,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use bitcoin::Txid;
use bytes::Bytes;
use dsn_chain::{BlockId, Judgement, MAX_BLOCK_BYTES};
use dsn_node::{FindError, Node};
use serde::{Deserialize, Serialize};

use crate::{
    SelectionError, TransactionReport, VerdictReport, auth::Credentials, guard, native::refuse,
    room, selection::one_block,
};

/// Any transaction that fits in a block gets a verdict.
const REQUEST_BYTES: usize = 2 * MAX_BLOCK_BYTES + 1024;

#[derive(Serialize, Deserialize)]
pub(crate) struct Raw {
    pub hex: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct FindRequest {
    pub txid: String,
    pub block: Option<String>,
}

pub(crate) fn router(node: Node, credentials: Arc<Credentials>) -> Router {
    Router::new()
        .route("/api/v1/check", post(check))
        .route("/api/v1/send", post(send))
        .route("/api/v1/transaction", post(find))
        .route_layer(from_fn_with_state(credentials, guard::authenticated))
        .route("/api/v1/mempool", get(mempool))
        .layer(DefaultBodyLimit::max(REQUEST_BYTES))
        .with_state(node)
}

async fn check(State(node): State<Node>, Json(raw): Json<Raw>) -> Response {
    judge(raw, async |bytes| node.check_transaction(bytes).await).await
}

async fn send(State(node): State<Node>, Json(raw): Json<Raw>) -> Response {
    judge(raw, async |bytes| node.send_transaction(bytes).await).await
}

async fn judge(raw: Raw, judge: impl AsyncFnOnce(Bytes) -> Judgement) -> Response {
    match hex::decode(raw.hex) {
        Ok(bytes) => Json(VerdictReport::from(judge(bytes.into()).await)).into_response(),
        Err(error) => refuse(StatusCode::BAD_REQUEST, format!("`hex` is not hex: {error}")),
    }
}

/// The oldest transactions, up to a block's worth. Parents come first, so any prefix can be mined.
async fn mempool(State(node): State<Node>) -> Json<Vec<Raw>> {
    room::reserve(room::BLOCK).await;
    let mut total = 0;
    let fits = |bytes: &Bytes| {
        total += bytes.len();
        total <= MAX_BLOCK_BYTES
    };
    let oldest: Vec<Bytes> = node
        .with_mempool(|all| all.iter().map(|entry| entry.bytes.clone()).take_while(fits).collect())
        .await;
    Json(oldest.iter().map(|bytes| Raw { hex: hex::encode(bytes) }).collect())
}

async fn find(State(node): State<Node>, Json(request): Json<FindRequest>) -> Response {
    let Ok(txid) = request.txid.parse::<Txid>() else {
        return refuse(StatusCode::BAD_REQUEST, "a txid is 64 hex digits");
    };
    let block = match request.block.map(|text| one_block(&node, &text)).transpose() {
        Ok(block) => block,
        Err(error @ SelectionError::NotOneBlock) => return refuse(StatusCode::BAD_REQUEST, error),
        Err(error) => return refuse(StatusCode::NOT_FOUND, error),
    };
    room::reserve(room::BLOCK).await;
    let found = match node.find_transaction(txid, block).await {
        Ok(found) => found,
        Err(
            error @ (FindError::Unavailable { .. }
            | FindError::Block(_)
            | FindError::Indexing { .. }
            | FindError::Capped
            | FindError::Stopped),
        ) => {
            return refuse(StatusCode::SERVICE_UNAVAILABLE, error);
        }
        Err(_) if node.mempool_transaction(&txid).await.is_some() => {
            return refuse(StatusCode::NOT_FOUND, "it is in the mempool, and in no block yet");
        }
        Err(error) => return refuse(StatusCode::NOT_FOUND, error),
    };
    let BlockId { height, hash } = found.block;
    let is_best = node.headers(|chain| chain.hash_at(height) == Some(hash));
    let tip = node.validated_tip().filter(|tip| is_best && height <= tip.height);
    Json(TransactionReport {
        txid: txid.to_string(),
        block_height: height,
        block_hash: hash.to_string(),
        index: found.index,
        confirmations: tip.map_or(0, |tip| tip.height - height + 1),
        hex: hex::encode(found.bytes),
    })
    .into_response()
}
