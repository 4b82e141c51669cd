//! Undamaged files of every kind, and paths that are not what they should be.

use bitcoin::consensus::serialize;
use bitcoin::hex::DisplayHex;
use dsn_chain::Network;
use dsn_source::{ImportError, read_chain};
use dsn_testchain::Generator;

use crate::support::*;

#[test]
fn every_format_gives_the_same_blocks() {
    let blocks = chain(&[3, 200]);
    let mut written = Vec::new();
    let decoded: Vec<bitcoin::Block> =
        blocks.iter().map(|raw| bitcoin::consensus::deserialize(raw).unwrap()).collect();
    dsn_testchain::write_records(&mut written, &decoded).unwrap();
    let lines: String = blocks.iter().map(|raw| raw.to_upper_hex_string() + "\r\n").collect();
    let utf16 = "\u{feff}".encode_utf16().chain(lines.encode_utf16()).flat_map(u16::to_le_bytes);
    let reversed: Vec<_> = blocks.iter().rev().cloned().collect();

    for (name, file) in [
        ("records", written.clone()),
        ("masked records", masked(&written)),
        ("records in reverse", records(&reversed)),
        ("records twice", written.repeat(2)),
        ("raw", blocks.concat()),
        ("hex", lines.clone().into_bytes()),
        ("hex in UTF-16", utf16.collect()),
        ("records in hex", written.to_lower_hex_string().into_bytes()),
    ] {
        let (sink, summary) = import_bytes(&file);
        let summary = summary.unwrap();
        assert!(sink.raw() == blocks, "{name}");
        assert_eq!((summary.found, summary.added, summary.skipped), (103, 103, 0), "{name}");
        assert_eq!(summary.bytes, blocks.concat().len() as u64, "{name}");
        assert_eq!(summary.notes, [""; 0], "{name}");
    }
}

#[test]
fn a_directory_may_mix_formats_and_hold_other_files() {
    let blocks = chain(&[]);
    let directory = directory(&[
        ("a.hex", blocks[2].to_lower_hex_string().as_bytes()),
        ("b.bin", &blocks[1]),
        ("c.dat", &records(&blocks[3..])),
        ("d", &blocks[0]),
        ("README.txt", b"Some blocks\n"),
        (".DS_Store", b"\0\0\0\x01Bud1"),
    ]);
    let mut sink = Collector::regtest();
    let notes = sink.import(&directory).unwrap().notes;
    assert!(sink.raw() == blocks);
    assert_eq!(notes.len(), 1);
    assert_mentions(&notes[0], "README.txt: not a block in hex: 'S' at line 1, column 1");

    let again = sink.import(&directory).unwrap();
    assert_eq!((again.found, again.added, again.skipped), (101, 0, 0));
}

#[test]
fn a_data_directory_stands_for_its_networks_blocks_directory() {
    let blocks = chain(&[]);
    let directory = directory(&[
        ("bitcoin.conf", b"regtest=1\n"),
        ("regtest/debug.log", b"Bitcoin Core\n"),
        ("regtest/blocks/xor.dat", &KEY),
        ("regtest/blocks/blk00000.dat", &masked(&records(&blocks))),
        ("regtest/blocks/rev00000.dat", &masked(&record(b"undo data"))),
    ]);
    for path in ["", "regtest", "regtest/blocks"] {
        let summary = Collector::regtest().import(directory.path().join(path)).unwrap();
        assert_eq!((summary.added, summary.notes.len()), (101, 0), "{path:?}");
    }
    let error = Collector::new(Network::Signet, None).import(&directory).unwrap_err();
    assert_mentions(&error.to_string(), "regtest blocks, not signet blocks; use --network regtest");
}

