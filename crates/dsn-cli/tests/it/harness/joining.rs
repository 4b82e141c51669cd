//! What it takes to give newcomers their shares.

use dsn_chain::Network;
use dsn_store::Store;

use super::Node;

const SEATS: [u32; 4] = [0, 17, 38, 59];

pub(crate) struct JoiningCost {
    /// Bytes downloaded over bytes kept.
    pub downloaded: f64,
    /// What the archive read for one newcomer, over the chain's bytes.
    pub read: f64,
}

/// Has DSNs at factor 64 join a regtest `archive` in turn. Its blocks have `sizes`, from height 1.
pub(crate) fn join_at_factor_64(archive: &Node, sizes: &[u64]) -> JoiningCost {
    let (mut downloaded, mut kept, before) = (0.0, 0.0, archive.io("rchar"));
    for seat in SEATS {
        let mut dsn = Node::start(&format!(
            "--network regtest --factor 64 --seat {seat} --window 1 --repair-delay 3600 --bootstrap {}",
            archive.address()
        ));
        let status = dsn.wait_synced(sizes.len() as u32);
        dsn.stop();

        // The window is downloaded as it is kept, so it is left out of both.
        downloaded += status["downloaded_bytes"].as_f64().unwrap() - *sizes.last().unwrap() as f64;
        kept += Store::open(&dsn.dir(), Network::Regtest, None).unwrap().usage().share_bytes as f64;
    }
    let read = (archive.io("rchar") - before) / SEATS.len() as f64;
    JoiningCost { downloaded: downloaded / kept, read: read / sizes.iter().sum::<u64>() as f64 }
}
