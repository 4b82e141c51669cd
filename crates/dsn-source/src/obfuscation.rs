//! The XOR mask that Bitcoin Core 28 and later lay over their block files.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use dsn_chain::Network;

/// The first coinbase's input names 32 zero bytes as its source. Whatever the transaction count
/// and the segwit marker do to their place, they cover the 16 bytes from this offset.
const ZEROS_AT: usize = 104;

/// Eight bytes, repeated from the start of the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Key([u8; 8]);

impl Key {
    /// The key in `directory`'s `xor.dat`.
    pub(crate) fn stored_in(directory: &Path) -> Option<Self> {
        let path = directory.join("xor.dat");
        (path.metadata().ok()?.len() == 8).then(|| head(&path).map(Self))?
    }

    /// The key that a file of records shows in its first bytes: all zeros if it is not masked.
    pub(crate) fn shown_by(path: &Path) -> Option<Self> {
        let head: [u8; ZEROS_AT + 16] = head(path)?;
        let unmasks =
            |key: &Self| Network::from_magic(std::array::from_fn(|i| head[i] ^ key.0[i])).is_some();
        Self::over_zeros(&head).into_iter().chain([Self::default()]).find(unmasks)
    }

    /// The key that lies over the first coinbase's zeros, if the bytes there can be one.
    pub(crate) fn over_zeros(head: &[u8]) -> Option<Self> {
        let (first, second) = head.get(ZEROS_AT..ZEROS_AT + 16)?.split_first_chunk()?;
        (first == second).then_some(Self(*first))
    }

    /// Masks or unmasks bytes that lie at `offset` in their file.
    pub(crate) fn apply(self, bytes: &mut [u8], offset: u64) {
        if self == Self::default() {
            return;
        }
        let mask = u64::from_le_bytes(self.0).rotate_right(8 * (offset % 8) as u32);
        let (words, rest) = bytes.as_chunks_mut();
        for word in words {
            *word = (u64::from_le_bytes(*word) ^ mask).to_le_bytes();
        }
        rest.iter_mut().zip(mask.to_le_bytes()).for_each(|(byte, mask)| *byte ^= mask);
    }

    /// Whether an unmasked byte at `offset` is zero, or was on disk: Core does not mask the space
    /// that it sets aside.
    pub(crate) fn is_blank(self, byte: u8, offset: u64) -> bool {
        byte == 0 || byte == self.0[(offset % 8) as usize]
    }
}

fn head<const N: usize>(path: &Path) -> Option<[u8; N]> {
    let mut head = [0; N];
    File::open(path).ok()?.read_exact(&mut head).ok()?;
    Some(head)
}
