//! For each symbol, the codewords that wait for it.

const NONE: u32 = u32::MAX;

/// Fills a cache line, and holds all the codewords of a typical symbol. A linked list of single
/// edges made the decoder wait for memory at each one.
#[derive(Debug, Clone, Copy)]
#[repr(align(64))]
struct Bucket {
    codewords: [u32; 14],
    len: u32,
    /// The symbol's previous bucket, which is full.
    previous: u32,
}

#[derive(Debug, Clone)]
pub(crate) struct Adjacency {
    /// Each symbol's latest bucket.
    latest: Vec<u32>,
    buckets: Vec<Bucket>,
}

impl Adjacency {
    pub(crate) fn new(symbols: u32) -> Self {
        Self { latest: vec![NONE; symbols as usize], buckets: Vec::new() }
    }

    #[inline]
    pub(crate) fn push(&mut self, symbol: u32, codeword: u32) {
        if let Some(bucket) = self.buckets.get_mut(self.latest[symbol as usize] as usize)
            && let Some(slot) = bucket.codewords.get_mut(bucket.len as usize)
        {
            *slot = codeword;
            bucket.len += 1;
            return;
        }
        if self.buckets.is_empty() {
            self.buckets.reserve(self.latest.len() * 3 / 2);
        }
        let new = self.buckets.len() as u32;
        let previous = std::mem::replace(&mut self.latest[symbol as usize], new);
        self.buckets.push(Bucket { codewords: [codeword; 14], len: 1, previous });
    }

    /// The codewords of `symbol`, a bucket at a time.
    pub(crate) fn of(&self, symbol: u32) -> impl Iterator<Item = &[u32]> {
        let bucket = |at: u32| self.buckets.get(at as usize);
        std::iter::successors(bucket(self.latest[symbol as usize]), move |b| bucket(b.previous))
            .map(|bucket| &bucket.codewords[..bucket.len as usize])
    }

    pub(crate) fn memory(&self) -> usize {
        size_of_val(&*self.buckets)
    }
}
