//! A child process that is killed, or that runs out of space.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use dsn_store::{Store, StoreError, Table};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use tempfile::tempdir;

use crate::support::*;

/// Tells a test that it is the child, and which directory to use.
const CHILD_DIR: &str = "DSN_STORE_TEST_CHILD";
const FIRST: u32 = 1000;

/// Runs the current test again in a child, after the shell commands in `setup`.
fn child(dir: &Path, setup: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{setup} exec \"$@\""), "sh"]).arg(env::current_exe().unwrap());
    command.args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
    command.env(CHILD_DIR, dir).stdout(Stdio::piped());
    command
}

fn block_len(height: u32) -> usize {
    if height.is_multiple_of(3) { LARGE } else { 2000 }
}

/// What a node does at a new block: keep it, cut the last one down, and widen an older share.
/// It can be done again after a crash at any point.
fn step(store: &Store, height: u32) -> Result<(), StoreError> {
    if height - FIRST == headers(store).len() as u32 {
        store.append_headers(&[header(height)])?;
    }
    store.put_block(id(height), &block(id(height), block_len(height)))?;
    for (id, sectors) in [(id(height - 1), 2), (id(height - 2), 4)] {
        let (sectors, share) = share(id, sectors, 300);
        store.put_share(id, sectors, &share)?;
    }
    store.remove_block(id(height - 1))?;
    store.put(Table::State, &height.to_be_bytes(), b"done")?;
    store.write_snapshot("height", |out| out.write_all(&height.to_be_bytes()))?;
    store.flush()
}

/// Checks that all steps before `next` are there, whatever became of `next` itself.
fn check(store: &Store, next: u32) {
    let logged = headers(store);
    assert!(logged.starts_with(&(FIRST..next).map(header).collect::<Vec<_>>()));
    for height in FIRST..next {
        let (id, age) = (id(height), next - height);
        let (whole, found) = (store.block(id).unwrap(), store.share(id).unwrap());
        let sectors = found.as_ref().map_or(0, |found| found.0.len());
        assert!(found.is_none_or(|found| found == share(id, sectors, 300)));
        match age {
            1 => assert!(sectors > 0 || whole == Some(block(id, block_len(height)))),
            2 => assert!(sectors >= 2 && whole.is_none(), "height {height}"),
            _ => assert!(sectors == 4 && whole.is_none(), "height {height}"),
        }
        assert!(store.get(Table::State, &height.to_be_bytes()).unwrap().is_some());
    }
    assert_eq!(store.verify(drop).unwrap().damaged, []);
}

/// The step to start from: the last one that had begun, again.
fn resume(store: &Store) -> u32 {
    FIRST + headers(store).len().saturating_sub(1) as u32
}

#[test]
fn sigkill_at_any_moment_loses_nothing_that_was_flushed() {
    if let Some(dir) = env::var_os(CHILD_DIR).map(PathBuf::from) {
        println!("\nstarting");
        let store = open(&dir);
        // The bound ends a child whose parent has gone.
        for height in (resume(&store)..).take(10_000) {
            step(&store, height).unwrap();
            println!("flushed {height}");
        }
        return;
    }
    let seed = 1;
    println!("seed {seed}");
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let (dir, mut next) = (tempdir().unwrap(), FIRST);
    for round in 0..60 {
        let mut child = child(dir.path(), "").spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        // Every third kill lands in the opening of the directory, or in its creation.
        let cue = if round % 3 == 0 { "starting" } else { "flushed" };
        let first = lines.find(|line| line.starts_with(cue)).expect("the child failed");
        thread::sleep(Duration::from_micros(rng.random_range(0..15_000)));
        child.kill().unwrap();
        child.wait().unwrap();
        let flushed = lines.chain([first]).filter_map(|l| l.strip_prefix("flushed ")?.parse().ok());
        next = flushed.map(|height: u32| height + 1).fold(next, u32::max);

        // Half of the crashes are left for the next child to find.
        if round % 2 == 1 {
            check(&open(dir.path()), next);
        }
    }
    assert!(next > FIRST);
}

/// A limit on file size fails writes part of the way through, as a full disk does.
#[test]
fn a_full_disk_stops_writes_and_damages_nothing() {
    if let Some(dir) = env::var_os(CHILD_DIR).map(PathBuf::from) {
        let store = open(&dir);
        let fill = |put: &dyn Fn(u32) -> Result<(), StoreError>| {
            let (count, error) = (0..).find_map(|n| Some((n, put(n).err()?))).unwrap();
            assert!(error.is_disk_full(), "{error}");
            assert!(error.to_string().contains("free some space"), "{error}");
            count
        };
        fill(&|n| store.put_block(id(n), &block(id(n), LARGE)));
        fill(&|_| store.write_snapshot("height", |out| out.write_all(&[0; LARGE])));
        let blocks = fill(&|n| store.put_block(id(5120 + n), &block(id(5120 + n), 3001)));
        fill(&|_| store.append_headers(&[header(0); 100]));
        store.flush().unwrap();
        assert!(!store.held(id(0)).whole && !store.held(id(5120 + blocks)).whole);
        check(&store, FIRST + 5);

        // Once there is room, the same store takes writes again.
        (0..5).for_each(|n| store.remove_block(id(5120 + n)).unwrap());
        store.flush().unwrap();
        store.put_block(id(6000), &block(id(6000), 3001)).unwrap();
        store.flush().unwrap();

        fill(&|n| {
            store.put(Table::Peers, &n.to_be_bytes(), &block(id(n), 1000))?;
            store.flush()
        });
        println!("\nfilled");
        return;
    }
    let dir = tempdir().unwrap();
    let store = open(dir.path());
    (FIRST..FIRST + 5).for_each(|height| step(&store, height).unwrap());
    drop(store);

    // In units of 512 or 1,024 bytes, depending on the shell.
    let output = child(dir.path(), "trap '' XFSZ; ulimit -f 280;").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(String::from_utf8_lossy(&output.stdout).contains("\nfilled"));

    let store = open(dir.path());
    check(&store, FIRST + 5);
    assert_eq!(store.block(id(6000)).unwrap(), Some(block(id(6000), 3001)));
    let snapshot = store.read_snapshot("height", |input| std::io::copy(input, &mut Vec::new()));
    assert_eq!(snapshot.unwrap(), Some(4));
    assert!(contents(dir.path()).keys().all(|name| name.extension().is_none_or(|e| e != "tmp")));
}
