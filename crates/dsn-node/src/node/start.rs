//! Builds a node's parts, gives each what it uses, and starts their tasks.

use std::{io, sync::Arc};

use libp2p::{PeerId, identity::Keypair, metrics::Registry};
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::mpsc;

use crate::{
    Config, Error,
    history::History,
    ledger::{Finder, Index, Relay, Verifier, follower},
    net::{Net, Worker, WorkerParts},
    peers::Peers,
    protocol::address,
    report::{NodeMetrics, Reporter},
    runtime::{Counters, Meter, Runtime},
    swarm::{Bans, Fetcher, Joining, Recoveries, View},
    tasks::{
        adverts::Adverts,
        dialler::Dialler,
        filler::{Filler, Stretch},
        header_gossip::HeaderGossip,
        header_sync::HeaderSync,
        hello::Hello,
        roll_call::RollCall,
        serve::Server,
        steward::{Auditor, Steward},
        stocktaking::Stocktaking,
    },
};

/// What a process joins the swarm for.
pub(super) enum Mode {
    /// It stores history, and serves it.
    Storing,
    /// It only recovers blocks. Its data directory goes when it does.
    Client { _scratch: TempDir },
}

/// The parts that [`Node`](super::Node)'s methods use. Dropping it stops the node.
pub(super) struct Parts {
    pub peer_id: PeerId,
    pub runtime: Runtime,
    pub history: Arc<History>,
    pub peers: Arc<Peers>,
    pub net: Net,
    pub view: View,
    pub joining: Joining,
    pub steward: Arc<Steward>,
    pub recoveries: Arc<Recoveries>,
    pub verifier: Arc<Verifier>,
    pub finder: Finder,
    pub reporter: Arc<Reporter>,
    pub registry: Registry,
    _mode: Mode,
}

impl Drop for Parts {
    fn drop(&mut self) {
        self.runtime.stop.cancel();
    }
}

/// Opens the data directory. It blocks.
fn open(config: &Config) -> Result<(History, Peers, Keypair), Error> {
    let history = History::open(config)?;
    let key = Keypair::ed25519_from_bytes(history.store.identity()).map_err(|error| {
        Error::System { context: "cannot use the identity key", cause: io::Error::other(error) }
    })?;
    let peers = Peers::load(&history.store, config.network)?;
    Ok((history, peers, key))
}

pub(super) async fn start(config: Config, mode: Mode) -> Result<Parts, Error> {
    let mut given = config.bootstrap.iter().chain(&config.announce);
    if let Some(bad) = given.find(|it| !address::is_dialable(it)) {
        return Err(Error::Address(bad.clone()));
    }
    let (config, runtime) = (Arc::new(config), Runtime::current());
    let (history, peers, key) = runtime.blocking(&config, |config| open(config)).await??;
    let (history, peers) = (Arc::new(history), Arc::new(peers));
    let (peer_id, is_client) = (key.public().to_peer_id(), matches!(mode, Mode::Client { .. }));
    let (net, commands) = Net::new(&config);
    let (joining, counters) = (Joining::new(&config), Arc::<Counters>::default());

    /// A struct whose bare fields are clones of the variables of the same names.
    macro_rules! part {
        ($Part:ident { $($cloned:ident),* $(; $($field:ident: $value:expr),*)? }) => {
            $Part { $($cloned: $cloned.clone(),)* $($($field: $value),*)? }
        };
    }
    let view = part!(View { peers, history; presence: net.presence.subscribe() });
    let bans = part!(Bans { peers, history, net, runtime; ban_time: config.ban_time });
    let fetcher = part!(Fetcher { view, net, bans, runtime });
    let steward =
        Arc::new(Steward::new(&config, peer_id, view.clone(), joining.clone(), counters.clone()));
    let (orders, meter) = (steward.orders.subscribe(), Arc::<Mutex<Meter>>::default());
    let adverts = Arc::new(part!(Adverts {
        config, key, history, orders, peers, net, bans, runtime; latest: Mutex::default()
    }));
    let hello = Arc::new(part!(Hello {
        is_client, adverts, view, joining, net, runtime; discovery: config.discovery
    }));
    let index = Arc::new(Index::new(config.txindex, history.clone(), runtime.clone()));
    let verifier =
        Arc::new(Verifier::new(history.clone(), joining.clone(), net.clone(), runtime.clone()));
    let reporter = Arc::new(part!(Reporter {
        config,
        is_client,
        peer_id,
        history,
        peers,
        view,
        joining,
        verifier,
        index,
        meter,
        counters;
        bitcoin: Mutex::default()
    }));

    let mut registry = Registry::default();
    registry.register_collector(Box::new(NodeMetrics(Arc::downgrade(&reporter))));
    let server =
        Arc::new(part!(Server { history, hello, index, peers, net; turns: Mutex::default() }));
    let worker = part!(WorkerParts {
        config, key, net, peers, counters, runtime; commands: commands, responder: server
    });
    runtime.spawn(Worker::new(worker, &mut registry)?.run());

    let (header_hints, hints) = mpsc::channel(64);
    runtime
        .spawn(Arc::new(part!(Dialler { config, is_client, history, peers, net, runtime })).run());
    runtime.spawn(Arc::new(part!(RollCall { hello, peers, net, runtime })).run());
    runtime.spawn(part!(HeaderSync { history, peers, joining, net, bans, runtime }).run(hints));
    if !is_client {
        let headers = Arc::new(part!(HeaderGossip {
            history,
            joining,
            header_hints,
            net,
            bans,
            counters,
            runtime
        }));
        runtime.spawn(headers.clone().receive());
        runtime.spawn(headers.announce());
        runtime.spawn(adverts.clone().receive());
        runtime.spawn(adverts.announce());
        runtime.spawn(part!(Stocktaking { history, joining, counters, meter, runtime }).run());
        let filler = Arc::new(part!(Filler { history, fetcher, joining, orders, counters }));
        runtime.spawn(filler.clone().run(Stretch::Newest));
        runtime.spawn(filler.run(Stretch::Older));
        runtime.spawn(follower::run(verifier.clone()));
        runtime.spawn(part!(Relay { verifier, net, bans, counters }).run());
        if config.txindex {
            runtime.spawn(index.clone().run());
        }
        if history.plan().placement.layer().is_some() {
            runtime.spawn(steward.clone().run(Arc::new(Auditor::new(hello, fetcher.clone()))));
        }
    }
    Ok(Parts {
        recoveries: Arc::new(Recoveries::new(fetcher.clone(), counters)),
        finder: Finder::new(fetcher, index),
        peer_id,
        runtime,
        history,
        peers,
        net,
        view,
        joining,
        steward,
        verifier,
        reporter,
        registry,
        _mode: mode,
    })
}
