//! A job: what has been asked, received and decoded so far for one [`Target`].

use std::{collections::BTreeMap, ops::Range};

use bitcoin::hashes::Hash;
use bytes::Bytes;
use dsn_chain::{Block, MAX_TRANSACTIONS, Manifest, Network, Share};
use dsn_codec::{Decoder, Rejected};
use dsn_policy::{SECTORS, SectorSet, manifest_sector, soliton_draw, transaction_sector};
use dsn_wire::{RecoveryQuery, recovery_query::Want};

use super::{
    ask::{Ask, TRANSACTION_BYTES},
    estimates::Estimates,
    parity::collected::Parity,
    parked::Early,
};
use crate::{
    Failure, Goal, Lie, Output, Progress, Strategy, Target, compression::compresses_well, pack,
    report::Tally,
};

/// The decoder's name for this node, beside peers, which go by their place among the holders.
const OWN: u32 = u32::MAX;

/// What a job has learnt about one peer.
#[derive(Debug, Default)]
pub(super) struct PeerNotes {
    /// It did not have the manifest or the whole block.
    pub(super) declined: bool,
    /// Sectors that it is not asked for again.
    pub(super) spent: SectorSet,
    /// For a holder of a drawn share that has answered: its index list.
    pub(super) inventory: Option<Vec<u8>>,
    pub(super) sprays: u32,
    /// Sectors that it has sprayed or searched.
    pub(super) covered: SectorSet,
}

/// What exists once the manifest has been checked.
#[derive(Debug)]
pub(super) struct Body {
    pub(super) manifest: Manifest,
    pub(super) decoder: Decoder,
    /// The transactions of the goal, in ascending order.
    pub(super) wanted: Vec<u32>,
    /// Those of them that were not known from the start.
    pub(super) needed: Vec<u32>,
    /// The round trip that brought the manifest, or 0.
    pub(super) round_trip: u32,
}

impl Body {
    /// Peels as far as it goes, and calls `blame` for each codeword that gives a wrong transaction.
    pub(super) fn peel(&mut self, mut blame: impl FnMut(Rejected)) {
        let check = |index, padded: &[u8]| self.manifest.check_transaction(index, padded).ok();
        while let Err(rejected) = self.decoder.peel(check) {
            blame(rejected);
        }
    }

    pub(super) fn missing(&self) -> impl Iterator<Item = u32> {
        self.needed.iter().copied().filter(|&index| !self.decoder.is_known(index))
    }

    /// What this node holds is checked like anything else. Were it wrong, the codeword of an
    /// honest peer would take the blame.
    pub(super) fn add_own(&mut self, index: u32, bytes: &[u8]) {
        if self.decoder.add(OWN, &[index], bytes).is_ok() {
            self.peel(drop);
        }
    }

    /// Those of `indices` that are known, and the manifest if it is `kept`.
    fn share(&self, indices: impl Iterator<Item = u32> + Clone, kept: bool) -> Share {
        let known = indices.filter_map(|index| Some((index, self.decoder.symbol(index)?)));
        // One allocation for all of them.
        let mut rest = Bytes::from(known.clone().map(|(_, tx)| tx).collect::<Vec<_>>().concat());
        Share {
            transaction_count: self.decoder.symbols(),
            manifest: kept.then(|| self.manifest.bytes().clone()),
            transactions: known.map(|(index, tx)| (index, rest.split_to(tx.len()))).collect(),
        }
    }
}

#[derive(Debug)]
pub(super) struct Job {
    pub(super) network: Network,
    pub(super) target: Target,
    pub(super) early: Early,
    pub(super) body: Option<Body>,
    pub(super) parity: Parity,
    /// The block, if parity has just given it.
    pub(super) rebuilt: Option<Block>,
    /// An output that needed no decoding.
    pub(super) found: Option<Output>,
    pub(super) notes: BTreeMap<usize, PeerNotes>,
    /// Sectors whose wave has yet to be sent.
    pub(super) unwaved: SectorSet,
    /// How many rounds of queries have been planned since the start or the manifest.
    pub(super) rounds: u32,
    /// Queries that are neither answered nor late. The next round waits for them.
    pub(super) awaited: u32,
    /// The same for the manifest or the whole block. They are apart, as one answer is enough.
    pub(super) awaited_singles: u32,
    /// The peers' epoch when this job last planned, unless it has learnt something since.
    pub(super) planned: Option<u64>,
    pub(super) tally: Tally,
}

impl Job {
    pub(super) fn new(network: Network, mut target: Target) -> Self {
        Self {
            network,
            early: Early::new(&target),
            parity: Parity::with_own(std::mem::take(&mut target.known_pieces)),
            target,
            body: None,
            rebuilt: None,
            found: None,
            notes: BTreeMap::new(),
            unwaved: SectorSet::EMPTY,
            rounds: 0,
            awaited: 0,
            awaited_singles: 0,
            planned: None,
            tally: Tally::default(),
        }
    }

    pub(super) fn hash(&self) -> &[u8; 32] {
        self.target.id.hash.as_byte_array()
    }

