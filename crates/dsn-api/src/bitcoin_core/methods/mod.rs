//! The RPC methods that the node answers itself.

mod blocks;
mod chain;
mod mempool;
mod submit;
pub(super) mod transactions;

use super::envelope::{Handler, Invocation};
use super::error::{Code, RpcError};
use super::json::Outcome;
use super::service::Service;
use dsn_chain::Unknown;

impl Handler for Service {
    async fn handle(&self, call: &Invocation<'_>) -> Outcome {
        match call.method.as_str() {
            "getbestblockhash" => chain::best_block_hash(self, call),
            "getblock" => blocks::block(self, call).await,
            "getblockchaininfo" => chain::info(self, call),
            "getblockcount" => chain::block_count(self, call),
            "getblockhash" => chain::block_hash(self, call),
            "getblockheader" => blocks::header(self, call).await,
            "getchaintips" => chain::tips(self, call).await,
            "getnetworkinfo" => chain::network_info(self, call),
            "getrawmempool" => mempool::list(self, call).await,
            "getrawtransaction" => transactions::transaction(self, call).await,
            "gettxout" => transactions::output(self, call).await,
            "gettxoutproof" => transactions::proof(self, call).await,
            "sendrawtransaction" => submit::send(self, call).await,
            "testmempoolaccept" => submit::test(self, call).await,
            _ => Err(Code::UnknownMethod.because("Method not found")),
        }
    }
}

/// Core has no such answer, and each of its refusals would read as "spent". This code and text
/// match none of them.
fn cannot_tell(question: String, reason: &Unknown) -> RpcError {
    let why = match reason {
        Unknown::OutsideWindow { outpoint, window_start } => format!(
            "it knows outputs from block {window_start} on, and {outpoint} may be older; \
             give it a larger --window, or --bitcoind"
        ),
        other => other.to_string(),
    };
    Code::Misc.because(format!("This node cannot tell {question}: {why}"))
}
