//! Regtest's consensus rules, with scripts run by Bitcoin Core's own library.

use std::collections::HashMap;

use bitcoin::block::Header;
use bitcoin::constants::genesis_block;
use bitcoin::script::Builder;
use bitcoin::{Amount, Block, Network, OutPoint, ScriptBuf, Transaction, TxOut, Weight};
use bitcoinconsensus::{Utxo, VERIFY_ALL_PRE_TAPROOT, VERIFY_TAPROOT};

pub(crate) struct Validator {
    height: u32,
    tip: Header,
    /// Each output with its height and whether a coinbase made it.
    unspent: HashMap<OutPoint, (TxOut, u32, bool)>,
    pub(crate) spends: Vec<Spend>,
}

pub(crate) struct Spend {
    pub(crate) script: ScriptBuf,
    pub(crate) age: u32,
}

impl Validator {
    pub(crate) fn new() -> Self {
        let tip = genesis_block(Network::Regtest).header;
        Self { height: 0, tip, unspent: HashMap::new(), spends: Vec::new() }
    }

    /// Panics unless `block` is a valid next block.
    pub(crate) fn connect(&mut self, block: &Block) {
        self.height += 1;
        assert_eq!(block.header.prev_blockhash, self.tip.block_hash());
        assert_eq!(block.header.bits, self.tip.bits);
        assert!(block.header.time > self.tip.time);
        block.header.validate_pow(self.tip.target()).unwrap();
        assert!(block.check_merkle_root() && block.check_witness_commitment());
        assert!(block.weight() <= Weight::MAX_BLOCK);
        self.tip = block.header;

        let coinbase = &block.txdata[0];
        let script = coinbase.input[0].script_sig.as_bytes();
        assert!(coinbase.is_coinbase() && (2..=100).contains(&script.len()));
        assert!(script.starts_with(Builder::new().push_int(self.height.into()).as_bytes()));

        let mut reward = Amount::from_sat(5_000_000_000 >> (self.height / 150));
        let mut sigops = 0;
        for tx in &block.txdata {
            sigops += tx.total_sigop_cost(|spent| Some(self.unspent.get(spent)?.0.clone()));
            if tx != coinbase {
                reward += self.spend(tx).checked_sub(paid(tx)).expect("outputs exceed inputs");
                assert!(tx.output.iter().all(|o| o.value >= o.script_pubkey.minimal_non_dust()));
            }
            let txid = tx.compute_txid();
            for (vout, output) in (0..).zip(&tx.output) {
                let coin = (output.clone(), self.height, tx.is_coinbase());
                assert!(self.unspent.insert(OutPoint { txid, vout }, coin).is_none());
            }
        }
        assert!(sigops <= 80_000);
        assert_eq!(paid(coinbase), reward);
    }

    fn spend(&mut self, tx: &Transaction) -> Amount {
        let mut spent = Vec::new();
        for input in &tx.input {
            let (output, height, coinbase) =
                self.unspent.remove(&input.previous_output).expect("missing or spent input");
            let age = self.height - height;
            assert!(!coinbase || age >= 100, "immature coinbase");
            self.spends.push(Spend { script: output.script_pubkey.clone(), age });
            spent.push(output);
        }
        let utxo = |output: &TxOut| Utxo {
            script_pubkey: output.script_pubkey.as_bytes().as_ptr(),
            script_pubkey_len: output.script_pubkey.len() as u32,
            value: output.value.to_sat() as i64,
        };
        let utxos: Vec<_> = spent.iter().map(utxo).collect();
        let raw = bitcoin::consensus::serialize(tx);
        for (index, output) in spent.iter().enumerate() {
            let (script, value) = (output.script_pubkey.as_bytes(), output.value.to_sat());
            let flags = VERIFY_ALL_PRE_TAPROOT | VERIFY_TAPROOT;
            bitcoinconsensus::verify_with_flags(script, value, &raw, Some(&utxos), index, flags)
                .expect("bad signature");
        }
        spent.iter().map(|output| output.value).sum()
    }
}

fn paid(tx: &Transaction) -> Amount {
    tx.output.iter().map(|output| output.value).sum()
}
