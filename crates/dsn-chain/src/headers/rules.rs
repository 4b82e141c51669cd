//! The consensus rules for one header, given its ancestors.
//!
//! After a checkpoint the ancestors run out early. Each rule then allows whatever some history
//! before the checkpoint would have allowed.
//!
//! | What a checkpoint lacks | What is checked instead |
//! |---|---|
//! | Some of the last 11 times | The lowest median that the known ones permit |
//! | The first block of the period | The new target is within a factor of 4 of the last one |
//! | On testnets, any block of the period at its real difficulty | The network's limit alone |
//!
//! A checkpoint at a multiple of 2,016 lacks only the times.
//!
//! A chain of cheap headers stops at the first height for which its network has a floor of work. A
//! floor does not apply if the checkpoint is past half its height. Beyond the last floor, and on
//! signet and regtest, only the rules on time bound the length of a chain.

use std::ops::RangeInclusive;

use bitcoin::block::Header;
use bitcoin::params::Params;
use bitcoin::{BlockHash, CompactTarget, Target, Work};

use crate::{BlockId, Network};

const PERIOD: u32 = 2016;
const SPACING: u32 = 600;
const MAX_FUTURE_SECONDS: u64 = 2 * 60 * 60;
const MEDIAN_SPAN: usize = 11;

/// Why a header was not added.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeaderError {
    /// Its parent is not known. Such headers are not kept.
    #[error("its parent {parent} is not known")]
    UnknownParent {
        /// The hash that it names.
        parent: BlockHash,
    },
    /// Its hash is above its target, or the target is one that the network never allows.
    #[error("it lacks proof of work for this network")]
    ProofOfWork,
    /// Its target is not the one that follows from its ancestors.
    #[error("its target {bits:#010x} is wrong for height {height}")]
    WrongTarget {
        /// Its height.
        height: u32,
        /// Its target, in compact form.
        bits: u32,
    },
    /// It is dated no later than the median of its last 11 ancestors, or breaks BIP94's bound.
    #[error("its time {time} is before {earliest}, the earliest that its ancestors allow")]
    TimeTooOld {
        /// Its time.
        time: u32,
        /// The earliest valid time.
        earliest: u64,
    },
    /// It is dated more than two hours ahead. It may be accepted later.
    #[error("it is dated {seconds} s in the future; check this machine's clock")]
    TimeTooNew {
        /// How far ahead it is.
        seconds: u64,
    },
    /// Its version was retired by BIP34, BIP66 or BIP65.
    #[error("its version {0} is obsolete at its height")]
    Version(i32),
    /// Its chain has far less work than the network's is known to have had at this height.
    #[error("its chain has too little work at height {height} to be this network's")]
    TooLittleWork {
        /// Its height.
        height: u32,
    },
    /// Its height would be 2³¹ or more.
    #[error("its height is out of range; check the checkpoint")]
    TooHigh,
}

impl HeaderError {
    /// Whether it breaks a consensus rule, so that no honest peer would send it.
    pub fn is_invalid(&self) -> bool {
        matches!(
            self,
            Self::ProofOfWork
                | Self::WrongTarget { .. }
                | Self::TimeTooOld { .. }
                | Self::Version(_)
        )
    }
}

/// What the rules need of an ancestor.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    pub(super) time: u32,
    pub(super) bits: CompactTarget,
}

/// Remembers the last answer: it takes a 256-bit division, and targets seldom change.
#[derive(Default)]
pub(super) struct WorkCache(Option<(CompactTarget, Work)>);

impl WorkCache {
    pub(super) fn work(&mut self, bits: CompactTarget) -> Work {
        match self.0 {
            Some((known, work)) if known == bits => work,
            _ => self.0.insert((bits, Target::from_compact(bits).to_work())).1,
        }
    }
}

pub(super) struct Rules {
    network: Network,
    params: Params,
    easiest: CompactTarget,
}

impl Rules {
    pub(super) fn new(network: Network) -> Self {
        let params = Params::new(network.to_bitcoin());
        Self { network, easiest: params.max_attainable_target.to_compact_lossy(), params }
    }

    pub(super) fn check_proof(&self, header: &Header, hash: BlockHash) -> Result<(), HeaderError> {
        // Negative and overflowing targets do not survive the round trip, and the retarget rule
        // only ever yields ones that do.
        let target = (header.bits.to_consensus() >> 24 <= 32).then(|| header.target());
        target
            .filter(|target| target.to_compact_lossy() == header.bits)
            .filter(|target| *target <= self.params.max_attainable_target && target.is_met_by(hash))
            .map(drop)
            .ok_or(HeaderError::ProofOfWork)
    }

