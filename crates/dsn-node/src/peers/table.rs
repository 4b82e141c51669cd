//! The table of peers: their adverts, connections, speed and bans.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_wire::SignedAdvert;
use libp2p::{Multiaddr, PeerId};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{
    advert::Signed,
    connections,
    peer::{Peer, Reach},
    twin::Twin,
};
use crate::{
    limits::{AGENT_CHARS, BANS_REMEMBERED, PEERS_REMEMBERED},
    protocol::Service,
    runtime::{Reading, unix_time},
};

/// A connection this short was a probe, so its end says nothing about the peer.
const PROBE_LIFETIME: Duration = Duration::from_secs(20);
/// In seconds. At two hours, peers refuse each other's adverts and new headers.
pub(super) const CLOCK_TOLERANCE: i64 = 5400;
/// An advert dated this far ahead was signed by a wrong clock, so its number outranks no other.
const WRONG_LEAD: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Ban {
    /// Seconds since 1970.
    pub until: u64,
    pub reason: String,
}

#[derive(Default)]
pub(crate) struct Peers {
    pub(super) table: Mutex<HashMap<PeerId, Peer>>,
    /// Each with the clock that its end refers to.
    bans: Mutex<HashMap<PeerId, (Ban, Reading)>>,
    /// This node dials through a proxy, and so may reach onion addresses.
    has_proxy: bool,
    pub twin: Twin,
    /// Fires when an advert or a connection changes.
    pub changed: watch::Sender<()>,
    /// Why the last attempt at a bootstrap address failed.
    pub join_error: watch::Sender<Option<String>>,
}

/// Text from a peer, made safe for a terminal or a log.
pub(crate) fn printable(text: &str, most: usize) -> String {
    text.chars()
        .take(most)
        .map(|c| if c == ' ' || c.is_ascii_graphic() { c } else { '?' })
        .collect()
}

impl Peers {
    pub(super) fn new(has_proxy: bool) -> Self {
        Self { has_proxy, ..Self::default() }
    }

    /// Looks at the table under its lock. Keep it short: the swarm's task needs the lock too.
    pub(crate) fn read<T>(&self, look: impl FnOnce(&HashMap<PeerId, Peer>) -> T) -> T {
        look(&self.table.lock())
    }

    pub(crate) fn update(&self, id: PeerId, change: impl FnOnce(&mut Peer)) {
        self.table.lock().get_mut(&id).map(change);
    }

    pub(crate) fn connected_count(&self) -> usize {
        self.read(|table| table.values().filter(|peer| peer.is_connected()).count())
    }

    /// How often a peer whose advert names no renewal renews it, and expects everyone else to.
    fn unstated_renewal(&self) -> Duration {
        Duration::from_secs(60) * (self.table.lock().len() as u32 / 256).max(1)
    }

    /// The lifetime of an advert that names no renewal.
    pub(crate) fn advert_lifetime(&self) -> Duration {
        self.unstated_renewal() * 4
    }

    /// The renewal that version 0.1.0 needs, if such a peer is in the swarm.
    pub(crate) fn renewal_for_old_peers(&self) -> Option<Duration> {
        let lifetime = self.advert_lifetime();
        let is_old = |peer: &Peer| {
            (peer.is_connected() || peer.is_fresh(lifetime))
                && peer.signed.as_ref().is_some_and(|it| it.advert.renewal.is_none())
        };
        self.read(|table| table.values().any(is_old)).then(|| self.unstated_renewal())
    }

    pub(crate) fn advert(&self, id: PeerId) -> Option<Arc<Signed>> {
        self.table.lock().get(&id)?.signed.clone()
    }

    pub(crate) fn addresses(&self, id: PeerId) -> Vec<Multiaddr> {
        let table = self.table.lock();
        let Some(peer) = table.get(&id) else { return Vec::new() };
        let advertised = peer.signed.iter().flat_map(|signed| &signed.advert.addresses);
        let others = advertised.filter(|address| Some(*address) != peer.bootstrap.as_ref());
        peer.bootstrap.iter().chain(others).cloned().collect()
    }

