//! What an unpruned bitcoind with an index would have answered, where this one gives an error.

use std::collections::HashSet;
use std::ops::Range;

use bitcoin::{BlockHash, Txid};
use serde::Deserialize;
use serde_json::json;
use tracing::warn;

use super::Proxy;
use crate::bitcoin_core::envelope::{Handler, Invocation};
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

impl Proxy<'_> {
    /// `None` leaves the client with bitcoind's error, which it may know how to handle.
    pub(super) async fn fill(&self, call: &Invocation<'_>, message: &str) -> Option<Outcome> {
        let says = |starts: &[&str]| starts.iter().any(|start| message.starts_with(start));
        let (service, method) = (self.service, call.method.as_str());
        let outcome = match method {
            "getrawtransaction" if says(&NO_INDEX) => {
                let lookup = Lookup::read(service, call).ok()?;
                let (block, bytes) = self.indexed(lookup.txid).await?;
                lookup.answer(service, bytes, Some(block)).await
            }
            _ if !says(&NO_BODY) && !says(&NO_INDEX) => return None,
            "gettxoutproof" => {
                let proof = Proof::read(call).ok()?;
                let block = match proof.block {
                    Some(block) => block,
                    None if says(&NO_BODY) => self.block_with_a_coin(&proof.txids).await?,
                    None => self.indexed(proof.first).await?.0,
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

    /// A transaction that the swarm's indexes know, if bitcoind has accepted its block.
    async fn indexed(&self, txid: Txid) -> Option<(BlockHash, bytes::Bytes)> {
        room::reserve(room::BLOCK).await;
        let found = self.service.node.find_transaction(txid, None).await.ok()?;
        let confirmations = self.service.position(found.block.hash).await.ok()?.confirmations;
        (confirmations > 0).then_some((found.block.hash, found.bytes))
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
