//! Judging pieces that come after their block is whole.
//!
//! Spare holders often finish a block before everyone has answered. A liar must not get away just
//! because it was the slower one.

use dsn_codec::parity::{self, Root, Span, WHOLE_UP_TO};
use dsn_wire::RecoveryAnswer;

use super::collected::read;
use crate::{
    Lie,
    client::{Recovery, job::Job},
};

/// Checks an answer for `span` of the block whose root is `truth`.
pub(super) fn judge(truth: Root, span: Span, answer: &RecoveryAnswer) -> Result<(), Lie> {
    let root = match answer.data.len() {
        _ if answer.absent => return Ok(()),
        0 => read(span, answer)?.root(),
        1..=WHOLE_UP_TO => parity::encode(&answer.data, []).0,
        _ => return Err(Lie::Excess("bytes")),
    };
    if root == truth { Ok(()) } else { Err(Lie::Pieces) }
}

impl<P: Copy> Recovery<P> {
    /// Whether pieces are still on their way for a target that is done. They are of no more use, but
    /// a caller that goes on handing in responses, and polling, hears of the liars among them.
    pub fn has_stragglers(&self) -> bool {
        self.jobs_awaiting_pieces().any(|place| self.true_roots.contains_key(&place))
    }

    fn jobs_awaiting_pieces(&self) -> impl Iterator<Item = usize> {
        let queries = self.outbox.requests().flat_map(|(_, request)| &request.queries);
        queries.filter(|it| it.ask.span.is_some()).map(|it| it.job)
    }

    /// Keeps the root of a job that has ended, if some of its pieces have yet to come.
    pub(in crate::client) fn expect_stragglers(&mut self, place: usize, job: &mut Job) {
        if let Some(truth) = &mut job.parity.truth
            && self.jobs_awaiting_pieces().any(|it| it == place)
        {
            self.true_roots.insert(place, truth.root());
        }
    }

    /// The lie in an answer for a job that has ended, if it shows one.
    pub(in crate::client) fn judge_straggler(
        &self,
        place: usize,
        span: Option<Span>,
        answer: &RecoveryAnswer,
    ) -> Option<Lie> {
        judge(*self.true_roots.get(&place)?, span?, answer).err()
    }
}
