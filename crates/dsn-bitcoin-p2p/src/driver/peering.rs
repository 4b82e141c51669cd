//! The handle to a node's part in Bitcoin's network.

use std::{fmt, net::SocketAddr};

use dsn_node::{Node, Proxy};
use tokio::sync::watch;
use tokio_util::sync::DropGuard;

use crate::{
    Config, Error, Host,
    driver::{
        client::{self, Availability},
        context::Context,
        listen, server,
    },
    protocol::params::Params,
};

/// A node's connections to Bitcoin peers. They end when it is dropped, or the node shuts down.
pub struct Peering {
    listen_address: Option<SocketAddr>,
    availability: Option<watch::Receiver<Availability>>,
    _stop: DropGuard,
}

impl fmt::Debug for Peering {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Peering")
            .field("listen_address", &self.listen_address)
            .finish_non_exhaustive()
    }
}

impl Peering {
    /// Opens the port and starts dialling. The node is not synced until the first peers have shown
    /// their chains, or have failed.
    ///
    /// # Errors
    ///
    /// If the port cannot be opened, seeds are asked for on a network that has none, an onion
    /// address is given that cannot be reached, or a setting would go around the node's proxy.
    pub async fn start(node: &Node, mut config: Config) -> Result<Self, Error> {
        let network = node.network();
        if let Some(seeds) = config.seeds.as_mut().filter(|seeds| seeds.names.is_empty()) {
            seeds.names = Params::of(network).seeds.iter().copied().map(Host::named).collect();
            if seeds.names.is_empty() {
                return Err(Error::NoSeeds(network));
            }
        }
        check_routes(&config, node.proxy().is_some())?;
        let context = Context::new(node);
        let stop = context.stop.clone().drop_guard();
        let mut listen_address = None;
        if let Some(host) = &config.listen {
            let failed = |cause| Error::Listen { host: host.on(network), cause };
            let listeners = listen((&*host.name, host.port(network))).await.map_err(failed)?;
            let address = *listen_address.insert(listeners[0].local_addr().map_err(failed)?);
            context.roster.update(|status| status.listen = Some(address.to_string()));
            server::start(&context, listeners, config.validator.clone());
        }
        let mut availability = None;
        if !config.peers.is_empty() || config.seeds.is_some() {
            availability = Some(
                client::start(&context, config.peers, config.seeds, config.validator.is_some())
                    .await,
            );
        }
        context.relay_transactions();
        node.show_bitcoin(context.roster.clone());
        Ok(Self { listen_address, availability, _stop: stop })
    }

    /// Where the server listens, if there is one.
    pub fn listen_address(&self) -> Option<SocketAddr> {
        self.listen_address
    }

    /// Waits until the node has its peers' headers: all of them, or else enough to ask for the
    /// block at `height`.
    ///
    /// # Errors
    ///
    /// If no peer has shown a chain that blocks can be asked of.
    pub async fn headers_synced(&self, height: Option<u32>) -> Result<(), Error> {
        /// Far deeper than any reorganisation, so the rest of the headers will not change it.
        const BURIED: u32 = 1000;
        let mut availabilities =
            self.availability.clone().ok_or(Error::NoPeer("none was named".into()))?;
        let is_enough = |availability: &Availability| {
            let reached = availability.heights.as_ref().and_then(|it| it.end().checked_sub(BURIED));
            !availability.catching_up || height.is_some_and(|height| Some(height) <= reached)
        };
        let availability =
            availabilities.wait_for(is_enough).await.map(|it| it.clone()).unwrap_or_default();
        availability.heights.map(drop).ok_or(Error::NoPeer(availability.last_fault))
    }
}

/// Refuses what would hand an onion's name to DNS, or go around the proxy.
fn check_routes(config: &Config, has_proxy: bool) -> Result<(), Error> {
    let seeds = config.seeds.iter().flat_map(|seeds| &seeds.names);
    let direct = config.peers.iter().chain(seeds).filter(|_| !has_proxy);
    if let Some(host) = direct.chain(&config.listen).find(|it| it.is_onion()) {
        return Err(Error::Onion(host.clone()));
    }
    if let Some(host) = config.listen.as_ref().filter(|it| has_proxy && !Proxy::is_local(&it.name))
    {
        return Err(Error::ListenBesideProxy(host.clone()));
    }
    let has_dns = config.seeds.as_ref().is_some_and(|seeds| seeds.dns.is_some());
    if has_dns && has_proxy { Err(Error::DnsBesideProxy) } else { Ok(()) }
}
