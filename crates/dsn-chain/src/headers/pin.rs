//! Letting a validating node overrule proof of work.

use std::cmp::Reverse;
use std::collections::HashMap;

use bitcoin::{BlockHash, Work};

use super::side::Side;
use crate::BlockId;

/// A block that the best chain must pass through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pin {
    /// The block.
    pub block: BlockHash,
    /// Whether the chain goes on to the block's heaviest descendant, or ends at the block.
    pub open: bool,
}

/// One child of a block, and the heaviest chain through it.
#[derive(Clone, Copy)]
pub(super) struct Offshoot {
    pub(super) first: BlockHash,
    pub(super) tip: BlockId,
    pub(super) work: Work,
}

/// Everything that descends from `root`, heaviest first. `trunk` is the best chain above `root`,
/// if it passes there, and wins a tie.
pub(super) fn offshoots(
    root: BlockId,
    trunk: Option<Offshoot>,
    side: &Side,
    is_best: impl Fn(&BlockHash) -> bool,
) -> Vec<Offshoot> {
    let mut found = Vec::from_iter(trunk);
    // For each side header that descends from the root, its offshoot's place in `found`.
    let mut places = HashMap::new();
    for (hash, header) in side.above(root.height) {
        let (tip, work) = (BlockId { height: header.height, hash }, header.work);
        let parent = header.header.prev_blockhash;
        let place = if parent == root.hash {
            found.push(Offshoot { first: hash, tip, work });
            Some(found.len() - 1)
        } else if is_best(&parent) {
            trunk.map(|_| 0)
        } else {
            places.get(&parent).copied()
        };
        let Some(place) = place else { continue };
        places.insert(hash, place);
        if work > found[place].work {
            found[place] = Offshoot { tip, work, ..found[place] };
        }
    }
    found.sort_by_key(|offshoot| Reverse(offshoot.work));
    found
}
