//! The four calls that following takes. They work on every Core version in use.

use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::block::Header;
use bitcoin::consensus::encode::deserialize_hex;
use bytes::Bytes;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::{Bitcoind, Error};

/// Core holds its main lock while it flushes its cache, which can take this long on a slow disk.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);

/// Where bitcoind's best chain stands.
#[derive(Debug)]
pub(crate) struct ChainInfo {
    /// Core's name for the network.
    pub(crate) chain: String,
    pub(crate) height: u32,
    pub(crate) hash: BlockHash,
    /// The lowest block that is not pruned.
    pub(crate) first_kept: u32,
}

#[derive(Deserialize)]
struct Answer<T> {
    id: usize,
    result: Option<T>,
    error: Option<Fault>,
}

#[derive(Deserialize)]
struct Fault {
    code: i64,
    message: String,
}

impl Bitcoind {
    pub(crate) async fn chain_info(&self) -> Result<ChainInfo, Error> {
        #[derive(Deserialize)]
        struct Fields {
            chain: String,
            blocks: u32,
            bestblockhash: String,
            #[serde(default)]
            pruneheight: u32,
        }
        let info: Fields = self.call("getblockchaininfo", json!([])).await?;
        let hash = info.bestblockhash.parse().map_err(|_| unexpected("getblockchaininfo"))?;
        Ok(ChainInfo { chain: info.chain, height: info.blocks, hash, first_kept: info.pruneheight })
    }

    pub(crate) async fn hashes(&self, heights: &[u32]) -> Result<Vec<BlockHash>, Error> {
        let params = heights.iter().map(|height| json!([height])).collect();
        let hashes: Vec<String> = self.batch("getblockhash", params).await?;
        hashes.iter().map(|hash| hash.parse().map_err(|_| unexpected("getblockhash"))).collect()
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

    async fn call<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T, Error> {
        self.batch(method, vec![params]).await?.pop().ok_or_else(|| unexpected(method))
    }

    /// Calls `method` once for each of `params` in one request. Any error fails them all.
    async fn batch<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Vec<Value>,
    ) -> Result<Vec<T>, Error> {
        let count = params.len();
        let call = |(id, params)| json!({ "id": id, "method": method, "params": params });
        let body = Value::from_iter(params.into_iter().enumerate().map(call)).to_string();
        let reply = tokio::time::timeout(CALL_TIMEOUT, self.forward("/", body.into()))
            .await
            .map_err(|_| Error::Interrupted(format!("{method} took over {CALL_TIMEOUT:?}")))??;
        match reply.status {
            200 => {}
            503 => return Err(Error::Busy),
            status => return Err(Error::Unexpected(format!("{method} got HTTP status {status}"))),
        }
        let mut answers: Vec<Answer<T>> =
            serde_json::from_slice(&reply.body).map_err(|_| unexpected(method))?;
        answers.sort_by_key(|answer| answer.id);
        if !answers.iter().map(|answer| answer.id).eq(0..count) {
            return Err(unexpected(method));
        }
        let result = |answer: Answer<T>| match answer.error {
            Some(Fault { code, message }) => Err(Error::Rpc { code, message }),
            None => answer.result.ok_or_else(|| unexpected(method)),
        };
        answers.into_iter().map(result).collect()
    }
}

fn unexpected(method: &str) -> Error {
    Error::Unexpected(format!("the answer to {method} is not in Bitcoin Core's form"))
}
