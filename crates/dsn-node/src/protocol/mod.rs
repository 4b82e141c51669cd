//! The names on the wire: protocols, topics, addresses and blocks. See docs/reference/protocol.md.

pub(crate) mod address;
pub(crate) mod block_name;
mod label;
pub(crate) mod named_swarm;

use dsn_chain::Network;
use libp2p::gossipsub;

pub use self::label::{Label, LabelError};
use crate::limits;

/// A request-response protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Service {
    Hello,
    Headers,
    Recovery,
    TxIndex,
    Slices,
}

impl Service {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Hello => "hello",
            Self::Headers => "headers",
            Self::Recovery => "recovery",
            Self::TxIndex => "txindex",
            Self::Slices => "slices",
        }
    }

    pub(crate) fn max_request(self) -> usize {
        match self {
            Self::Hello | Self::Headers | Self::TxIndex | Self::Slices => {
                limits::SMALL_REQUEST_BYTES
            }
            Self::Recovery => dsn_recovery::MAX_REQUEST_BYTES,
        }
    }

    pub(crate) fn max_response(self) -> usize {
        match self {
            Self::Hello => limits::HELLO_BYTES,
            Self::Headers => limits::HEADERS_PER_RESPONSE * 80 + 1024,
            Self::Recovery => dsn_recovery::MAX_RESPONSE_BYTES,
            Self::TxIndex => limits::SMALL_REQUEST_BYTES,
            Self::Slices => dsn_chain::MAX_BLOCK_BYTES + 2 * limits::SLICE_PROOF_BYTES,
        }
    }
}

/// A gossipsub topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Topic {
    Headers,
    Adverts,
    Transactions,
}

impl Topic {
    pub(crate) const ALL: &[Self] = &[Self::Headers, Self::Adverts, Self::Transactions];

    pub(crate) fn name(self, network: Network) -> String {
        let what = match self {
            Self::Headers => "headers",
            Self::Adverts => "adverts",
            Self::Transactions => "transactions",
        };
        protocol_name(network, what)
    }

    pub(crate) fn hash(self, network: Network) -> gossipsub::TopicHash {
        gossipsub::TopicHash::from_raw(self.name(network))
    }
}

/// Text from a peer, made safe for a terminal or a log.
pub(crate) fn printable(text: &str, most: usize) -> String {
    text.chars()
        .take(most)
        .map(|c| if c == ' ' || c.is_ascii_graphic() { c } else { '?' })
        .collect()
}

pub(crate) fn protocol_name(network: Network, what: &str) -> String {
    format!("/dsn/{network}/{what}/1")
}

/// What identify tells peers, so that a node on the wrong network can be told so.
pub(crate) fn swarm_name(network: Network) -> String {
    format!("/dsn/{network}")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_peers_text_cannot_steer_a_terminal() {
        assert_eq!(super::printable("a\u{1b}[2J\n\u{202e}b and more", 8), "a?[2J??b");
    }
}
