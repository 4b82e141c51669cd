//! The stand-in's blocks: which it knows, which it has, and which it takes for valid.

use std::collections::HashMap;

use bitcoin::block::Header;
use bitcoin::consensus::encode::{deserialize_hex, serialize, serialize_hex};
use bitcoin::{Amount, Block, BlockHash, MerkleBlock, Network, OutPoint, Transaction, Txid};
use serde_json::{Value, json};

use super::{Outcome, PRUNED};
use crate::made::spent_by;
use crate::support::Answer;

const ALWAYS_KEPT: usize = 288;
const NO_INDEX: &str = "No such mempool transaction. Use -txindex or provide a block hash to enable \
    blockchain transaction queries. Use gettransaction for wallet transactions.";

const NO_SPENDERS: &str = "Mempool lacks a relevant spend, and txospenderindex is unavailable.";

pub(super) struct Entry {
    height: usize,
    /// It has no transactions until its body has come. Pruning leaves them here, for the indexes.
    pub(super) block: Block,
    pub(super) on_disk: bool,
    invalid: bool,
}

/// A regtest chain in which the longest valid branch wins.
pub(super) struct Chain {
    /// As `-prune`: 0 for never, 1 for on request, or else a size.
    prune: u64,
    entries: HashMap<BlockHash, Entry>,
    /// In the order of arrival, which breaks ties.
    order: Vec<BlockHash>,
    pub(super) best: Vec<BlockHash>,
    best_header: usize,
    first_kept: usize,
    /// The blocks up to this height count as valid without their bodies.
    snapshot: usize,
}

impl Chain {
    pub(super) fn new(prune: u64) -> Self {
        let block = bitcoin::constants::genesis_block(Network::Regtest);
        let hash = block.block_hash();
        let entries = [(hash, Entry { height: 0, block, on_disk: true, invalid: false })].into();
        let (order, best) = (vec![hash], vec![hash]);
        Self { prune, entries, order, best, best_header: 0, first_kept: 0, snapshot: 0 }
    }

    pub(super) fn at(&self, height: usize) -> &Entry {
        &self.entries[&self.best[height]]
    }

    fn find(&self, hash: &Value) -> Result<&Entry, (i64, &'static str)> {
        let hash: Option<BlockHash> = hash.as_str().and_then(|hash| hash.parse().ok());
        hash.and_then(|hash| self.entries.get(&hash)).ok_or((-5, "Block not found"))
    }

    fn body(&self, hash: &Value) -> Result<&Block, (i64, &'static str)> {
        match self.find(hash)? {
            Entry { on_disk: true, block, .. } => Ok(block),
            Entry { block, .. } if !block.txdata.is_empty() => Err(PRUNED),
            _ => Err((-1, "Block not available (not fully downloaded)")),
        }
    }

