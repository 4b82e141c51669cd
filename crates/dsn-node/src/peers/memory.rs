//! What is remembered of peers across restarts: their last adverts, and bans.

use std::time::{Duration, Instant};

use dsn_chain::Network;
use dsn_policy::Holdings;
use dsn_store::{Store, StoreError, Table};
use dsn_wire::SignedAdvert;
use libp2p::PeerId;
use prost::Message;

use super::{Peer, Peers, Reach, advert::Signed};
use crate::{limits::BANS_REMEMBERED, runtime::unix_time};

/// A peer that has signed nothing for this long is forgotten.
const FORGET_AFTER: Duration = Duration::from_secs(14 * 24 * 3600);
/// Between starts and stops an advert is rewritten no more often, to keep sled small.
const REWRITE_AFTER_MILLIS: u64 = 3_600_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Ban {
    /// Seconds since 1970.
    pub until: u64,
    pub reason: String,
}

pub(super) struct Saved {
    signed: std::sync::Arc<Signed>,
    live: bool,
}

/// Each stored advert, and whether its peer was live when it was stored.
fn stored(store: &Store, network: Network) -> Result<Vec<(Signed, bool)>, StoreError> {
    let parse = |(_, value): (Vec<u8>, Vec<u8>)| {
        let (live, wire) = value.split_first()?;
        Some((Signed::check(&SignedAdvert::decode(wire).ok()?, network).ok()?, *live == 1))
    };
    Ok(store.scan(Table::Peers, &[])?.into_iter().filter_map(parse).collect())
}

/// What the peers that were live when this node last ran held, and were not about to drop.
pub(crate) fn last_live_holdings(
    store: &Store,
    network: Network,
) -> Result<Vec<Holdings>, StoreError> {
    let staying = |signed: Signed| {
        let (mut holdings, claim) = (signed.advert.holdings, signed.advert.claim);
        for (sectors, _) in holdings.sectors.iter_mut().chain(&mut holdings.pieces) {
            *sectors &= claim.map(|claim| claim.claimed).unwrap_or_default();
        }
        holdings
    };
    Ok(stored(store, network)?
        .into_iter()
        .filter(|(_, live)| *live)
        .map(|(it, _)| staying(it))
        .collect())
}

impl Peers {
    pub(crate) fn load(store: &Store, network: Network) -> Result<Self, StoreError> {
        let peers = Self::default();
        for (key, value) in store.scan(Table::Bans, &[])? {
            if let (Ok(id), Some((until, reason))) =
                (PeerId::from_bytes(&key), value.split_first_chunk())
            {
                let reason = String::from_utf8_lossy(reason).into_owned();
                peers.bans.lock().insert(id, Ban { until: u64::from_le_bytes(*until), reason });
            }
        }
        for (signed, live) in stored(store, network)? {
            let (id, signed) = (signed.peer, std::sync::Arc::new(signed));
            peers.saved.lock().insert(id, Saved { signed: signed.clone(), live });
            // A crash can come between a ban and the next save, which deletes the advert.
            if peers.bans.lock().contains_key(&id) {
                continue;
            }
            let mut peer = Peer::default();
            // A peer that was live is worth asking at once, for as long as its advert would last.
            let age = unix_time().saturating_sub(Duration::from_millis(signed.sequence));
            peer.heard = Instant::now().checked_sub(age).filter(|_| live);
            peer.signed = Some(signed);
            if !peer.is_fresh(peers.advert_lifetime()) {
                peer.heard = None;
            }
            peers.table.lock().insert(id, peer);
        }
        Ok(peers)
    }

