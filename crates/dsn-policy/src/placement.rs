//! Which transactions of a block a node keeps.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use dsn_codec::Soliton;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::{PolicyError, SECTORS, SectorSet};

/// The sector of transaction number `index` in the block with this hash.
pub fn transaction_sector(hash: &[u8; 32], index: u32) -> u16 {
    // 1024 divides 2^16, so truncating and wrapping leave the remainder as it is.
    u16::from_le_bytes([hash[0], hash[1]]).wrapping_add(index as u16) % SECTORS
}

/// The sector of the manifest of the block with this hash.
pub fn manifest_sector(hash: &[u8; 32]) -> u16 {
    transaction_sector(hash, u32::from(SECTORS) - 1)
}

/// The transactions that the node with this seed keeps under [`Placement::Soliton`], ascending.
///
/// Their number follows the robust soliton distribution, and they are chosen uniformly (the
/// paper's "Downsampling with transparent coding"). The same arguments give the same draw.
pub fn soliton_draw(node_seed: &[u8; 32], hash: &[u8; 32], transaction_count: u32) -> Vec<u32> {
    let Ok(degrees) = Soliton::paper(transaction_count) else {
        return Vec::new();
    };
    let mut rng = ChaCha8Rng::from_seed(std::array::from_fn(|i| node_seed[i] ^ hash[i]));
    let degree = degrees.sample(&mut rng);
    // Floyd's sampling: one draw a member.
    let mut members = BTreeSet::new();
    for last in transaction_count - degree..transaction_count {
        if !members.insert(rng.random_range(0..=last)) {
            members.insert(last);
        }
    }
    members.into_iter().collect()
}

/// The downsampling factor M: a node keeps 1/M of old transactions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Factor(u16);

impl Factor {
    /// The factor that keeps everything.
    pub const ONE: Self = Self(1);

    /// Checks a factor.
    ///
    /// # Errors
    /// If it is not in `1..=1024`.
    pub fn new(factor: u32) -> Result<Self, PolicyError> {
        match u16::try_from(factor) {
            Ok(factor @ 1..=SECTORS) => Ok(Self(factor)),
            _ => Err(PolicyError::Factor(factor.to_string())),
        }
    }

    /// Every factor, ascending.
    pub fn all() -> impl Iterator<Item = Self> {
        (1..=SECTORS).map(Self)
    }

    /// The factor as a number.
    pub fn get(self) -> u32 {
        self.0.into()
    }

    /// The number of sectors in a run: ⌈1024 / M⌉.
    pub fn run_len(self) -> u16 {
        SECTORS.div_ceil(self.0)
    }

    /// The run of sectors for seat number `seat` mod M.
    ///
    /// The M runs cover every sector. Where M does not divide 1024, neighbours may overlap by one.
    pub fn run(self, seat: u32) -> SectorSet {
        let start = (seat % self.get() * u32::from(SECTORS) / self.get()) as u16;
        SectorSet::run(start, start + self.run_len())
    }

    /// The lowest factor that has `run` among its runs.
    pub(crate) fn of_run(run: SectorSet) -> Option<Self> {
        let (start, len) = (u32::from(run.first_from(0)?), run.len());
        Self::all()
            .filter(|factor| factor.run_len() == len)
            .find(|factor| factor.run((start * factor.get()).div_ceil(SECTORS.into())) == run)
    }
}

impl fmt::Display for Factor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Factor {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        Self::new(text.parse().map_err(|_| PolicyError::Factor(text.to_owned()))?)
    }
}

/// How a node chooses its share of a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Placement {
    /// The same sectors in every block, coordinated with the other nodes.
    #[default]
    Sectors,
    /// The paper's scheme: an independent [`soliton_draw`] in every block.
    Soliton,
    /// The same Reed-Solomon pieces of every block. The factor must be a power of two up to 256.
    Parity,
}

impl Placement {
    /// The layer whose seats such a node takes. A soliton draw needs none.
    #[doc(hidden)]
    pub fn layer(self) -> Option<Layer> {
        match self {
            Self::Sectors => Some(Layer::Sectors),
            Self::Parity => Some(Layer::Parity),
            Self::Soliton => None,
        }
    }

    /// What a node with these `sectors`, or this `node_seed`, keeps of a block: a test for the
    /// index of a transaction, and whether it keeps the manifest.
    #[doc(hidden)]
    pub fn selection(
        self,
        sectors: SectorSet,
        node_seed: &[u8; 32],
        hash: [u8; 32],
        transaction_count: u32,
    ) -> (impl Fn(u32) -> bool + use<>, bool) {
        let (sectors, drawn, manifest) = match self {
            Self::Sectors => (sectors, Vec::new(), sectors.contains(manifest_sector(&hash))),
            Self::Parity => (SectorSet::EMPTY, Vec::new(), false),
            Self::Soliton => {
                (SectorSet::EMPTY, soliton_draw(node_seed, &hash, transaction_count), true)
            }
        };
        let keeps = move |index| {
            sectors.contains(transaction_sector(&hash, index))
                || drawn.binary_search(&index).is_ok()
        };
        (keeps, manifest)
    }
}

impl fmt::Display for Placement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Sectors => "sectors",
            Self::Soliton => "soliton",
            Self::Parity => "parity",
        })
    }
}

impl FromStr for Placement {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        match text {
            "sectors" => Ok(Self::Sectors),
            "soliton" => Ok(Self::Soliton),
            "parity" => Ok(Self::Parity),
            _ => Err(PolicyError::Placement(text.to_owned())),
        }
    }
}

/// The two ways in which history is kept. Each has seats and a census of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    /// Uncoded sectors.
    Sectors,
    /// Parity pieces. The keeper treats them as it does sectors.
    Parity,
}
