//! Naming what is wrong with the node itself.

use crate::{
    Problem,
    history::History,
    swarm::{Neighbour, View},
};
use dsn_chain::Network;

pub(super) fn find(view: &View, neighbours: &[Neighbour], is_client: bool) -> Vec<Problem> {
    let history = &view.history;
    let own = [
        (!is_client).then(|| no_source(view, neighbours)).flatten(),
        wrong_clock(view),
        shared_identity(view),
        over_budget(history),
    ];
    history.sources.problems().into_iter().chain(own.into_iter().flatten()).collect()
}

fn no_source(view: &View, neighbours: &[Neighbour]) -> Option<Problem> {
    let history = &view.history;
    let is_unstarted = history.is_unstarted() || history.tip().is_none();
    let has_blocks = |it: &Neighbour| it.advert().tip.is_some_and(|tip| tip.height > 0);
    // On regtest the operator makes the blocks.
    let has_source = history.network == Network::Regtest
        || history.is_loading()
        || history.has_validator
        || !history.sources.is_empty()
        || neighbours.iter().any(has_blocks);
    let message = "This node has no source of new blocks. Give it --bitcoin-seeds or --bitcoin-peer \
                   to use Bitcoin's network, --bitcoind to follow your own node, or --bootstrap to \
                   join a swarm.";
    (!has_source).then(|| Problem::new("no-source", message.into(), is_unstarted))
}

fn wrong_clock(view: &View) -> Option<Problem> {
    let hours = |seconds: u64| format!("{:.1} hours", seconds as f64 / 3600.0);
    let stalled = view.history.future.lead(view.history.tip());
    let finding = match (stalled, view.peers.clock_lead()) {
        (Some(lead), _) => format!(
            "The next block is dated {} ahead, so the node cannot take it",
            hours(lead.as_secs())
        ),
        (None, Some(lead)) => {
            let side = if lead > 0 { "ahead of" } else { "behind" };
            format!("Most peers' clocks are {} {side} this one", hours(lead.unsigned_abs()))
        }
        (None, None) => return None,
    };
    // Peers alone could be the ones that are wrong.
    Some(Problem::new(
        "wrong-clock",
        format!("{finding}. Check this machine's clock."),
        stalled.is_some(),
    ))
}

fn shared_identity(view: &View) -> Option<Problem> {
    let addresses = view.peers.twin.addresses()?;
    // Whoever can sign these has the node's key.
    let place = addresses.first().map_or(String::new(), |address| format!(", at {address}"));
    let message = format!(
        "Another node uses this node's identity{place}, so peers ask each for what the other holds. \
         Stop one of them, delete identity.key in its data directory, and start it again."
    );
    Some(Problem::new("shared-identity", message, true))
}

fn over_budget(history: &History) -> Option<Problem> {
    let (plan, affordable) = (history.plan(), history.stock.borrow().affordable?);
    let (is_full, used) = (history.is_full(), history.store.disk_bytes() * 100 / plan.budget?.0);
    let effect = if is_full { "It fetches only new blocks" } else { "It will outgrow it" };
    let message = format!(
        "The data directory takes {used}% of --disk, and cannot shrink until enough other nodes \
         hold the rest of its run. {effect}. Raise --disk, or add DSNs."
    );
    (is_full || plan.kept().len() > affordable)
        .then(|| Problem::new("over-budget", message, is_full))
}
