//! `getrawmempool`.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use bitcoin::{Amount, Transaction, Txid, Wtxid};
use dsn_chain::{Mempool, MempoolEntry};
use serde::{Serialize, Serializer};
use serde_json::json;

use crate::bitcoin_core::envelope::Invocation;
use crate::bitcoin_core::error::{Code, RpcError};
use crate::bitcoin_core::json::{Kind, Outcome, encode};
use crate::bitcoin_core::params::Param;
use crate::bitcoin_core::render::{Btc, Text};
use crate::bitcoin_core::service::Service;
use crate::room;

/// Room for one transaction's [`Member`] and its JSON.
const ENTRY_BYTES: usize = 2 << 10;

pub(super) async fn list(service: &Service, call: &Invocation<'_>) -> Outcome {
    let flags = ["verbose", "mempool_sequence"].map(|name| Param::optional(name, Kind::Bool));
    let [verbose, with_sequence] = call.bind(flags)?.map(|flag| flag.flag_or(false));
    if verbose && with_sequence {
        let clash = "Verbose results cannot contain mempool sequence values.";
        return Err(Code::InvalidParameter.because(clash));
    }
    let count = service.node.with_mempool(|pool| pool.iter().count()).await;
    room::reserve(count * ENTRY_BYTES).await;
    // Core gives the number that its next change will have.
    let copy = |pool: &Mempool| (pool.iter().cloned().collect(), pool.sequence() + 1);
    let (entries, sequence) = service.node.with_mempool(copy).await;
    let render = move || {
        let pool = Listing::new(entries)?;
        let txids = || pool.txids(pool.ordered());
        match (verbose, with_sequence) {
            (true, _) => encode(&pool),
            (_, true) => encode(&json!({ "txids": txids(), "mempool_sequence": sequence })),
            _ => encode(&txids()),
        }
    };
    service.compute(render).await
}

/// The mempool with its family ties, as indexes. It serialises as the verbose listing.
struct Listing(Vec<Member>);

struct Member {
    entry: MempoolEntry,
    wtxid: Wtxid,
    weight: u64,
    signals_replacement: bool,
    parents: BTreeSet<usize>,
    /// These two include the member itself.
    ancestors: BTreeSet<usize>,
    descendants: Vec<usize>,
}

#[derive(Serialize)]
struct EntryJson {
    vsize: u32,
    weight: u64,
    time: u64,
    height: u32,
    descendantcount: usize,
    descendantsize: u64,
    ancestorcount: usize,
    ancestorsize: u64,
    wtxid: Text<Wtxid>,
    chunkweight: u64,
    fees: FeesJson,
    depends: Vec<Text<Txid>>,
    spentby: Vec<Text<Txid>>,
    #[serde(rename = "bip125-replaceable")]
    replaceable: bool,
    unbroadcast: bool,
}

#[derive(Serialize)]
struct FeesJson {
    base: Btc,
    modified: Btc,
    ancestor: Btc,
    descendant: Btc,
    chunk: Btc,
}

impl Listing {
    /// `entries` has parents before their children.
    fn new(entries: Vec<MempoolEntry>) -> Result<Self, RpcError> {
        let (mut members, mut index) = (Vec::<Member>::new(), HashMap::new());
        for (at, entry) in entries.into_iter().enumerate() {
            let transaction: Transaction =
                bitcoin::consensus::deserialize(&entry.bytes).map_err(RpcError::internal)?;
            let spent = transaction.input.iter().map(|input| &input.previous_output.txid);
            let parents: BTreeSet<usize> =
                spent.filter_map(|txid| index.get(txid).copied()).collect();
            let inherited = parents.iter().flat_map(|&parent| &members[parent].ancestors);
            let ancestors: BTreeSet<usize> = inherited.copied().chain([at]).collect();
            index.insert(entry.txid, at);
            members.push(Member {
                entry,
                wtxid: transaction.compute_wtxid(),
                weight: transaction.weight().to_wu(),
                signals_replacement: transaction.is_explicitly_rbf(),
                parents,
                ancestors: ancestors.clone(),
                descendants: Vec::new(),
            });
            ancestors.into_iter().for_each(|ancestor| members[ancestor].descendants.push(at));
        }
        Ok(Self(members))
    }

    /// Parents before children, and otherwise the best fee rate first.
    fn ordered(&self) -> Vec<usize> {
        let mut order = Vec::from_iter(0..self.0.len());
        order.sort_by_key(|&at| {
            let Member { entry, ancestors, .. } = &self.0[at];
            (ancestors.len(), Reverse(entry.fee * 1000 / u64::from(entry.vsize)))
        });
        order
    }

    fn txids(&self, members: impl IntoIterator<Item = usize>) -> Vec<Text<Txid>> {
        members.into_iter().map(|at| Text(self.0[at].entry.txid)).collect()
    }

    /// The virtual size and the fee of these members together.
    fn total<'a>(&self, members: impl IntoIterator<Item = &'a usize>) -> (u64, Btc) {
        let entries = members.into_iter().map(|&at| &self.0[at].entry);
        let (size, fee) =
            entries.fold((0, 0), |sum, e| (sum.0 + u64::from(e.vsize), sum.1 + e.fee));
        (size, Btc(Amount::from_sat(fee)))
    }

    fn describe(&self, at: usize) -> EntryJson {
        let Member { entry, wtxid, weight, parents, ancestors, descendants, .. } = &self.0[at];
        let base = Btc(Amount::from_sat(entry.fee));
        let (ancestorsize, ancestor) = self.total(ancestors);
        let (descendantsize, descendant) = self.total(descendants);
        let children = descendants.iter().filter(|&&other| self.0[other].parents.contains(&at));
        EntryJson {
            vsize: entry.vsize,
            weight: *weight,
            time: entry.time,
            height: entry.height,
            descendantcount: descendants.len(),
            descendantsize,
            ancestorcount: ancestors.len(),
            ancestorsize,
            wtxid: Text(*wtxid),
            // This mempool ranks every transaction by itself, so each is its own chunk.
            chunkweight: *weight,
            fees: FeesJson { base, modified: base, ancestor, descendant, chunk: base },
            depends: self.txids(parents.iter().copied()),
            spentby: self.txids(children.copied()),
            replaceable: ancestors.iter().any(|&other| self.0[other].signals_replacement),
            unbroadcast: false,
        }
    }
}

impl Serialize for Listing {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let member = |at: usize| (Text(self.0[at].entry.txid), self.describe(at));
        serializer.collect_map(self.ordered().into_iter().map(member))
    }
}
