//! The book of Bitcoin nodes that seeds and peers have told of.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use dsn_chain::Network;
use rand::{Rng, RngExt, seq::IteratorRandom};

use crate::protocol::limits::{ADDRESSES, ADDRESSES_PER_SOURCE, BAN_TIME};

const FIRST_RETRY: Duration = Duration::from_secs(30);
/// An address is forgotten after this many failures in a row, or, if it once worked, the second.
const FAILURES: [u32; 2] = [2, 10];

/// The addresses that one operator can easily get many of: a /16, or a /32 of IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Subnet {
    V4([u8; 2]),
    V6([u16; 2]),
}

impl From<IpAddr> for Subnet {
    fn from(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            IpAddr::V4(ip) => Self::V4([ip.octets()[0], ip.octets()[1]]),
            IpAddr::V6(ip) => Self::V6([ip.segments()[0], ip.segments()[1]]),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    Loopback,
    Private,
    Public,
}

/// `None` for an address that cannot be dialled.
fn reach(ip: IpAddr) -> Option<Reach> {
    match ip {
        _ if ip.is_loopback() => Some(Reach::Loopback),
        IpAddr::V4(ip) => match ip.octets() {
            _ if ip.is_private() => Some(Reach::Private),
            // Carrier-grade NAT (RFC 6598).
            [100, 64..128, ..] => Some(Reach::Private),
            [0 | 224.., ..] | [169, 254, ..] => None,
            _ => Some(Reach::Public),
        },
        IpAddr::V6(ip) if ip.is_unique_local() => Some(Reach::Private),
        IpAddr::V6(ip) => (ip.segments()[0] >> 13 == 1).then_some(Reach::Public),
    }
}

pub(crate) struct AddressBook {
    network: Network,
    entries: BTreeMap<SocketAddr, Entry>,
}

#[derive(Default)]
struct Entry {
    /// The network of the peer that told of it.
    source: Option<Subnet>,
    /// This node has had a working connection to it.
    worked: bool,
    failures: u32,
    not_before: Duration,
}

impl AddressBook {
    pub(crate) fn new(network: Network) -> Self {
        Self { network, entries: BTreeMap::new() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Each address that is worth remembering, and whether it has worked.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (SocketAddr, bool)> {
        let hopeful = self.entries.iter().filter(|(_, it)| it.worked || it.failures == 0);
        hopeful.map(|(address, entry)| (*address, entry.worked))
    }

    /// Adds an address from an earlier run.
    pub(crate) fn restore(&mut self, address: SocketAddr, worked: bool) {
        if self.entries.len() < ADDRESSES && self.may_dial(address, None) {
            self.entries.insert(address, Entry { worked, ..Entry::default() });
        }
    }

    /// Adds what a peer, or else a seed, has told of. That never pushes out an address that worked.
    pub(super) fn learn(
        &mut self,
        addresses: impl IntoIterator<Item = SocketAddr>,
        from: Option<IpAddr>,
        rng: &mut impl Rng,
    ) {
        let source = from.map(Subnet::from);
        let taken = self.entries.values().filter(|it| source.is_some() && it.source == source);
        let mut room = ADDRESSES_PER_SOURCE.saturating_sub(taken.count());
        for address in addresses {
            let address = SocketAddr::new(address.ip().to_canonical(), address.port());
            if room == 0 || self.entries.contains_key(&address) || !self.may_dial(address, from) {
                continue;
            }
            if self.entries.len() >= ADDRESSES {
                let untried = self.entries.iter().filter(|(_, entry)| !entry.worked);
                let Some(victim) = untried.map(|(address, _)| *address).choose(rng) else { return };
                self.entries.remove(&victim);
            }
            self.entries.insert(address, Entry { source, ..Entry::default() });
            room -= 1;
        }
    }

    /// A peer must not be able to point this node at the operator's own machines, nor at the ports
    /// of other services. And regtest, where anyone can mine, stays off the internet.
    fn may_dial(&self, address: SocketAddr, from: Option<IpAddr>) -> bool {
        reach(address.ip()).is_some_and(|theirs| {
            address.port() >= 1024
                && from.is_none_or(|from| reach(from.to_canonical()) == Some(theirs))
                && (self.network != Network::Regtest || theirs != Reach::Public)
        })
    }

    /// An address to dial, outside the `taken` networks. Those that have worked get half of the
    /// picks, however many others are in the book.
    pub(super) fn pick(
        &self,
        taken: &[Subnet],
        now: Duration,
        rng: &mut impl Rng,
    ) -> Option<SocketAddr> {
        let first: bool = rng.random();
        [first, !first].into_iter().find_map(|worked| {
            (self.entries.iter())
                .filter(|(_, entry)| entry.worked == worked && entry.not_before <= now)
                .map(|(address, _)| *address)
                .filter(|address| !taken.contains(&address.ip().into()))
                .choose(rng)
        })
    }

    pub(super) fn worked(&mut self, address: SocketAddr) {
        self.entries.insert(address, Entry { worked: true, ..Entry::default() });
    }

    pub(super) fn failed(&mut self, address: SocketAddr, now: Duration) {
        let Some(entry) = self.entries.get_mut(&address) else { return };
        entry.not_before = now + FIRST_RETRY * (1 << entry.failures);
        entry.failures += 1;
        if entry.failures >= FAILURES[usize::from(entry.worked)] {
            self.entries.remove(&address);
        }
    }

    pub(super) fn ban(&mut self, address: SocketAddr, now: Duration) {
        let banned = Entry { failures: 1, not_before: now + BAN_TIME, ..Entry::default() };
        self.entries.entry(address).and_modify(|entry| *entry = banned);
    }
}
