//! Parts of blocks: shares, manifests and single transactions.

use bitcoin::{Txid, hashes::Hash};
use dsn_chain::{Block, Share};
use dsn_recovery::{Failure, Goal, Kept, Output, Target, liar::Lying};
use dsn_sim::{Keeps, Run};

use crate::support::*;

/// What a node keeps of a block, with the manifest.
fn share_of(block: &Block, keeps: Keeps) -> Share {
    let Kept::Share { share, .. } = keeps.of(block) else { unreachable!() };
    Share { manifest: Some(block.manifest().bytes().clone()), ..share }
}

fn output(run: &Run) -> &Output {
    run.finished[0].result.as_ref().unwrap()
}

#[test]
fn a_share_costs_only_itself_and_the_manifest() {
    let run_of = |seat| factor(16).run(seat);
    let sectors = (0..16).map(|seat| (Goal::Sectors(run_of(seat)), Keeps::Sectors(run_of(seat))));
    let draws = (0..8).map(|seed| (Goal::Draw([seed; 32]), Keeps::Drawn([seed; 32])));
    let nothing = (Goal::Manifest, Keeps::Sectors(Default::default()));
    for (goal, keeps) in sectors.chain(draws).chain([nothing]) {
        for blocks in CHAIN.sized.chunks(1) {
            let run = dsns(blocks, 8).recover(blocks, goal, 1);
            let expected = share_of(&blocks[0], keeps);
            assert!(matches!(output(&run), Output::Share(share) if *share == expected), "{goal:?}");
            assert!(run.wire_bytes <= share_bytes(&expected) * 102 / 100 + 400);
        }
    }
}

#[test]
fn a_drawn_share_can_be_filled_from_other_drawn_shares() {
    let run = empty(medium()).with_draws(300, 1).recover(medium(), Goal::Draw([7; 32]), 1);
    let expected = share_of(&medium()[0], Keeps::Drawn([7; 32]));
    assert!(matches!(output(&run), Output::Share(share) if *share == expected));
}

#[test]
fn what_is_known_is_not_asked_for_and_stays_in_the_share() {
    let block = &large()[0];
    let (own, new) = (factor(4).run(0), factor(4).run(1));
    let target = |goal| {
        Target::new(block.id(), block.header(), goal)
            .with_known(share_of(block, Keeps::Sectors(own)))
    };
    let mut swarm = dsns(large(), 4);
    swarm.peers.remove(0);

    let run = swarm.run(vec![target(FOUNTAIN)], 1);
    assert_exact(&run, large());
    assert_eq!(run.finished[0].report.round_trips, 2);

    let run = swarm.run(vec![target(Goal::Sectors(new))], 1);
    let expected = share_of(block, Keeps::Sectors(own | new));
    assert!(matches!(output(&run), Output::Share(share) if *share == expected));
    assert_eq!(run.requests, 1);
    assert_eq!(swarm.run(vec![target(Goal::Sectors(own))], 1).requests, 0);
}

#[test]
fn a_damaged_share_of_our_own_gets_nobody_blamed() {
    let block = &large()[0];
    let mut known = share_of(block, Keeps::Sectors(factor(4).run(0)));
    known.transactions[9].1 = known.transactions[8].1.clone();
    known.manifest = known.manifest.map(|bytes| bytes.slice(1..));
    let target = Target::new(block.id(), block.header(), FOUNTAIN).with_known(known);
    let run = dsns(large(), 4).run(vec![target], 1);
    assert_exact(&run, large());
    assert!(run.liars.is_empty());
}

#[test]
fn a_transaction_is_found_by_its_id_whoever_lies() {
    let block = &medium()[0];
    for lying in [None].into_iter().chain(Lying::ALL.map(Some)) {
        let mut sectors = dsns(medium(), 8);
        for peer in &mut sectors.peers[..4] {
            (peer.lying, peer.latency) = (lying, millis(1));
        }
        for (swarm, index) in
            [(&sectors, 0), (&sectors, 57), (&empty(medium()).with_draws(300, 1), 99)]
        {
            let run = swarm.recover(medium(), Goal::Transaction(block.txid(index).unwrap()), 1);
            let Output::Transaction { index: found, bytes } = output(&run) else { panic!() };
            assert_eq!((*found, Some(bytes)), (index, block.transaction(index).as_ref()));
            assert!(run.liars.iter().all(|(peer, _)| swarm.peers[*peer].lying.is_some()));
        }
    }
}

#[test]
fn an_absent_transaction_is_told_from_an_unsearched_sector() {
    let txid = Txid::from_byte_array([9; 32]);
    for swarm in [dsns(large(), 16), empty(large()).with_draws(100, 1)] {
        let run = swarm.recover(large(), Goal::Transaction(txid), 1);
        assert_eq!(failure(&run).0, &Failure::NotInBlock(txid));
    }
    for seat in 0..4 {
        let mut swarm = dsns(large(), 4);
        swarm.peers.remove(seat);
        let run = swarm.recover(large(), Goal::Transaction(txid), 1);
        assert!(matches!(failure(&run).0, Failure::Transactions { .. } | Failure::Manifest { .. }));
    }
}
