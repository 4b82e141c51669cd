//! JSON-RPC 1.0 and 2.0 as Bitcoin Core frames them.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::value::RawValue;

use super::error::{Code, RpcError};
use super::json::{Kind, Object, Outcome, decode};
use crate::room;

const MAX_BATCH_CALLS: usize = 100_000;
/// A batch's answer is sent whole, as simple clients need its length first. Once it is this long,
/// the calls that remain fail.
pub(super) const MAX_BATCH_BYTES: usize = 128 << 20;
/// An answer that grew by doubling would leave its earlier copies in the allocator's heaps. So past
/// this length it takes [`MAPPED_BYTES`] at once.
const LONG_BATCH_BYTES: usize = 1 << 20;
/// Allocators map this much by itself: it takes memory only as it is written, and gives all back.
const MAPPED_BYTES: usize = 40 << 20;

/// A request's body.
pub(super) enum Request<'a> {
    Single(Call<'a>),
    Batch(Vec<Call<'a>>),
}

pub(super) struct Call<'a> {
    pub(super) envelope: Envelope<'a>,
    pub(super) content: Result<Invocation<'a>, RpcError>,
}

pub(super) struct Invocation<'a> {
    pub(super) method: String,
    /// An array or an object.
    pub(super) params: Option<&'a RawValue>,
}

/// What an answer repeats from its call.
#[derive(Clone, Copy)]
pub(super) struct Envelope<'a> {
    version_2: bool,
    id: Option<&'a RawValue>,
}

impl<'a> Request<'a> {
    /// A body that cannot be understood is a single call that has failed already.
    pub(super) fn parse(body: &'a [u8]) -> Self {
        let failed =
            |error| Self::Single(Call { envelope: Envelope::UNKNOWN, content: Err(error) });
        let Ok(value) = serde_json::from_slice(body) else {
            return failed(Code::Unparsable.because("Parse error"));
        };
        if Kind::of(value) == Kind::Object {
            return Self::Single(Call::parse(value));
        }
        match decode::<Vec<&RawValue>>(value) {
            None => failed(Code::Unparsable.because("Top-level object parse error")),
            Some(calls) if calls.len() > MAX_BATCH_CALLS => failed(
                Code::InvalidRequest
                    .because(format!("A batch may hold {MAX_BATCH_CALLS} calls: split this one")),
            ),
            Some(calls) => Self::Batch(calls.into_iter().map(Call::parse).collect()),
        }
    }

    /// Runs the calls in order and frames their outcomes.
    pub(super) async fn answer(&'a self, handler: &impl Handler) -> Response {
        let no_content = StatusCode::NO_CONTENT.into_response();
        let calls = match self {
            Self::Batch(calls) => calls,
            Self::Single(call) => {
                let outcome = call.run(handler).await;
                if call.content.is_ok() && call.envelope.is_notification() {
                    return no_content;
                }
                return json_response(call.status(&outcome), call.envelope.wrap(&outcome));
            }
        };
        let mut batch = Batch::default();
        for call in calls {
            let outcome = match batch.room() {
                Ok(()) => call.run(handler).await,
                Err(full) => Err(full),
            };
            if !call.envelope.is_notification() {
                batch.push(&call.envelope.wrap(&outcome));
            }
            drop(outcome);
            room::keep(batch.len()).await;
        }
        if batch.0.is_empty() && !calls.is_empty() { no_content } else { batch.into_response() }
    }
}

/// Whatever runs calls.
pub(super) trait Handler: Sync {
    fn handle(&self, invocation: &Invocation<'_>) -> impl Future<Output = Outcome> + Send;
}

impl<'a> Call<'a> {
    fn parse(value: &'a RawValue) -> Self {
        let mut envelope = Envelope::UNKNOWN;
        let content = Self::read(value, &mut envelope);
        Self { envelope, content: content.map_err(|why| Code::InvalidRequest.because(why)) }
    }

