//! Judging one transaction: the cheap checks first, then disk reads, and scripts last.
//!
//! Transactions are judged one at a time. The script library reads the whole transaction again for
//! each signed input, so one with a thousand inputs holds up the others for a second or more.
//! Scripts run last, and stop at the first input that fails.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use bitcoin::absolute::LockTime;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxOut, Txid, relative};
use bytes::Bytes;

use super::pool::is_spendable;
use super::rules::price;
use super::standard::check_shape;
use super::table::Place;
use super::verdict::Refusal;
use super::verdict::require;
use super::{
    ChainView, Invalid, Judgement, Ledger, MempoolEntry, ScriptFlags, Unknown, Verdict,
    check_alone, check_scripts,
};
use crate::raw::{RawOutput, Reader};
use crate::{Block, MAX_BLOCK_BYTES};

const COINBASE_MATURITY: u32 = 100;

/// An unspent output.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Coin {
    /// Its amount and script.
    pub output: TxOut,
    /// The height of its block, or `None` if its transaction is in the mempool.
    pub height: Option<u32>,
    /// Whether a coinbase made it.
    pub coinbase: bool,
}

/// What a node knows of an output.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CoinState {
    /// It is unspent.
    Unspent(Coin),
    /// It is spent, or it never existed.
    Spent,
    /// The node cannot tell.
    Unknown(Unknown),
}

/// Where an input's output is.
enum Source {
    Window(Place),
    Mempool(TxOut),
}

impl Ledger {
    /// Judges a transaction for the block after the chain's tip, and changes nothing.
    pub fn check(&self, raw: &[u8], chain: &impl ChainView) -> Judgement {
        self.judge(raw, chain, 0).0
    }

    /// Judges a transaction and, if it is valid, adds it to the mempool.
    pub fn submit(&mut self, raw: &[u8], chain: &impl ChainView, now_unix: u64) -> Judgement {
        let (judgement, admission) = self.judge(raw, chain, now_unix);
        if let Some((entry, leaving)) = admission {
            self.mempool.insert(entry, &leaving);
        }
        judgement
    }

    /// Looks up one output at the chain's tip, or after the mempool if `with_mempool`.
    pub fn output(
        &self,
        outpoint: &OutPoint,
        with_mempool: bool,
        chain: &impl ChainView,
    ) -> CoinState {
        let find = || -> Result<Coin, Refusal> {
            self.next_height(chain)?;
            if with_mempool && self.mempool.spender(outpoint).is_some() {
                return Err(Invalid::MissingInput { outpoint: *outpoint }.into());
            }
            Ok(match self.source(outpoint, with_mempool)? {
                Source::Mempool(output) => Coin { output, height: None, coinbase: false },
                Source::Window(place) => Coin {
                    output: self.read_output(place, &mut None, chain)?,
                    height: Some(place.height),
                    coinbase: place.is_coinbase(),
                },
            })
        };
        match find() {
            Ok(coin) => CoinState::Unspent(coin),
            Err(Refusal::Invalid(_)) => CoinState::Spent,
            Err(Refusal::Unknown(reason)) => CoinState::Unknown(reason),
        }
    }

    /// Puts back an entry whose scripts and fee were checked on another chain, if it fits this one.
    pub(super) fn readmit(&mut self, entry: MempoolEntry, chain: &impl ChainView) {
        if let Ok(transaction) = bitcoin::consensus::deserialize(&entry.bytes)
            && self.check_context(&transaction, entry.txid, chain).is_ok()
            && let Ok(leaving) = self.mempool.make_way(&entry)
        {
            self.mempool.insert(entry, &leaving);
        }
    }

    fn judge(
        &self,
        raw: &[u8],
        chain: &impl ChainView,
        now: u64,
    ) -> (Judgement, Option<(MempoolEntry, BTreeSet<Txid>)>) {
        let txid = crate::txid(raw);
        match txid.ok_or(Invalid::Malformed.into()).and_then(|id| self.admit(raw, id, chain, now)) {
            Ok((entry, leaving)) => {
                let verdict = Verdict::Valid { fee: entry.fee, vsize: entry.vsize };
                (Judgement { txid, verdict }, Some((entry, leaving)))
            }
            Err(refusal) => (Judgement { txid, verdict: refusal.into() }, None),
        }
    }

    fn admit(
        &self,
        raw: &[u8],
        txid: Txid,
        chain: &impl ChainView,
        time: u64,
    ) -> Result<(MempoolEntry, BTreeSet<Txid>), Refusal> {
        require(raw.len() <= MAX_BLOCK_BYTES, Invalid::Oversize)?;
        // The framing is sound, so decoding fails only on the library's own size limits.
        let transaction = bitcoin::consensus::deserialize(raw).map_err(|_| Invalid::Oversize)?;
        check_alone(&transaction)?;
        check_shape(&transaction)?;
        let spent = self.read_outputs(self.check_context(&transaction, txid, chain)?, chain)?;
        let (fee, vsize) = price(&transaction, &spent)?;
        let next = self.pool.next();
        let bytes = Bytes::copy_from_slice(raw);
        let entry = MempoolEntry { txid, bytes, fee, vsize, time, height: next - 1 };
        let leaving = self.mempool.make_way(&entry)?;
        check_scripts(&transaction, &spent, ScriptFlags::at(self.network, next))?;
        Ok((entry, leaving))
    }

    /// The height of the next block, if the pool has reached the chain's tip.
    fn next_height(&self, chain: &impl ChainView) -> Result<u32, Unknown> {
        let current = self.pool.tip().is_some_and(|tip| chain.tip() == Some(tip));
        (current && !self.mempool_is_stale).then(|| self.pool.next()).ok_or(Unknown::Behind)
    }

