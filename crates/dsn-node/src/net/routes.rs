//! Refusing, at the start, the addresses and settings that cannot work or would go around the proxy.

use libp2p::multiaddr::Protocol;

use crate::{Config, Error, protocol::address};

pub(crate) fn check_routes(config: &Config) -> Result<(), Error> {
    let mut given = config.bootstrap.iter().chain(&config.announce);
    if let Some(bad) = given.find(|it| !address::is_dialable(it)) {
        return Err(Error::Address(bad.clone()));
    }
    if config.proxy.is_none() {
        if config.swarm.as_ref().is_some_and(|it| it.routers_on(config.network).is_empty()) {
            return Err(Error::NoDhtRouter);
        }
        if config.map_port && config.listen.iter().all(address::is_loopback) {
            return Err(Error::NoPortToMap);
        }
        let onion = config.bootstrap.iter().find(|it| address::is_onion(it));
        return onion.map_or(Ok(()), |onion| Err(Error::Onion(onion.clone())));
    }
    let refuse = |flag, cure| Err(Error::AroundProxy { flag, cure });
    let is_tcp = |it: &libp2p::Multiaddr| matches!(it.iter().nth(1), Some(Protocol::Tcp(_)));
    if let Some(it) = config.bootstrap.iter().find(|it| address::tcp_target(it).is_none()) {
        refuse(format!("--bootstrap {it}"), "give a TCP or an onion address")
    } else if let Some(it) = config.listen.iter().find(|it| !(is_tcp(it) && address::is_local(it)))
    {
        refuse(format!("--listen {it}"), "give a TCP port on loopback or on a private address")
    } else if let Some(it) = config.announce.iter().find(|it| !address::is_onion(it)) {
        refuse(format!("--announce {it}"), "give an onion address, or leave it out")
    } else if config.swarm.is_some() {
        refuse("--swarm".into(), "the DHT needs UDP, so join with --bootstrap instead")
    } else if config.map_port {
        refuse("--map-port".into(), "it would open this machine's own address, so leave it out")
    } else if config.relay {
        refuse("--relay".into(), "a relay needs a public address, so leave it out")
    } else {
        Ok(())
    }
}
