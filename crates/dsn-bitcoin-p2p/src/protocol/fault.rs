//! Why a connection ends.
//!
//! Like Core, the node ignores a message with a wrong checksum, an unreadable payload or an unknown
//! command, bytes after a message's last field, anything before `version`, and announced headers
//! that do not connect. It hangs up where Core would not in only these cases:
//!
//! | Case | Why |
//! |---|---|
//! | A dialled peer owes an answer and is silent for 15 s | Its place is worth more to another peer |
//! | A named peer has no witness data, or shares no block with this node | It is of no use, and status says so |
//! | A client older than protocol 70016 asks for an unknown block | electrs exits on `notfound`, and would wait for ever on silence |
//! | A client was told that this node lacks old blocks, and now it has them | Services cannot be revised on an open connection |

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
    #[error("its `{0}` message has too many items")]
    TooMany(&'static str),
    #[error("its encrypted stream cannot be read; check --network")]
    Undecryptable,
    #[error("the proxy failed: {0}")]
    Proxy(String),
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
    #[error("it stays behind this node's chain")]
    Behind,
    #[error("it has brought no new block, and its place goes to another")]
    Replaced,
    #[error("it hung up when asked for block {0}")]
    Refused(u32),
    #[error("it sent a bad copy of block {0}: {1}")]
    Block(u32, BodyError),
    #[error("it asked for a block that cannot be had: {0}")]
    Unavailable(String),
    #[error("it has to reconnect to learn that this node now serves all of history")]
    Outdated,
}

impl Fault {
    /// What the operator can do about a dialled peer that failed so, as a sentence.
    pub(crate) fn cure(&self) -> &'static str {
        match self {
            Self::Refused(_) => {
                "Bitcoin Core does so past its -maxuploadtarget. Give this node the `download` \
                 permission in that peer's -whitelist, or add another peer."
            }
            Self::Proxy(_) => "Check that the proxy runs, and can reach the peer.",
            Self::Io(_) | Self::Closed | Self::Timeout("picking up") => {
                "Check this machine's network and DNS, and any --bitcoin-peer."
            }
            _ => "Name another peer with --bitcoin-peer, or add --bitcoin-seeds.",
        }
    }

    /// Whether no honest peer does this.
    pub(crate) fn is_misbehaviour(&self) -> bool {
        match self {
            Self::Oversize(_) | Self::TooMany(_) | Self::Protocol(_) | Self::Block(..) => true,
            Self::Header(error) => error.is_invalid(),
            _ => false,
        }
    }
}
