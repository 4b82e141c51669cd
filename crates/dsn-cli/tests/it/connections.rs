//! How many connections a node keeps, and whom it knows after a restart.

use dsn_chain::Network;
use dsn_wire::{Advert, Claim};
use libp2p::identity::Keypair;

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, Swarm, assert_recovers, wait_for},
    impostor::{Blocks, Frame, HELLO, Impostor, advert, advert_of, peer_id},
};

/// Those that it hung up on no longer tell it of each block, and must go on counting as copies.
#[test]
fn a_bootstrap_node_hangs_up_on_the_newest_of_too_many_peers_and_still_counts_them() {
    let mut chain = Chain::new(135, 0, 0);
    // An archive repairs nothing, but the delay also sets the time between its audits. An audit
    // would dial a holder, and a node keeps whom it dials.
    let node = Node::start(&format!("{REGTEST} --archive --no-discovery --repair-delay 3600"));
    node.import(chain.file().path());
    let blocks = Blocks::of(&chain);
    let peer = || Impostor::new().advertising(advert(Network::Regtest.genesis()));
    let oldest: Vec<_> = (0..48).map(|_| peer().joining(&node)).collect();
    let holder = || {
        let held = advert_of(0..=1023, blocks.tip());
        let all = held.sectors[0].sectors.clone();
        let claim = Some(Claim { own: all.clone(), claimed: all, ..Claim::default() });
        let library = blocks.clone();
        Impostor::new()
            .advertising(Advert { claim, renewal_seconds: 1800, ..held })
            .answering(move |_, it| Frame::Whole(dsn_recovery::serve(it, &library).unwrap()))
    };
    let newest: Vec<_> = (0..3).map(|_| holder().joining(&node)).collect();

    let id = peer_id(&node);
    wait_for(|| {
        let open = newest.iter().filter(|peer| peer.is_greeted_by(id)).count();
        (open == 0).then_some(()).ok_or(format!("{open} are still connected"))
    });
    assert!(oldest.iter().all(|peer| peer.is_greeted_by(id)));

    // After two more, each would have had to tell the whole swarm.
    for (blocks, copies) in [(5, newest.len()), (2, 0)] {
        chain.mine(blocks, 0);
        node.import(chain.file().path());
        node.wait_synced(chain.tip());
        node.wait(|status| status["coverage"]["min_copies"] == copies);
    }
}

/// Without discovery it dials nobody in advance, as with a peer whose probe is still to come.
#[test]
fn a_restarted_node_recovers_from_remembered_peers_that_it_has_not_dialled_yet() {
    let chain = Chain::new(133, 3, 50);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join_seated(2, 2, chain.tip());
    swarm.archive.kill();
    let node = &mut swarm.dsns[0];
    node.stop();
    node.restart("--no-discovery");

    let height = chain.tip() - 1;
    let recover = node.command(&format!("recover {height}..{height}"));
    assert_recovers(recover, height, &chain.blocks[height as usize - 1..][..1]);
}

#[test]
fn a_bootstrap_peer_is_not_asked_for_every_advert_again_when_it_reconnects() {
    let empty = || advert(Network::Regtest.genesis());
    let wait_hellos = |peer: &Impostor| {
        wait_for(|| (peer.asked(HELLO) >= 2).then_some(()).ok_or("it is still greeting".into()));
    };
    let first = Impostor::new().advertising(empty());
    let node = Node::start(&format!("{REGTEST} --archive --bootstrap {}", first.address()));
    let _others: Vec<_> =
        (0..3).map(|_| Impostor::new().advertising(empty()).joining(&node)).collect();
    wait_hellos(&first);
    assert!(first.asked_for_peers() > 0);

    let again = Impostor::with_key(first.key.clone()).advertising(empty());
    drop(first);
    node.wait(|status| status["peers"] == 3);
    let again = again.joining(&node);
    wait_hellos(&again);
    assert_eq!(again.asked_for_peers(), 0);
}

#[test]
fn of_two_connections_that_crossed_one_is_closed() {
    let mut node = Node::start(&format!("{REGTEST} --archive"));
    let id = peer_id(&node);
    let mut keys = std::iter::repeat_with(Keypair::generate_ed25519);
    let peer = Impostor::with_key(keys.find(|key| key.public().to_peer_id() < id).unwrap());
    let peer = peer.advertising(advert(Network::Regtest.genesis()));
    node.restart(&format!("--bootstrap {}", peer.address()));
    peer.dial(&node);
    for count in [2, 1] {
        wait_for(|| (node.connections() == count).then_some(()).ok_or(format!("not {count}")));
    }
    assert_eq!(node.status()["peers"], 1);
}
