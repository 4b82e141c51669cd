//! Spreading requests for blocks over peers.
//!
//! A block is *demanded* when the node waits for it, and *expected* when the node has said that it
//! soon will. Expected blocks keep every peer's link busy, and wait here until they are demanded.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    ops::RangeInclusive,
    time::Duration,
};

use bitcoin::{BlockHash, block::Header, consensus};
use bytes::Bytes;
use dsn_chain::{Block, BlockId, MAX_BLOCK_BYTES, Network};

use crate::protocol::{Fault, PeerId, limits::*};

/// What one peer is asked for ahead: enough to hide the round trip, and little to lose if it stalls.
const PIPELINE_BYTES: usize = 4 << 20;
const PIPELINE_BLOCKS: RangeInclusive<usize> = 2..=128;
const EXPECTED_BLOCKS: usize = 8192;
/// An expectation that is not repeated lapses, since the node's plans change.
const EXPECTED_FOR: Duration = Duration::from_secs(60);

pub(super) struct Downloads {
    network: Network,
    suppliers: BTreeMap<PeerId, Supplier>,
    wants: HashMap<BlockHash, Want>,
    demanded: Vec<BlockId>,
    /// Expected, and not yet asked of anyone.
    expected: VecDeque<BlockId>,
    /// The size of the blocks in `wants`.
    held_bytes: usize,
    /// Near the largest of the last few blocks.
    block_bytes: usize,
}

struct Want {
    /// The peers that have been asked, and when the last of them was.
    tried: Vec<PeerId>,
    asked: Duration,
    renewed: Duration,
    block: Option<Bytes>,
}

#[derive(Default)]
struct Supplier {
    heights: Option<RangeInclusive<u32>>,
    /// The blocks that it owes, in the order that they will come.
    owed: VecDeque<BlockId>,
    /// When it could start on the first of them, and when a part of a block last came.
    started: Duration,
    heard: Duration,
    /// The smoothed time that it takes over a block.
    pace: Option<Duration>,
}

/// What [`Downloads::plan`] decided.
#[derive(Default)]
pub(super) struct Plan {
    pub requests: BTreeMap<PeerId, Vec<BlockHash>>,
    /// Demanded blocks that have come, or that no peer is left to ask for.
    pub settled: Vec<(BlockId, Option<Bytes>)>,
}

impl Downloads {
    pub(super) fn new(network: Network) -> Self {
        Self {
            network,
            suppliers: BTreeMap::new(),
            wants: HashMap::new(),
            demanded: Vec::new(),
            expected: VecDeque::new(),
            held_bytes: 0,
            block_bytes: MAX_BLOCK_BYTES,
        }
    }

    /// Says which heights a peer can be asked for.
    pub(super) fn offer(&mut self, peer: PeerId, heights: Option<RangeInclusive<u32>>) {
        self.suppliers.entry(peer).or_default().heights = heights;
    }

    /// From the lowest to the highest that any peer offers.
    pub(super) fn heights(&self) -> Option<RangeInclusive<u32>> {
        let offers = self.suppliers.values().filter_map(|it| it.heights.clone());
        offers.reduce(|a, b| *a.start().min(b.start())..=*a.end().max(b.end()))
    }

    #[cfg(test)]
    pub(super) fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    pub(super) fn remove(&mut self, peer: PeerId) {
        for id in self.suppliers.remove(&peer).into_iter().flat_map(|it| it.owed).rev() {
            self.expected.push_front(id);
        }
    }

    pub(super) fn demand(&mut self, id: BlockId, now: Duration) {
        self.wants.entry(id.hash).or_insert_with(|| Want::new(now));
        if !self.demanded.contains(&id) {
            self.demanded.push(id);
        }
    }

    pub(super) fn expect(&mut self, ids: &[BlockId], now: Duration) {
        for id in ids {
            if let Some(want) = self.wants.get_mut(&id.hash) {
                want.renewed = now;
            } else if self.wants.len() < EXPECTED_BLOCKS {
                self.wants.insert(id.hash, Want::new(now));
                self.expected.push_back(*id);
            }
        }
    }

    /// The height of the oldest block that this peer owes, and of the newest that it offers. A peer
    /// that hangs up over an old block also drops the newer ones that were queued before it.
    pub(super) fn owed_by(&self, peer: PeerId) -> Option<(u32, u32)> {
        let supplier = self.suppliers.get(&peer)?;
        let oldest = supplier.owed.iter().map(|id| id.height).min()?;
        Some((oldest, supplier.heights.as_ref().map_or(oldest, |heights| *heights.end())))
    }

