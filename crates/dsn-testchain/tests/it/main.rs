//! Generated chains, judged by a validator that shares no code with the generator.

mod validator;

use bitcoin::{Block, Transaction};
use dsn_testchain::Generator;
use validator::Validator;

fn funded(seed: u64) -> (Generator, Validator) {
    println!("seed {seed}");
    let mut generator = Generator::new(seed);
    let mut validator = Validator::new();
    generator.fund().iter().for_each(|block| validator.connect(block));
    (generator, validator)
}

#[test]
fn a_chain_across_two_halvings_is_valid_and_spends_coins_of_every_kind_and_age() {
    let (mut generator, mut validator) = funded(1);
    for round in 0..210 {
        let block = generator.mine(round % 12);
        assert_eq!(block.txdata.len(), round % 12 + 1);
        validator.connect(&block);
    }
    assert_eq!(generator.height(), 311);

    let spends = &validator.spends;
    let percent = |test: &dyn Fn(&validator::Spend) -> bool| {
        100 * spends.iter().filter(|spend| test(spend)).count() / spends.len()
    };
    assert!(percent(&|spend| spend.script.is_p2wpkh()) > 40);
    assert!(percent(&|spend| spend.script.is_p2tr()) > 20);
    assert!(percent(&|spend| spend.script.is_p2pkh()) > 5);
    for ages in [0..1, 1..4, 4..32, 32..100, 100..400] {
        assert!(percent(&|spend| ages.contains(&spend.age)) >= 5, "ages {ages:?}");
    }
}

#[test]
fn an_overfull_request_gives_a_full_valid_block() {
    let (mut generator, mut validator) = funded(2);
    let block = generator.mine(usize::MAX);
    assert_eq!(block.txdata.len(), Generator::MAX_TRANSACTIONS + 1);
    validator.connect(&block);
}

#[test]
fn sizes_follow_mainnet() {
    let (mut generator, _) = funded(3);
    let blocks = (0..8).flat_map(|_| generator.mine(2_000).txdata);
    let mut sizes: Vec<_> = blocks.map(|tx| tx.total_size()).collect();
    sizes.sort_unstable();
    let mean = sizes.iter().sum::<usize>() / sizes.len();
    let at = |permille: usize| sizes[sizes.len() * permille / 1_000];
    let pairs = [
        (at(100), 205),
        (at(250), 223),
        (at(500), 281),
        (at(750), 403),
        (at(900), 716),
        (mean, 626),
    ];
    println!("{pairs:?} {} {}", at(990), at(999));
    for (generated, mainnet) in pairs {
        assert!(generated.abs_diff(mainnet) * 10 <= mainnet, "{generated} against {mainnet}");
    }
    assert!((5_000..8_000).contains(&at(990)) && at(999) > 30_000);
}

#[test]
fn a_seed_fixes_the_chain_and_a_new_seed_forks_it() {
    let chain = |seed| funded(seed).0.mine(30);
    assert_eq!(chain(4), chain(4));
    assert_ne!(chain(4), chain(5));

    let (mut generator, mut validator) = funded(4);
    let (mut twin, mut fork) = (generator.clone(), generator.clone());
    fork.reseed(9);
    let (block, rival) = (generator.mine(0), fork.mine(0));
    assert_eq!(twin.mine(0), block);
    assert_ne!(rival.block_hash(), block.block_hash());
    validator.connect(&rival);
    validator.connect(&fork.mine(30));
}

#[test]
fn payments_stay_valid_until_they_are_mined_or_cancelled() {
    let (mut generator, mut validator) = funded(6);
    let payments: Vec<_> = (0..50).map(|_| generator.payment()).collect();
    let cancelled: Vec<_> = (0..50).map(|_| generator.payment()).collect();
    cancelled.iter().for_each(|payment| generator.cancel(payment));
    let between = generator.mine(300);
    validator.connect(&between);
    let conflicts = |payment: &Transaction| {
        let mut inputs = between.txdata.iter().flat_map(|tx| &tx.input);
        inputs.any(|input| input.previous_output == payment.input[0].previous_output)
    };
    assert!(cancelled.iter().any(conflicts));

    let block = generator.mine_with(payments.clone(), 5);
    assert_eq!(block.txdata[1..51], payments);
    assert_eq!(block.txdata.len(), 56);
    validator.connect(&block);
}

#[test]
fn another_generator_takes_over_from_the_last_blocks() {
    let (mut generator, mut validator) = funded(7);
    let blocks: Vec<Block> = (0..6).map(|_| generator.mine(40)).collect();
    blocks.iter().for_each(|block| validator.connect(block));

    let mut heir = Generator::on(8, 104, blocks[2].block_hash(), blocks[2].header.time);
    assert!(!heir.is_funded() && !heir.follow(&blocks[4]));
    assert!(blocks[3..].iter().all(|block| heir.follow(block)));
    assert_eq!((heir.height(), heir.tip()), (generator.height(), generator.tip()));
    for (clock, time) in [(1_700_000_000, 1_700_000_000), (5, 1_700_000_001)] {
        heir.set_clock(clock);
        let block = heir.mine(40);
        assert_eq!((block.txdata.len(), block.header.time), (41, time));
        validator.connect(&block);
    }
}

#[test]
#[should_panic(expected = "bad signature")]
fn the_validator_notices_a_changed_amount() {
    let (mut generator, mut validator) = funded(10);
    let mut payment = generator.payment();
    payment.output[0].value -= bitcoin::Amount::ONE_SAT;
    validator.connect(&generator.mine_with(vec![payment], 0));
}
