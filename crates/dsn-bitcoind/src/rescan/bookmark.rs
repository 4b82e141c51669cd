//! How far an unfinished rescan has got.

use std::io;
use std::path::{Path, PathBuf};

use bitcoin::hashes::{Hash, sha256};
use dsn_chain::BlockId;
use dsn_node::Node;
use serde::{Deserialize, Serialize};
use tokio::fs;
use tokio::io::AsyncReadExt;

use super::RescanError;
use super::wallet::Contents;
use crate::{Bitcoind, Error};

const MAX_BYTES: u64 = 4096;

pub(super) struct Bookmark {
    file: PathBuf,
    /// A digest of the descriptors that the rescan began with.
    descriptors: String,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    from: u32,
    /// The last block that was read, as `HEIGHT:HASH`.
    through: String,
    descriptors: String,
    transactions: u64,
}

impl Bookmark {
    pub(super) fn new(data_dir: &Path, wallet: &str, contents: &Contents) -> Self {
        let digest = |text: &str| sha256::Hash::hash(text.as_bytes()).to_string();
        let mut all = Vec::from_iter(contents.descriptors.iter().flatten().map(|it| &*it.desc));
        all.sort_unstable();
        let file = data_dir.join(format!("rescan-{:.16}.json", digest(wallet)));
        Self { file, descriptors: digest(&all.join("\n")) }
    }

    /// Where to go on, if an earlier run has covered the start of this one for the same wallet.
    /// A wallet with other descriptors or fewer transactions is another under the same name.
    pub(super) async fn resume(
        &self,
        bitcoind: &Bitcoind,
        from: u32,
        contents: &Contents,
    ) -> Result<Option<u32>, Error> {
        let Some((saved, through)) = self.read().await else { return Ok(None) };
        let applies = saved.descriptors == self.descriptors
            && saved.transactions <= contents.transactions
            && (saved.from..=through.height).contains(&from)
            && through.height <= bitcoind.chain_info().await?.height
            && bitcoind.hashes(&[through.height]).await? == [through.hash];
        Ok(applies.then(|| through.height + 1))
    }

    /// One that cannot be read costs only the time of starting again.
    async fn read(&self) -> Option<(Saved, BlockId)> {
        let mut json = Vec::new();
        fs::File::open(&self.file).await.ok()?.take(MAX_BYTES).read_to_end(&mut json).await.ok()?;
        let saved: Saved = serde_json::from_slice(&json).ok()?;
        let through = saved.through.parse().ok()?;
        Some((saved, through))
    }

    pub(super) async fn save(
        &self,
        bitcoind: &Bitcoind,
        node: &Node,
        from: u32,
        height: u32,
        contents: &Contents,
    ) -> Result<(), RescanError> {
        let through = BlockId { height, hash: bitcoind.hashes(&[height]).await?[0] }.to_string();
        let (descriptors, transactions) = (self.descriptors.clone(), contents.transactions);
        let json = serde_json::to_vec(&Saved { from, through, descriptors, transactions });
        let (node, file) = (node.clone(), self.file.clone());
        let saved = tokio::task::spawn_blocking(move || node.replace_file(&file, false, &json?));
        Ok(saved.await.map_err(io::Error::from)??)
    }

    pub(super) async fn remove(self) -> io::Result<()> {
        match fs::remove_file(self.file).await {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }
}