    /// Every rule whose answer can change with the tip. Reads no block.
    fn check_context(
        &self,
        transaction: &Transaction,
        txid: Txid,
        chain: &impl ChainView,
    ) -> Result<Vec<Source>, Refusal> {
        let next = self.next_height(chain)?;
        let now = chain.median_time_bounds(next - 1);
        if transaction.is_lock_time_enabled() {
            match transaction.lock_time {
                LockTime::Blocks(last) => {
                    require(last.to_consensus_u32() < next, Invalid::NotFinal)?
                }
                LockTime::Seconds(last) => {
                    let last = last.to_consensus_u32();
                    check_elapsed(&(last..=last), 1, &now, Invalid::NotFinal)?;
                }
            }
        }
        require(self.mempool.get(&txid).is_none(), Invalid::AlreadyInMempool)?;
        let mut outputs = (0..transaction.output.len() as u32).map(|vout| OutPoint { txid, vout });
        if let Some(Place { height, .. }) = outputs.find_map(|outpoint| self.pool.get(&outpoint)) {
            return Err(Invalid::AlreadyConfirmed { height }.into());
        }

        let check_input = |index: usize| -> Result<Source, Refusal> {
            let input = &transaction.input[index];
            let source = self.source(&input.previous_output, true)?;
            let (height, coinbase) = match source {
                Source::Window(place) => (place.height, place.is_coinbase()),
                Source::Mempool(_) => (next, false),
            };
            let depth = next - height;
            require(!coinbase || depth >= COINBASE_MATURITY, Invalid::ImmatureCoinbase { depth })?;
            let locked = Invalid::SequenceLocked { input: index };
            match input.sequence.to_relative_lock_time().filter(|_| transaction.version.0 >= 2) {
                Some(relative::LockTime::Blocks(wait)) => {
                    require(depth >= wait.value().into(), locked)?;
                }
                Some(relative::LockTime::Time(wait)) if wait.value() > 0 => {
                    let since = chain.median_time_bounds(height.saturating_sub(1));
                    check_elapsed(&since, 512 * u64::from(wait.value()), &now, locked)?;
                }
                _ => {}
            }
            Ok(source)
        };
        // One bad input settles the matter, even if an earlier one is unknown.
        let mut sources = Vec::with_capacity(transaction.input.len());
        let mut doubt = None;
        for index in 0..transaction.input.len() {
            match check_input(index) {
                Ok(source) => sources.push(source),
                Err(Refusal::Unknown(reason)) => doubt = doubt.or(Some(reason)),
                Err(invalid) => return Err(invalid),
            }
        }
        doubt.map_or(Ok(sources), |reason| Err(reason.into()))
    }

    fn source(&self, outpoint: &OutPoint, with_mempool: bool) -> Result<Source, Refusal> {
        let outpoint = *outpoint;
        if let Some(parent) = self.mempool.get(&outpoint.txid).filter(|_| with_mempool) {
            let (_, output) = (parent.raw().outputs().nth(outpoint.vout as usize))
                .filter(|(_, output)| is_spendable(output.script))
                .ok_or(Invalid::MissingInput { outpoint })?;
            Ok(Source::Mempool(owned(&output)))
        } else if let Some(place) = self.pool.get(&outpoint) {
            Ok(Source::Window(place))
        } else if let Some(height) = self.pool.spent_at(&outpoint) {
            Err(Invalid::Spent { outpoint, height }.into())
        } else if self.pool.is_complete() {
            Err(Invalid::MissingInput { outpoint }.into())
        } else {
            Err(Unknown::OutsideWindow { outpoint, window_start: self.pool.start() }.into())
        }
    }

    /// Goes by height, so that each block is read once.
    fn read_outputs(
        &self,
        sources: Vec<Source>,
        chain: &impl ChainView,
    ) -> Result<Vec<TxOut>, Unknown> {
        let mut outputs = vec![TxOut::NULL; sources.len()];
        let mut places = Vec::new();
        for (index, source) in sources.into_iter().enumerate() {
            match source {
                Source::Mempool(output) => outputs[index] = output,
                Source::Window(place) => places.push((place, index)),
            }
        }
        places.sort_unstable_by_key(|(place, _)| place.height);
        let mut last = None;
        for (place, index) in places {
            outputs[index] = self.read_output(place, &mut last, chain)?;
        }
        Ok(outputs)
    }

    fn read_output(
        &self,
        place: Place,
        last: &mut Option<Block>,
        chain: &impl ChainView,
    ) -> Result<TxOut, Unknown> {
        let is_it = |block: &Block| block.id().height == place.height;
        *last = (last.take().filter(is_it))
            .or_else(|| self.recent.iter().find(|block| is_it(block)).cloned())
            .or_else(|| chain.block(place.height));
        let bytes = last.as_ref().ok_or(Unknown::Behind)?.bytes();
        Reader::new(bytes, place.offset()).output().as_ref().map(owned).ok_or(Unknown::Behind)
    }
}

fn owned(output: &RawOutput<'_>) -> TxOut {
    let script_pubkey = ScriptBuf::from_bytes(output.script.to_vec());
    TxOut { value: Amount::from_sat(output.value), script_pubkey }
}

/// Whether `seconds` lie between two times that may be known only within bounds.
fn check_elapsed(
    since: &RangeInclusive<u32>,
    seconds: u64,
    now: &RangeInclusive<u32>,
    or_else: Invalid,
) -> Result<(), Refusal> {
    let passed = |since: &u32, now: &u32| u64::from(*since) + seconds <= u64::from(*now);
    require(passed(since.start(), now.end()), or_else)?;
    if passed(since.end(), now.start()) { Ok(()) } else { Err(Unknown::BeforeCheckpoint.into()) }
}
