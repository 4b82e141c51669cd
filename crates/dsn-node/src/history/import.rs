//! Importing blocks from files.

use std::{path::PathBuf, sync::Arc, sync::atomic::Ordering};

use bitcoin::block::Header;
use dsn_chain::{Block, BlockId, HeaderError};
use dsn_source::{Sink, SinkError};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::{History, Trust, stock::Layout};
use crate::{BlockStatus, Error};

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

/// An import that has been promised. The node is not synced until it is dropped.
pub(crate) struct Importing(Arc<History>);

impl Importing {
    pub(crate) fn new(history: Arc<History>) -> Self {
        history.imports.fetch_add(1, Ordering::SeqCst);
        Self(history)
    }

    pub(crate) fn run(
        self,
        paths: &[PathBuf],
        stop: &CancellationToken,
        progress: impl FnMut(u64, u64),
    ) -> Result<Imported, Error> {
        let history = &*self.0;
        let mut sink =
            Importer { history, stop, progress, layout: None, cut_down: 0, failed: None };
        let summary = dsn_source::import(paths, history.network, &mut sink);
        let flushed = history.store.flush();
        let summary = summary?;
        flushed?;
        Ok(Imported {
            found: summary.found,
            added: summary.added,
            cut_down: sink.cut_down,
            bytes: summary.bytes,
            skipped: summary.skipped,
            notes: summary.notes,
            tip: history.tip().map(Into::into),
        })
    }
}

impl Drop for Importing {
    fn drop(&mut self) {
        self.0.touch(0);
        self.0.imports.fetch_sub(1, Ordering::SeqCst);
        self.0.touch(u32::MAX);
    }
}

struct Importer<'a, F> {
    history: &'a History,
    stop: &'a CancellationToken,
    progress: F,
    layout: Option<Layout>,
    cut_down: u64,
    /// A failure to log a header, which only `headers_done` can report.
    failed: Option<dsn_store::StoreError>,
}

impl<F: FnMut(u64, u64)> Sink for Importer<'_, F> {
    fn searched(&mut self, _done: usize, _total: usize) -> Result<(), SinkError> {
        if self.stop.is_cancelled() { Err(Error::Stopped.into()) } else { Ok(()) }
    }

    fn add_header(&mut self, header: Header) -> Result<BlockId, HeaderError> {
        let added = self.history.add_headers(&[header], Trust::Operator);
        self.failed = added.logged.err().or(self.failed.take());
        added.last.map_or(Ok(self.history.base), |result| result.map(|inserted| inserted.id()))
    }

    fn headers_done(&mut self) -> Result<(), SinkError> {
        self.layout = self.history.layout();
        self.failed.take().map_or(Ok(()), |error| Err(error.into()))
    }

    fn wants(&mut self, id: BlockId) -> bool {
        self.layout.is_some_and(|layout| {
            let best = self.history.chain.read().id_at(id.height) == Some(id);
            (best || layout.plan.archive) && layout.lacks(id.height, &self.history.store.held(id))
        })
    }

    fn add_block(&mut self, block: Block) -> Result<(), SinkError> {
        if self.stop.is_cancelled() {
            return Err(Error::Stopped.into());
        }
        self.history.keep(&block)?;
        self.cut_down += u64::from(!self.history.store.held(block.id()).whole);
        Ok(())
    }

    fn progress(&mut self, done: u64, total: u64) {
        (self.progress)(done, total);
    }
}
