//! `getrawtransaction`, `gettxoutproof` and `gettxout`.

use std::collections::HashSet;

use bitcoin::consensus::encode::{deserialize, serialize_hex};
use bitcoin::{BlockHash, MerkleBlock, OutPoint, Txid};
use bytes::Bytes;
use dsn_chain::{Coin, CoinState, Unknown};
use dsn_node::FindError;
use serde::Serialize;

use super::cannot_tell;
use crate::bitcoin_core::envelope::Invocation;
use crate::bitcoin_core::error::{Code, RpcError};
use crate::bitcoin_core::json::{Kind, Outcome, encode};
use crate::bitcoin_core::params::{Arg, Param};
use crate::bitcoin_core::render::{Btc, ScriptPubKeyJson, Text, TransactionJson};
use crate::bitcoin_core::service::Service;
use crate::room;

const TXID: Param = Param::required("txid", Kind::String);
const IN_BLOCK: Param = Param::optional("blockhash", Kind::String);
const PROBED_OUTPUTS: u32 = 64;

const GENESIS: &str =
    "The genesis block coinbase is not considered an ordinary transaction and cannot be retrieved";
const NOT_IN_BLOCK: &str =
    "No such transaction found in the provided block. Use gettransaction for wallet transactions.";
const NOT_ALL_IN_BLOCK: &str = "Not all transactions found in specified or retrieved block";
const NOT_FOUND: &str = "No such mempool transaction. Use -txindex or provide a block hash to \
    enable blockchain transaction queries. Use gettransaction for wallet transactions.";

#[derive(Serialize)]
struct Found {
    #[serde(skip_serializing_if = "Option::is_none")]
    in_active_chain: Option<bool>,
    #[serde(flatten)]
    transaction: TransactionJson,
    #[serde(flatten)]
    place: Option<Place>,
}

#[derive(Serialize)]
struct Place {
    blockhash: Text<BlockHash>,
    confirmations: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    blocktime: Option<u32>,
}

/// Whether the block was searched, and does not have what was asked for.
pub(in crate::bitcoin_core) fn is_absence(error: &RpcError) -> bool {
    [NOT_IN_BLOCK, NOT_ALL_IN_BLOCK].contains(&error.message.as_str())
}

pub(super) async fn transaction(service: &Service, call: &Invocation<'_>) -> Outcome {
    let lookup = Lookup::read(service, call)?;
    let (bytes, block) = match lookup.block {
        Some(block) => (in_block(service, lookup.txid, block).await?, Some(block)),
        None => anywhere(service, lookup.txid).await?,
    };
    lookup.answer(service, bytes, block).await
}

/// The arguments of `getrawtransaction`.
pub(in crate::bitcoin_core) struct Lookup {
    pub txid: Txid,
    verbose: bool,
    block: Option<BlockHash>,
}

impl Lookup {
    pub(in crate::bitcoin_core) fn read(
        service: &Service,
        call: &Invocation<'_>,
    ) -> Result<Self, RpcError> {
        let [txid, verbosity, block] =
            call.bind([TXID, Param::loose("verbosity|verbose"), IN_BLOCK])?;
        let txid: Txid = txid.hash("parameter 1")?;
        let genesis = bitcoin::constants::genesis_block(service.network());
        if txid == genesis.header.merkle_root.to_raw_hash().into() {
            return Err(Code::NotFound.because(GENESIS));
        }
        let verbose = verbosity.verbosity_or(0)? > 0;
        let block = block.given().map(|block| block.hash("parameter 3")).transpose()?;
        Ok(Self { txid, verbose, block })
    }

    /// Renders the transaction, which was found in `block` or in the mempool.
    pub(in crate::bitcoin_core) async fn answer(
        self,
        service: &Service,
        bytes: Bytes,
        block: Option<BlockHash>,
    ) -> Outcome {
        if !self.verbose {
            return service.compute(move || encode(&hex::encode(bytes))).await;
        }
        let mut place = None;
        if let Some(block) = block {
            let header = service.position(block).await?;
            let time = (header.confirmations > 0).then_some(header.time);
            let confirmations = header.confirmations.max(0);
            place = Some(Place { blockhash: header.hash, confirmations, time, blocktime: time });
        }
        let in_active_chain = self.block.and(place.as_ref()).map(|place| place.confirmations > 0);
        let network = service.network();
        let render = move || {
            let decoded = deserialize(&bytes).map_err(RpcError::internal)?;
            let transaction = TransactionJson::new(&decoded, network);
            encode(&Found { in_active_chain, transaction, place })
        };
        service.compute(render).await
    }
}

/// Takes the whole block, through the cache, because callers tend to want several from one.
async fn in_block(service: &Service, txid: Txid, block: BlockHash) -> Result<Bytes, RpcError> {
    service.locate(block).map_err(|_| Code::NotFound.because("Block hash not found"))?;
    let block = service.block(block).await?;
    let search = move || {
        let index = (0..block.transaction_count()).find(|&index| block.txid(index) == Some(txid));
        index.and_then(|index| block.transaction(index)).ok_or(Code::NotFound.because(NOT_IN_BLOCK))
    };
    service.compute(search).await
}