    /// A part of some message has come from this peer. Its blocks may be waiting behind that.
    pub(super) fn progress(&mut self, peer: PeerId, now: Duration) {
        self.suppliers.entry(peer).and_modify(|supplier| supplier.heard = now);
    }

    /// Takes a `block` message, and returns its height if it had been asked for.
    pub(super) fn receive(
        &mut self,
        peer: PeerId,
        raw: Bytes,
        now: Duration,
    ) -> Result<Option<u32>, Fault> {
        let Ok((header, _)) = consensus::deserialize_partial::<Header>(&raw) else {
            return Ok(None);
        };
        let hash = header.block_hash();
        let Some(supplier) = self.suppliers.get_mut(&peer) else { return Ok(None) };
        let Some(&id) = supplier.owed.iter().find(|id| id.hash == hash) else { return Ok(None) };
        Block::check(raw.clone(), id.height, self.network)
            .map_err(|error| Fault::Block(id.height, error))?;

        let took = now - supplier.started;
        supplier.pace = Some(supplier.pace.map_or(took, |pace| (pace * 3 + took) / 4));
        supplier.settle(hash, now);
        self.block_bytes = raw.len().max(self.block_bytes * 3 / 4);
        // The size of a block is only guessed when it is asked for, and the guess can be far off.
        let fits = self.held_bytes + raw.len() <= PREFETCH_BYTES || self.demanded.contains(&id);
        match self.wants.get_mut(&hash).filter(|want| want.block.is_none()) {
            Some(want) if fits => self.held_bytes += want.block.insert(raw).len(),
            Some(want) => {
                want.tried.retain(|tried| *tried != peer);
                self.expected.push_back(id);
            }
            None => {}
        }
        Ok(Some(id.height))
    }

    /// The peer has said `notfound`.
    pub(super) fn refused(&mut self, peer: PeerId, hash: BlockHash, now: Duration) {
        if let Some(supplier) = self.suppliers.get_mut(&peer) {
            supplier.settle(hash, now);
        }
    }

    pub(super) fn check_time(&self, peer: PeerId, now: Duration) -> Result<(), Fault> {
        let owing = self.suppliers.get(&peer).filter(|it| !it.owed.is_empty());
        match owing {
            Some(it) if now > it.heard + ANSWER_TIMEOUT || now > it.started + self.allowance() => {
                Err(Fault::Timeout("a block"))
            }
            _ => Ok(()),
        }
    }

    /// How long one message may keep arriving, given how many peers share the link.
    pub(super) fn allowance(&self) -> Duration {
        let owing = self.suppliers.values().filter(|it| !it.owed.is_empty()).count() as u32;
        BLOCK_TIMEOUT + BLOCK_TIMEOUT / 2 * owing.saturating_sub(1)
    }

    /// Forgets expectations that have lapsed.
    pub(super) fn expire(&mut self, now: Duration) {
        self.wants.retain(|hash, want| {
            let keep = now < want.renewed + EXPECTED_FOR
                || self.demanded.iter().any(|id| id.hash == *hash);
            self.held_bytes -= want.block.as_ref().filter(|_| !keep).map_or(0, Bytes::len);
            keep
        });
        self.expected.retain(|id| self.wants.contains_key(&id.hash));
    }

    pub(super) fn plan(&mut self, now: Duration) -> Plan {
        let mut plan = Plan::default();
        for id in std::mem::take(&mut self.demanded) {
            if self.pursue(id, &mut plan, now) {
                self.demanded.push(id);
            } else {
                let block = self.wants.remove(&id.hash).and_then(|want| want.block);
                self.held_bytes -= block.as_ref().map_or(0, Bytes::len);
                plan.settled.push((id, block));
            }
        }
        self.prefetch(&mut plan, now);
        plan
    }

