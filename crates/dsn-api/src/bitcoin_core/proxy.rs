//! Passes calls to bitcoind, and fills in what it has pruned.
//!
//! An answer that needs no change goes back byte for byte.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use dsn_bitcoind::{Bitcoind, Reply};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;
use tracing::warn;

use super::envelope::{Batch, Call, Handler, Invocation, Request, json_response};
use super::error::Code;
use super::json::{Kind, Object, Outcome, decode, encode};
use super::service::Service;

/// The methods that read a block's body.
const BLOCK_READERS: [&str; 3] = ["getblock", "getrawtransaction", "gettxoutproof"];
/// How Core's versions say that they know a block and lack its body.
const NO_BODY: [&str; 3] =
    ["Block not available", "Block not found on disk", "Can't read block from disk"];
/// What `getblockchaininfo` has only on a pruned node.
const PRUNING_FIELDS: [&str; 3] = ["pruneheight", "automatic_pruning", "prune_target_size"];

pub(super) struct Proxy<'a> {
    pub(super) service: &'a Service,
    pub(super) bitcoind: &'a Bitcoind,
}

impl Proxy<'_> {
    pub(super) async fn relay(&self, path: &str, body: Bytes) -> Response {
        let request = Request::parse(&body);
        match self.bitcoind.forward(path, body.clone()).await {
            Ok(reply) => self.amend(&request, &reply).await.unwrap_or_else(|| unchanged(reply)),
            Err(error) if error.is_undelivered() => {
                request.answer(&Absent { service: self.service, why: error.to_string() }).await
            }
            // The call may have spent money, so this must not look like an invitation to retry.
            Err(error) => (StatusCode::BAD_GATEWAY, format!("{error}\n")).into_response(),
        }
    }

    async fn amend(&self, request: &Request<'_>, reply: &Reply) -> Option<Response> {
        let calls = match request {
            Request::Batch(calls) => calls,
            Request::Single(call) => {
                let invocation = self.amendable(call)?;
                let answer = serde_json::from_slice(&reply.body).ok()?;
                return Some(json_response(
                    StatusCode::OK,
                    self.amend_one(invocation, answer).await?,
                ));
            }
        };
        calls.iter().find_map(|call| self.amendable(call))?;
        // Core answers in order, and ids may repeat. Before version 28 it answers notifications too.
        let answers: Vec<&RawValue> = serde_json::from_slice(&reply.body).ok()?;
        let answers_all = answers.len() == calls.len();
        let answered = calls.iter().filter(|call| answers_all || !call.envelope.is_notification());
        if answered.clone().count() != answers.len() {
            return None;
        }
        let pairs: Vec<_> = answered.zip(answers).collect();
        let mut batch = Batch::default();
        for (call, answer) in pairs {
            let amended = match self.amendable(call) {
                Some(invocation) if batch.room().is_ok() => {
                    self.amend_one(invocation, answer).await
                }
                _ => None,
            };
            batch.push(amended.as_deref().unwrap_or(answer.get()));
        }
        Some(batch.into_response())
    }

    fn amendable<'c>(&self, call: &'c Call<'_>) -> Option<&'c Invocation<'c>> {
        call.content.as_ref().ok().filter(|Invocation { method, .. }| {
            BLOCK_READERS.contains(&method.as_str())
                || (self.service.report_unpruned && method == "getblockchaininfo")
        })
    }

    /// A better answer in bitcoind's own envelope, if there is one.
    async fn amend_one(&self, invocation: &Invocation<'_>, answer: &RawValue) -> Option<String> {
        let mut answer: Object<'_> = decode(answer)?;
        let result = if invocation.method == "getblockchaininfo" {
            without_pruning(answer.get("result")?)?
        } else {
            self.fill(invocation, answer.get("error")?).await?
        };
        if answer.get("result").is_some() {
            answer.set("result", &result);
            answer
                .0
                .iter_mut()
                .filter(|(key, _)| key == "error")
                .for_each(|m| m.1 = RawValue::NULL);
        } else {
            *answer.0.iter_mut().find(|(key, _)| key == "error")? = ("result".into(), &result);
        }
        serde_json::to_string(&answer).ok()
    }

    /// If the swarm fails too, the client gets bitcoind's error, which it may know how to handle.
    async fn fill(&self, invocation: &Invocation<'_>, error: &RawValue) -> Option<Box<RawValue>> {
        #[derive(Deserialize)]
        struct Fault {
            message: String,
        }
        let Fault { message } = decode(error)?;
        NO_BODY.iter().find(|start| message.starts_with(*start))?;
        let method = &invocation.method;
        let result = self.service.handle(invocation).await;
        let result = result
            .inspect_err(|e| warn!(%method, "cannot fill a pruned answer: {}", e.message))
            .ok()?;
        if method == "getblock" && Kind::of(&result) == Kind::Object {
            return self.with_bitcoinds_header(&result).await.or(Some(result));
        }
        Some(result)
    }

    /// bitcoind still has the header. Its view of it keeps the block consistent with the client's
    /// other answers, and brings fields that this node does not know.
    async fn with_bitcoinds_header(&self, block: &RawValue) -> Option<Box<RawValue>> {
        let mut block: Object<'_> = decode(block)?;
        let call = json!({ "id": 0, "method": "getblockheader", "params": [block.get("hash")?] });
        let reply = self.bitcoind.forward("/", call.to_string().into()).await.ok()?;
        let answer: Object<'_> = serde_json::from_slice(&reply.body).ok()?;
        let header: Object<'_> = decode(answer.get("result")?)?;
        if header.get("nextblockhash").is_none() {
            block.remove("nextblockhash");
        }
        // Its count is 0 for a block that it never downloaded.
        for (name, value) in header.0.iter().filter(|(name, _)| name != "nTx") {
            block.set(name, value);
        }
        encode(&block).ok()
    }
}

fn without_pruning(info: &RawValue) -> Option<Box<RawValue>> {
    let mut info: Object<'_> = decode(info)?;
    info.set("pruned", RawValue::FALSE);
    PRUNING_FIELDS.iter().for_each(|field| info.remove(field));
    encode(&info).ok()
}

fn unchanged(reply: Reply) -> Response {
    let mut response = Response::new(reply.body.into());
    *response.status_mut() = StatusCode::from_u16(reply.status).unwrap_or(StatusCode::BAD_GATEWAY);
    if let Some(kind) = reply.content_type.and_then(|kind| HeaderValue::try_from(kind).ok()) {
        response.headers_mut().insert(header::CONTENT_TYPE, kind);
    }
    response
}

/// Answers while bitcoind is away. Blocks are the same whoever serves them. Everything else gets
/// the code of Core's warm-up, which clients wait out.
struct Absent<'a> {
    service: &'a Service,
    why: String,
}

impl Handler for Absent<'_> {
    async fn handle(&self, invocation: &Invocation<'_>) -> Outcome {
        if invocation.method == "getblock"
            && let Ok(block) = self.service.handle(invocation).await
        {
            return Ok(block);
        }
        Err(Code::WarmingUp.because(&self.why))
    }
}
