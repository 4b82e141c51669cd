//! CPU time and memory for a million headers and for a UTXO pool of five million outputs.
//!
//! `cargo bench -p dsn-chain --bench memory`. Memory is the growth of the resident set as Linux
//! reports it, so each part runs in a process of its own.

use std::ops::RangeInclusive;
use std::process::Command;
use std::time::Duration;

use bitcoin::block::{Header, Version};
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::{Amount, BlockHash, OutPoint, Transaction, TxIn, TxOut, absolute, transaction};
use cpu_time::ThreadTime;
use dsn_chain::{Block, BlockId, ChainView, HeaderChain, Ledger, MempoolLimits, Network, Progress};

const HEADERS: u32 = 1_000_000;
const TRANSACTIONS: u32 = 500;
const OUTPUTS: u32 = 11;
/// Each block adds 5,000 outputs net.
const WINDOW: u32 = 1000;

fn main() {
    match std::env::args().nth(1).as_deref() {
        Some("headers") => headers(),
        Some("pool") => pool(),
        _ => {
            for part in ["headers", "pool"] {
                let status = Command::new(std::env::current_exe().unwrap()).arg(part).status();
                assert!(status.unwrap().success());
            }
        }
    }
}

/// A field of `/proc/self/status`, in bytes.
fn memory(field: &str) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("this benchmark needs Linux");
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0
}

fn genesis() -> Header {
    bitcoin::constants::genesis_block(bitcoin::Network::Regtest).header
}

fn headers() {
    let mut header = Header { version: Version::from_consensus(4), ..genesis() };
    let mut hash = genesis().block_hash();
    let mut all = Vec::with_capacity(HEADERS as usize);
    for _ in 0..HEADERS {
        (header.prev_blockhash, header.time) = (hash, header.time + 1);
        loop {
            header.nonce += 1;
            hash = header.block_hash();
            if header.target().is_met_by(hash) {
                break;
            }
        }
        all.push(header);
    }
    let (before, start) = (memory("VmRSS"), ThreadTime::now());
    let mut chain = HeaderChain::new(Network::Regtest, None);
    for header in &all {
        chain.insert(*header, u64::MAX).unwrap();
    }
    println!(
        "{HEADERS} headers: {:.2?}, {:.1} MB, {:.1} MB at the peak",
        start.elapsed(),
        (memory("VmRSS") - before) / 1e6,
        (memory("VmHWM") - before) / 1e6,
    );
}

/// Blocks made on demand, as if read from a disk. Each transaction spends from the block before.
struct Synthetic {
    tip: u32,
    making: std::cell::Cell<Duration>,
    previous: std::cell::RefCell<Vec<OutPoint>>,
}

impl Synthetic {
    fn header(height: u32) -> Header {
        Header { nonce: height, ..genesis() }
    }
}

impl ChainView for Synthetic {
    fn tip(&self) -> Option<BlockId> {
        Some(BlockId { height: self.tip, hash: Self::header(self.tip).block_hash() })
    }

    fn fork_height(&self, hash: &BlockHash) -> Option<u32> {
        (0..=self.tip).rfind(|&height| Self::header(height).block_hash() == *hash)
    }

    fn median_time_bounds(&self, _: u32) -> RangeInclusive<u32> {
        0..=0
    }

    fn block(&self, height: u32) -> Option<Block> {
        let start = ThreadTime::now();
        let output = TxOut { value: Amount::ONE_SAT, script_pubkey: vec![0; 22].into() };
        let spend = |outpoint: &mut OutPoint| {
            let transaction = Transaction {
                version: transaction::Version::TWO,
                lock_time: absolute::LockTime::ZERO,
                input: vec![TxIn { previous_output: *outpoint, ..TxIn::default() }],
                output: vec![output.clone(); OUTPUTS as usize],
            };
            *outpoint = OutPoint { txid: transaction.compute_txid(), vout: 0 };
            transaction
        };
        let txdata = self.previous.borrow_mut().iter_mut().map(spend).collect();
        let raw = serialize(&bitcoin::Block { header: Self::header(height), txdata });
        self.making.set(self.making.get() + start.elapsed());
        Block::parse(raw.into(), height, Network::Regtest).ok()
    }
}

fn pool() {
    let first = (0..TRANSACTIONS).map(|vout| OutPoint { txid: Hash::all_zeros(), vout });
    let previous = first.collect::<Vec<_>>().into();
    let mut chain = Synthetic { tip: WINDOW, making: Duration::ZERO.into(), previous };
    let new = || Ledger::new(Network::Regtest, [7; 16], MempoolLimits::default());
    let (before, start) = (memory("VmRSS"), ThreadTime::now());
    let report = |stage: &str, ledger: &Ledger| {
        let outputs = ledger.outputs() as f64;
        println!(
            "{stage}: {outputs} outputs; bytes each: {:.1} allocated, {:.1} resident, {:.1} at the peak",
            ledger.pool_bytes() as f64 / outputs,
            (memory("VmRSS") - before) / outputs,
            (memory("VmHWM") - before) / outputs,
        );
    };
    let mut ledger = new();
    while ledger.follow(&chain, 1, 0) != Progress::Current {}
    report(&format!("built in {:.2?}", start.elapsed() - chain.making.get()), &ledger);
    for _ in 0..2 * WINDOW {
        chain.tip += 1;
        assert_eq!(ledger.follow(&chain, chain.tip + 1 - WINDOW, 0), Progress::Current);
    }
    report("after sliding by two windows", &ledger);

    let mut snapshot = Vec::new();
    ledger.save(&mut snapshot).unwrap();
    let start = ThreadTime::now();
    new().load(&mut &snapshot[..], chain.tip).unwrap();
    println!("snapshot: {:.1} MB, loaded in {:.2?}", snapshot.len() as f64 / 1e6, start.elapsed());
}