    /// Fills `envelope` as far as it gets, since even an error is framed with it.
    fn read(
        value: &'a RawValue,
        envelope: &mut Envelope<'a>,
    ) -> Result<Invocation<'a>, &'static str> {
        let call: Object<'_> = decode(value).ok_or("Invalid Request object")?;
        let given = |name| call.get(name).filter(|value| Kind::of(value) != Kind::Null);
        envelope.id = call.get("id");
        if let Some(version) = given("jsonrpc") {
            match decode::<String>(version).ok_or("jsonrpc field must be a string")?.as_str() {
                "1.0" => {}
                "2.0" => envelope.version_2 = true,
                _ => return Err("JSON-RPC version not supported"),
            }
        }
        let method = given("method").ok_or("Missing method")?;
        let method = decode(method).ok_or("Method must be a string")?;
        let params = given("params");
        if params.is_some_and(|params| !matches!(Kind::of(params), Kind::Array | Kind::Object)) {
            return Err("Params must be an array or object");
        }
        Ok(Invocation { method, params })
    }

    async fn run(&self, handler: &impl Handler) -> Outcome {
        handler.handle(self.content.as_ref().map_err(RpcError::clone)?).await
    }

    /// Version 2.0 reports a call's failure in the body alone.
    fn status(&self, outcome: &Outcome) -> StatusCode {
        match outcome.as_ref().map_err(|error| error.code) {
            Ok(_) => StatusCode::OK,
            Err(Code::InvalidRequest) => StatusCode::BAD_REQUEST,
            Err(_) if self.envelope.version_2 => StatusCode::OK,
            Err(Code::UnknownMethod) => StatusCode::NOT_FOUND,
            Err(_) => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }
}

impl Envelope<'_> {
    const UNKNOWN: Self = Self { version_2: false, id: Some(RawValue::NULL) };

    pub(super) fn is_notification(self) -> bool {
        self.version_2 && self.id.is_none()
    }

    fn wrap(self, outcome: &Outcome) -> String {
        /// The outer `Option` leaves a member out, and the inner one makes it null.
        #[derive(Serialize)]
        struct Answer<'a> {
            #[serde(skip_serializing_if = "Option::is_none")]
            jsonrpc: Option<&'static str>,
            #[serde(skip_serializing_if = "Option::is_none")]
            result: Option<Option<&'a RawValue>>,
            #[serde(skip_serializing_if = "Option::is_none")]
            error: Option<Option<&'a RpcError>>,
            #[serde(skip_serializing_if = "Option::is_none")]
            id: Option<&'a RawValue>,
        }
        let answer = Answer {
            jsonrpc: self.version_2.then_some("2.0"),
            result: (!self.version_2 || outcome.is_ok()).then_some(outcome.as_deref().ok()),
            error: (!self.version_2 || outcome.is_err()).then_some(outcome.as_ref().err()),
            id: self.id,
        };
        serde_json::to_string(&answer).expect("the members are JSON already")
    }
}

/// The answers to a batch, as they are made.
#[derive(Default)]
pub(super) struct Batch(String);

impl Batch {
    pub(super) fn room(&self) -> Result<(), RpcError> {
        if self.0.len() < MAX_BATCH_BYTES {
            return Ok(());
        }
        let why = format!("This batch's answer passed {MAX_BATCH_BYTES} bytes: send fewer calls");
        Err(Code::Misc.because(why))
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn push(&mut self, answer: &str) {
        if self.0.len() + answer.len() > LONG_BATCH_BYTES {
            // Without the address space for that, it grows as any string does.
            _ = self.0.try_reserve_exact(MAPPED_BYTES.saturating_sub(self.0.len()));
        }
        self.0.push(if self.0.is_empty() { '[' } else { ',' });
        self.0.push_str(answer);
    }
}

impl IntoResponse for Batch {
    fn into_response(mut self) -> Response {
        self.0.push_str(if self.0.is_empty() { "[]" } else { "]" });
        json_response(StatusCode::OK, self.0)
    }
}

pub(super) fn json_response(status: StatusCode, json: String) -> Response {
    (status, [(header::CONTENT_TYPE, "application/json")], line(json)).into_response()
}

/// Ends `text` with a newline, and leaves it no spare capacity.
pub(super) fn line(mut text: String) -> String {
    text.reserve_exact(1);
    text.push('\n');
    text.shrink_to_fit();
    text
}
