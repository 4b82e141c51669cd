//! Handing a new block to one peer at a time.
//!
//! Everyone wants a new block at once. Sent to all of them side by side, it reaches nobody until the
//! uplink has carried every copy. Sent to one at a time, each copy is soon another holder, and the
//! holders double with every turn.

use std::time::{Duration, Instant};

use libp2p::PeerId;

use crate::limits::FIRST_WINDOW_BYTES;

/// How long a node keeps to turns after it first serves a block. Whoever takes turns only to waste
/// them can delay the block by no more than this.
const TURNS_LAST: Duration = Duration::from_secs(20);
/// A transport takes bytes long before they have left, so a turn is given the time that they need
/// at 10 Mbit/s. A peer that gets them sooner says so in its advert.
const ASSUMED_BYTES_PER_SECOND: f64 = 1_250_000.0;
/// After this many copies there are other holders, and the node leaves more and more to them.
const PROMPT_COPIES: u32 = 2;
/// The longest rest between two turns, as a multiple of the first one's length.
const LONGEST_REST: u32 = 3;

/// What is known of the copy that a peer was last given.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Delivery {
    /// The peer advertises the block.
    Confirmed,
    /// This node is still writing it.
    Sending,
    Unknown,
}

#[derive(Default)]
pub(crate) struct Turns {
    /// The newest block that was served, and when it first was.
    newest: Option<(u32, Instant)>,
    copies: u32,
    current: Option<Turn>,
    resting_until: Option<Instant>,
}

struct Turn {
    peer: PeerId,
    height: u32,
    began: Instant,
    expected_end: Instant,
}

impl Turns {
    /// Whether the new block at `height` may be served now.
    pub(super) fn is_free(
        &mut self,
        height: u32,
        now: Instant,
        delivery: impl FnOnce(PeerId, u32) -> Delivery,
    ) -> bool {
        let Some((newest, since)) = self.newest else { return true };
        if height <= newest && now >= since + TURNS_LAST {
            return true;
        }
        if let Some(turn) = &mut self.current {
            let ended = match delivery(turn.peer, turn.height) {
                Delivery::Confirmed => now.min(turn.expected_end),
                Delivery::Unknown if now >= turn.expected_end => turn.expected_end,
                Delivery::Unknown => return false,
                Delivery::Sending => {
                    turn.expected_end = turn.expected_end.max(now);
                    return false;
                }
            };
            let rest = self.copies.saturating_sub(PROMPT_COPIES).min(LONGEST_REST);
            self.resting_until = Some(ended + (ended - turn.began) * rest);
            self.current = None;
        }
        height > newest || self.resting_until.is_none_or(|until| now >= until)
    }

    /// Gives the turn to `peer`, for a response of `bytes`.
    pub(super) fn give(&mut self, peer: PeerId, height: u32, bytes: usize, now: Instant) {
        // Such a block leaves at once, so turns would only delay it.
        if bytes <= FIRST_WINDOW_BYTES {
            return;
        }
        if self.newest.is_none_or(|(newest, _)| height > newest) {
            (self.newest, self.copies) = (Some((height, now)), 0);
        }
        self.copies = self.copies.saturating_add(1);
        let expected_end = now + Duration::from_secs_f64(bytes as f64 / ASSUMED_BYTES_PER_SECOND);
        self.current = Some(Turn { peer, height, began: now, expected_end });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tenths of a second at which a block is served while it is asked for without pause.
    fn served(bytes: usize, delivery: impl Fn(Duration) -> Delivery) -> Vec<u32> {
        let (mut turns, began) = (Turns::default(), Instant::now());
        let mut last = began;
        let serves = |tenths: &u32| {
            let now = began + Duration::from_millis(100) * *tenths;
            let free = turns.is_free(7, now, |_, _| delivery(now - last));
            if free {
                turns.give(PeerId::random(), 7, bytes, now);
                last = now;
            }
            free
        };
        (0..202).filter(serves).collect()
    }

    #[test]
    fn a_home_link_sends_six_copies_before_the_turns_end() {
        assert_eq!(served(1_750_000, |_| Delivery::Unknown), [0, 14, 28, 56, 98, 154, 200, 201]);
    }

    #[test]
    fn a_turn_is_as_long_as_the_link_needs() {
        let after = |millis, before, then| {
            move |elapsed| if elapsed < Duration::from_millis(millis) { before } else { then }
        };
        let fast = served(1_750_000, after(100, Delivery::Unknown, Delivery::Confirmed));
        assert_eq!(fast[..7], [0, 1, 2, 4, 7, 11, 15]);
        let slow = served(1_750_000, after(7000, Delivery::Sending, Delivery::Unknown));
        assert_eq!(slow, [0, 70, 140, 200, 201]);
    }

    #[test]
    fn a_small_block_needs_no_turn() {
        assert_eq!(served(FIRST_WINDOW_BYTES, |_| Delivery::Unknown).len(), 202);
    }
}
