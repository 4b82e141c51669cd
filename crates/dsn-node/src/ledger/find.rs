//! Getting one confirmed transaction, proven against its block's header.

use std::{collections::HashSet, sync::Arc};

use bitcoin::{OutPoint, Txid, hashes::Hash};
use bytes::Bytes;
use dsn_chain::{BlockId, Share};
use dsn_recovery::{Failure, Goal, Output};
use dsn_wire::{LocateRequest, LocateResponse};
use futures::{StreamExt, stream};
use libp2p::PeerId;
use rand::seq::SliceRandom;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use super::FindError;
use super::{Found, FullIndex, Index, Sought};
use crate::{
    limits::{LOCATE_AT_ONCE, LOCATE_PEERS, LOCATE_TIMEOUT, LOOKUP_TIME, LOOKUPS},
    net::Net,
    protocol::{Service, block_name},
    read::{Ask, Miss, Reader},
};

/// Finds confirmed transactions, here or at peers.
pub(crate) struct Finder {
    reader: Reader,
    index: Arc<Index>,
    full: Option<Arc<FullIndex>>,
    turns: Semaphore,
}

impl Finder {
    pub(crate) fn new(reader: Reader, index: Arc<Index>, full: Option<Arc<FullIndex>>) -> Self {
        Self { reader, index, full, turns: Semaphore::new(LOOKUPS) }
    }

    pub(crate) async fn spender(&self, outpoint: OutPoint) -> Result<Found, FindError> {
        let _turn = self.turns.acquire().await;
        self.in_full_index(Sought::SpenderOf(outpoint)).await
    }

    async fn in_full_index(&self, sought: Sought) -> Result<Found, FindError> {
        let index = self.full.as_ref().ok_or(FindError::NoIndex)?;
        index.find(sought).await?.ok_or(FindError::NotInChain)
    }

    pub(crate) async fn find(
        &self,
        txid: Txid,
        block: Option<BlockId>,
    ) -> Result<Found, FindError> {
        let _turn = self.turns.acquire().await;
        match block {
            Some(block) => self.in_block(txid, block).await,
            None => self.anywhere(txid).await,
        }
    }

    async fn in_block(&self, txid: Txid, block: BlockId) -> Result<Found, FindError> {
        let among = move |held: Share| {
            let mut held = held.transactions.into_iter();
            let found = held.find(|(_, raw)| dsn_chain::txid(raw) == Some(txid));
            found.map(|(index, bytes)| Found { block, index, bytes })
        };
        let runtime = &self.reader.fetcher.runtime;
        let own =
            runtime.blocking(&self.reader.local, move |it| among(it.contents.share(block)?.1));
        if let Some(found) = own.await.or(Err(FindError::Stopped))? {
            return Ok(found);
        }
        let answer = self.reader.one(Ask::new(block, Goal::Transaction(txid))).await;
        match answer.ok_or(FindError::Stopped)?.result {
            Ok(Output::Transaction { index, bytes }) => Ok(Found { block, index, bytes }),
            Ok(Output::Block(whole)) => {
                let found = runtime.blocking(&whole, move |it| among(it.share(|_| true, false)));
                found.await.or(Err(FindError::Stopped))?.ok_or(FindError::NotInBlock(block))
            }
            Ok(_) => unreachable!("the goal was a transaction"),
            Err(Miss::Swarm(Failure::NotInBlock(_))) => Err(FindError::NotInBlock(block)),
            Err(Miss::Swarm(failure)) => Err(FindError::Unavailable { block, failure }),
            Err(Miss::Capped) => Err(FindError::Capped),
            Err(Miss::UnknownBlock | Miss::NoSource) => Err(FindError::UnknownBlock(block)),
        }
    }

    async fn anywhere(&self, txid: Txid) -> Result<Found, FindError> {
        let own =
            self.reader.fetcher.runtime.blocking(&self.index, move |index| index.locate(txid));
        if let Some(found) = own.await.or(Err(FindError::Stopped))? {
            return Ok(found);
        }
        let unsettled = match self.in_full_index(Sought::Txid(txid)).await {
            Err(FindError::NoIndex) => None,
            Err(error @ FindError::Indexing { .. }) => Some(error),
            settled => return settled,
        };
        // A txid does not say which sector it is in, so any index may be the one that has it.
        let mut peers = self.reader.fetcher.view.neighbours();
        peers.retain(|it| it.advert().txindex);
        peers.shuffle(&mut rand::rng());
        peers.sort_by_key(|it| !it.peer.is_connected());
        let peers: Vec<PeerId> = peers.iter().take(LOCATE_PEERS).map(|it| it.id()).collect();

        let mut answered = usize::from(self.index.enabled);
        let asked = answered + peers.len();
        let mut answers = stream::iter(peers)
            .map(|peer| ask(self.reader.fetcher.net.clone(), peer, txid))
            .buffer_unordered(LOCATE_AT_ONCE);
        let deadline = Instant::now() + LOOKUP_TIME;
        let (mut tried, mut unavailable) = (HashSet::new(), None);
        while let Some(answer) = answers.next().await.filter(|_| Instant::now() < deadline) {
            answered += usize::from(answer.is_some());
            let hint = answer.and_then(|answer| self.best_block(&answer));
            let Some(block) = hint.filter(|block| tried.insert(*block)) else { continue };
            match self.in_block(txid, block).await {
                // A false hint proves no lie: the holders of the block may be the ones who deny it.
                Err(FindError::NotInBlock(_) | FindError::UnknownBlock(_)) => {}
                Err(error @ FindError::Unavailable { .. }) => unavailable = Some(error),
                ended => return ended,
            }
        }
        let absent =
            if asked == 0 { FindError::NoIndex } else { FindError::NotIndexed { asked, answered } };
        Err(unavailable.or(unsettled).unwrap_or(absent))
    }

    fn best_block(&self, answer: &LocateResponse) -> Option<BlockId> {
        let id = block_name::decode(answer.block.as_ref()?)?;
        self.reader.local.chain.is_best(id).then_some(id)
    }
}

async fn ask(net: Net, peer: PeerId, txid: Txid) -> Option<LocateResponse> {
    let request = LocateRequest { txid: Bytes::from_owner(txid.to_byte_array()) };
    timeout(LOCATE_TIMEOUT, net.ask(Service::TxIndex, peer, &request)).await.ok()?
}
