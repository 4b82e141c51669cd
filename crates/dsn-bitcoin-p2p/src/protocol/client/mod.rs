//! The client: gets headers and blocks from the peers that it dials.

mod addresses;
mod dialler;
mod downloads;
mod headers;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    ops::RangeInclusive,
    time::Duration,
};

use bitcoin::{
    block::Header,
    p2p::{ServiceFlags, message::NetworkMessage, message_blockdata::Inventory},
};
use bytes::Bytes;
use dsn_chain::{BlockId, HeaderChain, Network};

pub(crate) use self::{
    addresses::{AddressBook, Subnet},
    dialler::{Dialler, Target},
};
use self::{downloads::Downloads, headers::HeaderSync};
use super::{Fault, Introduction, PeerId, Relay, Session, limits::*};

/// How long a node that has just started waits for a first peer to show its chain.
const START_WAIT: Duration = Duration::from_secs(30);

/// What the driver has to do, in this order.
#[derive(Debug, PartialEq)]
pub(crate) enum Action {
    /// Answered by [`Client::connected`] or [`Client::close`].
    Dial(PeerId, Target),
    /// Answered by [`Client::seeded`] for each seed, and then [`Client::seeds_done`].
    AskSeeds,
    Send(PeerId, Vec<NetworkMessage>),
    /// If the node refuses one, that is a reason to [`Client::close`].
    AddHeaders(PeerId, Vec<Header>),
    /// A demanded block, checked against its header, or `None` if no peer gave it.
    Deliver(BlockId, Option<Bytes>),
    Close {
        peer: PeerId,
        why: Fault,
        banned_for: Option<Duration>,
    },
}

pub(crate) struct Client {
    pub dialler: Dialler,
    pub received_blocks: u64,
    peers: BTreeMap<PeerId, Peer>,
    dialled: PeerId,
    downloads: Downloads,
    actions: VecDeque<Action>,
    /// Until when the peers of the first round are waited for. `None` once that is over.
    starting_until: Option<Duration>,
}

struct Peer {
    target: Target,
    /// `None` while it is being dialled.
    link: Option<Link>,
}

struct Link {
    address: SocketAddr,
    session: Session,
    headers: HeaderSync,
}

impl Client {
    pub(crate) fn new(network: Network, dialler: Dialler, now: Duration) -> Self {
        let mut client = Self {
            dialler,
            received_blocks: 0,
            peers: BTreeMap::new(),
            dialled: 0,
            downloads: Downloads::new(network),
            actions: VecDeque::new(),
            starting_until: Some(now + START_WAIT),
        };
        client.dial(now);
        client
    }

    /// The heights that can be asked for.
    pub(crate) fn heights(&self) -> Option<RangeInclusive<u32>> {
        self.downloads.heights()
    }

    /// Whether a better tip is to be expected soon.
    pub(crate) fn is_catching_up(&self, chain: &HeaderChain) -> bool {
        self.starting_until.is_some() || self.links().any(|(_, it)| it.headers.is_in_bulk(chain))
    }

    /// Each peer that has shaken hands, and its height.
    pub(crate) fn sessions(
        &self,
        chain: &HeaderChain,
    ) -> impl Iterator<Item = (PeerId, &Session, u32)> {
        self.links().map(|(peer, link)| (peer, &link.session, link.height(chain)))
    }

    fn links(&self) -> impl Iterator<Item = (PeerId, &Link)> {
        let links = self.peers.iter().filter_map(|(id, peer)| Some((*id, peer.link.as_ref()?)));
        links.filter(|(_, link)| link.session.is_ready())
    }

    pub(crate) fn demand(&mut self, id: BlockId, now: Duration) {
        self.downloads.demand(id, now);
    }

    pub(crate) fn expect(&mut self, ids: &[BlockId], now: Duration) {
        self.downloads.expect(ids, now);
    }

    pub(crate) fn seeded(&mut self, addresses: Vec<SocketAddr>, now: Duration) {
        self.dialler.learn(addresses.into_iter().take(ADDRESSES_PER_SEED), None);
        self.dial(now);
    }

    pub(crate) fn seeds_done(&mut self, now: Duration) {
        self.dialler.seeds_done(now);
    }

    pub(crate) fn connected(
        &mut self,
        peer: PeerId,
        address: SocketAddr,
        local: Introduction,
        now: Duration,
    ) {
        if let Some(Peer { target, link }) = self.peers.get_mut(&peer) {
            let headers = HeaderSync::new(matches!(target, Target::Named(_)), now);
            *link = Some(Link { address, session: Session::new(local, true, now), headers });
        }
    }

