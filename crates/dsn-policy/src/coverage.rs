//! How many copies of each sector a swarm has.

use crate::{SECTORS, SectorSet};

/// A live DSN under `sectors` placement, as its advert describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// A hash of its peer id. It breaks ties, so it must differ between members.
    pub key: u64,
    /// Its run.
    pub own: SectorSet,
    /// Its run and its repairs, fetched or not.
    pub claimed: SectorSet,
    /// The sectors that it has fetched.
    pub held: SectorSet,
    /// The most sectors that it will claim.
    pub max_sectors: u16,
    /// Whether it would change its run: it chose the run itself, and not long ago.
    pub movable: bool,
    /// The members that share this are one copy between them. With `None` it counts in full.
    #[doc(hidden)]
    pub network: Option<u64>,
}

impl Member {
    /// A node that claims its run and no more, has fetched none of it, and stays where it is.
    pub fn new(key: u64, own: SectorSet) -> Self {
        Self {
            key,
            own,
            claimed: own,
            held: SectorSet::EMPTY,
            max_sectors: own.len(),
            movable: false,
            network: None,
        }
    }
}

/// The number of copies of every sector.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coverage([u16; SECTORS as usize]);

impl Coverage {
    /// Counts one copy of each sector in each set. Counts stop at `u16::MAX`.
    pub fn new(holders: impl IntoIterator<Item = SectorSet>) -> Self {
        let mut coverage = Self([0; SECTORS as usize]);
        holders.into_iter().for_each(|sectors| coverage.add(sectors));
        coverage
    }

    /// The copies, by sector.
    pub fn copies(&self) -> &[u16; SECTORS as usize] {
        &self.0
    }

    /// The copies of the least-held sector. One holder fewer than this may vanish without loss.
    pub fn min_copies(&self) -> u16 {
        self.0.iter().copied().min().unwrap_or(0)
    }

    /// The sectors with fewer than `copies` copies.
    pub fn below(&self, copies: u16) -> SectorSet {
        SectorSet::below(&self.0, copies)
    }

    /// The copies of each of `sectors`.
    pub(crate) fn of(&self, sectors: SectorSet) -> impl Iterator<Item = u16> {
        sectors.iter().map(|sector| self.0[usize::from(sector)])
    }

    pub(crate) fn add(&mut self, sectors: SectorSet) {
        self.change(sectors, 1);
    }

    pub(crate) fn remove(&mut self, sectors: SectorSet) {
        self.change(sectors, -1);
    }

    pub(crate) fn change(&mut self, sectors: SectorSet, by: i16) {
        for run in sectors.runs() {
            for copies in &mut self.0[usize::from(*run.start())..=usize::from(*run.end())] {
                *copies = copies.saturating_add_signed(by);
            }
        }
    }
}

/// How many more sectors `member` would claim.
pub(crate) fn room(member: &Member) -> u16 {
    member.max_sectors.min(SECTORS).saturating_sub(member.claimed.len())
}
