//! Finding the blocks in one file, whatever lies between them.

use std::fmt::Display;
use std::io;
use std::path::Path;

use bitcoin::block::Header;
use dsn_chain::{MAX_BLOCK_BYTES, Network};

use crate::discover::{Source, is_numbered};
use crate::file::{BlockFile, CHUNK_BYTES};
use crate::obfuscation::Key;
use crate::raw::{HEADER_BYTES, block_len, proven_header};
use crate::recognise::recognise;
use crate::summary::Notes;

/// A record's magic and length.
const PREFIX_BYTES: u64 = 8;
/// Each broken record costs a read of the length it claims. This bounds their total in a file.
const MAX_WASTED_BYTES: u64 = 1 << 30;

/// A copy of a block in a file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    pub(crate) header: Header,
    pub(crate) offset: u64,
    /// Zero if only the header is intact.
    pub(crate) len: u32,
}

/// Reports each block in the file to `found`, with the network that its record names.
pub(crate) fn scan(
    source: &Source,
    notes: &mut Notes,
    found: &mut dyn FnMut(Found, Option<Network>),
) -> io::Result<()> {
    let file = BlockFile::open(source)?;
    let mut scanner = Scanner { file, path: &source.path, notes, found, explained: 0, wasted: 0 };
    scanner.bare_blocks()?;
    scanner.records()
}

struct Scanner<'a> {
    file: BlockFile,
    path: &'a Path,
    notes: &'a mut Notes,
    found: &'a mut dyn FnMut(Found, Option<Network>),
    /// Everything before this offset is part of a block, is blank, or has a note.
    explained: u64,
    wasted: u64,
}

