//! Making a holder show random parts of what it claims.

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
use libp2p::PeerId;
use rand::seq::IteratorRandom;
use tokio::sync::Semaphore;

use crate::{
    swarm::{Fetcher, Neighbour},
    tasks::hello::Hello,
};

const AT_ONCE: usize = 4;
const SECTORS_PER_BLOCK: usize = 4;
/// A node without pieces has to recover a whole block to check one. It makes one in this many of
/// its routine audits of parity holders.
const COSTLY_ONE_IN: u32 = 4;

pub(crate) struct Auditor {
    hello: Arc<Hello>,
    pub(super) fetcher: Fetcher,
    turns: Semaphore,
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
    pub(crate) fn new(hello: Arc<Hello>, fetcher: Fetcher) -> Self {
        Self { hello, fetcher, turns: Semaphore::new(AT_ONCE) }
    }

    pub(super) async fn audit(self: &Arc<Self>, peer: PeerId, audit: Audit) -> Outcome {
        let _turn = self.turns.acquire().await;
        let claim = || self.fetcher.view.peers.advert(peer).map(|it| it.advert.claim);
        // Gossip may be stale. A deletion relies on what the holder claims now.
        if !self.hello.ask(peer, false).await {
            return Outcome::Unknown;
        }
        let claimed = claim();
        let outcome = self.fetcher.runtime.blocking(self, move |this| this.examine(peer, audit));
        match outcome.await.ok().flatten().unwrap_or(Outcome::Unknown) {
            // A holder that has gone meanwhile, or let the sectors go, has told no lie.
            Outcome::Failed if !self.hello.ask(peer, false).await || claim() != claimed => {
                Outcome::Unknown
            }
            outcome => outcome,
        }
    }

    /// It blocks.
    fn examine(&self, peer: PeerId, audit: Audit) -> Option<Outcome> {
        let (view, neighbours) = (&self.fetcher.view, self.fetcher.view.neighbours());
        let holder = neighbours.iter().find(|it| it.id() == peer)?;
        let mut heights = view.settled_heights();
        if audit.purpose == Purpose::Deletion {
            // A small window has cut down even the blocks that holders may still be fetching.
            let layout = view.history.layout()?;
            let delivered = layout.tip.height.saturating_sub(view.undelivered(&neighbours));
            let last_cut = layout.whole_from.saturating_sub(1).min(delivered);
            heights = *heights.start()..=last_cut.max(*heights.end());
        }
        let (layer, held) = match holder.advert().claim {
            Some(claim) => (claim.layer, holder.held(claim.layer, heights.clone())),
            None if holder.holdings.whole_through(heights.clone()) => {
                (Layer::Sectors, SectorSet::ALL)
            }
            None => return None,
        };
        let sectors = audit.sectors & held;
        // Genesis is built in, so nobody has to store it.
        let heights = (*heights.start()).max(1)..=*heights.end();
        if sectors.is_empty() || heights.is_empty() {
            return Some(Outcome::Passed(sectors));
        }
        let samples: Vec<_> = match layer {
            Layer::Sectors => {
                let sample = |_| self.sample_sectors(holder, &neighbours, sectors, heights.clone());
                (0..audit.blocks()).map_while(sample).collect()
            }
            Layer::Parity => self.sample_pieces(audit, sectors, heights)?,
        };
        // No block has anything in those sectors, so there is nothing to show and nothing to lose.
        if samples.is_empty() {
            return Some(Outcome::Passed(sectors));
        }
        self.ask(holder, samples)
            .map(|shown| if shown { Outcome::Passed(sectors) } else { Outcome::Failed })
    }

    /// A random block that has something in `sectors`. `None` if there is no such block.
    fn sample_sectors(
        &self,
        holder: &Neighbour,
        neighbours: &[Neighbour],
        sectors: SectorSet,
        heights: RangeInclusive<u32>,
    ) -> Option<Sample> {
        let history = &self.fetcher.view.history;
        from_anywhere(heights).find_map(|height| {
            let id = history.chain.read().id_at(height)?;
            let own = history.share(id).map(|(_, share)| share);
            let own = own.or_else(|| Some(history.stored_block(id)?.share(|_| false, true)));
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
            let target = self.fetcher.bare_target(id, Goal::Share(asked))?;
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
                let mut prover = it.holder();
                prover.holdings = Holdings::default()
                    .with_sectors([manifest].into_iter().collect(), height..=height);
                prover
            };
            let provers = neighbours.iter().filter(|it| has_manifest(it)).map(prover);
            Some((target, Proof::From(provers.collect())))
        })
    }

    /// `None` if the true root of no block could be found out.
    fn sample_pieces(
        &self,
        audit: Audit,
        pieces: SectorSet,
        heights: RangeInclusive<u32>,
    ) -> Option<Vec<Sample>> {
        let mut may_recover =
            audit.purpose != Purpose::Routine || rand::random_ratio(1, COSTLY_ONE_IN);
        let sample = |_| {
            let id = self
                .fetcher
                .view
                .history
                .chain
                .read()
                .id_at(rand::random_range(heights.clone()))?;
            let root = self
                .own_root(id)
                .or_else(|| std::mem::take(&mut may_recover).then(|| self.recovered_root(id))?)?;
            let span = Span::new(pieces.iter().choose(&mut rand::rng())?, 1)?;
            Some((self.fetcher.bare_target(id, Goal::Pieces(span, root))?, Proof::AtHand))
        };
        Some((0..audit.blocks()).filter_map(sample).collect::<Vec<_>>()).filter(|it| !it.is_empty())
    }

    fn own_root(&self, id: BlockId) -> Option<Root> {
        let history = &self.fetcher.view.history;
        match history.pieces(id).or_else(|| history.block(id).map(Kept::Block))? {
            Kept::Pieces(all) => Some(all.first()?.root()),
            Kept::Block(block) => Some(parity::encode(block.bytes(), []).0),
            _ => None,
        }
    }

    fn recovered_root(&self, id: BlockId) -> Option<Root> {
        let target = self.fetcher.target(id, Goal::Block(Strategy::Direct))?;
        let Output::Block(block) = self.fetcher.one(target, self.fetcher.view.holders())?.ok()?
        else {
            return None;
        };
        Some(parity::encode(block.bytes(), []).0)
    }

    /// Whether the holder showed the samples. `None` if too few of them told anything.
    fn ask(&self, holder: &Neighbour, samples: Vec<Sample>) -> Option<bool> {
        let (count, mut shown) = (samples.len(), 0);
        for (target, proof) in samples {
            let (needs_others, mut holders) = match proof {
                Proof::AtHand => (false, Vec::new()),
                Proof::From(provers) => (true, provers),
            };
            holders.push(holder.holder());
            match self.fetcher.one(target, holders.into())? {
                Ok(Output::Share(share)) => {
                    let beyond_coinbase = share.transactions.iter().any(|(index, _)| *index > 0);
                    shown += usize::from(beyond_coinbase || share.manifest.is_some());
                }
                Ok(_) => shown += 1,
                Err(Failure::Manifest { .. }) if needs_others => {}
                Err(_) => return Some(false),
            }
        }
        (shown * 2 >= count).then_some(true)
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
