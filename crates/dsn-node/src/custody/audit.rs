//! Making a holder show random parts of what it claims.
//!
//! An audit of parity asks for one piece under a root that the auditor knows. An auditor without
//! pieces must recover the block for that, so it makes only a quarter of the routine audits.

use std::{ops::RangeInclusive, sync::Arc};

use bitcoin::hashes::Hash;
use dsn_chain::{BlockId, Share};
use dsn_codec::parity::{self, Root, Span};
use dsn_policy::{
    Holdings, SECTORS, SectorSet,
    keeper::{Audit, Layer, Outcome, Purpose},
    manifest_sector, transaction_sector,
};
use dsn_recovery::{Failure, Goal, Holder, Kept, Output, Strategy, Target};
use dsn_wire::HelloRequest;
use libp2p::PeerId;
use rand::seq::IteratorRandom;
use tokio::sync::Semaphore;

use super::survey::survey;
use crate::{
    peers::{Hello, Neighbour, Standing},
    read::{Ask, Reader},
};

const AT_ONCE: usize = 4;
const SECTORS_PER_BLOCK: usize = 4;
/// A node without pieces has to recover a whole block to check one. It makes one in this many of
/// its routine audits of parity holders.
const COSTLY_ONE_IN: u32 = 4;

pub(crate) struct Auditor {
    hello: Arc<Hello>,
    reader: Reader,
    turns: Semaphore,
}

/// What to ask one holder.
struct Exam {
    holder: Holder<PeerId>,
    /// What it will have shown if it passes.
    sectors: SectorSet,
    samples: Vec<Sample>,
    /// Pieces of blocks whose true root this node can learn only by recovering them.
    unrooted: Vec<(BlockId, Span)>,
}

/// One question, and where the proof for its answer is to come from.
type Sample = (Target, Proof);

enum Proof {
    /// From the holder, or this node has it.
    AtHand,
    /// From one of these peers.
    From(Vec<Holder<PeerId>>),
}

impl Auditor {
    pub(crate) fn new(hello: Arc<Hello>, reader: Reader) -> Self {
        Self { hello, reader, turns: Semaphore::new(AT_ONCE) }
    }

    pub(super) async fn audit(self: &Arc<Self>, peer: PeerId, audit: Audit) -> Outcome {
        let _turn = self.turns.acquire().await;
        let claim = || self.reader.fetcher.view.peers.advert(peer).map(|it| it.advert.claim);
        // Gossip may be stale. A deletion relies on what the holder claims now.
        if !self.hello.ask(peer, HelloRequest::default()).await {
            return self.excuse(peer);
        }
        let claimed = claim();
        match self.examine(peer, audit).await.unwrap_or(Outcome::Unknown) {
            // A holder that has gone meanwhile, or let the sectors go, may have told no lie.
            Outcome::Failed
                if !self.hello.ask(peer, HelloRequest::default()).await || claim() != claimed =>
            {
                self.excuse(peer)
            }
            outcome => outcome,
        }
    }

    /// For a holder that could not be examined. If it has gone, it stops counting for that reason.
    /// If it is still there, it goes on counting, and so it cannot be excused for ever.
    fn excuse(&self, peer: PeerId) -> Outcome {
        let peers = &self.reader.fetcher.view.peers;
        match peers.read(|table| {
            table.get(&peer).is_some_and(|it| table.standing(it) >= Standing::Doubted)
        }) {
            true => Outcome::Evaded,
            false => Outcome::Unknown,
        }
    }

