//! Replaying a chain that ends with over 20 million unspent outputs, for a client like electrs.
//!
//! Bitcoin Core accepts the chain too. `DSN_CHAIN_FILE` says where to leave it, for `-loadblock`.

use std::{
    fs::File,
    io::{BufWriter, Read, Write},
    net::TcpStream,
    path::{Path, PathBuf},
    time::Instant,
};

use bitcoin::{
    Amount, Block, BlockHash, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, absolute::LockTime,
    block, consensus, script::Builder, transaction::Version,
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::{
    harness::{Node, succeed},
    measure,
};

/// Coinbases can be spent after this many blocks.
const MATURITY: u32 = 100;
const FULL_BLOCKS: u32 = 4400;
/// Each has 2 inputs and 4 outputs, and 2,290 fill a block.
const TRANSACTIONS: usize = 2290;
/// Half of the inputs spend one of this many newest outputs, and the others any at all.
const YOUNG: usize = 200_000;

pub(crate) fn run() {
    let mut node = Node::new();
    let file = std::env::var_os("DSN_CHAIN_FILE").map_or(node.scratch("chain.dat"), PathBuf::from);
    let (hashes, unspent) = write_chain(&file);
    println!(
        "{:.1} GB in {} blocks, and {unspent} unspent outputs",
        file.metadata().unwrap().len() as f64 / 1e9,
        hashes.len()
    );
    succeed(
        node.command(&format!("import {} --network regtest --archive --window 2", file.display())),
    );
    measure::sync(&mut node, "--report-unpruned", hashes.len() as u32);

    let (api, mut rates) = (node.api().unwrap(), Vec::new());
    let (empty, full) = hashes.split_at(MATURITY as usize + 1);
    empty.iter().for_each(|hash| spent(&api, hash));
    for part in full.chunks(full.len() / 20) {
        let began = Instant::now();
        part.iter().for_each(|hash| spent(&api, hash));
        rates.push((2 * TRANSACTIONS * part.len()) as f64 / began.elapsed().as_secs_f64() / 1e3);
    }
    println!("thousands of inputs a second, in each twentieth: {rates:.0?}");
    let tenth_from = |part: usize| 2.0 / (1.0 / rates[part] + 1.0 / rates[part + 1]);
    let (early, last) = (tenth_from(1), tenth_from(18));
    println!(
        "from 5% to 15% of the way {early:.0}, and from 90% on {last:.0}: {:.2}",
        last / early
    );
    let peak = measure::memory(node.pid(), "VmHWM").unwrap();
    node.stop();
    println!(
        "peak {peak:.0} MB resident; the table takes {:.0} MB",
        measure::du(&node.dir().join("replay")) / 1e6
    );
}

fn spent(api: &str, hash: &BlockHash) {
    loop {
        let (mut stream, mut answer) = (TcpStream::connect(api).unwrap(), Vec::new());
        let request = format!("GET /rest/spenttxouts/{hash}.bin HTTP/1.0\r\nHost: {api}\r\n\r\n");
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_end(&mut answer).unwrap();
        match &answer[9..12] {
            b"200" => return,
            b"503" => {}
            _ => panic!("{}", String::from_utf8_lossy(&answer)),
        }
    }
}

/// Returns the hashes from height 1, and how many outputs are left.
fn write_chain(path: &Path) -> (Vec<BlockHash>, usize) {
    let (mut file, mut rng) =
        (BufWriter::new(File::create(path).unwrap()), SmallRng::seed_from_u64(1));
    let mut header = bitcoin::constants::genesis_block(bitcoin::Network::Regtest).header;
    let (mut hashes, mut unspent) = (Vec::new(), Vec::new());
    for height in 1..=MATURITY + 1 + FULL_BLOCKS {
        let script_sig = Builder::new().push_int(height.into()).push_int(0).into_script();
        let mut txdata = vec![transaction(vec![TxIn { script_sig, ..TxIn::default() }], &mut rng)];
        for _ in 0..if height > MATURITY + 1 { TRANSACTIONS } else { 0 } {
            let inputs = [YOUNG, usize::MAX].map(|among| {
                let at = rng.random_range(unspent.len().saturating_sub(among)..unspent.len());
                // As long as a signature and a key.
                let script_sig = Builder::new()
                    .push_slice(rng.random::<[u8; 72]>())
                    .push_slice(rng.random::<[u8; 33]>());
                TxIn {
                    previous_output: unspent.swap_remove(at),
                    script_sig: script_sig.into_script(),
                    ..TxIn::default()
                }
            });
            txdata.push(transaction(inputs.into(), &mut rng));
            unspent.extend(outputs(&txdata[txdata.len() - 1]));
        }
        unspent.extend(outputs(&txdata[0]).filter(|_| height == 1));
        (header.prev_blockhash, header.time) = (header.block_hash(), header.time + 600);
        header.version = block::Version::NO_SOFT_FORK_SIGNALLING;
        let mut block = Block { header, txdata };
        header.merkle_root = block.compute_merkle_root().unwrap();
        while header.validate_pow(header.target()).is_err() {
            header.nonce += 1;
        }
        block.header = header;
        let raw = consensus::serialize(&block);
        for part in
            [&dsn_chain::Network::Regtest.magic()[..], &(raw.len() as u32).to_le_bytes(), &raw]
        {
            file.write_all(part).unwrap();
        }
        hashes.push(header.block_hash());
    }
    file.flush().unwrap();
    (hashes, unspent.len())
}

/// Each output has a script of its own, of an address's length, that anyone can spend.
fn transaction(input: Vec<TxIn>, rng: &mut SmallRng) -> Transaction {
    let output = (0..4).map(|_| {
        let script = [&[20][..], &rng.random::<[u8; 20]>(), &[0x75, 0x51]].concat();
        TxOut { value: Amount::ZERO, script_pubkey: ScriptBuf::from_bytes(script) }
    });
    Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input,
        output: output.collect(),
    }
}

fn outputs(transaction: &Transaction) -> impl Iterator<Item = OutPoint> + use<> {
    let txid = transaction.compute_txid();
    (0..4).map(move |vout| OutPoint { txid, vout })
}
