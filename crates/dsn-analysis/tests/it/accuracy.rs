//! Ages and accuracy on generated chains, against a plain calculation.

use std::collections::HashMap;

use dsn_analysis::{AgeTracker, Analysis};
use dsn_chain::{Block, Network};
use dsn_policy::{Age, Factor};
use dsn_testchain::Generator;

#[test]
fn ages_are_exact_where_the_source_was_seen_and_bounded_where_not() {
    let seed = 3;
    println!("seed {seed}");
    let mut generator = Generator::new(seed);
    let mut chain = generator.fund();
    chain.extend((0..20).map(|_| generator.mine(30)));
    let tip = chain.len() as u32;
    let made: HashMap<_, _> = (1..)
        .zip(&chain)
        .flat_map(|(height, block)| block.txdata.iter().map(move |tx| (tx.compute_txid(), height)))
        .collect();

    for unseen in [0..=0, 0..=tip - 10, tip - 12..=tip - 10] {
        let (mut tracker, mut bounded) = (AgeTracker::default(), 0);
        for (height, block) in (1..).zip(&chain).filter(|(height, _)| !unseen.contains(height)) {
            let raw = bitcoin::consensus::serialize(block).into();
            let ages = tracker.add_block(&Block::check(raw, height, Network::Regtest).unwrap());
            let age = |input: &bitcoin::TxIn| match made[&input.previous_output.txid] {
                source if unseen.contains(&source) => Age::AtLeast(height - unseen.end()),
                source => Age::Exactly(height - source),
            };
            let expected: Vec<Vec<_>> =
                block.txdata[1..].iter().map(|tx| tx.input.iter().map(age).collect()).collect();
            assert_eq!(ages, expected, "height {height}");
            bounded += ages.concat().iter().filter(|age| matches!(age, Age::AtLeast(_))).count();
        }
        assert_eq!(bounded > 0, unseen != (0..=0));
    }
}

#[test]
fn accuracy_counts_inputs_and_transactions_at_the_windows_edge() {
    use Age::{AtLeast, Exactly};
    let factor = Factor::new(50).unwrap();
    let mut analysis = Analysis::new(&[factor]);
    // The tip is at 549 and the window 10 blocks long.
    analysis.add_block(
        550,
        &[
            vec![Exactly(0), Exactly(10)],
            vec![Exactly(11), AtLeast(3)],
            vec![Exactly(1), AtLeast(10)],
            vec![AtLeast(11), Exactly(0)],
        ],
    );
    let row = analysis.overall().iter().find(|row| row.factor == factor).unwrap();
    assert_eq!(row.inputs.accuracy(), Some((4.0 / 8.0, 6.0 / 8.0)));
    assert_eq!(row.inputs_of_earlier_blocks.accuracy(), Some((2.0 / 6.0, 4.0 / 6.0)));
    assert_eq!(row.transactions.accuracy(), Some((1.0 / 4.0, 2.0 / 4.0)));
    assert_eq!(analysis.blocks()[0].inputs, [row.inputs]);
}
