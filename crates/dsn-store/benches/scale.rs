//! The store with a million small blocks. It needs Unix's `du`.

use std::hint::black_box;
use std::path::Path;
use std::process::Command;
use std::time::Instant;
use std::{env, fs};

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use bytes::Bytes;
use dsn_chain::{BlockId, Network, Share};
use dsn_policy::Factor;
use dsn_store::Store;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const MILLION: u32 = 1_000_000;

fn main() -> Result {
    if let Some(dir) = env::args().skip_while(|arg| arg != "--open").nth(1) {
        return reopen(Path::new(&dir));
    }
    a_million_small_blocks()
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

fn du(dir: &Path) -> Result<f64> {
    let output = String::from_utf8(Command::new("du").arg("-sk").arg(dir).output()?.stdout)?;
    Ok(output.split_whitespace().next().ok_or("du printed nothing")?.parse::<f64>()? * 1024.0)
}

fn resident_megabytes() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
    Some(line.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0 / 1e6)
}