    /// `ancestors` yields the parent first.
    pub(super) fn check_in_context<I: Iterator<Item = Stamp>>(
        &self,
        header: &Header,
        height: u32,
        parent: Stamp,
        ancestors: impl Fn() -> I,
        now: u64,
    ) -> Result<(), HeaderError> {
        if !self.target_is_right(header, height, parent, ancestors()) {
            return Err(HeaderError::WrongTarget { height, bits: header.bits.to_consensus() });
        }
        let mut earliest = u64::from(*median_time_bounds(height - 1, ancestors()).start()) + 1;
        if self.network == Network::Testnet4 && height.is_multiple_of(PERIOD) {
            // BIP94, against the time warp.
            earliest = earliest.max(parent.time.saturating_sub(SPACING).into());
        }
        if u64::from(header.time) < earliest {
            return Err(HeaderError::TimeTooOld { time: header.time, earliest });
        }
        let version = header.version.to_consensus();
        let forks = self.network.forks();
        let retired = [(forks.bip34, 2), (forks.bip66, 3), (forks.bip65, 4)];
        if retired.into_iter().any(|(from, least)| height >= from && version < least) {
            return Err(HeaderError::Version(version));
        }
        match u64::from(header.time).saturating_sub(now) {
            seconds if seconds > MAX_FUTURE_SECONDS => Err(HeaderError::TimeTooNew { seconds }),
            _ => Ok(()),
        }
    }

    fn target_is_right(
        &self,
        header: &Header,
        height: u32,
        parent: Stamp,
        mut ancestors: impl Iterator<Item = Stamp>,
    ) -> bool {
        if self.params.no_pow_retargeting {
            return header.bits == self.easiest;
        }
        if height.is_multiple_of(PERIOD) {
            return self.retarget_is_right(header, parent, ancestors.nth(PERIOD as usize - 1));
        }
        if !self.params.allow_min_difficulty_blocks {
            return header.bits == parent.bits;
        }
        if header.time.saturating_sub(parent.time) > 2 * SPACING {
            return header.bits == self.easiest;
        }
        // The period's real target: that of the last block that did not use the exception above.
        (ancestors.zip((0..height).rev()))
            .find(|(stamp, height)| stamp.bits != self.easiest || height.is_multiple_of(PERIOD))
            .is_none_or(|(stamp, _)| header.bits == stamp.bits)
    }

    /// `first` and `last` are the two ends of the period before `header`.
    fn retarget_is_right(&self, header: &Header, last: Stamp, first: Option<Stamp>) -> bool {
        let scale = |bits, seconds: u32| {
            CompactTarget::from_next_work_required(bits, seconds.into(), &self.params)
        };
        // BIP94 scales the first block's target, which the 20-minute exception cannot touch.
        let bip94 = self.network == Network::Testnet4;
        match first {
            Some(first) => {
                let bits = if bip94 { first.bits } else { last.bits };
                header.bits == scale(bits, last.time.saturating_sub(first.time))
            }
            None if bip94 && last.bits == self.easiest => true,
            None => {
                let [hardest, easiest] = [0, u32::MAX].map(|span| scale(last.bits, span).into());
                RangeInclusive::<Target>::new(hardest, easiest).contains(&header.target())
            }
        }
    }

    /// Stops a chain of cheap headers at the first height where the real one is known to be far
    /// heavier. `work` is counted from `base`.
    pub(super) fn check_work(
        &self,
        base: BlockId,
        height: u32,
        work: Work,
    ) -> Result<(), HeaderError> {
        // Each power of two is at most a quarter of the real chain's work by that height.
        let exponent: usize = match (self.network, height) {
            (Network::Mainnet, 100_000) => 56,
            (Network::Mainnet, 200_000) => 66,
            (Network::Mainnet, 400_000) => 82,
            (Network::Mainnet, 800_000) => 92,
            (Network::Testnet3, 2_600_000) => 70,
            (Network::Testnet4, 50_000) => 66,
            _ => return Ok(()),
        };
        let mut floor = [0; 32];
        floor[exponent / 8] = 1 << (exponent % 8);
        // A late checkpoint hides too much of that work.
        if base.height <= height / 2 && work < Work::from_le_bytes(floor) {
            return Err(HeaderError::TooLittleWork { height });
        }
        Ok(())
    }
}

/// The least and the most that the median time past (BIP113) of the block at `height` can be.
/// `stamps` starts with that block's own. The two differ only just after a checkpoint.
pub(super) fn median_time_bounds(
    height: u32,
    stamps: impl Iterator<Item = Stamp>,
) -> RangeInclusive<u32> {
    let span = MEDIAN_SPAN.min(height as usize + 1);
    let mut times = [0; MEDIAN_SPAN];
    let known = times.iter_mut().zip(stamps).map(|(time, stamp)| *time = stamp.time).count();
    let times = &mut times[..known];
    // Oldest first, they are nearly in order already.
    times.reverse();
    times.sort_unstable();
    // The missing times might all be earlier than the known ones, or all later.
    let least = (span / 2).checked_sub(span - known).map_or(0, |at| times[at]);
    least..=times.get(span / 2).copied().unwrap_or(u32::MAX)
}

/// The median of the last 11 times, or of as many as there are.
pub(super) fn median_time(stamps: impl Iterator<Item = Stamp>) -> Option<u32> {
    let mut times: Vec<u32> = stamps.take(MEDIAN_SPAN).map(|stamp| stamp.time).collect();
    times.sort_unstable();
    times.get(times.len() / 2).copied()
}
