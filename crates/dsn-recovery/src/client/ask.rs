//! A query, the sizes that it is planned with, and what its answer turns out to be worth.

use dsn_codec::parity::Span;
use dsn_policy::SectorSet;
use dsn_wire::recovery_query::Want;

/// The mean size of a recent transaction. The header commits to no length, so plans use this.
pub(super) const TRANSACTION_BYTES: usize = 640;

/// A peer with fewer transactions to give would find no size class, so it sends them uncoded.
pub(super) const MIN_WAVE: usize = 16;
/// The payload that fits in a stream's first window of 256 KiB, beside its tags. A longer response
/// waits a round trip for more.
pub(super) const FIRST_WINDOW: usize = 240 << 10;

/// A query that a job wants put to a peer.
#[derive(Debug, Clone)]
pub(super) struct Ask {
    pub(super) peer: usize,
    pub(super) want: Want,
    pub(super) indices: Vec<u32>,
    /// In place of `indices` while the block's count is unknown: all that may lie in these sectors.
    pub(super) sectors: Option<SectorSet>,
    /// For `Want::Pieces`: the pieces that `indices` lists.
    pub(super) span: Option<Span>,
    /// Its request ends with it. Otherwise queries about one block share a request, so that the
    /// peer reads the block once.
    pub(super) apart: bool,
    pub(super) max_codewords: u32,
    pub(super) max_bytes: u32,
    /// A guess at the answer's size.
    pub(super) expected_bytes: usize,
    /// Which round trip of its job this is.
    pub(super) round_trip: u32,
}

/// How an answer that is no lie compares with what was asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Less than the peer's advert promised.
    Short,
    /// As asked.
    Useful,
    /// As asked, and every transaction in it is checked.
    Proven,
}

/// A job's place among the unfinished ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Position {
    /// There never was another, so only the time to its end matters.
    Only,
    First,
    Later,
}
