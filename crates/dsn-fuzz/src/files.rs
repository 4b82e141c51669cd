//! Files given to `dsn import`, in any of its formats.

use std::fs;

use dsn_chain::Block;

use crate::sample::{CHAIN, NETWORK, scratch};

const XOR_KEY: [u8; 8] = *b"obscured";

/// The first byte says whether there is an `xor.dat` and a known network. The rest is the file.
pub(crate) fn run(input: &[u8]) {
    let Some((options, contents)) = input.split_first() else { return };
    let _ = dsn_source::decode_hex(contents);
    let _ = dsn_source::decode_text(contents);

    let (dir, mut contents) = (scratch(), contents.to_vec());
    if options & 1 != 0 {
        fs::write(dir.path().join("xor.dat"), XOR_KEY).unwrap();
        contents.iter_mut().zip(XOR_KEY.iter().cycle()).for_each(|(byte, key)| *byte ^= key);
    }
    fs::write(dir.path().join("blk00000.dat"), contents).unwrap();

    let mut heights = Vec::new();
    let visit = |block: Block| {
        let known = CHAIN.iter().find(|known| known.id().hash == block.id().hash);
        assert!(known.is_none_or(|known| known.bytes() == block.bytes()));
        heights.push(block.id().height);
    };
    let network = (options & 2 != 0).then_some(NETWORK);
    let read = dsn_source::read_chain(&[dir.path().into()], network, visit);
    assert!(read.is_err() || !heights.is_empty());
    assert!(heights.is_sorted_by(|a, b| a < b));
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let record = |index: usize| {
        let block = CHAIN[index].bytes();
        [&NETWORK.magic()[..], &(block.len() as u32).to_le_bytes(), block].concat()
    };
    let hex = hex::encode(CHAIN[0].bytes());
    let files = [
        [record(0), record(2), vec![0; 20], record(1), record(3)[..100].to_vec()].concat(),
        [record(20), record(21)].concat(),
        [&CHAIN[0].bytes()[..], CHAIN[1].bytes()].concat(),
        format!("{hex}\r\n{}\n", hex::encode_upper(CHAIN[1].bytes())).into_bytes(),
        format!("\u{feff}{hex}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    files
        .iter()
        .flat_map(|file| [0, 2, 3].map(|options| [&[options], &file[..]].concat()))
        .collect()
}
