//! Real block bodies under fresh regtest headers, so that blocks from any era form one chain.

use std::{
    fs::{self, File},
    io::Write,
    path::Path,
};

use bitcoin::{
    Block, Network,
    block::{Header, Version},
    consensus::{deserialize, serialize},
    constants::genesis_block,
};

/// How the script of a witness commitment starts (BIP141).
const COMMITMENT: [u8; 6] = [0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed];
const FIRST_TIME: u32 = 1_600_000_000;

/// The blocks of a clean `blk` file, read without the product's own importer.
pub(crate) fn read_records(path: &Path) -> Vec<Vec<u8>> {
    let (bytes, mut blocks) = (fs::read(path).unwrap(), Vec::new());
    let mut rest = &bytes[..];
    while let Some((head, tail)) = rest.split_first_chunk::<8>() {
        let (block, after) =
            tail.split_at(u32::from_le_bytes(head[4..].try_into().unwrap()) as usize);
        blocks.push(block.to_vec());
        rest = after;
    }
    blocks
}

/// Writes the bodies of `blocks`, `repeat` times over, to a `blk` file that starts at height 1, and
/// returns their sizes. They spend outputs that the chain lacks, so only `dsn` accepts it.
pub(crate) fn rechain(out: &Path, blocks: &[Vec<u8>], repeat: usize) -> Vec<u64> {
    let blocks: Vec<_> = blocks.iter().filter(|block| suits_regtest(block)).collect();
    let mut file = File::create(out).unwrap();
    let mut previous = genesis_block(Network::Regtest).header;
    let mut sizes = Vec::new();
    for (height, block) in (1..).zip(blocks.repeat(repeat)) {
        let mut header = Header {
            version: Version::NO_SOFT_FORK_SIGNALLING,
            prev_blockhash: previous.block_hash(),
            time: FIRST_TIME + 600 * height,
            bits: previous.bits,
            nonce: 0,
            ..deserialize(&block[..Header::SIZE]).unwrap()
        };
        while !header.target().is_met_by(header.block_hash()) {
            header.nonce += 1;
        }
        let (magic, length) = (Network::Regtest.magic(), block.len() as u32);
        file.write_all(&serialize(&(magic, length, header))).unwrap();
        file.write_all(&block[Header::SIZE..]).unwrap();
        sizes.push(length.into());
        previous = header;
    }
    sizes
}

/// Segwit is always active on regtest. A few blocks from before it have a commitment and no witness.
fn suits_regtest(block: &[u8]) -> bool {
    let coinbase = &deserialize::<Block>(block).unwrap().txdata[0];
    let mut scripts = coinbase.output.iter().map(|output| output.script_pubkey.as_bytes());
    !coinbase.input[0].witness.is_empty() || !scripts.any(|script| script.starts_with(&COMMITMENT))
}
