//! What the plan means for the disk: which heights to fetch, cut down, drop and scrub.
//!
//! The planner owns nothing. Its caller describes a [`Situation`], carries out some of the
//! [`Action`]s, and asks again. There is no work list to lose, so a new tip, a reorganisation,
//! changed settings, damage and a crash are all one case. A step costs as much as there are runs in
//! the [`Stock`], whatever the height of the chain.
//!
//! An action that deletes is only a proposal. The disk's owner checks each block's replacement
//! again, against what has really been flushed.
//!
//! A block is left whole while so much is *leaving* that its share would be no smaller. A former
//! archive therefore does not grow while it waits for others.

mod layout;
mod plan;
mod scrub;
mod space;
mod stock;
#[cfg(test)]
mod tests;

use std::{ops::RangeInclusive, time::Duration};

pub use self::layout::Deletion;
pub use self::{
    layout::{Layout, Shortfall},
    plan::Plan,
    scrub::ScrubPace,
    space::{Room, Usage},
    stock::{Slot, Stock},
};
use crate::{HeightSet, SectorSet};

/// All that the planner knows at one moment.
#[derive(Clone, Copy)]
pub struct Situation<'a> {
    /// The time since any fixed moment.
    pub now: Duration,
    /// What the node means to keep, at its tip.
    pub layout: &'a Layout,
    /// What it has.
    pub stock: &'a Stock,
    /// How much room that takes.
    pub usage: &'a Usage,
    /// The heights that peers still need whole from this node.
    pub awaited: &'a HeightSet,
    /// When the scrub may read again. `None` if there is no scrub.
    pub scrub_at: Option<Duration>,
}

/// Something to do. Heights are those of the best chain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Get these sectors or pieces of these blocks. In the window that means the whole blocks.
    Fetch(RangeInclusive<u32>, SectorSet),
    /// Delete something of each of these blocks.
    Delete(RangeInclusive<u32>, Deletion),
    /// Check the next part of the store.
    Scrub,
    /// Tell the keeper that the budget has room for this many sectors or pieces.
    Resize(u16),
}

/// Decides what to do. Deletions come first, by ascending height.
pub fn step(situation: &Situation<'_>) -> Vec<Action> {
    let Situation { now, layout, stock, usage, awaited, scrub_at } = *situation;
    let (room, may_wait) = (usage.room(layout.plan.budget), usage.may_wait(layout.plan.budget));
    let (mut actions, mut last_resort, mut fetches) = (Vec::new(), None, Vec::new());
    for (heights, slot) in layout.runs(stock) {
        let first = *heights.start();
        match layout.surplus(first, slot) {
            Some(Deletion::Block) => {
                let unwanted = awaited.outside(heights.clone());
                actions.extend(unwanted.into_iter().map(|it| Action::Delete(it, Deletion::Block)));
                last_resort = last_resort.or(awaited.within(heights.clone()).next());
            }
            Some(deletion) => actions.push(Action::Delete(heights.clone(), deletion)),
            None => {}
        }
        let has_room = room >= layout.room_needed(first) || layout.may_replace(first, slot, usage);
        if has_room && layout.lacks(first, slot) {
            let parts = layout.plan.claimed() - slot.share.unwrap_or_default();
            fetches.push(Action::Fetch(heights, parts));
        }
    }
    if actions.is_empty() && !may_wait {
        actions.extend(last_resort.map(|oldest| Action::Delete(oldest, Deletion::Block)));
    }
    actions.append(&mut fetches);
    actions.extend(layout::affordable(layout, stock, usage).map(Action::Resize));
    actions.extend(scrub_at.is_some_and(|at| now >= at).then_some(Action::Scrub));
    actions
}
