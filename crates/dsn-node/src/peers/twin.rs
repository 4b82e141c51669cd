//! Noticing another node that signs with this node's key.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use libp2p::Multiaddr;
use parking_lot::Mutex;

use super::advert::Signed;

/// How many of its own adverts a node can tell from another's.
const OWN_REMEMBERED: usize = 256;
/// Twins that are both running hear of each other far more often than this.
const FORGET_AFTER: Duration = Duration::from_secs(1800);

#[derive(Default)]
pub(crate) struct Twin(Mutex<State>);

#[derive(Default)]
struct State {
    /// The sequence numbers of this process's latest adverts, ascending.
    own: VecDeque<u64>,
    addresses: Vec<Multiaddr>,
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

    /// Takes an advert under this node's key, and says whether it is news of a twin. One from
    /// before this process's own is from an earlier run.
    pub(crate) fn heard(&self, advert: Signed) -> bool {
        let mut state = self.0.lock();
        let is_news = state.own.binary_search(&advert.sequence).is_err_and(|place| place > 0)
            && advert.advert.addresses != state.addresses
            && state.seen.as_ref().is_none_or(|(last, _)| last.sequence < advert.sequence);
        if is_news {
            state.seen = Some((advert, Instant::now()));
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
