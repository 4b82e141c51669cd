//! What to ask for at each height, and fetching and storing a batch of that.

use std::{
    collections::{BTreeMap, HashSet},
    ops::ControlFlow,
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use bitcoin::hashes::Hash;
use dsn_chain::BlockId;
use dsn_policy::{Placement, SectorSet, manifest_sector};
use dsn_recovery::{Goal, Holder, Output, Strategy};
use dsn_store::StoreError;

use super::supply::Offer;
use crate::{
    history::{History, stock::Layout},
    runtime::Counters,
    swarm::{Fetcher, Holders, fetch::Step},
};

/// How often a batch that is waiting looks for better holders.
const RECONSIDER_EVERY: Duration = Duration::from_millis(500);

/// One block to fetch something of.
#[derive(Clone, Copy)]
pub(super) struct Job {
    id: BlockId,
    want: Want,
    /// What to ask for instead if the local source fails.
    otherwise: Option<Want>,
}

#[derive(Clone, Copy)]
enum Want {
    /// Genesis, or from a local source.
    Local,
    /// The whole block, from a remote source.
    Remote,
    Block(Strategy),
    Sectors(SectorSet),
    Draw,
}

impl Job {
    fn new(id: BlockId, want: Want) -> Self {
        Self { id, want, otherwise: None }
    }

    /// What to ask for at `height`, if something is lacking that can be had.
    pub(super) fn at(
        history: &History,
        layout: &Layout,
        height: u32,
        offer: Offer,
    ) -> Option<Self> {
        let id = history.chain.read().id_at(height)?;
        let held = history.store.held(id);
        if !layout.lacks(height, &held) {
            return None;
        }
        let want = Self::download(history, layout, id, held.share.unwrap_or_default(), offer);
        if history.has_outside(id) {
            return Some(Self { id, want: Want::Local, otherwise: want });
        }
        Some(Self::new(id, want?))
    }

    /// The least that has to be downloaded, given the sectors that the node has.
    fn download(
        history: &History,
        layout: &Layout,
        id: BlockId,
        have: SectorSet,
        offer: Offer,
    ) -> Option<Want> {
        let offered = if offer.whole || offer.drawn { SectorSet::ALL } else { offer.sectors };
        let obtainable = offered | have;
        let has_manifest = obtainable.contains(manifest_sector(id.hash.as_byte_array()));
        let is_share = id.height < layout.whole_from && layout.plan.placement == Placement::Sectors;
        let needed = if is_share { layout.plan.claimed() } else { SectorSet::ALL };
        if !(has_manifest && obtainable.is_superset(&needed)) && history.has_remote(id) {
            return Some(Want::Remote);
        }
        if !has_manifest {
            return None;
        }
        Some(if id.height >= layout.whole_from {
            Want::Block(if offer.promptly_whole { Strategy::Whole } else { Strategy::Direct })
        } else if layout.plan.placement == Placement::Soliton {
            Want::Draw
        } else {
            let new = (layout.plan.claimed() - have) & offered;
            Want::Sectors(Some(new | have).filter(|_| !new.is_empty())?)
        })
    }

    /// The block, if it is to come from a remote source.
    pub(super) fn remote(&self) -> Option<BlockId> {
        matches!(self.want, Want::Remote).then_some(self.id)
    }
}

/// Jobs that share one recovery, and what came of them.
pub(super) struct Batch<'a> {
    pub fetcher: &'a Fetcher,
    pub counters: &'a Counters,
    pub holders: &'a Holders,
    pub stored: usize,
    pub wire_bytes: u64,
}

