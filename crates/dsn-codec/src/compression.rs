//! zstd, for the disk and the wire.
//!
//! Hashes, XOR and parity are always over raw bytes, since zstd's output changes between versions.

use std::cell::RefCell;

use bytes::Bytes;
use zstd::{bulk::Decompressor, zstd_safe};

/// Shorter inputs gain less than a frame's own header takes.
const SHORTEST_INPUT: usize = 256;
/// Expanding takes time at every read, so a frame must save one byte in this many.
const LEAST_GAIN: usize = 32;

thread_local! {
    /// A new one asks the processor for its features, which is slow in a virtual machine.
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// How hard to try.
#[derive(Clone, Copy, Debug)]
pub enum Effort {
    /// For what is written once and kept.
    Storing = 3,
    /// For what is made afresh for one peer.
    Sending = 1,
}

/// One zstd frame, and what it is said to expand to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Compressed {
    /// The frame.
    pub frame: Bytes,
    /// The length of its content.
    pub expanded_len: usize,
}

/// Bytes in the form in which they are stored or sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Packed {
    /// As they are.
    Raw(Bytes),
    /// Compressed.
    Compressed(Compressed),
}

/// Bytes together with the frame that they came from, which saves compressing them again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Expanded {
    /// The content of the frame.
    pub raw: Bytes,
    /// The frame.
    pub compressed: Compressed,
}

/// Why a frame was not expanded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadFrame {
    /// Its stated length is over the reader's limit.
    #[error("it would expand past the limit")]
    TooLong,
    /// It is not one frame with exactly the stated length.
    #[error("it is not a zstd frame of the stated length")]
    Malformed,
}

/// `None` if it is not worth it.
pub fn compress(raw: &[u8], effort: Effort) -> Option<Compressed> {
    let raw = Some(raw).filter(|it| it.len() >= SHORTEST_INPUT)?;
    let frame = zstd::bulk::compress(raw, effort as i32).ok()?;
    let is_worth_it = frame.len() <= raw.len() - raw.len() / LEAST_GAIN;
    is_worth_it.then(|| Compressed { frame: frame.into(), expanded_len: raw.len() })
}

impl Compressed {
    /// The content, if that is at most `limit` bytes.
    ///
    /// The stated length and the one in the frame's header are checked before any memory is taken.
    /// zstd is then given a buffer of just that length, so a frame that lies in both stops there.
    pub fn expand(&self, limit: usize) -> Result<Bytes, BadFrame> {
        let Self { frame, expanded_len } = self;
        if *expanded_len > limit {
            return Err(BadFrame::TooLong);
        }
        let is_as_stated = zstd_safe::get_frame_content_size(frame).ok()
            == Some(Some(*expanded_len as u64))
            && zstd_safe::find_frame_compressed_size(frame) == Ok(frame.len());
        let expand = |zstd: &mut Decompressor<'_>| zstd.decompress(frame, *expanded_len).ok();
        let raw = is_as_stated.then(|| DECOMPRESSOR.with_borrow_mut(expand)).flatten();
        raw.filter(|it| it.len() == *expanded_len).map(Bytes::from).ok_or(BadFrame::Malformed)
    }
}

impl Packed {
    /// Compressed, if that is worth it.
    pub fn of(raw: Bytes, effort: Effort) -> Self {
        compress(&raw, effort).map_or(Self::Raw(raw), Self::Compressed)
    }

    /// From a message's bytes and its `expanded_length`, which is 0 for raw ones.
    pub fn from_wire(bytes: Bytes, expanded_length: u32) -> Self {
        match expanded_length as usize {
            0 => Self::Raw(bytes),
            expanded_len => Self::Compressed(Compressed { frame: bytes, expanded_len }),
        }
    }

    /// The reverse of [`from_wire`](Self::from_wire).
    pub fn into_wire(self) -> (Bytes, u32) {
        match self {
            Self::Raw(raw) => (raw, 0),
            Self::Compressed(it) => (it.frame, it.expanded_len as u32),
        }
    }

    /// The raw bytes. Compressed ones may expand to `limit`.
    pub fn expand(self, limit: usize) -> Result<Bytes, BadFrame> {
        match self {
            Self::Raw(raw) => Ok(raw),
            Self::Compressed(compressed) => compressed.expand(limit),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn only_what_gains_is_compressed_and_it_comes_back() {
        let mut raw = vec![0; 10_000];
        assert_eq!(compress(&raw[..SHORTEST_INPUT - 1], Effort::Storing), None);
        SmallRng::seed_from_u64(1).fill_bytes(&mut raw[100..]);
        assert_eq!(compress(&raw, Effort::Storing), None);
        raw[..3000].fill(7);
        for effort in [Effort::Storing, Effort::Sending] {
            let compressed = compress(&raw, effort).unwrap();
            assert!(compressed.frame.len() < 7100);
            assert_eq!(compressed.expand(raw.len()).unwrap(), raw);
            assert_eq!(compressed.expand(raw.len() - 1), Err(BadFrame::TooLong));
        }
    }

    #[test]
    fn a_frame_gives_exactly_its_stated_length_or_nothing() {
        const LEN: usize = 1 << 20;
        let Compressed { frame, .. } = compress(&vec![0; LEN], Effort::Sending).unwrap();
        // The header's own length is lowered too, so that only expanding can show the lie.
        let at = frame.windows(4).position(|it| it == (LEN as u32).to_le_bytes()).unwrap();
        let mut lying = frame.to_vec();
        lying[at..at + 4].copy_from_slice(&1000_u32.to_le_bytes());
        // Its header gives a window and no length, and its one block repeats 0 a thousand times.
        let unsized_frame = vec![0x28, 0xb5, 0x2f, 0xfd, 0, 0, 0x43, 0x1f, 0, 0];
        assert_eq!(zstd::bulk::decompress(&unsized_frame, 1000).unwrap(), [0; 1000]);
        for (frame, expanded_len) in [
            (frame.to_vec(), LEN - 1),
            (frame.to_vec(), LEN + 1),
            (frame.repeat(2), LEN),
            (frame[..frame.len() - 1].to_vec(), LEN),
            (lying, 1000),
            (unsized_frame, 1000),
            (Vec::new(), 0),
        ] {
            let compressed = Compressed { frame: frame.into(), expanded_len };
            assert_eq!(compressed.expand(usize::MAX), Err(BadFrame::Malformed), "{expanded_len}");
        }
    }
}
