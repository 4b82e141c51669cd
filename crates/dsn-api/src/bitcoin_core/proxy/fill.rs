//! What an unpruned bitcoind with an index would have answered, where this one gives an error.

use std::collections::HashSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use bitcoin::{BlockHash, Txid};
use dsn_node::{FindError, Found};
use serde::Deserialize;
use serde_json::json;
use tracing::warn;

use super::Proxy;
use crate::bitcoin_core::envelope::{Handler, Invocation};
use crate::bitcoin_core::error::{Code, RpcError};
use crate::bitcoin_core::json::Outcome;
use crate::bitcoin_core::methods::transactions::{self, Lookup, Proof};
use crate::room;

/// How Core's versions say that they know a block and lack its body.
const NO_BODY: [&str; 3] =
    ["Block not available", "Block not found on disk", "Can't read block from disk"];
/// How they say that they have no index to look in.
const NO_INDEX: [&str; 2] =
    ["No such mempool transaction. Use -txindex", "Transaction not yet in block"];
/// The outputs that are asked about, in turn, to find one that is unspent. Most transactions have
/// few, and none that is relayed has more than these.
const OUTPUTS: [Range<u32>; 4] = [0..4, 4..64, 64..1024, 1024..12_000];
/// The most `gettxout` calls for one proof.
const MAX_PROBES: usize = 50_000;
/// What Core says when its index does not have a transaction.
const NOWHERE: &str =
    "No such mempool or blockchain transaction. Use gettransaction for wallet transactions.";
const CURE: &str = "restart dsn with --full-index";
const WARN_EVERY: Duration = Duration::from_secs(600);

impl Proxy<'_> {
    /// `None` leaves the client with bitcoind's error, which it may know how to handle.
    pub(super) async fn fill(&self, call: &Invocation<'_>, message: &str) -> Option<Outcome> {
        let says = |starts: &[&str]| starts.iter().any(|start| message.starts_with(start));
        let (service, method) = (self.service, call.method.as_str());
        let outcome = match method {
            "getrawtransaction" if says(&NO_INDEX) => {
                let lookup = Lookup::read(service, call).ok()?;
                match self.indexed(lookup.txid).await {
                    Ok(found) => lookup.answer(service, found.bytes, Some(found.block.hash)).await,
                    Err(error) => return self.explain(&error).map(Err),
                }
            }
            _ if !says(&NO_BODY) && !says(&NO_INDEX) => return None,
            "gettxoutproof" => {
                let proof = Proof::read(call).ok()?;
                let block = match proof.block {
                    Some(block) => block,
                    None if says(&NO_BODY) => self.block_with_a_coin(&proof.txids).await?,
                    None => self.indexed(proof.first).await.ok()?.block.hash,
                };
                proof.answer(service, block).await
            }
            _ => service.handle(call).await,
        };
        match outcome {
            Err(error) if !transactions::is_absence(&error) => {
                warn!(%method, "cannot fill a pruned answer: {}", error.message);
                None
            }
            settled => Some(settled),
        }
    }

    /// A transaction that an index knows, if bitcoind has accepted its block.
    async fn indexed(&self, txid: Txid) -> Result<Found, FindError> {
        let found = self.settled(|| self.service.node.find_transaction(txid, None)).await?;
        let position = self.service.position(found.block.hash).await;
        let is_confirmed = position.is_ok_and(|it| it.confirmations > 0);
        is_confirmed.then_some(found).ok_or(FindError::NotInChain)
    }

    /// The real cause of a failed lookup. bitcoind's advice is `-txindex`, which it cannot have while
    /// it prunes. A client that knows it to be pruned gets its words all the same.
    fn explain(&self, error: &FindError) -> Option<RpcError> {
        let (code, cause) = match error {
            _ if !self.service.reports_unpruned() => return None,
            FindError::NotInChain => return Some(Code::NotFound.because(NOWHERE)),
            FindError::NoIndex => {
                (Code::NotFound, format!("no node in the swarm runs with --txindex; {CURE}"))
            }
            FindError::NotIndexed { .. } => {
                (Code::NotFound, format!("no node with --txindex has it; {CURE}"))
            }
            // It may well exist, and the code of a miss would tell the client that it does not.
            other => (Code::Misc, other.to_string()),
        };
        let mut last = self.service.lacked_index.lock();
        if last.is_none_or(|at| at.elapsed() > WARN_EVERY) {
            *last = Some(Instant::now());
            warn!("cannot find a transaction for a client that gave no block: {cause}");
        }
        Some(code.because(format!(
            "No such mempool transaction, and dsn cannot find it in a block: {cause}"
        )))
    }

    /// The block that bitcoind has found by an unspent output, and does not name in its error.
    async fn block_with_a_coin(&self, txids: &HashSet<Txid>) -> Option<BlockHash> {
        #[derive(Deserialize)]
        struct Coin {
            bestblock: String,
            confirmations: u32,
        }
        #[derive(Deserialize)]
        struct Tip {
            height: u32,
        }
        room::reserve(room::BLOCK).await;
        let (bitcoind, mut left) = (self.bitcoind, MAX_PROBES);
        for outputs in OUTPUTS {
            let probe = |n| txids.iter().map(move |txid| json!([txid.to_string(), n, false]));
            let probes: Vec<_> = outputs.flat_map(probe).take(left).collect();
            left -= probes.len();
            let coins = bitcoind.batch::<Option<Coin>>("gettxout", probes).await;
            let coins = coins.inspect_err(|error| warn!("cannot find a proof's block: {error}"));
            let Some(coin) = coins.ok()?.into_iter().flatten().next() else { continue };
            let tip: Tip = bitcoind.call("getblockheader", json!([coin.bestblock])).await.ok()?;
            let height = tip.height.checked_sub(coin.confirmations.checked_sub(1)?)?;
            return bitcoind
                .call::<String>("getblockhash", json!([height]))
                .await
                .ok()?
                .parse()
                .ok();
        }
        None
    }
}
