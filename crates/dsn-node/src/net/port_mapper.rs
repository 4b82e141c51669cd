//! Keeping the node's ports forwarded for as long as it runs.

use std::{sync::Arc, time::Duration};

use dsn_chain::Network;
use tokio::sync::Mutex;

use super::presence::PortMappingStatus;
use super::{
    handle::{Command, Net},
    presence::Reachability,
    router::{Mapping, Router},
};
use crate::runtime::Runtime;

pub(crate) struct PortMapper {
    net: Net,
    /// A router does not say that it has restarted, so this is how long a port may stay closed.
    renewal: Duration,
    mappings: Mutex<Vec<Mapping>>,
}

impl PortMapper {
    pub(crate) fn new(network: Network, net: Net) -> Self {
        net.port_mapping.send_replace(Some(PortMappingStatus::default()));
        let renewal = Duration::from_secs(if network == Network::Regtest { 3 } else { 60 });
        Self { net, renewal, mappings: Mutex::default() }
    }

    pub(crate) async fn run(self: Arc<Self>, runtime: Runtime) {
        drop(self.net.presence.subscribe().wait_for(|it| it.ready).await);
        while let Ok(router) = runtime.blocking(&(), |()| Router::find()).await {
            let mut mappings = self.mappings.lock().await;
            let error = self.tend(router, &mut mappings).await.err();
            self.publish(&mappings, error);
            if self.net.presence.borrow().reachability != Reachability::Public {
                for port in mappings.iter().map(|it| it.outside) {
                    self.net.send(Command::Probe(port.address())).await;
                }
            }
            drop(mappings);
            tokio::time::sleep(self.renewal).await;
        }
    }

    async fn tend(
        &self,
        router: Result<Router, String>,
        mappings: &mut Vec<Mapping>,
    ) -> Result<(), String> {
        mappings.retain(|it| Ok(&it.router) == router.as_ref());
        let (router, ports) = (router?, self.net.presence.borrow().ports.clone());
        let mut outcome = Ok(());
        if ports.is_empty() {
            return Err("the node listens on no IPv4 address that a router could forward to".into());
        }
        for port in ports {
            if let Some(at) = mappings.iter().position(|it| it.inside == port) {
                if mappings[at].renew().await.is_ok() {
                    continue;
                }
                mappings.remove(at);
            }
            outcome = outcome.and(router.map(port).await.map(|it| mappings.push(it)));
        }
        outcome
    }

    fn publish(&self, mappings: &[Mapping], error: Option<String>) {
        let outside = |is_udp| {
            mappings.iter().find(|it| it.outside.is_udp == is_udp).map(|it| it.outside.number.get())
        };
        let method = mappings.first().map(|it| it.method().to_owned());
        let status =
            PortMappingStatus { method, tcp_port: outside(false), udp_port: outside(true), error };
        if self.net.port_mapping.borrow().as_ref() == Some(&status) {
            return;
        }
        match &status.error {
            Some(error) => tracing::warn!("--map-port: {error}; still trying"),
            None => tracing::info!(
                method = status.method,
                tcp = status.tcp_port,
                udp = status.udp_port,
                "the router forwards this node's ports"
            ),
        }
        self.net.port_mapping.send_replace(Some(status));
    }

    /// Closes the ports at the router, once [`run`](Self::run) has stopped.
    pub(crate) async fn release(&self) {
        let mappings = std::mem::take(&mut *self.mappings.lock().await);
        for removed in futures::future::join_all(mappings.into_iter().map(Mapping::remove)).await {
            if let Err(error) = removed {
                tracing::warn!("the router keeps a port open until its lease ends: {error}");
            }
        }
    }
}
