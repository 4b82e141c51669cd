//! What is left of the monthly caps, and which transfers that still allows.
//!
//! Enough to follow the tip until the month ends is held back. Long transfers stop a tenth of the
//! cap before that, which leaves something for single blocks.

use std::{
    num::NonZeroU64,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use dsn_chain::{BlockId, Network};
use dsn_policy::planner::Layout;
use serde::{Deserialize, Serialize};
use time::{OffsetDateTime, Time};
use tokio::sync::watch;

use crate::{Config, Error, Problem, error::size, runtime::unix_time};

const DAY: u64 = 24 * 3600;
/// Transfers that have begun still finish, and may come to this much.
const UNDER_WAY_BYTES: u64 = 16_000_000;
/// A clock that shows an earlier year has not been set yet.
const FIRST_YEAR: i32 = 2025;

/// What a transfer is for, from the last to be stopped to the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    /// One of the newest blocks.
    Tip,
    /// One old block.
    Single,
    /// Many old blocks.
    Bulk,
}

impl Need {
    /// What the block at `height` counts as, given whether it is one of many.
    pub(crate) fn of(height: u32, tip: Option<BlockId>, is_long: bool) -> Self {
        match tip {
            Some(tip) if height.saturating_add(Layout::NEWEST) > tip.height => Self::Tip,
            _ if is_long => Self::Bulk,
            _ => Self::Single,
        }
    }
}

/// The first need that is no longer met in each direction. So is every need after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Levels {
    upload: Option<Need>,
    download: Option<Need>,
}

impl Levels {
    pub(crate) fn may_upload(self, need: Need) -> bool {
        self.upload.is_none_or(|stopped| need < stopped)
    }

    pub(crate) fn may_download(self, need: Need) -> bool {
        self.download.is_none_or(|stopped| need < stopped)
    }

    /// A relayed byte is both received and sent.
    pub(crate) fn may_relay(self) -> bool {
        self.may_upload(Need::Bulk) && self.may_download(Need::Bulk)
    }

    /// Whether peers should take their long transfers elsewhere.
    pub(crate) fn is_sparing(self) -> bool {
        !self.may_upload(Need::Bulk)
    }
}

/// The traffic of this calendar month, by UTC.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MonthStatus {
    /// When the counts start again, in seconds since 1970.
    pub ends_at: u64,
    /// What the node has sent.
    pub upload: MonthlyUse,
    /// What the node has received.
    pub download: MonthlyUse,
}

/// One direction of a month's traffic.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MonthlyUse {
    /// The bytes so far.
    pub used_bytes: u64,
    /// The cap, if there is one.
    pub cap_bytes: Option<u64>,
    /// What the cap has stopped: `long-transfers`, `old-blocks` or `all-blocks`.
    pub stopped: Option<String>,
}

struct Direction {
    flag: &'static str,
    cap: Option<u64>,
    /// What following the tip takes in a day.
    daily: u64,
    used: AtomicU64,
}

impl Direction {
    fn stopped(&self, seconds_left: u64) -> Option<Need> {
        let cap = self.cap?;
        let (left, held_back) =
            (cap.saturating_sub(self.used.load(Relaxed)), self.daily * seconds_left / DAY);
        let limits = [
            (0, Need::Tip),
            (held_back, Need::Single),
            (held_back + (cap / 10).max(UNDER_WAY_BYTES), Need::Bulk),
        ];
        limits.into_iter().find(|(limit, _)| left <= *limit).map(|(_, need)| need)
    }

    fn status(&self, stopped: Option<Need>) -> MonthlyUse {
        let stopped = stopped.map(|need| match need {
            Need::Bulk => "long-transfers".into(),
            Need::Single => "old-blocks".into(),
            Need::Tip => "all-blocks".into(),
        });
        MonthlyUse { used_bytes: self.used.load(Relaxed), cap_bytes: self.cap, stopped }
    }

    fn problem(&self, stopped: Option<Need>) -> Option<Problem> {
        let (flag, cap, need) = (self.flag, size(self.cap?), stopped?);
        let (state, effect) = match need {
            Need::Bulk => ("nearly used up", "long transfers wait"),
            Need::Single => ("nearly used up", "all but the newest blocks wait"),
            Need::Tip => ("used up", "all blocks wait, and only headers are followed,"),
        };
        let message = format!(
            "The {cap} of {flag} are {state}, so {effect} until the month ends or the cap is raised."
        );
        Some(Problem::new("monthly-cap", message, false))
    }
}

pub(crate) struct Allowance {
    upload: Direction,
    download: Direction,
    /// The end of the month that is being counted.
    ends_at: AtomicU64,
    levels: watch::Sender<Levels>,
}

