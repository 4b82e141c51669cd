//! What is remembered of peers across restarts: their last adverts, and bans.

use std::{collections::HashMap, sync::Arc};

use dsn_chain::Network;
use dsn_store::{StoreError, Table};
use dsn_wire::SignedAdvert;
use libp2p::PeerId;
use parking_lot::Mutex;
use prost::Message;

use super::{
    advert::Signed,
    shared::Peers,
    table::{Ban, Event, Peer, Standing},
};
use crate::{
    Config, Error,
    disk::{Contents, Disk, Record},
    protocol::named_swarm::are_apart,
};

/// Between starts and stops an advert is rewritten no more often, to keep sled small.
const REWRITE_AFTER_MILLIS: u64 = 3_600_000;

/// What is on disk, so that saving writes only the difference.
pub(crate) struct Memory(Mutex<Saved>);

#[derive(Clone, Default)]
struct Saved {
    /// Each with whether its peer counted as a copy then.
    adverts: HashMap<PeerId, (Arc<Signed>, bool)>,
    bans: HashMap<PeerId, Ban>,
}

impl Memory {
    pub(crate) fn load(contents: &Contents, network: Network) -> Result<Self, StoreError> {
        let advert = |_: &[u8], value: &[u8]| {
            let (live, wire) = value.split_first()?;
            let signed = Signed::check(&SignedAdvert::decode(wire).ok()?, network).ok()?;
            Some((signed.peer, (Arc::new(signed), *live == 1)))
        };
        let ban = |key: &[u8], value: &[u8]| {
            let (until, reason) = value.split_first_chunk()?;
            let reason = String::from_utf8_lossy(reason).into_owned();
            Some((PeerId::from_bytes(key).ok()?, Ban { until: u64::from_le_bytes(*until), reason }))
        };
        Ok(Self(Mutex::new(Saved {
            adverts: contents.records(Table::Peers, advert)?,
            bans: contents.records(Table::Bans, ban)?,
        })))
    }

    /// The adverts of the peers that counted as copies when this node last ran.
    pub(crate) fn last_live(&self, config: &Config) -> Vec<Arc<Signed>> {
        let saved = self.0.lock();
        let live =
            saved.adverts.iter().filter(|(id, (_, live))| *live && !saved.bans.contains_key(id));
        live.map(|(_, (signed, _))| signed.clone()).filter(|it| is_ours(it, config)).collect()
    }

    /// The table to start with.
    pub(crate) fn peers(&self, config: &Config) -> Peers {
        let (peers, saved) = (Peers::new(config.proxy.is_some()), self.0.lock());
        for (id, (signed, counted)) in saved.adverts.iter().filter(|it| is_ours(&it.1.0, config)) {
            let signed = Box::new(Signed::clone(signed));
            peers.tell(*id, Event::Remembered { signed, counted: *counted });
        }
        for (id, ban) in &saved.bans {
            peers.tell(*id, Event::Banned(ban.clone()));
        }
        peers
    }

    /// Writes what has changed. The `last` save of a run also writes every newer advert. It blocks.
    pub(crate) fn save(&self, peers: &Peers, disk: &Disk, last: bool) -> Result<(), Error> {
        let mut saved = self.0.lock();
        let (mut now, mut records) = (Saved::default(), Vec::<Record>::new());
        for (signed, live) in current_adverts(peers) {
            let old = saved.adverts.get(&signed.peer);
            let is_unchanged = old.map_or(!live, |(old, was_live)| {
                let (was, is) = (&old.advert, &signed.advert);
                (*was_live, &was.addresses, was.claim, was.handing_over)
                    == (live, &is.addresses, is.claim, is.handing_over)
                    && signed.sequence.abs_diff(old.sequence)
                        < if last { 1 } else { REWRITE_AFTER_MILLIS }
            });
            // Adverts cost nothing to make, so only a peer that has been live gets to the disk.
            if is_unchanged {
                now.adverts.extend(old.map(|old| (signed.peer, old.clone())));
            } else {
                let value = [&[u8::from(live)], &*signed.wire.encode_to_vec()].concat();
                records.push((Table::Peers, signed.peer.to_bytes(), Some(value)));
                now.adverts.insert(signed.peer, (signed, live));
            }
        }
        now.bans = peers.read(|table| table.bans().clone());
        for (id, ban) in now.bans.iter().filter(|(id, ban)| saved.bans.get(id) != Some(ban)) {
            let value = [&ban.until.to_le_bytes(), ban.reason.as_bytes()].concat();
            records.push((Table::Bans, id.to_bytes(), Some(value)));
        }
        let gone = saved.adverts.keys().filter(|id| !now.adverts.contains_key(id));
        records.extend(gone.map(|id| (Table::Peers, id.to_bytes(), None)));
        let lifted = saved.bans.keys().filter(|id| !now.bans.contains_key(id));
        records.extend(lifted.map(|id| (Table::Bans, id.to_bytes(), None)));

        if !records.is_empty() {
            disk.owner().save(&records)?;
        }
        *saved = now;
        Ok(())
    }
}

/// The node may have been in a swarm of another name when it last ran.
fn is_ours(signed: &Signed, config: &Config) -> bool {
    !are_apart(signed.advert.swarm, config.swarm_key())
}

/// Each peer's advert, with whether it counts. The next start may delete on the strength of that.
fn current_adverts(peers: &Peers) -> Vec<(Arc<Signed>, bool)> {
    peers.read(|table| {
        let advert = |it: &Peer| Some((it.signed()?.clone(), table.standing(it) == Standing::Live));
        table.values().filter_map(advert).collect()
    })
}
