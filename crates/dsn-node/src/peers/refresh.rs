//! Keeping the adverts of distant peers current, by asking one neighbour at a time.
//!
//! Gossip brings each node several copies of a message, each in a packet of its own. A renewal is in
//! no hurry, so it goes only to its signer's neighbours. Everyone else names it in the roll call once
//! their copy is due, and the number that have the new one doubles with each call.
//!
//! Each call also lists all the peers in a small range of tags, and the range moves on. So a node
//! comes to hear of every peer that gossip did not bring, as after a partition.

use std::{collections::HashMap, time::Duration};

use bytes::Bytes;
use dsn_codec::compression::{Effort, Packed};
use dsn_wire::{HelloResponse, Refresh, SignedAdvert};
use libp2p::PeerId;
use prost::Message;
use rand::{Rng, seq::IteratorRandom};

use super::table::{Peer, Table};
use crate::{
    limits::{ADVERT_BLOCKS_BEHIND, HELLO_BYTES, REFRESHED_ADVERTS, REFRESHED_BYTES},
    net::has_few_fields,
};

/// The peers in one call's range. Among 2,000 the range then goes round in about an hour.
const RANGE_PEERS: usize = 16;
/// The date for a peer of which no advert is wanted.
const NEVER: u32 = u32::MAX;

fn tag(peer: &PeerId) -> u32 {
    peer.to_bytes().last_chunk().map_or(0, |end| u32::from_be_bytes(*end))
}

fn date(peer: &Peer) -> u32 {
    peer.signed().map_or(0, |it| u32::try_from(it.sequence / 1000).unwrap_or(NEVER))
}

/// Whether the peer should have signed a newer advert by now. Going by its date makes all nodes ask
/// at once, so that an advert spreads in minutes. Going by its arrival covers a clock that is ahead.
fn is_due(table: &Table, peer: &Peer, height: u32) -> bool {
    let Some((advert, heard)) = peer.advert().zip(peer.heard()) else { return false };
    let dated = Duration::from_secs(date(peer).into());
    let age = (table.now() - heard).max(table.date().saturating_sub(dated));
    let behind = advert.tip.map_or(0, |tip| height.saturating_sub(tip.height));
    advert.refreshes
        && !peer.is_connected()
        && (advert.renewal.is_some_and(|it| age >= it) || behind > ADVERT_BLOCKS_BEHIND)
}

/// What to ask for, with the chain at `height`. The range starts at the tag `first`.
pub(super) fn ask(table: &Table, height: u32, first: u32, rng: &mut impl Rng) -> Refresh {
    let fresh = table.iter().filter(|(_, it)| table.is_fresh(it));
    let mut known =
        Vec::from_iter(fresh.map(|(id, peer)| {
            (tag(id), if is_due(table, peer, height) { date(peer) } else { NEVER })
        }));
    known.sort_unstable();
    let start = known.partition_point(|(tag, _)| *tag < first);
    let range = Vec::from_iter(known.drain(start..known.len().min(start + RANGE_PEERS)));
    let last = range.last().filter(|_| start < known.len()).map_or(u32::MAX, |(tag, _)| *tag);
    let due = known.into_iter().filter(|(_, date)| *date != NEVER);
    let listed = due.sample(rng, REFRESHED_ADVERTS - RANGE_PEERS).into_iter().chain(range);
    let known = listed.map(|(tag, date)| u64::from(tag) << 32 | u64::from(date)).collect();
    Refresh { known, first, last }
}

/// The adverts that `asker` lacks.
pub(super) fn answer(table: &Table, asker: PeerId, request: &Refresh) -> Vec<SignedAdvert> {
    let known: HashMap<_, _> =
        request.known.iter().map(|it| ((it >> 32) as u32, *it as u32)).collect();
    // An advert that will soon be due itself would only have to be sent again.
    let is_recent = |peer: &Peer| {
        let renewal = peer.advert().and_then(|it| it.renewal).unwrap_or_default();
        peer.heard().is_some_and(|at| table.now() < at + renewal / 2)
    };
    let wanted = table.iter().filter(|(id, peer)| match known.get(&tag(id)) {
        Some(theirs) => date(peer) > *theirs && is_recent(peer),
        None => {
            (request.first..=request.last).contains(&tag(id))
                && table.is_fresh(peer)
                && **id != asker
        }
    });
    let mut room = REFRESHED_BYTES;
    let fitting = wanted.filter_map(|(_, it)| it.signed()).map_while(|it| {
        room = room.checked_sub(it.wire.encoded_len())?;
        Some(it.wire.clone())
    });
    fitting.take(REFRESHED_ADVERTS).collect()
}

