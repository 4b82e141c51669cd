//! Drives the [`Client`]: one hub task owns it, and each connection has a task of its own.

mod connection;
mod filter_peer;
mod filters;
mod memory;
mod problems;
mod seeds;
mod source;

use std::{collections::HashMap, sync::Arc, time::Duration};

use bitcoin::{block::Header, p2p::message::NetworkMessage};
use bytes::Bytes;
use dsn_chain::{BlockId, HeaderError};
use dsn_node::{Problem, Role};
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::DropGuard;
use tracing::{debug, info, warn};

pub use self::filters::{FilterError, Filters};
pub(crate) use self::source::Availability;
use self::{
    connection::{Connection, Event},
    memory::Memory,
    source::{Request, Source},
};
use crate::{
    Host, Seeds,
    driver::{
        clock::{ticker, unix_time},
        context::Context,
        roster::Entry,
    },
    protocol::{
        Fault, PeerId,
        client::{Action, AddressBook, Client, Dialler, Shortfall, Target},
        frame::Incoming,
    },
};

/// Each may be a block of 4 MB.
const QUEUED_EVENTS: usize = 8;
const QUEUED_REQUESTS: usize = 64;
/// Writes that wait for one peer's socket. A peer that lets more pile up is not reading.
const QUEUED_WRITES: usize = 512;
/// How far ahead of the clock a header may be dated.
const ALLOWED_LEAD_SECONDS: u64 = 2 * 3600;
const NEED_EVERY: Duration = Duration::from_secs(2);

struct Hub {
    context: Context,
    client: Client,
    named: Vec<Host>,
    seeds: Seeds,
    memory: Option<Memory>,
    lines: HashMap<PeerId, Line>,
    waiting: HashMap<BlockId, Vec<oneshot::Sender<Bytes>>>,
    /// What was last logged of each named peer, so that a fault that lasts is logged once.
    logged: HashMap<String, Fault>,
    /// Whether the node is after blocks, and when that is looked at again.
    in_need: (bool, Duration),
    events: mpsc::Sender<Event>,
    source: Arc<Source>,
    availability: watch::Sender<Availability>,
}

/// The hub's end of a connection. Dropping it hangs up.
struct Line {
    name: String,
    is_named: bool,
    encrypted: bool,
    outgoing: mpsc::Sender<Vec<NetworkMessage>>,
    entry: Option<Arc<Entry>>,
    _task: DropGuard,
}

/// Makes Bitcoin peers a source of the node's.
pub(crate) async fn start(
    context: &Context,
    peers: Vec<Host>,
    seeds: Option<Seeds>,
    has_validator: bool,
) -> watch::Receiver<Availability> {
    let (network, now) = (context.node.network(), context.now());
    let mut named = Vec::new();
    for host in peers.iter().map(|host| host.on(network)) {
        if !named.contains(&host) {
            named.push(host);
        }
    }
    let path = seeds.as_ref().and_then(|seeds| seeds.memory.clone());
    let empty = AddressBook::new(network, context.proxy.is_some());
    let book = match path.clone() {
        Some(path) => tokio::task::spawn_blocking(move || memory::load(&path, empty)).await.ok(),
        None => seeds.as_ref().map(|_| empty),
    };
    let (last_fault, cure) = ("none has answered".into(), Fault::Closed.cure());
    let first = Availability { catching_up: true, last_fault, cure, ..Availability::default() };
    let (availability, availabilities) = watch::channel(first);
    let (events, incoming) = mpsc::channel(QUEUED_EVENTS);
    let (requests, requested) = mpsc::channel(QUEUED_REQUESTS);
    let hub = Hub {
        context: context.clone(),
        client: Client::new(network, Dialler::new(named.len(), book, rand::random(), now), now),
        named,
        seeds: seeds.unwrap_or_default(),
        memory: path.map(Memory::new),
        lines: HashMap::new(),
        waiting: HashMap::new(),
        logged: HashMap::new(),
        in_need: (false, now),
        events,
        source: Arc::new(Source { availability: availabilities.clone(), requests, has_validator }),
        availability,
    };
    context.node.add_source(hub.source.clone());
    context.spawn(Box::new(hub).run(incoming, requested));
    availabilities
}

