//! The blocks that bitcoind has never downloaded.
//!
//! After `loadtxoutset` it has the start of the chain and the end, and says `pruned: false`. Only
//! recent versions mention the gap in `getblockchaininfo`, and `getchainstates` may be denied to
//! this login. But a header's count of transactions is 0 until its block has come.

use crate::calls::ChainInfo;
use crate::{Bitcoind, Error};

/// Headers asked for at once. A gap that slips between them shows when a read from it fails.
const SAMPLES: u32 = 256;

#[derive(Default)]
pub(crate) struct Gap {
    /// The highest block that is known to be missing.
    pub(crate) end: Option<u32>,
    /// The chain has been searched up to this height.
    searched: u32,
}

impl Gap {
    /// Brings [`end`](Self::end) up to date. `suspect` is a height at which a read has failed.
    pub(crate) async fn update(
        &mut self,
        bitcoind: &Bitcoind,
        info: &ChainInfo,
        suspect: Option<u32>,
    ) -> Result<(), Error> {
        if let Some(snapshot) = &info.snapshot {
            *self = Self { end: Some(snapshot.height), searched: 0 };
            return Ok(());
        }
        if let Some(end) = self.end
            && (end > info.height || highest_missing(bitcoind, end, end).await?.is_none())
        {
            *self = Self::default();
        }
        let first = suspect.unwrap_or(u32::MAX).min(self.searched + 1).max(1);
        // The tip itself is missing just after a snapshot is loaded, so it is searched too.
        self.end = self.end.max(highest_missing(bitcoind, first, info.height).await?);
        self.searched = info.height;
        Ok(())
    }
}

/// Samples `first..=last`, and then ever more finely just above the highest missing sample.
async fn highest_missing(
    bitcoind: &Bitcoind,
    mut first: u32,
    mut last: u32,
) -> Result<Option<u32>, Error> {
    let mut highest = None;
    while first <= last {
        let step = (last - first) / SAMPLES + 1;
        let heights: Vec<u32> = (first..=last).step_by(step as usize).collect();
        let downloaded = bitcoind.downloaded(&bitcoind.hashes(&heights).await?).await?;
        let Some(at) = downloaded.iter().rposition(|downloaded| !downloaded) else { break };
        highest = Some(heights[at]);
        (first, last) = (heights[at] + 1, last.min(heights[at] + step - 1));
    }
    Ok(highest)
}
