//! libp2p's errors, in words that tell an operator what is wrong.

use std::io;

use libp2p::{TransportError, swarm::DialError};

use crate::protocol::address::is_relayed;

const NO_ANSWER: &str = "no answer; the host is down, or a firewall drops the packets";

pub(super) fn dial(error: &DialError) -> String {
    match error {
        DialError::Transport(tries) => tries
            .first()
            .map_or_else(String::new, |(address, e)| plainly(root_cause(e), is_relayed(address))),
        DialError::WrongPeerId { obtained, .. } => format!("the peer there is now {obtained}"),
        DialError::LocalPeerId { .. } => "that is this node".into(),
        other => root_cause(other),
    }
}

/// Rewords the dial errors that would not tell an operator what is wrong. By the time that they
/// have passed through libp2p's transports, their text is all there is to tell them apart.
fn plainly(cause: String, relayed: bool) -> String {
    // Streams open without waiting for the answer, so a refusal does not name its protocol.
    if relayed && cause.contains("Protocol negotiation failed") {
        return "the peer there does not relay".into();
    }
    let known = [
        ("Timeout has been reached", NO_ANSWER),
        ("the handshake timed out", NO_ANSWER),
        ("no connections available", "names cannot be looked up without /etc/resolv.conf"),
        ("no records found", "no such host name"),
    ]
    .into_iter()
    .find_map(|(sign, meaning)| cause.contains(sign).then_some(meaning));
    known.map_or(cause, Into::into)
}

pub(super) fn listen(error: &TransportError<io::Error>) -> String {
    match error {
        TransportError::MultiaddrNotSupported(_) => {
            "it should look like /ip4/0.0.0.0/tcp/8433 or /ip4/0.0.0.0/udp/8433/quic-v1".into()
        }
        TransportError::Other(error) if error.kind() == io::ErrorKind::AddrInUse => {
            "the port is in use; stop what holds it, or give --listen another port (0 picks a free one)".into()
        }
        TransportError::Other(error) => format!("{}; give --listen an address of this machine", root_cause(error)),
    }
}

/// The operating system's words, from under libp2p's layers of wrapping.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let innermost = std::iter::successors(Some(error), |error| error.source()).last();
    let text = innermost.unwrap_or(error).to_string();
    text.lines().last().unwrap_or_default().trim_start_matches([' ', '-']).to_owned()
}
