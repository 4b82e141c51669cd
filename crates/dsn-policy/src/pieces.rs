//! Sets of parity pieces.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

use crate::SectorSet;

/// A set of parity pieces.
///
/// There are as many pieces as sectors, so the keeper and the formats treat either as a set of
/// numbers. The two conversions mark each place where that happens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct PieceSet(SectorSet);

impl PieceSet {
    /// No piece.
    pub const EMPTY: Self = Self(SectorSet::EMPTY);
    /// Every piece.
    pub const ALL: Self = Self(SectorSet::ALL);

    /// The pieces with these numbers.
    pub fn numbered(numbers: SectorSet) -> Self {
        Self(numbers)
    }

    /// The numbers of the pieces.
    pub fn numbers(self) -> SectorSet {
        self.0
    }

    /// The number of members.
    pub fn len(&self) -> u16 {
        self.0.len()
    }

    /// Whether there is no member.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether every member of `other` is a member of this set.
    pub fn is_superset(&self, other: &Self) -> bool {
        self.0.is_superset(&other.0)
    }
}

impl BitOr for PieceSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for PieceSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for PieceSet {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for PieceSet {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl FromIterator<u16> for PieceSet {
    fn from_iter<I: IntoIterator<Item = u16>>(pieces: I) -> Self {
        Self(pieces.into_iter().collect())
    }
}
