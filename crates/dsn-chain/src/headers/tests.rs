//! What the public interface cannot reach cheaply: rules whose headers would take 2³² hashes to
//! mine, and the limit on side branches.

use bitcoin::CompactTarget;
use bitcoin::block::Version;

use super::*;

const EASIEST: u32 = 0x1d00_ffff;
const HARD: u32 = 0x1c10_0000;
const START: u32 = 1_700_000_000;

fn stamp(time: u32, bits: u32) -> Stamp {
    Stamp { time, bits: CompactTarget::from_consensus(bits) }
}

/// `blocks` ancestors at difficulty `HARD`, oldest first.
fn steady(blocks: u32, spacing: u32) -> Vec<Stamp> {
    (0..blocks).map(|at| stamp(START + at * spacing, HARD)).collect()
}

/// Judges a header that comes `gap` seconds after the last of `past`.
fn judge(
    network: Network,
    height: u32,
    past: &[Stamp],
    gap: i32,
    bits: u32,
) -> Option<HeaderError> {
    let parent = past[past.len() - 1];
    let Stamp { time, bits } = stamp(parent.time.strict_add_signed(gap), bits);
    let genesis = bitcoin::constants::genesis_block(network.to_bitcoin()).header;
    let header = Header { version: Version::from_consensus(4), time, bits, ..genesis };
    let ancestors = || past.iter().rev().copied();
    Rules::new(network).check_in_context(&header, height, parent, ancestors, u64::MAX).err()
}

/// Those of some likely targets that the header may have.
fn allowed(network: Network, height: u32, past: &[Stamp], gap: i32) -> Vec<u32> {
    let likely = [0x1c03_ffff, 0x1c04_0000, HARD, 0x1c40_0000, 0x1c40_0001, EASIEST];
    likely.into_iter().filter(|&bits| judge(network, height, past, gap, bits).is_none()).collect()
}

#[test]
fn a_retarget_moves_by_at_most_a_factor_of_four() {
    assert_eq!(allowed(Network::Mainnet, 4032, &steady(2016, 1), 1), [0x1c04_0000]);
    assert_eq!(allowed(Network::Mainnet, 4032, &steady(2016, 9000), 1), [0x1c40_0000]);
    assert_eq!(allowed(Network::Mainnet, 4033, &steady(2016, 9000), 9000), [HARD]);
}

#[test]
fn a_retarget_just_after_a_checkpoint_may_be_any_that_is_possible() {
    let possible = [0x1c04_0000, HARD, 0x1c40_0000];
    assert_eq!(allowed(Network::Mainnet, 4032, &steady(2015, 600), 600), possible);
}

#[test]
fn testnets_drop_the_difficulty_for_one_block_after_twenty_minutes() {
    for network in [Network::Testnet3, Network::Testnet4] {
        let mut past = steady(20, 600);
        assert_eq!(allowed(network, 3000, &past, 1200), [HARD]);
        assert_eq!(allowed(network, 3000, &past, 1201), [EASIEST]);
        past.push(stamp(START + 20_000, EASIEST));
        assert_eq!(allowed(network, 3000, &past, 600), [HARD]);
        // The search for the real target stops at the start of the period.
        assert_eq!(allowed(network, 4033, &past, 600), [EASIEST]);
        // A checkpoint at an easy block hides the real target.
        assert!(allowed(network, 3000, &past[20..], 600).contains(&HARD));
    }
}

#[test]
fn bip94_retargets_from_the_first_block_and_bounds_the_time_warp() {
    let mut past = steady(2015, 100);
    past.push(stamp(START + 205_000, EASIEST));
    assert_eq!(allowed(Network::Testnet4, 4032, &past, 1), [0x1c04_0000]);
    assert_eq!(judge(Network::Testnet3, 4032, &past, -601, 0x1c3f_ffc0), None);
    assert_eq!(judge(Network::Testnet4, 4032, &past, -600, 0x1c04_0000), None);
    let warp = judge(Network::Testnet4, 4032, &past, -601, 0x1c04_0000);
    assert!(matches!(warp, Some(HeaderError::TimeTooOld { .. })), "{warp:?}");
}