    /// A part of a block has come from this peer.
    pub(crate) fn progress(&mut self, peer: PeerId, now: Duration) {
        self.downloads.progress(peer, now);
    }

    pub(crate) fn close(&mut self, peer: PeerId, why: Fault, now: Duration) {
        let Some(Peer { target, link }) = self.peers.remove(&peer) else { return };
        let met = link.is_some_and(|link| link.session.is_ready());
        let why = if why == Fault::Closed && !met { Fault::ClosedEarly } else { why };
        self.downloads.remove(peer);
        let banned_for = self.dialler.ended(target, &why, now);
        self.actions.push_back(Action::Close { peer, why, banned_for });
    }

    /// Takes a `block` message. It hashes all of it.
    pub(crate) fn receive_block(&mut self, peer: PeerId, raw: Bytes, now: Duration) {
        let Some(link) = self.link_mut(peer) else { return };
        link.session.keep_alive(now);
        match self.downloads.receive(peer, raw, now) {
            Ok(wanted) => self.received_blocks += u64::from(wanted),
            Err(fault) => self.close(peer, fault, now),
        }
    }

    /// Takes any other message. [`poll`](Self::poll) must run dry before the next.
    pub(crate) fn receive(
        &mut self,
        peer: PeerId,
        message: NetworkMessage,
        chain: &HeaderChain,
        relay: &Relay,
        now: Duration,
    ) {
        let Some(link) = self.link_mut(peer) else { return };
        let handled = match link.session.receive(message, relay, now) {
            Ok(Some(message)) => self.handle(peer, message, chain, now),
            other => other.map(drop),
        };
        if let Err(fault) = handled {
            self.close(peer, fault, now);
        }
    }

    fn link_mut(&mut self, peer: PeerId) -> Option<&mut Link> {
        self.peers.get_mut(&peer)?.link.as_mut()
    }

    fn handle(
        &mut self,
        peer: PeerId,
        message: NetworkMessage,
        chain: &HeaderChain,
        now: Duration,
    ) -> Result<(), Fault> {
        let Some(Peer { target, link: Some(link) }) = self.peers.get_mut(&peer) else {
            return Ok(());
        };
        let useful =
            |services: ServiceFlags| services.has(ServiceFlags::NETWORK | ServiceFlags::WITNESS);
        match message {
            NetworkMessage::Verack => {
                let services = link.session.remote.services;
                if !services.has(ServiceFlags::WITNESS) {
                    return Err(Fault::Lacks("witness data"));
                } else if matches!(target, Target::Found(_)) && !useful(services) {
                    return Err(Fault::Lacks("old blocks"));
                }
                link.session.outbox.push(NetworkMessage::SendHeaders);
                link.session
                    .outbox
                    .extend(self.dialler.book.as_ref().map(|_| NetworkMessage::GetAddr));
                link.session.ping(now);
            }
            NetworkMessage::Headers(headers) => {
                let was_proved = link.headers.has_finished_once();
                let accepted = link.headers.receive(headers, chain, now)?;
                if !was_proved && link.headers.has_finished_once() {
                    self.dialler.proved(*target);
                }
                self.actions
                    .extend((!accepted.is_empty()).then(|| Action::AddHeaders(peer, accepted)));
            }
            NetworkMessage::Inv(items) => {
                blocks(items).for_each(|hash| link.headers.announced(hash, chain, now));
            }
            NetworkMessage::NotFound(items) => {
                blocks(items).for_each(|hash| self.downloads.refused(peer, hash, now));
            }
            NetworkMessage::GetHeaders(_) => {
                link.session.outbox.push(NetworkMessage::Headers(Vec::new()));
            }
            NetworkMessage::Addr(told) => {
                let told = told.iter().filter(|(_, it)| useful(it.services));
                self.dialler
                    .learn(told.filter_map(|(_, it)| it.socket_addr().ok()), Some(link.address));
            }
            NetworkMessage::AddrV2(told) => {
                let told = told.iter().filter(|it| useful(it.services));
                self.dialler.learn(told.filter_map(|it| it.socket_addr().ok()), Some(link.address));
            }
            _ => {}
        }
        Ok(())
    }

    /// Keeps the time limits, dials, and announces transactions. Call it several times a second.
    pub(crate) fn tick(&mut self, relay: &Relay, now: Duration) {
        let late = self.peers.iter_mut().filter_map(|(&peer, Peer { link, .. })| {
            let link = link.as_mut()?;
            let timely = link.session.tick(relay, now).and(link.headers.check_time(now));
            Some((peer, timely.and(self.downloads.check_time(peer, now)).err()?))
        });
        for (peer, fault) in late.collect::<Vec<_>>() {
            self.close(peer, fault, now);
        }
        self.downloads.expire(now);
        self.dial(now);
    }

