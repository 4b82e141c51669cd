//! Adverts: their decoding, and the decisions that a node bases on whatever they claim.

use dsn_policy::{Factor, Holdings, Member, SectorSet, choose_run, rebalance, repair};
use dsn_wire::{Advert, Claim, Heights, HelloResponse, SectorHeights, SignedAdvert};
use prost::Message;

/// The input is a `HelloResponse`. Signatures are not checked: a liar signs what it likes.
pub(crate) fn run(input: &[u8]) {
    let Ok(hello) = HelloResponse::decode(input) else { return };
    let adverts = hello.peers.iter().take(16).filter_map(|peer| Advert::decode(&*peer.advert).ok());
    let others: Vec<_> = adverts.filter_map(|advert| member(&advert)).collect();

    let (factor, key) = (Factor::new(4).unwrap(), 5);
    let own = choose_run(factor, key, &others);
    let claimed = own | factor.run(0);
    let mut me = Member::new(key, own);
    (me.claimed, me.held, me.max_sectors, me.movable) = (claimed, claimed, 600, true);
    assert!(rebalance(factor, &me, &others).is_none_or(|run| run != own && run.len() == 256));

    let repair = repair(&me, &others, 3, SectorSet::ALL);
    assert!((repair.take & claimed).is_empty() && (repair.take | claimed).len() <= me.max_sectors);
    for sector in repair.give_back.iter() {
        let holders = others.iter().filter(|other| other.held.contains(sector)).count();
        assert!(holders >= 3 && !own.contains(sector));
    }
}

fn member(advert: &Advert) -> Option<Member> {
    let set = |bytes: &[u8]| {
        SectorSet::from_bytes(bytes).ok().inspect(|set| assert_eq!(set.to_bytes(), bytes))
    };
    let entry =
        |it: &SectorHeights| Some((set(&it.sectors)?, it.heights?.first..=it.heights?.last));
    let mut holdings = Holdings::default();
    holdings.sectors = advert.sectors.iter().take(64).filter_map(entry).collect();
    let tip = advert.tip.as_ref().map_or(9, |tip| tip.height);

    let Claim { own, claimed, max_sectors, movable } = advert.claim.as_ref()?;
    let mut member = Member::new(advert.sequence, set(own)?);
    (member.claimed, member.held) = (set(claimed)?, holdings.sectors_through(0..=tip));
    (member.max_sectors, member.movable) = (*max_sectors as u16, *movable);
    Some(member)
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let peer = |factor: u32, seat: u32| {
        let run: bytes::Bytes = Factor::new(factor).unwrap().run(seat).to_bytes().into();
        let heights = Some(Heights { first: 0, last: 9 });
        let advert = Advert {
            sequence: seat.into(),
            sectors: vec![SectorHeights { sectors: run.clone(), heights }],
            claim: Some(Claim { own: run.clone(), claimed: run, max_sectors: 512, movable: true }),
            ..Advert::default()
        };
        SignedAdvert { advert: advert.encode_to_vec().into(), ..SignedAdvert::default() }
    };
    let swarm = |factor| {
        let peers = (0..7).map(|seat| peer(factor, seat)).collect();
        HelloResponse { peers, ..HelloResponse::default() }.encode_to_vec()
    };
    [1, 2, 3, 16].map(swarm).into()
}