    /// By how many seconds most connected peers' clocks are ahead of this one, or behind it if
    /// negative. An advert can be an hour old, so a lesser difference gives `None`.
    pub(crate) fn clock_lead(&self) -> Option<i64> {
        let mut leads = self.clock_leads();
        leads.sort_unstable();
        let (low, high) = (*leads.get(leads.len().checked_sub(1)? / 2)?, leads[leads.len() / 2]);
        (low > CLOCK_TOLERANCE).then_some(low).or((high < -CLOCK_TOLERANCE).then_some(high))
    }

    /// Whether a connected peer's clock agrees with this one.
    pub(super) fn is_clock_confirmed(&self) -> bool {
        self.clock_leads().iter().any(|lead| lead.abs() <= CLOCK_TOLERANCE)
    }

    fn clock_leads(&self) -> Vec<i64> {
        self.read(|table| {
            table.values().filter(|it| it.is_connected()).filter_map(Peer::clock_lead).collect()
        })
    }

    pub(crate) fn is_bootstrap(&self, id: PeerId) -> bool {
        self.table.lock().get(&id).is_some_and(|peer| peer.bootstrap.is_some())
    }

    /// When exactly this advert arrived, if it has. It saves checking the signature again.
    pub(crate) fn heard(&self, wire: &SignedAdvert) -> Option<(Instant, Arc<Signed>)> {
        let id =
            libp2p::identity::PublicKey::try_decode_protobuf(&wire.public_key).ok()?.to_peer_id();
        let table = self.table.lock();
        let peer = table.get(&id)?;
        peer.heard.zip(peer.signed.clone().filter(|it| it.wire == *wire))
    }

    /// Records an advert if it is news. One that the peer itself handed over always is, so that a
    /// peer whose clock went back is not locked out by its own past.
    pub(crate) fn learn(&self, signed: Signed, first_hand: bool) -> bool {
        if self.bans.lock().contains_key(&signed.peer) {
            return false;
        }
        let (signed, lifetime) = (signed.seen_with(self.has_proxy), self.advert_lifetime());
        let mut table = self.table.lock();
        if !table.contains_key(&signed.peer) && !make_room(&mut table, lifetime) {
            return false;
        }
        let (peer, now) = (table.entry(signed.peer).or_default(), Instant::now());
        if let Some(old) = &peer.signed {
            // Gossip can overtake a hello, so first hand only wins over a far-off sequence.
            let overtaken = old.sequence.saturating_sub(signed.sequence) < 60_000;
            let is_ahead =
                |it: &Signed| Duration::from_millis(it.sequence) > unix_time() + WRONG_LEAD;
            let corrected = !overtaken && is_ahead(old) && !is_ahead(&signed);
            let news = signed.sequence > old.sequence || peer.heard.is_none() || corrected;
            if !news && (overtaken || !first_hand) {
                return false;
            }
        }
        if first_hand {
            peer.dated = Some((signed.sequence, Reading::now()));
        }
        let old = peer.signed.as_ref().map(|old| &old.advert);
        if old.is_none_or(|old| {
            let new = &signed.advert;
            (&old.holdings, &old.patchy, old.claim) != (&new.holdings, &new.patchy, new.claim)
        }) {
            peer.changed = Some(now);
        }
        if old.is_none_or(|old| old.addresses != signed.advert.addresses) {
            (peer.failed_dials, peer.last_dial) = (0, None);
        }
        // It is evidently running, so it is worth another dial soon.
        peer.failed_dials = peer.failed_dials.min(5);
        (peer.signed, peer.heard) = (Some(Arc::new(signed)), Some(now));
        drop(table);
        self.changed.send_replace(());
        true
    }

    pub(crate) fn connected(
        &self,
        id: PeerId,
        relayed: bool,
        dialled: bool,
        bootstrap: Option<Multiaddr>,
    ) {
        let lifetime = self.advert_lifetime();
        let mut table = self.table.lock();
        // Connections have their own limit, so one is recorded even if no room can be made.
        make_room(&mut table, lifetime);
        let peer = table.entry(id).or_default();
        if !peer.is_connected() {
            let just_left =
                peer.disconnected_at.is_some_and(|at| at.elapsed() < connections::GRACE);
            peer.returned = !dialled && peer.hanging_up && just_left;
            (peer.connected_at, peer.dialled) = (Some(Instant::now()), dialled);
            let probing = peer.dialling.take().is_some() && peer.probe;
            (peer.probe, peer.hanging_up) = (dialled && (probing || bootstrap.is_some()), false);
        }
        peer.connections += 1;
        peer.relayed_connections += u32::from(relayed);
        peer.reach = Reach::Reached;
        peer.bootstrap = bootstrap.or(peer.bootstrap.take());
        drop(table);
        self.changed.send_replace(());
    }