    pub(super) fn sector(&self, index: u32) -> u16 {
        transaction_sector(self.hash(), index)
    }

    pub(super) fn sectors(&self, indices: &[u32]) -> SectorSet {
        indices.iter().map(|&index| self.sector(index)).collect()
    }

    /// Those of `indices` that fall in `sectors`.
    pub(super) fn within(&self, indices: &[u32], sectors: SectorSet) -> Vec<u32> {
        indices.iter().copied().filter(|&index| sectors.contains(self.sector(index))).collect()
    }

    pub(super) fn indices_in(&self, range: Range<u32>, sectors: SectorSet) -> Vec<u32> {
        range.filter(|&index| sectors.contains(self.sector(index))).collect()
    }

    pub(super) fn uses(&self, strategy: Strategy) -> bool {
        self.target.goal == Goal::Block(strategy)
    }

    pub(super) fn uses_parity_alone(&self) -> bool {
        matches!(self.target.goal, Goal::Block(Strategy::Parity) | Goal::Pieces(..))
    }

    /// Starts from the manifest that this node holds, if it holds a sound one.
    pub(super) fn use_known_manifest(&mut self) {
        let Target { id, header, known, .. } = &mut self.target;
        if let Some(bytes) = known.manifest.take()
            && let Ok(manifest) = Manifest::check(bytes, header, id.height, self.network)
            && !self.uses(Strategy::Whole)
            && !self.uses_parity_alone()
        {
            self.set_manifest(manifest);
        }
    }

    pub(super) fn set_manifest(&mut self, manifest: Manifest) {
        let count = manifest.transaction_count();
        let wanted = match self.target.goal {
            Goal::Block(_) | Goal::Transaction(_) => (0..count).collect(),
            Goal::Sectors(set) | Goal::Share(set) => self.indices_in(0..count, set),
            Goal::Draw(seed) => soliton_draw(&seed, self.hash(), count),
            Goal::Manifest | Goal::Pieces(..) => Vec::new(),
        };
        let (decoder, round_trip) = (Decoder::new(count), self.tally.round_trips);
        let mut body = Body { manifest, decoder, wanted, needed: Vec::new(), round_trip };
        if body.wanted.first() == Some(&0) {
            body.add_own(0, &body.manifest.coinbase());
        }
        for (index, bytes) in std::mem::take(&mut self.target.known.transactions) {
            body.add_own(index, &bytes);
        }
        body.needed = body.wanted.iter().copied().filter(|&i| !body.decoder.is_known(i)).collect();
        if let Goal::Transaction(txid) = self.target.goal {
            self.found = (0..count).find_map(|index| {
                let bytes = body.decoder.symbol(index)?;
                (dsn_chain::txid(bytes) == Some(txid))
                    .then(|| Output::Transaction { index, bytes: Bytes::copy_from_slice(bytes) })
            });
        }
        if self.uses(Strategy::Fountain) {
            self.unwaved = self.sectors(&body.needed) - self.early.asked;
        }
        (self.body, self.rounds) = (Some(body), u32::from(!self.early.asked.is_empty()));
    }

    /// The outcome, if nothing is left to get.
    pub(super) fn outcome(&mut self) -> Option<Result<Output, Failure>> {
        if let Some(found) = self.found.take() {
            return Some(Ok(found));
        }
        let body = self.body.as_ref().filter(|body| body.missing().next().is_none())?;
        let Target { id, header, goal, .. } = &self.target;
        Some(match goal {
            Goal::Block(_) => {
                let all = (0..body.decoder.symbols()).filter_map(|i| body.decoder.symbol(i));
                let block = body.manifest.assemble(header, id.height, self.network, all);
                block.map(Output::Block).map_err(|error| Failure::InvalidBlock(error.to_string()))
            }
            Goal::Transaction(txid) => Err(Failure::NotInBlock(*txid)),
            Goal::Sectors(_) | Goal::Draw(_) | Goal::Manifest | Goal::Pieces(..) => {
                Ok(Output::Share(body.share(0..body.decoder.symbols(), true)))
            }
            Goal::Share(sectors) => {
                let with_manifest = sectors.contains(manifest_sector(self.hash()));
                Ok(Output::Share(body.share(body.wanted.iter().copied(), with_manifest)))
            }
        })
    }

    pub(super) fn ask(
        &self,
        want: Want,
        (peer, indices): (usize, Vec<u32>),
        codewords: usize,
    ) -> Ask {
        Ask {
            peer,
            want,
            indices,
            sectors: None,
            span: None,
            apart: false,
            max_codewords: codewords as u32,
            max_bytes: 0,
            expected_bytes: codewords * TRANSACTION_BYTES,
            round_trip: self.tally.round_trips + 1,
        }
    }

    pub(super) fn checked_block(&self, bytes: Bytes) -> Result<Block, Lie> {
        let block = Block::check(bytes, self.target.id.height, self.network)
            .map_err(|error| Lie::Block(error.to_string()))?;
        if block.id() != self.target.id {
            return Err(Lie::Block("it has another header".to_owned()));
        }
        Ok(block)
    }

