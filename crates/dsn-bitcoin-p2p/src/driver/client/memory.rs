//! The file in which found addresses outlast a restart.
//!
//! Each line is an `IP:PORT`, followed by `worked` if it has. Other lines are skipped.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use dsn_node::Node;

use crate::protocol::{address::Address, client::AddressBook};

const FILE_BYTES: u64 = 1 << 20;
const WORKED: &str = "worked";
/// Gossip changes the book all the time. Only a change in what has worked is saved sooner.
const SAVE_EVERY: Duration = Duration::from_secs(600);
const LOOK_EVERY: Duration = Duration::from_secs(1);

/// Reads what it can. Whatever is missing or damaged can be learnt again.
pub(super) fn load(path: &Path, mut book: AddressBook) -> AddressBook {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(FILE_BYTES).read_to_end(&mut bytes)) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            tracing::warn!("cannot read {}: {error}", path.display());
        }
        _ => {}
    }
    for line in String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').lines() {
        let mut words = line.split_whitespace();
        if let Some(address) = words.next().and_then(|word| word.parse().ok()) {
            book.restore(address, words.next() == Some(WORKED));
        }
    }
    book
}

pub(super) struct Memory {
    path: PathBuf,
    worked: Vec<Address>,
    looked: Duration,
    saved: Duration,
}

impl Memory {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, worked: Vec::new(), looked: Duration::ZERO, saved: Duration::ZERO }
    }

    /// Writes the book in the background, if that is due.
    pub(super) fn keep(&mut self, node: &Node, book: &AddressBook, now: Duration) {
        if now < self.looked + LOOK_EVERY {
            return;
        }
        self.looked = now;
        let worked: Vec<_> = book.iter().filter_map(|(it, worked)| worked.then_some(it)).collect();
        // With nothing that works the network may be down, and the old list is the better one.
        if worked.is_empty() || (worked == self.worked && now < self.saved + SAVE_EVERY) {
            return;
        }
        (self.worked, self.saved) = (worked, now);
        let line = |(address, worked)| match worked {
            true => format!("{address} {WORKED}\n"),
            false => format!("{address}\n"),
        };
        let (path, text): (_, String) = (self.path.clone(), book.iter().map(line).collect());
        let node = node.clone();
        tokio::task::spawn_blocking(move || {
            if let Err(error) = node.replace_file(&path, false, text.as_bytes()) {
                tracing::warn!("cannot write {}: {error}", path.display());
            }
        });
    }
}
