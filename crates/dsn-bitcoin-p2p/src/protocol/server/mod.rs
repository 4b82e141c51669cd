//! The server: answers one peer that has dialled in, strictly in the order that it asked.

#[cfg(test)]
mod tests;

use std::{collections::VecDeque, time::Duration};

use bitcoin::{
    BlockHash, Transaction, VarInt,
    block::Header,
    consensus::{self, Encodable},
    p2p::{
        ServiceFlags,
        message::NetworkMessage,
        message_blockdata::{GetBlocksMessage, GetHeadersMessage, Inventory},
    },
};
use bytes::Bytes;
use dsn_chain::{Block, BlockId, HeaderChain};

use super::{Fault, Introduction, Relay, Session, limits::*, session::is_transaction};

/// What to send next.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Answer {
    Message(NetworkMessage),
    /// It stays next until [`Server::block_sent`].
    Block {
        id: BlockId,
        witness: bool,
    },
}

enum Due {
    Message(Box<NetworkMessage>),
    /// Made only when its turn comes, since it is 50 times the size of the request.
    Headers(Box<GetHeadersMessage>),
    Hashes(Box<GetBlocksMessage>),
    /// The tip by `inv`, which makes a peer that syncs by `getblocks` ask for the next hashes.
    Prompt,
    Block {
        id: BlockId,
        witness: bool,
    },
}

pub(crate) struct Server {
    pub session: Session,
    queue: VecDeque<Due>,
    /// The last header that the peer was sent, or said that it has.
    shown: Option<BlockHash>,
    announced: Option<BlockId>,
    /// The last block of a full answer to `getblocks`.
    continuation: Option<BlockHash>,
    /// Whether to ask for the transactions that the peer announces.
    pub fetches_transactions: bool,
}

/// What a node may claim, given the lowest height from which it can get every block.
pub(crate) fn services(obtainable_from: Option<u32>, tip: u32) -> ServiceFlags {
    let mut services = ServiceFlags::WITNESS;
    if obtainable_from == Some(0) {
        services |= ServiceFlags::NETWORK;
    }
    if obtainable_from.is_some_and(|first| first <= tip.saturating_sub(LIMITED_BLOCKS - 1)) {
        services |= ServiceFlags::NETWORK_LIMITED;
    }
    services
}

impl Server {
    /// `announced` is the newest block that other peers have been told of.
    pub(crate) fn new(local: Introduction, announced: Option<BlockId>, now: Duration) -> Self {
        let session = Session::new(local, false, now);
        Self {
            session,
            queue: VecDeque::new(),
            shown: None,
            announced,
            continuation: None,
            fetches_transactions: false,
        }
    }

    /// Whether to read another message.
    pub(crate) fn has_room(&self) -> bool {
        self.queue.len() < QUEUED_ANSWERS
    }

    /// The peer's height, as far as it has shown.
    pub(crate) fn height(&self, chain: &HeaderChain) -> u32 {
        let shown = self.shown.and_then(|hash| chain.fork_height(&hash));
        shown.unwrap_or(self.session.remote.height)
    }

    pub(crate) fn receive(
        &mut self,
        message: NetworkMessage,
        chain: &HeaderChain,
        relay: &Relay,
        now: Duration,
    ) -> Result<(), Fault> {
        let left = self.session.receive(message, relay, now)?;
        self.take_outbox();
        match left {
            Some(NetworkMessage::GetHeaders(request)) => {
                self.queue.push_back(Due::Headers(request.into()));
            }
            Some(NetworkMessage::GetBlocks(request)) => {
                self.queue.push_back(Due::Hashes(request.into()));
            }
            Some(NetworkMessage::Inv(items)) if self.fetches_transactions => {
                let wanted = items.into_iter().filter(is_transaction).map(|item| match item {
                    Inventory::Transaction(txid) => Inventory::WitnessTransaction(txid),
                    item => item,
                });
                let wanted: Vec<_> = wanted.take(RELAY_TRANSACTIONS).collect();
                if !wanted.is_empty() {
                    self.queue.push_back(Due::Message(NetworkMessage::GetData(wanted).into()));
                }
            }
            Some(NetworkMessage::GetData(items)) => self.queue_blocks(items, chain)?,
            _ => {}
        }
        Ok(())
    }

    fn queue_blocks(&mut self, items: Vec<Inventory>, chain: &HeaderChain) -> Result<(), Fault> {
        let mut unknown = Vec::new();
        for item in items {
            let (Inventory::Block(hash) | Inventory::WitnessBlock(hash)) = item else { continue };
            let witness = matches!(item, Inventory::WitnessBlock(_));
            match chain.locate(&hash) {
                Some(found) => {
                    self.queue.push_back(Due::Block { id: found.id, witness });
                    self.queue
                        .extend(self.continuation.take_if(|it| *it == hash).map(|_| Due::Prompt));
                }
                None if !self.session.remote.is_modern() => {
                    return Err(Fault::Unavailable(format!("{hash} is not among the headers")));
                }
                None if unknown.len() < QUEUED_ANSWERS => unknown.push(item),
                None => {}
            }
        }
        if !unknown.is_empty() {
            self.queue.push_back(Due::Message(NetworkMessage::NotFound(unknown).into()));
        }
        Ok(())
    }

