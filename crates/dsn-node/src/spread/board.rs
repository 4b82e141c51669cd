//! The slices that this node has of the newest blocks, and giving them to peers.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use dsn_chain::{Block, BlockId, SLICES};
use dsn_codec::compression::{Effort, Packed};
use dsn_wire::{Slice, SliceRequest, SliceResponse};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::watch;

use super::{ALL, Slices, numbers};
use crate::{
    limits::{FIRST_WINDOW_BYTES, SLICE_PROOF_BYTES},
    peers::Peers,
    protocol::block_name,
    read::Local,
};

/// How many of the newest blocks are traded, and for how long after they became the tip.
const NEW_BLOCKS: usize = 2;
const NEW_FOR: Duration = Duration::from_secs(30);
/// With fewer neighbours that trade, handing the block to one at a time is as quick.
const FEWEST_TRADERS: usize = 4;
/// A slice that this node cut is given again after this long, in case its taker has not passed it on.
const GIVE_AGAIN_AFTER: Duration = Duration::from_millis(3500);
/// For this long after it has the block, the node sends it whole to nobody who could trade.
const SLICES_FIRST: Duration = Duration::from_secs(6);
/// Slices are sent this far apart, which is about what one takes on a home link. Sent together they
/// overflow its queue and all arrive at the very end, and none can be passed on until then.
const SLICES_APART: Duration = Duration::from_millis(65);
pub(super) const LONGEST_HOLD: Duration = Duration::from_secs(1);

pub(crate) struct Board {
    local: Arc<Local>,
    peers: Arc<Peers>,
    /// The oldest first.
    sheets: Mutex<VecDeque<Sheet>>,
    /// Held while a block is cut, so that it is cut once.
    cutting: Mutex<()>,
    changes: watch::Sender<()>,
}

/// What there is of one block.
struct Sheet {
    id: BlockId,
    since: Instant,
    slices: [Option<Held>; SLICES as usize],
    /// When the node came to have the whole block.
    whole_at: Option<Instant>,
    /// When the next slice may be sent.
    next_turn: Instant,
}

struct Held {
    slice: Slice,
    /// If this node cut it: from when on it may be given. One that came from a peer always may.
    free_from: Option<Instant>,
}

impl Sheet {
    fn offered(&self, now: Instant) -> Slices {
        let is_free = |held: &Held| held.free_from.is_none_or(|from| from <= now);
        let free = (0..).zip(&self.slices).filter(|(_, it)| it.as_ref().is_some_and(is_free));
        free.fold(0, |all, (number, _)| all | 1 << number)
    }

    /// When a slice that is asked for `now` may go. However many ask, none waits over [`LONGEST_HOLD`].
    fn take_turn(&mut self, now: Instant) -> Instant {
        let turn = self.next_turn.clamp(now, now + LONGEST_HOLD);
        self.next_turn = turn + SLICES_APART;
        turn
    }

    /// Of the `wanted` ones, the slice that has waited longest.
    fn give(&mut self, wanted: Slices, now: Instant) -> Option<Slice> {
        let free_from = |number: &u32| self.slices[*number as usize].as_ref()?.free_from;
        let number = numbers(wanted & self.offered(now)).min_by_key(free_from)?;
        let held = self.slices[number as usize].as_mut()?;
        held.free_from = held.free_from.map(|_| now + GIVE_AGAIN_AFTER);
        Some(held.slice.clone())
    }
}

impl Board {
    pub(crate) fn new(local: Arc<Local>, peers: Arc<Peers>) -> Self {
        let (sheets, cutting, changes) = Default::default();
        Self { local, peers, sheets, cutting, changes }
    }

    /// Notes the tip, and returns the blocks that are still new, the newest first.
    pub(super) fn new_blocks(&self) -> Vec<BlockId> {
        let (tip, now, mut sheets) = (self.local.chain.tip(), Instant::now(), self.sheets.lock());
        if let Some(id) = tip.filter(|tip| sheets.iter().all(|it| it.id != *tip)) {
            let slices = Default::default();
            sheets.push_back(Sheet { id, since: now, slices, whole_at: None, next_turn: now });
        }
        let surplus = sheets.len().saturating_sub(NEW_BLOCKS);
        sheets.drain(..surplus);
        sheets.iter().rev().filter(|it| now < it.since + NEW_FOR).map(|it| it.id).collect()
    }

