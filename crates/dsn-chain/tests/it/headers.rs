use bitcoin::block::{Header, Version};
use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, CompactTarget};
use dsn_chain::{Block, BlockId, HeaderChain, HeaderError, Inserted, Network};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::data;
use crate::made::{NOW, child, genesis, solve};

/// Genesis and `blocks` headers after it.
fn line(blocks: usize) -> Vec<Header> {
    std::iter::successors(Some(genesis()), |parent| Some(child(parent, 0)))
        .take(blocks + 1)
        .collect()
}

/// A chain that starts at `headers[0]`, which is at `height`.
fn chain_of(network: Network, height: u32, headers: &[Header]) -> HeaderChain {
    let mut chain =
        HeaderChain::new(network, Some(BlockId { height, hash: headers[0].block_hash() }));
    for (header, height) in headers.iter().zip(height..) {
        let inserted = chain.insert(*header, NOW).map(Inserted::id);
        assert_eq!(inserted, Ok(BlockId { height, hash: header.block_hash() }), "{network}");
    }
    chain
}

#[test]
fn networks_and_block_ids_read_back_as_written() {
    for &network in Network::ALL {
        assert_eq!(network.to_string().parse(), Ok(network));
        assert_eq!(Network::from_magic(network.magic()), Some(network));
        let id = Block::check(network.genesis_block(), 0, network).unwrap().id();
        assert_eq!(HeaderChain::new(network, None).tip(), Some(id));
        assert_eq!(id.to_string().parse(), Ok(network.genesis()));
    }
    assert!("testnet".parse::<Network>().is_err());
    assert!("5:abc".parse::<BlockId>().is_err());
}

#[test]
fn a_wrong_target_time_version_or_parent_is_refused() {
    let headers = line(20);
    let mut chain = chain_of(Network::Regtest, 0, &headers);
    let good = child(&headers[20], 0);
    let mut refuse = |header: Header, invalid: bool| {
        let error = chain.insert(header, good.time.into()).unwrap_err();
        assert_eq!(error.is_invalid(), invalid, "{error}");
        error
    };
    let with_bits = |bits| Header { bits: CompactTarget::from_consensus(bits), ..good };

    let error = refuse(solve(with_bits(0x207f_fffe)), true);
    assert_eq!(error, HeaderError::WrongTarget { height: 21, bits: 0x207f_fffe });
    for bits in [0, 0x0300_0001, 0x20ff_ffff, 0x2100_ffff, 0x407f_ffff, u32::MAX] {
        assert_eq!(refuse(with_bits(bits), true), HeaderError::ProofOfWork);
    }
    let median = headers[15].time;
    let error = refuse(solve(Header { time: median, ..good }), true);
    assert_eq!(error, HeaderError::TimeTooOld { time: median, earliest: u64::from(median) + 1 });
    let error = refuse(solve(Header { time: good.time + 7201, ..good }), false);
    assert_eq!(error, HeaderError::TimeTooNew { seconds: 7201 });
    assert_eq!(
        refuse(solve(Header { version: Version::TWO, ..good }), true),
        HeaderError::Version(2)
    );
    let parent = BlockHash::all_zeros();
    let error = refuse(solve(Header { prev_blockhash: parent, ..good }), false);
    assert_eq!(error, HeaderError::UnknownParent { parent });

    for time in [median + 1, good.time + 7200] {
        chain.insert(solve(Header { time, ..good }), good.time.into()).unwrap();
    }
}

#[test]
fn a_checkpoint_waits_for_its_header_and_allows_any_possible_time() {
    let headers = line(30);
    let base = BlockId { height: 20, hash: headers[20].block_hash() };
    let mut chain = HeaderChain::new(Network::Regtest, Some(base));
    assert_eq!((chain.tip(), chain.locator()), (None, vec![]));
    assert!(!chain.insert(headers[21], NOW).unwrap_err().is_invalid());
    assert_eq!(chain.insert(headers[20], NOW), Ok(Inserted::Extended(base)));
    assert!(!chain.insert(headers[19], NOW).unwrap_err().is_invalid());

    // Earlier than the checkpoint, and yet after the true median.
    chain.insert(solve(Header { time: headers[16].time, ..headers[21] }), NOW).unwrap();
    for header in &headers[21..] {
        chain.insert(*header, NOW).unwrap();
    }
    for height in 20..=30 {
        assert!(chain.median_time_bounds(height).contains(&headers[height as usize - 5].time));
    }
    assert_eq!(chain.median_time_bounds(30), headers[25].time..=headers[25].time);
    // Six known times settle that the median is no earlier than the first of them.
    let early = solve(Header { time: headers[20].time, ..headers[26] });
    assert!(chain.insert(early, NOW).unwrap_err().is_invalid());

    let absurd = BlockId { height: u32::MAX, ..base };
    let mut chain = HeaderChain::new(Network::Regtest, Some(absurd));
    assert_eq!(chain.insert(headers[20], NOW), Err(HeaderError::TooHigh));
}

