//! The networks, their consensus constants, and how a block is named.

use std::fmt;
use std::str::FromStr;

use bitcoin::BlockHash;
use bitcoin::constants::{ChainHash, genesis_block};
use bitcoin::hashes::Hash;
use bytes::Bytes;

/// A Bitcoin network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Network {
    /// Bitcoin.
    Mainnet,
    /// The test network of 2012.
    Testnet3,
    /// The test network of BIP94.
    Testnet4,
    /// The default signet (BIP325).
    Signet,
    /// A private chain with trivial proof of work.
    Regtest,
}

/// The first height at which each soft fork binds.
pub(crate) struct Forks {
    pub(crate) p2sh: u32,
    pub(crate) bip34: u32,
    pub(crate) bip66: u32,
    pub(crate) bip65: u32,
    pub(crate) csv: u32,
    pub(crate) segwit: u32,
    pub(crate) taproot: u32,
}

impl Network {
    /// Every network.
    pub const ALL: &[Self] =
        &[Self::Mainnet, Self::Testnet3, Self::Testnet4, Self::Signet, Self::Regtest];

    /// The four bytes that start each record of a block file.
    pub fn magic(self) -> [u8; 4] {
        self.to_bitcoin().magic().to_bytes()
    }

    /// The network that uses this magic.
    pub fn from_magic(magic: [u8; 4]) -> Option<Self> {
        Self::ALL.iter().copied().find(|network| network.magic() == magic)
    }

    /// Block 0.
    pub fn genesis(self) -> BlockId {
        let hash = ChainHash::using_genesis_block_const(self.to_bitcoin());
        BlockId { height: 0, hash: BlockHash::from_byte_array(hash.to_bytes()) }
    }

    /// The bytes of block 0.
    pub fn genesis_block(self) -> Bytes {
        bitcoin::consensus::serialize(&genesis_block(self.to_bitcoin())).into()
    }

    /// The same network in the `bitcoin` crate.
    pub fn to_bitcoin(self) -> bitcoin::Network {
        match self {
            Self::Mainnet => bitcoin::Network::Bitcoin,
            Self::Testnet3 => bitcoin::Network::Testnet,
            Self::Testnet4 => bitcoin::Network::Testnet4,
            Self::Signet => bitcoin::Network::Signet,
            Self::Regtest => bitcoin::Network::Regtest,
        }
    }

    pub(crate) fn forks(self) -> Forks {
        let [p2sh, bip34, bip66, bip65, csv, segwit, taproot] = match self {
            Self::Mainnet => [173_805, 227_931, 363_725, 388_381, 419_328, 481_824, 709_632],
            Self::Testnet3 => [515, 21_111, 330_776, 581_885, 770_112, 834_624, 2_011_968],
            Self::Testnet4 | Self::Signet => [1; 7],
            Self::Regtest => [0, 1, 1, 1, 1, 0, 0],
        };
        Forks { p2sh, bip34, bip66, bip65, csv, segwit, taproot }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Mainnet => "mainnet",
            Self::Testnet3 => "testnet3",
            Self::Testnet4 => "testnet4",
            Self::Signet => "signet",
            Self::Regtest => "regtest",
        }
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Network {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Self::ALL
            .iter()
            .copied()
            .find(|network| network.name().eq_ignore_ascii_case(text))
            .ok_or(ParseError::Network)
    }
}

/// A block's height and hash, written `HEIGHT:HASH`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId {
    /// Its distance from genesis.
    pub height: u32,
    /// The hash of its header.
    pub hash: BlockHash,
}

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.height, self.hash)
    }
}

impl FromStr for BlockId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (height, hash) = text.split_once(':').ok_or(ParseError::BlockId)?;
        Ok(Self {
            height: height.parse().map_err(|_| ParseError::BlockId)?,
            hash: hash.parse().map_err(|_| ParseError::BlockId)?,
        })
    }
}

/// Text that names no [`Network`] or no [`BlockId`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// Not a network.
    #[error("expected mainnet, testnet3, testnet4, signet or regtest")]
    Network,
    /// Not a block.
    #[error("expected HEIGHT:HASH, a block's height and its hash of 64 hex digits")]
    BlockId,
}
