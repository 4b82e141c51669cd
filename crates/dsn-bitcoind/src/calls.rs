//! Calls on the chain. Following takes only `getblockchaininfo`, `getblockhash`, `getblockheader`
//! and `getblock`, so that a login can be limited to those.

use std::ops::RangeInclusive;
use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::block::Header;
use bitcoin::consensus::encode::deserialize_hex;
use bytes::Bytes;
use dsn_chain::{Block, BlockId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use crate::{Bitcoind, Error};

/// Core holds its main lock while it flushes its cache, which can take this long on a slow disk.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);
pub(crate) const NOT_FOUND: i64 = -5;

/// Where bitcoind's best chain stands.
#[derive(Debug, Deserialize)]
pub(crate) struct ChainInfo {
    /// Core's name for the network.
    pub(crate) chain: String,
    #[serde(rename = "blocks")]
    pub(crate) height: u32,
    /// The height of the best header that is not known to be invalid.
    #[serde(default)]
    headers: i64,
    #[serde(rename = "bestblockhash", deserialize_with = "parsed")]
    pub(crate) hash: BlockHash,
    /// Whether it may prune.
    #[serde(default)]
    pub(crate) pruned: bool,
    #[serde(default)]
    pub(crate) automatic_pruning: bool,
    /// The lowest block from which it has them all, if it may prune.
    #[serde(default, rename = "pruneheight")]
    pub(crate) first_kept: u32,
    #[serde(default)]
    pub(crate) size_on_disk: u64,
    /// Only recent versions give these two.
    pub(crate) signet_challenge: Option<String>,
    #[serde(rename = "backgroundvalidation")]
    pub(crate) snapshot: Option<Snapshot>,
}

/// A UTXO snapshot whose history bitcoind is still downloading.
#[derive(Debug, Deserialize)]
pub(crate) struct Snapshot {
    #[serde(rename = "snapshotheight")]
    pub(crate) height: u32,
}

impl ChainInfo {
    /// Whether it knows of blocks above its tip that it has yet to judge.
    pub(crate) fn is_downloading(&self) -> bool {
        self.headers > self.height.into()
    }
}

fn parsed<'de, D: Deserializer<'de>>(text: D) -> Result<BlockHash, D::Error> {
    String::deserialize(text)?.parse().map_err(serde::de::Error::custom)
}

#[derive(Deserialize)]
struct Position {
    height: u32,
    #[serde(rename = "nTx")]
    transactions: Option<u32>,
}

#[derive(Deserialize)]
struct Answer {
    id: usize,
    #[serde(default)]
    result: Value,
    error: Option<Fault>,
}

#[derive(Deserialize)]
struct Fault {
    code: i64,
    message: String,
}

impl Bitcoind {
    pub(crate) async fn chain_info(&self) -> Result<ChainInfo, Error> {
        self.call("getblockchaininfo", json!([])).await
    }

    pub(crate) async fn hashes(&self, heights: &[u32]) -> Result<Vec<BlockHash>, Error> {
        let params = heights.iter().map(|height| json!([height])).collect();
        let hashes: Vec<String> = self.batch("getblockhash", params).await?;
        hashes.iter().map(|hash| hash.parse().map_err(|_| unexpected("getblockhash"))).collect()
    }

    /// The blocks of its best chain at `heights`.
    pub(crate) async fn ids(&self, heights: RangeInclusive<u32>) -> Result<Vec<BlockId>, Error> {
        let hashes = self.hashes(&Vec::from_iter(heights.clone())).await?;
        Ok(heights.zip(hashes).map(|(height, hash)| BlockId { height, hash }).collect())
    }

    pub(crate) async fn headers(&self, hashes: &[BlockHash]) -> Result<Vec<Header>, Error> {
        let params = hashes.iter().map(|hash| json!([hash.to_string(), false])).collect();
        let headers: Vec<String> = self.batch("getblockheader", params).await?;
        let decode = |hex: &String| deserialize_hex(hex).map_err(|_| unexpected("getblockheader"));
        headers.iter().map(decode).collect()
    }

    pub(crate) async fn block(&self, hash: BlockHash) -> Result<Bytes, Error> {
        let block: String = self.call("getblock", json!([hash.to_string(), 0])).await?;
        hex::decode(block).map(Bytes::from).map_err(|_| unexpected("getblock"))
    }

    /// Whether it has this header, valid or not.
    pub(crate) async fn knows(&self, hash: BlockHash) -> Result<bool, Error> {
        match self.headers(&[hash]).await {
            Err(Error::Rpc { code: NOT_FOUND, .. }) => Ok(false),
            known => known.map(|_| true),
        }
    }

    pub(crate) async fn heights(&self, hashes: &[BlockHash]) -> Result<Vec<u32>, Error> {
        Ok(self.positions(hashes).await?.iter().map(|it| it.height).collect())
    }

    /// For each block, whether it ever had the body.
    pub(crate) async fn downloaded(&self, hashes: &[BlockHash]) -> Result<Vec<bool>, Error> {
        Ok(self.positions(hashes).await?.iter().map(|it| it.transactions != Some(0)).collect())
    }

    async fn positions(&self, hashes: &[BlockHash]) -> Result<Vec<Position>, Error> {
        self.batch("getblockheader", hashes.iter().map(|it| json!([it.to_string()])).collect())
            .await
    }

    /// Has it delete the files that hold no block above `height`.
    pub(crate) async fn prune(&self, height: u32) -> Result<(), Error> {
        self.call_at::<i64>("/", "pruneblockchain", json!([height])).await.map(drop)
    }

    /// Gives it a block that is new to it, or that it has pruned. Returns its reason if it refuses.
    pub(crate) async fn submit(&self, block: &Block) -> Result<Option<String>, Error> {
        let params = json!([hex::encode(block.bytes())]);
        let verdict: Option<String> = self.call("submitblock", params).await?;
        Ok(verdict.filter(|verdict| !["inconclusive", "duplicate"].contains(&verdict.as_str())))
    }

    /// Whether it calls this block a duplicate although it lacks it, as Core does before version 29.
    pub(crate) async fn ignores(&self, block: &Block) -> Result<bool, Error> {
        let params = json!([hex::encode(block.bytes())]);
        let verdict: Option<String> = self.call("submitblock", params).await?;
        Ok(verdict.as_deref() == Some("duplicate")
            && matches!(self.block(block.id().hash).await, Err(Error::Rpc { .. })))
    }

    /// Makes one call.
    ///
    /// # Errors
    ///
    /// If there is no answer in time, or it is an error or not a `T`.
    #[doc(hidden)]
    pub async fn call<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T, Error> {
        self.batch(method, vec![params]).await?.pop().ok_or_else(|| unexpected(method))
    }

    /// Calls `method` once for each of `params` in one request.
    ///
    /// # Errors
    ///
    /// As [`call`](Self::call). Any error fails them all.
    #[doc(hidden)]
    pub async fn batch<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Vec<Value>,
    ) -> Result<Vec<T>, Error> {
        tokio::time::timeout(CALL_TIMEOUT, self.send("/", method, params))
            .await
            .map_err(|_| Error::Interrupted(format!("{method} took over {CALL_TIMEOUT:?}")))?
    }

    /// Makes one call, for as long as it takes.
    pub(crate) async fn call_at<T: DeserializeOwned>(
        &self,
        path: &str,
        method: &str,
        params: Value,
    ) -> Result<T, Error> {
        self.send(path, method, vec![params]).await?.pop().ok_or_else(|| unexpected(method))
    }

    async fn send<T: DeserializeOwned>(
        &self,
        path: &str,
        method: &str,
        params: Vec<Value>,
    ) -> Result<Vec<T>, Error> {
        let count = params.len();
        let call = |(id, params)| json!({ "id": id, "method": method, "params": params });
        let body = Value::from_iter(params.into_iter().enumerate().map(call)).to_string();
        let reply = self.forward(path, body.into()).await?;
        match reply.status {
            200 => {}
            403 => return Err(self.why_forbidden(method).await),
            503 => return Err(Error::Busy),
            status => return Err(Error::Unexpected(format!("{method} got HTTP status {status}"))),
        }
        let mut answers: Vec<Answer> =
            serde_json::from_slice(&reply.body).map_err(|_| unexpected(method))?;
        answers.sort_by_key(|answer| answer.id);
        if !answers.iter().map(|answer| answer.id).eq(0..count) {
            return Err(unexpected(method));
        }
        let result = |answer: Answer| match answer.error {
            Some(Fault { code, message }) => Err(Error::Rpc { code, message }),
            None => serde_json::from_value(answer.result).map_err(|_| unexpected(method)),
        };
        answers.into_iter().map(result).collect()
    }

    /// Both of Core's lists refuse with an empty 403. It checks the address before it looks for a
    /// login, so a request without one tells which it was.
    async fn why_forbidden(&self, method: &str) -> Error {
        match self.forward_anonymously("/", None).await {
            Ok(reply) if reply.status() == 403 => Error::AddressRefused,
            Ok(_) => Error::Forbidden(method.into()),
            Err(error) => error,
        }
    }
}

pub(crate) fn unexpected(method: &str) -> Error {
    Error::Unexpected(format!("the answer to {method} is not in Bitcoin Core's form"))
}
