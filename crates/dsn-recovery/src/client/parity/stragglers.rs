//! Judging pieces that come after their block is whole.
//!
//! Spare holders often finish a block before everyone has answered. A liar must not get away just
//! because it was the slower one.

use std::collections::BTreeMap;

use dsn_codec::parity::{self, Root, Span, WHOLE_UP_TO};
use dsn_wire::RecoveryAnswer;

use super::collected::read;
use crate::{
    Lie,
    client::{
        job::Job,
        outbox::{JobQuery, Outbox},
    },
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

/// The true roots of the jobs that were done before all their pieces had come, by the job's place.
#[derive(Debug, Default)]
pub(in crate::client) struct Stragglers(BTreeMap<usize, Root>);

fn jobs_awaiting_pieces(outbox: &Outbox) -> impl Iterator<Item = usize> {
    let queries = outbox.requests().flat_map(|(_, request)| &request.queries);
    queries.filter(|it| it.ask.span.is_some()).map(|it| it.job)
}

impl Stragglers {
    pub(in crate::client) fn are_on_their_way(&self, outbox: &Outbox) -> bool {
        jobs_awaiting_pieces(outbox).any(|place| self.0.contains_key(&place))
    }

    /// Keeps the root of a job that has ended, if some of its pieces have yet to come.
    pub(in crate::client) fn expect(&mut self, place: usize, job: &mut Job, outbox: &Outbox) {
        if let Some(truth) = &mut job.parity.truth
            && jobs_awaiting_pieces(outbox).any(|it| it == place)
        {
            self.0.insert(place, truth.root());
        }
    }

    /// The lie in an answer for a job that has ended, if it shows one.
    pub(in crate::client) fn lie_in(
        &self,
        query: &JobQuery,
        answer: &RecoveryAnswer,
    ) -> Option<Lie> {
        judge(*self.0.get(&query.job)?, query.ask.span?, answer).err()
    }
}