    fn dial(&mut self, now: Duration) {
        while let Some(target) = self.dialler.next(now) {
            self.dialled += 1;
            self.peers.insert(self.dialled, Peer { target, link: None });
            self.actions.push_back(Action::Dial(self.dialled, target));
        }
        self.actions.extend(self.dialler.wants_seeds(now).then_some(Action::AskSeeds));
    }

    /// The next thing to do. `chain` must show the effect of every earlier action.
    pub(crate) fn poll(&mut self, chain: &HeaderChain, now: Duration) -> Option<Action> {
        if self.actions.is_empty() {
            self.ask_for_headers(chain, now);
            self.ask_for_blocks(chain, now);
            for (&peer, Peer { link, .. }) in &mut self.peers {
                let outbox = link.as_mut().map(|link| std::mem::take(&mut link.session.outbox));
                self.actions
                    .extend(outbox.filter(|it| !it.is_empty()).map(|it| Action::Send(peer, it)));
            }
            self.review_start(chain, now);
        }
        self.actions.pop_front()
    }

    fn review_start(&mut self, chain: &HeaderChain, now: Duration) {
        let Some(until) = self.starting_until else { return };
        let proved = self.links().filter(|(_, link)| link.headers.has_finished_once()).count();
        let awaited = proved < self.peers.len() || (proved == 0 && self.dialler.awaits_seeds());
        let until = if proved > 0 {
            // One peer has shown its chain, so the rest get only a moment more.
            until.min(now + PATIENCE)
        } else if self.links().any(|(_, link)| link.headers.is_in_bulk(chain)) {
            now + START_WAIT
        } else {
            until
        };
        self.starting_until = (awaited && now < until).then_some(until);
    }

    /// One peer at a time is asked, for as long as it answers promptly.
    fn ask_for_headers(&mut self, chain: &HeaderChain, now: Duration) {
        while !self.links().any(|(_, link)| link.headers.has_the_floor(chain, now)) {
            let links = self.peers.values_mut().filter_map(|peer| peer.link.as_mut());
            let waiting = (links.filter(|link| link.session.is_ready()))
                .filter_map(|link| Some((link.headers.waiting_since(now)?, link)));
            let Some((_, link)) = waiting.min_by_key(|(since, _)| *since) else { return };
            link.session.outbox.push(NetworkMessage::GetHeaders(link.headers.ask(chain, now)));
        }
    }

    fn ask_for_blocks(&mut self, chain: &HeaderChain, now: Duration) {
        for (&peer, Peer { link, .. }) in &self.peers {
            self.downloads.offer(peer, link.as_ref().and_then(|link| link.offer(chain)));
        }
        let plan = self.downloads.plan(now);
        for (peer, hashes) in plan.requests {
            let request = hashes.into_iter().map(Inventory::WitnessBlock).collect();
            self.actions.push_back(Action::Send(peer, vec![NetworkMessage::GetData(request)]));
        }
        self.actions.extend(plan.settled.into_iter().map(|(id, block)| Action::Deliver(id, block)));
    }
}

impl Link {
    fn height(&self, chain: &HeaderChain) -> u32 {
        self.headers.shared_height(chain).unwrap_or(self.session.remote.height)
    }

    /// The heights that the peer can be asked for, once it has answered with headers.
    fn offer(&self, chain: &HeaderChain) -> Option<RangeInclusive<u32>> {
        let claimed = self.headers.has_finished_once().then_some(self.session.remote.height);
        let last = self.headers.shared_height(chain).or(claimed)?.min(chain.tip()?.height);
        let services = self.session.remote.services;
        let is_pruned =
            services.has(ServiceFlags::NETWORK_LIMITED) && !services.has(ServiceFlags::NETWORK);
        // A pruned Bitcoin Core hangs up on whoever asks for more than it promised.
        let its_tip = last.max(self.session.remote.height);
        let first = if is_pruned { its_tip.saturating_sub(LIMITED_BLOCKS - 1) } else { 0 };
        Some(first..=last).filter(|heights| !heights.is_empty())
    }
}

fn blocks(items: Vec<Inventory>) -> impl Iterator<Item = bitcoin::BlockHash> {
    items.into_iter().filter_map(|item| match item {
        Inventory::Block(hash) | Inventory::WitnessBlock(hash) => Some(hash),
        _ => None,
    })
}
