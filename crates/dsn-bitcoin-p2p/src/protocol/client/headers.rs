//! Taking headers from one peer that is not trusted.
//!
//! No header is passed on until its chain is known to have more work than the node's own. Where
//! one message does not show that, the chain is read twice. The first reading adds up the work,
//! and keeps only the last hash of each message. The second must match those hashes, each of which
//! commits to all the headers before it. So a flood of cheap headers costs 32 bytes for each 2,000.
//!
//! Unless the operator named the peer or a checkpoint, the chain must also reach the network's
//! known work. Headers that bitcoind or the swarm supply meanwhile are not read again.

use std::{collections::VecDeque, time::Duration};

use bitcoin::{
    BlockHash, Target, Work, block::Header, hashes::Hash, p2p::message_blockdata::GetHeadersMessage,
};
use dsn_chain::{HeaderChain, HeaderError};

use crate::protocol::{Fault, limits::*, params::Params};

/// Announcements can be missed, so a quiet peer is asked this often.
const ASK_EVERY: Duration = Duration::from_secs(300);

pub(super) struct HeaderSync {
    /// The operator named the peer, so its chain need not have the network's known work.
    named: bool,
    turn: Turn,
    reading: Reading,
    /// The last header that the peer is known to have, of those that the node has.
    best: Option<BlockHash>,
    /// How far the exchange under way has got. Each full message must get further.
    reached: Option<u32>,
    /// Its last message held headers that were new to the node.
    is_ahead: bool,
    /// Its chain ends on a branch that is not the node's best.
    is_forked: bool,
    /// When a part of any message last came, and when a block last did. A peer answers in order, so
    /// its headers wait behind the blocks that were asked for before them.
    heard: Duration,
    served: Duration,
    finished_once: bool,
}

#[derive(Clone, Copy)]
enum Turn {
    Idle { until: Duration },
    Waiting { since: Duration },
    Asked { at: Duration },
}

enum Reading {
    /// Each message is judged by the work that it leads to.
    Direct,
    First {
        fork: BlockHash,
        marks: VecDeque<BlockHash>,
        work: Work,
    },
    Second {
        last: BlockHash,
        marks: VecDeque<BlockHash>,
    },
}

/// Headers that link up, each with the proof of work that it claims.
struct Batch {
    parent: BlockHash,
    /// The last of them that the node has, or else their parent.
    shared: BlockHash,
    last: BlockHash,
    work: Work,
    is_full: bool,
}

impl HeaderSync {
    pub(super) fn new(named: bool, now: Duration) -> Self {
        Self {
            named,
            turn: Turn::Waiting { since: now },
            reading: Reading::Direct,
            best: None,
            reached: None,
            is_ahead: false,
            is_forked: false,
            heard: now,
            served: now,
            finished_once: false,
        }
    }

    /// The height up to which the peer has the node's best chain, if its headers have shown that.
    pub(super) fn shared_height(&self, chain: &HeaderChain) -> Option<u32> {
        chain.fork_height(&self.best?)
    }

    pub(super) fn has_finished_once(&self) -> bool {
        self.finished_once
    }

    /// Whether a long run of headers is arriving that the node has reason to wait for.
    pub(super) fn is_in_bulk(&self, chain: &HeaderChain) -> bool {
        match self.reading {
            // Anyone can replay known headers, as slowly as they like.
            Reading::Direct => self.reached.is_some() && self.is_ahead,
            // A node that has a credible chain is not held up by a mere claim to a better one.
            Reading::First { .. } => tip_work(chain) < Some(minimum_work(chain)),
            Reading::Second { .. } => true,
        }
    }

    /// Whether other peers should wait, so as not to fetch the same headers.
    pub(super) fn has_the_floor(&self, chain: &HeaderChain, now: Duration) -> bool {
        let matters = matches!(self.reading, Reading::Direct) || self.is_in_bulk(chain);
        matters && matches!(self.turn, Turn::Asked { at } if now < at + PATIENCE)
    }

    /// When it began to wait for its turn, if it has something to ask. Lower goes first.
    pub(super) fn waiting_since(&self, now: Duration) -> Option<Duration> {
        match self.turn {
            Turn::Waiting { since } => Some(since),
            Turn::Idle { until } => (now > until).then_some(now),
            Turn::Asked { .. } => None,
        }
    }

    pub(super) fn is_forked(&self) -> bool {
        self.is_forked
    }

    /// A part of some message has come.
    pub(super) fn progress(&mut self, now: Duration) {
        self.heard = now;
    }

    /// A block that was asked for has come.
    pub(super) fn served(&mut self, now: Duration) {
        (self.heard, self.served) = (now, now);
    }

    /// `allowance` is how long one message may keep arriving.
    pub(super) fn check_time(&self, allowance: Duration, now: Duration) -> Result<(), Fault> {
        let Turn::Asked { at } = self.turn else { return Ok(()) };
        let is_late =
            now > at.max(self.heard) + ANSWER_TIMEOUT || now > at.max(self.served) + allowance;
        if is_late { Err(Fault::Timeout("headers")) } else { Ok(()) }
    }