async fn anywhere(service: &Service, txid: Txid) -> Result<(Bytes, Option<BlockHash>), RpcError> {
    room::reserve(room::BLOCK).await;
    if let Some(bytes) = service.node.mempool_transaction(&txid).await {
        return Ok((bytes, None));
    }
    match service.node.find_transaction(txid, None).await {
        Ok(found) => Ok((found.bytes, Some(found.block.hash))),
        Err(FindError::NoIndex | FindError::NotIndexed { .. } | FindError::NotInChain) => {
            Err(Code::NotFound.because(NOT_FOUND))
        }
        Err(error) => Err(Code::Misc.because(format!("Block not available ({error})"))),
    }
}

/// As in Core, an unspent output gives the block away, and an index is the last resort.
async fn block_of(service: &Service, txid: Txid) -> Result<BlockHash, RpcError> {
    for vout in 0..PROBED_OUTPUTS {
        match service.node.output(OutPoint { txid, vout }, false).await {
            CoinState::Unspent(Coin { height: Some(height), .. }) => {
                return service.hash_at(height.into());
            }
            CoinState::Unknown(Unknown::Behind) => break,
            _ => {}
        }
    }
    match anywhere(service, txid).await {
        Ok((_, Some(block))) => Ok(block),
        Err(error) if error.code != Code::NotFound => Err(error),
        _ => Err(Code::NotFound.because("Transaction not yet in block")),
    }
}

pub(super) async fn proof(service: &Service, call: &Invocation<'_>) -> Outcome {
    let proof = Proof::read(call)?;
    let block = match proof.block {
        Some(block) => block,
        None => block_of(service, proof.first).await?,
    };
    proof.answer(service, block).await
}

/// The arguments of `gettxoutproof`.
pub(in crate::bitcoin_core) struct Proof {
    pub txids: HashSet<Txid>,
    /// The one by which the block is looked up.
    pub first: Txid,
    pub block: Option<BlockHash>,
}

impl Proof {
    pub(in crate::bitcoin_core) fn read(call: &Invocation<'_>) -> Result<Self, RpcError> {
        let [txids, block] = call.bind([Param::required("txids", Kind::Array), IN_BLOCK])?;
        let txids = distinct_txids(txids)?;
        let Some(&first) = txids.iter().min() else {
            return Err(Code::InvalidParameter.because("Parameter 'txids' cannot be empty"));
        };
        let block = block.given().map(|block| block.hash("blockhash")).transpose()?;
        Ok(Self { txids, first, block })
    }

    pub(in crate::bitcoin_core) async fn answer(
        self,
        service: &Service,
        hash: BlockHash,
    ) -> Outcome {
        let (header, block) = (service.locate(hash)?.header, service.block(hash).await?);
        let prove = move || {
            let all: Vec<_> =
                (0..block.transaction_count()).filter_map(|i| block.txid(i)).collect();
            let is_wanted = |txid: &Txid| self.txids.contains(txid);
            if all.iter().filter(|txid| is_wanted(txid)).count() != self.txids.len() {
                return Err(Code::NotFound.because(NOT_ALL_IN_BLOCK));
            }
            let proof = MerkleBlock::from_header_txids_with_predicate(&header, &all, is_wanted);
            encode(&serialize_hex(&proof))
        };
        service.compute(prove).await
    }
}

fn distinct_txids(list: Arg<'_>) -> Result<HashSet<Txid>, RpcError> {
    let mut txids = HashSet::new();
    for item in list.list()? {
        if !txids.insert(item.hash("txid")?) {
            let repeated = format!("Invalid parameter, duplicated txid: {}", item.text()?);
            return Err(Code::InvalidParameter.because(repeated));
        }
    }
    Ok(txids)
}

pub(super) async fn output(service: &Service, call: &Invocation<'_>) -> Outcome {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Unspent {
        bestblock: Text<BlockHash>,
        confirmations: u32,
        value: Btc,
        script_pub_key: ScriptPubKeyJson,
        coinbase: bool,
    }
    let [txid, vout, with_mempool] = call.bind([
        TXID,
        Param::required("n", Kind::Number),
        Param::optional("include_mempool", Kind::Bool),
    ])?;
    let outpoint = OutPoint { txid: txid.hash("txid")?, vout: vout.integer()? };
    // The answer names its tip, so it has to be about that tip.
    let (tip, state) = loop {
        let tip = service.tip()?;
        let state = service.node.output(outpoint, with_mempool.flag_or(true)).await;
        if service.tip()? == tip {
            break (tip, state);
        }
    };
    match state {
        CoinState::Spent => encode(&()),
        CoinState::Unknown(reason) => {
            Err(cannot_tell(format!("whether {outpoint} is spent"), &reason))
        }
        CoinState::Unspent(coin) => encode(&Unspent {
            bestblock: Text(tip.hash),
            confirmations: coin.height.map_or(0, |height| tip.height.saturating_sub(height) + 1),
            value: Btc(coin.output.value),
            script_pub_key: ScriptPubKeyJson::new(&coin.output.script_pubkey, service.network()),
            coinbase: coin.coinbase,
        }),
    }
}