impl Hub {
    async fn run(
        mut self: Box<Self>,
        mut events: mpsc::Receiver<Event>,
        mut requests: mpsc::Receiver<Request>,
    ) {
        let mut ticker = ticker();
        loop {
            self.act().await;
            tokio::select! {
                Some(event) = events.recv() => match event {
                    // Checking a block takes milliseconds, too long for an async thread.
                    Event::Received(_, Incoming::Block(_)) => {
                        let checked = tokio::task::spawn_blocking(move || {
                            self.handle(event);
                            self
                        });
                        let Ok(hub) = checked.await else { return };
                        self = hub;
                    }
                    _ => self.handle(event),
                },
                Some(request) = requests.recv() => match request {
                    Request::Expect(ids) => self.client.expect(&ids, self.context.now()),
                    Request::Demand(id, reply) => {
                        self.waiting.entry(id).or_default().push(reply);
                        self.client.demand(id, self.context.now());
                    }
                },
                _ = ticker.tick() => self.tick(),
            }
        }
    }

    fn handle(&mut self, event: Event) {
        let (client, Context { node, relay, .. }) = (&mut self.client, &self.context);
        let now = self.context.now();
        match event {
            Event::Connected { peer, place, entry, encrypted } => {
                self.lines
                    .entry(peer)
                    .and_modify(|it| (it.entry, it.encrypted) = (Some(entry), encrypted));
                client.connected(peer, place, self.context.client_introduction(), now);
            }
            Event::Received(_, Incoming::Transaction(_)) => {}
            Event::Received(peer, Incoming::Block(raw)) => client.receive_block(peer, raw, now),
            Event::Received(peer, Incoming::Message(message)) => {
                node.headers(|chain| client.receive(peer, message, chain, &relay.read(), now));
            }
            Event::Progress(peer) => client.progress(peer, now),
            Event::Closed(peer, fault) => client.close(peer, fault, now),
            Event::Seeded(addresses) => client.seeded(addresses, now),
            Event::SeedsDone(fault) => {
                client.seeds_done(now);
                if let Some(fault) = fault {
                    warn!("no DNS seed answered: {fault}");
                    let cause = if self.context.proxy.is_some() {
                        Fault::Proxy(String::new())
                    } else {
                        Fault::Closed
                    };
                    self.blame(fault, &cause);
                }
            }
        }
    }

    fn tick(&mut self) {
        let now = self.context.now();
        self.client.tick(&self.context.relay.read(), now);
        if let Some((memory, book)) = self.memory.as_mut().zip(self.client.dialler.book.as_ref()) {
            memory.keep(&self.context.node, book, now);
        }
        self.context.roster.update(|status| status.received_blocks = self.client.received_blocks);
    }

    /// Does all that the client has decided, and then tells the node what has changed.
    async fn act(&mut self) {
        let node = self.context.node.clone();
        while let Some(action) = node.headers(|chain| self.client.poll(chain, self.context.now())) {
            match action {
                Action::Dial(peer, target) => self.dial(peer, target),
                Action::AskSeeds => {
                    let events = self.events.clone();
                    self.context.spawn(seeds::ask(
                        self.context.clone(),
                        self.seeds.clone(),
                        events,
                    ));
                }
                Action::Send(peer, messages) => self.send(peer, messages),
                Action::AddHeaders(peer, headers) => self.add_headers(peer, headers).await,
                Action::Deliver(id, block) => {
                    // Whoever is refused a block will look for the cause.
                    if block.is_none() {
                        self.publish();
                    }
                    for reply in self.waiting.remove(&id).into_iter().flatten() {
                        drop(block.clone().map(|block| reply.send(block)));
                    }
                }
                Action::Close { peer, why, banned_for } => self.hang_up(peer, why, banned_for),
            }
        }
        self.publish();
    }

    async fn add_headers(&mut self, peer: PeerId, headers: Vec<Header>) {
        let node = self.context.node.clone();
        // The node must know that more are coming before it sees these.
        if node.headers(|chain| self.client.is_catching_up(chain)) {
            self.publish();
        }
        let parents: Vec<_> = headers.iter().map(|header| header.prev_blockhash).collect();
        let (added, now) = (node.add_untrusted_headers(headers).await, self.context.now());
        match added {
            Ok(()) => {}
            // Either clock may be the wrong one, and the header becomes valid by waiting.
            Err(dsn_node::Error::Header(HeaderError::TimeTooNew { seconds })) => {
                let wait = Duration::from_secs(seconds.saturating_sub(ALLOWED_LEAD_SECONDS) + 1);
                let last = node
                    .headers(|chain| parents.into_iter().rfind(|it| chain.locate(it).is_some()));
                last.into_iter().for_each(|last| self.client.postpone(peer, last, wait, now));
            }
            Err(dsn_node::Error::Header(error)) => {
                self.client.close(peer, Fault::Header(error), now)
            }
            Err(error) => self.client.close(peer, Fault::Io(error.to_string()), now),
        }
    }

