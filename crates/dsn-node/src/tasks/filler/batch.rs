//! Fetching and storing a batch of downloads.

use std::{
    collections::{BTreeMap, HashSet},
    ops::ControlFlow,
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use dsn_chain::BlockId;
use dsn_policy::SectorSet;
use dsn_recovery::{Goal, Holder, Output, Strategy, Target};
use dsn_store::StoreError;

use super::download::{Download, Want};
use crate::{
    runtime::Counters,
    swarm::{Fetcher, Holders, fetch::Step},
};

/// How often a batch that is waiting looks for better holders.
const RECONSIDER_EVERY: Duration = Duration::from_millis(500);

/// Downloads that share one recovery, and what came of them.
pub(super) struct Batch<'a> {
    pub fetcher: &'a Fetcher,
    pub counters: &'a Counters,
    pub holders: &'a Holders,
    pub stored: usize,
    pub wire_bytes: u64,
}

impl Batch<'_> {
    /// Breaks if the node is stopping or cannot write, or a new round would do better.
    pub(super) fn run(&mut self, downloads: &[Download]) -> ControlFlow<()> {
        let (fetcher, history) = (self.fetcher, &self.fetcher.view.history);
        let (mut targets, mut again, mut wants) = (Vec::new(), Vec::new(), BTreeMap::new());
        for download in downloads {
            let goal = match download.want {
                Want::Local => {
                    if let Some(block) = history.outside_block(download.id) {
                        self.wire_bytes += block.bytes().len() as u64;
                        self.count(history.keep(&block))?;
                    } else {
                        again.extend(
                            download.otherwise.map(|want| Download::new(download.id, want)),
                        );
                    }
                    continue;
                }
                Want::Remote => {
                    if let Some((block, _)) = history.remote_block(download.id) {
                        let bytes = block.bytes().len() as u64;
                        self.wire_bytes += bytes;
                        self.counters.downloaded_bytes.fetch_add(bytes, Ordering::Relaxed);
                        self.count(history.keep(&block))?;
                    }
                    continue;
                }
                Want::Block(strategy) => Goal::Block(strategy),
                Want::Sectors(sectors) => Goal::Share(sectors),
                Want::Draw => history.draw_goal(),
            };
            targets.extend(fetcher.target(download.id, goal).map(Target::in_bulk));
            wants.insert(download.id, download.want);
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
                    again.push(Download::new(done.id, Want::Block(Strategy::Direct)));
                }
                (Err(_), _) if history.has_remote(done.id) => {
                    again.push(Download::new(done.id, Want::Remote));
                }
                (Err(failure), _) => tracing::debug!(block = %done.id, "not fetched: {failure}"),
                (Ok(_), _) => {}
            }
            ControlFlow::Continue(())
        })?;
        history.sources.expect(&again.iter().filter_map(Download::remote).collect::<Vec<_>>());
        if again.is_empty() { ControlFlow::Continue(()) } else { self.run(&again) }
    }

    /// Whether everyone that this batch can ask for the block is late, and someone else is not.
    /// Otherwise a silent peer that claims every block in advance would delay each new one.
    fn is_stuck(&self, id: BlockId, want: Want) -> bool {
        let offers = |holder: &Holder<_>| holder.holdings.anything_at(id.height);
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
