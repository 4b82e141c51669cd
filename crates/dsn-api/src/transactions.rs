//! The routes behind `dsn check`, `dsn send` and `dsn tx`, and their client.
//! See docs/transactions.md.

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
use dsn_chain::{BlockId, Judgement, MAX_BLOCK_BYTES, Verdict};
use dsn_node::{FindError, Node};
use serde::{Deserialize, Serialize};

use crate::{
    Client, ClientError, Selection, SelectionError, auth::Credentials, client::broken, guard,
    native::refuse, recovery::locate,
};

/// Any transaction that fits in a block gets a verdict.
const REQUEST_BYTES: usize = 2 * MAX_BLOCK_BYTES + 1024;

/// A verdict. The fields are those of `dsn check --json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct VerdictReport {
    /// Absent if the bytes are no transaction.
    pub txid: Option<String>,
    /// `valid`, `invalid` or `unknown`.
    pub verdict: String,
    /// Why, in words.
    pub reason: String,
    /// A short name for why it is not valid: Bitcoin Core's, where it has one.
    pub code: Option<String>,
    /// In satoshis, if it is valid.
    pub fee: Option<u64>,
    /// Its virtual size, if it is valid.
    pub vsize: Option<u32>,
}

impl VerdictReport {
    /// Whether the verdict is `valid`.
    pub fn is_valid(&self) -> bool {
        self.verdict == "valid"
    }
}

impl From<Judgement> for VerdictReport {
    fn from(Judgement { txid, verdict, .. }: Judgement) -> Self {
        let report = |verdict: &str, reason, code: Option<&str>| Self {
            txid: txid.map(|txid| txid.to_string()),
            verdict: verdict.into(),
            reason,
            code: code.map(Into::into),
            ..Self::default()
        };
        match verdict {
            Verdict::Valid { fee, vsize } => {
                let reason = format!(
                    "its inputs are unspent, its scripts pass, and it pays {fee} sat for {vsize} vB"
                );
                Self { fee: Some(fee), vsize: Some(vsize), ..report("valid", reason, None) }
            }
            Verdict::Invalid(why) => report("invalid", why.to_string(), Some(why.code())),
            Verdict::Unknown(why) => report("unknown", why.to_string(), Some(why.code())),
        }
    }
}

/// A confirmed transaction, proven against its header. The fields are those of `dsn tx --json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TransactionReport {
    /// Its id.
    pub txid: String,
    /// Its block's height.
    pub height: u32,
    /// Its block's hash.
    pub block: String,
    /// Its place in the block, where the coinbase is 0.
    pub index: u32,
    /// 1 for a transaction in the tip, and 0 if its block is off the best chain.
    pub confirmations: u32,
    /// The transaction, with its witness.
    pub hex: String,
}

#[derive(Serialize, Deserialize)]
struct Raw {
    hex: String,
}

#[derive(Serialize, Deserialize)]
struct FindRequest {
    txid: String,
    block: Option<String>,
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
    let block = match request.block.map(|text| resolve(&node, &text)).transpose() {
        Ok(block) => block,
        Err((status, error)) => return refuse(status, error),
    };
    let found = match node.find_transaction(txid, block).await {
        Ok(found) => found,
        Err(error @ (FindError::Unavailable { .. } | FindError::Stopped)) => {
            return refuse(StatusCode::SERVICE_UNAVAILABLE, error);
        }
        Err(_) if node.mempool_transaction(&txid).await.is_some() => {
            return refuse(StatusCode::NOT_FOUND, "it is in the mempool, and in no block yet");
        }
        Err(error) => return refuse(StatusCode::NOT_FOUND, error),
    };
    let BlockId { height, hash } = found.block;
    let tip = node.headers(|chain| chain.tip().filter(|_| chain.hash_at(height) == Some(hash)));
    Json(TransactionReport {
        txid: txid.to_string(),
        height,
        block: hash.to_string(),
        index: found.index,
        confirmations: tip.map_or(0, |tip| tip.height - height + 1),
        hex: hex::encode(found.bytes),
    })
    .into_response()
}

fn resolve(node: &Node, text: &str) -> Result<BlockId, (StatusCode, String)> {
    let found = match text.parse() {
        Ok(Selection::Height(height)) => node.id_at(height).map_err(SelectionError::from),
        Ok(Selection::Hash(hash)) => locate(node, hash),
        _ => return Err((StatusCode::BAD_REQUEST, "give one block, by height or by hash".into())),
    };
    found.map_err(|error| (StatusCode::NOT_FOUND, error.to_string()))
}

impl Client {
    /// Has the node judge a raw transaction.
    ///
    /// # Errors
    ///
    /// If the node does not answer.
    pub async fn check(&self, raw: &[u8]) -> Result<VerdictReport, ClientError> {
        self.post("check", &Raw { hex: hex::encode(raw) }).await?.json().await.map_err(broken)
    }

    /// Has the node judge a raw transaction, and gossip it if it is valid.
    ///
    /// # Errors
    ///
    /// If the node does not answer.
    pub async fn send(&self, raw: &[u8]) -> Result<VerdictReport, ClientError> {
        self.post("send", &Raw { hex: hex::encode(raw) }).await?.json().await.map_err(broken)
    }

    /// Has the node get one confirmed transaction. `block` is a height or a hash.
    ///
    /// # Errors
    ///
    /// If it cannot be found or proven, or the node does not answer.
    pub async fn transaction(
        &self,
        txid: Txid,
        block: Option<Selection>,
    ) -> Result<TransactionReport, ClientError> {
        let request = FindRequest { txid: txid.to_string(), block: block.map(|it| it.to_string()) };
        self.post("transaction", &request).await?.json().await.map_err(broken)
    }

    /// The oldest raw transactions in the node's mempool, parents first, up to 4 MB of them.
    ///
    /// # Errors
    ///
    /// If the node does not answer.
    pub async fn mempool(&self) -> Result<Vec<Bytes>, ClientError> {
        let all: Vec<Raw> = self.get("mempool").await?;
        all.iter().map(|raw| hex::decode(&raw.hex).map(Bytes::from).map_err(broken)).collect()
    }
}
