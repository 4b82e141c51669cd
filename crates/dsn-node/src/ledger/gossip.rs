//! Judging gossiped transactions before they are forwarded.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use dsn_chain::Verdict;
use dsn_wire::TransactionAnnouncement;
use prost::Message;

use super::{BEHIND, Intent, PATIENCE, Verifier};
use crate::{
    net::{MessageAcceptance, Net},
    peers::Bans,
    protocol::Topic,
    runtime::Counters,
};

pub(crate) struct Relay {
    pub verifier: Arc<Verifier>,
    pub net: Net,
    pub bans: Bans,
    pub counters: Arc<Counters>,
}

impl Relay {
    /// One at a time, so that a parent is admitted, and forwarded, before its child.
    pub(crate) async fn run(self) {
        let mut inbox = self.net.subscribe(Topic::Transactions).await;
        let mut patience = PATIENCE;
        while let Some(message) = inbox.recv().await {
            let announced =
                TransactionAnnouncement::decode(message.data.clone()).unwrap_or_default();
            // Whatever is wrapped around a transaction would travel at its fee.
            if announced.encoded_len() != message.data.len() && !announced.transaction.is_empty() {
                self.net.judge(message, MessageAcceptance::Ignore).await;
                continue;
            }
            let judgement =
                self.verifier.judge(announced.transaction, Intent::Admit, patience).await;
            // A node that is far behind does not wait again for each message.
            patience = if judgement.verdict == BEHIND { Duration::ZERO } else { PATIENCE };
            tracing::debug!(peer = %message.from, ?judgement, "a transaction was gossiped");

            let counters = &self.counters;
            let (counter, acceptance) = match judgement.verdict {
                Verdict::Valid { .. } => (&counters.valid_transactions, MessageAcceptance::Accept),
                Verdict::Invalid(reason) if reason.blames_sender() => {
                    self.bans
                        .ban(message.from, format!("relayed an invalid transaction: {reason}"));
                    (&counters.invalid_transactions, MessageAcceptance::Reject)
                }
                Verdict::Invalid(_) => (&counters.invalid_transactions, MessageAcceptance::Ignore),
                Verdict::Unknown(_) => (&counters.unknown_transactions, MessageAcceptance::Ignore),
            };
            counter.fetch_add(1, Ordering::Relaxed);
            self.net.judge(message, acceptance).await;
        }
    }
}
