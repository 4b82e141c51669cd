//! The calls that a rescan makes on a wallet and on the block filters.

use std::time::{Duration, Instant};

use bitcoin::{Address, BlockHash, ScriptBuf};
use dsn_chain::BlockId;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tracing::warn;

use crate::calls::unexpected;
use crate::{Bitcoind, Error};

pub(super) const NOT_LOADED: i64 = -18;
pub(super) const NO_SUCH_METHOD: i64 = -32601;
const FILTER_INDEX: &str = "basic block filter index";
/// bitcoind finishes the call of a rescan that was interrupted, and refuses another meanwhile.
const OCCUPIED: [&str; 2] = ["Wallet is currently rescanning", "Scan already in progress"];
/// The descriptors whose every script has an address. `deriveaddresses` leaves out any other script.
const WITH_ADDRESSES: [&str; 7] = ["addr(", "pkh(", "wpkh(", "sh(", "wsh(", "tr(", "rawtr("];
/// The most keys of one descriptor that are matched. Core derives no more in one call.
const MAX_KEYS: u64 = 1_000_000;
const OCCUPIED_PATIENCE: Duration = Duration::from_secs(600);
const OCCUPIED_PAUSE: Duration = Duration::from_millis(500);

pub(super) struct Wallet<'a> {
    pub(super) bitcoind: &'a Bitcoind,
    path: String,
}

/// What a wallet looks for, and how much it has found.
pub(super) struct Contents {
    /// `None` if it will not say, as a legacy wallet does not.
    pub(super) descriptors: Option<Vec<Descriptor>>,
    pub(super) transactions: u64,
}

/// A descriptor as `listdescriptors` gives it and `scanblocks` takes it. It has no private key.
#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct Descriptor {
    pub(super) desc: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    range: Option<[u64; 2]>,
}

impl<'a> Wallet<'a> {
    pub(super) fn new(bitcoind: &'a Bitcoind, name: &str) -> Self {
        Self { bitcoind, path: format!("/wallet/{}", utf8_percent_encode(name, NON_ALPHANUMERIC)) }
    }

    pub(super) async fn contents(&self) -> Result<Contents, Error> {
        #[derive(Deserialize)]
        struct Info {
            txcount: u64,
        }
        #[derive(Deserialize)]
        struct List {
            descriptors: Vec<Descriptor>,
        }
        let info: Info = self.call("getwalletinfo", json!([])).await?;
        let list: Option<List> = unless_refused(self.call("listdescriptors", json!([])).await)?;
        Ok(Contents { descriptors: list.map(|it| it.descriptors), transactions: info.txcount })
    }

    /// Whether bitcoind has every block's filter. `scanblocks` passes over missing ones in silence.
    pub(super) async fn has_filters(&self) -> Result<bool, Error> {
        let indexes: Option<Value> = unless_refused(self.call("getindexinfo", json!([])).await)?;
        Ok(indexes.is_some_and(|indexes| indexes[FILTER_INDEX]["synced"] == true))
    }

    /// The scripts of a descriptor, after the first `known`. `None` if bitcoind cannot list them, as
    /// for hardened keys.
    pub(super) async fn scripts(
        &self,
        descriptor: &Descriptor,
        known: u64,
    ) -> Result<Option<Vec<ScriptBuf>>, Error> {
        let Descriptor { desc, range } = descriptor;
        let [first, last] = range.unwrap_or([0, 0]);
        let (first, has_addresses) =
            (first.saturating_add(known), WITH_ADDRESSES.iter().any(|it| desc.starts_with(it)));
        if first > last {
            return Ok(Some(Vec::new()));
        } else if !has_addresses || last - first + known >= MAX_KEYS {
            return Ok(None);
        }
        let params = if range.is_some() { json!([desc, [first, last]]) } else { json!([desc]) };
        let addresses: Option<Vec<String>> =
            unless_refused(self.call("deriveaddresses", params).await)?;
        let script =
            |text: &String| Some(text.parse::<Address<_>>().ok()?.assume_checked().script_pubkey());
        let addresses = addresses.filter(|it| it.len() as u64 == last - first + 1);
        Ok(addresses.and_then(|it| it.iter().map(script).collect()))
    }

    /// The blocks in `first..=last` whose filters match. `None` if filters cannot tell.
    pub(super) async fn filter(
        &self,
        contents: &Contents,
        first: u32,
        last: u32,
    ) -> Result<Option<Vec<BlockId>>, Error> {
        #[derive(Deserialize)]
        struct Scan {
            relevant_blocks: Vec<String>,
            to_height: u32,
        }
        let params = json!(["start", contents.descriptors, first, last]);
        let scan = self.call("scanblocks", params).await;
        let scan = scan.inspect_err(|error| warn!("the block filters are of no use: {error}"));
        let Some(Scan { relevant_blocks, to_height }) = unless_refused(scan)? else {
            return Ok(None);
        };
        if to_height != last {
            return Err(Error::Interrupted("scanblocks was aborted".into()));
        }
        let hashes = relevant_blocks.iter().map(|hash| hash.parse());
        let hashes: Vec<BlockHash> =
            hashes.collect::<Result<_, _>>().map_err(|_| unexpected("scanblocks"))?;
        let heights = self.bitcoind.heights(&hashes).await?;
        let mut matches: Vec<_> = heights
            .into_iter()
            .zip(hashes)
            .map(|(height, hash)| BlockId { height, hash })
            .collect();
        matches.retain(|id| (first..=last).contains(&id.height));
        matches.sort_unstable();
        Ok(Some(matches))
    }

    /// Reads the blocks from `first` to `last`, or to the tip and the mempool. Returns where it ended.
    pub(super) async fn scan(&self, first: u32, last: Option<u32>) -> Result<u32, Error> {
        #[derive(Deserialize)]
        struct Scanned {
            stop_height: u32,
        }
        let Scanned { stop_height } = self.call("rescanblockchain", json!([first, last])).await?;
        let is_whole = stop_height >= first && last.is_none_or(|last| last == stop_height);
        is_whole.then_some(stop_height).ok_or_else(|| unexpected("rescanblockchain"))
    }

    /// Has no deadline, since a scan takes as long as the disk does.
    async fn call<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T, Error> {
        let began = Instant::now();
        loop {
            let result = self.bitcoind.call_at(&self.path, method, params.clone()).await;
            let occupied = match &result {
                Err(Error::Rpc { message, .. }) => {
                    OCCUPIED.iter().any(|it| message.starts_with(it))
                }
                Err(Error::Busy) => true,
                _ => false,
            };
            if !occupied || began.elapsed() > OCCUPIED_PATIENCE {
                return result;
            }
            tokio::time::sleep(OCCUPIED_PAUSE).await;
        }
    }
}

/// Whether a scan failed because a block was pruned before it or during it.
pub(super) fn lacked_a_block(error: &Error) -> bool {
    let signs = ["Can't rescan beyond pruned data", "Rescan failed"];
    matches!(error, Error::Rpc { message, .. } if signs.iter().any(|it| message.starts_with(it)))
}

/// `None` if this bitcoind, wallet or login does not have the call.
fn unless_refused<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Rpc { .. } | Error::Forbidden(_)) => Ok(None),
        other => other.map(Some),
    }
}
