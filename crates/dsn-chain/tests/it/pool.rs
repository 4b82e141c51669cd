use std::collections::HashMap;

use bitcoin::consensus::deserialize;
use bitcoin::{OutPoint, TxOut};
use dsn_chain::{ChainView, CoinState, Ledger, MempoolLimits, Network, Progress, Unknown, Verdict};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::data;
use crate::made::{Chain, output, spend};

/// Each output with its height and whether a coinbase made it.
type Coins = HashMap<OutPoint, (TxOut, u32, bool)>;

/// The whole UTXO set, the plain way.
fn replay(chain: &Chain) -> Coins {
    let mut coins = Coins::new();
    for height in 1..=chain.height() {
        let block: bitcoin::Block = deserialize(chain.block(height).unwrap().bytes()).unwrap();
        for transaction in block.txdata {
            for input in &transaction.input {
                coins.remove(&input.previous_output);
            }
            let txid = transaction.compute_txid();
            for (output, vout) in transaction.output.iter().zip(0..) {
                if !output.script_pubkey.is_op_return() && output.script_pubkey.len() <= 10_000 {
                    let coin = (output.clone(), height, transaction.is_coinbase());
                    coins.insert(OutPoint { txid, vout }, coin);
                }
            }
        }
    }
    coins
}

/// The pool has each coin of the window and, by its count, no other.
fn assert_pool_is(ledger: &Ledger, chain: &Chain, window: u32, coins: &Coins) {
    let mut count = 0;
    for (outpoint, (output, height, coinbase)) in coins {
        if height + window > chain.height() {
            let CoinState::Unspent(coin) = ledger.output(outpoint, false, chain) else {
                panic!("window {window} lacks {outpoint}");
            };
            assert_eq!(
                (&coin.output, coin.height, coin.coinbase),
                (output, Some(*height), *coinbase)
            );
            count += 1;
        }
    }
    assert_eq!(ledger.outputs(), count, "window {window}");
}

fn reloaded(ledger: &Ledger, chain: &Chain) -> Ledger {
    let mut bytes = Vec::new();
    ledger.save(&mut bytes).unwrap();
    let mut copy = Ledger::new(Network::Regtest, [9; 16], MempoolLimits::default());
    copy.load(&mut &bytes[..], chain.height()).unwrap();
    copy
}

#[test]
fn the_pool_equals_a_replay_through_random_blocks_reorganisations_and_restarts() {
    let seed = 5;
    println!("seed {seed}");
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut chain = Chain::new(None);
    let mut ledgers = [1, 2, 7, 40, 1000].map(|window| (window, chain.ledger(window)));
    for step in 0..80 {
        let depth = [0, 0, 0, 0, 1, 3, 30][rng.random_range(0..7)].min(chain.height());
        let mut parent = chain.headers.hash_at(chain.height() - depth).unwrap();
        let mut unspent: Vec<_> = replay(&chain).into_keys().collect();
        unspent.sort_unstable();
        for _ in 0..depth + rng.random_range(1..3) {
            let mut body = Vec::new();
            for _ in 0..rng.random_range(0..5).min(unspent.len()) {
                let input = unspent.swap_remove(rng.random_range(0..unspent.len()));
                body.push(spend(&[input], &[rng.random_range(1..1000), 5]));
                unspent.push(output(&body[body.len() - 1], 0));
            }
            parent = chain.mine_on(parent, step, &body).id().hash;
        }
        let coins = replay(&chain);
        for (window, ledger) in &mut ledgers {
            if step % 7 == 0 {
                *ledger = reloaded(ledger, &chain);
            }
            assert_eq!(chain.drive(ledger, *window), Progress::Current);
            assert_pool_is(ledger, &chain, *window, &coins);
        }
    }
    let (_, ledger) = &mut ledgers[2];
    for window in [3, 20] {
        chain.drive(ledger, window);
        assert_pool_is(ledger, &chain, window, &replay(&chain));
    }
}

#[test]
fn a_repeated_txid_replaces_the_older_output_until_its_block_is_undone() {
    let mut chain = Chain::new(None);
    let twice = [spend(&chain.fund(1), &[7])];
    let fork = chain.mine(&twice).id().hash;
    let mut ledger = chain.ledger(10);
    chain.mine(&twice);
    chain.drive(&mut ledger, 10);
    assert_pool_is(&ledger, &chain, 10, &replay(&chain));
    let side = chain.mine_on(fork, 1, &[]).id().hash;
    chain.mine_on(side, 1, &[]);
    chain.drive(&mut ledger, 10);
    assert_pool_is(&ledger, &chain, 10, &replay(&chain));
}

