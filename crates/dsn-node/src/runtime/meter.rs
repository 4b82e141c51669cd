//! The rate of a long sync or repair, and the time that it has left.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

/// Rates are taken over this long, so that one slow peer does not swing them.
const MEMORY: Duration = Duration::from_secs(600);
const SAMPLE_EVERY: Duration = Duration::from_secs(1);

/// How a sync or a repair is going, over the last ten minutes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Progress {
    /// The rate of downloading.
    pub bytes_per_second: u64,
    /// The time until the end at this rate. Absent while nothing is getting done.
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Copy)]
struct Sample {
    at: Instant,
    work: u64,
    downloaded: u64,
}

#[derive(Default)]
pub(crate) struct Meter(VecDeque<Sample>);

impl Meter {
    /// Notes how much `work` is left, and the total `downloaded` so far.
    pub(crate) fn record(&mut self, at: Instant, work: u64, downloaded: u64) {
        // A new repair is another job, which the old rate says nothing about.
        if work == 0 || self.0.back().is_some_and(|last| work > last.work + last.work / 8) {
            self.0.clear();
        }
        while self.0.get(1).is_some_and(|second| at - second.at > MEMORY) {
            self.0.pop_front();
        }
        if work > 0 && self.0.back().is_none_or(|last| at - last.at >= SAMPLE_EVERY) {
            self.0.push_back(Sample { at, work, downloaded });
        }
    }

    pub(crate) fn progress(&self, now: Instant, work: u64, downloaded: u64) -> Option<Progress> {
        let first = self.0.front().filter(|first| work > 0 && now - first.at >= SAMPLE_EVERY)?;
        let (seconds, done) = ((now - first.at).as_secs_f64(), first.work.saturating_sub(work));
        Some(Progress {
            bytes_per_second: (downloaded.saturating_sub(first.downloaded) as f64 / seconds) as u64,
            seconds_left: (done > 0).then(|| (seconds * work as f64 / done as f64).ceil() as u64),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_the_rate_and_starts_afresh_with_a_new_job() {
        let (mut meter, start) = (Meter::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        meter.record(at(0), 1000, 0);
        let progress = meter.progress(at(10), 900, 5000).unwrap();
        assert_eq!((progress.bytes_per_second, progress.seconds_left), (500, Some(90)));
        meter.record(at(20), 4000, 6000);
        assert_eq!(meter.progress(at(30), 4000, 6000).unwrap().seconds_left, None);
        assert_eq!(meter.progress(at(40), 0, 9000), None);
    }
}
