//! The peeling decoder: algorithm "Decoding of transparent coding" in the paper.
//!
//! Peeling runs on the graph alone. A codeword's bytes are touched only when a single unknown
//! member is left, so each edge costs at most one XOR and a redundant codeword costs none.

use std::{collections::BTreeSet, ops::Range};

use crate::{adjacency::Adjacency, xor::xor_into};

/// Marks a symbol as unknown.
const NONE: u32 = u32::MAX;

/// A codeword that no encoder makes. The decoder is unchanged.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodewordError {
    /// Its degree is zero.
    #[error("a codeword has no members")]
    Empty,
    /// Its members are not strictly ascending.
    #[error("a codeword names member {0} twice or out of order")]
    Unordered(u32),
    /// A member is not below the number of symbols.
    #[error("a codeword names member {0}, which does not exist")]
    OutOfRange(u32),
    /// The decoder's 32-bit offsets are used up.
    #[error("the decoder cannot hold more than 4 GiB of codewords")]
    Full,
}

/// A codeword released a wrong symbol. Its other members had been checked, so its source is to
/// blame, and the decoder has dropped that source's other codewords.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a codeword from source {origin} gave a wrong symbol {index}")]
#[non_exhaustive]
pub struct Rejected {
    /// The `origin` that the codeword was added with.
    pub origin: u32,
    /// The symbol that it should have given. It is still unknown.
    pub index: u32,
}

/// A stretch of `Decoder::bytes` or `Decoder::members`.
#[derive(Debug, Clone, Copy)]
struct Stretch {
    start: u32,
    len: u32,
}

impl Stretch {
    fn range(self) -> Range<usize> {
        self.start as usize..(self.start + self.len) as usize
    }
}

#[derive(Debug, Clone, Copy)]
struct Codeword {
    payload: Stretch,
    members: Stretch,
    origin: u32,
}

/// An incremental peeling decoder whose work is linear in the edges and bytes it is given.
///
/// Everything lives in a few flat arrays, and a codeword turns into its symbol in place.
#[derive(Debug, Clone)]
pub struct Decoder {
    /// Where each symbol is. `start` is [`NONE`] while it is unknown.
    symbols: Vec<Stretch>,
    /// Leaves out codewords of degree 1, which never wait.
    waiting: Adjacency,
    known: u32,
    bytes: Vec<u8>,
    codewords: Vec<Codeword>,
    /// How many members of each codeword are unknown. Apart from the rest, to stay in cache.
    unknown: Vec<u32>,
    members: Vec<u32>,
    /// Codewords that have come down to one unknown member.
    ripple: Vec<u32>,
    discarded: BTreeSet<u32>,
}

impl Decoder {
    /// A decoder for `symbols` symbols. It allocates 12 bytes for each at once.
    pub fn new(symbols: u32) -> Self {
        Self {
            symbols: vec![Stretch { start: NONE, len: 0 }; symbols as usize],
            waiting: Adjacency::new(symbols),
            known: 0,
            bytes: Vec::new(),
            codewords: Vec::new(),
            unknown: Vec::new(),
            members: Vec::new(),
            ripple: Vec::new(),
            discarded: BTreeSet::new(),
        }
    }

    /// Makes room for `bytes` more bytes of payload.
    pub fn reserve(&mut self, bytes: usize) {
        self.bytes.reserve(bytes);
    }

    /// Takes a codeword from the source that the caller numbers `origin`. Call [`Self::peel`]
    /// after one or many.
    ///
    /// # Errors
    ///
    /// If `members` is empty, out of range or not strictly ascending.
    pub fn add(
        &mut self,
        origin: u32,
        members: &[u32],
        payload: &[u8],
    ) -> Result<(), CodewordError> {
        let &last = members.last().ok_or(CodewordError::Empty)?;
        if let Some(pair) = members.windows(2).find(|pair| pair[0] >= pair[1]) {
            return Err(CodewordError::Unordered(pair[1]));
        }
        if last >= self.symbols() {
            return Err(CodewordError::OutOfRange(last));
        }
        let unknown = members.iter().filter(|&&member| !self.is_known(member)).count() as u32;
        if unknown == 0 || self.discarded.contains(&origin) {
            return Ok(());
        }
        let span = |start: usize, len: usize| match start + len < NONE as usize {
            true => Ok(Stretch { start: start as u32, len: len as u32 }),
            false => Err(CodewordError::Full),
        };
        let codeword = self.codewords.len() as u32;
        self.codewords.push(Codeword {
            payload: span(self.bytes.len(), payload.len())?,
            members: span(self.members.len(), members.len())?,
            origin,
        });
        self.unknown.push(unknown);
        self.bytes.extend_from_slice(payload);
        self.members.extend_from_slice(members);
        if members.len() > 1 {
            // Edges to known symbols are listed too: it saves a branch, and nobody reads them.
            members.iter().for_each(|&member| self.waiting.push(member, codeword));
        }
        if unknown == 1 {
            self.ripple.push(codeword);
        }
        Ok(())
    }

