//! Whom to dial and when: the named peers always, and found ones until there are enough.

use std::time::Duration;

use rand::{SeedableRng, rngs::StdRng};

use super::addresses::AddressBook;
use crate::protocol::{
    Fault,
    address::{Address, Place},
    limits::*,
};

const NAMED_RETRY: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(30)];
const SEEDS_RETRY: [Duration; 2] = [Duration::from_secs(30), Duration::from_secs(3600)];
/// The longest pause while no found peer works, as during an outage.
const SEEDS_RETRY_IN_NEED: Duration = Duration::from_secs(120);
/// Seeds learn who asks, so remembered addresses get this long to suffice.
const MEMORY_FIRST: Duration = Duration::from_secs(10);

/// The other end of an outgoing connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    /// By its place among the named peers.
    Named(usize),
    Found(Address),
}

pub(crate) struct Dialler {
    named: Vec<Backoff>,
    /// `None` unless the operator asked for discovery.
    pub book: Option<AddressBook>,
    seeds: Backoff,
    heard_seeds: bool,
    /// One more found peer than usual is wanted, to see whether it has a better chain.
    pub(super) wants_extra: bool,
    /// The found peers that are dialled or connected, and whether each has proved useful.
    found: Vec<(Address, bool)>,
    rng: StdRng,
}

struct Backoff {
    /// `None` while the last attempt lasts.
    due: Option<Duration>,
    pause: Duration,
}

impl Backoff {
    fn take(&mut self, now: Duration) -> bool {
        self.due.take_if(|due| *due <= now).is_some()
    }

    fn rest(&mut self, longest: Duration, now: Duration) {
        self.due = Some(now + self.pause);
        self.pause = longest.min(self.pause * 2);
    }
}

impl Dialler {
    pub(crate) fn new(named: usize, book: Option<AddressBook>, seed: u64, now: Duration) -> Self {
        let remembers = book.as_ref().is_some_and(|book| !book.is_empty());
        let seeds_due = if remembers { now + MEMORY_FIRST } else { now };
        Self {
            named: (0..named).map(|_| Backoff { due: Some(now), pause: NAMED_RETRY[0] }).collect(),
            book,
            seeds: Backoff { due: Some(seeds_due), pause: SEEDS_RETRY[0] },
            heard_seeds: false,
            wants_extra: false,
            found: Vec::new(),
            rng: StdRng::seed_from_u64(seed),
        }
    }

    /// The next peer to dial.
    pub(super) fn next(&mut self, now: Duration) -> Option<Target> {
        if let Some(index) = self.named.iter_mut().position(|named| named.take(now)) {
            return Some(Target::Named(index));
        }
        let book = self.book.as_ref().filter(|_| self.has_room())?;
        let taken: Vec<_> = self.found.iter().map(|(it, _)| it.place().subnet()).collect();
        let address = book.pick(&taken, now, &mut self.rng)?;
        self.found.push((address, false));
        Some(Target::Found(address))
    }

    fn has_room(&self) -> bool {
        self.found.len() < FOUND_PEERS + usize::from(self.wants_extra)
    }

    fn is_in_need(&self) -> bool {
        self.found.iter().all(|(_, useful)| !useful)
    }

    /// Whether to ask the seeds now. Call it once [`next`](Self::next) has run dry.
    pub(super) fn wants_seeds(&mut self, now: Duration) -> bool {
        let short = self.has_room() || self.is_in_need();
        self.book.is_some() && short && self.seeds.take(now)
    }

    /// Whether the seeds have yet to be heard from for the first time.
    pub(super) fn awaits_seeds(&self) -> bool {
        self.book.is_some() && !self.heard_seeds
    }

    /// Every seed has answered or failed.
    pub(super) fn seeds_done(&mut self, now: Duration) {
        self.heard_seeds = true;
        let longest = if self.is_in_need() { SEEDS_RETRY_IN_NEED } else { SEEDS_RETRY[1] };
        self.seeds.pause = self.seeds.pause.min(longest);
        self.seeds.rest(longest, now);
    }

    /// Takes addresses from the peer at `from`, or else from a seed.
    pub(super) fn learn(
        &mut self,
        addresses: impl IntoIterator<Item = Address>,
        from: Option<Place>,
    ) {
        if let Some(book) = &mut self.book {
            book.learn(addresses, from, &mut self.rng);
        }
    }

    /// The peer has shown a credible chain.
    pub(super) fn proved(&mut self, target: Target) {
        match (target, &mut self.book) {
            (Target::Named(index), _) => self.named[index].pause = NAMED_RETRY[0],
            (Target::Found(address), Some(book)) => {
                book.worked(address);
                self.found.iter_mut().for_each(|(it, useful)| *useful |= *it == address);
            }
            (Target::Found(_), None) => {}
        }
    }

    /// The attempt or the connection has ended. Returns for how long the peer is banned, if it is.
    pub(super) fn ended(&mut self, target: Target, why: &Fault, now: Duration) -> Option<Duration> {
        let banned = why.is_misbehaviour();
        match target {
            Target::Named(index) if banned => {
                self.named[index].due = Some(now + NAMED_BAN_TIME);
                Some(NAMED_BAN_TIME)
            }
            Target::Named(index) => {
                self.named[index].rest(NAMED_RETRY[1], now);
                None
            }
            Target::Found(address) => {
                let had_peers = !self.is_in_need();
                self.found.retain(|(it, _)| *it != address);
                if had_peers && self.is_in_need() {
                    self.seeds.pause = SEEDS_RETRY[0];
                    self.seeds.due = self.seeds.due.map(|due| due.min(now + SEEDS_RETRY[0]));
                }
                // These peers answer, so they would be picked again ahead of better ones.
                let is_idle = matches!(why, Fault::Refused(_) | Fault::Behind | Fault::Replaced);
                let pause = if is_idle { WITHHELD_RETRY[1] } else { Duration::ZERO };
                let book = self.book.as_mut()?;
                if banned {
                    book.ban(address, now)
                } else {
                    book.failed(address, pause, now)
                }
                banned.then_some(BAN_TIME)
            }
        }
    }
}
