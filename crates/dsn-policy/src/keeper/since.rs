//! A timer for each sector.

use std::time::Duration;

use crate::SectorSet;

/// Since when each sector has been in some state without a break.
#[derive(Default)]
pub(super) struct Since(Vec<(SectorSet, Duration)>);

impl Since {
    /// Notes which sectors are in the state `now`. The timers of all others stop.
    pub(super) fn watch(&mut self, now: Duration, sectors: SectorSet) {
        let mut new = sectors;
        self.0.retain_mut(|(old, _)| {
            *old &= sectors;
            new -= *old;
            !old.is_empty()
        });
        if !new.is_empty() {
            self.0.push((new, now));
        }
    }

    /// The sectors that have been in it for at least `time`.
    pub(super) fn lasted(&self, now: Duration, time: Duration) -> SectorSet {
        let old = self.0.iter().take_while(|(_, since)| now.saturating_sub(*since) >= time);
        old.fold(SectorSet::EMPTY, |all, (sectors, _)| all | *sectors)
    }
}
