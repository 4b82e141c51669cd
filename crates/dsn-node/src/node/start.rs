//! Builds a node's parts, gives each what it uses, and starts their tasks.

use std::{io, sync::Arc};

use dsn_policy::planner::ScrubPace;
use libp2p::{PeerId, identity::Keypair, metrics::Registry};
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::mpsc;

use super::{
    month::Month,
    open::{Opened, open},
};
use crate::{
    Config, Error,
    custody::{Auditor, Steward, watch_awaited},
    disk::Disk,
    ledger::{Finder, FullIndex, Index, Relay, Verifier, follower},
    net::{Net, PortMapper, Worker, WorkerParts, check_routes},
    peers::{Adverts, Bans, Dialler, Hello, Meeting, Memory, RollCall, View},
    read::{ClientCache, Fetcher, Local, ReadAhead, Reader, Recoveries, Sources},
    report::{NodeMetrics, Reporter},
    runtime::{Counters, Runtime, Signals},
    serve::Server,
    spread::{Board, Collector},
    sync::{Filler, HeaderGossip, HeaderSync, Readiness, Stretch},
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
    pub local: Arc<Local>,
    pub memory: Arc<Memory>,
    pub net: Net,
    pub month: Month,
    pub port_mapper: Option<Arc<PortMapper>>,
    pub view: View,
    pub readiness: Readiness,
    pub steward: Arc<Steward>,
    pub recoveries: Arc<Recoveries>,
    pub ahead: Arc<ReadAhead>,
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

pub(super) async fn start(config: Config, mode: Mode) -> Result<Parts, Error> {
    check_routes(&config)?;
    let (net, commands) = Net::new(&config)?;
    let (config, runtime) = (Arc::new(config), Runtime::current());
    let is_client = matches!(mode, Mode::Client { .. });
    let scrub = (!is_client).then(|| ScrubPace::new(&config.patience()));
    let opened = runtime.blocking(&config, move |config| open(config, scrub)).await??;
    let Opened { chain, disk, memory, identity } = opened;
    let key = Keypair::ed25519_from_bytes(identity).map_err(|error| Error::System {
        context: "cannot use the identity key",
        cause: io::Error::other(error),
    })?;
    let (peers, memory) = (Arc::new(memory.peers(&config)), Arc::new(memory));
    let peer_id = key.public().to_peer_id();
    let (sources, counters) = (Arc::<Sources>::default(), Arc::<Counters>::default());
    let readiness = Readiness::new(&config, chain.clone(), disk.clone(), sources.clone());
    let local = Arc::new(Local::new(chain.clone(), disk.contents.clone(), sources.clone()));
    let has_keeper = !is_client && disk.snapshot().plan.placement.layer().is_some();

    /// A struct whose bare fields are clones of the variables of the same names.
    macro_rules! part {
        ($Part:ident { $($cloned:ident),* $(; $($field:ident: $value:expr),*)? }) => {
            $Part { $($cloned: $cloned.clone(),)* $($($field: $value),*)? }
        };
    }
    let month = part!(Month { disk; allowance: net.allowance.clone() });
    runtime.blocking(&month, Month::load).await?;
    let view = part!(View { peers, chain, disk, sources; presence: net.presence.subscribe() });
    let bans = part!(Bans { peers, memory, disk, net, runtime; ban_time: config.ban_time });
    let reader = part!(Reader { local; fetcher: part!(Fetcher { view, net, bans, runtime }) });
    let steward = Arc::new(Steward::new(
        &config,
        peer_id,
        view.clone(),
        readiness.clone(),
        net.allowance.clone(),
        counters.clone(),
    ));
    let orders = steward.orders.subscribe();
    let adverts = Arc::new(part!(Adverts {
        config, key, view, orders, peers, net, bans, runtime; latest: Mutex::default()
    }));
    let hello = Arc::new(part!(Hello {
        is_client, adverts, view, net, runtime;
        discovery: config.discovery, joined: readiness.joined.clone(), introducers: Mutex::default()
    }));
    let index = Arc::new(Index::new(config.txindex, local.clone(), disk.clone(), runtime.clone()));
    let verifier =
        Verifier::new(local.clone(), disk.clone(), readiness.clone(), net.clone(), runtime.clone());
    let verifier = Arc::new(verifier);
    let open_cache =
        |(config, disk): &(Arc<Config>, Arc<Disk>)| ClientCache::open(config, disk.clone());
    let cache = Arc::new(runtime.blocking(&(config.clone(), disk.clone()), open_cache).await?);
    let recoveries = Arc::new(Recoveries::new(reader.clone(), counters.clone()));
    let ahead = Arc::new(ReadAhead::new(reader.clone(), recoveries.clone(), cache.clone()));
    let full_index = (config.full_index && !is_client).then(|| {
        Arc::new(part!(FullIndex { chain, disk, ahead, runtime; stalled: Mutex::default() }))
    });
    let reporter = Arc::new(part!(Reporter {
        config, is_client, peer_id, peers, view, readiness, verifier, index, full_index, cache,
        orders, net, counters;
        meter: Mutex::default(), takers_meter: Mutex::default(), bitcoin: Mutex::default(),
        replays: Mutex::default()
    }));

    let mut registry = Registry::default();
    registry.register_collector(Box::new(NodeMetrics(Arc::downgrade(&reporter))));
    let board = Arc::new(Board::new(local.clone(), peers.clone()));
    let server =
        Arc::new(part!(Server { local, hello, index, board, peers, net; turns: Mutex::default() }));
    let worker = part!(WorkerParts {
        config, key, net, peers, counters, runtime; commands: commands, responder: server
    });
    runtime.supervise("network worker", Worker::new(worker, &mut registry)?.run());

    let (header_hints, hints) = mpsc::channel(64);
    let dialler = part!(Dialler { config, is_client, peers, net; probes: has_keeper });
    runtime.supervise("dialler", dialler.run());
    if let Some(swarm) = config.swarm.clone() {
        let meeting = part!(Meeting { config, is_client, peers, chain, net; joined: readiness.joined.clone() });
        runtime.supervise("search for the swarm", meeting.run(swarm));
    }
    let port_mapper =
        config.map_port.then(|| Arc::new(PortMapper::new(config.network, net.clone())));
    if let Some(mapper) = port_mapper.clone() {
        runtime.supervise("port mapper", mapper.run(runtime.clone()));
    }
    runtime.supervise("memory of peers", bans.clone().run());
    runtime.supervise("roll call", Arc::new(part!(RollCall { hello, peers, net, runtime })).run());
    let header_sync = part!(HeaderSync { chain, peers, readiness, net, bans, runtime });
    runtime.supervise("header sync", header_sync.run(hints));
    if !is_client {
        let gossip =
            part!(HeaderGossip { chain, readiness, header_hints, net, bans, counters, runtime });
        let gossip = Arc::new(gossip);
        runtime.supervise("header listener", gossip.clone().receive());
        runtime.supervise("header announcer", gossip.announce());
        runtime.supervise("advert listener", adverts.clone().receive());
        runtime.supervise("advertiser", adverts.announce());
        let tips = Signals::default().and(chain.tips());
        runtime.supervise("disk owner", disk.clone().run(tips, runtime.clone()));
        runtime.supervise("source watcher", sources.watch());
        runtime.supervise(
            "awaited blocks",
            watch_awaited(view.clone(), readiness.clone(), runtime.clone()),
        );
        runtime.supervise("count of the month", month.clone().run(runtime.clone()));
        runtime.supervise("progress meter", reporter.clone().follow_progress());
        runtime.supervise("alarm log", reporter.clone().log_alarms(runtime.clone()));
        let filler = Arc::new(part!(Filler { disk, reader, readiness, orders, counters, runtime }));
        runtime.supervise("filler of new blocks", filler.clone().run(Stretch::Newest));
        let collector = part!(Collector { board, filler, peers, net, bans });
        runtime.supervise("collector of slices", collector.run(readiness.signals()));
        runtime.supervise("filler of old blocks", filler.run(Stretch::Older));
        runtime.supervise("ledger", follower::run(verifier.clone()));
        runtime
            .supervise("transaction relay", part!(Relay { verifier, net, bans, counters }).run());
        if config.txindex {
            runtime.supervise("transaction index", index.clone().run());
        }
        if let Some(index) = full_index.clone() {
            runtime.supervise("index of the whole chain", index.run());
        }
        runtime.supervise("cache of blocks", cache.run(runtime.clone()));
    }
    if has_keeper {
        let auditor = Arc::new(Auditor::new(hello, reader.clone()));
        runtime.supervise("keeper", steward.clone().run(auditor, runtime.clone()));
    }
    Ok(Parts {
        ahead,
        recoveries,
        finder: Finder::new(reader, index, full_index),
        peer_id,
        runtime,
        local,
        memory,
        net,
        month,
        port_mapper,
        view,
        readiness,
        steward,
        verifier,
        reporter,
        registry,
        _mode: mode,
    })
}