    #[expect(clippy::result_large_err, reason = "an exam is larger still")]
    async fn examine(self: &Arc<Self>, peer: PeerId, audit: Audit) -> Option<Outcome> {
        let runtime = &self.reader.fetcher.runtime;
        let prepared = runtime.blocking(self, move |this| this.prepare(peer, audit)).await.ok()?;
        let exam = match prepared {
            Ok(exam) => exam,
            Err(outcome) => return Some(outcome),
        };
        let Exam { holder, sectors, mut samples, unrooted } = exam;
        // No block has anything in those sectors, so there is nothing to show and nothing to lose.
        if samples.is_empty() && unrooted.is_empty() {
            return Some(Outcome::Passed(sectors));
        }
        if let Some(&(id, span)) = unrooted.first()
            && (audit.purpose != Purpose::Routine || rand::random_ratio(1, COSTLY_ONE_IN))
            && let Some(root) = self.recovered_root(id).await
        {
            let target = self.reader.local.bare_target(id, Goal::Pieces(span, root))?;
            samples.push((target, Proof::AtHand));
        }
        let is_shown = self.ask(holder, samples).await?;
        Some(if is_shown { Outcome::Passed(sectors) } else { Outcome::Failed })
    }

    /// Picks the samples, or says how the audit ends without any. It blocks.
    #[expect(clippy::result_large_err, reason = "an exam is larger still")]
    fn prepare(&self, peer: PeerId, audit: Audit) -> Result<Exam, Outcome> {
        let view = &self.reader.fetcher.view;
        let (neighbours, disk) = (view.neighbours(), view.disk.snapshot());
        let holder = neighbours.iter().find(|it| it.id() == peer).ok_or(Outcome::Evaded)?;
        let mut heights = view.settled_heights();
        if audit.purpose == Purpose::Deletion {
            // What this node itself holds is the measure, so that must be known.
            let tip = view.chain.tip().filter(|tip| disk.tip == Some(*tip) && !disk.is_away);
            let tip = tip.ok_or(Outcome::Unknown)?.height;
            // A small window has cut down even the blocks that holders may still be fetching.
            let delivered = tip.saturating_sub(view.undelivered(&neighbours));
            let whole_from = disk.plan.whole_from(view.chain.base.height, tip);
            let last_cut = whole_from.saturating_sub(1).min(delivered);
            heights = *heights.start()..=last_cut.max(*heights.end());
        }
        let survey = survey(view, &disk, &neighbours, heights.clone());
        let (layer, held) = match holder.advert().claim {
            Some(it) => (it.layer, survey.held(it.layer, it.claimed, &holder.holdings)),
            None => {
                let held = Some(survey.held_whole(&holder.holdings));
                (Layer::Sectors, held.filter(|it| !it.is_empty()).ok_or(Outcome::Evaded)?)
            }
        };
        let sectors = audit.sectors & held;
        let (samples, unrooted) = Default::default();
        let mut exam = Exam { holder: holder.holder(false), sectors, samples, unrooted };
        // Genesis is built in, so nobody has to store it.
        let heights = (*heights.start()).max(1)..=*heights.end();
        if sectors.is_empty() || heights.is_empty() {
            return Ok(exam);
        }
        match layer {
            Layer::Sectors => {
                let sample = |_| self.sample_sectors(holder, &neighbours, sectors, heights.clone());
                exam.samples = (0..audit.blocks()).map_while(sample).collect();
            }
            Layer::Parity => {
                for _ in 0..audit.blocks() {
                    self.sample_pieces(&mut exam, heights.clone()).ok_or(Outcome::Unknown)?;
                }
            }
        }
        Ok(exam)
    }

