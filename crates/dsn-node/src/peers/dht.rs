//! One visit to BitTorrent's DHT: leaving this node's port under a key, and reading the others'.

use std::{
    collections::{HashMap, HashSet},
    net::{SocketAddr, SocketAddrV4},
    time::Duration,
};

use futures::StreamExt;
use libp2p::{Multiaddr, multiaddr::Protocol};
use n0_mainline::{Dht, Id};
use rand::seq::SliceRandom;
use tokio::time::timeout;

use crate::{
    DhtRouter,
    limits::{DHT_ADDRESSES, DHT_ADDRESSES_PER_NETWORK, DHT_ADDRESSES_READ},
    protocol::address::{self, AddressBlock},
};

/// For each step: resolving the routers, entering the DHT, and the search.
const STEP_TIMEOUT: Duration = Duration::from_secs(30);

/// Returns addresses that are worth a dial, in random order, or why the DHT was not reached.
///
/// Every visit enters the DHT afresh. Nothing is then sent between visits, and a change of network
/// needs no handling.
pub(super) async fn visit(
    routers: &[DhtRouter],
    key: [u8; 20],
    port: Option<u16>,
) -> Result<Vec<Multiaddr>, String> {
    let entries = resolve(routers).await;
    if entries.is_empty() {
        return Err("no DHT router's name can be resolved".into());
    }
    let dht = Dht::builder().bootstrap(&entries).port(0).build();
    let dht = dht.map_err(|error| format!("cannot open a UDP port for the DHT: {error}"))?;
    if !matches!(timeout(STEP_TIMEOUT, dht.bootstrapped()).await, Ok(Ok(true))) {
        return Err("the DHT does not answer".into());
    }
    let (key, mut found) = (Id::from(key), HashSet::new());
    let search = async {
        let Ok(mut answers) = dht.get_peers(key).await else { return };
        while let Some(addresses) = answers.next().await {
            found.extend(addresses.into_iter().take(DHT_ADDRESSES_READ - found.len()));
        }
    };
    let announce = async {
        if port.is_some()
            && let Err(error) = dht.announce_peer(key, port).await
        {
            tracing::debug!("the DHT did not take this node's address: {error}");
        }
    };
    drop(timeout(STEP_TIMEOUT, futures::future::join(search, announce)).await);
    Ok(choose(found, entries.iter().any(|it| address::is_local(&tcp(*it)))))
}

async fn resolve(routers: &[DhtRouter]) -> Vec<SocketAddrV4> {
    let lookups = routers
        .iter()
        .map(|it| timeout(STEP_TIMEOUT, tokio::net::lookup_host((it.host.as_str(), it.port))));
    let answers =
        futures::future::join_all(lookups).await.into_iter().flatten().flatten().flatten();
    answers.filter_map(|it| if let SocketAddr::V4(it) = it { Some(it) } else { None }).collect()
}

/// Anyone can announce anything. So no network fills the list, and the public DHT cannot send this
/// node to addresses on its own LAN.
fn choose(found: impl IntoIterator<Item = SocketAddrV4>, dht_is_local: bool) -> Vec<Multiaddr> {
    let mut addresses: Vec<_> = found.into_iter().map(tcp).filter(address::is_dialable).collect();
    addresses.shuffle(&mut rand::rng());
    let mut taken = HashMap::<AddressBlock, usize>::new();
    addresses.retain(|it| {
        let count = taken.entry(AddressBlock::of(it)).or_default();
        *count += 1;
        if address::is_local(it) { dht_is_local } else { *count <= DHT_ADDRESSES_PER_NETWORK }
    });
    addresses.truncate(DHT_ADDRESSES);
    addresses
}

fn tcp(address: SocketAddrV4) -> Multiaddr {
    Multiaddr::from(*address.ip()).with(Protocol::Tcp(address.port()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_from_one_network_leaves_room_for_others_and_leads_nowhere_local() {
        let flood = (1..=2000).map(|port| SocketAddrV4::new([198, 51, 100, 7].into(), port));
        let [honest, lan, own, void] =
            ["203.0.113.5:8433", "192.168.1.1:80", "127.0.0.1:22", "0.0.0.0:0"]
                .map(|it| it.parse().unwrap());
        let found = || flood.clone().chain([honest, lan, own, void]);
        let chosen = choose(found(), false);
        assert_eq!(chosen.len(), DHT_ADDRESSES_PER_NETWORK + 1);
        assert!(chosen.contains(&tcp(honest)));
        assert_eq!(choose(found(), true).len(), chosen.len() + 2);
    }
}