    pub(super) fn call(&mut self, method: &str, params: &Value) -> Outcome {
        let first = params.get("blockhash").unwrap_or(&params[0]);
        let (tip, height) = (self.best.len() - 1, first.as_u64().unwrap_or_default() as usize);
        match method {
            "getblockchaininfo" => Ok(self.info()),
            "getblockcount" => Ok(json!(tip)),
            "getbestblockhash" => Ok(json!(self.best[tip].to_string())),
            // Its mempool is always empty.
            "gettxspendingprevout" if params[1]["mempool_only"] == false => Err((-1, NO_SPENDERS)),
            "gettxspendingprevout" => Ok(first.clone()),
            "getblockhash" => Ok(json!(
                self.best.get(height).ok_or((-8, "Block height out of range"))?.to_string()
            )),
            "getblockheader" if params[1] == false => {
                Ok(json!(serialize_hex(&self.find(first)?.block.header)))
            }
            "getblockheader" => {
                let Entry { height, block, .. } = self.find(first)?;
                let active = self.best.get(*height) == Some(&block.block_hash());
                let confirmations = if active { (tip + 1 - height) as i64 } else { -1 };
                Ok(json!({
                    "height": height,
                    "confirmations": confirmations,
                    "nTx": block.txdata.len(),
                    "not_invented_yet": true,
                }))
            }
            "getblock" => Ok(json!(serialize_hex(self.body(first)?))),
            "getrawtransaction" if params[2].is_null() => Err((-5, NO_INDEX)),
            "getrawtransaction" => {
                let entry = self.find(&params[2]).or(Err((-5, "Block hash not found")))?;
                assert!(!entry.on_disk, "the stand-in renders no transaction");
                Err((-1, "Block not available"))
            }
            "gettxout" => {
                let coins = self.coins(first).into_iter();
                let mut coins = coins.filter(|(_, coin)| params[1] == coin.vout);
                let best = self.best[tip].to_string();
                let describe =
                    |(at, _)| json!({ "bestblock": best, "confirmations": tip + 1 - at });
                Ok(coins.next().map(describe).unwrap_or_default())
            }
            "gettxoutproof" => {
                let coin = first.as_array().unwrap().iter().flat_map(|it| self.coins(it)).next();
                let by_coin = coin.map(|(height, _)| json!(self.best[height].to_string()));
                let block = params.get(1).or(by_coin.as_ref());
                let block = self.body(block.ok_or((-5, "Transaction not yet in block"))?)?;
                let is_wanted =
                    |txid: &Txid| first.as_array().unwrap().contains(&json!(txid.to_string()));
                Ok(json!(serialize_hex(&MerkleBlock::from_block_with_predicate(block, is_wanted))))
            }
            "pruneblockchain" if self.prune == 0 => {
                Err((-1, "Cannot prune blocks because node is not in prune mode."))
            }
            "pruneblockchain" => {
                let last = height.min(tip.saturating_sub(ALWAYS_KEPT));
                if last > 0 {
                    self.entries.values_mut().for_each(|it| it.on_disk &= it.height > last);
                    self.first_kept = self.first_kept.max(last + 1);
                }
                Ok(json!(self.first_kept as i64 - 1))
            }
            "submitheader" => {
                self.enter(deserialize_hex(first.as_str().unwrap()).unwrap());
                Ok(self.choose())
            }
            "submitblock" => Ok(self.submit(deserialize_hex(first.as_str().unwrap()).unwrap())),
            "invalidateblock" | "reconsiderblock" => {
                let hash = self.find(first)?.block.block_hash();
                self.entries.get_mut(&hash).unwrap().invalid = method == "invalidateblock";
                Ok(self.choose())
            }
            "dumptxoutset" => {
                Ok(json!(std::fs::write(first.as_str().unwrap(), tip.to_string()).ok()))
            }
            "loadtxoutset" => {
                let snapshot = std::fs::read_to_string(first.as_str().unwrap());
                self.snapshot = snapshot.unwrap().parse().unwrap();
                Ok(self.choose())
            }
            _ => Err((-32601, "Method not found")),
        }
    }

    /// As Core 31 gives it, with no word of a snapshot.
    fn info(&self) -> Value {
        let mut info = json!({
            "chain": "regtest",
            "blocks": self.best.len() - 1,
            "headers": self.best_header,
            "bestblockhash": self.best.last().unwrap().to_string(),
            "size_on_disk": self.entries.values().filter(|it| it.on_disk).map(|it| it.block.total_size()).sum::<usize>(),
            "pruned": self.prune > 0,
        });
        if self.prune > 0 {
            info["pruneheight"] = self.first_kept.into();
            info["automatic_pruning"] = (self.prune > 1).into();
        }
        info
    }

    /// The unspent outputs of a transaction, with its height.
    fn coins(&self, txid: &Value) -> Vec<(usize, OutPoint)> {
        let txid = txid.as_str().unwrap().parse().unwrap();
        let of_block = |height| self.at(height).block.txdata.iter().map(move |it| (height, it));
        let all = || (0..self.best.len()).flat_map(of_block);
        let is_it = |(_, it): &(_, &Transaction)| it.compute_txid() == txid;
        let Some((height, transaction)) = all().find(is_it) else { return Vec::new() };
        let spent =
            Vec::from_iter(all().flat_map(|(_, it)| &it.input).map(|it| it.previous_output));
        let outputs = (0..transaction.output.len() as u32).map(|vout| OutPoint { txid, vout });
        outputs.filter(|it| !spent.contains(it)).map(|it| (height, it)).collect()
    }

