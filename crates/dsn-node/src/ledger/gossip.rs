//! Judging gossiped transactions before they are forwarded.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use dsn_chain::Verdict;
use dsn_wire::TransactionAnnouncement;
use prost::Message;

use super::{BEHIND, Intent, PATIENCE, judge};
use crate::{
    net::{MessageAcceptance, Topic},
    shared::Shared,
};

/// One at a time, so that a parent is admitted, and forwarded, before its child.
pub(super) async fn receive(shared: Arc<Shared>) {
    let mut inbox = shared.net.subscribe(Topic::Transactions).await;
    let mut patience = PATIENCE;
    while let Some(message) = inbox.recv().await {
        let announced = TransactionAnnouncement::decode(message.data.clone()).unwrap_or_default();
        // Whatever is wrapped around a transaction would travel at its fee.
        if announced.encoded_len() != message.data.len() && !announced.transaction.is_empty() {
            shared.net.judge(message, MessageAcceptance::Ignore).await;
            continue;
        }
        let judgement = judge(&shared, announced.transaction, Intent::Admit, patience).await;
        // A node that is far behind does not wait again for each message.
        patience = if judgement.verdict == BEHIND { Duration::ZERO } else { PATIENCE };
        tracing::debug!(peer = %message.from, ?judgement, "a transaction was gossiped");

        let counters = &shared.counters;
        let (counter, acceptance) = match judgement.verdict {
            Verdict::Valid { .. } => (&counters.valid_transactions, MessageAcceptance::Accept),
            Verdict::Invalid(reason) if reason.blames_sender() => {
                shared.ban(message.from, format!("relayed an invalid transaction: {reason}"));
                (&counters.invalid_transactions, MessageAcceptance::Reject)
            }
            Verdict::Invalid(_) => (&counters.invalid_transactions, MessageAcceptance::Ignore),
            Verdict::Unknown(_) => (&counters.unknown_transactions, MessageAcceptance::Ignore),
        };
        counter.fetch_add(1, Ordering::Relaxed);
        shared.net.judge(message, acceptance).await;
    }
}
