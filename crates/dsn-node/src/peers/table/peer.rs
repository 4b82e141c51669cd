//! What is known of one peer, and how each event changes that.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use libp2p::Multiaddr;

use super::event::{Connection, Event};
use crate::{
    limits::{AGENT_CHARS, GRACE},
    peers::advert::{Advert, Signed},
    protocol::{
        Service,
        address::{self, AddressBlock},
        printable,
    },
    runtime::Moment,
};

/// A missed answer counts half as much after this long.
const MISS_HALF_LIFE: Duration = Duration::from_secs(60);
/// A connection this short was a probe, so its end says nothing about the peer.
const PROBE_LIFETIME: Duration = Duration::from_secs(20);
/// An advert dated this far ahead was signed by a wrong clock, so its number outranks no other.
const WRONG_LEAD: Duration = Duration::from_secs(3600);

/// What dialling a peer has shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Not dialled yet, or not since its connection dropped.
    #[default]
    Untried,
    Reached,
    Failed,
}

/// The network that answers for an entry of the table. No advert can choose it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Origin {
    /// The peer has had no connection with this node, and its advert was passed on from there.
    Heard(AddressBlock),
    /// It has had a connection from there, or to there.
    Seen(AddressBlock),
}

/// The time in which a peer has at least one connection open.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Session {
    pub since: Instant,
    pub connections: u32,
    relayed: u32,
    /// This node opened the first connection.
    pub dialled: bool,
    /// It did so only to join, or to see whether the peer can be reached.
    pub probe: bool,
    /// The peer dialled again as soon as this node hung up, so it has nowhere else to go.
    pub returned: bool,
    hanging_up: bool,
}

/// What has come of dialling a peer, and how its last session ended.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DialRecord {
    pub failed: u32,
    last: Option<Instant>,
    /// When a dial began whose outcome is not known yet.
    pub pending: Option<Instant>,
    /// That dial is a probe.
    pub probe: bool,
    pub disconnected_at: Option<Instant>,
    hung_up: bool,
    /// When it last closed a connection that this node had just opened, as a full peer does.
    pub turned_away_at: Option<Instant>,
}

impl DialRecord {
    /// When it may be dialled again. `None` for at any time.
    pub(crate) fn backoff_end(&self, longest: Duration) -> Option<Instant> {
        Some(self.last? + Duration::from_millis(500 << self.failed.min(12)).min(longest))
    }
}

/// How much a peer is used, and how well it answers.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub latency: Option<Duration>,
    misses: Option<(f64, Instant)>,
    /// When it was last asked for, or asked for, headers or blocks.
    pub used: Option<Instant>,
    /// When the roll call last came to it.
    pub called: Option<Instant>,
    pub received: u64,
    pub sent: u64,
}

impl Usage {
    pub(crate) fn misses(&self, now: Instant) -> f64 {
        self.misses.map_or(0.0, |(count, at)| {
            count * 0.5_f64.powf((now - at).div_duration_f64(MISS_HALF_LIFE))
        })
    }
}

/// One entry of the [`Table`](super::Table).
#[derive(Clone)]
pub(crate) struct Peer {
    added: Instant,
    origin: Origin,
    named: bool,
    /// The address that it was joined through.
    bootstrap: Option<Multiaddr>,
    signed: Option<Arc<Signed>>,
    heard: Option<Instant>,
    changed: Option<Instant>,
    /// The sequence number of the last advert that it handed over itself, and this clock then.
    dated: Option<(u64, Moment)>,
    doubted: bool,
    agent: Option<String>,
    reach: Reach,
    session: Option<Session>,
    dials: DialRecord,
    usage: Usage,
}

impl Peer {
    pub(crate) fn signed(&self) -> Option<&Arc<Signed>> {
        self.signed.as_ref()
    }

    pub(crate) fn advert(&self) -> Option<&Advert> {
        self.signed.as_ref().map(|it| &it.advert)
    }

    /// When its advert arrived. Absent for one from disk that says only where to dial.
    pub(crate) fn heard(&self) -> Option<Instant> {
        self.heard
    }

    /// When what it holds or claims last changed.
    pub(crate) fn changed(&self) -> Option<Instant> {
        self.changed
    }

    pub(crate) fn agent(&self) -> Option<&str> {
        self.agent.as_deref()
    }

    pub(crate) fn reach(&self) -> Reach {
        self.reach
    }

    /// Whether it has failed an audit, and not made up for it.
    pub(crate) fn is_doubted(&self) -> bool {
        self.doubted
    }

