//! What the operator is told when Bitcoin peers are connected, and still fall short.

use std::time::Duration;

use dsn_chain::{HeaderChain, Network};
use dsn_node::Problem;

use crate::{Host, protocol::client::Shortfall};

/// Blocks are dated up to two hours off, and an hour without one is common.
const SUSPECT_AGE: Duration = Duration::from_secs(4 * 3600);
/// With a tip this old, Bitcoin Core counts itself as still downloading.
const STALE_AGE: Duration = Duration::from_secs(24 * 3600);

/// A node that follows a bitcoind does not depend on its peers for the tip, so for that it is never
/// severe.
pub(super) fn stale_chain(
    chain: &HeaderChain,
    has_validator: bool,
    unix_time: Duration,
) -> Option<Problem> {
    // On regtest the operator makes the blocks.
    let tip = chain.tip().filter(|_| chain.network() != Network::Regtest)?;
    let age =
        unix_time.checked_sub(Duration::from_secs(chain.header_at(tip.height)?.time.into()))?;
    let hours = age.as_secs() / 3600;
    let shown = if hours < 48 { format!("{hours} hours") } else { format!("{} days", hours / 24) };
    let message = format!(
        "The newest block, {}, is {shown} old, and no Bitcoin peer has a newer one. Check that each \
         --bitcoin-peer is in sync or add --bitcoin-seeds, and check this machine's clock.",
        tip.height
    );
    let is_severe = age > STALE_AGE && !has_validator;
    (age > SUSPECT_AGE).then(|| Problem::new("stale-chain", message, is_severe))
}

pub(super) fn lacking(peer: &Host, shortfall: &Shortfall) -> Problem {
    const CURE: &str = "Name another peer with --bitcoin-peer, or add --bitcoin-seeds.";
    let (cause, cure) = match shortfall {
        Shortfall::Withholds(fault) => (fault.to_string(), fault.cure()),
        Shortfall::Forked(last) => (format!("it is on another fork after block {last}"), CURE),
        Shortfall::Behind(last) => (format!("its chain ends at block {last}"), CURE),
        Shortfall::Pruned(first) => (format!("it is pruned below block {first}"), CURE),
    };
    let message = format!("Some blocks cannot be had from Bitcoin peers ({peer}: {cause}). {cure}");
    Problem::new("bitcoin-blocks-lacking", message, false)
}
