//! What to recover, and from whom.

use std::{fmt, str::FromStr, time::Duration};

use bitcoin::{Txid, block::Header};
use dsn_chain::{BlockId, Share};
use dsn_codec::parity::{Pieces, Root, Span};
use dsn_policy::{Holdings, SectorSet};

/// How to get a whole block back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
#[non_exhaustive]
pub enum Strategy {
    /// A wave of codewords drawn within size classes, then the transactions that unlock the rest.
    #[default]
    Fountain,
    /// The paper's scheme: codewords of any sizes until peeling succeeds, and no top-up.
    OneShot,
    /// Each transaction once, uncoded.
    Direct,
    /// The block in one piece, from a peer that has it in its window or archive.
    Whole,
    /// Reed-Solomon pieces from holders under `parity` placement. The strategies that use shares
    /// turn to this by themselves when a sector cannot be had.
    Parity,
}

impl Strategy {
    /// Every strategy.
    pub const ALL: &[Self] =
        &[Self::Fountain, Self::OneShot, Self::Direct, Self::Whole, Self::Parity];

    fn name(self) -> &'static str {
        match self {
            Self::Fountain => "fountain",
            Self::OneShot => "one-shot",
            Self::Direct => "direct",
            Self::Whole => "whole",
            Self::Parity => "parity",
        }
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A name that is not a [`Strategy`]'s.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("unknown strategy {0:?}: use fountain, one-shot, direct, whole or parity")]
pub struct UnknownStrategy(String);

impl FromStr for Strategy {
    type Err = UnknownStrategy;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.iter().find(|strategy| strategy.name() == name);
        found.copied().ok_or_else(|| UnknownStrategy(name.to_owned()))
    }
}

/// What is wanted of a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Goal {
    /// All of it.
    Block(Strategy),
    /// The manifest and the transactions of these sectors, uncoded.
    Sectors(SectorSet),
    /// The manifest and the transactions that `soliton` placement draws for this node seed.
    Draw([u8; 32]),
    /// The manifest alone.
    Manifest,
    /// One transaction, proven against the manifest.
    Transaction(Txid),
    /// What a holder of these sectors keeps: their transactions, and the manifest only if it is in
    /// one of them. Otherwise a multiproof does the manifest's job, for far fewer bytes.
    Share(SectorSet),
    /// These parity pieces, of a block that is known to have this root. It is for audits.
    #[doc(hidden)]
    Pieces(Span, Root),
}

/// A block and what is wanted of it.
#[derive(Debug, Clone)]
pub struct Target {
    pub(crate) id: BlockId,
    pub(crate) header: Header,
    pub(crate) goal: Goal,
    pub(crate) known: Share,
    pub(crate) known_pieces: Vec<Pieces>,
    pub(crate) in_bulk: bool,
}

impl Target {
    /// `header` must be the header of block `id`. Every answer is checked against it.
    pub fn new(id: BlockId, header: Header, goal: Goal) -> Self {
        Self { id, header, goal, known: Share::default(), known_pieces: Vec::new(), in_bulk: false }
    }

    /// Starts from what this node already holds, which is then not asked for.
    #[must_use]
    pub fn with_known(self, known: Share) -> Self {
        Self { known, ..self }
    }

    /// Likewise, from this node's parity pieces.
    #[doc(hidden)]
    #[must_use]
    pub fn with_pieces(self, known_pieces: Vec<Pieces>) -> Self {
        Self { known_pieces, ..self }
    }

    /// Marks it as one of many that are being recovered at once. Answers then queue behind each
    /// other, so a holder is not taken to be slow until it is late.
    #[must_use]
    pub fn in_bulk(self) -> Self {
        Self { in_bulk: true, ..self }
    }
}

/// A peer that may be asked.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Holder<P> {
    /// The caller's name for it.
    pub peer: P,
    /// What its advert claims.
    pub holdings: Holdings,
    /// Its smoothed round-trip time. `None` if it has yet to be dialled.
    pub latency: Option<Duration>,
    /// How often it was silent lately. It is asked less for each time.
    pub misses: u32,
}

impl<P> Holder<P> {
    /// A peer that has not been dialled or asked yet.
    pub fn new(peer: P, holdings: Holdings) -> Self {
        Self { peer, holdings, latency: None, misses: 0 }
    }
}
