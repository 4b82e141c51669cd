//! Runs of pieces that one branch can prove.
//!
//! Pieces travel and are stored in *spans*: 2ⁿ pieces, at most 256, from a multiple of 2ⁿ, with
//! their branch, lowest hash first. Seat s is the span from 256 s / M.

use std::ops::Range;

/// The pieces under one node of the tree: a power of two of them, at most [`NEEDED`], that start
/// at a multiple of that number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Span {
    first: u16,
    count: u16,
}

impl Span {
    /// `None` if these pieces are not a span.
    pub fn new(first: u16, count: u16) -> Option<Self> {
        let is_span = count.is_power_of_two() && count <= NEEDED && first.is_multiple_of(count);
        (is_span && first < PIECES).then_some(Self { first, count })
    }

    /// The fewest spans that make up `numbers`, ascending.
    pub fn cover(numbers: Range<u16>) -> impl Iterator<Item = Self> {
        let (mut first, end) = (numbers.start, numbers.end.min(PIECES));
        std::iter::from_fn(move || {
            let fitting = end.saturating_sub(first).checked_ilog2()?;
            let span = Self { first, count: 1 << fitting.min((first | NEEDED).trailing_zeros()) };
            first += span.count;
            Some(span)
        })
    }

    /// The number of its first piece.
    pub fn first(self) -> u16 {
        self.first
    }

    /// How many pieces it has.
    pub fn count(self) -> u16 {
        self.count
    }

    /// The numbers of its pieces.
    pub fn numbers(self) -> Range<u16> {
        self.first..self.first + self.count
    }

    /// Its longest start that is a span of at most `most` pieces, and at least one.
    #[must_use]
    pub fn at_most(self, most: u16) -> Self {
        Self { count: 1 << most.clamp(1, self.count).ilog2(), ..self }
    }

    /// How many hashes its branch has.
    pub(super) fn depth(self) -> usize {
        (PIECES / self.count).ilog2() as usize
    }

    /// How many of its pieces come before `inner`, if that lies within it.
    pub(super) fn offset_of(self, inner: Self) -> Option<u16> {
        let within = inner.count <= self.count && self.numbers().contains(&inner.first);
        within.then(|| inner.first - self.first)
    }
}

/// How many pieces a message has.
pub const PIECES: u16 = 1024;

/// How many different pieces rebuild it.
pub const NEEDED: u16 = 256;
