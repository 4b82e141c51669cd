//! What a recovery took.

use std::collections::BTreeMap;

/// The figures of one target.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Report<P> {
    /// All protobuf bytes, both ways, manifest included. Bytes that belong to no unfinished
    /// target, such as a late answer's, are counted with the first unfinished one.
    pub wire_bytes: u64,
    /// Codewords received. An uncoded transaction is a codeword of degree 1.
    pub codewords: u32,
    /// Those of degree above 1.
    pub coded: u32,
    /// The longest chain of answers in which each was needed to make the next query.
    pub round_trips: u32,
    /// How many codewords came of each degree.
    pub degrees: BTreeMap<u32, u32>,
    /// The peers asked.
    pub peers: Vec<PeerReport<P>>,
    /// Transactions known against codewords received, thinned to about 200 points at most.
    pub curve: Vec<(u32, u32)>,
    /// Parity pieces received. 256 rebuild a block.
    pub pieces: u32,
}

impl<P> Default for Report<P> {
    fn default() -> Self {
        Self {
            wire_bytes: 0,
            codewords: 0,
            coded: 0,
            round_trips: 0,
            degrees: BTreeMap::new(),
            peers: Vec::new(),
            curve: Vec::new(),
            pieces: 0,
        }
    }
}

/// One peer's part in a [`Report`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PeerReport<P> {
    /// The peer.
    pub peer: P,
    /// Protobuf bytes to and from it.
    pub bytes: u64,
    /// Codewords from it.
    pub codewords: u32,
    /// Parity pieces from it.
    pub pieces: u32,
}

/// How far a recovery is, summed over its targets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct Progress {
    /// Transactions wanted, in the targets whose manifest has come.
    pub transactions: u32,
    /// Those that are known and checked.
    pub peeled: u32,
    /// Codewords received.
    pub codewords: u32,
    /// Parity pieces received.
    pub pieces: u32,
}

const CURVE_POINTS: usize = 200;

/// Gathers a [`Report`], with peers by their place among the holders.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    pub(crate) codewords: u32,
    pub(crate) pieces: u32,
    pub(crate) round_trips: u32,
    wire_bytes: u64,
    degrees: BTreeMap<u32, u32>,
    /// Bytes, codewords and pieces.
    peers: BTreeMap<usize, (u64, u32, u32)>,
    curve: Vec<(u32, u32)>,
    /// The curve has a point every 2 to this power codewords.
    thinning: u32,
}

impl Tally {
    /// Counts bytes that a peer exchanged about this target, or bytes of no target.
    pub(crate) fn add_bytes(&mut self, peer: Option<usize>, bytes: usize) {
        self.wire_bytes += bytes as u64;
        if let Some(peer) = peer {
            self.peers.entry(peer).or_default().0 += bytes as u64;
        }
    }

    pub(crate) fn add_codeword(&mut self, peer: usize, degree: usize, known: u32) {
        self.codewords += 1;
        self.peers.entry(peer).or_default().1 += 1;
        *self.degrees.entry(degree as u32).or_default() += 1;
        if self.codewords.trailing_zeros() >= self.thinning {
            self.curve.push((self.codewords, known));
        }
        if self.curve.len() >= CURVE_POINTS {
            self.thinning += 1;
            self.curve.retain(|(codewords, _)| codewords.trailing_zeros() >= self.thinning);
        }
    }

    pub(crate) fn add_pieces(&mut self, peer: usize, count: u16) {
        self.pieces += u32::from(count);
        self.peers.entry(peer).or_default().2 += u32::from(count);
    }

    pub(crate) fn report<P>(&self, known: u32, name: impl Fn(usize) -> P) -> Report<P> {
        let mut curve = self.curve.clone();
        if curve.last().is_some_and(|&(codewords, _)| codewords < self.codewords) {
            curve.push((self.codewords, known));
        }
        let peer = |(&peer, &(bytes, codewords, pieces))| PeerReport {
            peer: name(peer),
            bytes,
            codewords,
            pieces,
        };
        Report {
            wire_bytes: self.wire_bytes,
            codewords: self.codewords,
            coded: self.codewords - self.degrees.get(&1).unwrap_or(&0),
            round_trips: self.round_trips,
            degrees: self.degrees.clone(),
            peers: self.peers.iter().map(peer).collect(),
            curve,
            pieces: self.pieces,
        }
    }
}