#[test]
fn a_restart_and_a_shallow_reorganisation_read_only_the_new_blocks() {
    let mut chain = Chain::new(None);
    (0..60).for_each(|_| drop(chain.fund(3)));
    let mut ledger = reloaded(&chain.ledger(50), &chain);
    let side = chain.mine_on(chain.headers.hash_at(59).unwrap(), 1, &[]).id().hash;
    chain.mine_on(side, 1, &[]);
    chain.reads.set(0);
    assert_eq!((chain.drive(&mut ledger, 50), chain.reads.get()), (Progress::Current, 2));
}

#[test]
fn a_damaged_snapshot_never_panics_and_a_short_one_is_refused() {
    let mut chain = Chain::new(None);
    let coins = chain.fund(2);
    chain.mine(&[spend(&coins[..1], &[1])]);
    let mut bytes = Vec::new();
    chain.ledger(2).save(&mut bytes).unwrap();
    for at in 0..bytes.len() {
        let mut ledger = chain.ledger(2);
        assert!(ledger.load(&mut &bytes[..at], 2).is_err());
        let mut copy = bytes.clone();
        copy[at] ^= 0xff;
        if ledger.load(&mut &copy[..], 2).is_ok() {
            assert_eq!(chain.drive(&mut ledger, 2), Progress::Current);
            ledger.output(&coins[1], true, &chain);
        }
    }
}

#[test]
fn nothing_is_valid_behind_the_headers_or_across_a_gap() {
    let mut chain = Chain::new(None);
    let payment = spend(&chain.fund(1), &[900_000]);
    let mut ledger = chain.ledger(10);
    assert!(matches!(chain.verdict(&ledger, &payment), Verdict::Valid { fee: 100_000, .. }));

    let withheld = chain.mine(&[]);
    chain.mine(&[]);
    assert_eq!(chain.verdict(&ledger, &payment), Verdict::Unknown(Unknown::Behind));
    chain.bodies.remove(&withheld.id().hash);
    assert_eq!(chain.drive(&mut ledger, 10), Progress::Waiting(2));
    assert_eq!(chain.verdict(&ledger, &payment), Verdict::Unknown(Unknown::Behind));
    chain.add(&withheld);
    chain.drive(&mut ledger, 10);
    assert!(matches!(chain.verdict(&ledger, &payment), Verdict::Valid { .. }));
}

#[test]
fn accuracy_counts_the_inputs_of_new_blocks_by_where_they_come_from() {
    let mut chain = Chain::new(None);
    let (old, young) = (chain.fund(1), chain.fund(2));
    chain.mine(&[]);
    let mut ledger = chain.ledger(2);
    assert_eq!(ledger.accuracy().blocks, 0);
    let parent = spend(&[old[0], young[0], young[1]], &[9]);
    chain.mine(&[parent.clone(), spend(&[output(&parent, 0)], &[8])]);
    chain.drive(&mut ledger, 2);
    let seen = ledger.accuracy();
    assert_eq!((seen.blocks, seen.inputs, seen.in_window, seen.same_block), (1, 4, 2, 1));
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn every_window_holds_its_part_of_cores_utxo_set() {
    let coins: Coins = (data::json_lines("core/utxos.jsonl").iter())
        .map(|line| {
            let (outpoint, output) = data::coin(line);
            (outpoint, (output, line["height"].as_u64().unwrap() as u32, line["coinbase"] == true))
        })
        .collect();
    assert_eq!(coins.len(), 8287);
    let (best, stale) = (data::core_blocks("chain"), data::core_blocks("stale"));

    // Core's own path: up the stale branch, over to the other one, and on to the tip.
    let mut chain = Chain::new(None);
    best[..313].iter().chain(&stale).for_each(|block| chain.add(block));
    let mut ledgers: Vec<_> = (1..=410).map(|window| (window, chain.ledger(window))).collect();
    for blocks in [&best[313..317], &best[317..]] {
        blocks.iter().for_each(|block| chain.add(block));
        let expected = if chain.height() == 409 { coins.clone() } else { replay(&chain) };
        for (window, ledger) in &mut ledgers {
            assert_eq!(chain.drive(ledger, *window), Progress::Current);
            assert_pool_is(ledger, &chain, *window, &expected);
        }
    }
    assert_eq!(ledgers[409].1.outputs(), 8287);
}
