//! Gathering the slices of a new block from the neighbours.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use bitcoin::block::Header;
use dsn_chain::{Block, BlockId, MAX_BLOCK_BYTES, Network, SLICES, Share};
use dsn_codec::compression::Packed;
use dsn_wire::{Slice, SliceRequest, SliceResponse};
use futures::{StreamExt, stream::FuturesUnordered};
use libp2p::PeerId;
use prost::Message;
use tokio::time::timeout;

use super::{
    ALL, Board,
    partners::{Partners, SliceAsk},
};
use crate::{
    disk::Item,
    limits::SLICE_PROOF_BYTES,
    net::Net,
    peers::{Bans, Peers},
    protocol::{Service, block_name},
    runtime::Signals,
    sync::{Filler, Stretch},
};

/// A small block, or one from a bitcoind, has come by then.
const START_AFTER: Duration = Duration::from_millis(100);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// How often it looks for further partners, and whether the block has come some other way.
const LOOK_EVERY: Duration = Duration::from_millis(100);

pub(crate) struct Collector {
    pub board: Arc<Board>,
    pub filler: Arc<Filler>,
    pub peers: Arc<Peers>,
    pub net: Net,
    pub bans: Bans,
}

impl Collector {
    pub(crate) async fn run(self, mut signals: Signals) {
        // What came and could not be stored is left to the filler, which knows when to stop.
        let mut collected = Vec::new();
        loop {
            let new = self.board.new_blocks();
            collected.retain(|id| new.contains(id));
            let Some(id) = new.into_iter().rfind(|id| !collected.contains(id) && self.wants(*id))
            else {
                signals.next().await;
                continue;
            };
            tokio::time::sleep(START_AFTER).await;
            let block = self.collect(id).await;
            collected.extend((block.is_some() || self.wants(id)).then_some(id));
            if let Some(block) = block {
                let Filler { disk, runtime, .. } = &*self.filler;
                // The disk's owner reports a failure.
                drop(runtime.blocking(disk, |disk| disk.owner().keep(Item::Block(block))).await);
                disk.wake();
            }
            self.board.announce();
        }
    }

    /// Whether the block belongs in the window, and is not at hand.
    fn wants(&self, id: BlockId) -> bool {
        let (local, plan) = (&self.filler.reader.local, self.filler.disk.snapshot().plan);
        let is_in_window =
            |tip: BlockId| plan.whole_from(local.chain.base.height, tip.height) <= id.height;
        !local.has_block(id)
            && local.chain.tip().is_some_and(is_in_window)
            && local.chain.is_best(id)
            && self.filler.may_fetch(Stretch::Newest)
    }

    /// `None` once the block is no longer new or no longer lacking, or if it is invalid.
    async fn collect(&self, id: BlockId) -> Option<Block> {
        let Filler { reader, runtime, .. } = &*self.filler;
        let (network, header) =
            (reader.local.chain.network, reader.local.chain.headers().locate(&id.hash)?.header);
        let (mut partners, mut open, mut shares) =
            (Partners::default(), FuturesUnordered::new(), Vec::new());
        let mut room = MAX_BLOCK_BYTES;
        while !partners.is_complete() {
            (self.wants(id) && self.board.new_blocks().contains(&id)).then_some(())?;
            partners.fill(self.traders(id), Instant::now(), &mut rand::rng());
            open.extend(
                partners
                    .asks(Instant::now(), &mut rand::rng())
                    .into_iter()
                    .map(|ask| self.ask(id, ask)),
            );
            let (peer, response) = tokio::select! {
                Some(answer) = open.next() => answer,
                () = tokio::time::sleep(LOOK_EVERY) => continue,
            };
            let (offered, slice) = response.map(|it| (it.offered & ALL, it.slice)).unzip();
            let mut number = None;
            if let Some(slice) =
                slice.flatten().filter(|it| it.number >= SLICES || !partners.has(it.number))
            {
                let checked = runtime.blocking(&slice, move |it| check(it, &header, id, network));
                match checked.await.ok()? {
                    Ok((share, bytes)) => {
                        // Only an invalid block is longer, and each of its slices may be true.
                        (number, room) = (Some(slice.number), room.checked_sub(bytes)?);
                        shares.push(share);
                        self.board.add(id, slice);
                    }
                    Err(why) => self
                        .bans
                        .ban(peer, format!("sent a bad slice of block {}: {why}", id.height)),
                }
            }
            partners.answered(peer, offered.map(|it| (it, number)), Instant::now());
        }
        let join =
            move |_: &()| Block::check(dsn_chain::join_slices(&header, shares), id.height, network);
        runtime.blocking(&(), join).await.ok()?.ok()
    }

    /// The connected peers that trade slices, each with whether it advertises the whole block.
    fn traders(&self, id: BlockId) -> Vec<(PeerId, bool)> {
        self.peers.read(|table| {
            let connected = table.iter().filter(|(_, it)| it.is_connected());
            let trading = connected
                .filter_map(|(peer, it)| Some((*peer, it.advert().filter(|it| it.slices)?)));
            trading.map(|(peer, it)| (peer, it.holdings.whole_at(id.height))).collect()
        })
    }

    async fn ask(
        &self,
        id: BlockId,
        SliceAsk { peer, wanted, known }: SliceAsk,
    ) -> (PeerId, Option<SliceResponse>) {
        let request = SliceRequest { block: Some(block_name::encode(id)), wanted, known };
        let asked =
            timeout(ANSWER_TIMEOUT, self.net.ask::<SliceResponse>(Service::Slices, peer, &request));
        let response = asked.await.ok().flatten();
        let bytes = response.as_ref().map_or(0, Message::encoded_len);
        self.filler.counters.downloaded_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        (peer, response)
    }
}

/// The transactions of a slice, and their length.
fn check(
    slice: &Slice,
    header: &Header,
    id: BlockId,
    network: Network,
) -> Result<(Share, usize), String> {
    let Slice { number, proof, transactions, expanded_length } = slice.clone();
    let expanded_len =
        if expanded_length == 0 { transactions.len() } else { expanded_length as usize };
    // It is passed on as it is, so it may carry nothing else.
    if number >= SLICES
        || proof.len() > SLICE_PROOF_BYTES
        || !(transactions.len()..=MAX_BLOCK_BYTES).contains(&expanded_len)
    {
        return Err("it is too long, or has no such number".into());
    }
    let raw = Packed::from_wire(transactions, expanded_length).expand(MAX_BLOCK_BYTES);
    let raw = raw.map_err(|it| it.to_string())?;
    let share = dsn_chain::check_slice(number, (&proof, raw), header, id.height, network);
    Ok((share.map_err(|it| it.to_string())?, expanded_len))
}
