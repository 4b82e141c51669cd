//! Asking DNS seeds for the addresses of Bitcoin nodes.

use std::net::SocketAddr;

use dsn_chain::Network;
use futures::{StreamExt, stream::FuturesUnordered};
use hickory_resolver::{
    TokioResolver,
    config::{LookupIpStrategy, NameServerConfig, ResolverConfig},
    net::{NetError, runtime::TokioRuntimeProvider},
};
use tokio::sync::mpsc;

use super::Event;
use crate::{Host, Seeds};

/// Asks all the seeds at once, so that none of them alone chooses the peers.
pub(super) async fn ask(seeds: Seeds, network: Network, events: mpsc::Sender<Event>) {
    let mut outcome = None;
    match resolver(seeds.dns) {
        Err(error) => outcome = Some(Err(format!("DNS is not set up: {error}"))),
        Ok(resolver) => {
            let mut answers: FuturesUnordered<_> =
                seeds.names.iter().map(|seed| look_up(&resolver, seed, network)).collect();
            while let Some(answer) = answers.next().await {
                match answer {
                    Ok(addresses) => {
                        outcome = Some(Ok(()));
                        drop(events.send(Event::Seeded(addresses)).await);
                    }
                    Err(error) => drop(outcome.get_or_insert(Err(error))),
                }
            }
        }
    }
    drop(events.send(Event::SeedsDone(outcome.and_then(Result::err))).await);
}

fn resolver(dns: Option<SocketAddr>) -> Result<TokioResolver, NetError> {
    let mut builder = match dns {
        None => TokioResolver::builder_tokio()?,
        Some(address) => {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            let config = ResolverConfig::from_name_servers(vec![server]);
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        }
    };
    builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    builder.build()
}

async fn look_up(
    resolver: &TokioResolver,
    seed: &Host,
    network: Network,
) -> Result<Vec<SocketAddr>, String> {
    // The final dot keeps the system's search domains out of it.
    let name = format!("{}.", seed.name.trim_end_matches('.'));
    // Under `x9` a seed lists only nodes that offer NETWORK and WITNESS, if it can filter.
    let found = match resolver.lookup_ip(format!("x9.{name}")).await {
        Err(error) if error.is_no_records_found() => resolver.lookup_ip(name).await,
        filtered => filtered,
    };
    let found = found.map_err(|error| match error.is_no_records_found() {
        true => format!("the seed {} has no addresses", seed.name),
        false => format!("the seed {} cannot be looked up: {error}", seed.name),
    })?;
    Ok(found.iter().map(|ip| SocketAddr::new(ip, seed.port(network))).collect())
}
