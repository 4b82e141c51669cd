//! The jobs of one recovery, in the order of their targets.

use super::{job::Job, outbox::JobQuery};
use crate::Progress;

#[derive(Debug)]
pub(super) struct Jobs {
    /// A job keeps its place, by which its queries name it. `None` once it has ended.
    places: Vec<Option<Box<Job>>>,
    first: usize,
    /// The progress of those that have ended.
    ended: Progress,
}

impl Jobs {
    pub(super) fn new(jobs: impl Iterator<Item = Job>) -> Self {
        let places = jobs.map(|job| Some(Box::new(job))).collect();
        Self { places, first: 0, ended: Progress::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.places.len()
    }

    /// The place of the first job that has not ended.
    pub(super) fn first(&self) -> usize {
        self.first
    }

    pub(super) fn have_all_ended(&self) -> bool {
        self.first == self.len()
    }

    pub(super) fn get_mut(&mut self, place: usize) -> Option<&mut Job> {
        self.places.get_mut(place)?.as_deref_mut()
    }

    pub(super) fn open(&self) -> impl Iterator<Item = &Job> {
        self.places[self.first..].iter().filter_map(Option::as_deref)
    }

    pub(super) fn open_mut(&mut self) -> impl Iterator<Item = &mut Job> {
        self.places[self.first..].iter_mut().filter_map(Option::as_deref_mut)
    }

    /// Whether there is only one target, and somebody is waiting for it. Time then matters more than
    /// a few bytes.
    pub(super) fn is_urgent(&self) -> bool {
        matches!(&self.places[..], [Some(job)] if !job.target.in_bulk)
    }

    pub(super) fn end(&mut self, place: usize) -> Option<Box<Job>> {
        let job = self.places[place].take()?;
        job.add_progress(&mut self.ended);
        while self.places.get(self.first).is_some_and(Option::is_none) {
            self.first += 1;
        }
        Some(job)
    }

    pub(super) fn progress(&self) -> Progress {
        let mut total = self.ended;
        self.open().for_each(|job| job.add_progress(&mut total));
        total
    }

    pub(super) fn stop_awaiting(&mut self, queries: &[JobQuery]) {
        for query in queries {
            if let Some(job) = self.get_mut(query.job) {
                job.stop_awaiting(&query.ask);
            }
        }
    }
}
