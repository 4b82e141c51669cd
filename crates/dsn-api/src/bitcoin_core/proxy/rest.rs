//! Passes REST requests to bitcoind, and answers those that it cannot.

use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use dsn_bitcoind::Reply;

use super::{Proxy, estimate, is_too_long, streamed, unchanged, without_pruning};
use crate::bitcoin_core::envelope::json_response;
use crate::bitcoin_core::rest;
use crate::room;

const SPENT: &str = "spenttxouts/";

impl Proxy<'_> {
    /// `path` is what follows `/rest/`, decoded. A request with a body is a POST.
    pub(in crate::bitcoin_core) async fn relay_rest(
        &self,
        uri: &Uri,
        path: &str,
        body: Option<Bytes>,
    ) -> Response {
        let target = uri.path_and_query().map_or(uri.path(), |it| it.as_str());
        room::reserve(estimate::rest(path)).await;
        self.note_indexer(path);
        let reply = match self.bitcoind.forward_anonymously(target, body).await {
            Ok(answer) if is_too_long(&answer) => return streamed(answer).await,
            Ok(answer) => Reply::read(answer, room::reserve).await,
            Err(error) => Err(error),
        };
        let reply = match reply {
            Ok(reply) if reply.status == 200 && path == "chaininfo.json" => {
                return self.chain_info(&reply).unwrap_or_else(|| unchanged(reply));
            }
            Ok(reply) if is_final(path, &reply) => return unchanged(reply),
            other => other,
        };
        match (rest::answer(self.service, path, uri.query()).await, reply) {
            // If the swarm lacks the block too, the client gets bitcoind's words for that.
            (Some(Err(own)), Ok(reply)) if own.is_not_found() && has_own_words(&reply) => {
                unchanged(reply)
            }
            (Some(own), _) => own.into_response(),
            (None, Ok(reply)) => unchanged(reply),
            (None, Err(error)) => {
                (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\r\n")).into_response()
            }
        }
    }

    /// Only an indexer asks for spent outputs, so such a request shows how far it has got.
    fn note_indexer(&self, path: &str) {
        let hash = path.strip_prefix(SPENT).and_then(|it| it.split('.').next()?.parse().ok());
        // electrs asks about genesis whenever it starts.
        if let Some(block) =
            hash.and_then(|it| self.service.locate(it).ok()).filter(|it| it.id.height > 0)
        {
            self.bitcoind.indexer_is_at(block.id.height);
        }
    }

    fn chain_info(&self, reply: &Reply) -> Option<Response> {
        let info =
            serde_json::from_slice(&reply.body).ok().filter(|_| self.service.reports_unpruned());
        Some(json_response(StatusCode::OK, without_pruning(info?)?.to_string()))
    }
}

/// Whether bitcoind's answer is one that this node cannot better.
fn is_final(path: &str, reply: &Reply) -> bool {
    let wants_body = ["block/", "blockpart/", SPENT].iter().any(|it| path.starts_with(it));
    matches!(reply.status, 200 | 400) || (has_own_words(reply) && !wants_body)
}

/// Without `rest=1`, Core answers every route with an empty 404.
fn has_own_words(reply: &Reply) -> bool {
    reply.status == 404 && reply.content_type.as_deref() == Some("text/plain")
}
