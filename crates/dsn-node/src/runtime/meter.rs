//! The rate of a long sync or repair, and the time that it has left.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

/// Rates are taken over this long, so that one slow peer does not swing them.
const MEMORY: Duration = Duration::from_secs(600);
const SAMPLE_EVERY: Duration = Duration::from_secs(1);
/// When nothing has got done for this long, the rate before that promises nothing.
const STUCK_AFTER: Duration = Duration::from_secs(60);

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
pub(crate) struct Meter {
    samples: VecDeque<Sample>,
    /// The work that was left at the last look, and when it last shrank.
    moved: Option<(u64, Instant)>,
}

impl Meter {
    /// Notes how much `work` is left, and the total `downloaded` so far.
    pub(crate) fn record(&mut self, at: Instant, work: u64, downloaded: u64) {
        let unmoved = self.moved.filter(|(left, _)| *left <= work);
        self.moved = Some((work, unmoved.map_or(at, |(_, since)| since)));
        // A new repair is another job, which the old rate says nothing about.
        if work == 0 || self.samples.back().is_some_and(|last| work > last.work + last.work / 8) {
            self.samples.clear();
        }
        while self.samples.get(1).is_some_and(|second| at - second.at > MEMORY) {
            self.samples.pop_front();
        }
        if work > 0 && self.samples.back().is_none_or(|last| at - last.at >= SAMPLE_EVERY) {
            self.samples.push_back(Sample { at, work, downloaded });
        }
    }

    pub(crate) fn progress(&self, now: Instant, work: u64, downloaded: u64) -> Option<Progress> {
        let first =
            self.samples.front().filter(|first| work > 0 && now - first.at >= SAMPLE_EVERY)?;
        let (seconds, done) = ((now - first.at).as_secs_f64(), first.work.saturating_sub(work));
        let is_moving =
            done > 0 && self.moved.is_some_and(|(left, at)| work < left || now - at < STUCK_AFTER);
        Some(Progress {
            bytes_per_second: (downloaded.saturating_sub(first.downloaded) as f64 / seconds) as u64,
            seconds_left: is_moving.then(|| (seconds * work as f64 / done as f64).ceil() as u64),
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

    #[test]
    fn a_job_that_is_stuck_has_no_time_left_until_it_moves_again() {
        let (mut meter, start) = (Meter::default(), Instant::now());
        let at = |millis| start + Duration::from_millis(millis);
        // The last step comes too soon after the one before it to be sampled.
        for (time, work) in [(0, 1000), (10_000, 901), (10_100, 900)] {
            meter.record(at(time), work, 0);
        }
        let left = |time, work| meter.progress(at(time), work, 0).unwrap().seconds_left;
        assert!(left(20_000, 900).is_some());
        assert_eq!(left(80_000, 900), None);
        assert!(left(80_000, 899).is_some());
    }
}