#[test]
fn finding_no_block_names_the_likely_cause() {
    let blocks = chain(&[]);
    let hex = blocks[0].to_lower_hex_string();
    for (file, cause) in [
        (&b""[..], "empty"),
        (&[0; 9_000], "all zeros"),
        (&blocks[0][..150], "cut short"),
        (&hex.as_bytes()[..301], "odd"),
        (&hex.as_bytes()[..300], "cut short"),
        (b"{\n  \"hash\": \"00\"\n}", "getblock HASH 0"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0\x03", "unpack it"),
        (&masked(&records(&blocks))[3..], "xor.dat"),
        (&record(&blocks[0])[..150], "cut short"),
        (&Network::Mainnet.genesis_block(), "use --network mainnet"),
    ] {
        assert_mentions(&import_bytes(file).1.unwrap_err().to_string(), cause);
    }

    let nested = directory(&[("old/1.bin", &blocks[0])]);
    let error = |path| Collector::regtest().import(nested.path().join(path)).unwrap_err();
    assert_mentions(&error("").to_string(), "subdirectories are not read");
    assert!(matches!(error("absent"), ImportError::Unreadable { .. }));
    #[cfg(unix)]
    assert_mentions(&error("/dev/null").to_string(), "save its output to a file");
}

#[test]
fn a_pruned_directory_names_the_checkpoint_that_works() {
    let blocks = chain(&[]);
    // Heights up to 16 are stated by an opcode, and later ones by a push.
    for first in [9, 60] {
        let strays = records(&[blocks[first - 4].clone(), blocks[first - 6].clone()]);
        let directory = directory(&[
            ("blk00007.dat", &strays),
            ("blk00008.dat", &records(&blocks[first - 1..])),
        ]);
        let checkpoint = id(first as u32, &blocks[first - 1]);
        let error = Collector::regtest().import(&directory).unwrap_err();
        assert_mentions(&error.to_string(), &format!("--checkpoint {checkpoint}"));

        let mut sink = Collector::new(Network::Regtest, Some(checkpoint));
        assert_eq!(sink.import(&directory).unwrap().skipped, 2);
        assert!(sink.raw() == blocks[first - 1..]);
    }
}

#[test]
fn blocks_before_the_checkpoint_or_after_a_gap_are_reported() {
    let mut blocks = chain(&[]);
    let mut sink = Collector::new(Network::Regtest, Some(id(11, &blocks[10])));
    blocks.remove(49);
    let summary = sink.import(directory(&[("a", &records(&blocks))])).unwrap();
    assert_eq!(sink.heights(), Vec::from_iter(11..50));
    assert_eq!((summary.found, summary.added, summary.skipped), (100, 39, 61));
    assert_mentions(&summary.notes[0], "51 blocks do not connect");
    assert_mentions(&summary.notes[0], &format!("--checkpoint {}", id(51, &blocks[49])));
    assert_mentions(&summary.notes[1], "before the checkpoint: 10");
}

#[test]
fn a_refused_header_costs_its_branch_alone() {
    let mut generator = Generator::new(2);
    let mut blocks = vec![generator.mine(0)];
    let mut fork = generator.clone();
    fork.set_clock(2_000_000_000);
    blocks.extend([fork.mine(0), fork.mine(0), generator.mine(0)]);
    let (sink, summary) = import_bytes(&blocks.iter().flat_map(serialize).collect::<Vec<_>>());
    let summary = summary.unwrap();
    assert_eq!((sink.heights(), summary.skipped, summary.notes.len()), (vec![1, 2], 2, 1));
    assert_mentions(&summary.notes[0], "in the future");
}

#[test]
fn a_failing_sink_stops_the_import() {
    let mut sink = Collector::regtest();
    sink.fail_at = Some(4);
    let error = sink.import(directory(&[("a", &records(&chain(&[])))])).unwrap_err();
    assert_eq!((error.to_string().as_str(), sink.heights()), ("the disk is full", vec![1, 2, 3]));
}

#[test]
fn the_best_chain_has_the_most_work_and_was_stored_first() {
    let mut generator = Generator::new(3);
    generator.fund();
    let trunk = generator.mine(2);
    let branch = |seed, length| {
        let mut fork = generator.clone();
        fork.reseed(seed);
        (0..length).map(|_| fork.mine(1)).collect::<Vec<_>>()
    };
    let (short, first, second) = (branch(1, 2), branch(2, 3), branch(3, 3));
    let stored = [&trunk].into_iter().chain(&short).chain(&first).chain(&second);
    let directory = directory(&[("a", &records(&stored.map(serialize).collect::<Vec<_>>()))]);

    let mut ids = Vec::new();
    let summary = read_chain(&[directory.path().into()], None, |block| ids.push(block.id()));
    let best = [&trunk].into_iter().chain(&first).zip(102..);
    assert_eq!(ids, Vec::from_iter(best.map(|(block, height)| id(height, &serialize(block)))));
    assert_eq!(summary.unwrap().found, 9);
}