    /// `None` unless the block is new.
    fn with_sheet<T>(&self, id: BlockId, work: impl FnOnce(&mut Sheet) -> T) -> Option<T> {
        self.new_blocks().contains(&id).then_some(())?;
        self.sheets.lock().iter_mut().find(|it| it.id == id).map(work)
    }

    /// Takes a slice that has been checked.
    pub(super) fn add(&self, id: BlockId, slice: Slice) {
        self.with_sheet(id, |sheet| {
            let number = slice.number as usize;
            sheet.slices[number] = Some(Held { slice, free_from: None });
        });
        self.announce();
    }

    /// Wakes the requests that are held back.
    pub(super) fn announce(&self) {
        self.changes.send_replace(());
    }

    fn is_uncut(&self, id: BlockId) -> bool {
        self.with_sheet(id, |it| it.whole_at.is_none()) == Some(true) && self.local.has_block(id)
    }

    /// Cuts the slices that are lacking, if the node has the block and that is worth it. It blocks.
    fn cut(&self, id: BlockId) {
        let _turn = self.cutting.lock();
        let Some(block) = self.is_uncut(id).then(|| self.local.block(id)).flatten() else { return };
        let traders = self.peers.read(|table| {
            table.count(|it| it.is_connected() && it.advert().is_some_and(|it| it.slices))
        });
        let is_worth_it = block.bytes().len() > FIRST_WINDOW_BYTES && traders >= FEWEST_TRADERS;
        let had = self.with_sheet(id, |it| it.offered(Instant::now())).unwrap_or(ALL);
        let lacking = numbers(if is_worth_it { ALL & !had } else { 0 });
        let cut: Option<Vec<_>> = lacking.map(|number| cut_one(&block, number)).collect();
        self.with_sheet(id, |sheet| {
            sheet.whole_at = Some(Instant::now());
            for slice in cut.into_iter().flatten() {
                let number = slice.number as usize;
                sheet.slices[number].get_or_insert(Held { slice, free_from: sheet.whole_at });
            }
        });
    }

    /// Whether a peer that could trade should do so, rather than get the block whole. It blocks.
    pub(crate) fn is_spreading(&self, id: BlockId) -> bool {
        self.cut(id);
        let is_early = |at: Instant| at.elapsed() < SLICES_FIRST;
        let is_spreading = |it: &mut Sheet| {
            it.slices.iter().all(Option::is_some) && it.whole_at.is_some_and(is_early)
        };
        self.with_sheet(id, is_spreading) == Some(true)
    }

    /// Waits until the answer to `request` would be news, or for [`LONGEST_HOLD`], and then for its turn.
    pub(crate) async fn hold_back(self: Arc<Self>, request: Bytes) {
        let Some((id, SliceRequest { wanted, known, .. })) = read(request) else { return };
        let is_news = |_: &()| {
            let offered = self.with_sheet(id, |it| it.offered(Instant::now())).unwrap_or(0);
            // An asker that wanted what was on offer a moment ago has to learn that it is gone.
            offered & (wanted | !known) != 0 || wanted & known != 0 || self.is_uncut(id)
        };
        drop(tokio::time::timeout(LONGEST_HOLD, self.changes.subscribe().wait_for(is_news)).await);
        if wanted != 0
            && let Some(turn) = self.with_sheet(id, |it| it.take_turn(Instant::now()))
        {
            tokio::time::sleep_until(turn.into()).await;
        }
    }

    /// `None` for a request that makes no sense. It blocks.
    pub(crate) fn answer(&self, request: Bytes) -> Option<Bytes> {
        let (id, request) = read(request)?;
        self.cut(id);
        let response = self.with_sheet(id, |sheet| {
            let now = Instant::now();
            SliceResponse { slice: sheet.give(request.wanted, now), offered: sheet.offered(now) }
        });
        Some(response.unwrap_or_default().encode_to_vec().into())
    }
}

fn read(request: Bytes) -> Option<(BlockId, SliceRequest)> {
    let request = SliceRequest::decode(request).ok()?;
    Some((block_name::decode(request.block.as_ref()?)?, request))
}

fn cut_one(block: &Block, number: u32) -> Option<Slice> {
    let (proof, raw) = dsn_chain::cut_slice(block, number)?;
    let (transactions, expanded_length) = Packed::of(raw.into(), Effort::Storing).into_wire();
    (proof.len() <= SLICE_PROOF_BYTES).then(|| Slice {
        number,
        proof: proof.into(),
        transactions,
        expanded_length,
    })
}
