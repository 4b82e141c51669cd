//! The store at size: a million small blocks, and disk use on a long chain of full ones.
//!
//! The second part repeats the eight mainnet blocks in `$DSN_TEST_DATA`, and needs Unix's `du`.

use std::hint::black_box;
use std::path::Path;
use std::process::Command;
use std::time::Instant;
use std::{env, fs};

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use bytes::{Buf, Bytes};
use dsn_chain::{Block, BlockId, Network, Share};
use dsn_policy::{Factor, manifest_sector, transaction_sector};
use dsn_store::{Store, Table};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const MILLION: u32 = 1_000_000;

fn main() -> Result {
    if let Some(dir) = env::args().skip_while(|arg| arg != "--open").nth(1) {
        return reopen(Path::new(&dir));
    }
    a_million_small_blocks()?;
    match env::var_os("DSN_TEST_DATA") {
        Some(data) => following_full_blocks(Path::new(&data))?,
        None => println!("set DSN_TEST_DATA to measure disk use on real blocks"),
    }
    Ok(())
}

fn id(height: u32) -> BlockId {
    BlockId { height, hash: BlockHash::hash(&height.to_le_bytes()) }
}

/// As at factor 4: the newest quarter whole, and a share of every block.
fn a_million_small_blocks() -> Result {
    let dir = tempfile::tempdir()?;
    let store = Store::open(dir.path(), Network::Regtest, None)?;
    let (sectors, block) = (Factor::new(4)?.run(0), Bytes::from(vec![7; 250]));
    let start = Instant::now();
    for id in (0..MILLION).map(id) {
        let transactions = Vec::from_iter((id.height % 4 == 0).then(|| (0, block.slice(81..))));
        store.put_share(
            id,
            sectors,
            &Share { transaction_count: 1, manifest: None, transactions },
        )?;
        if id.height >= MILLION / 4 * 3 {
            store.put_block(id, &block)?;
        }
        if id.height % 10_000 == 0 {
            store.flush()?;
        }
    }
    drop(store);
    println!("1,000,000 shares and 250,000 blocks: written in {:.1?}", start.elapsed());
    println!("  {:.0} MB on disk", du(dir.path())? / 1e6);
    // In a new process, whose memory is the store's alone.
    Command::new(env::current_exe()?).arg("--open").arg(dir.path()).status()?;
    Ok(())
}

fn reopen(dir: &Path) -> Result {
    let (before, start) = (resident_megabytes(), Instant::now());
    let store = Store::open(dir, Network::Regtest, None)?;
    println!("  opened in {:.0?}", start.elapsed());
    if let Some((before, after)) = before.zip(resident_megabytes()) {
        println!("  {:.1} MB of memory", after - before);
    }
    let ids: Vec<_> = (0..MILLION).map(id).collect();
    let start = Instant::now();
    assert!(ids.iter().all(|id| black_box(store.held(*id)).share.is_some()));
    println!("  held: {:.0?}", start.elapsed() / MILLION);
    let start = Instant::now();
    black_box(store.disk_bytes());
    println!("  disk_bytes: {:.0?}", start.elapsed());
    Ok(())
}

fn following_full_blocks(data: &Path) -> Result {
    let mut file = Bytes::from(fs::read(data.join("chains/mainnet-831328-831335.dat"))?);
    let mut blocks = Vec::new();
    while file.has_remaining() {
        let (_magic, len) = (file.get_u32(), file.get_u32_le());
        let height = 831_328 + blocks.len() as u32;
        blocks.push(Block::check(file.split_to(len as usize), height, Network::Mainnet)?);
    }
    let block = |height: u32| &blocks[height as usize % blocks.len()];
    let bytes = |from: u32| (from..320).map(|h| block(h).bytes().len() as f64).sum::<f64>();

    let mut total = 0.0;
    for sectors in (0..16).map(|seat| Factor::new(16).map(|factor| factor.run(seat))) {
        let (sectors, dir) = (sectors?, tempfile::tempdir()?);
        let store = Store::open(dir.path(), Network::Regtest, None)?;
        for height in 0..320 {
            store.append_headers(&[block(height).header()])?;
            store.put_block(id(height), block(height).bytes())?;
            if let Some(old) = height.checked_sub(2).map(id) {
                let hash = old.hash.as_byte_array();
                let keep = |index| sectors.contains(transaction_sector(hash, index));
                let share = block(old.height).share(keep, sectors.contains(manifest_sector(hash)));
                store.put_share(old, sectors, &share)?;
                store.remove_block(old)?;
            }
            store.put(Table::State, b"height", &height.to_le_bytes())?;
            store.flush()?;
        }
        total += du(dir.path())?;
    }
    let (mean, ideal) = (total / 16.0, bytes(0) / 16.0 + bytes(318));
    println!("{:.0} MB followed block by block, at factor 16 with a window of 2:", bytes(0) / 1e6);
    println!("  {:.1} MB a seat, {:.3} times (chain / 16 + window)", mean / 1e6, mean / ideal);
    Ok(())
}

fn du(dir: &Path) -> Result<f64> {
    let output = String::from_utf8(Command::new("du").arg("-sk").arg(dir).output()?.stdout)?;
    Ok(output.split_whitespace().next().ok_or("du printed nothing")?.parse::<f64>()? * 1024.0)
}

fn resident_megabytes() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
    Some(line.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0 / 1e6)
}
