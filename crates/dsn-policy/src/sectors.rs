//! Sets of sectors.

use std::fmt;
use std::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, RangeInclusive, Sub, SubAssign};

use crate::PolicyError;

/// The number of stripes into which all of history is divided.
pub const SECTORS: u16 = 1024;

const WORDS: usize = SECTORS as usize / 64;

/// A set of sectors. Numbers from [`SECTORS`] up are never members.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct SectorSet([u64; WORDS]);

impl SectorSet {
    /// No sector.
    pub const EMPTY: Self = Self([0; WORDS]);
    /// Every sector.
    pub const ALL: Self = Self([u64::MAX; WORDS]);

    /// Whether `sector` is a member.
    pub fn contains(&self, sector: u16) -> bool {
        self.0.get(usize::from(sector / 64)).is_some_and(|word| word >> (sector % 64) & 1 == 1)
    }

    /// Adds `sector`, if there is such a sector.
    pub fn insert(&mut self, sector: u16) {
        if let Some(word) = self.0.get_mut(usize::from(sector / 64)) {
            *word |= 1 << (sector % 64);
        }
    }

    /// The number of members.
    pub fn len(&self) -> u16 {
        self.0.iter().map(|word| word.count_ones() as u16).sum()
    }

    /// Whether there is no member.
    pub fn is_empty(&self) -> bool {
        *self == Self::EMPTY
    }

    /// Whether every member of `other` is a member of this set.
    pub fn is_superset(&self, other: &Self) -> bool {
        (*other - *self).is_empty()
    }

    /// The members, ascending.
    pub fn iter(&self) -> impl Iterator<Item = u16> + use<> {
        self.runs().flatten()
    }

    /// The longest runs of consecutive members, ascending.
    pub fn runs(&self) -> impl Iterator<Item = RangeInclusive<u16>> + use<> {
        let (members, gaps) = (*self, Self::ALL - *self);
        let mut end = 0;
        std::iter::from_fn(move || {
            let start = members.first_from(end)?;
            end = gaps.first_from(start).unwrap_or(SECTORS);
            Some(start..=end - 1)
        })
    }

    /// The sectors whose entry in `counts` is below `limit`.
    pub(crate) fn below(counts: &[u16; SECTORS as usize], limit: u16) -> Self {
        let flags = counts.map(|count| u8::from(count < limit));
        // The multiplication gathers the low bit of each of eight bytes into the top byte.
        let pack = |eight: &[u8; 8]| {
            (u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8
        };
        let eights = flags.as_chunks().0;
        Self(std::array::from_fn(|word| {
            u64::from_le_bytes(std::array::from_fn(|byte| pack(&eights[word * 8 + byte])))
        }))
    }

    /// The sectors that are in at least `copies` of `sets`.
    pub(crate) fn in_at_least(copies: u16, sets: impl IntoIterator<Item = Self>) -> Self {
        // Entry n has the sectors seen at least n times.
        let mut seen = vec![Self::ALL];
        for set in sets {
            if seen.len() <= usize::from(copies) {
                seen.push(Self::EMPTY);
            }
            for times in (1..seen.len()).rev() {
                seen[times] = seen[times] | seen[times - 1] & set;
            }
        }
        seen.get(usize::from(copies)).copied().unwrap_or_default()
    }

    /// The lowest member that is at least `from`.
    pub(crate) fn first_from(&self, from: u16) -> Option<u16> {
        let mut mask = u64::MAX << (from % 64);
        for (index, word) in self.0.iter().enumerate().skip(usize::from(from / 64)) {
            if word & mask != 0 {
                return Some(index as u16 * 64 + (word & mask).trailing_zeros() as u16);
            }
            mask = u64::MAX;
        }
        None
    }

    /// The first and last sector of each run, as little-endian `u16`s.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.runs().flat_map(|run| [*run.start(), *run.end()]).flat_map(u16::to_le_bytes).collect()
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    ///
    /// # Errors
    /// Any other encoding is refused, so a set has exactly one.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, PolicyError> {
        let (runs, []) = bytes.as_chunks::<4>() else { return Err(PolicyError::Sectors) };
        let mut set = Self::EMPTY;
        let mut lowest = 0;
        for &[a, b, c, d] in runs {
            let (first, last) = (u16::from_le_bytes([a, b]), u16::from_le_bytes([c, d]));
            if first < lowest || last < first || last >= SECTORS {
                return Err(PolicyError::Sectors);
            }
            set |= Self::run(first, last + 1);
            lowest = last + 2;
        }
        Ok(set)
    }

    /// The sectors from `start` up to but not including `end`.
    pub(crate) fn run(start: u16, end: u16) -> Self {
        let below = |limit: u16, word: usize| match limit.saturating_sub(word as u16 * 64) {
            64.. => u64::MAX,
            bits => (1 << bits) - 1,
        };
        Self(std::array::from_fn(|word| below(end, word) & !below(start, word)))
    }
}

macro_rules! operator {
    ($Op:ident $op:ident, $Assign:ident $assign:ident, $words:expr) => {
        impl $Op for SectorSet {
            type Output = Self;
            fn $op(self, other: Self) -> Self {
                let combine: fn(u64, u64) -> u64 = $words;
                Self(std::array::from_fn(|word| combine(self.0[word], other.0[word])))
            }
        }
        impl $Assign for SectorSet {
            fn $assign(&mut self, other: Self) {
                *self = $Op::$op(*self, other);
            }
        }
    };
}
operator!(BitOr bitor, BitOrAssign bitor_assign, |a, b| a | b);
operator!(BitAnd bitand, BitAndAssign bitand_assign, |a, b| a & b);
operator!(Sub sub, SubAssign sub_assign, |a, b| a & !b);

impl FromIterator<u16> for SectorSet {
    fn from_iter<I: IntoIterator<Item = u16>>(sectors: I) -> Self {
        let mut set = Self::EMPTY;
        sectors.into_iter().for_each(|sector| set.insert(sector));
        set
    }
}

/// Runs separated by commas, as in `0-255,512`, or `none`.
impl fmt::Display for SectorSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs: Vec<_> = self
            .runs()
            .map(|run| match run.into_inner() {
                (first, last) if first == last => first.to_string(),
                (first, last) => format!("{first}-{last}"),
            })
            .collect();
        if runs.is_empty() { f.pad("none") } else { f.pad(&runs.join(",")) }
    }
}

impl fmt::Debug for SectorSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{{{self}}}")
    }
}