    pub(crate) fn disconnected(&self, id: PeerId, relayed: bool) {
        let lifetime = self.advert_lifetime();
        let mut table = self.table.lock();
        let crowded = connections::is_large(&table, lifetime);
        let Some(peer) = table.get_mut(&id) else { return };
        peer.connections = peer.connections.saturating_sub(1);
        peer.relayed_connections = peer.relayed_connections.saturating_sub(relayed.into());
        if peer.is_connected() {
            return;
        }
        peer.disconnected_at = Some(Instant::now());
        let brief = peer.connected_at.is_some_and(|at| at.elapsed() < PROBE_LIFETIME);
        // A peer that hangs up at once, as one that has banned us does, is backed off from too.
        peer.failed_dials = if brief && !peer.hanging_up { peer.failed_dials + 1 } else { 0 };
        if !(peer.hanging_up || (brief && crowded)) {
            peer.reach = Reach::Untried;
        } else if peer.dialled && !peer.hanging_up {
            peer.turned_away_at = peer.disconnected_at;
        }
        if peer.signed.is_none() {
            table.remove(&id);
        }
        drop(table);
        self.changed.send_replace(());
    }

    pub(crate) fn dialling(&self, id: PeerId, probe: bool) {
        let now = Some(Instant::now());
        self.update(id, |peer| {
            if !peer.is_connected() {
                (peer.last_dial, peer.dialling, peer.probe) = (now, now, probe);
            }
        });
    }

    pub(crate) fn dial_failed(&self, id: PeerId) {
        self.update(id, |peer| {
            peer.dialling = None;
            if !peer.is_connected() {
                (peer.reach, peer.last_dial) = (Reach::Failed, Some(Instant::now()));
                peer.failed_dials += 1;
            }
        });
        self.changed.send_replace(());
    }

    /// Notes whether the peer has failed an audit, and not made up for it.
    pub(crate) fn set_doubted(&self, id: PeerId, doubted: bool) {
        self.update(id, |peer| peer.doubted = doubted);
        self.changed.send_replace(());
    }

    /// The end of each moves with a step of the clock, so that it lasts as long as it was meant to.
    pub(crate) fn bans(&self) -> Vec<(PeerId, Ban)> {
        let mut bans = self.bans.lock();
        for (ban, reading) in bans.values_mut() {
            if let Some(step) = reading.step() {
                (ban.until, *reading) = (ban.until.saturating_add_signed(step), Reading::now());
            }
        }
        bans.iter().map(|(id, (ban, _))| (*id, ban.clone())).collect()
    }

    pub(crate) fn banned(&self) -> Vec<PeerId> {
        self.bans.lock().keys().copied().collect()
    }

    /// Bans a peer and forgets what it claimed. Returns false if it was banned already.
    pub(super) fn ban(&self, id: PeerId, ban: Ban) -> bool {
        let fresh = self.bans.lock().insert(id, (ban, Reading::now())).is_none();
        self.table.lock().remove(&id);
        self.changed.send_replace(());
        fresh
    }

    /// Lifts the bans that have run out, and the oldest ones past the limit.
    pub(super) fn lift_bans(&self) -> Vec<PeerId> {
        let (mut bans, now) = (self.bans(), unix_time().as_secs());
        bans.sort_by_key(|(_, ban)| ban.until);
        let expired = bans.partition_point(|(_, ban)| ban.until <= now);
        bans.truncate(expired.max(bans.len().saturating_sub(BANS_REMEMBERED)));
        bans.iter().for_each(|(id, _)| drop(self.bans.lock().remove(id)));
        bans.into_iter().map(|(id, _)| id).collect()
    }

