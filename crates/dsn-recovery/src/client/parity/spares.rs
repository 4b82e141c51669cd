//! Asking spare holders of pieces in the place of slow ones.
//!
//! Any holder can stand in for any other, so there is no need to wait until one is late. Asking a
//! spare proves nothing against the first holder, and whichever pieces come first are used.

use std::time::Duration;

use crate::client::Recovery;

/// How often to look whether responses have begun. A caller may report that only when it is woken.
const WATCH_EVERY: Duration = Duration::from_millis(10);

impl<P: Copy> Recovery<P> {
    /// Lets the job ask spares in the place of slow holders. Returns when to look again.
    pub(in crate::client) fn watch_for_slow_holders(&mut self, now: Duration) -> Option<Duration> {
        let [Some(job)] = &mut self.jobs[..] else { return None };
        let mut next = None;
        for request in self.outbox.requests_mut().filter(|it| it.watched && !it.slow && !it.late) {
            let slow_at = self.timings.slow_at(request, self.peers.latency(request.peer));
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
}
