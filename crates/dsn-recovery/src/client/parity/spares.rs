//! Asking spare holders of pieces in the place of slow ones.
//!
//! Any holder can stand in for any other, so there is no need to wait until one is late. Asking a
//! spare proves nothing against the first holder, and whichever pieces come first are used.

use std::time::Duration;

use super::timings::Timings;
use crate::client::{job::Job, outbox::Outbox, peers::Peers};

/// How often to look whether responses have begun. A caller may report that only when it is woken.
const WATCH_EVERY: Duration = Duration::from_millis(10);

/// Lets the job ask spares in the place of slow holders. Returns when to look again.
pub(in crate::client) fn watch_for_slow_holders<P: Copy>(
    job: &mut Job,
    outbox: &mut Outbox,
    peers: &Peers<P>,
    timings: &Timings,
    now: Duration,
) -> Option<Duration> {
    let mut next = None;
    for request in outbox.requests_mut().filter(|it| it.watched && !it.slow && !it.late) {
        let slow_at = timings.slow_at(request, peers.latency(request.peer));
        if slow_at.is_some_and(|at| at <= now) {
            request.slow = true;
            job.parity.stop_counting_on(request.peer);
            job.planned = None;
        } else {
            let watch = (!request.begun).then_some(now + WATCH_EVERY);
            next = [next, slow_at, watch].into_iter().flatten().min();
        }
    }
    next
}
