//! Block filters from the node's Bitcoin peers, compared with each other.
//!
//! No block commits to its filter, so a peer can leave a payment out. **While one peer is honest, the
//! true filter of every block is among those that are returned.** Where peers disagree, each version is
//! checked against the block itself, and a peer whose filter lacks one of its outputs is dropped. A
//! filter that lacks only a spend cannot be told from the true one, so then both are returned.

use bitcoin::{FilterHash, p2p::ServiceFlags};
use dsn_chain::BlockId;
use dsn_node::{Node, RecoverError, Role};
use futures::future::join_all;
use rand::seq::SliceRandom;
use tracing::{debug, warn};

use super::filter_peer::FilterPeer;
use crate::{
    driver::context::Context,
    protocol::{Fault, filter::Filter, limits::*},
};

/// Why there are no filters.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum FilterError {
    #[error("no Bitcoin peer is left to give filters; the last was {0}")]
    NoPeer(String),
    #[error(
        "the Bitcoin peers {0} keep giving different filters, and the blocks do not show which of \
         them lies; name only one that you trust with --bitcoin-peer, or give --no-filters"
    )]
    Unsettled(String),
    #[error(transparent)]
    Block(#[from] RecoverError),
}

/// Connections to the peers that offer filters.
pub struct Filters {
    node: Node,
    /// Each with the hashes that it gave for the blocks at hand.
    peers: Vec<(FilterPeer, Vec<FilterHash>)>,
    liars: Vec<String>,
    /// Who was dropped last, and why.
    last_fault: String,
    unsettled: usize,
}

impl Filters {
    /// The most blocks to ask about at once.
    pub const AT_ONCE: usize = FILTERS_PER_REQUEST;

    /// Dials those of the node's Bitcoin peers that offer filters once more. `None` if none answers.
    pub async fn connect(node: &Node) -> Option<Self> {
        let offers = |services| ServiceFlags::from(services).has(ServiceFlags::COMPACT_FILTERS);
        let mut known = node.peers();
        known.retain(|it| {
            it.role == Role::Bitcoin && it.inbound == Some(false) && it.services.is_some_and(offers)
        });
        known.shuffle(&mut rand::rng());
        let context = Context::new(node);
        let hosts = known.iter().filter_map(|it| it.peer_id.parse().ok()).take(FILTER_PEERS);
        let dialled = join_all(hosts.map(|host| FilterPeer::connect(context.clone(), host))).await;
        let peers = dialled
            .into_iter()
            .filter_map(|it| it.inspect_err(|why| debug!("no filters from a peer: {why}")).ok());
        let peers = Vec::from_iter(peers.map(|peer| (peer, Vec::new())));
        let (liars, last_fault) = Default::default();
        (!peers.is_empty()).then(|| Self {
            node: node.clone(),
            peers,
            liars,
            last_fault,
            unsettled: 0,
        })
    }

    /// How many peers have vouched for every filter so far.
    pub fn peers(&self) -> usize {
        self.peers.len()
    }

    /// The addresses of the peers that gave a false filter.
    pub fn liars(&self) -> &[String] {
        &self.liars
    }

    /// The filters that each block may have. `blocks` is a run of the best chain, of 1 to
    /// [`AT_ONCE`](Self::AT_ONCE) blocks.
    pub async fn fetch(&mut self, blocks: &[BlockId]) -> Result<Vec<Vec<Filter>>, FilterError> {
        let answers = join_all(self.peers.iter_mut().map(|(peer, _)| peer.hashes(blocks))).await;
        for (at, answer) in answers.into_iter().enumerate().rev() {
            match answer {
                Ok(hashes) => self.peers[at].1 = hashes,
                Err(fault) => self.dismiss(at, &fault),
            }
        }
        let mut versions = Vec::new();
        for (at, id) in blocks.iter().enumerate() {
            versions.push(if self.is_disputed(at) {
                self.settle(at, *id).await?
            } else {
                Vec::new()
            });
        }
        // The peers take turns, so that none of them has to send everything.
        self.peers.shuffle(&mut rand::rng());
        loop {
            let Some((peer, hashes)) = self.peers.first_mut() else {
                return Err(FilterError::NoPeer(self.last_fault.clone()));
            };
            match peer.filters(blocks, hashes).await {
                Ok(filters) => {
                    versions.iter_mut().zip(filters).for_each(|(all, one)| all.push(one));
                    return Ok(versions);
                }
                Err(fault) => self.dismiss(0, &fault),
            }
        }
    }

    fn is_disputed(&self, at: usize) -> bool {
        self.peers.windows(2).any(|pair| pair[0].1[at] != pair[1].1[at])
    }

    /// Drops the peers whose filter the block proves false, and returns the other versions.
    async fn settle(&mut self, at: usize, id: BlockId) -> Result<Vec<Filter>, FilterError> {
        let (block, mut versions) = (self.node.block(id).await?, Vec::new());
        for peer in (0..self.peers.len()).rev() {
            let (asked, hashes) = &mut self.peers[peer];
            match asked.filters(&[id], &hashes[at..=at]).await {
                Ok(filter) if filter.iter().all(|it| it.has_outputs_of(&block)) => {
                    versions.extend(filter)
                }
                Ok(_) => self.dismiss(peer, &Fault::Protocol("its filter leaves out a payment")),
                Err(fault) => self.dismiss(peer, &fault),
            }
        }
        self.unsettled += usize::from(self.is_disputed(at));
        if self.unsettled > UNSETTLED_FILTERS {
            let names = Vec::from_iter(self.peers.iter().map(|(it, _)| it.host.to_string()));
            return Err(FilterError::Unsettled(names.join(", ")));
        }
        Ok(versions)
    }

    fn dismiss(&mut self, at: usize, why: &Fault) {
        let name = self.peers.remove(at).0.host.to_string();
        warn!(peer = %name, "taking no more filters from a Bitcoin peer: {why}");
        self.last_fault = format!("{name}: {why}");
        self.liars.extend(why.is_misbehaviour().then_some(name));
    }
}
