//! Choosing a codeword's members and summing them: equation 4 of the paper.

use rand::{Rng, RngExt};

use crate::{Soliton, xor::xor_into};

/// Draws the members of codewords, without allocating for each.
#[derive(Debug, Clone)]
pub struct Encoder {
    degrees: Soliton,
    /// Some permutation of the indices. Shuffling its first d places draws d distinct members.
    deck: Vec<u32>,
}

impl Encoder {
    /// An encoder over as many symbols as the distribution has.
    pub fn new(degrees: Soliton) -> Self {
        Self { deck: (0..degrees.symbols()).collect(), degrees }
    }

    /// Draws a degree, then that many distinct indices. They come in ascending order.
    pub fn draw(&mut self, rng: &mut impl Rng) -> &[u32] {
        let (symbols, degree) = (self.degrees.symbols(), self.degrees.sample(rng));
        for place in 0..degree {
            self.deck.swap(place as usize, rng.random_range(place..symbols) as usize);
        }
        let members = &mut self.deck[..degree as usize];
        members.sort_unstable();
        members
    }
}

/// Appends the XOR of `symbols`, zero-padded to the longest, to `out`. Returns its length.
pub fn append_xor<'a>(out: &mut Vec<u8>, symbols: impl IntoIterator<Item = &'a [u8]>) -> usize {
    let start = out.len();
    for symbol in symbols {
        let (shared, beyond) = symbol.split_at(symbol.len().min(out.len() - start));
        xor_into(&mut out[start..], shared);
        out.extend_from_slice(beyond);
    }
    out.len() - start
}
