//! Counting what happened, so that histories cannot pass by doing nothing.

use std::{collections::BTreeMap, fmt};

macro_rules! events {
    ($($name:ident),* $(,)?) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(super) enum Event { $($name),* }
        const EVENTS: &[Event] = &[$(Event::$name),*];
    };
}

events! {
    // What the node was put through.
    Reorganisation, ReorganisationInStep, Import, PowerCut, Restart, ReadFault, WriteFault, SyncFault, UnreadableFile,
    Rot, HeaderRot, Unplugged,
    // What it made of that.
    SawDamage, SawUnreadable, SawAway, SawFullDrive, SawSpentBudget, FailedFlush, FailedPlan,
    FailedAudit, RefusedSettings, Repair, Halving, DroppedSectors, DroppedPieces, ForcedDrop,
    KeptForPeer,
    // What it deleted.
    CutToSectors, CutToPieces, CutToDraw, CutForRoom, DeletedShare, NarrowedShare, NarrowedPieces,
    DeletedStale,
    // How it ended.
    EndedArchive, EndedWithinBudget, EndedOnLastCopy,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    counts: BTreeMap<Event, u64>,
    /// The drive's size after each round, added up. It tells two runs apart.
    pub bytes: u64,
}

impl Tally {
    pub(super) fn note(&mut self, event: Event) {
        self.note_if(true, event);
    }

    pub(super) fn note_if(&mut self, has_happened: bool, event: Event) {
        *self.counts.entry(event).or_default() += u64::from(has_happened);
    }

    pub(super) fn add(&mut self, other: &Self) {
        for (event, count) in &other.counts {
            *self.counts.entry(*event).or_default() += count;
        }
    }

    pub(super) fn never(&self) -> Vec<Event> {
        EVENTS.iter().copied().filter(|it| self.counts.get(it).is_none_or(|n| *n == 0)).collect()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.counts)
    }
}