    /// Every index that a block can have in `sectors`, but the coinbase's.
    pub(super) fn possible_indices(
        &self,
        sectors: SectorSet,
    ) -> impl Iterator<Item = Range<u32>> + use<> {
        let first = self.sector(0);
        let lap: SectorSet = sectors.iter().map(|it| (it + SECTORS - first) % SECTORS).collect();
        let runs = move |start: u32| {
            lap.runs().map(move |run| {
                let (from, to) = (start + u32::from(*run.start()), start + u32::from(*run.end()));
                from.max(1)..(to + 1).min(MAX_TRANSACTIONS)
            })
        };
        (0..MAX_TRANSACTIONS).step_by(SECTORS.into()).flat_map(runs).filter(|run| !run.is_empty())
    }

    pub(super) fn query(&self, ask: &Ask, seed: u32, urgent: bool) -> RecoveryQuery {
        let txid = match (ask.want, self.target.goal) {
            (Want::Lookup, Goal::Transaction(txid)) => Bytes::from_owner(txid.to_byte_array()),
            _ => Bytes::new(),
        };
        RecoveryQuery {
            height: self.target.id.height,
            hash: Bytes::copy_from_slice(self.hash()),
            want: ask.want.into(),
            indices: match ask.sectors {
                Some(sectors) => pack::pack_runs(self.possible_indices(sectors)),
                None => pack::pack_indices(&ask.indices),
            },
            max_codewords: ask.max_codewords,
            max_bytes: ask.max_bytes,
            seed: if matches!(ask.want, Want::Wave | Want::Spray) { seed } else { 0 },
            txid,
            proof_will_do: ask.want == Want::Manifest && ask.sectors.is_some(),
            accepts_zstd: compresses_well(ask.want),
            urgent,
        }
    }

    /// The query is no longer waited for: it was answered, is late, or came to nothing.
    pub(super) fn stop_awaiting(&mut self, ask: &Ask) {
        match ask.span {
            Some(span) => self.parity.stop_awaiting(ask.peer, span),
            None => *self.awaited_like(ask) -= 1,
        }
        self.planned = None;
    }

    pub(super) fn start_awaiting(&mut self, ask: &Ask) {
        match ask.span {
            Some(span) => self.parity.expect(ask.peer, span),
            None => *self.awaited_like(ask) += 1,
        }
    }

    /// The count of awaited queries that `ask` belongs in.
    fn awaited_like(&mut self, ask: &Ask) -> &mut u32 {
        match ask.want {
            Want::Manifest | Want::Block => &mut self.awaited_singles,
            _ => &mut self.awaited,
        }
    }

    /// The query came to nothing before it was late, so it can still go to someone else.
    pub(super) fn take_back(&mut self, ask: &Ask) {
        if !matches!(ask.want, Want::Wave | Want::Plain) {
            return;
        }
        let sectors = ask.sectors.unwrap_or_else(|| self.sectors(&ask.indices));
        match &self.body {
            None => self.early.asked -= sectors,
            Some(body) if ask.want == Want::Wave => {
                self.unwaved |= sectors & self.sectors(&body.needed);
            }
            Some(_) => {}
        }
    }

    pub(super) fn forget_liar(&mut self, peer: usize) {
        self.notes.remove(&peer);
        self.early.forget(peer);
        self.parity.forget(peer);
        if let Some(body) = &mut self.body {
            body.decoder.discard(peer as u32);
        }
    }

    /// The memory that the job has now, roughly.
    pub(super) fn memory(&self) -> usize {
        let decoding = |body: &Body| 2 * body.manifest.bytes().len() + body.decoder.memory();
        self.body.as_ref().map_or_else(|| self.early.memory(), decoding) + self.parity.memory()
    }

    /// The memory that it will have by the end, as far as can be told.
    pub(super) fn expected_memory(&self, estimates: &Estimates) -> usize {
        let expected = match &self.body {
            _ if self.parity.engaged => estimates.typical_block(),
            Some(body) => {
                let padding = if self.uses(Strategy::OneShot) { 6 } else { 1 };
                2 * body.manifest.bytes().len() + body.wanted.len() * TRANSACTION_BYTES * padding
            }
            None if estimates.has_seen_a_block() => {
                self.early.expected_memory(estimates.typical_block())
            }
            None => estimates.typical_block(),
        };
        self.memory().max(expected)
    }

    /// The block's count, once a manifest or a proof has shown it.
    pub(super) fn transaction_count(&self) -> Option<u32> {
        match (&self.body, &self.found) {
            (Some(body), _) => Some(body.decoder.symbols()),
            (_, Some(Output::Share(share))) => Some(share.transaction_count),
            _ => None,
        }
    }

    pub(super) fn known(&self) -> u32 {
        self.body.as_ref().map_or(0, |body| body.decoder.known())
    }

    pub(super) fn add_progress(&self, total: &mut Progress) {
        if let Some(body) = &self.body {
            total.transactions += body.wanted.len() as u32;
            total.peeled += (body.wanted.len() - body.missing().count()) as u32;
        }
        total.codewords += self.tally.codewords;
        total.pieces += self.tally.pieces;
    }
}
