//! The book of Bitcoin nodes that seeds and peers have told of.
//!
//! An address is forgotten only if it fails while others work, so an outage does not empty the
//! book.

use std::{collections::BTreeMap, time::Duration};

use bitcoin::p2p::{ServiceFlags, message::NetworkMessage};
use dsn_chain::Network;
use rand::{Rng, RngExt, seq::IteratorRandom};

use crate::protocol::{
    address::{Address, Place, Reach, Subnet},
    limits::{ADDRESSES, ADDRESSES_PER_SOURCE, BAN_TIME},
};

const FIRST_RETRY: Duration = Duration::from_secs(30);
/// An address is forgotten after this many failures in a row, or, if it once worked, the second.
const FAILURES: [u32; 2] = [2, 10];
/// The ports from 1024 on that belong to other services, and that Bitcoin Core does not dial either.
const BAD_PORTS: [u16; 22] = [
    1719, 1720, 1723, 2049, 3306, 3389, 3659, 4045, 5060, 5061, 5432, 5900, 6000, 6566, 6665, 6666,
    6667, 6668, 6669, 6697, 10080, 27017,
];

pub(crate) struct AddressBook {
    network: Network,
    entries: BTreeMap<Address, Entry>,
    /// Connections go through a proxy, which may reach onions.
    proxied: bool,
    /// How many connections have worked so far.
    successes: u64,
}

#[derive(Default)]
struct Entry {
    /// The network of the peer that told of it.
    source: Option<Subnet>,
    /// This node has had a working connection to it.
    worked: bool,
    failures: u32,
    /// The book's `successes` at the last failure.
    failed_at: Option<u64>,
    is_banned: bool,
    not_before: Duration,
}

impl AddressBook {
    pub(crate) fn new(network: Network, proxied: bool) -> Self {
        Self { network, entries: BTreeMap::new(), proxied, successes: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Each address that is worth remembering, and whether it has worked.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Address, bool)> {
        let hopeful = self.entries.iter().filter(|(_, it)| !it.is_banned);
        hopeful.map(|(address, entry)| (*address, entry.worked))
    }

    /// Adds an address from an earlier run.
    pub(crate) fn restore(&mut self, address: Address, worked: bool) {
        if self.entries.len() < ADDRESSES && self.may_dial(address, None) {
            self.entries.insert(address, Entry { worked, ..Entry::default() });
        }
    }

    /// Adds what a peer, or else a seed, has told of. That never pushes out an address that worked.
    pub(super) fn learn(
        &mut self,
        addresses: impl IntoIterator<Item = Address>,
        from: Option<Place>,
        rng: &mut impl Rng,
    ) {
        let source = from.map(Place::subnet);
        let taken = self.entries.values().filter(|it| source.is_some() && it.source == source);
        let mut room = ADDRESSES_PER_SOURCE.saturating_sub(taken.count());
        for address in addresses {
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
    fn may_dial(&self, address: Address, from: Option<Place>) -> bool {
        let is_regtest = self.network == Network::Regtest;
        let is_in_reach = match (address, address.place().reach()) {
            (Address::Onion(..), _) => self.proxied,
            (_, None) => false,
            (_, Some(Reach::Public)) if is_regtest => false,
            // Through a proxy, a seed's addresses are only the word of one of its peers.
            (_, Some(theirs)) if self.proxied && !is_regtest => theirs == Reach::Public,
            (_, theirs) => from.is_none_or(|from| from.reach() == theirs),
        };
        is_in_reach && address.port() >= 1024 && !BAD_PORTS.contains(&address.port())
    }

    /// An address to dial, outside the `taken` networks. Those that have worked get half of the
    /// picks, however many others are in the book.
    pub(super) fn pick(
        &self,
        taken: &[Subnet],
        now: Duration,
        rng: &mut impl Rng,
    ) -> Option<Address> {
        let first: bool = rng.random();
        [first, !first].into_iter().find_map(|worked| {
            (self.entries.iter())
                .filter(|(_, entry)| entry.worked == worked && entry.not_before <= now)
                .map(|(address, _)| *address)
                .filter(|address| !taken.contains(&address.place().subnet()))
                .choose(rng)
        })
    }

    pub(super) fn worked(&mut self, address: Address) {
        self.successes += 1;
        self.entries.insert(address, Entry { worked: true, ..Entry::default() });
    }

    /// Rests the address for at least `pause`. A failure counts again only once some other peer has
    /// been reached, so that an outage of this node's own link does not empty the book.
    pub(super) fn failed(&mut self, address: Address, pause: Duration, now: Duration) {
        let Some(entry) = self.entries.get_mut(&address) else { return };
        entry.not_before = now + pause.max(FIRST_RETRY * (1 << entry.failures));
        entry.failures +=
            u32::from(entry.failed_at.replace(self.successes) != Some(self.successes));
        if entry.failures >= FAILURES[usize::from(entry.worked)] {
            self.entries.remove(&address);
        }
    }

    pub(super) fn ban(&mut self, address: Address, now: Duration) {
        let banned =
            Entry { failures: 1, is_banned: true, not_before: now + BAN_TIME, ..Entry::default() };
        self.entries.entry(address).and_modify(|entry| *entry = banned);
    }
}

/// Whether a node with these services has every block.
pub(super) fn is_useful(services: ServiceFlags) -> bool {
    services.has(ServiceFlags::NETWORK | ServiceFlags::WITNESS)
}

/// The nodes with every block that a message tells of.
pub(crate) fn gossip(message: &NetworkMessage) -> Vec<Address> {
    match message {
        NetworkMessage::Addr(told) => {
            let told = told.iter().filter(|(_, it)| is_useful(it.services));
            told.filter_map(|(_, it)| it.socket_addr().ok().map(Address::from)).collect()
        }
        NetworkMessage::AddrV2(told) => told
            .iter()
            .filter(|it| is_useful(it.services))
            .filter_map(Address::from_gossip)
            .collect(),
        _ => Vec::new(),
    }
}
