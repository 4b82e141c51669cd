//! Three ways in which a node could act on something that is not really there.

use std::time::Duration;

use dsn_policy::{Factor, keeper::Change};
use dsn_store::{FileOp, TestDrive};
use libp2p::identity::Keypair;

use super::{
    blocks::{BRANCHES, NETWORK},
    node::{Node, share_of},
    oracle::Has,
};
use crate::{
    Error, Retention,
    disk::Item,
    peers::{Connection, Event, Memory, Peers, advert::tests::sample},
};

/// More than one step or one flush has.
const SYNCS: u32 = 16;

fn quarter(window: u32) -> Retention {
    let (factor, window) = (Factor::new(4).ok(), window.to_string().parse().ok());
    Retention { factor, window, seat: Some(0), ..Retention::default() }
}

#[test]
fn a_block_is_not_cut_when_a_failed_flush_has_left_only_another_share_of_it() {
    let (chain, repair) = (&BRANCHES[0], Factor::new(4).unwrap().run(1));
    let (block, mut rolled_back) = (&chain[1], 0);
    for syncs in 0..SYNCS {
        let drive = TestDrive::new(0);
        let node = Node::open(&drive, &quarter(1), &[]).unwrap();
        node.hear_of(&chain[..=1]);
        let mut owner = node.disk.owner();
        owner.change_plan(&[Change::Take(repair)]).unwrap();
        owner.store(Item::Block(block.clone())).unwrap();
        owner.store(share_of(block, repair)).unwrap();
        node.hear_of(&chain[..=2]);
        owner.flush().unwrap();
        let kept = owner.plan().kept();
        let durable = || Has::read(&drive.fork().open(NETWORK, None).unwrap(), block);

        drive.fail(FileOp::Sync, syncs, 1);
        owner.step(Duration::ZERO);
        let shown = Has::shown(&node.store, block.id());
        rolled_back += u32::from(shown.parts == repair);
        for has in [shown, durable()] {
            assert!(has.whole || has.parts == kept, "after {syncs} syncs: {has:?}");
        }

        drive.heal();
        owner.step(Duration::from_secs(2));
        assert_eq!(durable(), Has { parts: kept, ..Has::default() }, "after {syncs} syncs");
    }
    assert!(rolled_back > 0);
}

#[test]
fn bitcoind_may_not_prune_past_a_failed_flush() {
    let (chain, mut rolled_back) = (&BRANCHES[0][..=4], 0);
    for syncs in 0..SYNCS {
        let drive = TestDrive::new(0);
        let node = Node::open(&drive, &quarter(2), &[]).unwrap();
        node.hear_of(chain);
        let mut owner = node.disk.owner();
        chain.iter().for_each(|it| owner.store(Item::Block(it.clone())).unwrap());

        drive.fail(FileOp::Sync, syncs, 1);
        // The second flush succeeds, with less to save.
        for _ in 0..2 {
            let Ok(lacking) = owner.first_lacking(0..=4) else { continue };
            let copy = drive.fork().open(NETWORK, None).unwrap();
            let lost = chain.iter().find(|it| Has::read(&copy, it) == Has::default());
            assert_eq!(lacking, lost.map(|it| it.id().height), "after {syncs} syncs");
            rolled_back += u32::from(lost.is_some());
        }
    }
    assert!(rolled_back > 0);
}

#[test]
fn a_peer_that_failed_its_audit_does_not_permit_a_smaller_window_after_a_restart() {
    for is_doubted in [false, true] {
        let drive = TestDrive::new(0);
        let node = Node::open(&drive, &quarter(2), &[]).unwrap();
        node.hear_of(&BRANCHES[0][..=9]);
        // It says that it has block 8 whole, which a window of 1 would cut down.
        let (peers, advert) = (Peers::new(false), sample(&Keypair::generate_ed25519(), 1));
        peers.tell(advert.peer, Event::Connected(Connection::default()));
        peers.tell(
            advert.peer,
            Event::Advertised { signed: advert.clone().into(), from: advert.peer },
        );
        let memory = Memory::load(&node.disk.contents, NETWORK).unwrap();
        memory.save(&peers, &node.disk, false).unwrap();
        peers.tell(advert.peer, Event::Doubted(is_doubted));
        memory.save(&peers, &node.disk, false).unwrap();
        drop(node);

        let node = Node::open(&drive, &Retention::default(), &[]).unwrap();
        let live = Memory::load(&node.disk.contents, NETWORK)
            .unwrap()
            .last_live(&crate::Config::new("", NETWORK));
        drop(node);
        let peers: Vec<_> = live.iter().map(|it| it.sighting()).collect();
        match Node::open(&drive, &quarter(1), &peers) {
            Ok(_) => assert!(!is_doubted),
            Err(error) => assert!(is_doubted && matches!(error, Error::LastCopy { .. }), "{error}"),
        }
    }
}
