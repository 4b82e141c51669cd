//! Getting one confirmed transaction, proven against its block's header.

use std::{collections::HashSet, sync::Arc};

use bitcoin::{Txid, hashes::Hash};
use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_recovery::{Failure, Goal, Output};
use dsn_wire::{LocateRequest, LocateResponse};
use futures::{StreamExt, stream};
use libp2p::PeerId;
use rand::seq::SliceRandom;
use tokio::time::{Instant, timeout};

use super::index;
use crate::{
    Node, fetch,
    limits::{LOCATE_AT_ONCE, LOCATE_PEERS, LOCATE_TIMEOUT, LOOKUP_TIME},
    net::{Service, block_name},
    shared::Shared,
};

/// A transaction that its block's header commits to, witness included.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found {
    /// Its block.
    pub block: BlockId,
    /// Its place in the block, where the coinbase is 0.
    pub index: u32,
    /// The transaction.
    pub bytes: Bytes,
}

/// A failure to get a transaction.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FindError {
    /// No block was given, and there is no index to ask.
    #[error(
        "neither this node nor any peer runs with --txindex; name the transaction's block with \
         --block"
    )]
    NoIndex,
    /// No index that answered has it.
    #[error(
        "no index has this transaction ({answered} of {asked} answered): it is unconfirmed, or held \
         only by nodes without --txindex, or the txid is wrong; if you know its block, give --block"
    )]
    NotIndexed {
        /// The nodes that were asked, this one included.
        asked: usize,
        /// Those that answered.
        answered: usize,
    },
    /// The block is not among this node's headers.
    #[error("block {0} is not among this node's headers")]
    UnknownBlock(BlockId),
    /// The block does not have it, as far as this node or the block's holders say.
    #[error("block {} does not have this transaction; check the txid and the block", .0.height)]
    NotInBlock(BlockId),
    /// The swarm lacks what it takes to find or to prove it.
    #[error("cannot search block {}: {failure}", block.height)]
    Unavailable {
        /// The block.
        block: BlockId,
        /// What is missing.
        failure: Failure,
    },
    /// The node is shutting down.
    #[error("the node is shutting down")]
    Stopped,
}

impl Node {
    /// Gets one confirmed transaction from this node or from the peers that hold it. Without
    /// `block`, the nodes that keep an index are asked where on the best chain it is.
    ///
    /// # Errors
    ///
    /// If nobody has it, or it cannot be proven.
    pub async fn find_transaction(
        &self,
        txid: Txid,
        block: Option<BlockId>,
    ) -> Result<Found, FindError> {
        let shared = self.shared();
        let _turn = shared.books.lookups.acquire().await;
        match block {
            Some(block) => in_block(shared, txid, block).await,
            None => anywhere(shared, txid).await,
        }
    }
}

async fn in_block(shared: &Arc<Shared>, txid: Txid, block: BlockId) -> Result<Found, FindError> {
    let search = move |shared: &Arc<Shared>| {
        let whole = shared.history.block(block).map(|whole| whole.share(|_| true, false));
        let complete = whole.is_some();
        let held = whole.or_else(|| Some(shared.history.share(block)?.1)).unwrap_or_default();
        let mut held = held.transactions.into_iter();
        if let Some((index, bytes)) = held.find(|(_, raw)| dsn_chain::txid(raw) == Some(txid)) {
            return Ok(Found { block, index, bytes });
        } else if complete {
            return Err(FindError::NotInBlock(block));
        }
        let target = fetch::target(shared, block, Goal::Transaction(txid));
        let target = target.ok_or(FindError::UnknownBlock(block))?;
        match fetch::one(shared, target, shared.holders()).ok_or(FindError::Stopped)? {
            Ok(Output::Transaction { index, bytes }) => Ok(Found { block, index, bytes }),
            Ok(_) => unreachable!("the goal was a transaction"),
            Err(Failure::NotInBlock(_)) => Err(FindError::NotInBlock(block)),
            Err(failure) => Err(FindError::Unavailable { block, failure }),
        }
    };
    shared.blocking(search).await.or(Err(FindError::Stopped))?
}

async fn anywhere(shared: &Arc<Shared>, txid: Txid) -> Result<Found, FindError> {
    let own = shared.blocking(move |shared| index::locate(shared, txid));
    if let Some(found) = own.await.or(Err(FindError::Stopped))? {
        return Ok(found);
    }
    // A txid does not say which sector it is in, so any index may be the one that has it.
    let mut peers = shared.neighbours();
    peers.retain(|it| it.advert().txindex);
    peers.shuffle(&mut rand::rng());
    peers.sort_by_key(|it| !it.peer.is_connected());
    let peers: Vec<PeerId> = peers.iter().take(LOCATE_PEERS).map(|it| it.id()).collect();

    let mut answered = usize::from(shared.config.txindex);
    let asked = answered + peers.len();
    let mut answers = stream::iter(peers)
        .map(|peer| ask(shared.clone(), peer, txid))
        .buffer_unordered(LOCATE_AT_ONCE);
    let deadline = Instant::now() + LOOKUP_TIME;
    let (mut tried, mut unavailable) = (HashSet::new(), None);
    while let Some(answer) = answers.next().await.filter(|_| Instant::now() < deadline) {
        answered += usize::from(answer.is_some());
        let hint = answer.and_then(|answer| best_block(shared, &answer));
        let Some(block) = hint.filter(|block| tried.insert(*block)) else { continue };
        match in_block(shared, txid, block).await {
            // A false hint proves no lie: the holders of the block may be the ones who deny it.
            Err(FindError::NotInBlock(_) | FindError::UnknownBlock(_)) => {}
            Err(error @ FindError::Unavailable { .. }) => unavailable = Some(error),
            ended => return ended,
        }
    }
    let absent =
        if asked == 0 { FindError::NoIndex } else { FindError::NotIndexed { asked, answered } };
    Err(unavailable.unwrap_or(absent))
}

async fn ask(shared: Arc<Shared>, peer: PeerId, txid: Txid) -> Option<LocateResponse> {
    let request = LocateRequest { txid: Bytes::from_owner(txid.to_byte_array()) };
    timeout(LOCATE_TIMEOUT, shared.net.ask(Service::TxIndex, peer, &request)).await.ok()?
}

fn best_block(shared: &Shared, answer: &LocateResponse) -> Option<BlockId> {
    let id = block_name::decode(answer.block.as_ref()?)?;
    shared.history.chain.read().id_at(id.height).filter(|best| *best == id)
}
