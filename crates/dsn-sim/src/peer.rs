//! One holder in a simulated swarm.

use bitcoin::hashes::Hash;
use dsn_chain::Block;
use dsn_codec::parity::{WHOLE_UP_TO, encode};
use dsn_policy::{Factor, Holdings, Placement, SectorSet, parity};
use dsn_recovery::{Kept, liar::Lying};
use std::time::Duration;

/// What a simulated peer keeps of every block, and advertises.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Keeps {
    /// A share under `sectors` placement.
    Sectors(SectorSet),
    /// A share under `soliton` placement, drawn with this node seed.
    Drawn([u8; 32]),
    /// All of it, as an archive does.
    Whole,
    /// The pieces of the seat with this factor and number, under `parity` placement.
    Parity(Factor, u32),
}

impl Keeps {
    /// What such a peer has of `block`.
    pub fn of(self, block: &Block) -> Kept {
        let (placement, sectors, seed) = match self {
            Self::Parity(factor, seat) if block.bytes().len() > WHOLE_UP_TO => {
                let spans = parity::spans(parity::seat(factor, seat));
                return Kept::Pieces(encode(block.bytes(), spans).1);
            }
            Self::Whole | Self::Parity(..) => return Kept::Block(block.clone()),
            Self::Sectors(sectors) => (Placement::Sectors, sectors, [0; 32]),
            Self::Drawn(seed) => (Placement::Soliton, SectorSet::EMPTY, seed),
        };
        let (hash, count) = (block.id().hash.to_byte_array(), block.transaction_count());
        let (keeps, with_manifest) = placement.selection(sectors, &seed, hash, count);
        Kept::Share { sectors, share: block.share(keeps, with_manifest) }
    }

    pub(crate) fn holdings(self) -> Holdings {
        let (all, mut holdings) = (0..=u32::MAX, Holdings::default());
        match self {
            Self::Sectors(sectors) => holdings.sectors.push((sectors, all)),
            Self::Drawn(_) => holdings.drawn = Some(all),
            Self::Whole => holdings.whole.push(all),
            Self::Parity(factor, seat) => holdings.pieces.push((parity::seat(factor, seat), all)),
        }
        holdings
    }
}

/// A simulated peer.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Peer {
    /// What it keeps.
    pub keeps: Keeps,
    /// The round-trip time that the client has measured.
    pub latency: Duration,
    /// What it can upload, if that is limited.
    pub bytes_per_second: Option<f64>,
    /// What each answer takes beyond that.
    pub delay: Duration,
    /// It refuses requests as busy until then.
    pub busy_until: Duration,
    /// From then on requests to it fail, though it is still advertised.
    pub leaves_at: Option<Duration>,
    /// How it misbehaves, if it does.
    #[doc(hidden)]
    pub lying: Option<Lying>,
}

impl Peer {
    /// An honest peer, 50 ms away.
    pub fn new(keeps: Keeps) -> Self {
        Self {
            keeps,
            latency: Duration::from_millis(50),
            bytes_per_second: None,
            delay: Duration::ZERO,
            busy_until: Duration::ZERO,
            leaves_at: None,
            lying: None,
        }
    }
}