/// The bytes to send, and their expanded length if they are compressed. Adverts have much in common.
pub(super) fn pack(peers: Vec<SignedAdvert>) -> (Bytes, u32) {
    let raw = HelloResponse { peers, ..HelloResponse::default() }.encode_to_vec();
    Packed::of(raw.into(), Effort::Storing).into_wire()
}

/// `None` for bytes that no honest peer sends.
pub(super) fn unpack(frame: Bytes, expanded_length: u32) -> Option<Vec<SignedAdvert>> {
    let raw = Packed::from_wire(frame, expanded_length).expand(HELLO_BYTES).ok()?;
    let mut peers = has_few_fields(&raw).then(|| HelloResponse::decode(raw).ok())??.peers;
    peers.truncate(REFRESHED_ADVERTS);
    Some(peers)
}

#[cfg(test)]
mod tests {
    use dsn_codec::compression::compress;
    use rand::{SeedableRng, rngs::SmallRng};

    use super::*;
    use crate::{limits::SMALL_REQUEST_BYTES, peers::table::tests::Rig};

    const MINUTE: Duration = Duration::from_secs(60);
    /// That of the adverts which a [`Rig`] makes.
    const HEIGHT: u32 = 9;

    /// Stands in for the signed bytes, so that an answer shows whose adverts it has.
    fn advertise(rig: &mut Rig, ids: &[PeerId]) {
        for id in ids {
            rig.advertise(*id, PeerId::random(), |it| it.wire.public_key = id.to_bytes().into());
        }
    }

    /// Two tables that have heard of the same peers at the same time.
    fn neighbours(peers: usize) -> ([Rig; 2], Vec<PeerId>) {
        let ids = Vec::from_iter(std::iter::repeat_with(PeerId::random).take(peers));
        let mut rigs = [Rig::new(), Rig::new()];
        rigs.iter_mut().for_each(|it| advertise(it, &ids));
        (rigs, ids)
    }

    fn call([asker, asked]: &[Rig; 2], height: u32, first: u32) -> (Refresh, Vec<PeerId>) {
        let request = ask(&asker.0, height, first, &mut SmallRng::seed_from_u64(1));
        let (frame, length) = pack(answer(&asked.0, PeerId::random(), &request));
        let sent = unpack(frame, length).unwrap();
        (request, sent.iter().map(|it| PeerId::from_bytes(&it.public_key).unwrap()).collect())
    }

    #[test]
    fn a_newer_advert_is_sent_once_the_old_one_is_due_and_only_while_it_is_recent() {
        let (mut rigs, ids) = neighbours(100);
        rigs.iter_mut().for_each(|it| it.wait(50 * MINUTE));
        advertise(&mut rigs[1], &ids[..1]);
        assert_eq!(call(&rigs, HEIGHT + 5, 0).1, []);
        assert_eq!(call(&rigs, HEIGHT + 6, 0).1, ids[..1]);
        for (wait, sent) in [(9, 0), (2, 1), (20, 0)] {
            rigs.iter_mut().for_each(|it| it.wait(wait * MINUTE));
            assert_eq!(call(&rigs, HEIGHT, 0).1, ids[..sent]);
        }
    }

    #[test]
    fn one_round_of_the_range_brings_each_unknown_peer_once() {
        let (mut rigs, _) = neighbours(100);
        let mut unknown = Vec::from_iter(std::iter::repeat_with(PeerId::random).take(50));
        advertise(&mut rigs[1], &unknown);
        let (mut next, mut calls, mut sent) = (Some(0), 0, Vec::new());
        while let Some(first) = next {
            let (request, peers) = call(&rigs, HEIGHT, first);
            (next, calls) = (request.last.checked_add(1), calls + 1);
            sent.extend(peers);
        }
        [&mut unknown, &mut sent].into_iter().for_each(|it| it.sort());
        assert_eq!((sent, calls), (unknown, 100_usize.div_ceil(RANGE_PEERS)));
    }

    #[test]
    fn a_call_and_its_answer_stay_within_their_limits() {
        let (mut rigs, ids) = neighbours(1000);
        rigs.iter_mut().for_each(|it| it.wait(61 * MINUTE));
        advertise(&mut rigs[1], &ids);
        let (request, sent) = call(&rigs, HEIGHT, 0);
        assert!(request.encoded_len() + 8 < SMALL_REQUEST_BYTES);
        assert_eq!(sent.len(), REFRESHED_ADVERTS);

        let bomb = compress(&vec![0; HELLO_BYTES + 1], Effort::Sending).unwrap().frame;
        assert!([100, HELLO_BYTES + 1].iter().all(|it| unpack(bomb.clone(), *it as u32).is_none()));
        let (frame, length) = pack(vec![SignedAdvert::default(); 100_000]);
        assert_eq!(unpack(frame, length), None);
    }
}
