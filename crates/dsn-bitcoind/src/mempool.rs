//! What a node asks of bitcoind before it passes a transaction on in bitcoind's name.

use std::net::IpAddr;

use bitcoin::{Amount, Txid, Wtxid};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::json;

use crate::calls::{NOT_FOUND, unexpected};
use crate::{Bitcoind, Error};

#[derive(Deserialize)]
struct Peer {
    inbound: bool,
    #[serde(default)]
    relaytxes: bool,
    #[serde(default)]
    subver: String,
}

#[derive(Deserialize)]
struct Entry {
    wtxid: String,
    fees: Fees,
}

#[derive(Deserialize)]
struct Fees {
    base: f64,
}

#[doc(hidden)]
impl Bitcoind {
    /// Whether its RPC port is on the machine with this address.
    pub async fn is_at(&self, ip: IpAddr) -> bool {
        let url = self.to_string();
        let found = tokio::net::lookup_host(url.trim_start_matches("http://")).await;
        found.is_ok_and(|mut all| all.any(|it| it.ip().to_canonical() == ip.to_canonical()))
    }

    /// Whether it has dialled a peer that takes transactions and is no dsn. Peers that dialled in
    /// do not count, since they may be the operator's own indexer or wallet.
    pub async fn broadcasts_by_itself(&self) -> Result<bool, Error> {
        let peers: Vec<Peer> = self.call("getpeerinfo", json!([])).await?;
        Ok(peers.iter().any(|it| !it.inbound && it.relaytxes && !it.subver.starts_with("/dsn:")))
    }

    /// The fee in satoshis, if its mempool holds this transaction with this very witness.
    pub async fn mempool_fee(&self, txid: Txid, wtxid: Wtxid) -> Result<Option<u64>, Error> {
        let entry = if_found(self.call("getmempoolentry", json!([txid.to_string()])).await)?;
        let entry = entry.filter(|entry: &Entry| entry.wtxid == wtxid.to_string());
        Ok(entry.map(|entry| (entry.fees.base * Amount::ONE_BTC.to_sat() as f64).round() as u64))
    }

    /// The transactions in its mempool that this one spends from, up to `limit` of them.
    pub async fn mempool_parents(&self, txid: Txid, limit: usize) -> Result<Vec<Bytes>, Error> {
        #[derive(Deserialize)]
        struct Links {
            depends: Vec<String>,
        }
        let links = if_found(self.call("getmempoolentry", json!([txid.to_string()])).await)?;
        let mut parents = Vec::new();
        for parent in links.into_iter().flat_map(|it: Links| it.depends).take(limit) {
            let raw: Option<String> =
                if_found(self.call("getrawtransaction", json!([parent])).await)?;
            let raw = raw.map(hex::decode).transpose().map_err(|_| unexpected("getrawtransaction"));
            parents.extend(raw?.map(Bytes::from));
        }
        Ok(parents)
    }
}

fn if_found<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Rpc { code: NOT_FOUND, .. }) => Ok(None),
        other => other.map(Some),
    }
}