    /// The node took the peer's headers only up to `last`, and can take the next after `wait`.
    pub(super) fn postpone(&mut self, last: BlockHash, wait: Duration, now: Duration) {
        self.rest(now + wait.min(ASK_EVERY));
        self.best = Some(last);
    }

    /// Ends the exchange under way. The next starts afresh.
    fn rest(&mut self, until: Duration) {
        (self.turn, self.reading, self.reached) = (Turn::Idle { until }, Reading::Direct, None);
    }

    pub(super) fn ask(&mut self, chain: &HeaderChain, now: Duration) -> GetHeadersMessage {
        self.turn = Turn::Asked { at: now };
        if chain.tip().is_none() {
            // An empty locator asks for one header alone: the checkpoint's.
            return GetHeadersMessage::new(Vec::new(), chain.base().hash);
        }
        // What another source has added meanwhile need not be read again.
        if let Reading::Second { last, marks } = &mut self.reading {
            while let Some(known) = marks.pop_front_if(|mark| chain.locate(mark).is_some()) {
                (*last, self.best) = (known, Some(known));
            }
            if marks.is_empty() {
                self.reading = Reading::Direct;
            }
        }
        let mut locator = chain.locator();
        match &self.reading {
            Reading::First { marks, .. } => locator = marks.back().into_iter().copied().collect(),
            Reading::Second { last, .. } => locator = vec![*last],
            Reading::Direct => {
                let best = self.best.and_then(|best| chain.locate(&best));
                // Starting below the tip makes a peer that has the same tip say so.
                if locator.len() > 1 && best.as_ref().map(|it| it.id) != chain.tip() {
                    locator.remove(0);
                }
                if let Some(best) = best {
                    let above = |hash: &BlockHash| {
                        best.best && chain.locate(hash).is_some_and(|it| it.id > best.id)
                    };
                    locator.insert(locator.partition_point(above), best.id.hash);
                    locator.dedup();
                }
            }
        }
        GetHeadersMessage::new(locator, BlockHash::all_zeros())
    }

    /// The peer has announced a block by `inv`.
    pub(super) fn announced(&mut self, hash: BlockHash, chain: &HeaderChain, now: Duration) {
        match chain.chain_work(&hash) {
            Some(work) => self.note_best(hash, work, chain),
            None => self.want_more(now),
        }
    }

    /// Takes a `headers` message, and returns the headers that the node should add.
    pub(super) fn receive(
        &mut self,
        mut headers: Vec<Header>,
        chain: &HeaderChain,
        now: Duration,
    ) -> Result<Vec<Header>, Fault> {
        let Some(batch) = Batch::check(&headers, chain)? else {
            return self.finish(tip_work(chain), chain, now).map(|()| headers);
        };
        if chain.tip().is_none() {
            headers.retain(|header| header.block_hash() == chain.base().hash);
            if !headers.is_empty() {
                self.turn = Turn::Waiting { since: Duration::ZERO };
            }
            return Ok(headers);
        }
        let expected = match &self.reading {
            Reading::Direct => chain.locate(&batch.parent).map(|parent| parent.id.hash),
            Reading::First { marks, .. } => marks.back().copied(),
            Reading::Second { last, .. } => Some(*last),
        };
        if expected != Some(batch.parent) {
            // An announcement may lead nowhere. An answer does only if no block is shared at all.
            if headers.len() > HEADERS_PER_ANNOUNCEMENT && matches!(self.turn, Turn::Asked { .. }) {
                if !matches!(self.reading, Reading::Direct) {
                    // The peer has left the branch that was being read.
                    self.rest(now + ASK_EVERY);
                    return Ok(Vec::new());
                }
                return Err(Fault::OtherChain);
            }
            self.want_more(now);
            return Ok(Vec::new());
        }
        // Having the floor, it keeps it.
        self.turn = Turn::Waiting { since: Duration::ZERO };
        self.is_ahead = self.judge(&batch, chain, now)?;
        Ok(if self.is_ahead { headers } else { Vec::new() })
    }