#[test]
fn a_cheap_chain_ends_where_the_real_one_is_known_to_be_heavy() {
    let (rules, genesis) = (Rules::new(Network::Mainnet), Network::Mainnet.genesis());
    let work = |hex| Work::from_hex(hex).unwrap();
    let (cheap, real) = (work("0x186a286a286a1"), work("0x644cb7f5234089e"));
    assert_eq!(rules.check_work(genesis, 99_999, cheap), Ok(()));
    let refused = rules.check_work(genesis, 100_000, cheap).unwrap_err();
    assert!(!refused.is_invalid());
    assert_eq!(rules.check_work(genesis, 100_000, real), Ok(()));
    assert_eq!(rules.check_work(BlockId { height: 99_000, ..genesis }, 100_000, cheap), Ok(()));
}

const LIMIT: usize = 40;

fn small_chain() -> HeaderChain {
    HeaderChain { side: Side::new(LIMIT), ..HeaderChain::new(Network::Regtest, None) }
}

/// Mines `blocks` headers on `parent`. Branches with different `tag`s differ.
fn grow(chain: &mut HeaderChain, mut parent: BlockHash, blocks: u32, tag: u32) -> BlockHash {
    for _ in 0..blocks {
        let below = chain.locate(&parent).expect("the branch is still there").header;
        let version = Version::from_consensus(4 + tag as i32);
        let header = Header { version, prev_blockhash: parent, time: below.time + 1, ..below };
        let mut tries = (0..).map(|nonce| Header { nonce, ..header });
        let mined = tries.find(|header| header.target().is_met_by(header.block_hash())).unwrap();
        parent = chain.insert(mined, u64::MAX).unwrap().id().hash;
    }
    parent
}

fn side_headers(chain: &HeaderChain) -> usize {
    let branches = chain.side.tips().flat_map(|(tip, _)| chain.side.branch(tip));
    branches.map(|(hash, _)| hash).collect::<std::collections::HashSet<_>>().len()
}

#[test]
fn a_flood_of_forks_is_forgotten_oldest_first() {
    let mut chain = small_chain();
    let genesis = chain.base().hash;
    let tip = grow(&mut chain, genesis, 50, 0);
    let forks: Vec<_> = (1..300).map(|tag| grow(&mut chain, genesis, 2, tag)).collect();
    assert!(side_headers(&chain) <= LIMIT + 4, "{}", side_headers(&chain));
    assert!(forks[forks.len() - 10..].iter().all(|fork| chain.fork_height(fork) == Some(0)));
    assert_eq!(chain.tip().unwrap().hash, tip);
}

#[test]
fn a_chain_that_came_first_and_a_flood_cannot_lock_out_a_heavier_one() {
    let mut chain = small_chain();
    let genesis = chain.base().hash;
    let fake = grow(&mut chain, genesis, 400, 0);
    // Forks of the fake chain's top have more work behind them than the honest branch has yet.
    let high = chain.hash_at(390).unwrap();
    let mut tags = 2..;
    let mut honest = genesis;
    for round in 0..21 {
        for tag in tags.by_ref().take(if round == 0 { 100 } else { 25 }) {
            grow(&mut chain, high, 1, tag);
        }
        honest = grow(&mut chain, honest, if round == 20 { 1 } else { 20 }, 1);
    }
    assert_eq!(chain.tip(), Some(BlockId { height: 401, hash: honest }));
    // The loser is cut short, and its forks go with it.
    assert_eq!(chain.locate(&fake), None);
    assert!(side_headers(&chain) <= LIMIT);
    assert!(chain.side_tips().iter().all(|tip| chain.fork_height(&tip.hash) == Some(0)));
}
