//! Asking seeds for the addresses of Bitcoin nodes.

use std::{net::SocketAddr, time::Duration};

use bitcoin::p2p::message::NetworkMessage;
use futures::{StreamExt, stream::FuturesUnordered};
use hickory_resolver::{
    TokioResolver,
    config::{LookupIpStrategy, NameServerConfig, ResolverConfig},
    net::{NetError, runtime::TokioRuntimeProvider},
};
use rand::seq::SliceRandom;
use tokio::sync::mpsc;

use super::{Event, connection};
use crate::{
    Host, Seeds,
    driver::{context::Context, link::Link},
    protocol::{Fault, Relay, Session, address::Address, client::gossip, frame::Incoming},
};

/// Bitcoin Core answers `getaddr` after 30 s on average, if not with its first messages.
const GOSSIP_TIMEOUT: Duration = Duration::from_secs(120);

/// Asks all the seeds at once, so that none of them alone chooses the peers.
pub(super) async fn ask(context: Context, seeds: Seeds, events: mpsc::Sender<Event>) {
    let mut answers: FuturesUnordered<_> =
        seeds.names.iter().map(|seed| ask_one(&context, seed, seeds.dns)).collect();
    let mut outcome = None;
    while let Some(answer) = answers.next().await {
        match answer {
            Ok(mut addresses) => {
                outcome = Some(Ok(()));
                // Only the first few are taken, and resolvers sort by address family.
                addresses.shuffle(&mut rand::rng());
                drop(events.send(Event::Seeded(addresses)).await);
            }
            Err(error) => drop(outcome.get_or_insert(Err(error))),
        }
    }
    drop(events.send(Event::SeedsDone(outcome.and_then(Result::err))).await);
}

async fn ask_one(
    context: &Context,
    seed: &Host,
    dns: Option<SocketAddr>,
) -> Result<Vec<Address>, String> {
    let failed = |why| format!("the seed {} {why}", seed.name);
    if context.proxy.is_some() {
        let told = tokio::time::timeout(GOSSIP_TIMEOUT, ask_its_peer(context, seed)).await;
        let told = told.unwrap_or(Err(Fault::Timeout("addresses")));
        return told.map_err(|fault| failed(format!("gave no addresses: {fault}")));
    }
    // The final dot keeps the system's search domains out of it.
    let name = format!("{}.", seed.name.trim_end_matches('.'));
    let port = seed.port(context.node.network());
    // Under `x9` a seed lists only nodes that offer NETWORK and WITNESS, if it can filter.
    match look_up(&format!("x9.{name}"), port, dns).await {
        Err(_) => look_up(&name, port, dns).await.map_err(failed),
        filtered => filtered,
    }
}

async fn look_up(name: &str, port: u16, dns: Option<SocketAddr>) -> Result<Vec<Address>, String> {
    let Some(dns) = dns else {
        // Only the system's own resolver knows every set-up, such as a server at `fe80::1%eth0`.
        let found = tokio::net::lookup_host((name, port)).await;
        let found = found.map_err(|error| format!("cannot be looked up: {error}"))?;
        return Ok(found.map(Address::from).collect());
    };
    let found = async { resolver(dns)?.lookup_ip(name).await };
    let found = found.await.map_err(|error| match error.is_no_records_found() {
        true => "has no addresses".into(),
        false => format!("cannot be looked up: {error}"),
    })?;
    Ok(found.iter().map(|ip| SocketAddr::new(ip, port).into()).collect())
}

fn resolver(address: SocketAddr) -> Result<TokioResolver, NetError> {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    server.connections.iter_mut().for_each(|connection| connection.port = address.port());
    let config = ResolverConfig::from_name_servers(vec![server]);
    let mut builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
    builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    builder.build()
}

/// SOCKS5 carries no DNS answers. So the seed's name is dialled, which leads to one of the nodes
/// that it lists, and that node is asked for others. Bitcoin Core does the same.
async fn ask_its_peer(context: &Context, seed: &Host) -> Result<Vec<Address>, Fault> {
    let (Link { mut reader, mut writer, mut encoder }, ..) =
        connection::open(context, seed).await?;
    let mut session = Session::new(context.client_introduction(), true, context.now());
    loop {
        for message in std::mem::take(&mut session.outbox) {
            writer.write(&encoder.message(&message)).await?;
        }
        let Incoming::Message(message) = reader.next(|| ()).await? else { continue };
        match session.receive(message, &Relay::default(), context.now())? {
            Some(NetworkMessage::Verack) => session.outbox.push(NetworkMessage::GetAddr),
            // A single address is the node's own, which it announces unasked.
            Some(message) => match gossip(&message) {
                told if told.len() > 1 => return Ok(told),
                _ => {}
            },
            None => {}
        }
    }
}
