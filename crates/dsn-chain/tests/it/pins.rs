//! A validator's say over which branch is best.

use bitcoin::block::Header;
use dsn_chain::{HeaderChain, Inserted, Network, Pin};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::made::{NOW, child, genesis};

#[test]
fn the_best_chain_is_the_heaviest_that_the_pin_allows() {
    for seed in 0..20 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut chain = HeaderChain::new(Network::Regtest, None);
        // Each header, with the places in this list of itself and all its ancestors.
        let mut all: Vec<(Header, Vec<usize>)> = vec![(genesis(), vec![0])];
        let (mut pinned, mut open) = (0, true);
        for step in 0..150 {
            let pick = rng.random_range(all.len().saturating_sub(12)..all.len());
            if rng.random_ratio(1, 4) {
                let line = &all[pick].1;
                (pinned, open) = (line[rng.random_range(0..line.len())], rng.random());
                assert!(chain.pin(Pin { block: all[pinned].0.block_hash(), open }));
            } else {
                let (header, before) = (child(&all[pick].0, step), chain.tip());
                all.push((header, [&all[pick].1[..], &[all.len()]].concat()));
                let aside = matches!(chain.insert(header, NOW).unwrap(), Inserted::Side(_));
                assert_eq!(aside, chain.tip() == before, "seed {seed}, step {step}");
            }

            // On regtest, work is height.
            let (root, depth) = (all[pinned].0.block_hash(), all[pinned].1.len());
            let through = || all.iter().map(|(_, line)| line).filter(|it| it.contains(&pinned));
            let longest = through().map(Vec::len).max().unwrap();
            let root = chain.locate(&root).unwrap();
            let height = chain.tip().unwrap().height as usize;
            assert!(root.best, "seed {seed}, step {step}");
            assert_eq!(height + 1, if open { longest } else { depth }, "seed {seed}, step {step}");

            let reach = |hash| {
                let place = all.iter().position(|(header, _)| header.block_hash() == hash).unwrap();
                through().filter(|line| line.contains(&place)).map(Vec::len).max().unwrap()
            };
            let reaches: Vec<_> = chain.children(root.id).into_iter().map(reach).collect();
            assert_eq!(reaches.len(), through().filter(|line| line.len() == depth + 1).count());
            assert!(reaches.is_sorted_by(|a, b| a >= b), "seed {seed}, step {step}");
        }
        assert!(all.iter().all(|(header, _)| chain.locate(&header.block_hash()).is_some()));
    }
}

#[test]
fn an_unknown_block_cannot_be_pinned() {
    let mut chain = HeaderChain::new(Network::Regtest, None);
    let first = child(&genesis(), 0);
    assert!(!chain.pin(Pin { block: first.block_hash(), open: false }));
    assert!(matches!(chain.insert(first, NOW), Ok(Inserted::Extended(_))));
}
