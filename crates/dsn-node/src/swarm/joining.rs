//! How far the node has got in joining the swarm.

use std::time::Instant;

use tokio::sync::watch;

use crate::{Config, history::History};

/// Clones share the same signals.
#[derive(Clone)]
pub(crate) struct Joining {
    /// A peer has told this node about the swarm, or there is no bootstrap peer to wait for.
    pub joined: watch::Sender<bool>,
    /// Headers are arriving, or are about to, so the tip and the window are not final.
    pub catching_up: watch::Sender<bool>,
    pub started: Instant,
}

impl Joining {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            joined: watch::Sender::new(config.bootstrap.is_empty()),
            catching_up: watch::Sender::new(!config.bootstrap.is_empty()),
            started: Instant::now(),
        }
    }

    pub(crate) fn is_catching_up(&self) -> bool {
        *self.catching_up.borrow()
    }

    /// Whether the node holds all that it should, and is not expecting a better tip.
    pub(crate) fn is_synced(&self, history: &History) -> bool {
        !self.is_catching_up() && history.is_complete()
    }
}
