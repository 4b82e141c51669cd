//! One file as plain bytes: unmasked, or decoded from hex.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use crate::discover::Source;
use crate::obfuscation::Key;
use crate::text::{decode_hex, looks_like_text};

/// Hex is decoded in memory. This is room for four of the largest blocks in UTF-16.
const MAX_HEX_FILE_BYTES: u64 = 64 << 20;
/// The least that is read at once.
pub(crate) const CHUNK_BYTES: usize = 64 << 10;
const SNIFFED_BYTES: usize = 512;

/// A read-only window on a file. What the file gains after opening is not seen.
#[derive(Debug)]
pub(crate) struct BlockFile {
    file: File,
    pub(crate) key: Key,
    pub(crate) len: u64,
    /// Why the file, which looks like text, could not be read as hex.
    pub(crate) not_hex: Option<String>,
    /// All of a hex file, or the part of any other that was read last.
    window: Vec<u8>,
    window_at: u64,
}

impl BlockFile {
    pub(crate) fn open(source: &Source) -> io::Result<Self> {
        let file = File::open(&source.path)?;
        let len = file.metadata()?.len();
        let mut this =
            Self { file, key: source.key, len, not_hex: None, window: Vec::new(), window_at: 0 };
        if looks_like_text(this.read(0, SNIFFED_BYTES)?) {
            match this.decode()? {
                Ok(bytes) => (this.len, this.window) = (bytes.len() as u64, bytes),
                Err(cause) => this.not_hex = Some(cause),
            }
        }
        Ok(this)
    }

    /// The `len` bytes at `offset`, or as many of them as the file has.
    pub(crate) fn read(&mut self, offset: u64, len: usize) -> io::Result<&[u8]> {
        let available = usize::try_from(self.len.saturating_sub(offset)).unwrap_or(usize::MAX);
        let len = len.min(available);
        if len == 0 {
            return Ok(&[]);
        }
        let window_end = self.window_at + self.window.len() as u64;
        if offset < self.window_at || offset + len as u64 > window_end {
            let wanted = len.max(CHUNK_BYTES).min(available);
            self.window.clear();
            self.window.reserve_exact(wanted);
            self.window_at = offset;
            self.file.seek(SeekFrom::Start(offset))?;
            let result = (&self.file).take(wanted as u64).read_to_end(&mut self.window);
            self.key.apply(&mut self.window, offset);
            if result? < wanted {
                // Core cuts off the unused tail when it finishes a file.
                self.len = offset + self.window.len() as u64;
            }
        }
        let rest = &self.window[(offset - self.window_at) as usize..];
        Ok(&rest[..len.min(rest.len())])
    }

    fn decode(&mut self) -> io::Result<Result<Vec<u8>, String>> {
        if self.len > MAX_HEX_FILE_BYTES {
            let limit = MAX_HEX_FILE_BYTES >> 20;
            return Ok(Err(format!("a hex file may have at most {limit} MiB; split it")));
        }
        Ok(decode_hex(self.read(0, usize::MAX)?).map_err(|error| error.to_string()))
    }
}
