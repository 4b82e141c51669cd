//! Nodes that choose between sectors and parity, and the advice that status gives on it.

use serde_json::json;

use crate::{
    chains::{Chain, REGTEST},
    harness::{Swarm, assert_recovers, succeed},
};

#[test]
fn nodes_fill_the_sectors_first_and_then_take_parity_for_good() {
    const FLAGS: &str = "--factor 2 --window 1 --max-share 1/2 --placement auto";
    let chain = Chain::new(221, 10, 30);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    let (hole, cheaper) = ("some sectors have no holder", "on sectors it takes 2 such node(s)");
    for (placement, reason) in
        [("sectors", hole), ("sectors", hole), ("parity", cheaper), ("parity", cheaper)]
    {
        swarm.join(1, |_| FLAGS.into());
        let node = swarm.dsns.last().unwrap();
        assert_eq!(node.wait_synced(chain.tip())["placement"], placement);
        let log = node.log();
        assert!(log.contains(&format!("chose {placement} placement, since {reason}")), "{log}");
    }
    swarm.archive.wait(|it| it["coverage"]["tolerates"] == 1);

    // With the sectors gone a new node would take those, but the choice has been made.
    swarm.archive.kill();
    swarm.dsns[..2].iter_mut().for_each(|node| node.kill());
    swarm.dsns[2].stop();
    let other = swarm.dsns[3].address();
    swarm.dsns[2].restart(&format!("{FLAGS} --bootstrap {other}"));
    let status = swarm.dsns[2].wait(|it| it["coverage"]["parity_holders"] == 2);
    assert_eq!((&status["placement"], &status["sectors"]), (&json!("parity"), &json!([])));
    assert_recovers(swarm.client(&format!("1..{}", chain.tip())), 1, &chain.blocks);
}

#[test]
fn the_advice_is_to_finish_a_copy_that_is_nearly_whole_and_following_it_helps() {
    let chain = Chain::new(222, 10, 30);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    // The fourth and the last eighth have one copy, so no single run would give both a second.
    let seats = [(2, 0), (4, 0), (4, 2), (8, 2), (8, 6), (2, 1)];
    swarm.join(seats.len(), |at| {
        format!("--factor {} --seat {} --window 1 --min-copies 1", seats[at].0, seats[at].1)
    });
    for node in &swarm.dsns {
        let status = node.wait(|it| it["coverage"]["holders"] == seats.len());
        assert_eq!(status["coverage"]["tolerates"], 0);
        assert_eq!(status["coverage"]["next_node"]["placement"], "sectors", "{status}");
    }
    assert!(succeed(swarm.dsns[1].command("status")).contains("since 1 such node(s) on sectors"));

    swarm.join(1, |_| {
        "--factor 4 --window 1 --min-copies 2 --repair-delay 1 --placement auto".into()
    });
    let status = swarm.dsns[6].wait(|it| it["coverage"]["tolerates"] == 1);
    assert_eq!(status["placement"], "sectors");
}
