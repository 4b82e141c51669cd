//! Which addresses a node may dial, going by those that it was given.

use libp2p::Multiaddr;

use crate::{
    Config,
    protocol::address::{is_dialable, is_loopback},
};

/// Where a node dials. Peers report addresses that are useless, or unwelcome, from here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    /// It was given nothing but loopback, so nothing that a peer says takes it off this machine.
    Loopback,
    /// It joins through other machines, whose loopback addresses are not ours.
    Remote,
    Any,
}

impl Scope {
    pub(crate) fn of(config: &Config) -> Self {
        // Behind a proxy, peers arrive at the announced address, and the port is local in any case.
        let own = if config.proxy.is_some() { &config.announce } else { &config.listen };
        let routers = config.swarm.iter().flat_map(|it| it.routers_on(config.network));
        let ways_in: Vec<_> =
            routers.map(|it| it.host_address()).chain(config.bootstrap.iter().cloned()).collect();
        let mut given = own.iter().chain(&ways_in).peekable();
        if given.peek().is_some() && given.all(is_loopback) {
            Self::Loopback
        } else if !ways_in.is_empty() && !ways_in.iter().any(is_loopback) {
            Self::Remote
        } else {
            Self::Any
        }
    }

    pub(crate) fn allows(self, address: &Multiaddr) -> bool {
        is_dialable(address)
            && match self {
                Self::Loopback => is_loopback(address),
                Self::Remote => !is_loopback(address),
                Self::Any => true,
            }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Multiaddr {
        text.parse().unwrap()
    }

    #[test]
    fn a_node_given_only_loopback_stays_on_loopback() {
        let mut config = Config::new("", dsn_chain::Network::Regtest);
        config.listen = vec![at("/ip4/127.0.0.1/tcp/0")];
        config.bootstrap = vec![at("/dns4/localhost/tcp/1")];
        let scope = Scope::of(&config);
        assert!(scope.allows(&at("/ip6/::1/udp/9/quic-v1")));
        assert!(!scope.allows(&at("/ip4/192.0.2.1/tcp/9")));
        assert!(!scope.allows(&at("/dns4/peer-3/tcp/9")));

        config.bootstrap = vec![at("/ip4/192.0.2.1/tcp/9")];
        assert!(!Scope::of(&config).allows(&at("/ip4/127.0.0.1/tcp/9")));
    }
}