impl Allowance {
    pub(crate) fn new(config: &Config) -> Result<Self, Error> {
        let (sent, received) = match config.network {
            Network::Mainnet => (150_000_000, 400_000_000),
            Network::Regtest => (10_000, 10_000),
            _ => (15_000_000, 40_000_000),
        };
        let direction = |flag, cap: Option<NonZeroU64>, daily: u64| match cap.map(u64::from) {
            Some(cap) if cap < 31 * daily => Err(Error::CapTooSmall { flag, least: 31 * daily }),
            cap => Ok(Direction { flag, cap, daily, used: AtomicU64::new(0) }),
        };
        Ok(Self {
            upload: direction("--monthly-upload", config.monthly_upload, sent)?,
            download: direction("--monthly-download", config.monthly_download, received)?,
            ends_at: AtomicU64::new(0),
            levels: watch::Sender::default(),
        })
    }

    pub(crate) fn count(&self, sent: usize, received: usize) {
        self.upload.used.fetch_add(sent as u64, Relaxed);
        self.download.used.fetch_add(received as u64, Relaxed);
    }

    /// Adds what an earlier run counted. If that was in another month, it is dropped again.
    pub(crate) fn resume(&self, earlier: &MonthStatus) {
        self.ends_at.store(earlier.ends_at, Relaxed);
        self.upload.used.fetch_add(earlier.upload.used_bytes, Relaxed);
        self.download.used.fetch_add(earlier.download.used_bytes, Relaxed);
    }

    pub(crate) fn levels(&self) -> Levels {
        self.review(unix_time().as_secs())
    }

    pub(crate) fn changes(&self) -> watch::Receiver<Levels> {
        self.levels.subscribe()
    }

    pub(crate) fn status(&self) -> MonthStatus {
        let levels = self.levels();
        MonthStatus {
            ends_at: self.ends_at.load(Relaxed),
            upload: self.upload.status(levels.upload),
            download: self.download.status(levels.download),
        }
    }

    pub(crate) fn problems(&self) -> impl Iterator<Item = Problem> {
        let levels = self.levels();
        self.upload.problem(levels.upload).into_iter().chain(self.download.problem(levels.download))
    }

    fn review(&self, now: u64) -> Levels {
        self.levels.send_if_modified(|levels| {
            let before = *levels;
            if let Some(end) = end_of_month(now) {
                // A clock that was set back keeps the counts.
                if (1..end).contains(&self.ends_at.swap(end, Relaxed)) {
                    self.upload.used.store(0, Relaxed);
                    self.download.used.store(0, Relaxed);
                    *levels = Levels::default();
                }
            }
            let left = self.ends_at.load(Relaxed).saturating_sub(now).min(31 * DAY);
            // What has stopped stays stopped. Less is held back with every second, and peers would
            // otherwise be told to come and go all the time.
            levels.upload = levels.upload.into_iter().chain(self.upload.stopped(left)).min();
            levels.download = levels.download.into_iter().chain(self.download.stopped(left)).min();
            *levels != before
        });
        *self.levels.borrow()
    }
}

fn end_of_month(now: u64) -> Option<u64> {
    let now = OffsetDateTime::from_unix_timestamp(now.try_into().ok()?).ok()?;
    let last_day = now.replace_day(now.month().length(now.year())).ok()?;
    let start = u64::try_from(last_day.replace_time(Time::MIDNIGHT).unix_timestamp()).ok()?;
    (now.year() >= FIRST_YEAR).then_some(start + DAY)
}

#[cfg(test)]
mod tests {
    use super::*;

    const GB: usize = 1_000_000_000;
    /// date -u -d 2028-03-01 +%s, after a leap day
    const MARCH: u64 = 1_835_481_600;

    fn capped(download: usize) -> Result<Allowance, Error> {
        let mut config = Config::new("", Network::Mainnet);
        config.monthly_download = NonZeroU64::new(download as u64);
        Allowance::new(&config)
    }

    #[test]
    fn long_transfers_stop_first_and_the_tip_last() {
        let (allowance, now) = (capped(100 * GB).unwrap(), MARCH - 10 * DAY);
        // Ten days hold back 4 GB.
        let stopped = [85, 1, 9, 1, 3, 1].map(|more| {
            allowance.count(1000 * GB, more * GB);
            allowance.review(now).download
        });
        let (bulk, single) = (Some(Need::Bulk), Some(Need::Single));
        assert_eq!(stopped, [None, bulk, bulk, single, single, Some(Need::Tip)]);
        assert!(!allowance.review(now).is_sparing(), "the other direction has no cap");
    }

    #[test]
    fn only_a_new_month_starts_the_count_again() {
        let allowance = capped(100 * GB).unwrap();
        allowance.count(0, 87 * GB);
        for now in [MARCH - 10 * DAY, 0, MARCH - 1] {
            assert_eq!(allowance.review(now).download, Some(Need::Bulk), "{now}");
        }
        assert_eq!(allowance.review(MARCH), Levels::default());
        assert_eq!(allowance.download.used.load(Relaxed), 0);
    }

    #[test]
    fn a_cap_that_cannot_follow_the_tip_is_refused() {
        let error = capped(12 * GB).err().unwrap().to_string();
        assert!(error.contains("--monthly-download") && error.contains("12.4 GB"), "{error}");
    }
}
