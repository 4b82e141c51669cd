//! How much room to reserve for an answer of bitcoind's, whose size is known only once it is here.

use crate::bitcoin_core::envelope::{Call, Request};
use crate::room;

/// For any request. It limits how many answers of unexpected size can be on their way.
const REQUEST_BYTES: usize = 1 << 20;
const CALL_BYTES: usize = 4 << 10;

pub(super) fn rpc(request: &Request<'_>) -> usize {
    let calls = match request {
        Request::Single(call) => std::slice::from_ref(call),
        Request::Batch(calls) => calls,
    };
    let of = |call: &Call<'_>| match call.content.as_ref().map(|it| it.method.as_str()) {
        Ok("getblock" | "getblocktemplate") => room::BLOCK,
        Ok("getrawmempool") => room::ALL,
        _ => CALL_BYTES,
    };
    calls.iter().map(of).fold(REQUEST_BYTES, usize::saturating_add).min(room::ALL)
}

/// `path` is what follows `/rest/`. These need no login, so a route that is not known to be small
/// counts as large.
pub(super) fn rest(path: &str) -> usize {
    match path.split(['/', '.']).next() {
        Some("chaininfo" | "blockhashbyheight" | "deploymentinfo") => REQUEST_BYTES,
        Some("mempool") if !path.starts_with("mempool/info") => room::ALL,
        _ => room::BLOCK,
    }
}
