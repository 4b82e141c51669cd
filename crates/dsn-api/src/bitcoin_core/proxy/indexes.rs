//! Core's `txindex` and `txospenderindex`, answered from the node's index of the whole chain.
//!
//! A pruned bitcoind can have neither. The swarm's `--txindex` nodes are never passed off as one,
//! since they cannot say that a transaction does not exist.

use std::time::{Duration, Instant};

use bitcoin::OutPoint;
use dsn_node::{FindError, Found};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::Proxy;
use crate::bitcoin_core::envelope::Invocation;
use crate::bitcoin_core::error::{Code, RpcError};
use crate::bitcoin_core::json::{Kind, Outcome, decode, encode};
use crate::bitcoin_core::params::Param;
use crate::room;

pub(super) const METHODS: [&str; 2] = ["getindexinfo", "gettxspendingprevout"];
const INDEXES: [&str; 2] = ["txindex", "txospenderindex"];
const NO_SPENDER_INDEX: &str = "Mempool lacks a relevant spend";
/// Each may take the recovery of a block.
const MAX_OUTPUTS: usize = 1000;
/// How long a search waits for the index to get the blocks that bitcoind has just accepted.
const CATCH_UP: Duration = Duration::from_secs(10);
const CATCH_UP_BLOCKS: u32 = 6;
const PAUSE: Duration = Duration::from_millis(100);

impl Proxy<'_> {
    /// bitcoind's own indexes, and this node's.
    pub(super) fn index_info(&self, call: &Invocation<'_>, theirs: &RawValue) -> Option<Outcome> {
        let [only] = call.bind([Param::optional("index_name", Kind::String)]).ok()?;
        let (only, index) = (only.text().unwrap_or_default(), self.service.node.full_index()?);
        let mut all: serde_json::Map<String, Value> = decode(theirs)?;
        for name in INDEXES.into_iter().filter(|name| only.is_empty() || only == *name) {
            let state = json!({ "synced": index.ready, "best_block_height": index.height });
            all.entry(name).or_insert(state);
        }
        Some(encode(&all))
    }

    /// `gettxspendingprevout`. bitcoind has checked the arguments, and answered with `fault` or not.
    pub(super) async fn spenders(
        &self,
        call: &Invocation<'_>,
        fault: Option<&str>,
    ) -> Option<Outcome> {
        let params: Value = decode(call.params?)?;
        let outputs = params.get(0).or(params.get("outputs")).or(params["args"].get(0))?;
        let options = params.get(1).or(params.get("options")).unwrap_or(&params);
        if options["mempool_only"] == true
            || fault.is_some_and(|it| !it.starts_with(NO_SPENDER_INDEX))
        {
            return None;
        }
        Some(self.search_spenders(outputs, options["return_spending_tx"] == true).await)
    }

    async fn search_spenders(&self, outputs: &Value, with_transaction: bool) -> Outcome {
        let options = json!({ "mempool_only": true, "return_spending_tx": with_transaction });
        let in_mempool =
            self.bitcoind.call("gettxspendingprevout", json!([outputs, options])).await;
        let in_mempool: Vec<Value> = in_mempool.map_err(|it| Code::Misc.because(it.to_string()))?;
        // Core lists those that the mempool spends first.
        let (mut answers, open): (Vec<_>, Vec<_>) =
            in_mempool.into_iter().partition(|it| it.get("spendingtxid").is_some());
        if open.len() > MAX_OUTPUTS {
            return Err(
                Code::InvalidParameter.because(format!("Ask about at most {MAX_OUTPUTS} outputs"))
            );
        }
        let mut bytes = 0;
        for mut answer in open {
            let outpoint = outpoint_of(&answer)
                .ok_or_else(|| RpcError::internal("bitcoind named no output"))?;
            match self.settled(|| self.service.node.find_spender(outpoint)).await {
                Ok(found) => {
                    answer["spendingtxid"] =
                        json!(dsn_chain::txid(&found.bytes).map(|it| it.to_string()));
                    if with_transaction {
                        bytes += 4 * found.bytes.len();
                        if bytes > room::ALL {
                            return Err(Code::Misc
                                .because("The answer is too long; ask about fewer outputs"));
                        }
                        room::reserve(room::BLOCK + bytes).await;
                        answer["spendingtx"] = hex::encode(&found.bytes).into();
                    }
                    answer["blockhash"] = found.block.hash.to_string().into();
                }
                Err(FindError::NotInChain) => {}
                Err(error) => {
                    return Err(
                        Code::Misc.because(format!("Cannot tell what spends {outpoint}: {error}"))
                    );
                }
            }
            answers.push(answer);
        }
        encode(&answers)
    }

    /// Searches until a miss is about bitcoind's own tip. A transaction that has just left its
    /// mempool for a block would otherwise be in neither.
    pub(super) async fn settled<F: Future<Output = Result<Found, FindError>>>(
        &self,
        search: impl Fn() -> F,
    ) -> Result<Found, FindError> {
        room::reserve(room::BLOCK).await;
        let began = Instant::now();
        loop {
            let tip = self.service.node.validated_tip();
            let height = tip.map_or(0, |tip| tip.height);
            let next = match search().await {
                Err(FindError::Indexing { next }) if next + CATCH_UP_BLOCKS > height => next,
                Err(FindError::NotInChain) => {
                    let theirs = self.bitcoind.call::<String>("getbestblockhash", json!([])).await;
                    if theirs.is_ok_and(|it| Some(it) == tip.map(|tip| tip.hash.to_string())) {
                        return Err(FindError::NotInChain);
                    }
                    height + 1
                }
                other => return other,
            };
            if began.elapsed() > CATCH_UP {
                return Err(FindError::Indexing { next });
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}

fn outpoint_of(output: &Value) -> Option<OutPoint> {
    let (txid, vout) = (output["txid"].as_str()?, output["vout"].as_u64()?);
    Some(OutPoint { txid: txid.parse().ok()?, vout: vout.try_into().ok()? })
}
