//! How a user names blocks.

use std::{fmt, str::FromStr};

use bitcoin::BlockHash;
use dsn_chain::BlockId;
use dsn_node::{Node, RecoverError};

/// The blocks that a user asks for: `HEIGHT`, `HASH` or `FROM..TO`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Selection {
    /// The best-chain block at a height.
    Height(u32),
    /// The block with a hash, on any branch.
    Hash(BlockHash),
    /// The best chain from one height to another, both included.
    Range(u32, u32),
}

impl Selection {
    /// The one block that this names among the node's headers.
    pub(crate) fn resolve(self, node: &Node) -> Result<BlockId, SelectionError> {
        match self {
            Self::Height(height) => Ok(node.id_at(height)?),
            Self::Hash(hash) => node
                .headers(|chain| chain.locate(&hash))
                .map(|it| it.id)
                .ok_or(SelectionError::UnknownHash(hash)),
            Self::Range(..) => Err(SelectionError::NotOneBlock),
        }
    }
}

/// The one block that `text` names among the node's headers.
pub(crate) fn one_block(node: &Node, text: &str) -> Result<BlockId, SelectionError> {
    text.parse::<Selection>().or(Err(SelectionError::NotOneBlock))?.resolve(node)
}

/// Text that is no [`Selection`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ParseSelectionError {
    /// It has none of the three forms.
    #[error("expected a height, a block hash of 64 hex digits, or FROM..TO")]
    Form,
    /// The range runs backwards.
    #[error("the range runs backwards; write {1}..{0}")]
    Backwards(u32, u32),
}

impl FromStr for Selection {
    type Err = ParseSelectionError;

    fn from_str(text: &str) -> Result<Self, ParseSelectionError> {
        let height = |text: &str| text.parse().or(Err(ParseSelectionError::Form));
        let Some((from, to)) = text.split_once("..") else {
            return text.parse().map(Self::Hash).or_else(|_| height(text).map(Self::Height));
        };
        let (from, to) = (height(from)?, height(to)?);
        if from <= to {
            Ok(Self::Range(from, to))
        } else {
            Err(ParseSelectionError::Backwards(from, to))
        }
    }
}

impl fmt::Display for Selection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Height(height) => height.fmt(f),
            Self::Hash(hash) => hash.fmt(f),
            Self::Range(from, to) => write!(f, "{from}..{to}"),
        }
    }
}

/// A selection that the node's headers do not contain.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SelectionError {
    /// No header has the hash.
    #[error("no block has the hash {0}; check it and --network, or wait for the headers to sync")]
    UnknownHash(BlockHash),
    /// One block is needed, and something else was given.
    #[error("give one block, by height or by hash")]
    NotOneBlock,
    /// A height is outside the chain.
    #[error(transparent)]
    Height(#[from] RecoverError),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn selections_parse_as_they_print() {
        // A hash of nothing but decimal digits must not be taken for a height.
        for text in ["0", "831328", "5..5", "1..409", &format!("{:064}", 7)] {
            assert_eq!(text.parse::<Selection>().unwrap().to_string(), text);
        }
        for text in ["", "-1", "1..", "..2", "3..2", "1...3", "abc", "4294967296"] {
            assert!(text.parse::<Selection>().is_err(), "{text}");
        }
    }
}
