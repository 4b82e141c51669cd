//! Headers and blocks.

use bitcoin::hashes::Hash;
use bitcoin::{Block, BlockHash, CompactTarget, Network, Transaction, TxMerkleNode};
use dsn_chain::{HeaderChain, Located};
use serde::{Serialize, Serializer};
use serde_json::{Map, Value};

use super::{Real, Text, TransactionJson};

/// A header and its place in the chain.
#[derive(Serialize)]
pub(crate) struct HeaderJson {
    pub(crate) hash: Text<BlockHash>,
    /// -1 off the best chain.
    pub(crate) confirmations: i64,
    pub(crate) height: u32,
    version: i32,
    #[serde(rename = "versionHex")]
    version_hex: String,
    merkleroot: Text<TxMerkleNode>,
    pub(crate) time: u32,
    pub(crate) mediantime: u32,
    nonce: u32,
    pub(crate) bits: String,
    pub(crate) target: String,
    pub(crate) difficulty: Real,
    pub(crate) chainwork: String,
    /// Zero until the caller learns it, as in Core for a block that it never had.
    #[serde(rename = "nTx")]
    pub(crate) transactions: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    previousblockhash: Option<Text<BlockHash>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    nextblockhash: Option<Text<BlockHash>>,
    /// What a bitcoind says of the header that this node has no field for.
    #[serde(flatten)]
    others: Map<String, Value>,
}

impl HeaderJson {
    /// Only the best chain up to the height `tip` counts as confirmed.
    pub(crate) fn new(chain: &HeaderChain, hash: &BlockHash, tip: Option<u32>) -> Option<Self> {
        let Located { id, header, best, .. } = chain.locate(hash)?;
        let depth = tip.and_then(|tip| tip.checked_sub(id.height)).filter(|_| best);
        let parent = header.prev_blockhash;
        Some(Self {
            hash: Text(id.hash),
            confirmations: depth.map_or(-1, |depth| i64::from(depth) + 1),
            height: id.height,
            version: header.version.to_consensus(),
            version_hex: format!("{:08x}", header.version.to_consensus()),
            merkleroot: Text(header.merkle_root),
            time: header.time,
            mediantime: chain.median_time(hash)?,
            nonce: header.nonce,
            bits: format!("{:08x}", header.bits.to_consensus()),
            target: hex::encode(header.target().to_be_bytes()),
            difficulty: difficulty(header.bits),
            chainwork: hex::encode(chain.chain_work(hash)?.to_be_bytes()),
            transactions: 0,
            previousblockhash: (parent != BlockHash::all_zeros()).then_some(Text(parent)),
            nextblockhash: chain.hash_at(id.height + 1).filter(|_| depth > Some(0)).map(Text),
            others: Map::new(),
        })
    }

    /// Takes over bitcoind's view of the same header. It knows where the block stands, and what came
    /// before a checkpoint.
    pub(crate) fn placed_by(mut self, mut theirs: Map<String, Value>) -> Self {
        let number = |name| theirs.get(name).and_then(Value::as_i64);
        let text = |name| theirs.get(name).and_then(Value::as_str);
        self.confirmations = number("confirmations").unwrap_or(-1);
        self.nextblockhash = text("nextblockhash").and_then(|hash| hash.parse().ok()).map(Text);
        self.mediantime = number("mediantime").map_or(self.mediantime, |time| time as u32);
        self.chainwork = text("chainwork").map_or(self.chainwork, str::to_owned);
        let own = serde_json::to_value(&self).unwrap_or_default();
        theirs.retain(|name, _| own.get(name).is_none());
        Self { others: theirs, ..self }
    }
}

/// Relative to mainnet's first target on every network, and rounded as Core rounds it.
fn difficulty(bits: CompactTarget) -> Real {
    let bits = bits.to_consensus();
    let (exponent, mantissa) = (i32::from(bits.to_be_bytes()[0]), bits & 0x00ff_ffff);
    Real(f64::from(0xffff) / f64::from(mantissa) * 256_f64.powi(0x1d - exponent))
}

/// How a block lists its transactions.
#[derive(Clone, Copy)]
pub(crate) enum Detail {
    Txids,
    Transactions,
}

#[derive(Serialize)]
pub(crate) struct BlockJson<'a> {
    #[serde(flatten)]
    header: HeaderJson,
    strippedsize: u64,
    size: u64,
    weight: u64,
    coinbase_tx: Option<CoinbaseJson>,
    tx: Listing<'a>,
}

#[derive(Serialize)]
struct CoinbaseJson {
    version: u32,
    locktime: u32,
    sequence: u32,
    coinbase: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    witness: Option<String>,
}

/// Renders one transaction at a time, so that a block's JSON exists only once in memory.
struct Listing<'a> {
    transactions: &'a [Transaction],
    detail: Detail,
    network: Network,
}

impl<'a> BlockJson<'a> {
    pub(crate) fn new(
        header: HeaderJson,
        block: &'a Block,
        detail: Detail,
        network: Network,
    ) -> Self {
        let (size, weight) = (block.total_size() as u64, block.weight().to_wu());
        let coinbase_tx = block.coinbase().and_then(|coinbase| {
            let input = coinbase.input.first()?;
            Some(CoinbaseJson {
                version: coinbase.version.0.cast_unsigned(),
                locktime: coinbase.lock_time.to_consensus_u32(),
                sequence: input.sequence.0,
                coinbase: hex::encode(&input.script_sig),
                witness: input.witness.nth(0).map(hex::encode),
            })
        });
        Self {
            header: HeaderJson { transactions: block.txdata.len() as u32, ..header },
            strippedsize: (weight - size) / 3,
            size,
            weight,
            coinbase_tx,
            tx: Listing { transactions: &block.txdata, detail, network },
        }
    }
}

impl Serialize for Listing<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let all = self.transactions.iter();
        match self.detail {
            Detail::Txids => serializer.collect_seq(all.map(|tx| Text(tx.compute_txid()))),
            Detail::Transactions => {
                serializer.collect_seq(all.map(|tx| TransactionJson::new(tx, self.network)))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn difficulty_is_cores_on_mainnet() {
        let at = |bits| difficulty(CompactTarget::from_consensus(bits)).to_string();
        assert_eq!(at(0x1d00_ffff), "1");
        assert_eq!(at(0x1b04_04cb), "16307.42093852398");
    }
}