    fn judge(&mut self, batch: &Batch, chain: &HeaderChain, now: Duration) -> Result<bool, Fault> {
        let is_known = chain.locate(&batch.last).is_some();
        match std::mem::replace(&mut self.reading, Reading::Direct) {
            Reading::First { fork, mut marks, work } if !is_known => {
                let work = work + batch.work;
                if self.is_enough(work, chain) {
                    self.reading = Reading::Second { last: fork, marks };
                } else if !batch.is_full {
                    self.is_forked = true;
                    self.finish(Some(work), chain, now)?;
                } else if marks.len() * HEADERS_PER_MESSAGE
                    < Params::of(chain.network()).headers_to_prove
                {
                    marks.push_back(batch.last);
                    self.reading = Reading::First { fork, marks, work };
                } else {
                    return Err(Fault::LowWork);
                }
                Ok(false)
            }
            // The work has been proved, so it does not matter who else adds these headers meanwhile.
            Reading::Second { mut marks, .. } => {
                if marks.pop_front() != Some(batch.last) {
                    // A reorganisation can do this too, so it is no proof of a lie.
                    self.rest(now + ASK_EVERY);
                    return Ok(false);
                }
                self.best = Some(batch.last);
                if !marks.is_empty() {
                    self.reading = Reading::Second { last: batch.last, marks };
                }
                self.is_forked = false;
                Ok(!is_known)
            }
            _ => self.judge_directly(batch, is_known, chain, now),
        }
    }

    fn judge_directly(
        &mut self,
        batch: &Batch,
        is_known: bool,
        chain: &HeaderChain,
        now: Duration,
    ) -> Result<bool, Fault> {
        let (parent, below) = (chain.locate(&batch.parent).zip(chain.chain_work(&batch.parent)))
            .ok_or(Fault::OtherChain)?;
        let work = below + batch.work;
        let accepted = !is_known && self.is_enough(work, chain);
        self.is_forked = !accepted && !chain.locate(&batch.last).is_some_and(|it| it.best);
        if accepted || is_known {
            self.note_best(batch.last, work, chain);
        } else {
            self.note_best(batch.shared, chain.chain_work(&batch.shared).unwrap_or(below), chain);
        }
        if !batch.is_full {
            self.finish(Some(work), chain, now)?;
        } else if self.reached.replace(parent.id.height) >= Some(parent.id.height) {
            // The same headers again. Asking on could go round in circles.
            self.rest(now + ASK_EVERY);
        } else if is_known {
            // Another peer is ahead with the same headers, and one is enough.
            self.turn = Turn::Waiting { since: now };
        } else if !accepted {
            let marks = [batch.last].into();
            (self.reading, self.reached) =
                (Reading::First { fork: batch.parent, marks, work }, None);
        }
        Ok(accepted)
    }

    /// The peer has no more headers, and its chain ends with this much work.
    fn finish(
        &mut self,
        work: Option<Work>,
        chain: &HeaderChain,
        now: Duration,
    ) -> Result<(), Fault> {
        self.rest(now + ASK_EVERY);
        if work.ok_or(Fault::OtherChain)? < minimum_work(chain) && !self.named {
            return Err(Fault::LowWork);
        }
        self.finished_once = true;
        Ok(())
    }

    fn is_enough(&self, work: Work, chain: &HeaderChain) -> bool {
        Some(work) > tip_work(chain) && (self.named || work >= minimum_work(chain))
    }

    fn note_best(&mut self, hash: BlockHash, work: Work, chain: &HeaderChain) {
        if Some(work) >= self.best.and_then(|best| chain.chain_work(&best)) {
            self.best = Some(hash);
        }
    }

    fn want_more(&mut self, now: Duration) {
        if matches!(self.turn, Turn::Idle { .. }) {
            self.turn = Turn::Waiting { since: now };
        }
    }
}

impl Batch {
    /// `None` for an empty message.
    fn check(headers: &[Header], chain: &HeaderChain) -> Result<Option<Self>, Fault> {
        let Some(parent) = headers.first().map(|it| it.prev_blockhash) else { return Ok(None) };
        let easiest = chain.network().to_bitcoin().params().max_attainable_target;
        let (mut last, mut work) = (parent, Work::from_le_bytes([0; 32]));
        // Work takes a 256-bit division, and targets seldom change.
        for run in headers.chunk_by(|a, b| a.bits == b.bits) {
            let target = Target::from_compact(run[0].bits);
            for header in run {
                if std::mem::replace(&mut last, header.block_hash()) != header.prev_blockhash {
                    return Err(Fault::Protocol("its headers do not link up"));
                }
                if target > easiest || !target.is_met_by(last) {
                    return Err(Fault::Header(HeaderError::ProofOfWork));
                }
            }
            let each = target.to_work();
            work = run.iter().fold(work, |sum, _| sum + each);
        }
        let known = headers.partition_point(|it| chain.locate(&it.block_hash()).is_some());
        let shared = headers.get(known).map_or(last, |it| it.prev_blockhash);
        Ok(Some(Self { parent, shared, last, work, is_full: headers.len() >= HEADERS_PER_MESSAGE }))
    }
}

fn tip_work(chain: &HeaderChain) -> Option<Work> {
    chain.chain_work(&chain.tip()?.hash)
}

/// Work is counted from the base, and a checkpoint already says which chain is meant.
fn minimum_work(chain: &HeaderChain) -> Work {
    match chain.base().height {
        0 => Params::of(chain.network()).minimum_work(),
        _ => Work::from_le_bytes([0; 32]),
    }
}
