use bitcoin::{Sequence, Transaction, Txid};
use dsn_chain::{CoinState, Invalid, Ledger, MempoolLimits, Network};

use crate::made::{Chain, NOW, output, spend};

fn assert_holds(ledger: &Ledger, expected: &[&Transaction]) {
    let held: Vec<Txid> = ledger.mempool().iter().map(|entry| entry.txid).collect();
    assert_eq!(held, expected.iter().map(|tx| tx.compute_txid()).collect::<Vec<_>>());
}

#[test]
fn children_follow_parents_and_outlive_their_confirmation() {
    let mut chain = Chain::new(None);
    let coins = chain.fund(1);
    let mut ledger = chain.ledger(5);
    let parent = spend(&coins, &[990_000]);
    let child = spend(&[output(&parent, 0)], &[980_000]);
    assert!(matches!(chain.submit(&mut ledger, &child), Err(Invalid::MissingInput { .. })));
    chain.submit(&mut ledger, &parent).unwrap();
    assert_eq!(chain.submit(&mut ledger, &parent), Err(Invalid::AlreadyInMempool));
    assert_eq!(ledger.output(&coins[0], true, &chain), CoinState::Spent);
    assert!(matches!(ledger.output(&coins[0], false, &chain), CoinState::Unspent(_)));
    assert!(matches!(ledger.output(&output(&parent, 0), true, &chain), CoinState::Unspent(_)));

    let mut hasty = child.clone();
    hasty.input[0].sequence = Sequence::from_height(1);
    assert_eq!(chain.submit(&mut ledger, &hasty), Err(Invalid::SequenceLocked { input: 0 }));
    chain.submit(&mut ledger, &child).unwrap();
    assert_holds(&ledger, &[&parent, &child]);

    chain.mine(std::slice::from_ref(&parent));
    chain.drive(&mut ledger, 5);
    assert_holds(&ledger, &[&child]);
    assert_eq!(chain.submit(&mut ledger, &parent), Err(Invalid::AlreadyConfirmed { height: 2 }));

    chain.mine(&[]);
    ledger.follow(&chain, 0, NOW + 15 * 86_400);
    assert_holds(&ledger, &[]);
    assert_eq!(ledger.mempool().memory(), 0);
}

#[test]
fn a_replacement_must_pay_for_all_that_it_pushes_out() {
    let mut chain = Chain::new(None);
    let coins = chain.fund(1);
    let mut ledger = chain.ledger(5);
    let first = spend(&coins, &[999_000]);
    let child = spend(&[output(&first, 0)], &[998_000]);
    chain.submit(&mut ledger, &first).unwrap();
    chain.submit(&mut ledger, &child).unwrap();

    let (txid, needed) = (first.compute_txid(), 2010);
    let short = spend(&coins, &[1_000_000 - needed + 1]);
    assert_eq!(
        chain.submit(&mut ledger, &short),
        Err(Invalid::Conflict { txid, fee: 2009, needed })
    );
    let circular = spend(&[coins[0], output(&child, 0)], &[1000]);
    assert_eq!(chain.submit(&mut ledger, &circular), Err(Invalid::SpendsConflict));
    let mut forged = spend(&coins, &[500_000]);
    forged.input[0].witness.clear();
    assert_eq!(chain.submit(&mut ledger, &forged), Err(Invalid::Script { input: 0 }));
    assert_holds(&ledger, &[&first, &child]);

    let enough = spend(&coins, &[1_000_000 - needed]);
    chain.submit(&mut ledger, &enough).unwrap();
    assert_holds(&ledger, &[&enough]);
}

#[test]
fn chains_and_replacements_are_bounded() {
    let mut chain = Chain::new(None);
    let coins = chain.fund(102);
    let mut ledger = chain.ledger(5);
    let mut last = coins[101];
    for link in 1..=65 {
        let next = spend(&[last], &[1_000_000 - 100 * link]);
        let expected = if link <= 64 { Ok(()) } else { Err(Invalid::TooManyAncestors) };
        assert_eq!(chain.submit(&mut ledger, &next), expected);
        last = output(&next, 0);
    }
    for coin in &coins[..101] {
        chain.submit(&mut ledger, &spend(&[*coin], &[999_000])).unwrap();
    }
    let sweep = |count| spend(&coins[..count], &[1000]);
    assert_eq!(chain.submit(&mut ledger, &sweep(101)), Err(Invalid::TooManyReplacements));
    chain.submit(&mut ledger, &sweep(100)).unwrap();
}

