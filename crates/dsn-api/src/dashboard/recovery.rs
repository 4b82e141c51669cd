//! Recovers a block for the page, and streams a line of JSON for each step.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use dsn_chain::BlockId;
use dsn_node::{Node, Recovering};
use dsn_recovery::Strategy;
use futures::StreamExt;
use serde::{Deserialize, Serialize};

use crate::room;
use crate::selection::one_block;

/// A quiet recovery still gets a line this often, so that the page can tell it from a dead node.
const HEARTBEAT: Duration = Duration::from_millis(250);

#[derive(Deserialize)]
pub(super) struct Order {
    /// A height or a hash.
    block: String,
    strategy: String,
}

/// Everything so far, so that a slow reader can miss steps. The last has `bytes` or `error`.
#[derive(Serialize)]
struct Update {
    height: u32,
    hash: String,
    seconds: f64,
    transactions: u32,
    peeled: u32,
    codewords: u32,
    coded: u32,
    pieces: u32,
    wire_bytes: u64,
    round_trips: u32,
    curve: Vec<(u32, u32)>,
    degrees: BTreeMap<u32, u32>,
    peers: Vec<Sender>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    source: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize)]
struct Sender {
    peer: String,
    bytes: u64,
    codewords: u32,
    pieces: u32,
}

/// The recovery stops if the page goes away, since the stream owns it.
pub(super) async fn start(
    State(node): State<Node>,
    Json(order): Json<Order>,
) -> Result<Response, (StatusCode, String)> {
    let refuse = |why: String| (StatusCode::BAD_REQUEST, why);
    let strategy = order.strategy.parse::<Strategy>().map_err(|error| refuse(error.to_string()))?;
    let id = one_block(&node, &order.block).map_err(|error| refuse(error.to_string()))?;

    room::reserve(room::BLOCK).await;
    let watcher = Watcher { id, started: Instant::now(), recovering: node.recover(id, strategy) };
    let first = futures::stream::iter([watcher.update()]);
    let rest = futures::stream::unfold(Some(watcher), async |watcher| Some(watcher?.step().await));
    let lines = first.chain(rest).map(|update| serde_json::to_string(&update).map(|it| it + "\n"));
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)).into_response())
}

struct Watcher {
    id: BlockId,
    started: Instant,
    recovering: Recovering,
}

impl Watcher {
    /// The next update, and itself unless that was the last.
    async fn step(mut self) -> (Update, Option<Self>) {
        let running =
            tokio::time::timeout(HEARTBEAT, self.recovering.changed()).await.unwrap_or(true);
        let mut update = self.update();
        if running {
            return (update, Some(self));
        }
        match self.recovering.finish().await {
            Ok(recovered) => {
                update.transactions = recovered.block.transaction_count();
                update.peeled = update.transactions;
                update.source = Some(recovered.source);
                update.bytes = Some(recovered.block.bytes().len());
            }
            Err(error) => update.error = Some(error.to_string()),
        }
        (update, None)
    }

    fn update(&self) -> Update {
        let (progress, report) = (self.recovering.progress(), self.recovering.report());
        let peers = report.peers.iter().map(|sent| Sender {
            peer: sent.peer.to_string(),
            bytes: sent.bytes,
            codewords: sent.codewords,
            pieces: sent.pieces,
        });
        Update {
            height: self.id.height,
            hash: self.id.hash.to_string(),
            seconds: self.started.elapsed().as_secs_f64(),
            transactions: progress.transactions,
            peeled: progress.peeled,
            codewords: report.codewords,
            coded: report.coded,
            pieces: report.pieces,
            wire_bytes: report.wire_bytes,
            round_trips: report.round_trips,
            peers: peers.collect(),
            curve: report.curve,
            degrees: report.degrees,
            bytes: None,
            source: None,
            error: None,
        }
    }
}
