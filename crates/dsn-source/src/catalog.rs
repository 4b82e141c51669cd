//! Every block in a set of files: where its copies lie, and which block is its parent.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use bitcoin::BlockHash;
use bitcoin::block::Header;
use bytes::Bytes;
use dsn_chain::{Block, Network};

use crate::discover::{Source, discover};
use crate::file::BlockFile;
use crate::scan::{Found, scan};
use crate::summary::Notes;
use crate::{ImportError, SinkError};

#[derive(Debug)]
pub(crate) struct Catalog {
    pub(crate) network: Network,
    /// Parents first, and otherwise in the order of the files. That is the order in which Core
    /// received them, which decides between branches of equal work.
    pub(crate) entries: Vec<Entry>,
    pub(crate) notes: Notes,
    /// Grouped by block.
    copies: Vec<Located>,
    sources: Vec<Source>,
    open: Option<(usize, BlockFile)>,
}

/// One block.
#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) hash: BlockHash,
    /// An index into the entries, below this entry's own.
    pub(crate) parent: Option<usize>,
    copies: Range<usize>,
}

#[derive(Debug)]
struct Located {
    hash: BlockHash,
    source: usize,
    found: Found,
}

impl Catalog {
    /// Reads the headers under `paths`. With no `network`, the files decide it.
    pub(crate) fn build(
        paths: &[PathBuf],
        mut network: Option<Network>,
        mut searched: impl FnMut(usize, usize) -> Result<(), SinkError>,
    ) -> Result<Self, ImportError> {
        let mut notes = Notes::default();
        let sources = discover(paths, network, &mut notes)?;
        let mut copies = Vec::new();
        let mut foreign = None;
        for (index, source) in sources.iter().enumerate() {
            let mut other = None;
            let result = scan(source, &mut notes, &mut |found, named| {
                let hash = found.header.block_hash();
                let named = named.or_else(|| network_at_genesis(hash, &found.header));
                network = network.or(named);
                if named.is_none() || named == network {
                    copies.push(Located { hash, source: index, found });
                } else {
                    other = named;
                }
            });
            let path = source.path.display();
            if let Err(error) = result {
                notes.push(format_args!("{path}: {error}"));
            }
            if let Some(other) = other {
                notes.push(format_args!("{path}: passed over its {other} blocks"));
                foreign = Some(other);
            }
            searched(index + 1, sources.len()).map_err(ImportError::Sink)?;
        }

        let network = network.unwrap_or(Network::Mainnet);
        if let Some(found) = foreign.filter(|_| copies.is_empty()) {
            return Err(ImportError::WrongNetwork { found, expected: network });
        }
        copies.sort_unstable_by_key(|copy| (copy.hash, copy.source, copy.found.offset));
        Ok(Self { network, entries: link(&copies), notes, copies, sources, open: None })
    }

    pub(crate) fn header(&self, entry: usize) -> Header {
        self.copies[self.entries[entry].copies.start].found.header
    }

    /// For each entry, whether it or a descendant has a body. The header of a torn block is of use
    /// only to link later blocks: at the tip it would announce a block that nobody has.
    pub(crate) fn leads_to_body(&self) -> Vec<bool> {
        let mut useful = vec![false; self.entries.len()];
        for (index, entry) in self.entries.iter().enumerate().rev() {
            useful[index] |= self.has_body(index);
            if let Some(parent) = entry.parent {
                useful[parent] |= useful[index];
            }
        }
        useful
    }

    fn has_body(&self, entry: usize) -> bool {
        self.copies[self.entries[entry].copies.clone()].iter().any(|copy| copy.found.len > 0)
    }

