//! What every connection does, whoever dialled: the handshake, pings and offering transactions.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use bitcoin::{
    Transaction, consensus,
    hashes::Hash,
    p2p::{
        Address, ServiceFlags, message::NetworkMessage, message_blockdata::Inventory,
        message_network::VersionMessage,
    },
};

use super::{Fault, Relay, limits::*};

/// The first version with `wtxidrelay` (BIP339). Peers from then on ignore unknown commands.
const VERSION: u32 = 70016;
/// The first with `getheaders`, and the oldest that Bitcoin Core talks to.
const OLDEST_VERSION: u32 = 31800;
const AGENT: &str = concat!("/dsn:", env!("CARGO_PKG_VERSION"), "/");
/// Bitcoin Core asks for no more transactions than this at once.
const MISSES_REPORTED: usize = 1000;

/// What this node says of itself.
#[derive(Clone, Copy)]
pub(crate) struct Introduction {
    pub services: ServiceFlags,
    pub height: u32,
    pub nonce: u64,
    /// The nonce of this node's own server, by which it notices that it has dialled itself.
    pub own_server: Option<u64>,
    pub unix_time: u64,
    /// Whether the peer may announce transactions.
    pub takes_transactions: bool,
}

/// What the peer has said of itself.
#[derive(Clone, Debug, Default)]
pub(crate) struct Remote {
    version: u32,
    pub services: ServiceFlags,
    /// Without control characters.
    pub agent: String,
    pub height: u32,
    /// It wants new blocks announced by `headers` (BIP130).
    pub wants_headers: bool,
    pub wants_transactions: bool,
    wants_wtxids: bool,
    fee_filter: u64,
}

impl Remote {
    /// Whether it can be sent commands that old clients, such as electrs, exit on.
    pub(crate) fn is_modern(&self) -> bool {
        self.version >= VERSION
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    AwaitingVersion,
    AwaitingVerack,
    Ready,
}

pub(crate) struct Session {
    pub local: Introduction,
    pub remote: Remote,
    /// The round-trip time of the last ping.
    pub latency: Option<Duration>,
    /// Messages for the peer, which the owner takes.
    pub outbox: Vec<NetworkMessage>,
    dialled: bool,
    stage: Stage,
    opened: Duration,
    heard: Duration,
    pinged: Option<Duration>,
    /// The [`Relay`]'s number up to which transactions have been considered for this peer.
    considered: u64,
    /// By their numbers, the transactions that the peer has been told of.
    announced: BTreeMap<u64, Ticket>,
}

#[derive(Default)]
struct Ticket {
    /// Whether the transaction may be asked for now.
    is_open: bool,
    sends: u8,
}

impl Ticket {
    fn redeem(&mut self) -> bool {
        let is_due = std::mem::take(&mut self.is_open) && self.sends < RELAY_SENDS;
        self.sends += u8::from(is_due);
        is_due
    }
}

impl Session {
    pub(crate) fn new(local: Introduction, dialled: bool, now: Duration) -> Self {
        let mut session = Self {
            local,
            remote: Remote::default(),
            latency: None,
            outbox: Vec::new(),
            dialled,
            stage: Stage::AwaitingVersion,
            opened: now,
            heard: now,
            pinged: None,
            considered: 0,
            announced: BTreeMap::new(),
        };
        if dialled {
            session.introduce();
        }
        session
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.stage == Stage::Ready
    }

    /// Deals with a message, or returns it for the owner to. `verack` is returned once, as the
    /// sign that the handshake is over, and `getdata` with only its blocks left.
    pub(crate) fn receive(
        &mut self,
        message: NetworkMessage,
        relay: &Relay,
        now: Duration,
    ) -> Result<Option<NetworkMessage>, Fault> {
        self.heard = now;
        match (self.stage, message) {
            (Stage::AwaitingVersion, NetworkMessage::Version(version)) => self.meet(version)?,
            (Stage::AwaitingVersion, _) => {}
            (Stage::AwaitingVerack, NetworkMessage::WtxidRelay) => {
                self.remote.wants_wtxids = self.remote.is_modern();
            }
            (Stage::AwaitingVerack, NetworkMessage::Verack) => {
                self.stage = Stage::Ready;
                return Ok(Some(NetworkMessage::Verack));
            }
            (_, NetworkMessage::SendHeaders) => self.remote.wants_headers = true,
            (Stage::AwaitingVerack, _) | (_, NetworkMessage::Verack) => {}
            (_, NetworkMessage::Ping(nonce)) => self.outbox.push(NetworkMessage::Pong(nonce)),
            (_, NetworkMessage::Pong(_)) => {
                self.latency = self.pinged.take().map(|at| now - at).or(self.latency);
            }
            (_, NetworkMessage::FeeFilter(rate)) => {
                let rate = rate.try_into().unwrap_or(self.remote.fee_filter);
                // Bitcoin Core refuses everything until its first download ends.
                if rate < std::mem::replace(&mut self.remote.fee_filter, rate) {
                    self.considered = 0;
                }
            }
            (_, NetworkMessage::GetData(items)) => {
                let (transactions, others): (Vec<_>, _) =
                    items.into_iter().partition(is_transaction);
                self.send_transactions(transactions, relay);
                return Ok(Some(NetworkMessage::GetData(others)));
            }
            (_, other) => return Ok(Some(other)),
        }
        Ok(None)
    }