    pub(crate) fn cannot_join(&self, reason: String) {
        tracing::debug!("cannot join: {reason}");
        self.join_error.send_replace(Some(reason));
    }

    pub(crate) fn identified(&self, id: PeerId, agent: &str) {
        self.update(id, |peer| peer.agent = Some(printable(agent, AGENT_CHARS)));
    }

    pub(crate) fn measured(&self, id: PeerId, round_trip: Duration) {
        let smooth = |old: Duration| (old * 3 + round_trip) / 4;
        self.update(id, |peer| peer.latency = Some(peer.latency.map_or(round_trip, smooth)));
    }

    /// Notes that the peer left a request unanswered, so that it is asked less for a while.
    pub(crate) fn missed(&self, id: PeerId) {
        self.update(id, Peer::miss);
    }

    pub(crate) fn traffic(&self, id: PeerId, service: Service, received: usize, sent: usize) {
        self.update(id, |peer| {
            peer.received += received as u64;
            peer.sent += sent as u64;
            if service != Service::Hello {
                peer.used = Some(Instant::now());
            }
        });
    }
}

/// Evicts the least useful peer from a full table. Peers that were reached are never pushed out by
/// adverts, which cost nothing to make.
fn make_room(table: &mut HashMap<PeerId, Peer>, lifetime: Duration) -> bool {
    if table.len() < PEERS_REMEMBERED {
        return true;
    }
    let victim = table
        .iter()
        .filter(|(_, peer)| !(peer.is_plausible(lifetime) && peer.reach == Reach::Reached))
        .min_by_key(|(_, peer)| (peer.is_plausible(lifetime), peer.heard))
        .map(|(id, _)| *id);
    victim.is_some_and(|id| table.remove(&id).is_some())
}

#[cfg(test)]
mod tests {
    use libp2p::identity::Keypair;

    use super::{super::advert::tests::sample, *};

    #[test]
    fn only_the_peer_itself_can_take_its_advert_back_in_time() {
        let (peers, key) = (Peers::default(), Keypair::generate_ed25519());
        assert!(peers.learn(sample(&key, 1_000_000), false));
        assert!(!peers.learn(sample(&key, 1), false));
        assert!(!peers.learn(sample(&key, 999_999), true));
        assert!(peers.learn(sample(&key, 1), true));
    }

    #[test]
    fn an_advert_from_a_fast_clock_gives_way_once_that_is_corrected() {
        let (peers, key) = (Peers::default(), Keypair::generate_ed25519());
        let now = unix_time().as_millis() as u64;
        assert!(peers.learn(sample(&key, now + 7_000_000), false));
        assert!(peers.learn(sample(&key, now), false));
        assert!(!peers.learn(sample(&key, now - 100_000), false));
    }

    #[test]
    fn a_ban_keeps_its_length_when_the_clock_steps() {
        let (peers, day) = (Peers::default(), Duration::from_secs(86_400));
        for then in [unix_time() + day, unix_time() - day] {
            let mut reading = Reading::now();
            reading.wall = then;
            let ban = Ban { until: then.as_secs() + 600, reason: String::new() };
            peers.bans.lock().insert(PeerId::random(), (ban, reading));
        }
        assert_eq!(peers.lift_bans(), []);
        assert!(peers.bans().iter().all(|(_, ban)| ban.until < unix_time().as_secs() + 660));
    }

    #[test]
    fn a_flood_of_adverts_neither_grows_the_table_nor_evicts_a_connected_peer() {
        let (peers, template) = (Peers::default(), sample(&Keypair::generate_ed25519(), 1));
        peers.connected(template.peer, false, true, None);
        peers.learn(template.clone(), true);
        for _ in 0..PEERS_REMEMBERED + 50 {
            peers.learn(Signed { peer: PeerId::random(), ..template.clone() }, false);
        }
        assert_eq!(peers.read(HashMap::len), PEERS_REMEMBERED);
        assert!(peers.advert(template.peer).is_some());
    }

    #[test]
    fn a_peers_text_cannot_steer_a_terminal() {
        assert_eq!(printable("a\u{1b}[2J\n\u{202e}b and more", 8), "a?[2J??b");
    }
}