    /// The first copy that matches its header. Each bad one gets a note.
    pub(crate) fn load(&mut self, entry: usize, height: u32) -> Option<Block> {
        for copy in self.entries[entry].copies.clone() {
            let Located { hash, source, found } = self.copies[copy];
            if found.len == 0 {
                continue;
            }
            let fault = match self.read(copy).map(|raw| Block::check(raw, height, self.network)) {
                Ok(Ok(block)) if block.id().hash == hash => return Some(block),
                Ok(Ok(_)) => "the file changed while it was read".to_owned(),
                Ok(Err(error)) => error.to_string(),
                Err(error) => error.to_string(),
            };
            let (path, offset) = (self.sources[source].path.display(), found.offset);
            self.notes.push(format_args!("{path}, byte {offset}: block {height}: {fault}"));
        }
        None
    }

    /// The length of the entry's longest copy.
    pub(crate) fn bytes(&self, entry: usize) -> u64 {
        let copies = &self.copies[self.entries[entry].copies.clone()];
        copies.iter().map(|copy| copy.found.len).max().unwrap_or(0).into()
    }

    /// The bytes of the entry's first whole copy, unchecked.
    pub(crate) fn raw(&mut self, entry: usize) -> Option<Bytes> {
        let mut copies = self.entries[entry].copies.clone();
        copies.find_map(|copy| self.read(copy).ok().filter(|raw| !raw.is_empty()))
    }

    /// The error for files that gave no good block.
    pub(crate) fn into_error(self) -> ImportError {
        let notes = self.notes.into_lines();
        let cause = notes.iter().take(3).map(String::as_str).collect::<Vec<_>>().join("; ");
        let cause = if cause.is_empty() { "no path was given".into() } else { cause };
        ImportError::NoBlocks { cause }
    }

    fn read(&mut self, copy: usize) -> io::Result<Bytes> {
        let Located { source, found, .. } = self.copies[copy];
        let file = match self.open.take() {
            Some((open, file)) if open == source => file,
            _ => BlockFile::open(&self.sources[source])?,
        };
        let (_, file) = self.open.insert((source, file));
        file.read(found.offset, found.len as usize).map(Bytes::copy_from_slice)
    }
}

/// A raw block names no network, unless it is a genesis block or the child of one.
fn network_at_genesis(hash: BlockHash, header: &Header) -> Option<Network> {
    let mut networks = Network::ALL.iter().copied();
    networks.find(|network| [hash, header.prev_blockhash].contains(&network.genesis().hash))
}

/// Orders the blocks of `copies`, which are sorted by hash, as [`Catalog::entries`] describes.
fn link(copies: &[Located]) -> Vec<Entry> {
    let parent_of = |first: usize| copies[first].found.header.prev_blockhash;
    // A search over a million copies misses the cache at every step, so each block gets only one.
    let group = |first: usize| {
        first..first + copies[first..].iter().take_while(|it| it.hash == copies[first].hash).count()
    };
    let ready = |first: usize, parent: Option<usize>| {
        Reverse((copies[first].source, copies[first].found.offset, first, parent))
    };

    // Each block is known by the index of its first copy.
    let mut by_parent: Vec<_> =
        (0..copies.len()).filter(|&i| i == 0 || copies[i - 1].hash != copies[i].hash).collect();
    by_parent.sort_unstable_by_key(|&first| parent_of(first));
    // Both lists ascend by hash, so one pass along each finds the blocks that have no parent here.
    let mut hashes = copies.iter().map(|copy| copy.hash).peekable();
    let roots = by_parent.iter().filter(|&&first| {
        while hashes.next_if(|hash| *hash < parent_of(first)).is_some() {}
        hashes.peek() != Some(&parent_of(first))
    });
    let mut queue: BinaryHeap<_> = roots.map(|&first| ready(first, None)).collect();

    let mut entries = Vec::with_capacity(by_parent.len());
    while let Some(Reverse((.., first, parent))) = queue.pop() {
        let hash = copies[first].hash;
        let later = &by_parent[by_parent.partition_point(|&other| parent_of(other) < hash)..];
        let children = later.iter().take_while(|&&other| parent_of(other) == hash);
        queue.extend(children.map(|&child| ready(child, Some(entries.len()))));
        entries.push(Entry { hash, parent, copies: group(first) });
    }
    entries
}