#[test]
fn a_locator_brings_a_chain_on_another_branch_up_to_date() {
    let headers = line(700);
    let ahead = chain_of(Network::Regtest, 0, &headers);
    let mut behind = chain_of(Network::Regtest, 0, &headers[..300]);
    let fork = std::iter::successors(Some(child(&headers[299], 1)), |last| Some(child(last, 1)));
    for header in fork.take(40) {
        behind.insert(header, NOW).unwrap();
    }
    assert!(behind.locator().len() < 25);
    assert_eq!(behind.locator().last(), Some(&genesis().block_hash()));
    let shared = behind.locator().iter().find_map(|hash| ahead.locate(hash)).unwrap().id.height;
    assert!((221..300).contains(&shared));
    for header in &headers[shared as usize + 1..] {
        behind.insert(*header, NOW).unwrap();
    }
    assert_eq!(behind.tip(), ahead.tip());
}

#[test]
fn a_random_tree_agrees_with_a_plain_model() {
    let seed = 11;
    println!("seed {seed}");
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut chain = HeaderChain::new(Network::Regtest, None);
    // Each node is its header and the indices of its ancestors, itself included.
    let mut nodes = vec![(genesis(), vec![0])];
    let (mut best, mut reorganisations) = (0, 0);
    for index in 1..1500 {
        let parent = index - 1 - rng.random_range(0..index.min(6));
        let header = child(&nodes[parent].0, index as u16);
        let path = [&nodes[parent].1[..], &[index]].concat();
        let id = BlockId { height: path.len() as u32 - 1, hash: header.block_hash() };
        let fork_height =
            path.iter().zip(&nodes[best].1).filter(|(a, b)| a == b).count() as u32 - 1;
        let expected = if path.len() <= nodes[best].1.len() {
            Inserted::Side(id)
        } else if std::mem::replace(&mut best, index) == parent {
            Inserted::Extended(id)
        } else {
            reorganisations += 1;
            Inserted::Reorganised { tip: id, fork_height }
        };
        assert_eq!(chain.insert(header, NOW), Ok(expected));
        assert_eq!(chain.insert(header, NOW), Ok(Inserted::Known(id)));
        nodes.push((header, path));
    }
    assert!(reorganisations > 100);
    for (header, path) in &nodes {
        let hash = header.block_hash();
        let shared = path.iter().zip(&nodes[best].1).filter(|(a, b)| a == b).count();
        let located = chain.locate(&hash).unwrap();
        assert_eq!((located.header, located.best), (*header, shared == path.len()));
        assert_eq!(chain.fork_height(&hash), Some(shared as u32 - 1));
        let work = path.iter().map(|_| header.work()).reduce(|a, b| a + b);
        assert_eq!(chain.chain_work(&hash), work);
        let last = &path[path.len().saturating_sub(11)..];
        assert_eq!(chain.median_time(&hash), Some(nodes[last[last.len() / 2]].0.time));
    }
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn real_runs_are_accepted_from_their_start_and_from_checkpoints() {
    let runs = data::stems("headers");
    assert!(runs.len() >= 5);
    for run in runs {
        let name: Vec<_> = run.split('-').collect();
        let (network, first): (Network, u32) = (name[0].parse().unwrap(), name[1].parse().unwrap());
        let headers: Vec<Header> = (data::read(&format!("headers/{run}.bin")).chunks(80))
            .map(|bytes| bitcoin::consensus::deserialize(bytes).unwrap())
            .collect();
        let mut chain = chain_of(network, first, &headers);
        assert_eq!(chain.tip().unwrap().height.to_string(), name[2]);

        // Every checkpoint near a retarget, and a sample of the rest.
        for at in (0..headers.len()).filter(|at| at % 2016 > 2000 || at % 97 == 0) {
            chain_of(network, first + at as u32, &headers[at..headers.len().min(at + 40)]);
        }
        let last = headers[headers.len() - 1];
        let changed = Header { time: last.time + 1, ..last };
        assert_eq!(chain.insert(changed, NOW), Err(HeaderError::ProofOfWork));
    }
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn a_real_retarget_at_the_wrong_height_is_refused() {
    let run = data::read("headers/mainnet-822528-830592.bin");
    let header =
        |at: usize| -> Header { bitcoin::consensus::deserialize(&run[80 * at..][..80]).unwrap() };
    let mut chain = chain_of(Network::Mainnet, 822_528 + 2014, &[header(2015)]);
    assert!(matches!(chain.insert(header(2016), NOW), Err(HeaderError::WrongTarget { .. })));
}