impl Batch<'_> {
    /// Breaks if the node is stopping or cannot write, or a new round would do better.
    pub(super) fn run(&mut self, jobs: &[Job]) -> ControlFlow<()> {
        let (fetcher, history) = (self.fetcher, &self.fetcher.view.history);
        let (mut targets, mut again, mut wants) = (Vec::new(), Vec::new(), BTreeMap::new());
        for job in jobs {
            let goal = match job.want {
                Want::Local => {
                    if let Some(block) = history.outside_block(job.id) {
                        self.wire_bytes += block.bytes().len() as u64;
                        self.count(history.keep(&block))?;
                    } else {
                        again.extend(job.otherwise.map(|want| Job::new(job.id, want)));
                    }
                    continue;
                }
                Want::Remote => {
                    if let Some((block, _)) = history.remote_block(job.id) {
                        let bytes = block.bytes().len() as u64;
                        self.wire_bytes += bytes;
                        self.counters.downloaded_bytes.fetch_add(bytes, Ordering::Relaxed);
                        self.count(history.keep(&block))?;
                    }
                    continue;
                }
                Want::Block(strategy) => Goal::Block(strategy),
                Want::Sectors(sectors) => Goal::Sectors(sectors),
                Want::Draw => history.draw_goal(),
            };
            targets.extend(fetcher.target(job.id, goal));
            wants.insert(job.id, job.want);
        }
        let mut considered = Instant::now();
        fetcher.run_with_anyone(targets, |step| {
            let Step::Done(done) = step else {
                if considered.elapsed() > RECONSIDER_EVERY {
                    considered = Instant::now();
                    if wants.last_key_value().is_some_and(|(id, want)| self.is_stuck(*id, *want)) {
                        return ControlFlow::Break(());
                    }
                }
                return ControlFlow::Continue(());
            };
            self.wire_bytes += done.report.wire_bytes;
            self.counters.downloaded_bytes.fetch_add(done.report.wire_bytes, Ordering::Relaxed);
            match (done.result, wants.remove(&done.id)) {
                (Ok(Output::Block(block)), _) => self.count(history.keep(&block))?,
                (Ok(Output::Share(share)), Some(Want::Sectors(sectors))) => {
                    self.count(history.keep_share(done.id, sectors, share))?;
                }
                (Ok(Output::Share(share)), _) => {
                    self.count(history.keep_share(done.id, SectorSet::EMPTY, share))?
                }
                // Whoever had it whole may have cut it down since, or lied.
                (Err(_), Some(Want::Block(Strategy::Whole))) => {
                    again.push(Job::new(done.id, Want::Block(Strategy::Direct)));
                }
                (Err(_), _) if history.has_remote(done.id) => {
                    again.push(Job::new(done.id, Want::Remote));
                }
                (Err(failure), _) => tracing::debug!(block = %done.id, "not fetched: {failure}"),
                (Ok(_), _) => {}
            }
            ControlFlow::Continue(())
        })?;
        history.sources.expect(&again.iter().filter_map(Job::remote).collect::<Vec<_>>());
        if again.is_empty() { ControlFlow::Continue(()) } else { self.run(&again) }
    }

    /// Whether everyone that this batch can ask for the block is late, and someone else is not.
    /// Otherwise a silent peer that claims every block in advance would delay each new one.
    fn is_stuck(&self, id: BlockId, want: Want) -> bool {
        let offers = |holder: &Holder<_>| {
            let (held, at) = (&holder.holdings, id.height);
            held.whole_at(at) || held.drawn_at(at) || !held.sectors_at(at).is_empty()
        };
        let usable = self.holders.iter().filter(|it| match want {
            Want::Block(Strategy::Whole) => it.holdings.whole_at(id.height),
            _ => offers(it),
        });
        let (usable, now): (HashSet<_>, _) =
            (usable.map(|it| it.peer).collect(), self.fetcher.view.holders());
        let mut prompt = now.iter().filter(|it| it.misses == 0 && offers(it)).peekable();
        prompt.peek().is_some() && prompt.all(|it| !usable.contains(&it.peer))
    }

    fn count(&mut self, written: Result<(), StoreError>) -> ControlFlow<()> {
        self.stored += usize::from(written.is_ok());
        if written.is_ok() && !self.fetcher.runtime.stop.is_cancelled() {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    }
}