    /// Keeps the time limits, and announces transactions. `services` are the node's as they are now.
    pub(crate) fn tick(
        &mut self,
        services: ServiceFlags,
        relay: &Relay,
        now: Duration,
    ) -> Result<(), Fault> {
        // Services cannot be revised, and Bitcoin Core asks for no old block without NETWORK.
        if services.has(ServiceFlags::NETWORK)
            && !self.session.local.services.has(ServiceFlags::NETWORK)
            && self.session.remote.is_modern()
            && self.queue.is_empty()
        {
            return Err(Fault::Outdated);
        }
        self.session.tick(relay, now)?;
        self.take_outbox();
        Ok(())
    }

    fn take_outbox(&mut self) {
        self.queue.extend(self.session.outbox.drain(..).map(|it| Due::Message(it.into())));
    }

    /// The next thing to send. `tip` is the newest block that is ready to be announced.
    pub(crate) fn poll(&mut self, chain: &HeaderChain, tip: Option<BlockId>) -> Option<Answer> {
        while let Some(due) = self.queue.pop_front() {
            let inventory: Vec<_> = match due {
                Due::Message(message) => return Some(Answer::Message(*message)),
                Due::Headers(request) => {
                    let headers = self.headers(&request, chain);
                    return Some(Answer::Message(NetworkMessage::Headers(headers)));
                }
                Due::Block { id, witness } => {
                    self.queue.push_front(due);
                    return Some(Answer::Block { id, witness });
                }
                Due::Hashes(request) => self.hashes(&request, chain),
                Due::Prompt => tip.map(|tip| tip.hash).into_iter().collect(),
            };
            if !inventory.is_empty() {
                let items = inventory.into_iter().map(Inventory::Block);
                return Some(Answer::Message(NetworkMessage::Inv(items.collect())));
            }
        }
        self.announce(tip?, chain).map(Answer::Message)
    }

    pub(crate) fn block_sent(&mut self, now: Duration) {
        self.queue.pop_front();
        self.session.keep_alive(now);
    }

    /// The heights of the blocks that are due next.
    pub(crate) fn requested(&self) -> Vec<u32> {
        let height =
            |due: &Due| if let Due::Block { id, .. } = due { Some(id.height) } else { None };
        self.queue.iter().take(QUEUED_ANSWERS).filter_map(height).collect()
    }

    fn headers(&mut self, request: &GetHeadersMessage, chain: &HeaderChain) -> Vec<Header> {
        let (locator, stop) = (&request.locator_hashes, chain.locate(&request.stop_hash));
        if locator.is_empty() {
            return stop.map(|it| it.header).into_iter().collect();
        }
        let Some(first) = first_after(locator, chain) else { return Vec::new() };
        let last =
            stop.filter(|it| it.best && it.id.height >= first).map_or(u32::MAX, |it| it.id.height);
        let headers: Vec<_> = (first..=last)
            .map_while(|height| chain.header_at(height))
            .take(HEADERS_PER_MESSAGE)
            .collect();
        self.shown = headers.last().map(Header::block_hash).or(chain.hash_at(first - 1));
        headers
    }

    /// The answer to `getblocks`, which leaves the stop hash out.
    fn hashes(&mut self, request: &GetBlocksMessage, chain: &HeaderChain) -> Vec<BlockHash> {
        let Some(first) = first_after(&request.locator_hashes, chain) else { return Vec::new() };
        let hashes: Vec<_> = (first..)
            .map_while(|height| chain.hash_at(height).filter(|hash| *hash != request.stop_hash))
            .take(BLOCKS_PER_INVENTORY)
            .collect();
        self.continuation = hashes.get(BLOCKS_PER_INVENTORY - 1).copied().or(self.continuation);
        hashes
    }

    fn announce(&mut self, tip: BlockId, chain: &HeaderChain) -> Option<NetworkMessage> {
        if !self.session.is_ready()
            || self.announced.replace(tip) == Some(tip)
            || chain.id_at(tip.height) != Some(tip)
        {
            return None;
        }
        let shared = self.shown.and_then(|hash| chain.fork_height(&hash));
        match shared.map(|shared| shared + 1..=tip.height) {
            Some(new) if new.is_empty() => None,
            Some(new)
                if self.session.remote.wants_headers
                    && new.clone().count() <= HEADERS_PER_ANNOUNCEMENT =>
            {
                self.shown = Some(tip.hash);
                Some(NetworkMessage::Headers(new.filter_map(|it| chain.header_at(it)).collect()))
            }
            _ => Some(NetworkMessage::Inv(vec![Inventory::Block(tip.hash)])),
        }
    }
}

/// The height, at least 1, that follows the first locator hash on the best chain. `None` if blocks
/// from after a checkpoint would not connect to anything that the peer has.
fn first_after(locator: &[BlockHash], chain: &HeaderChain) -> Option<u32> {
    let base = chain.base().height;
    match locator.iter().filter_map(|hash| chain.locate(hash)).find(|it| it.best) {
        Some(shared) => Some(shared.id.height + 1),
        None if base == 0 => Some(1),
        None => locator.contains(&chain.header_at(base)?.prev_blockhash).then_some(base),
    }
}

/// A block as it is sent to a peer that wants no witnesses (BIP144).
pub(crate) fn strip(block: &Block) -> Bytes {
    let mut stripped = consensus::serialize(&block.header());
    stripped.extend(consensus::serialize(&VarInt::from(block.transaction_count())));
    for raw in (0..).map_while(|index| block.transaction(index)) {
        match consensus::deserialize::<Transaction>(&raw) {
            Ok(mut transaction) => {
                transaction.input.iter_mut().for_each(|input| input.witness.clear());
                // Writing to a vector cannot fail.
                drop(transaction.consensus_encode(&mut stripped));
            }
            Err(_) => stripped.extend(raw),
        }
    }
    stripped.into()
}
