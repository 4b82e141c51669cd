//! Noticing another node that signs with this node's key.
//!
//! An advert that this process did not sign may be a twin's, or be left from an earlier run. Its date
//! cannot tell which, since the clock may have been fast then. But only a twin goes on signing. So
//! the first such advert is a suspicion, and the proof is another that was signed after that arrived.
//!
//! The problem lasts for 30 minutes after the last proof. If the two clocks differ, it may be that
//! only the node whose clock is ahead reports it.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use libp2p::Multiaddr;
use parking_lot::Mutex;

use super::advert::Signed;
use crate::limits::LONGEST_RENEWAL;

/// How many of its own adverts a node can tell from another's.
const OWN_REMEMBERED: usize = 256;
/// Twins that are both running hear of each other far more often than this.
const FORGET_AFTER: Duration = Duration::from_secs(1800);
/// A twin renews its advert at least twice in this time.
const SUSPICION_LASTS: Duration = LONGEST_RENEWAL.saturating_mul(3);
/// In milliseconds. An advert dated further ahead proves nothing. If it is a twin's, then the twin
/// is the one that notices.
const GREATEST_LEAD: u64 = 2000;

#[derive(Default)]
pub(crate) struct Twin(Mutex<State>);

#[derive(Default)]
struct State {
    /// The sequence numbers of this process's latest adverts, oldest first.
    own: VecDeque<u64>,
    addresses: Vec<Multiaddr>,
    /// The sequence number that the next proof has to pass, and when it was set.
    suspicion: Option<(u64, Instant)>,
    seen: Option<(Signed, Instant)>,
}

impl Twin {
    /// Notes an advert that this process has made.
    pub(crate) fn signed(&self, advert: &Signed) {
        let mut state = self.0.lock();
        if state.own.len() == OWN_REMEMBERED {
            state.own.pop_front();
        }
        state.own.push_back(advert.sequence);
        state.addresses.clone_from(&advert.advert.addresses);
    }

    /// Takes an advert under this node's key, and says whether it may be news of a twin. `now` is in
    /// milliseconds since 1970, as sequence numbers are.
    pub(crate) fn heard(&self, advert: Signed, now: u64) -> bool {
        let (mut state, sequence) = (self.0.lock(), advert.sequence);
        let suspicion = state.suspicion.filter(|(_, at)| at.elapsed() < SUSPICION_LASTS);
        let is_news = !state.own.contains(&sequence)
            && state.own.iter().any(|own| *own < sequence)
            && advert.advert.addresses != state.addresses
            && suspicion.is_none_or(|(passed, _)| passed < sequence);
        if is_news {
            state.suspicion = Some((sequence.max(now), Instant::now()));
            if suspicion.is_some() && sequence <= now + GREATEST_LEAD {
                state.seen = Some((advert, Instant::now()));
            }
        }
        is_news
    }

    /// The addresses of the twin, if one has been heard of lately.
    pub(crate) fn addresses(&self) -> Option<Vec<Multiaddr>> {
        let state = self.0.lock();
        let (twin, _) = state.seen.as_ref().filter(|(_, at)| at.elapsed() < FORGET_AFTER)?;
        Some(twin.advert.addresses.clone())
    }
}

#[cfg(test)]
mod tests {
    use libp2p::identity::Keypair;

    use super::{super::advert::tests::sample, *};

    /// Whether a node that started at second 100 sees a twin in adverts with these dates and arrivals.
    fn sees_twin(adverts: &[(u64, u64)]) -> bool {
        let (twin, key) = (Twin::default(), Keypair::generate_ed25519());
        let mut own = sample(&key, 100_000);
        own.advert.addresses.clear();
        twin.signed(&own);
        for (dated, arrived) in adverts {
            twin.heard(sample(&key, dated * 1000), arrived * 1000);
        }
        twin.addresses().is_some()
    }

    #[test]
    fn an_earlier_run_is_no_twin_whatever_its_clock_said() {
        assert!(!sees_twin(&[(90, 101), (95, 102)]));
        assert!(!sees_twin(&[(7000, 101), (7200, 102), (7200, 7300)]));
        assert!(!sees_twin(&[(120, 140), (130, 141)]));
        assert!(sees_twin(&[(120, 140), (141, 142)]));
    }
}
