//! The client: gets headers and blocks from the peers that it dials.

mod addresses;
mod dialler;
mod downloads;
mod headers;
mod refusals;
#[cfg(test)]
mod tests;
mod upkeep;

use std::{
    collections::{BTreeMap, VecDeque},
    ops::RangeInclusive,
    time::Duration,
};

use bitcoin::{
    BlockHash,
    block::Header,
    p2p::{ServiceFlags, message::NetworkMessage, message_blockdata::Inventory},
};
use bytes::Bytes;
use dsn_chain::{BlockId, HeaderChain, Network};

use self::{
    addresses::is_useful,
    downloads::Downloads,
    headers::HeaderSync,
    refusals::Refusals,
    upkeep::{Standing, Upkeep},
};
pub(crate) use self::{
    addresses::{AddressBook, gossip},
    dialler::{Dialler, Target},
};
use super::{
    Fault, Introduction, PeerId, Relay, Session,
    address::{Address, Place},
    limits::*,
};

/// How long a node that has just started waits for a first peer to show its chain.
const START_WAIT: Duration = Duration::from_secs(30);
/// A peer that lacks no more than this many of the newest blocks is only slow to hear of them.
const SLACK_BLOCKS: u32 = 6;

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

/// Why a named peer does not supply blocks that no other peer does either.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Shortfall {
    Withholds(Fault),
    /// Its chain leaves the node's after this height.
    Forked(u32),
    /// Its chain ends at this height.
    Behind(u32),
    /// It has nothing below this height.
    Pruned(u32),
}

pub(crate) struct Client {
    pub dialler: Dialler,
    pub received_blocks: u64,
    peers: BTreeMap<PeerId, Peer>,
    dialled: PeerId,
    downloads: Downloads,
    refusals: Refusals,
    upkeep: Upkeep,
    ticked: Duration,
    actions: VecDeque<Action>,
    /// Until when the peers of the first round are waited for. `None` once that is over.
    starting_until: Option<Duration>,
}

struct Peer {
    target: Target,
    /// `None` while it is being dialled.
    link: Option<Dialled>,
}

struct Dialled {
    place: Place,
    /// When it last brought a header that was new.
    brought: Option<Duration>,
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
            refusals: Refusals::default(),
            upkeep: Upkeep::default(),
            ticked: now,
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