    /// Sees to it that a demanded block is on its way. False if it has come, or cannot.
    fn pursue(&mut self, id: BlockId, plan: &mut Plan, now: Duration) -> bool {
        let Some(want) = self.wants.get(&id.hash).filter(|it| it.block.is_none()) else {
            return false;
        };
        let (due, other) = (self.due_in(id, now), self.quickest(id, usize::MAX, now));
        // Peers that are slow because they share this node's link are all equally slow, and asking
        // two of them would only make it worse.
        let better = other.filter(|(wait, _)| {
            due.is_none_or(|due| now > want.asked + PATIENCE && *wait * 2 < due)
        });
        if let Some((_, peer)) = better {
            self.ask(peer, id, plan, now);
        }
        due.is_some() || other.is_some()
    }

    fn prefetch(&mut self, plan: &mut Plan, now: Duration) {
        let depth = (PIPELINE_BYTES / self.block_bytes)
            .clamp(*PIPELINE_BLOCKS.start(), *PIPELINE_BLOCKS.end());
        let mut owed: usize = self.suppliers.values().map(|it| it.owed.len()).sum();
        while self.held_bytes + (owed + 1) * self.block_bytes <= PREFETCH_BYTES
            && let Some(&id) = self.expected.front()
        {
            let lacking = self.wants.get(&id.hash).is_some_and(|want| want.block.is_none());
            if lacking && self.due_in(id, now).is_none() {
                match self.quickest(id, depth, now) {
                    Some((_, peer)) => self.ask(peer, id, plan, now),
                    None if self.quickest(id, usize::MAX, now).is_some() => return,
                    None => {}
                }
                owed += 1;
            }
            self.expected.pop_front();
        }
    }

    /// How soon the block should come, if a peer owes it.
    fn due_in(&self, id: BlockId, now: Duration) -> Option<Duration> {
        let tried = self.wants.get(&id.hash)?.tried.iter();
        (tried.filter_map(|peer| self.suppliers.get(peer)))
            .filter_map(|it| {
                Some(it.time_for(it.owed.iter().position(|owed| *owed == id)? + 1, now))
            })
            .min()
    }

    /// Of the untried peers that have the block and owe fewer than `depth`, the one that should
    /// deliver it first.
    fn quickest(&self, id: BlockId, depth: usize, now: Duration) -> Option<(Duration, PeerId)> {
        let tried = &self.wants.get(&id.hash)?.tried;
        (self.suppliers.iter())
            .filter(|(peer, it)| it.owed.len() < depth && !tried.contains(peer))
            .filter(|(_, it)| it.heights.as_ref().is_some_and(|has| has.contains(&id.height)))
            .map(|(peer, it)| (it.time_for(it.owed.len() + 1, now), *peer))
            .min()
    }

    fn ask(&mut self, peer: PeerId, id: BlockId, plan: &mut Plan, now: Duration) {
        let supplier = self.suppliers.entry(peer).or_default();
        if supplier.owed.is_empty() {
            (supplier.started, supplier.heard) = (now, now);
        }
        // It may still owe the block from an earlier want that another peer met.
        if !supplier.owed.contains(&id) {
            supplier.owed.push_back(id);
            plan.requests.entry(peer).or_default().push(id.hash);
        }
        if let Some(want) = self.wants.get_mut(&id.hash) {
            want.tried.push(peer);
            want.asked = now;
        }
    }
}

impl Want {
    fn new(now: Duration) -> Self {
        Self { tried: Vec::new(), asked: now, renewed: now, block: None }
    }
}

impl Supplier {
    /// How long it should take over this many blocks. One that is new is assumed to be quick, so
    /// that it gets measured, and one that is overdue to be at least that slow.
    fn time_for(&self, blocks: usize, now: Duration) -> Duration {
        let so_far = if self.owed.is_empty() { Duration::ZERO } else { now - self.started };
        self.pace.unwrap_or_default().max(so_far).max(Duration::from_micros(1)) * blocks as u32
    }

    fn settle(&mut self, hash: BlockHash, now: Duration) {
        if let Some(at) = self.owed.iter().position(|id| id.hash == hash) {
            self.owed.remove(at);
            (self.started, self.heard) = (now, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::*;

    #[test]
    fn a_hang_up_is_put_down_to_the_oldest_block_that_is_owed() {
        let mut downloads = Downloads::new(Network::Regtest);
        downloads.offer(1, Some(1..=1000));
        for height in [1000_u32, 5] {
            let hash = BlockHash::hash(&height.to_le_bytes());
            downloads.demand(BlockId { height, hash }, Duration::ZERO);
        }
        downloads.plan(Duration::ZERO);
        assert_eq!(downloads.owed_by(1), Some((5, 1000)));
    }
}
