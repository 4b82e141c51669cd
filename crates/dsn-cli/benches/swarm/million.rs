//! A chain of a million blocks that hold only a coinbase.

use std::{fs::File, io::BufWriter, io::Write, path::Path, thread, time::Duration};

use bitcoin::{
    Amount, Block, ScriptBuf, Transaction, TxIn, TxOut, absolute::LockTime, block, consensus,
    script::Builder, transaction::Version,
};

use crate::{
    harness::{Node, succeed, wait_for},
    measure,
};

pub(crate) const BLOCKS: u32 = 1_000_000;
const LOST: u32 = 10;
/// Long enough for everything that follows a start to have run.
const IDLE: Duration = Duration::from_secs(10);

/// An archive with the chain. Each block has about 150 bytes, and `padding` more.
pub(crate) fn archive(padding: usize) -> Node {
    let mut archive = Node::new();
    let file = archive.scratch("million.dat");
    Chain::new(padding).write(&file, BLOCKS);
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

    println!("restart  {}", measure::sync(&mut dsn, &flags, BLOCKS));
    thread::sleep(IDLE);
    println!("idle     {:.0} MB resident", measure::memory(dsn.pid(), "VmRSS").unwrap());
}

/// What a node spends on each new block, which must not grow with the height.
pub(crate) fn following() {
    for height in [BLOCKS / 10, BLOCKS] {
        let (mut archive, mut dsn, mut chain) = (Node::new(), Node::new(), Chain::new(0));
        // The swarm never gets the body of one early block.
        let (early, later) = (archive.scratch("early.dat"), archive.scratch("later.dat"));
        chain.write(&early, LOST - 1);
        let lost = chain.clone().next_record();
        chain.write(&later, height - LOST + 1);
        let mut bytes = std::fs::read(&later).unwrap();
        bytes[lost.len() - 5] ^= 1;
        std::fs::write(&later, bytes).unwrap();
        let files = format!("{} {}", early.display(), later.display());
        succeed(archive.command(&format!("import {files} --network regtest --archive --window 2")));
        archive.restart("");
        // A repair would be measured too, and so would the scrub, whose pace is set in bytes.
        let flags = "--network regtest --factor 16 --window 2 --min-copies 0 --repair-delay 3600";
        let flags = format!("{flags} --bootstrap {}", archive.address());

        dsn.restart(&flags);
        let waiting = follow(&archive, &dsn, &mut chain, 1);
        std::fs::write(&later, lost).unwrap();
        archive.import(&later);
        dsn.stop();
        dsn.restart(&format!("{flags} --txindex"));
        let indexing = follow(&archive, &dsn, &mut chain, 0);
        println!(
            "at {height:7}: {waiting:5.1} ms of CPU a block while one share cannot be had, \
             {indexing:5.1} ms with --txindex"
        );
    }
}

/// Gives the archive new blocks one by one, and returns the DSN's milliseconds of CPU for each.
fn follow(archive: &Node, dsn: &Node, chain: &mut Chain, missing: u32) -> f64 {
    const COUNT: u32 = 40;
    let has_followed = |height: u32| {
        let status = dsn.status();
        (status["tip"]["height"] == height && status["missing_blocks"] == missing)
            && status["txindex"]["ready"] != false
    };
    while !has_followed(chain.height) {
        thread::sleep(Duration::from_millis(100));
    }
    thread::sleep(IDLE / 2);
    let (before, file) = (measure::cpu_seconds(dsn.pid()).unwrap(), archive.scratch("next.dat"));
    for _ in 0..COUNT {
        chain.write(&file, 1);
        archive.import(&file);
        thread::sleep(Duration::from_millis(250));
    }
    let used = measure::cpu_seconds(dsn.pid()).unwrap() - before;
    wait_for(|| has_followed(chain.height).then_some(()).ok_or("it is behind".into()));
    1e3 * used / f64::from(COUNT)
}

/// Makes the blocks one after another.
#[derive(Clone)]
struct Chain {
    header: block::Header,
    height: u32,
    padding: usize,
}

impl Chain {
    fn new(padding: usize) -> Self {
        let header = bitcoin::constants::genesis_block(bitcoin::Network::Regtest).header;
        Self { header, height: 0, padding }
    }

    fn write(&mut self, path: &Path, count: u32) {
        let mut file = BufWriter::new(File::create(path).unwrap());
        (0..count).for_each(|_| file.write_all(&self.next_record()).unwrap());
        file.flush().unwrap();
    }

    /// The next block, as a `blk` file has it.
    fn next_record(&mut self) -> Vec<u8> {
        self.height += 1;
        let Self { mut header, height, padding } = *self;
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
        self.header = header;
        [&magic[..], &(block.len() as u32).to_le_bytes(), &block].concat()
    }
}
