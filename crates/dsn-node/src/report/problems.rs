//! Naming what is wrong with the node itself.

use dsn_chain::Network;

use crate::{
    Problem,
    peers::{Neighbour, View},
};

pub(super) fn find(view: &View, neighbours: &[Neighbour], needs_source: bool) -> Vec<Problem> {
    let own = [
        needs_source.then(|| no_source(view, neighbours)).flatten(),
        wrong_clock(view),
        shared_identity(view),
    ];
    view.sources.problems().into_iter().chain(own.into_iter().flatten()).collect()
}

fn no_source(view: &View, neighbours: &[Neighbour]) -> Option<Problem> {
    let chain = &view.chain;
    let is_unstarted = chain.is_unstarted() || chain.tip().is_none();
    let has_blocks = |it: &Neighbour| it.advert().tip.is_some_and(|tip| tip.height > 0);
    // On regtest the operator makes the blocks.
    let has_source = chain.network == Network::Regtest
        || chain.has_validator
        || !view.sources.is_empty()
        || neighbours.iter().any(has_blocks);
    let message = "This node has no source of new blocks. Give it --bitcoin-seeds or --bitcoin-peer \
                   to use Bitcoin's network, --bitcoind to follow your own node, or --bootstrap to \
                   join a swarm.";
    (!has_source).then(|| Problem::new("no-source", message.into(), is_unstarted))
}

fn wrong_clock(view: &View) -> Option<Problem> {
    let hours = |seconds: u64| format!("{:.1} hours", seconds as f64 / 3600.0);
    let stalled = view.chain.future.lead(view.chain.tip());
    let finding = match (stalled, view.peers.read(|table| table.clock_lead())) {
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
