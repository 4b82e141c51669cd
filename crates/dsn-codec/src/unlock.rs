//! Working out, on the graph alone, which symbols would let a stalled decoder finish.
//!
//! Codewords with two unknown members join symbols into groups, and any one symbol of a group
//! releases all of it. So the best symbol to ask for is one from the largest group. A group is
//! only ever released whole, which lets a union-find track the groups as peeling is played out.

use std::{cmp::Reverse, collections::BinaryHeap};

use crate::Decoder;

/// What a stalled decoder needs. See [`Decoder::unlock`].
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unlock {
    /// The symbols to get uncoded, in ascending order.
    pub ask: Vec<u32>,
    /// The symbols that would be unknown even then, in ascending order.
    pub stuck: Vec<u32>,
}

impl Decoder {
    /// Chooses few symbols, among those that are `available`, that release as many others as can
    /// be released. Takes time about linear in the edges, and touches no payload.
    pub fn unlock(&self, available: impl Fn(u32) -> bool) -> Unlock {
        let mut play = Rehearsal::new(self, available);
        let mut ask = Vec::new();
        play.take_groups(&mut ask);
        // Sorted only now, when few are left.
        let mut singles: Vec<_> =
            (0..self.symbols()).filter(|&s| !play.known[s as usize]).collect();
        singles.sort_unstable_by_key(|&symbol| Reverse(play.groups[symbol as usize].edges));
        for symbol in singles {
            play.take(symbol, &mut ask);
            play.take_groups(&mut ask);
        }
        ask.sort_unstable();
        let stuck = (0..self.symbols()).filter(|&symbol| !play.known[symbol as usize]).collect();
        Unlock { ask, stuck }
    }
}

/// A union-find node. The fields other than `parent` count only at a root.
#[derive(Clone, Copy)]
struct Group {
    parent: u32,
    size: u32,
    /// Edges into the group. Among groups of one size, more edges bring more codewords closer.
    edges: u32,
    available: Option<u32>,
}

struct Rehearsal<'a> {
    decoder: &'a Decoder,
    known: Vec<bool>,
    unknown_members: Vec<u32>,
    groups: Vec<Group>,
    /// Size, edges and root of groups above one. Entries go stale and are skipped when popped.
    largest: BinaryHeap<(u32, u32, u32)>,
    released: Vec<u32>,
}

impl<'a> Rehearsal<'a> {
    fn new(decoder: &'a Decoder, available: impl Fn(u32) -> bool) -> Self {
        let known: Vec<_> = (0..decoder.symbols()).map(|symbol| decoder.is_known(symbol)).collect();
        let group = |symbol| {
            let unknown = !known[symbol as usize];
            Group {
                parent: symbol,
                size: 1,
                edges: decoder.waiting().of(symbol).map(|codewords| codewords.len() as u32).sum(),
                available: (unknown && available(symbol)).then_some(symbol),
            }
        };
        let groups: Vec<_> = (0..decoder.symbols()).map(group).collect();
        let largest = BinaryHeap::new();
        let unknown_members = decoder.unknown_counts();
        let mut play =
            Self { decoder, known, unknown_members, groups, largest, released: Vec::new() };
        (0..play.unknown_members.len() as u32).for_each(|codeword| play.examine(codeword));
        play.spread();
        play
    }

    /// Asks for a symbol of the largest group, until only single symbols are left.
    fn take_groups(&mut self, ask: &mut Vec<u32>) {
        while let Some((size, _, root)) = self.largest.pop() {
            let group = self.groups[root as usize];
            if group.parent == root && group.size == size {
                self.take(root, ask);
            }
        }
    }

    /// Asks for a symbol of this group, if it is still unknown and one is available.
    fn take(&mut self, root: u32, ask: &mut Vec<u32>) {
        if let Some(symbol) = self.groups[root as usize].available
            && !self.known[symbol as usize]
        {
            ask.push(symbol);
            self.released.push(symbol);
            self.spread();
        }
    }

    fn spread(&mut self) {
        while let Some(symbol) = self.released.pop() {
            if std::mem::replace(&mut self.known[symbol as usize], true) {
                continue;
            }
            for &codeword in self.decoder.waiting().of(symbol).flatten() {
                let count = &mut self.unknown_members[codeword as usize];
                *count = count.saturating_sub(1);
                self.examine(codeword);
            }
        }
    }

    /// Acts on a codeword that is down to one or two unknown members.
    fn examine(&mut self, codeword: u32) {
        if !matches!(self.unknown_members[codeword as usize], 1 | 2) {
            return;
        }
        let mut unknown =
            self.decoder.members(codeword).iter().copied().filter(|&s| !self.known[s as usize]);
        match (unknown.next(), unknown.next()) {
            (Some(a), Some(b)) => self.join(a, b),
            (last, _) => self.released.extend(last),
        }
    }

    fn join(&mut self, a: u32, b: u32) {
        let (mut root, mut child) = (self.root(a), self.root(b));
        if root == child {
            return;
        }
        if self.groups[root as usize].size < self.groups[child as usize].size {
            (root, child) = (child, root);
        }
        self.groups[child as usize].parent = root;
        let child = self.groups[child as usize];
        let group = &mut self.groups[root as usize];
        group.size += child.size;
        group.edges += child.edges;
        group.available = group.available.or(child.available);
        self.largest.push((group.size, group.edges, root));
    }

    /// Union by size keeps the path logarithmic.
    fn root(&self, mut symbol: u32) -> u32 {
        while self.groups[symbol as usize].parent != symbol {
            symbol = self.groups[symbol as usize].parent;
        }
        symbol
    }
}
