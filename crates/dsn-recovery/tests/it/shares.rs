//! Filling a share, checked by a multiproof.

use std::cell::Cell;

use bytes::Bytes;
use dsn_chain::{Block, BlockId, Network, Share};
use dsn_codec::compression::{Effort, compress};
use dsn_policy::{SectorSet, manifest_sector, transaction_sector};
use dsn_recovery::{Event, Failure, Goal, Kept, Library, Lie, Output, Target, liar::Lying, serve};
use dsn_sim::{Keeps, Run, Swarm};
use dsn_wire::{RecoveryQuery, RecoveryRequest, RecoveryResponse, recovery_query::Want};
use prost::Message;

use crate::support::*;

fn kept(block: &Block, sectors: SectorSet) -> Share {
    let Kept::Share { share, .. } = Keeps::Sectors(sectors).of(block) else { unreachable!() };
    share
}

/// What a share takes on the wire, where its transactions are compressed.
fn sent_bytes(share: &Share) -> u64 {
    let joined = Vec::from_iter(share.transactions.iter().map(|(_, bytes)| &bytes[..])).concat();
    let saved = compress(&joined, Effort::Sending).map_or(0, |it| joined.len() - it.frame.len());
    share_bytes(share) - saved as u64
}

#[track_caller]
fn assert_filled(run: &Run, blocks: &[Block], sectors: SectorSet) {
    assert_eq!(run.finished.len(), blocks.len());
    for done in &run.finished {
        let block = blocks.iter().find(|block| block.id() == done.id).unwrap();
        let Ok(Output::Share(share)) = &done.result else { panic!("{:?}", done.result) };
        assert!(*share == kept(block, sectors), "{block:?}, {sectors}");
    }
}

/// Sixteen sectors of the large block that have neither its coinbase nor its manifest.
fn middle() -> SectorSet {
    (100..116).map(|index| transaction_sector(large()[0].id().hash.as_ref(), index)).collect()
}