    fn enter(&mut self, header: Header) -> &mut Entry {
        let height = self.entries[&header.prev_blockhash].height + 1;
        self.entries.entry(header.block_hash()).or_insert_with(|| {
            self.order.push(header.block_hash());
            let block = Block { header, txdata: Vec::new() };
            Entry { height, block, on_disk: false, invalid: false }
        })
    }

    fn submit(&mut self, block: Block) -> Value {
        let reward: Amount = block.txdata[0].output.iter().map(|output| output.value).sum();
        let (hash, entry) = (block.block_hash(), self.enter(block.header));
        if entry.on_disk {
            return "duplicate".into();
        }
        (entry.block, entry.on_disk) = (block, true);
        entry.invalid = reward > Amount::from_int_btc(60);
        let invalid = entry.invalid;
        let extends = self.best.last() == Some(&self.entries[&hash].block.header.prev_blockhash);
        self.choose();
        match (invalid, extends) {
            (true, _) => "bad-cb-amount".into(),
            (false, true) => Value::Null,
            (false, false) => "inconclusive".into(),
        }
    }

    /// Finds the best header and the best chain again.
    fn choose(&mut self) -> Value {
        // For each header with no invalid ancestor, whether all their bodies have come.
        let mut sound = HashMap::from([(self.order[0], true)]);
        let mut tip = self.order[0];
        self.best_header = 0;
        for hash in &self.order[1..] {
            let Entry { height, block, invalid, .. } = &self.entries[hash];
            let Some(&below) = sound.get(&block.header.prev_blockhash).filter(|_| !invalid) else {
                continue;
            };
            let whole = below && (!block.txdata.is_empty() || *height <= self.snapshot);
            sound.insert(*hash, whole);
            self.best_header = self.best_header.max(*height);
            if whole && *height > self.entries[&tip].height {
                tip = *hash;
            }
        }
        self.best.resize(self.entries[&tip].height + 1, tip);
        for slot in self.best.iter_mut().rev() {
            (*slot, tip) = (tip, self.entries[&tip].block.header.prev_blockhash);
        }
        Value::Null
    }

    /// Raw blocks, spent outputs, the chain's state, and two routes that a DSN does not have.
    pub(super) fn rest(&self, route: &str, body: &[u8]) -> Option<Answer> {
        let text = |status, text: String| Answer::new(status, Some("text/plain"), text);
        let json = |value: Value| Answer::new(200, Some("application/json"), format!("{value}\n"));
        Some(match route.split(['/', '.']).collect::<Vec<_>>()[..] {
            ["chaininfo", "json"] => json(self.info()),
            ["mempool", "contents", "json?verbose=false"] => json(json!([])),
            ["getutxos", "json"] if !body.is_empty() => {
                text(400, "Error: empty request\r\n".into())
            }
            ["spenttxouts", hash, "bin"] => match self.find(&hash.into()) {
                Err(_) => text(404, format!("{hash} not found\r\n")),
                Ok(it) if !it.on_disk && it.height > 0 => {
                    text(404, format!("{hash} undo not available\r\n"))
                }
                Ok(it) => {
                    let known = self.entries.values().map(|it| &it.block);
                    Answer::new(200, Some("application/octet-stream"), spent_by(&it.block, known))
                }
            },
            [kind @ ("block" | "blockpart"), hash, _] => match self.body(&hash.into()) {
                Err((-5, _)) => text(404, format!("{hash} not found\r\n")),
                Err((_, why)) => text(404, format!("{}\r\n", why.replace("Block", hash))),
                Ok(_) if kind == "blockpart" => return None,
                Ok(block) => Answer::new(200, Some("application/octet-stream"), serialize(block)),
            },
            _ => return None,
        })
    }
}