    /// A random block that has something in `sectors`. `None` if there is no such block.
    fn sample_sectors(
        &self,
        holder: &Neighbour,
        neighbours: &[Neighbour],
        sectors: SectorSet,
        heights: RangeInclusive<u32>,
    ) -> Option<Sample> {
        let local = &self.reader.local;
        from_anywhere(heights).find_map(|height| {
            let id = local.chain.id_at(height)?;
            // A gap that the survey forgives must not be asked about.
            let sectors = sectors & holder.holdings.obtainable_through(height..=height);
            let own = local.contents.share(id).map(|(_, share)| share);
            let own = own.or_else(|| Some(local.contents.block(id)?.share(|_| false, true)));
            let count = own.as_ref().map_or(SECTORS.into(), |it| it.transaction_count);
            let (hash, manifest) =
                (id.hash.as_byte_array(), manifest_sector(id.hash.as_byte_array()));
            // The coinbase comes with every proof, so asking for it would show nothing.
            let used = (1..count.min(SECTORS.into())).map(|index| transaction_sector(hash, index));
            let used = used.chain([manifest]).filter(|sector| sectors.contains(*sector));
            let asked = SectorSet::from_iter(used.sample(&mut rand::rng(), SECTORS_PER_BLOCK));
            if asked.is_empty() {
                return None;
            }
            let target = local.bare_target(id, Goal::Share(asked))?;
            let has_manifest = |it: &Neighbour| {
                it.holdings.whole_at(height) || it.holdings.sectors_at(height).contains(manifest)
            };
            if has_manifest(holder) {
                return Some((target, Proof::AtHand));
            }
            if let Some(own) = own.filter(|it| it.manifest.is_some()) {
                return Some((
                    target.with_known(Share { transactions: Vec::new(), ..own }),
                    Proof::AtHand,
                ));
            }
            // They are shown with nothing but the manifest, or they could answer for the holder.
            let prover = |it: &Neighbour| {
                let mut prover = it.holder(false);
                prover.holdings = Holdings::default()
                    .with_sectors([manifest].into_iter().collect(), height..=height);
                prover
            };
            let provers = neighbours.iter().filter(|it| has_manifest(it)).map(prover);
            Some((target, Proof::From(provers.collect())))
        })
    }

    /// Adds one random piece of one random block to the exam.
    fn sample_pieces(&self, exam: &mut Exam, heights: RangeInclusive<u32>) -> Option<()> {
        let local = &self.reader.local;
        let id = local.chain.id_at(rand::random_range(heights))?;
        let span = Span::new(exam.sectors.iter().choose(&mut rand::rng())?, 1)?;
        let root = match local.contents.pieces(id).or_else(|| local.block(id).map(Kept::Block)) {
            Some(Kept::Pieces(all)) => all.first()?.root(),
            Some(Kept::Block(block)) => parity::encode(block.bytes(), []).0,
            _ => {
                exam.unrooted.push((id, span));
                return Some(());
            }
        };
        exam.samples.push((local.bare_target(id, Goal::Pieces(span, root))?, Proof::AtHand));
        Some(())
    }

    async fn recovered_root(&self, id: BlockId) -> Option<Root> {
        let answer = self.reader.one(Ask::new(id, Goal::Block(Strategy::Direct))).await?;
        let Ok(Output::Block(block)) = answer.result else { return None };
        self.reader
            .fetcher
            .runtime
            .blocking(&block, |it| parity::encode(it.bytes(), []).0)
            .await
            .ok()
    }

    /// Whether the holder showed the samples. `None` if too few of them told anything.
    async fn ask(&self, holder: Holder<PeerId>, samples: Vec<Sample>) -> Option<bool> {
        let (count, mut shown) = (samples.len(), 0);
        for (target, proof) in samples {
            let (needs_others, mut holders) = match proof {
                Proof::AtHand => (false, Vec::new()),
                Proof::From(provers) => (true, provers),
            };
            holders.push(holder.clone());
            match self.reader.fetcher.one(target, holders.into()).await? {
                Ok(Output::Share(share)) => {
                    let beyond_coinbase = share.transactions.iter().any(|(index, _)| *index > 0);
                    shown += usize::from(beyond_coinbase || share.manifest.is_some());
                }
                Ok(_) => shown += 1,
                Err(Failure::Manifest { .. }) if needs_others => {}
                Err(_) => return Some(false),
            }
        }
        (count > 0 && shown * 2 >= count).then_some(true)
    }
}

/// Every height once, from a random one on. A search of them is short, since each sector has the
/// manifest of one block in 1,024. It must not be cut shorter: a holder that is asked nothing passes.
fn from_anywhere(heights: RangeInclusive<u32>) -> impl Iterator<Item = u32> {
    let start = rand::random_range(heights.clone());
    (start..=*heights.end()).chain(*heights.start()..start)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_search_for_a_sample_leaves_out_no_block() {
        let mut heights: Vec<_> = super::from_anywhere(7..=20_000).collect();
        heights.sort_unstable();
        assert!(heights.into_iter().eq(7..=20_000));
    }
}
