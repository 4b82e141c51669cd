//! What the operator is told about bitcoind.

use std::collections::BTreeMap;

use dsn_chain::BlockId;
use dsn_node::Problem;
use parking_lot::Mutex;
use tracing::warn;

use crate::{Bitcoind, Error};

const UNUSABLE: &str = "bitcoind-unusable";

/// Each method raises its problem, or clears it when given `None`.
#[derive(Default)]
pub(crate) struct Problems(Mutex<BTreeMap<&'static str, String>>);

impl Problems {
    pub(crate) fn cannot_follow(&self, fault: Option<(&Bitcoind, &Error)>) {
        let say = |(url, error)| format!("Cannot follow bitcoind at {url}: {error}");
        self.set(UNUSABLE, fault.map(say));
    }

    pub(crate) fn overruled(&self, heaviest: Option<BlockId>) {
        let say = |tip| {
            format!(
                "The chain with the most work ends at {tip}, and bitcoind has rejected it or not \
                 seen it. This node stays with bitcoind; see `bitcoin-cli getchaintips`."
            )
        };
        self.set("bitcoind-disagrees", heaviest.map(say));
    }

    pub(crate) fn cannot_prune(&self, why: Option<String>) {
        self.set("bitcoind-not-pruned", why.map(|why| format!("Cannot prune bitcoind: {why}.")));
    }

    pub(crate) fn indexer(&self, fault: Option<String>) {
        let say = |fault| {
            format!(
                "bitcoind is not pruned, and its disk fills, because the indexer {fault}. Check that \
                 the indexer runs and uses this node's port, or restart without --wait-for-indexer."
            )
        };
        self.set("indexer-stalled", fault.map(say));
    }

    pub(crate) fn pruned_unread(&self, first: Option<u32>) {
        let say = |height| {
            format!(
                "bitcoind pruned block {height} before this node had read it, and no peer supplies \
                 it. Join a swarm that has it with --bootstrap, or add --bitcoin-seeds. To lose no \
                 more, run bitcoind with prune=1 and this node with --bitcoind-prune."
            )
        };
        self.set("bitcoind-pruned-unread", first.map(say));
    }

    pub(crate) fn list(&self) -> Vec<Problem> {
        let all = self.0.lock().clone().into_iter();
        all.map(|(code, message)| Problem::new(code, message, code == UNUSABLE)).collect()
    }

    pub(crate) fn clear(&self) {
        self.0.lock().clear();
    }

    fn set(&self, code: &'static str, message: Option<String>) {
        let Some(message) = message else { return drop(self.0.lock().remove(code)) };
        if self.0.lock().insert(code, message.clone()).as_ref() != Some(&message) {
            warn!("{message}");
        }
    }
}