#[test]
fn a_full_mempool_drops_the_lowest_rate_with_its_descendants() {
    let mut chain = Chain::new(None);
    let coins = chain.fund(5);
    let mut limits = MempoolLimits::default();
    (limits.max_bytes, limits.min_fee_rate) = (2000, 1000);
    let mut ledger = Ledger::new(Network::Regtest, [1; 16], limits);
    chain.drive(&mut ledger, 5);
    let paying = |coin: usize, fee: u64| spend(&[coins[coin]], &[1_000_000 - fee]);
    assert_eq!(
        chain.submit(&mut ledger, &paying(0, 95)),
        Err(Invalid::FeeTooLow { fee: 95, needed: 96 })
    );

    let (cheap, dear) = (paying(0, 200), paying(1, 5000));
    let child = spend(&[output(&cheap, 0)], &[999_500]);
    for transaction in [&cheap, &child, &dear] {
        chain.submit(&mut ledger, transaction).unwrap();
    }
    assert_eq!(chain.submit(&mut ledger, &paying(2, 201)), Err(Invalid::MempoolFull));
    // It cannot make room by pushing out its own ancestors.
    let grandchild = spend(&[output(&child, 0)], &[998_000]);
    assert_eq!(chain.submit(&mut ledger, &grandchild), Err(Invalid::MempoolFull));
    chain.submit(&mut ledger, &paying(2, 1000)).unwrap();
    assert_holds(&ledger, &[&dear, &paying(2, 1000)]);
}

#[test]
fn a_block_removes_what_conflicts_with_it() {
    let mut chain = Chain::new(None);
    let coins = chain.fund(2);
    let mut ledger = chain.ledger(1);
    let (loser, bystander) = (spend(&coins[..1], &[990_000]), spend(&coins[1..], &[990_000]));
    for transaction in [&loser, &spend(&[output(&loser, 0)], &[980_000]), &bystander] {
        chain.submit(&mut ledger, transaction).unwrap();
    }
    // The bystander's input leaves the window, but no block since has spent it.
    chain.mine(&[spend(&coins[..1], &[5])]);
    chain.drive(&mut ledger, 1);
    assert_holds(&ledger, &[&bystander]);
    assert_eq!(
        chain.submit(&mut ledger, &loser),
        Err(Invalid::Spent { outpoint: coins[0], height: 2 })
    );

    // A block that the ledger never sees might have.
    chain.mine(std::slice::from_ref(&bystander));
    chain.mine(&[]);
    chain.drive(&mut ledger, 1);
    assert_holds(&ledger, &[]);
}

#[test]
fn a_reorganisation_returns_what_is_still_valid_and_drops_the_rest() {
    let mut chain = Chain::new(None);
    let coins = chain.fund(3);
    let fork = chain.headers.tip().unwrap().hash;
    let [returned, outspent, mined_again] = [0, 1, 2].map(|at| spend(&[coins[at]], &[990_000]));
    let mut ledger = chain.ledger(10);
    let stale = chain.mine(&[returned.clone(), outspent.clone(), mined_again.clone()]);
    chain.drive(&mut ledger, 10);
    let children =
        [&returned, &outspent, &mined_again].map(|tx| spend(&[output(tx, 0)], &[980_000]));
    children.iter().for_each(|child| chain.submit(&mut ledger, child).unwrap());

    let side = chain.mine_on(fork, 1, &[spend(&[coins[1]], &[5]), mined_again]).id().hash;
    chain.mine_on(side, 1, &[]);
    chain.bodies.remove(&stale.id().hash);
    chain.drive(&mut ledger, 10);
    assert_holds(&ledger, &[&returned, &children[0], &children[2]]);
}