    /// Whether the operator gave its id or its address.
    pub(crate) fn is_named(&self) -> bool {
        self.named
    }

    /// Whether this node joined the swarm through it.
    pub(crate) fn is_bootstrap(&self) -> bool {
        self.bootstrap.is_some()
    }

    pub(crate) fn session(&self) -> Option<&Session> {
        self.session.as_ref()
    }

    pub(crate) fn dials(&self) -> &DialRecord {
        &self.dials
    }

    pub(crate) fn usage(&self) -> &Usage {
        &self.usage
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.session.is_some()
    }

    /// Whether every open connection goes through a relay.
    pub(crate) fn is_relayed(&self) -> bool {
        self.session.is_some_and(|it| it.relayed == it.connections)
    }

    /// Whether it connected to this node and could not be dialled in turn, like a client.
    pub(crate) fn is_dependent(&self) -> bool {
        let dialable = |advert: &Advert| {
            !advert.unreachable && !advert.addresses.iter().any(address::is_relayed)
        };
        self.session.is_some_and(|it| !it.dialled) && !self.advert().is_some_and(dialable)
    }

    /// Where to dial it, the best first.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = &Multiaddr> {
        let advertised = self.advert().into_iter().flat_map(|it| &it.addresses);
        self.bootstrap.iter().chain(advertised.filter(|it| Some(*it) != self.bootstrap.as_ref()))
    }

    /// Where its connections were seen. `None` if it has had none.
    pub(crate) fn network(&self) -> Option<AddressBlock> {
        match self.origin {
            Origin::Seen(network) => Some(network),
            Origin::Heard(_) => None,
        }
    }

    /// The same, unless it is local or named, and so shares its limits with nobody.
    pub(crate) fn shared_network(&self) -> Option<AddressBlock> {
        self.network().filter(|it| *it != AddressBlock::Local && !self.named)
    }

    /// What the operator names is in the same place as this machine's own network.
    pub(super) fn origin(&self) -> Origin {
        if self.named { Origin::Seen(AddressBlock::Local) } else { self.origin }
    }

    pub(super) fn added(&self) -> Instant {
        self.added
    }

    /// By how many seconds its clock is ahead of this one, unless this one has stepped since.
    pub(super) fn clock_lead(&self, now: Moment) -> Option<i64> {
        let (sequence, then) = self.dated.filter(|(_, then)| then.step_to(now).is_none())?;
        Some((sequence / 1000) as i64 - then.wall.as_secs() as i64)
    }

    pub(super) fn new(origin: Origin, now: Instant) -> Self {
        Self {
            added: now,
            origin,
            named: false,
            bootstrap: None,
            signed: None,
            heard: None,
            changed: None,
            dated: None,
            doubted: false,
            agent: None,
            reach: Reach::Untried,
            session: None,
            dials: DialRecord::default(),
            usage: Usage::default(),
        }
    }

    /// Returns whether the event is news to those who watch the table. `is_crowded` says that the
    /// swarm is too large for everyone to stay connected.
    pub(super) fn apply(&mut self, event: Event, clock: Moment, is_crowded: bool) -> bool {
        let (now, usage) = (clock.at, &mut self.usage);
        let is_news = matches!(
            event,
            Event::Remembered { .. } | Event::DialFailed | Event::Connected(_) | Event::Banned(_)
        );
        match event {
            Event::Advertised { signed, from } => {
                let first_hand = signed.peer == from;
                return self.learn(*signed, first_hand, clock);
            }
            Event::Repeated => self.dated = self.signed.as_ref().map(|it| (it.sequence, clock)),
            Event::Remembered { signed, counted } => {
                // A peer that counted is worth asking at once, for as long as its advert would last.
                let age = clock.wall.saturating_sub(Duration::from_millis(signed.sequence));
                self.heard = now.checked_sub(age).filter(|_| counted);
                self.signed = Some(signed.into());
            }
            Event::Foreign => {
                (self.signed, self.heard) = (None, None);
                return true;
            }
            Event::Dialling { probe } if self.session.is_none() => {
                self.dials =
                    DialRecord { last: Some(now), pending: Some(now), probe, ..self.dials };
            }
            Event::DialFailed => {
                self.dials.pending = None;
                if self.session.is_none() {
                    (self.reach, self.dials.last) = (Reach::Failed, Some(now));
                    self.dials.failed += 1;
                }
            }
            Event::Connected(connection) => self.connect(connection, now),
            Event::HangingUp => self.session.iter_mut().for_each(|it| it.hanging_up = true),
            Event::Disconnected { relayed } => return self.disconnect(relayed, is_crowded, now),
            Event::Identified(agent) => self.agent = Some(printable(&agent, AGENT_CHARS)),
            Event::Called => usage.called = Some(now),
            Event::Measured(trip) => {
                usage.latency = Some(usage.latency.map_or(trip, |old| (old * 3 + trip) / 4));
            }
            Event::Missed => usage.misses = Some((usage.misses(now) + 1.0, now)),
            Event::Exchanged { service, received, sent } => {
                usage.received += received as u64;
                usage.sent += sent as u64;
                usage.used = if service == Service::Hello { usage.used } else { Some(now) };
            }
            Event::Used => usage.used = Some(now),
            Event::Doubted(doubted) => {
                return std::mem::replace(&mut self.doubted, doubted) != doubted;
            }
            Event::Dialling { .. } | Event::Banned(_) => {}
        }
        is_news
    }

    /// Records an advert if it is news. One that the peer itself handed over always is, so that a
    /// peer whose clock went back is not locked out by its own past.
    fn learn(&mut self, signed: Signed, first_hand: bool, clock: Moment) -> bool {
        if let Some(old) = &self.signed {
            // Gossip can overtake a hello, so first hand only wins over a far-off sequence.
            let overtaken = old.sequence.saturating_sub(signed.sequence) < 60_000;
            let is_ahead =
                |it: &Signed| Duration::from_millis(it.sequence) > clock.wall + WRONG_LEAD;
            let corrected = !overtaken && is_ahead(old) && !is_ahead(&signed);
            let news = signed.sequence > old.sequence || self.heard.is_none() || corrected;
            if !news && (overtaken || !first_hand) {
                return false;
            }
        }
        if first_hand {
            self.dated = Some((signed.sequence, clock));
        }
        let new = &signed.advert;
        if self.advert().is_none_or(|old| {
            (&old.holdings, &old.patchy, old.claim, old.sparing)
                != (&new.holdings, &new.patchy, new.claim, new.sparing)
        }) {
            self.changed = Some(clock.at);
        }
        if self.advert().is_none_or(|old| old.addresses != new.addresses) {
            (self.dials.failed, self.dials.last) = (0, None);
        }
        // It is evidently running, so it is worth another dial soon.
        self.dials.failed = self.dials.failed.min(5);
        (self.signed, self.heard) = (Some(Arc::new(signed)), Some(clock.at));
        true
    }

    fn connect(&mut self, connection: Connection, now: Instant) {
        let Connection { relayed, dialled, network, bootstrap, named } = connection;
        let dials = &mut self.dials;
        let session = self.session.get_or_insert_with(|| {
            let just_left = dials.disconnected_at.is_some_and(|at| now < at + GRACE);
            let probing = dials.pending.take().is_some() && dials.probe;
            Session {
                since: now,
                connections: 0,
                relayed: 0,
                dialled,
                probe: dialled && (probing || bootstrap.is_some()),
                returned: !dialled && dials.hung_up && just_left,
                hanging_up: false,
            }
        });
        session.connections += 1;
        session.relayed += u32::from(relayed);
        // Whatever forwards a port makes a stranger look local, so a public address says more than
        // a local one. A relay or an onion service says nothing of where the peer is.
        let weight = |it: AddressBlock| (it.is_public(), it == AddressBlock::Local);
        if self.network().is_none_or(|old| weight(network) >= weight(old)) {
            self.origin = Origin::Seen(network);
        }
        (self.reach, self.named) = (Reach::Reached, self.named || named);
        self.bootstrap = bootstrap.or(self.bootstrap.take());
    }

    /// Returns whether that was its last connection.
    fn disconnect(&mut self, relayed: bool, is_crowded: bool, now: Instant) -> bool {
        let ended = self.session.take_if(|it| {
            it.connections -= 1;
            it.relayed = it.relayed.saturating_sub(relayed.into());
            it.connections == 0
        });
        let Some(Session { since, dialled, hanging_up, .. }) = ended else { return false };
        let (dials, brief) = (&mut self.dials, now < since + PROBE_LIFETIME);
        (dials.disconnected_at, dials.hung_up) = (Some(now), hanging_up);
        // A peer that hangs up at once, as one that has banned us does, is backed off from too.
        dials.failed = if brief && !hanging_up { dials.failed + 1 } else { 0 };
        if !(hanging_up || (brief && is_crowded)) {
            self.reach = Reach::Untried;
        } else if dialled && !hanging_up {
            dials.turned_away_at = Some(now);
        }
        true
    }
}
