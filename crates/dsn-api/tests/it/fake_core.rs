//! As much of Bitcoin Core's RPC as following and proxying touch, with Core's own error texts.

use std::collections::HashMap;

use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Block, BlockHash, Network};
use serde_json::{Value, json};

use crate::support::Answer;

pub(crate) const PRUNED: (i64, &str) = (-1, "Block not available (pruned data)");
pub(crate) const WARMING_UP: (i64, &str) = (-28, "Loading block index…");

type Outcome = Result<Value, (i64, &'static str)>;

/// A regtest chain in which the longest branch wins.
pub(crate) struct FakeCore {
    blocks: HashMap<BlockHash, (usize, Block)>,
    best: Vec<BlockHash>,
    first_kept: usize,
}

impl FakeCore {
    pub(crate) fn new() -> Self {
        let genesis = bitcoin::constants::genesis_block(Network::Regtest);
        let hash = genesis.block_hash();
        Self { blocks: HashMap::from([(hash, (0, genesis))]), best: vec![hash], first_kept: 0 }
    }

    pub(crate) fn call(&mut self, method: &str, params: &Value) -> Outcome {
        let block = |at: usize| {
            let hash: Option<BlockHash> = params
                .get("blockhash")
                .unwrap_or(&params[at])
                .as_str()
                .and_then(|hash| hash.parse().ok());
            hash.and_then(|hash| self.blocks.get(&hash)).ok_or((-5, "Block not found"))
        };
        let height = params[0].as_u64().unwrap_or_default() as usize;
        match method {
            "getblockchaininfo" => Ok(json!({
                "chain": "regtest",
                "blocks": self.best.len() - 1,
                "bestblockhash": self.best.last().unwrap().to_string(),
                "pruned": true,
                "pruneheight": self.first_kept,
                "automatic_pruning": false,
            })),
            "getblockcount" => Ok(json!(self.best.len() - 1)),
            "getblockhash" => {
                let hash = self.best.get(height).ok_or((-8, "Block height out of range"))?;
                Ok(json!(hash.to_string()))
            }
            "getblockheader" if params[1] == false => Ok(json!(serialize_hex(&block(0)?.1.header))),
            "getblockheader" => Ok(json!({ "height": block(0)?.0, "not_invented_yet": true })),
            "getblock" if block(0)?.0 < self.first_kept => Err(PRUNED),
            "getblock" => Ok(json!(serialize_hex(&block(0)?.1))),
            "getrawtransaction" if block(2)?.0 < self.first_kept => Err(PRUNED),
            "gettxoutproof" if block(1)?.0 < self.first_kept => Err(PRUNED),
            "pruneblockchain" => {
                self.first_kept = height + 1;
                Ok(json!(height))
            }
            "submitblock" => {
                self.submit(deserialize_hex(params[0].as_str().unwrap()).unwrap());
                Ok(Value::Null)
            }
            "getwalletinfo" => Err((-18, "Requested wallet does not exist or is not loaded")),
            _ => Err((-32601, "Method not found")),
        }
    }

    fn submit(&mut self, block: Block) {
        let mut hash = block.block_hash();
        let height = self.blocks[&block.header.prev_blockhash].0 + 1;
        self.blocks.insert(hash, (height, block));
        if height == self.best.len() {
            self.best.push(hash);
            for height in (0..height).rev() {
                hash = self.blocks[&hash].1.header.prev_blockhash;
                self.best[height] = hash;
            }
        }
    }
}

/// Answers a request's calls, framed as Core frames them.
pub(crate) fn frame(request: &[u8], mut run: impl FnMut(&str, &Value) -> Outcome) -> Answer {
    let mut answer = |call: &Value| {
        let outcome = run(call["method"].as_str().unwrap(), &call["params"])
            .map_err(|(code, message)| json!({ "code": code, "message": message }));
        match (call["jsonrpc"] == "2.0", call.get("id"), outcome) {
            (true, None, _) => None,
            (true, id, Ok(result)) => Some(json!({ "jsonrpc": "2.0", "result": result, "id": id })),
            (true, id, Err(error)) => Some(json!({ "jsonrpc": "2.0", "error": error, "id": id })),
            (_, id, Ok(result)) => Some(json!({ "result": result, "error": null, "id": id })),
            (_, id, Err(error)) => Some(json!({ "result": null, "error": error, "id": id })),
        }
    };
    let body = match serde_json::from_slice(request).unwrap() {
        Value::Array(calls) => calls.iter().filter_map(answer).collect(),
        call => answer(&call).unwrap(),
    };
    let status = if body["error"].is_null() || body["jsonrpc"] == "2.0" { 200 } else { 500 };
    Answer::new(status, Some("application/json"), format!("{body}\n"))
}
