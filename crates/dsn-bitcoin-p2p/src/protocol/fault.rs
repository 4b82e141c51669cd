//! Why a connection ends.

use dsn_chain::{BodyError, HeaderError};

/// Why a connection ended, as a sentence about the peer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says it")]
pub enum Fault {
    #[error("it closed the connection")]
    Closed,
    #[error(
        "it closed the connection before the handshake; check --network, and that this is its \
         peer-to-peer port"
    )]
    ClosedEarly,
    #[error("{0}")]
    Io(String),
    #[error(
        "it does not speak this network's protocol; check --network, and that this is its \
         peer-to-peer port"
    )]
    WrongMagic,
    #[error("it sent a message of {0} bytes, which is too large for its kind")]
    Oversize(usize),
    #[error("it sent a malformed `{0}` message")]
    Malformed(&'static str),
    #[error("it broke the protocol: {0}")]
    Protocol(&'static str),
    #[error("its protocol version {0} is too old")]
    Obsolete(u32),
    #[error("it is this node itself")]
    Itself,
    #[error("it does not offer {0}")]
    Lacks(&'static str),
    #[error("it took too long over {0}")]
    Timeout(&'static str),
    #[error("it sent a header that was refused: {0}")]
    Header(HeaderError),
    #[error("its chain does not lead to this node's; check --network and --checkpoint")]
    OtherChain,
    #[error("its chain has too little proof of work")]
    LowWork,
    #[error("it sent a bad copy of block {0}: {1}")]
    Block(u32, BodyError),
    #[error("it asked for a block that cannot be had: {0}")]
    Unavailable(String),
    #[error("it has to reconnect to learn that this node now serves all of history")]
    Outdated,
}

impl Fault {
    /// Whether no honest peer does this.
    pub(crate) fn is_misbehaviour(&self) -> bool {
        match self {
            Self::Oversize(_) | Self::Malformed(_) | Self::Protocol(_) | Self::Block(..) => true,
            Self::Header(error) => error.is_invalid(),
            _ => false,
        }
    }
}
