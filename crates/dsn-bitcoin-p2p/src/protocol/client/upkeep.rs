//! Replacing found peers that do not keep up with the chain, as Bitcoin Core does.
//!
//! A peer that stays below the node's tip is dropped. If the tip itself stands still, all the peers
//! may be stuck together, so one more is dialled now and then. Of them all, the one goes that has
//! been longest without bringing a new header. On a tie that is the newest, so that a quiet hour
//! does not hand the node over to strangers.

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use dsn_chain::BlockId;

use crate::protocol::{Fault, PeerId, limits::*};

/// A found peer that has shaken hands.
pub(super) struct Standing {
    pub peer: PeerId,
    /// How far it has the node's best chain, once it has shown all its headers.
    pub height: Option<u32>,
    /// When it last brought a header that was new.
    pub brought: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Upkeep {
    tip: Option<BlockId>,
    /// From when an extra peer is wanted.
    extra_due: Duration,
    /// For each peer that is behind, the height that it has to reach, and by when.
    deadlines: BTreeMap<PeerId, (u32, Duration)>,
}

impl Upkeep {
    pub(super) fn wants_extra(&self, now: Duration) -> bool {
        self.tip.is_some() && now >= self.extra_due
    }

    /// A peer to drop, if there is one.
    pub(super) fn review(
        &mut self,
        tip: BlockId,
        peers: &[Standing],
        now: Duration,
    ) -> Option<(PeerId, Fault)> {
        if self.tip.replace(tip) != Some(tip) {
            self.extra_due = now + STALE_AFTER;
        }
        let before = std::mem::take(&mut self.deadlines);
        for Standing { peer, height, .. } in peers.iter().filter(|it| it.height < Some(tip.height))
        {
            let unmet = before.get(peer).filter(|(goal, _)| *height < Some(*goal));
            self.deadlines
                .insert(*peer, unmet.copied().unwrap_or((tip.height, now + BEHIND_TIMEOUT)));
        }
        if let Some((peer, _)) = self.deadlines.iter().find(|(_, (_, due))| now > *due) {
            return Some((*peer, Fault::Behind));
        }
        if peers.iter().filter(|it| it.height.is_some()).count() <= FOUND_PEERS {
            return None;
        }
        self.extra_due = self.extra_due.max(now + EXTRA_PEER_EVERY);
        let idlest = peers.iter().min_by_key(|it| (it.brought, Reverse(it.peer)))?;
        Some((idlest.peer, Fault::Replaced))
    }
}
