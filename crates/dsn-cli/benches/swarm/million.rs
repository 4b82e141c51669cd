//! A chain of a million blocks that hold only a coinbase.

use std::{
    fs::File,
    io::BufWriter,
    io::Write,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use bitcoin::{
    Amount, Block, ScriptBuf, Transaction, TxIn, TxOut, absolute::LockTime, block, consensus,
    script::Builder, transaction::Version,
};

use crate::{harness::Node, measure};

pub(crate) const BLOCKS: u32 = 1_000_000;
/// Long enough for everything that follows a start to have run.
const IDLE: Duration = Duration::from_secs(10);

/// An archive with the chain. Each block has about 150 bytes, and `padding` more.
pub(crate) fn archive(padding: usize) -> Node {
    let mut archive = Node::new();
    let file = archive.scratch("million.dat");
    write_chain(&file, padding);
    let import = archive
        .command(&format!("import {} --network regtest --archive --window 2", file.display()));
    println!("import   {}", measure::command(import));
    measure::sync(&mut archive, "", BLOCKS);
    archive
}

pub(crate) fn run() {
    let archive = archive(0);
    let mut dsn = Node::new();
    let flags =
        format!("--network regtest --factor 16 --min-copies 1 --bootstrap {}", archive.address());
    println!("sync     {}", measure::sync(&mut dsn, &flags, BLOCKS));
    println!("on disk  {:.0} MB", measure::du(&dsn.dir()) / 1e6);
    dsn.stop();

    let started = Instant::now();
    dsn.restart(&flags);
    println!("restart  {:6.2} s until it answers", started.elapsed().as_secs_f64());
    dsn.wait_synced(BLOCKS);
    println!("         {:6.2} s until it is synced", started.elapsed().as_secs_f64());
    thread::sleep(IDLE);
    println!("idle     {:.0} MB resident", measure::memory(dsn.pid(), "VmRSS").unwrap());
}

fn write_chain(path: &Path, padding: usize) {
    let mut file = BufWriter::new(File::create(path).unwrap());
    let mut header = bitcoin::constants::genesis_block(bitcoin::Network::Regtest).header;
    for height in 1..=BLOCKS {
        let script_sig = Builder::new().push_int(height.into()).push_int(0).into_script();
        let coinbase = Transaction {
            version: Version::TWO,
            lock_time: LockTime::ZERO,
            input: vec![TxIn { script_sig, ..TxIn::default() }],
            output: vec![TxOut {
                value: Amount::ZERO,
                script_pubkey: ScriptBuf::from_bytes(vec![0x51; 1 + padding]),
            }],
        };
        header = block::Header {
            version: block::Version::NO_SOFT_FORK_SIGNALLING,
            prev_blockhash: header.block_hash(),
            merkle_root: coinbase.compute_txid().to_raw_hash().into(),
            time: header.time + 60,
            ..header
        };
        while header.validate_pow(header.target()).is_err() {
            header.nonce += 1;
        }
        let block = consensus::serialize(&Block { header, txdata: vec![coinbase] });
        let magic = dsn_chain::Network::Regtest.magic();
        file.write_all(&[&magic[..], &(block.len() as u32).to_le_bytes(), &block].concat())
            .unwrap();
    }
    file.flush().unwrap();
}