    /// Releases every symbol that the codewords so far give.
    ///
    /// `check` gets each symbol's index and zero-padded bytes before the symbol is used. It
    /// returns the true length, or `None` if the symbol or its padding is wrong.
    ///
    /// # Errors
    ///
    /// If `check` refuses a symbol, or a codeword is not as long as its longest member. Call
    /// again to go on with the other sources.
    pub fn peel(
        &mut self,
        mut check: impl FnMut(u32, &[u8]) -> Option<usize>,
    ) -> Result<(), Rejected> {
        while let Some(id) = self.ripple.pop() {
            let Codeword { payload, members, origin } = self.codewords[id as usize];
            if self.unknown[id as usize] != 1 || self.discarded.contains(&origin) {
                continue;
            }
            let Some((index, longest)) = self.reduce(payload, members) else { continue };
            let padded = &self.bytes[payload.range()];
            let len = check(index, padded).filter(|&len| len.max(longest) == padded.len());
            let Some(len) = len else {
                self.discard(origin);
                return Err(Rejected { origin, index });
            };
            self.learn(index, Stretch { start: payload.start, len: len as u32 });
        }
        Ok(())
    }

    /// XORs the known members out of a payload. Returns the unknown member, if one is still
    /// unknown, and the length of the longest known one.
    fn reduce(&mut self, payload: Stretch, members: Stretch) -> Option<(u32, usize)> {
        let (before, rest) = self.bytes.split_at_mut(payload.start as usize);
        let (target, after) = rest.split_at_mut(payload.len as usize);
        let (mut index, mut longest) = (None, 0);
        for &member in &self.members[members.range()] {
            let symbol = self.symbols[member as usize];
            if symbol.start == NONE {
                index = Some(member);
                continue;
            }
            longest = longest.max(symbol.len as usize);
            let source = match symbol.start.checked_sub(payload.start + payload.len) {
                Some(start) => after.get(Stretch { start, ..symbol }.range()),
                None => before.get(symbol.range()),
            };
            // Only an empty symbol can lie on neither side.
            xor_into(target, source.unwrap_or_default());
        }
        Some((index?, longest))
    }

    fn learn(&mut self, index: u32, place: Stretch) {
        self.symbols[index as usize] = place;
        self.known += 1;
        for codewords in self.waiting.of(index) {
            for &codeword in codewords {
                let unknown = &mut self.unknown[codeword as usize];
                *unknown -= 1;
                if *unknown == 1 {
                    self.ripple.push(codeword);
                }
            }
        }
    }

    /// Stops using the codewords of `origin`, past and future. Symbols already checked stay.
    pub fn discard(&mut self, origin: u32) {
        self.discarded.insert(origin);
    }

    /// The number of symbols, K.
    pub fn symbols(&self) -> u32 {
        self.symbols.len() as u32
    }

    /// How many symbols have been released and checked.
    pub fn known(&self) -> u32 {
        self.known
    }

    /// Whether every symbol is known.
    pub fn is_complete(&self) -> bool {
        self.known == self.symbols()
    }

    /// Whether symbol `index` has been released and checked.
    pub fn is_known(&self, index: u32) -> bool {
        self.symbols.get(index as usize).is_some_and(|symbol| symbol.start != NONE)
    }

    /// A checked symbol, without padding.
    pub fn symbol(&self, index: u32) -> Option<&[u8]> {
        self.is_known(index).then(|| &self.bytes[self.symbols[index as usize].range()])
    }

    /// The memory that symbols and codewords take, in bytes, for callers that bound it.
    pub fn memory(&self) -> usize {
        let graph = size_of_val(&*self.members) + size_of_val(&*self.codewords);
        self.bytes.len() + graph + size_of_val(&*self.unknown) + self.waiting.memory()
    }

    /// For each codeword: how many members are unknown, or zero if it is discarded.
    pub(crate) fn unknown_counts(&self) -> Vec<u32> {
        let usable = |codeword: &Codeword| !self.discarded.contains(&codeword.origin);
        let both = self.codewords.iter().zip(&self.unknown);
        both.map(|(codeword, &unknown)| if usable(codeword) { unknown } else { 0 }).collect()
    }

    pub(crate) fn members(&self, codeword: u32) -> &[u32] {
        &self.members[self.codewords[codeword as usize].members.range()]
    }

    pub(crate) fn waiting(&self) -> &Adjacency {
        &self.waiting
    }
}