    /// Keeps the time limits, and announces new transactions.
    pub(crate) fn tick(&mut self, relay: &Relay, now: Duration) -> Result<(), Fault> {
        if !self.is_ready() {
            let late = now > self.opened + HANDSHAKE_TIMEOUT;
            return if late { Err(Fault::Timeout("the handshake")) } else { Ok(()) };
        }
        if now > self.heard + IDLE_TIMEOUT {
            return Err(Fault::Timeout("a ping"));
        }
        if now > self.heard + PING_AFTER && self.pinged.is_none_or(|at| at < self.heard) {
            self.ping(now);
        }
        self.announce_transactions(relay);
        Ok(())
    }

    /// Notes a sign of life that is no message, such as a block going either way.
    pub(crate) fn keep_alive(&mut self, now: Duration) {
        self.heard = now;
    }

    pub(crate) fn ping(&mut self, now: Duration) {
        self.pinged = Some(now);
        self.outbox.push(NetworkMessage::Ping(now.as_micros() as u64 + 1));
    }

    fn introduce(&mut self) {
        let Introduction { services, height, nonce, unix_time, takes_transactions, .. } =
            self.local;
        let nowhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        self.outbox.push(NetworkMessage::Version(VersionMessage {
            version: VERSION,
            services,
            timestamp: unix_time as i64,
            receiver: Address::new(&nowhere, ServiceFlags::NONE),
            sender: Address::new(&nowhere, services),
            nonce,
            user_agent: AGENT.into(),
            start_height: height as i32,
            relay: takes_transactions,
        }));
    }

    fn meet(&mut self, version: VersionMessage) -> Result<(), Fault> {
        if version.version < OLDEST_VERSION {
            return Err(Fault::Obsolete(version.version));
        }
        if !self.dialled {
            self.introduce();
        } else if Some(version.nonce) == self.local.own_server {
            return Err(Fault::Itself);
        }
        let printable = version.user_agent.chars().filter(|it| *it == ' ' || it.is_ascii_graphic());
        self.remote = Remote {
            version: version.version,
            services: version.services,
            agent: printable.take(AGENT_CHARS).collect(),
            height: version.start_height.try_into().unwrap_or(0),
            wants_transactions: version.relay,
            ..Remote::default()
        };
        if self.remote.is_modern() {
            self.outbox.push(NetworkMessage::WtxidRelay);
            self.outbox.extend(self.dialled.then_some(NetworkMessage::SendAddrV2));
        }
        self.outbox.push(NetworkMessage::Verack);
        self.stage = Stage::AwaitingVerack;
        Ok(())
    }

    fn announce_transactions(&mut self, relay: &Relay) {
        if !self.remote.wants_transactions || self.considered == relay.newest() {
            return;
        }
        self.announced.retain(|number, _| relay.contains(*number));
        let mut items = Vec::new();
        for (number, offer) in relay.after(self.considered) {
            if offer.fee_rate >= self.remote.fee_filter && !self.announced.contains_key(&number) {
                self.announced.insert(number, Ticket { is_open: true, sends: 0 });
                items.push(match self.remote.wants_wtxids {
                    true => Inventory::WTx(offer.wtxid),
                    false => Inventory::Transaction(offer.txid),
                });
            }
        }
        self.considered = relay.newest();
        self.outbox.extend((!items.is_empty()).then_some(NetworkMessage::Inv(items)));
    }

    /// Each announcement can be redeemed once, so a small request cannot ask for gigabytes.
    ///
    /// A transaction that is sent also announces its parents, whatever their fee. Bitcoin Core asks
    /// for those that it lacks, and judges them together with the child that pays for them.
    fn send_transactions(&mut self, items: Vec<Inventory>, relay: &Relay) {
        let mut misses = Vec::new();
        for item in items {
            let found = item.network_hash().and_then(|id| relay.find(&id));
            let due = found
                .filter(|(number, _)| self.announced.get_mut(number).is_some_and(Ticket::redeem));
            match due.and_then(|(_, it)| consensus::deserialize::<Transaction>(&it.raw).ok()) {
                Some(mut transaction) => {
                    let parents = transaction.input.iter().map(|it| it.previous_output.txid);
                    for (number, _) in parents.filter_map(|it| relay.find(it.as_byte_array())) {
                        self.announced.entry(number).or_default().is_open = true;
                    }
                    if matches!(item, Inventory::Transaction(_)) {
                        transaction.input.iter_mut().for_each(|input| input.witness.clear());
                    }
                    self.outbox.push(NetworkMessage::Tx(transaction));
                }
                None if misses.len() < MISSES_REPORTED => misses.push(item),
                None => {}
            }
        }
        self.outbox.extend((!misses.is_empty()).then_some(NetworkMessage::NotFound(misses)));
    }
}

pub(super) fn is_transaction(item: &Inventory) -> bool {
    matches!(item, Inventory::Transaction(_) | Inventory::WitnessTransaction(_) | Inventory::WTx(_))
}
