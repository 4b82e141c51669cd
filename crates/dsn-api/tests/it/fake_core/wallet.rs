//! A watch-only wallet with one descriptor, `wpkh(XPUB/*)`, and the block filters.

use std::collections::{HashMap, HashSet};

use bitcoin::{Address, Amount, Network, OutPoint, ScriptBuf, Txid};
use serde_json::{Value, json};

use super::Outcome;
use super::chain::Chain;
use crate::bitcoind::{KEYPOOL, script_at};

const PRUNED: &str = "Can't rescan beyond pruned data. Use RPC call getblockchaininfo to determine your pruned height.";
/// An import reads at least the blocks of this many seconds before the tip.
const IMPORT_WINDOW: u32 = 2 * 60 * 60;

#[derive(Default)]
pub(super) struct Wallet {
    descriptor: String,
    /// The keys in use, and a pool of those that follow.
    scripts: Vec<ScriptBuf>,
    coins: HashMap<OutPoint, Amount>,
    spent: HashSet<OutPoint>,
    transactions: HashSet<Txid>,
}

fn script(descriptor: &str, index: u32) -> ScriptBuf {
    script_at(&descriptor["wpkh(".len()..descriptor.find('/').unwrap()].parse().unwrap(), index)
}

impl Wallet {
    pub(super) fn call(&mut self, chain: &Chain, method: &str, params: &Value) -> Outcome {
        Ok(match method {
            "getwalletinfo" => json!({ "txcount": self.transactions.len() }),
            "getbalances" => {
                let unspent = self.coins.iter().filter(|(coin, _)| !self.spent.contains(coin));
                json!({ "mine": { "trusted": unspent.map(|(_, value)| *value).sum::<Amount>().to_btc() } })
            }
            "importdescriptors" => {
                self.descriptor = params[0][0]["desc"].as_str().unwrap().into();
                self.top_up(0);
                let entries = (0..chain.best.len()).map(|height| chain.at(height));
                let since = chain.at(chain.best.len() - 1).block.header.time - IMPORT_WINDOW;
                let recent = entries.filter(|it| it.on_disk && it.block.header.time >= since);
                recent.flat_map(|it| &it.block.txdata).for_each(|it| self.read(it));
                json!([{ "success": true }])
            }
            "listdescriptors" => {
                let range = [0, self.scripts.len() - 1];
                json!({ "descriptors": [{ "desc": self.descriptor, "range": range }] })
            }
            _ => {
                let first = params[0].as_u64().unwrap() as usize;
                let last = params[1].as_u64().map_or(chain.best.len() - 1, |it| it as usize);
                if !(first..=last).all(|height| chain.at(height).on_disk) {
                    return Err((-1, PRUNED));
                }
                (first..=last)
                    .flat_map(|it| &chain.at(it).block.txdata)
                    .for_each(|it| self.read(it));
                json!({ "start_height": first, "stop_height": last })
            }
        })
    }

    fn top_up(&mut self, used: u32) {
        let more = self.scripts.len() as u32..used + KEYPOOL;
        self.scripts.extend(more.map(|index| script(&self.descriptor, index)));
    }

    fn read(&mut self, transaction: &bitcoin::Transaction) {
        let (txid, before) = (transaction.compute_txid(), self.coins.len() + self.spent.len());
        let inputs = transaction.input.iter().map(|input| input.previous_output);
        self.spent.extend(inputs.filter(|coin| self.coins.contains_key(coin)));
        for (vout, output) in (0..).zip(&transaction.output) {
            if let Some(index) = self.scripts.iter().position(|it| *it == output.script_pubkey) {
                self.coins.insert(OutPoint { txid, vout }, output.value);
                self.top_up(index as u32 + 1);
            }
        }
        if self.coins.len() + self.spent.len() > before {
            self.transactions.insert(txid);
        }
    }
}

/// `deriveaddresses`.
pub(super) fn addresses(params: &Value) -> Value {
    let [first, last] = [0, 1].map(|at| params[1][at].as_u64().unwrap() as u32);
    let scripts = (first..=last).map(|index| script(params[0].as_str().unwrap(), index));
    scripts.map(|it| Address::from_script(&it, Network::Regtest).unwrap().to_string()).collect()
}

/// `scanblocks`. A block matches by the scripts that it pays to and those that it spends.
pub(super) fn scan_filters(chain: &Chain, params: &Value) -> Value {
    let [first, last, keys] =
        [&params[2], &params[3], &params[1][0]["range"][1]].map(|it| it.as_u64().unwrap() as usize);
    let descriptor = params[1][0]["desc"].as_str().unwrap();
    let scripts = Vec::from_iter((0..=keys as u32).map(|index| script(descriptor, index)));
    let (mut coins, mut matches) = (HashSet::new(), Vec::new());
    for height in 0..=last {
        let mut matched = false;
        for transaction in &chain.at(height).block.txdata {
            matched |= transaction.input.iter().any(|it| coins.contains(&it.previous_output));
            for (vout, output) in (0..).zip(&transaction.output) {
                if scripts.contains(&output.script_pubkey) {
                    matched |= coins.insert(OutPoint { txid: transaction.compute_txid(), vout });
                }
            }
        }
        matches.extend((matched && height >= first).then(|| chain.best[height].to_string()));
    }
    json!({ "from_height": first, "to_height": last, "relevant_blocks": matches, "completed": true })
}
