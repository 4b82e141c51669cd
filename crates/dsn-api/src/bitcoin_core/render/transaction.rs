//! Transactions.

use bitcoin::{Network, Transaction, TxIn, Txid, Witness, Wtxid};
use serde::{Serialize, Serializer};

use super::script::ScriptSigJson;
use super::{Btc, ScriptPubKeyJson, Text};

#[derive(Serialize)]
pub(crate) struct TransactionJson {
    txid: Text<Txid>,
    hash: Text<Wtxid>,
    version: u32,
    size: usize,
    vsize: usize,
    weight: u64,
    locktime: u32,
    vin: Vec<InputJson>,
    vout: Vec<OutputJson>,
    hex: String,
}

#[derive(Serialize)]
struct InputJson {
    #[serde(flatten)]
    origin: Origin,
    #[serde(skip_serializing_if = "Witness::is_empty", serialize_with = "hex_items")]
    txinwitness: Witness,
    sequence: u32,
}

#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
enum Origin {
    Coinbase { coinbase: String },
    Output { txid: Text<Txid>, vout: u32, script_sig: ScriptSigJson },
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct OutputJson {
    value: Btc,
    n: usize,
    script_pub_key: ScriptPubKeyJson,
}

/// A witness can have millions of items, so their strings are made one at a time.
fn hex_items<S: Serializer>(witness: &Witness, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(witness.iter().map(hex::encode))
}

impl TransactionJson {
    pub(crate) fn new(transaction: &Transaction, network: Network) -> Self {
        let input = |input: &TxIn| InputJson {
            origin: if transaction.is_coinbase() {
                Origin::Coinbase { coinbase: hex::encode(&input.script_sig) }
            } else {
                Origin::Output {
                    txid: Text(input.previous_output.txid),
                    vout: input.previous_output.vout,
                    script_sig: ScriptSigJson::new(&input.script_sig),
                }
            },
            txinwitness: input.witness.clone(),
            sequence: input.sequence.0,
        };
        let outputs = transaction.output.iter().enumerate().map(|(n, output)| OutputJson {
            value: Btc(output.value),
            n,
            script_pub_key: ScriptPubKeyJson::new(&output.script_pubkey, network),
        });
        Self {
            txid: Text(transaction.compute_txid()),
            hash: Text(transaction.compute_wtxid()),
            version: transaction.version.0.cast_unsigned(),
            size: transaction.total_size(),
            vsize: transaction.vsize(),
            weight: transaction.weight().to_wu(),
            locktime: transaction.lock_time.to_consensus_u32(),
            vin: transaction.input.iter().map(input).collect(),
            vout: outputs.collect(),
            hex: bitcoin::consensus::encode::serialize_hex(transaction),
        }
    }
}
