//! Passes calls to bitcoind, and fills in what it has pruned.
//!
//! An answer that needs no change goes back byte for byte.

mod estimate;
mod fill;
mod indexes;
mod rest;

use axum::body::Body;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use dsn_bitcoind::{Bitcoind, Error, Reply};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::envelope::{Batch, Call, Handler, Invocation, MAX_BATCH_BYTES, Request, json_response};
use super::error::Code;
use super::json::{Object, Outcome, decode, encode};
use super::service::Service;
use crate::room;

/// The methods that read a block's body.
const BLOCK_READERS: [&str; 3] = ["getblock", "getrawtransaction", "gettxoutproof"];
/// What `getblockchaininfo` has only on a pruned node.
const PRUNING_FIELDS: [&str; 3] = ["pruneheight", "automatic_pruning", "prune_target_size"];

pub(super) struct Proxy<'a> {
    pub(super) service: &'a Service,
    pub(super) bitcoind: &'a Bitcoind,
    /// Whether the login at bitcoind is the client's own, so that a refusal is the client's too.
    pub(super) as_client: bool,
}

impl Proxy<'_> {
    pub(super) async fn relay(&self, path: &str, body: Bytes) -> Response {
        let request = Request::parse(&body);
        room::reserve(estimate::rpc(&request)).await;
        let reply = match self.bitcoind.forward_unread(path, body.clone()).await {
            Ok(answer) if is_too_long(&answer) => return streamed(answer).await,
            Ok(answer) => Reply::read(answer, room::reserve).await,
            Err(error) => Err(error),
        };
        match reply {
            Ok(reply) => self.amend(&request, &reply).await.unwrap_or_else(|| unchanged(reply)),
            Err(Error::Unauthorized) if self.as_client => crate::guard::challenge(),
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
                room::keep(reply.body.len()).await;
                let (is_result, answer) = self.amend_one(invocation, answer).await?;
                let status = if is_result { StatusCode::OK } else { status_of(reply) };
                return Some(json_response(status, answer));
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
        room::keep(reply.body.len()).await;
        for (call, answer) in pairs {
            let amended = match self.amendable(call) {
                Some(invocation) if batch.room().is_ok() => {
                    self.amend_one(invocation, answer).await
                }
                _ => None,
            };
            batch.push(amended.as_ref().map_or(answer.get(), |(_, amended)| amended));
            drop(amended);
            room::keep(reply.body.len() + batch.len()).await;
        }
        Some(batch.into_response())
    }

    fn amendable<'c>(&self, call: &'c Call<'_>) -> Option<&'c Invocation<'c>> {
        call.content.as_ref().ok().filter(|Invocation { method, .. }| {
            BLOCK_READERS.contains(&method.as_str())
                || (self.service.reports_unpruned() && method == "getblockchaininfo")
                || (indexes::METHODS.contains(&method.as_str())
                    && self.service.node.full_index().is_some())
        })
    }

    /// A better answer in bitcoind's own envelope, if there is one, and whether it is a result.
    async fn amend_one(
        &self,
        invocation: &Invocation<'_>,
        answer: &RawValue,
    ) -> Option<(bool, String)> {
        #[derive(Deserialize)]
        struct Fault {
            message: String,
        }
        let mut answer: Object<'_> = decode(answer)?;
        let fault = answer.get("error").and_then(decode).map(|Fault { message }| message);
        let outcome = match invocation.method.as_str() {
            "getblockchaininfo" => Ok(without_pruning(answer.get("result")?)?),
            "getindexinfo" => self.index_info(invocation, answer.get("result")?)?,
            "gettxspendingprevout" => self.spenders(invocation, fault.as_deref()).await?,
            _ => self.fill(invocation, &fault?).await?,
        };
        let result = match outcome {
            Ok(result) => result,
            Err(error) => {
                let error = encode(&error).ok()?;
                answer.set("error", &error);
                return Some((false, serde_json::to_string(&answer).ok()?));
            }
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
        Some((true, serde_json::to_string(&answer).ok()?))
    }
}

fn without_pruning(info: &RawValue) -> Option<Box<RawValue>> {
    let mut info: Object<'_> = decode(info)?;
    info.set("pruned", RawValue::FALSE);
    PRUNING_FIELDS.iter().for_each(|field| info.remove(field));
    encode(&info).ok()
}

fn status_of(reply: &Reply) -> StatusCode {
    StatusCode::from_u16(reply.status).unwrap_or(StatusCode::BAD_GATEWAY)
}

/// Whether an answer is too long to hold. Core always says the length first.
fn is_too_long(answer: &reqwest::Response) -> bool {
    answer.content_length() > Some(MAX_BATCH_BYTES as u64)
}

/// Passes an answer on unchanged, as fast as the client reads it.
async fn streamed(answer: reqwest::Response) -> Response {
    // It ties up one of bitcoind's few connections, so it holds room that a stalled client loses.
    room::keep(room::BLOCK).await;
    let mut head = Response::new(()).into_parts().0;
    head.status = answer.status();
    for name in [header::CONTENT_TYPE, header::CONTENT_LENGTH] {
        head.headers.extend(answer.headers().get(&name).map(|value| (name, value.clone())));
    }
    let chunks = futures::stream::try_unfold(answer, async |mut answer| {
        answer.chunk().await.map(|chunk| chunk.map(|chunk| (chunk, answer)))
    });
    Response::from_parts(head, Body::from_stream(chunks))
}

fn unchanged(reply: Reply) -> Response {
    let status = status_of(&reply);
    let mut response = Response::new(reply.body.into());
    *response.status_mut() = status;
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
