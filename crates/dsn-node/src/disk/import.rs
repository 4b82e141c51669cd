//! Importing blocks from files.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use bitcoin::block::Header;
use dsn_chain::{Block, BlockId, HeaderError};
use dsn_policy::planner::Layout;
use dsn_source::{Sink, SinkError};
use dsn_store::StoreError;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::{Disk, Item};
use crate::{
    BlockStatus, Error,
    chain::{Chain, Trust},
};

/// A long import is flushed and advertised this often.
const WAKE_EVERY: Duration = Duration::from_secs(2);

/// What an import did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Imported {
    /// The blocks found in the files.
    pub found: u64,
    /// The blocks of which the node kept something new.
    pub added: u64,
    /// Of those, the ones of which it kept only its share.
    pub cut_down: u64,
    /// The size of the added blocks.
    pub bytes: u64,
    /// The records that were no good.
    pub skipped: u64,
    /// What was skipped, and why.
    pub notes: Vec<String>,
    /// The tip afterwards.
    pub tip: Option<BlockStatus>,
}

/// Imports the blocks under `paths`, until `stop` is cancelled or there is no more room. It blocks.
pub(crate) fn import(
    disk: &Disk,
    chain: &Chain,
    paths: &[PathBuf],
    stop: &CancellationToken,
    progress: impl FnMut(u64, u64),
) -> Result<Imported, Error> {
    let mut sink = Importer {
        disk,
        chain,
        stop,
        progress,
        layout: None,
        bytes: Sizes::default(),
        cut_down: 0,
        woken: Instant::now(),
        failed: None,
    };
    let summary = dsn_source::import(paths, chain.network, &mut sink);
    let flushed = disk.owner().flush();
    disk.owner().look();
    let summary = summary?;
    flushed?;
    Ok(Imported {
        found: summary.found,
        added: summary.added,
        cut_down: sink.cut_down,
        bytes: summary.bytes,
        skipped: summary.skipped,
        notes: summary.notes,
        tip: chain.tip().map(Into::into),
    })
}

/// The bytes of the blocks in the files.
#[derive(Default)]
struct Sizes {
    old: u64,
    window: u64,
}

struct Importer<'a, F> {
    disk: &'a Disk,
    chain: &'a Chain,
    stop: &'a CancellationToken,
    progress: F,
    /// It is known once all headers are.
    layout: Option<Layout>,
    bytes: Sizes,
    cut_down: u64,
    woken: Instant,
    /// A failure to log a header, which only `headers_done` can report.
    failed: Option<StoreError>,
}

impl<F> Importer<'_, F> {
    fn check_stop(&self) -> Result<(), SinkError> {
        if self.stop.is_cancelled() { Err(Error::Stopped.into()) } else { Ok(()) }
    }

    /// Takes a run that will fit the budget, if the node has no history yet. With nothing to give
    /// up it needs no audits, and nothing is written only to be deleted.
    fn fit_run(&self) -> Result<(), Error> {
        let mut owner = self.disk.owner();
        let (Some(layout), true) = (owner.layout(), owner.is_empty()) else { return Ok(()) };
        let fixed = self.bytes.window + self.disk.contents.disk_bytes();
        // Nodes that import the same files should keep different halves.
        let [a, b, c, d, ..] = self.disk.contents.draw_seed();
        match layout.halving_to_fit(fixed, self.bytes.old, u32::from_le_bytes([a, b, c, d])) {
            changes if changes.is_empty() => Ok(()),
            changes => owner.change_plan(&changes).inspect(|()| {
                let (factor, sectors) = (owner.plan().factor(), owner.plan().sectors.own);
                tracing::info!(%factor, %sectors, "narrowed the run to stay within --disk");
            }),
        }
    }
}

impl<F: FnMut(u64, u64)> Sink for Importer<'_, F> {
    fn searched(&mut self, _done: usize, _total: usize) -> Result<(), SinkError> {
        self.check_stop()
    }

    fn add_header(&mut self, header: Header) -> Result<BlockId, HeaderError> {
        let added = self.chain.add_headers(&[header], Trust::Operator);
        self.failed = added.logged.err().or(self.failed.take());
        added.last.map_or(Ok(self.chain.base), |result| result.map(|inserted| inserted.id()))
    }

    fn measured(&mut self, id: BlockId, bytes: u64) {
        self.layout = self.layout.or_else(|| self.disk.owner().layout());
        let is_old = self.layout.is_some_and(|layout| id.height < layout.whole_from);
        *(if is_old { &mut self.bytes.old } else { &mut self.bytes.window }) += bytes;
    }

    fn headers_done(&mut self) -> Result<(), SinkError> {
        self.failed.take().map_or(Ok(()), Err)?;
        self.fit_run()?;
        self.layout = self.disk.owner().layout();
        Ok(())
    }

    fn wants(&mut self, id: BlockId) -> bool {
        self.layout.is_some_and(|layout| {
            (layout.plan.archive || self.chain.is_best(id))
                && layout.lacks(id.height, &self.disk.contents.slot(id, &layout.plan))
        })
    }

    fn add_block(&mut self, block: Block) -> Result<(), SinkError> {
        self.check_stop()?;
        let id = block.id();
        if self.disk.owner().need_room_for(block.bytes().len()).is_err() {
            // Blocks that have left the window may not have been cut down yet.
            self.disk.settle();
            self.disk.owner().need_room_for(block.bytes().len())?;
        }
        self.disk.owner().store(Item::Block(block))?;
        self.cut_down += u64::from(!self.disk.contents.held(id).whole);
        if self.woken.elapsed() > WAKE_EVERY {
            self.woken = Instant::now();
            self.disk.wake();
        }
        Ok(())
    }

    fn progress(&mut self, done: u64, total: u64) {
        (self.progress)(done, total);
    }
}