    /// Writes what has changed. The last save of a run also writes every newer advert.
    pub(crate) fn save(&self, store: &Store, last: bool) -> Result<(), StoreError> {
        let lifetime = self.advert_lifetime();
        let oldest = unix_time().saturating_sub(FORGET_AFTER).as_millis() as u64;
        let mut table = self.table.lock();
        table.retain(|_, peer| {
            peer.is_plausible(lifetime)
                || peer.signed.as_ref().is_some_and(|it| it.sequence >= oldest)
        });
        let current: Vec<_> = table
            .values()
            .filter_map(|peer| {
                let live = peer.is_plausible(lifetime) && peer.reach == Reach::Reached;
                Some((peer.signed.clone()?, live))
            })
            .collect();
        let mut saved = self.saved.lock();
        let gone: Vec<_> = saved.keys().filter(|id| !table.contains_key(id)).copied().collect();
        drop(table);

        for id in gone {
            store.delete(Table::Peers, &id.to_bytes())?;
            saved.remove(&id);
        }
        let mut written = Vec::new();
        for (signed, live) in current {
            let unchanged = match saved.get(&signed.peer) {
                // Adverts cost nothing to make, so only a peer that was reached gets to the disk.
                None => !live,
                Some(old) => {
                    let (was, is) = (&old.signed.advert, &signed.advert);
                    let age = signed.sequence.abs_diff(old.signed.sequence);
                    (old.live, &was.addresses, was.claim) == (live, &is.addresses, is.claim)
                        && age < if last { 1 } else { REWRITE_AFTER_MILLIS }
                }
            };
            if !unchanged {
                let value = [&[u8::from(live)], &*signed.wire.encode_to_vec()].concat();
                store.put(Table::Peers, &signed.peer.to_bytes(), &value)?;
                written.push((signed.peer, Saved { signed, live }));
            }
        }
        // On a full disk sled takes a record and then loses it, so only a flush shows it saved.
        if !written.is_empty() {
            store.flush()?;
            saved.extend(written);
        }
        let unsaved = std::mem::take(&mut *self.unsaved_bans.lock());
        let results: Vec<_> = unsaved.into_iter().map(|id| self.save_ban(store, id)).collect();
        results.into_iter().collect()
    }

    pub(crate) fn bans(&self) -> Vec<(PeerId, Ban)> {
        self.bans.lock().iter().map(|(id, ban)| (*id, ban.clone())).collect()
    }

    pub(crate) fn banned(&self) -> Vec<PeerId> {
        self.bans.lock().keys().copied().collect()
    }

    /// Bans a peer and forgets what it claimed. Returns false if it was banned already.
    pub(crate) fn ban(&self, id: PeerId, ban: Ban) -> bool {
        let fresh = self.bans.lock().insert(id, ban).is_none();
        self.table.lock().remove(&id);
        self.changed.send_replace(());
        fresh
    }

    /// Writes a ban that is still in force. If that fails, the next [`Self::save`] tries again.
    pub(crate) fn save_ban(&self, store: &Store, id: PeerId) -> Result<(), StoreError> {
        let Some(ban) = self.bans.lock().get(&id).cloned() else { return Ok(()) };
        let value = [&ban.until.to_le_bytes(), ban.reason.as_bytes()].concat();
        let written = store.put(Table::Bans, &id.to_bytes(), &value).and_then(|()| store.flush());
        written.inspect_err(|_| self.unsaved_bans.lock().push(id))
    }

    /// Lifts the bans that have run out, and the oldest ones past the limit.
    pub(crate) fn lift_bans(&self, store: &Store) -> Vec<PeerId> {
        let (mut bans, now) = (self.bans(), unix_time().as_secs());
        bans.sort_by_key(|(_, ban)| ban.until);
        let expired = bans.partition_point(|(_, ban)| ban.until <= now);
        bans.truncate(expired.max(bans.len().saturating_sub(BANS_REMEMBERED)));
        for (id, _) in &bans {
            self.bans.lock().remove(id);
            // If this fails the ban is read again at the next start, and lifted then.
            drop(store.delete(Table::Bans, &id.to_bytes()));
        }
        bans.into_iter().map(|(id, _)| id).collect()
    }
}
