//! Remembers the named peers that withhold blocks which they claim to have.
//!
//! Bitcoin Core hangs up on a request for an old block once it is past `-maxuploadtarget`, and goes
//! on serving new ones. A restart in mid-download looks the same, so only after a second time in a
//! row is the peer spared such requests, for a pause that doubles.

use std::{collections::BTreeMap, time::Duration};

use crate::protocol::{Fault, limits::*};

#[derive(Default)]
pub(super) struct Refusals(BTreeMap<usize, Refusal>);

struct Refusal {
    why: Fault,
    /// The highest block that it is taken to withhold, and the one that it last did.
    last: u32,
    height: u32,
    times: u32,
    until: Duration,
}

impl Refusals {
    /// The connection to a peer with the tip `its_tip` has ended while it owed the block at `height`.
    pub(super) fn note(
        &mut self,
        named: usize,
        why: Fault,
        height: u32,
        its_tip: u32,
        now: Duration,
    ) {
        let times = self.0.get(&named).map_or(0, |it| it.times) + 1;
        let [first, longest] = WITHHELD_RETRY;
        let pause = longest.min(first * (1 << times.saturating_sub(2).min(8)));
        let old = its_tip.saturating_sub(LIMITED_BLOCKS);
        let last = if height <= old { old } else { its_tip.max(height) };
        self.0.insert(named, Refusal { why, last, height, times, until: now + pause });
    }

    /// The peer has sent the block at `height`.
    pub(super) fn served(&mut self, named: usize, height: u32) {
        self.0.retain(|it, refusal| *it != named || height > refusal.height);
    }

    /// The lowest height to ask the peer for.
    pub(super) fn floor(&self, named: usize, now: Duration) -> u32 {
        let standing = self.0.get(&named).filter(|it| it.times > 1 && now < it.until);
        standing.map_or(0, |it| it.last + 1)
    }

    /// Each peer that has lately withheld a block, how, and that block's height.
    pub(super) fn recent(&self, now: Duration) -> impl Iterator<Item = (usize, &Fault, u32)> {
        let recent = self.0.iter().filter(move |(_, it)| now < it.until);
        recent.map(|(named, it)| (*named, &it.why, it.height))
    }
}
