//! Bitcoin peers, as the node sees them: a remote source of blocks.

use std::ops::RangeInclusive;

use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_node::{BlockSource, Problem};
use tokio::sync::{mpsc, oneshot, watch};

/// What the peers can do for the node now.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Availability {
    pub heights: Option<RangeInclusive<u32>>,
    pub catching_up: bool,
    /// What last went wrong, and with whom.
    pub last_fault: String,
    /// What to do about that.
    pub cure: &'static str,
    /// What is wrong although peers are connected.
    pub problems: Vec<Problem>,
}

pub(super) enum Request {
    Demand(BlockId, oneshot::Sender<Bytes>),
    Expect(Vec<BlockId>),
}

pub(super) struct Source {
    pub availability: watch::Receiver<Availability>,
    pub requests: mpsc::Sender<Request>,
    /// The node follows a bitcoind, which may prune a block that the node does not read in time.
    pub has_validator: bool,
}

impl BlockSource for Source {
    fn heights(&self) -> Option<RangeInclusive<u32>> {
        self.availability.borrow().heights.clone()
    }

    fn block(&self, id: BlockId) -> Option<Bytes> {
        let (reply, block) = oneshot::channel();
        self.requests.blocking_send(Request::Demand(id, reply)).ok()?;
        block.blocking_recv().ok()
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn name(&self) -> &'static str {
        "bitcoin-peer"
    }

    fn expect(&self, blocks: &[BlockId]) {
        // A hint that is lost only costs speed.
        drop(self.requests.try_send(Request::Expect(blocks.into())));
    }

    fn is_catching_up(&self) -> bool {
        !self.has_validator && self.availability.borrow().catching_up
    }

    fn problems(&self) -> Vec<Problem> {
        let Availability { heights, catching_up, last_fault, cure, problems } =
            &*self.availability.borrow();
        if heights.is_some() || *catching_up {
            return problems.clone();
        }
        let message = format!(
            "No Bitcoin peer supplies blocks ({last_fault}). {cure} The node keeps trying."
        );
        vec![Problem::new("no-bitcoin-peer", message, false)]
    }
}
