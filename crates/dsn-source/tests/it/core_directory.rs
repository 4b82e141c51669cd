//! Real chains, and a blocks directory as Bitcoin Core left it.

use std::collections::BTreeSet;
use std::fs;

use bitcoin::hashes::{Hash, sha256};
use dsn_chain::{Block, Network};
use dsn_source::{ImportError, read_chain};

use crate::support::*;

/// A block as `chain.tsv` lists it.
fn row(block: &Block) -> String {
    let (id, raw, count) = (block.id(), block.bytes(), block.transaction_count());
    format!("{}\t{}\t{count}\t{}\t{}", id.height, id.hash, raw.len(), sha256::Hash::hash(raw))
}

fn table(name: &str) -> Vec<String> {
    fs::read_to_string(shared(name)).unwrap().lines().skip(1).map(String::from).collect()
}

/// A copy of Core's directory with only the files that `keep` accepts.
fn copy(keep: impl Fn(&str) -> bool) -> tempfile::TempDir {
    let copy = directory(&[]);
    for entry in fs::read_dir(shared("core/blocks")).unwrap().map(Result::unwrap) {
        if keep(entry.file_name().to_str().unwrap()) {
            fs::copy(entry.path(), copy.path().join(entry.file_name())).unwrap();
        }
    }
    copy
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn every_block_of_cores_directory_is_read_with_or_without_its_key() {
    let (best, stale) = (table("core/chain.tsv"), table("core/stale.tsv"));
    let keyless = copy(|name| name != "xor.dat");
    for path in [shared("core/blocks"), shared("core"), keyless.path().into()] {
        let mut sink = Collector::regtest();
        let summary = sink.import(&path).unwrap();
        assert_eq!((summary.found, summary.added, summary.notes), (413, 413, vec![]));
        assert!(sink.heights().is_sorted());
        let rows: BTreeSet<_> = sink.blocks.iter().map(row).collect();
        assert_eq!(rows, best.iter().chain(&stale).cloned().collect());
        assert_eq!(sink.chain.tip().unwrap().height, 409);

        let mut rows = Vec::new();
        read_chain(&[path], None, |block| rows.push(row(&block))).unwrap();
        assert_eq!(rows, best);
    }
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn each_masked_file_can_be_read_alone() {
    let known = [table("core/chain.tsv"), table("core/stale.tsv")].concat();
    let mut found = 0;
    for number in 0..=25 {
        let alone = copy(|name| name == format!("blk{number:05}.dat"));
        let check = |block| assert!(known.contains(&row(&block)));
        found += read_chain(&[alone.path().into()], None, check).unwrap().found;
    }
    assert_eq!(found, 413);
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn wherever_cores_directory_is_pruned_the_suggested_checkpoint_reaches_the_tip() {
    for first in 1..=25 {
        let pruned = copy(|name| name >= format!("blk{first:05}.dat").as_str());
        let error = Collector::regtest().import(&pruned).unwrap_err().to_string();
        let checkpoint = error.rsplit(' ').next().unwrap().parse().unwrap();
        let mut sink = Collector::new(Network::Regtest, Some(checkpoint));
        sink.import(&pruned).unwrap();
        let tip = row(sink.blocks.last().unwrap());
        assert_eq!(Some(tip), table("core/chain.tsv").pop(), "from file {first}");
    }
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn public_chains_are_read_and_told_apart() {
    for (name, network, tip) in [
        ("chains/mainnet-0-4521.dat", Network::Mainnet, 4521),
        ("chains/testnet3-0-4000.dat", Network::Testnet3, 4000),
        ("chains/signet-0-120.dat", Network::Signet, 120),
    ] {
        let mut sink = Collector::new(network, None);
        assert_eq!(sink.import(shared(name)).unwrap().notes, [""; 0]);
        assert_eq!(sink.heights(), Vec::from_iter(0..=tip));
        let error = Collector::regtest().import(shared(name)).unwrap_err();
        assert!(matches!(error, ImportError::WrongNetwork { found, .. } if found == network));
    }

    let recent = shared("chains/mainnet-831328-831335.dat");
    let checkpoint = "831328:00000000000000000002460ebd4c84e75627a5c4c07e5b1d6b91325c4e4558d6";
    let error = Collector::new(Network::Mainnet, None).import(&recent).unwrap_err();
    assert_mentions(&error.to_string(), &format!("--checkpoint {checkpoint}"));
    let mut sink = Collector::new(Network::Mainnet, checkpoint.parse().ok());
    assert_eq!(sink.import(&recent).unwrap().bytes, 14_341_635 - 8 * 8);
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn raw_mainnet_blocks_of_every_era_are_read() {
    for path in fs::read_dir(shared("blocks")).unwrap().map(|entry| entry.unwrap().path()) {
        let height: u32 = path.file_stem().unwrap().to_str().unwrap().parse().unwrap();
        let (raw, mut blocks) = (fs::read(&path).unwrap(), Vec::new());
        read_chain(&[path], None, |block| blocks.push(block)).unwrap();
        assert!(blocks.len() == 1 && *blocks[0].bytes() == raw, "block {height}");
        assert!(height < 227_931 || blocks[0].id().height == height, "block {height}");
    }
}
