//! What a node does by itself. Each module is one loop or one kind of answer.

mod adverts;
mod dialler;
mod filler;
mod header_gossip;
mod header_sync;
pub(crate) mod hello;
pub(crate) mod serve;
mod spot_check;
mod steward;

use std::sync::Arc;

use libp2p::PeerId;
use tokio::sync::mpsc;

use crate::shared::Shared;

pub(crate) fn start(shared: &Arc<Shared>, header_hints: mpsc::Receiver<PeerId>) {
    shared.spawn(dialler::run(shared.clone()));
    shared.spawn(header_sync::run(shared.clone(), header_hints));
    if shared.is_client {
        return;
    }
    shared.spawn(header_gossip::receive(shared.clone()));
    shared.spawn(header_gossip::announce(shared.clone()));
    shared.spawn(adverts::receive(shared.clone()));
    shared.spawn(adverts::announce(shared.clone()));
    shared.spawn(filler::run(shared.clone()));
    crate::ledger::start(shared);
    if shared.history.plan().uses_sectors() {
        shared.spawn(steward::run(shared.clone()));
    }
}
