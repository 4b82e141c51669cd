//! Whom to ask for which slice of one block. It does no I/O and reads no clock.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use dsn_chain::SLICES;
use libp2p::PeerId;
use rand::{Rng, seq::SliceRandom};

use super::{ALL, Slices, board::LONGEST_HOLD, numbers};

/// The neighbours that are asked at a time, besides a few that advertise the whole block.
const PARTNERS: usize = 8;
const WHOLE_PARTNERS: usize = 2;
/// A slice that has not come after this long is asked of another partner too.
const LATE_AFTER: Duration = Duration::from_millis(1500);

/// One request to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SliceAsk {
    pub peer: PeerId,
    pub wanted: Slices,
    pub known: Slices,
}

#[derive(Default)]
struct Partner {
    /// What it last offered.
    offered: Slices,
    /// When the one request that it has open was sent.
    asked_at: Option<Instant>,
    /// It had the whole block when it was taken on, and has not been asked yet.
    is_whole: bool,
}

#[derive(Default)]
pub(super) struct Partners {
    partners: HashMap<PeerId, Partner>,
    /// Those that failed or had nothing, and when they may be asked again.
    resting: HashMap<PeerId, Instant>,
    have: Slices,
    /// Whom each slice was last asked of, and when.
    coming: [Option<(PeerId, Instant)>; SLICES as usize],
}

impl Partners {
    pub(super) fn has(&self, number: u32) -> bool {
        self.have >> number & 1 == 1
    }

    pub(super) fn is_complete(&self) -> bool {
        self.have == ALL
    }

    /// Takes on partners from the `neighbours` that trade. Each comes with whether it has the block.
    pub(super) fn fill(
        &mut self,
        mut neighbours: Vec<(PeerId, bool)>,
        now: Instant,
        rng: &mut impl Rng,
    ) {
        self.resting.retain(|_, until| now < *until);
        neighbours.shuffle(rng);
        let is_partner = |it: &&(PeerId, bool)| it.1 && self.partners.contains_key(&it.0);
        let mut whole = neighbours.iter().filter(is_partner).count();
        for (peer, is_whole) in neighbours {
            let has_room = self.partners.len() < PARTNERS || (is_whole && whole < WHOLE_PARTNERS);
            if has_room && !self.resting.contains_key(&peer) && !self.partners.contains_key(&peer) {
                whole += usize::from(is_whole);
                self.partners.insert(peer, Partner { is_whole, ..Partner::default() });
            }
        }
    }

    /// A request for each partner that has none open: for the rarest slice that it offers, or for news.
    pub(super) fn asks(&mut self, now: Instant, rng: &mut impl Rng) -> Vec<SliceAsk> {
        let idle = self.partners.iter().filter(|(_, it)| it.asked_at.is_none());
        let mut asks = Vec::new();
        for (peer, known, is_whole) in
            Vec::from_iter(idle.map(|(peer, it)| (*peer, it.offered, it.is_whole)))
        {
            let is_open = |number: &u32| {
                self.coming[*number as usize].is_none_or(|(_, at)| now > at + LATE_AFTER)
            };
            let mut open = Vec::from_iter(numbers(ALL & !self.have).filter(is_open));
            open.shuffle(rng);
            let holders = |number: &u32| {
                self.partners.values().filter(|it| it.offered >> number & 1 == 1).count()
            };
            let wanted =
                match open.iter().copied().filter(|it| known >> it & 1 == 1).min_by_key(holders) {
                    Some(number) => {
                        self.coming[number as usize] = Some((peer, now));
                        1 << number
                    }
                    // The block's first holder knows best which slices nobody has yet.
                    None if is_whole && self.have == 0 => {
                        open.iter().fold(0, |all, number| all | 1 << number)
                    }
                    None => 0,
                };
            self.partners
                .insert(peer, Partner { offered: known, asked_at: Some(now), is_whole: false });
            asks.push(SliceAsk { peer, wanted, known });
        }
        asks
    }

    /// The peer has answered with what it offers and any slice that was good, or has failed.
    pub(super) fn answered(
        &mut self,
        peer: PeerId,
        answer: Option<(Slices, Option<u32>)>,
        now: Instant,
    ) {
        let Some(Partner { offered: known, asked_at: Some(asked_at), .. }) =
            self.partners.remove(&peer)
        else {
            return;
        };
        let was_asked = |it: &&mut Option<(PeerId, Instant)>| it.is_some_and(|(of, _)| of == peer);
        let asked_for_one = self.coming.iter_mut().filter(was_asked).map(Option::take).count() > 0;
        let (offered, slice) = answer.unwrap_or_default();
        self.have |= slice.map_or(0, |number| 1 << number);
        // One that answers at once with nothing would otherwise be asked without pause.
        let has_news = slice.is_some() || (!asked_for_one && offered & !known != 0);
        if has_news || (offered & !self.have != 0 && now > asked_at + LONGEST_HOLD / 2) {
            self.partners.insert(peer, Partner { offered, ..Partner::default() });
        } else {
            self.resting.insert(peer, now + LONGEST_HOLD);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::SmallRng};

    use super::*;

    fn start(count: usize, whole: usize) -> (Partners, Vec<(PeerId, bool)>, Instant, SmallRng) {
        let neighbours = Vec::from_iter((0..count).map(|at| (PeerId::random(), at < whole)));
        let (mut partners, now, mut rng) =
            (Partners::default(), Instant::now(), SmallRng::seed_from_u64(1));
        partners.fill(neighbours.clone(), now, &mut rng);
        (partners, neighbours, now, rng)
    }

    #[test]
    fn the_first_holder_is_always_asked_and_chooses_the_slice() {
        let (mut partners, neighbours, now, mut rng) = start(40, 1);
        let asks = partners.asks(now, &mut rng);
        assert!((PARTNERS..=PARTNERS + 1).contains(&asks.len()));
        let wanting = Vec::from_iter(asks.iter().filter(|it| it.wanted != 0));
        assert_eq!(wanting, [&SliceAsk { peer: neighbours[0].0, wanted: ALL, known: 0 }]);
        assert_eq!(partners.asks(now, &mut rng), []);
    }

    #[test]
    fn a_slice_is_asked_of_a_second_partner_only_once_it_is_late() {
        let (mut partners, _, now, mut rng) = start(2, 0);
        for ask in partners.asks(now, &mut rng) {
            partners.answered(ask.peer, Some((0b100, None)), now);
        }
        let mut asks = partners.asks(now, &mut rng);
        asks.sort_by_key(|it| it.wanted);
        assert_eq!([asks[0].wanted, asks[1].wanted], [0, 0b100]);
        for (wait, wanted) in [(LONGEST_HOLD, 0), (2 * LONGEST_HOLD, 0b100)] {
            partners.answered(asks[0].peer, Some((0b100, None)), now + wait);
            assert_eq!(partners.asks(now + wait, &mut rng), [SliceAsk { wanted, ..asks[0] }]);
        }
    }

    #[test]
    fn a_partner_that_offers_and_does_not_give_rests() {
        let (mut partners, neighbours, now, mut rng) = start(1, 0);
        for _ in 0..2 {
            let asks = partners.asks(now, &mut rng);
            partners.answered(asks[0].peer, Some((ALL, None)), now);
        }
        for (wait, asks) in [(Duration::ZERO, 0), (LONGEST_HOLD, 1)] {
            partners.fill(neighbours.clone(), now + wait, &mut rng);
            assert_eq!(partners.asks(now + wait, &mut rng).len(), asks);
        }
    }
}
