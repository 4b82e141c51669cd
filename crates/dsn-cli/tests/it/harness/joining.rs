//! What it takes to give newcomers their shares.

use dsn_chain::{BlockId, Network};
use dsn_store::Store;

use super::Node;

const SEATS: [u32; 4] = [0, 17, 38, 59];

pub(crate) struct JoiningCost {
    /// Bytes downloaded over bytes kept.
    pub downloaded: f64,
    /// Bytes downloaded over the raw length of what is kept.
    pub downloaded_over_raw: f64,
    /// What the archive read for one newcomer, over all that it stores.
    pub read: f64,
}

/// Has DSNs at factor 64 join a regtest `archive` in turn. Its chain ends at `tip`.
pub(crate) fn join_at_factor_64(archive: &Node, tip: u32) -> JoiningCost {
    let (mut downloaded, mut kept, mut raw, before) = (0.0, 0.0, 0.0, archive.io("rchar"));
    for seat in SEATS {
        let mut dsn = Node::start(&format!(
            "--network regtest --factor 64 --seat {seat} --window 1 --repair-delay 3600 --bootstrap {}",
            archive.address()
        ));
        let status = dsn.wait_synced(tip);
        dsn.stop();

        let store = Store::open(&dsn.dir(), Network::Regtest, None).unwrap();
        // The window is downloaded as it is kept, so it is left out of both.
        downloaded +=
            status["downloaded_bytes"].as_f64().unwrap() - store.usage().block_bytes as f64;
        kept += store.usage().share_bytes as f64;
        raw += raw_share_bytes(&store) as f64;
    }
    let read = (archive.io("rchar") - before) / SEATS.len() as f64;
    let stored = archive.status()["disk_bytes"].as_f64().unwrap();
    JoiningCost {
        downloaded: downloaded / kept,
        downloaded_over_raw: downloaded / raw,
        read: read / stored,
    }
}

fn raw_share_bytes(store: &Store) -> usize {
    let mut hashes = Vec::new();
    store.read_headers(|header| hashes.push(header.block_hash())).unwrap();
    let first = u32::from(hashes[0] != Network::Regtest.genesis().hash);
    let ids = (first..).zip(hashes).map(|(height, hash)| BlockId { height, hash });
    let shares = ids.filter_map(|id| store.share(id).unwrap());
    let parts = shares
        .flat_map(|(_, it)| it.transactions.into_iter().map(|(_, raw)| raw).chain(it.manifest));
    parts.map(|it| it.len()).sum()
}
