//! The public Bitcoin data under `DSN_TEST_DATA`.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use bitcoin::{Amount, OutPoint, ScriptBuf, TxOut};
use bytes::Bytes;
use dsn_chain::{Block, Network};
use serde_json::Value;

pub(crate) fn path(relative: &str) -> PathBuf {
    Path::new(&std::env::var_os("DSN_TEST_DATA").expect("DSN_TEST_DATA is set")).join(relative)
}

pub(crate) fn read(relative: &str) -> Bytes {
    std::fs::read(path(relative)).unwrap_or_else(|error| panic!("{relative}: {error}")).into()
}

pub(crate) fn text(relative: &str) -> String {
    String::from_utf8(read(relative).into()).unwrap()
}

/// The names in a directory, without their extensions.
pub(crate) fn stems(directory: &str) -> Vec<String> {
    let entries = path(directory).read_dir().unwrap().map(|entry| entry.unwrap().path());
    entries.map(|path| path.file_stem().unwrap().to_str().unwrap().to_owned()).collect()
}

pub(crate) fn json_lines(relative: &str) -> Vec<Value> {
    text(relative).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub(crate) fn unhex(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

pub(crate) fn coin(line: &Value) -> (OutPoint, TxOut) {
    let txid = line["txid"].as_str().unwrap().parse().unwrap();
    let value = Amount::from_sat(line["value"].as_u64().unwrap());
    let script_pubkey = ScriptBuf::from_bytes(unhex(&line["script"]));
    (OutPoint { txid, vout: line["vout"].as_u64().unwrap() as u32 }, TxOut { value, script_pubkey })
}

/// The blocks of Bitcoin Core's directory that a table (`chain` or `stale`) lists.
pub(crate) fn core_blocks(table: &str) -> Vec<Block> {
    let key = read("core/blocks/xor.dat");
    let mut bodies = HashMap::new();
    for stem in stems("core/blocks").iter().filter(|stem| stem.starts_with("blk")) {
        let file = read(&format!("core/blocks/{stem}.dat"));
        let mut rest: Bytes = file.iter().zip(key.iter().cycle()).map(|(a, b)| a ^ b).collect();
        while rest.starts_with(&Network::Regtest.magic()) {
            let len = u32::from_le_bytes(rest[4..8].try_into().unwrap()) as usize;
            let raw = rest.split_to(8 + len).slice(8..);
            let header: bitcoin::block::Header =
                bitcoin::consensus::deserialize(&raw[..80]).unwrap();
            bodies.insert(header.block_hash().to_string(), raw);
        }
    }
    let block = |line: &str| {
        let fields: Vec<_> = line.split('\t').collect();
        Block::check(bodies[fields[1]].clone(), fields[0].parse().unwrap(), Network::Regtest)
            .unwrap()
    };
    text(&format!("core/{table}.tsv")).lines().skip(1).map(block).collect()
}