/// Fills `middle` from one archive, whose queries pass through `alter`. Returns the result, the
/// round trips and the lies.
fn fill_altered(alter: impl Fn(&mut RecoveryQuery)) -> (Result<Output, Failure>, u32, Vec<Lie>) {
    let (block, swarm) = (&large()[0], empty(large()).with_archives(1));
    let target = Target::new(block.id(), block.header(), Goal::Share(middle()));
    let (mut recovery, mut lies) = (swarm.start(vec![target], 1), Vec::new());
    loop {
        match recovery.poll(millis(0)).unwrap() {
            Event::Send { id, request, .. } => {
                let mut request = RecoveryRequest::decode(request).unwrap();
                request.queries.iter_mut().for_each(&alter);
                let response = serve(request.encode_to_vec().into(), &swarm.library(Keeps::Whole));
                recovery.handle_response(id, response.unwrap(), millis(0));
            }
            Event::Liar { lie, .. } => lies.push(lie),
            Event::Done { result, report, .. } => return (result, report.round_trips, lies),
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn a_share_takes_one_round_trip_and_little_more_than_its_own_bytes() {
    for sectors in (0..64).map(|seat| factor(64).run(seat)) {
        for swarm in [dsns(&CHAIN.sized, 8), empty(&CHAIN.sized).with_archives(2)] {
            let run = swarm.recover(&CHAIN.sized, Goal::Share(sectors), 1);
            assert_filled(&run, &CHAIN.sized, sectors);
            assert!(run.liars.is_empty());
            assert!(run.finished.iter().all(|done| done.report.round_trips == 1));

            let moved = swarm.recover(large(), Goal::Share(sectors), 1).wire_bytes;
            let extra = moved - sent_bytes(&kept(&large()[0], sectors));
            assert!(extra < 2200, "{sectors}: {extra} bytes, where the manifest has 35,000");
        }
    }
}

#[test]
fn archives_read_each_block_once_between_them() {
    struct Counting<'a, L>(L, &'a Cell<usize>);
    impl<L: Library> Library for Counting<'_, L> {
        fn get(&self, id: BlockId) -> Option<Kept> {
            self.1.update(|reads| reads + 1);
            self.0.get(id)
        }
    }
    let blocks = [&CHAIN.small[..], &CHAIN.sized].concat();
    let swarm = empty(&blocks).with_archives(3);
    for seat in 0..4 {
        let (goal, reads) = (Goal::Share(factor(4).run(seat)), Cell::new(0));
        let targets = blocks.iter().map(|block| Target::new(block.id(), block.header(), goal));
        let mut recovery = swarm.start(targets.collect(), 1);
        while let Some(event) = recovery.poll(millis(0)) {
            if let Event::Send { id, request, .. } = event {
                let response = serve(request, &Counting(swarm.library(Keeps::Whole), &reads));
                recovery.handle_response(id, response.unwrap(), millis(0));
            }
        }
        assert!(recovery.is_finished());
        assert_eq!(reads.get(), blocks.len());
    }
}

#[test]
fn a_peer_that_knows_no_proofs_sends_the_manifest_at_no_extra_round_trip() {
    let (result, round_trips, lies) = fill_altered(|query| query.proof_will_do = false);
    assert!(matches!(result, Ok(Output::Share(share)) if share == kept(&large()[0], middle())));
    assert_eq!((round_trips, lies), (1, vec![]));
}

#[test]
fn a_sound_proof_of_too_few_transactions_is_a_lie() {
    // Transactions 100 to 114, in the proof and in the answer alike.
    let (result, _, lies) = fill_altered(|query| query.indices = Bytes::from_static(&[201, 1, 13]));
    assert!(result.is_err());
    assert_eq!(lies, [Lie::Proof]);
}

#[test]
fn a_proof_is_no_answer_to_a_query_for_the_manifest_itself() {
    let (_, _, lies) = fill_altered(|query| {
        (query.indices, query.proof_will_do) = (Bytes::from_static(&[2]), true);
    });
    assert!(matches!(lies[..], [Lie::Manifest(_)]), "{lies:?}");
}

#[test]
fn whoever_spoils_a_proof_or_its_transactions_is_the_one_blamed() {
    let manifest: SectorSet =
        [manifest_sector(large()[0].id().hash.as_ref())].into_iter().collect();
    for lying in Lying::ALL {
        // Peers 0 and 1 can give only the proof, and 2 and 3 only the transactions.
        for liar in [0, 2] {
            let mut swarm = dsns(large(), 4);
            for (peer, sectors) in
                swarm.peers.iter_mut().zip([manifest, manifest, middle(), middle()])
            {
                peer.keeps = Keeps::Sectors(sectors);
            }
            (swarm.peers[liar].lying, swarm.peers[liar].latency) = (Some(lying), millis(1));
            let run = swarm.recover(large(), Goal::Share(middle()), 1);
            assert_filled(&run, large(), middle());

            let about_proofs = matches!(lying, Lying::ForgedProof | Lying::ForgedManifest);
            let shows =
                matches!(lying, Lying::Garbage | Lying::Expands) || about_proofs == (liar == 0);
            let expected = (lying.is_provable() && shows).then_some(liar);
            assert!(run.liars.iter().map(|(peer, _)| *peer).eq(expected), "{lying:?}, {liar}");
        }
    }
}

#[test]
fn a_busy_or_silent_holder_does_not_cost_the_manifest() {
    for lying in [Lying::AlwaysBusy, Lying::Silent] {
        let mut swarm = dsns(large(), 8);
        for peer in &mut swarm.peers[..4] {
            (peer.lying, peer.latency) = (Some(lying), millis(1));
        }
        let run = swarm.recover(large(), Goal::Share(middle()), 1);
        assert_filled(&run, large(), middle());
        assert!(run.wire_bytes < share_bytes(&kept(&large()[0], middle())) + 2500, "{lying:?}");
    }
}

#[test]
fn a_share_grows_by_only_what_it_lacks_and_mends_what_is_wrong() {
    let (block, swarm) = (&large()[0], empty(large()).with_archives(1));
    let new: SectorSet = middle().iter().take(2).collect();
    let grow = |known| {
        let target = Target::new(block.id(), block.header(), Goal::Share(middle()));
        let run = swarm.run(vec![target.with_known(known)], 1);
        assert_filled(&run, large(), middle());
        assert!(run.liars.is_empty());
        run.wire_bytes
    };
    let mut known = kept(block, middle() - new);
    assert!(grow(known.clone()) < share_bytes(&kept(block, new)) + 2000);
    grow(Share { transaction_count: 50, ..known.clone() });
    known.transactions[3].1 = known.transactions[4].1.clone();
    grow(known);
}

#[test]
fn a_share_comes_from_drawn_shares_too_and_a_hole_is_named() {
    let all =
        SectorSet::ALL - [manifest_sector(medium()[0].id().hash.as_ref())].into_iter().collect();
    let run = empty(medium()).with_draws(300, 1).recover(medium(), Goal::Share(all), 1);
    assert_filled(&run, medium(), all);

    let mut swarm = dsns(large(), 1);
    swarm.peers[0].keeps = Keeps::Sectors(SectorSet::ALL - middle());
    let run = swarm.recover(large(), Goal::Share(middle()), 1);
    let expected = Failure::Transactions { missing: 16, total: 1100, sectors: middle().into() };
    assert_eq!(failure(&run).0, &expected);
}

#[test]
fn unchecked_answers_cannot_pile_up() {
    // Each of 16 holders sends 4 MB of junk before the manifest comes.
    let (block, swarm) = (&large()[0], empty(large()).with_seats(16, factor(16)));
    let target = Target::new(block.id(), block.header(), Goal::Share(SectorSet::ALL));
    let mut recovery = swarm.start(vec![target], 1);
    let junk =
        dsn_wire::RecoveryAnswer { payloads: vec![0; 3_900_000].into(), ..Default::default() };
    let junk = Bytes::from(RecoveryResponse { answers: vec![junk], busy: false }.encode_to_vec());
    let mut honest = None;
    while let Some(Event::Send { id, peer, request, .. }) = recovery.poll(millis(0)) {
        match RecoveryRequest::decode(request.clone()).unwrap().queries[0].want() {
            Want::Manifest => honest = Some((id, peer, request)),
            _ => recovery.handle_response(id, junk.clone(), millis(0)),
        }
    }
    let (id, peer, request) = honest.unwrap();
    let response = serve(request, &swarm.library(swarm.peers[peer].keeps)).unwrap();
    recovery.handle_response(id, response, millis(0));
    // Only what was kept can be found out.
    let events = std::iter::from_fn(|| recovery.poll(millis(0)));
    assert_eq!(events.filter(|event| matches!(event, Event::Liar { .. })).count(), 2);
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn joining_at_factor_64_downloads_at_most_fifteen_percent_more_than_is_kept() {
    let blocks = mainnet_run();
    let empty = Swarm::new(Network::Mainnet, &blocks);
    for swarm in [empty.clone().with_archives(1), empty.with_seats(64, factor(64))] {
        let (mut downloaded, mut stored) = (0, 0);
        for sectors in (0..64).step_by(3).map(|seat| factor(64).run(seat)) {
            let run = swarm.recover(&blocks, Goal::Share(sectors), 1);
            assert_filled(&run, &blocks, sectors);
            downloaded += run.wire_bytes;
            stored += blocks.iter().map(|block| share_bytes(&kept(block, sectors))).sum::<u64>();
        }
        let ratio = downloaded as f64 / stored as f64;
        println!("{} peers: {ratio:.3} times", swarm.peers.len());
        assert!(ratio <= 1.15);
    }
}