    /// What keeps the peers from supplying the whole chain, and which named peer that is about.
    pub(crate) fn shortfall(
        &self,
        chain: &HeaderChain,
        now: Duration,
    ) -> Option<(usize, Shortfall)> {
        let others_have = |height, named| {
            let mut others = self.peers.values().filter(|it| it.target != Target::Named(named));
            others.any(|it| {
                it.offer(chain, &self.refusals, now).is_some_and(|it| it.contains(&height))
            })
        };
        if let Some((named, why, _)) = self.refusals.recent(now).find(|it| !others_have(it.2, it.0))
        {
            return Some((named, Shortfall::Withholds(why.clone())));
        }
        let (base, tip) = (chain.base().height, chain.tip()?.height);
        self.peers.values().find_map(|peer| {
            let (Target::Named(named), Some(link)) = (peer.target, &peer.link) else { return None };
            let offer = link.offer(chain).filter(|_| link.headers.has_finished_once())?;
            let (first, last) = offer.into_inner();
            if last + SLACK_BLOCKS < tip && !others_have(last + 1, named) {
                let forked = link.headers.is_forked();
                return Some((
                    named,
                    if forked { Shortfall::Forked(last) } else { Shortfall::Behind(last) },
                ));
            }
            (first > base + 1 && !others_have(first - 1, named))
                .then_some((named, Shortfall::Pruned(first)))
        })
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

    fn links(&self) -> impl Iterator<Item = (PeerId, &Dialled)> {
        let links = self.peers.iter().filter_map(|(id, peer)| Some((*id, peer.link.as_ref()?)));
        links.filter(|(_, link)| link.session.is_ready())
    }

    pub(crate) fn demand(&mut self, id: BlockId, now: Duration) {
        self.downloads.demand(id, now);
    }

    pub(crate) fn expect(&mut self, ids: &[BlockId], now: Duration) {
        self.downloads.expect(ids, now);
    }

    pub(crate) fn seeded(&mut self, addresses: Vec<Address>, now: Duration) {
        self.dialler.learn(addresses.into_iter().take(ADDRESSES_PER_SEED), None);
        self.dial(now);
    }

    pub(crate) fn seeds_done(&mut self, now: Duration) {
        self.dialler.seeds_done(now);
    }

    pub(crate) fn connected(
        &mut self,
        peer: PeerId,
        place: Place,
        local: Introduction,
        now: Duration,
    ) {
        if let Some(Peer { target, link }) = self.peers.get_mut(&peer) {
            let headers = HeaderSync::new(matches!(target, Target::Named(_)), now);
            *link = Some(Dialled {
                place,
                brought: None,
                session: Session::new(local, true, now),
                headers,
            });
        }
    }

    /// A part of some message has come from this peer.
    pub(crate) fn progress(&mut self, peer: PeerId, now: Duration) {
        self.downloads.progress(peer, now);
        if let Some(link) = self.link_mut(peer) {
            link.headers.progress(now);
            link.session.keep_alive(now);
        }
    }

    /// The node took this peer's headers only up to `last`, because the next is dated too far
    /// ahead. It can take that after `wait`.
    pub(crate) fn postpone(
        &mut self,
        peer: PeerId,
        last: BlockHash,
        wait: Duration,
        now: Duration,
    ) {
        if let Some(link) = self.link_mut(peer) {
            link.headers.postpone(last, wait, now);
        }
    }

    pub(crate) fn close(&mut self, peer: PeerId, why: Fault, now: Duration) {
        let Some(Peer { target, link }) = self.peers.remove(&peer) else { return };
        let met = link.is_some_and(|link| link.session.is_ready());
        let owed = self.downloads.owed_by(peer);
        let why = match (why, owed) {
            (Fault::Closed, _) if !met => Fault::ClosedEarly,
            (Fault::Closed, Some((height, _))) => Fault::Refused(height),
            (why, _) => why,
        };
        if let (Target::Named(named), Some((height, its_tip))) = (target, owed)
            && matches!(why, Fault::Refused(_) | Fault::Timeout("a block"))
        {
            self.refusals.note(named, why.clone(), height, its_tip, now);
        }
        self.downloads.remove(peer);
        let banned_for = self.dialler.ended(target, &why, now);
        self.actions.push_back(Action::Close { peer, why, banned_for });
    }

    /// Takes a `block` message. It hashes all of it.
    pub(crate) fn receive_block(&mut self, peer: PeerId, raw: Bytes, now: Duration) {
        let Some(Peer { target, link: Some(link) }) = self.peers.get_mut(&peer) else { return };
        link.session.keep_alive(now);
        match self.downloads.receive(peer, raw, now) {
            Ok(None) => {}
            Ok(Some(height)) => {
                self.received_blocks += 1;
                link.headers.served(now);
                if let Target::Named(named) = *target {
                    self.refusals.served(named, height);
                }
            }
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

    fn link_mut(&mut self, peer: PeerId) -> Option<&mut Dialled> {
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
        match message {
            NetworkMessage::Verack => {
                let services = link.session.remote.services;
                if !services.has(ServiceFlags::WITNESS) {
                    return Err(Fault::Lacks("witness data"));
                } else if matches!(target, Target::Found(_)) && !is_useful(services) {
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
                if !accepted.is_empty() {
                    link.brought = Some(now);
                    self.actions.push_back(Action::AddHeaders(peer, accepted));
                }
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
            NetworkMessage::Addr(_) | NetworkMessage::AddrV2(_) => {
                self.dialler.learn(gossip(&message), Some(link.place));
            }
            _ => {}
        }
        Ok(())
    }

    /// Keeps the time limits, dials, and announces transactions. Call it several times a second.
    pub(crate) fn tick(&mut self, relay: &Relay, now: Duration) {
        // While this node was held up itself, it could not have heard its peers.
        if now > std::mem::replace(&mut self.ticked, now) + PATIENCE {
            Vec::from_iter(self.peers.keys().copied())
                .into_iter()
                .for_each(|it| self.progress(it, now));
        }
        let allowance = self.downloads.allowance();
        let late = self.peers.iter_mut().filter_map(|(&peer, Peer { link, .. })| {
            let link = link.as_mut()?;
            let timely = link.session.tick(relay, now).and(link.headers.check_time(allowance, now));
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
            self.review_peers(chain, now);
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

    fn review_peers(&mut self, chain: &HeaderChain, now: Duration) {
        let Some(tip) = chain.tip() else { return };
        let found =
            self.links().filter(|(peer, _)| matches!(self.peers[peer].target, Target::Found(_)));
        let standings = Vec::from_iter(found.map(|(peer, link)| {
            let shown = link.headers.has_finished_once();
            let height = shown.then(|| link.headers.shared_height(chain).unwrap_or(0));
            Standing { peer, height, brought: link.brought }
        }));
        if let Some((peer, why)) = self.upkeep.review(tip, &standings, now) {
            self.close(peer, why, now);
        }
        self.dialler.wants_extra = self.upkeep.wants_extra(now);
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
        for (&id, peer) in &self.peers {
            self.downloads.offer(id, peer.offer(chain, &self.refusals, now));
        }
        let plan = self.downloads.plan(now);
        for (peer, hashes) in plan.requests {
            let request = hashes.into_iter().map(Inventory::WitnessBlock).collect();
            self.actions.push_back(Action::Send(peer, vec![NetworkMessage::GetData(request)]));
        }
        self.actions.extend(plan.settled.into_iter().map(|(id, block)| Action::Deliver(id, block)));
    }
}

impl Peer {
    /// The heights that it claims, without those that it is known to withhold.
    fn offer(
        &self,
        chain: &HeaderChain,
        refusals: &Refusals,
        now: Duration,
    ) -> Option<RangeInclusive<u32>> {
        let (first, last) = self.link.as_ref()?.offer(chain)?.into_inner();
        let floor =
            if let Target::Named(named) = self.target { refusals.floor(named, now) } else { 0 };
        Some(first.max(floor)..=last).filter(|heights| !heights.is_empty())
    }
}

impl Dialled {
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

fn blocks(items: Vec<Inventory>) -> impl Iterator<Item = BlockHash> {
    items.into_iter().filter_map(|item| match item {
        Inventory::Block(hash) | Inventory::WitnessBlock(hash) => Some(hash),
        _ => None,
    })
}