    fn dial(&mut self, peer: PeerId, target: Target) {
        let host = match target {
            Target::Found(address) => Host::at(address),
            Target::Named(index) => self.named[index].clone(),
        };
        let name = host.to_string();
        let (sender, outgoing) = mpsc::channel(QUEUED_WRITES);
        let (context, events) = (self.context.clone(), self.events.clone());
        let task = context.stop.child_token();
        let connection = Connection { peer, context, events, outgoing }.run(host);
        tokio::spawn(task.clone().run_until_cancelled_owned(connection));
        let is_named = matches!(target, Target::Named(_));
        let line = Line {
            name,
            is_named,
            encrypted: false,
            outgoing: sender,
            entry: None,
            _task: task.drop_guard(),
        };
        self.lines.insert(peer, line);
    }

    fn send(&mut self, peer: PeerId, messages: Vec<NetworkMessage>) {
        let sent = self.lines.get(&peer).map(|line| line.outgoing.try_send(messages));
        if let Some(Err(mpsc::error::TrySendError::Full(_))) = sent {
            self.client.close(peer, Fault::Timeout("reading"), self.context.now());
        }
    }

    fn hang_up(&mut self, peer: PeerId, why: Fault, banned_for: Option<Duration>) {
        let Some(Line { name, is_named, .. }) = self.lines.remove(&peer) else { return };
        if let Some(time) = banned_for {
            warn!(peer = %name, "banned a Bitcoin peer: {why}");
            self.context.roster.ban(name.clone(), &why, time);
        } else if is_named && self.logged.insert(name.clone(), why.clone()).as_ref() != Some(&why) {
            warn!(peer = %name, "will keep trying a Bitcoin peer: {why}");
        } else {
            debug!(peer = %name, "lost a Bitcoin peer: {why}");
        }
        self.blame(format!("{name}: {why}"), &why);
    }

    fn blame(&self, text: String, fault: &Fault) {
        self.availability.send_modify(|it| (it.last_fault, it.cure) = (text, fault.cure()));
    }

    fn problems(&mut self, catching_up: bool) -> Vec<Problem> {
        let (node, now) = (&self.context.node, self.context.now());
        let (stale, shortfall) = node.headers(|chain| {
            let stale = problems::stale_chain(chain, self.source.has_validator, unix_time());
            (stale.filter(|_| !catching_up), self.client.shortfall(chain, now))
        });
        // A pruned or lagging peer may be all that the operator wants, as long as nothing is missing.
        let shortfall = shortfall.filter(|(_, shortfall)| {
            let is_plain = matches!(shortfall, Shortfall::Withholds(_) | Shortfall::Forked(_));
            if !is_plain && now >= self.in_need.1 {
                let status = node.status();
                self.in_need =
                    (status.missing_blocks > 0 || status.role == Role::Client, now + NEED_EVERY);
            }
            is_plain || self.in_need.0
        });
        let lacking = shortfall.map(|(named, it)| problems::lacking(&self.named[named], &it));
        stale.into_iter().chain(lacking).collect()
    }

    fn publish(&mut self) {
        let catching_up = self.context.node.headers(|chain| {
            for (peer, session, height) in self.client.sessions(chain) {
                if let Some(Line { name, entry: Some(entry), encrypted, .. }) = self.lines.get(&peer)
                    && entry.describe(session, height)
                    && !self.logged.contains_key(name)
                {
                    info!(peer = %name, agent = session.remote.agent, encrypted, "connected to a Bitcoin peer");
                }
            }
            self.client.is_catching_up(chain)
        });
        let problems = self.problems(catching_up);
        self.availability.send_if_modified(|availability| {
            availability.problems = problems;
            false
        });
        self.announce(self.client.heights(), catching_up);
    }

    fn announce(&self, heights: Option<std::ops::RangeInclusive<u32>>, catching_up: bool) {
        let changed = self.availability.send_if_modified(|availability| {
            let changed =
                (&availability.heights, availability.catching_up) != (&heights, catching_up);
            (availability.heights, availability.catching_up) = (heights, catching_up);
            changed
        });
        if changed {
            self.context.node.add_source(self.source.clone());
        }
    }
}

impl Drop for Hub {
    fn drop(&mut self) {
        self.announce(None, false);
    }
}