impl Scanner<'_> {
    /// Takes the blocks that stand back to back, without magic or length, at the file's start.
    fn bare_blocks(&mut self) -> io::Result<()> {
        loop {
            let offset = self.explained;
            let Some(header) = self.header_at(offset)? else { return Ok(()) };
            if self.magic_at(offset)?.is_some() {
                return Ok(());
            }
            let len = match block_len(self.file.read(offset, CHUNK_BYTES)?) {
                None => block_len(self.file.read(offset, MAX_BLOCK_BYTES)?),
                small => small,
            };
            let Some(len) = len else { return Ok(()) };
            (self.found)(Found { header, offset, len: len as u32 }, None);
            self.explained += len as u64;
        }
    }

    fn records(&mut self) -> io::Result<()> {
        let mut from = self.explained;
        while let Some((offset, network)) = self.next_magic(from)? {
            if self.wasted > MAX_WASTED_BYTES {
                self.note(offset, "too many broken records; the rest of the file was not read");
                return Ok(());
            }
            self.explain_gap(offset)?;
            from = self.record(offset, network)?;
        }
        if self.explained > 0 {
            return self.explain_gap(self.file.len);
        }
        let cause = self.why_no_block()?;
        self.notes.push(format_args!("{}: {cause}", self.path.display()));
        Ok(())
    }

    fn why_no_block(&mut self) -> io::Result<String> {
        if self.is_blank(0, self.file.len)? {
            return Ok("is empty or all zeros".into());
        }
        let not_hex = self.file.not_hex.take();
        let head = self.file.read(0, MAX_BLOCK_BYTES)?;
        Ok(if let Some(magic) = unknown_magic(head) {
            format!(
                "holds blocks with the magic {magic:08x}, as of a custom signet or another coin; \
                 dsn knows mainnet, testnet3, testnet4, regtest and the default signet"
            )
        } else if let Some(what) = recognise(head).filter(|_| block_len(head).is_none()) {
            format!("is {what}")
        } else if let Some(cause) = not_hex {
            format!("not a block in hex: {cause}")
        } else if proven_header(head).is_some() {
            "not a whole block; was it cut short?".into()
        } else if block_len(head).is_some() {
            "is a block without proof of work: damaged, never mined, or another coin's".into()
        } else if is_numbered(self.path, "rev") {
            "is Bitcoin Core's undo data; the blocks are in the blk files".into()
        } else {
            "holds no raw block, hex or blk record; \
             if it is a damaged blk file, put Bitcoin Core's xor.dat beside it"
                .into()
        })
    }

    /// Examines the record at `start`, and returns where to look for the next one.
    ///
    /// A torn record claims bytes that belong to the records after it, so the search goes on
    /// inside it. Only a large record that ends exactly where another starts is passed unread.
    fn record(&mut self, start: u64, network: Network) -> io::Result<u64> {
        let offset = start + PREFIX_BYTES;
        let claimed = self.file.read(start + 4, 4)?.try_into().map_or(0, u32::from_le_bytes);
        let (len, end) = (claimed as usize, offset + u64::from(claimed));
        let inside_another = start < self.explained;
        let Some(header) = self.header_at(offset)? else {
            if !inside_another {
                self.note(start, "a record with no block in it");
                self.explained = offset;
            }
            return Ok(start + 1);
        };

        let plausible = len <= MAX_BLOCK_BYTES;
        if plausible && len > CHUNK_BYTES && !inside_another && self.magic_at(end)?.is_some() {
            (self.found)(Found { header, offset, len: claimed }, Some(network));
            self.explained = end;
            return Ok(end);
        }

        // The length may be all that is wrong, so the block gets to say where it ends.
        let mut actual = block_len(self.file.read(offset, if plausible { len } else { 0 })?);
        if actual != Some(len) || inside_another {
            self.wasted += (self.file.len - offset).min(MAX_BLOCK_BYTES as u64);
            actual = block_len(self.file.read(offset, MAX_BLOCK_BYTES)?);
        }
        if actual != Some(len) {
            let hash = header.block_hash();
            let fault = match actual {
                _ if inside_another && actual.is_none() => return Ok(start + 1),
                _ if !plausible => format!("has an absurd length, {len}"),
                _ if end > self.file.len => "is cut short, or still being written".into(),
                _ => "is torn or damaged".into(),
            };
            self.note(start, format_args!("the record of block {hash} {fault}"));
        }
        // A torn body can run on into what follows and still parse, hence the lesser of the two.
        let sure = actual.map_or(HEADER_BYTES, |actual| actual.min(len.max(HEADER_BYTES)));
        self.explained = self.explained.max(offset + sure as u64);
        if actual != Some(len) {
            // The note covers the remains of the body.
            let next = self.next_magic(self.explained)?;
            self.explained = next.map_or(self.file.len, |(offset, _)| offset);
        }
        (self.found)(Found { header, offset, len: actual.unwrap_or(0) as u32 }, Some(network));
        Ok(start + 1)
    }

    fn header_at(&mut self, offset: u64) -> io::Result<Option<Header>> {
        Ok(proven_header(self.file.read(offset, HEADER_BYTES)?))
    }

    fn magic_at(&mut self, offset: u64) -> io::Result<Option<Network>> {
        Ok(self.file.read(offset, 4)?.try_into().ok().and_then(Network::from_magic))
    }

    fn next_magic(&mut self, mut from: u64) -> io::Result<Option<(u64, Network)>> {
        /// Small next to a chunk, so that most steps need no read.
        const STEP_BYTES: usize = 4_096;
        let magics: Vec<_> = Network::ALL.iter().map(|network| network.magic()).collect();
        while from + 4 <= self.file.len {
            let bytes = self.file.read(from, STEP_BYTES + 3)?;
            if let Some(index) = bytes.array_windows().position(|word| magics.contains(word)) {
                let offset = from + index as u64;
                return Ok(self.magic_at(offset)?.map(|network| (offset, network)));
            }
            from += STEP_BYTES as u64;
        }
        Ok(None)
    }

    /// Notes the unexplained bytes before `end`, unless they are blank.
    fn explain_gap(&mut self, end: u64) -> io::Result<()> {
        let start = self.explained;
        if !self.is_blank(start, end)? {
            self.note(start, format_args!("{} bytes that are not a block", end - start));
        }
        self.explained = start.max(end);
        Ok(())
    }

    fn is_blank(&mut self, start: u64, end: u64) -> io::Result<bool> {
        let key = self.file.key;
        for from in (start..end).step_by(CHUNK_BYTES) {
            let bytes = self.file.read(from, (end - from).min(CHUNK_BYTES as u64) as usize)?;
            if !bytes.iter().zip(from..).all(|(&byte, offset)| key.is_blank(byte, offset)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn note(&mut self, offset: u64, what: impl Display) {
        self.notes.push(format_args!("{}, byte {offset}: {what}", self.path.display()));
    }
}

/// The magic of a file that starts with a sound record, masked or not, of no known network.
fn unknown_magic(head: &[u8]) -> Option<u32> {
    let mut head = head.to_vec();
    Key::over_zeros(&head)?.apply(&mut head, 0);
    let (magic, rest) = head.split_first_chunk()?;
    let (len, block) = rest.split_first_chunk()?;
    (block_len(block)? == u32::from_le_bytes(*len) as usize).then_some(u32::from_be_bytes(*magic))
}
