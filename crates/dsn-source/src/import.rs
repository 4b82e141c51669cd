//! Feeding every good block in a set of files to a node.

use std::path::PathBuf;

use bitcoin::block::Header;
use dsn_chain::{Block, BlockId, HeaderError, Network};

use crate::catalog::Catalog;
use crate::{ImportError, SinkError, Summary};

/// Where [`import`] puts what it reads: first all headers, then the bodies.
pub trait Sink {
    /// `done` of `total` files have been searched for blocks, which comes before the first header.
    ///
    /// # Errors
    ///
    /// To stop the import.
    fn searched(&mut self, _done: usize, _total: usize) -> Result<(), SinkError> {
        Ok(())
    }

    /// Takes a header. Parents come before their children. A known header is not an error.
    ///
    /// # Errors
    ///
    /// If the header is refused. The import goes on without that block.
    fn add_header(&mut self, header: Header) -> Result<BlockId, HeaderError>;

    /// The body of this block is in the files, and has about so many bytes. It is called for each
    /// accepted header, after the last of them.
    #[doc(hidden)]
    fn measured(&mut self, _id: BlockId, _bytes: u64) {}

    /// Called once, after the last header.
    ///
    /// # Errors
    ///
    /// To stop the import.
    fn headers_done(&mut self) -> Result<(), SinkError>;

    /// Whether to read and check this block, which may be on a stale branch.
    fn wants(&mut self, id: BlockId) -> bool;

    /// Takes a block that matches its header. Blocks come by ascending height.
    ///
    /// # Errors
    ///
    /// To stop the import.
    fn add_block(&mut self, block: Block) -> Result<(), SinkError>;

    /// `done` of the `total` blocks with accepted headers have been dealt with.
    fn progress(&mut self, _done: u64, _total: u64) {}
}

/// What became of a header.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Accepted {
        height: u32,
    },
    /// The sink knows none of its ancestors.
    Unconnected,
    /// An ancestor of the sink's checkpoint.
    BeforeCheckpoint,
    /// It or an ancestor was refused, or it leads to no body.
    Dropped,
}

/// Reads every block under `paths` into `sink`. The order of files and blocks does not matter, and
/// damage costs only the blocks that it touches.
///
/// # Errors
///
/// If a path cannot be read, if no block is both good and connected to the sink's chain, or if the
/// sink fails.
pub fn import(
    paths: &[PathBuf],
    network: Network,
    sink: &mut impl Sink,
) -> Result<Summary, ImportError> {
    let mut catalog =
        Catalog::build(paths, Some(network), |done, total| sink.searched(done, total))?;
    let fates = add_headers(&mut catalog, sink);

    let mut accepted: Vec<_> = (fates.iter().enumerate())
        .filter_map(|(entry, fate)| match fate {
            Fate::Accepted { height } => Some((*height, entry)),
            _ => None,
        })
        .collect();
    accepted.sort_unstable();
    for &(height, entry) in &accepted {
        sink.measured(BlockId { height, hash: catalog.entries[entry].hash }, catalog.bytes(entry));
    }
    sink.headers_done().map_err(ImportError::Sink)?;

    let (found, total) = (fates.len() as u64, accepted.len() as u64);
    let mut summary = Summary { found, skipped: found - total, ..Summary::default() };
    for (done, (height, entry)) in (1..).zip(accepted) {
        if sink.wants(BlockId { height, hash: catalog.entries[entry].hash }) {
            if let Some(block) = catalog.load(entry, height) {
                summary.added += 1;
                summary.bytes += block.bytes().len() as u64;
                sink.add_block(block).map_err(ImportError::Sink)?;
            } else {
                summary.skipped += 1;
            }
        }
        sink.progress(done, total);
    }

    let early = fates.iter().filter(|&&fate| fate == Fate::BeforeCheckpoint).count();
    if early > 0 {
        catalog.notes.push(format_args!("blocks from before the checkpoint: {early}"));
    }
    match (unconnected(&mut catalog, &fates), summary.skipped == found) {
        (Some(error), true) => return Err(error),
        (None, true) => return Err(catalog.into_error()),
        (Some(error), false) => catalog.notes.push_first(error),
        (None, false) => {}
    }
    Ok(Summary { notes: catalog.notes.into_lines(), ..summary })
}

fn add_headers(catalog: &mut Catalog, sink: &mut impl Sink) -> Vec<Fate> {
    let mut fates = Vec::with_capacity(catalog.entries.len());
    for (entry, useful) in catalog.leads_to_body().into_iter().enumerate() {
        let parent = catalog.entries[entry].parent.map(|parent| fates[parent]);
        // A header is offered even after its parent failed: it may be the checkpoint.
        fates.push(match useful.then(|| sink.add_header(catalog.header(entry))) {
            Some(Ok(id)) => Fate::Accepted { height: id.height },
            Some(Err(_)) if parent == Some(Fate::Dropped) => Fate::Dropped,
            Some(Err(HeaderError::UnknownParent { .. })) => Fate::Unconnected,
            Some(Err(error)) => {
                let hash = catalog.entries[entry].hash;
                catalog.notes.push_first(format_args!("block {hash} and all after it: {error}"));
                Fate::Dropped
            }
            None => Fate::Dropped,
        });
    }
    for (index, entry) in catalog.entries.iter().enumerate().rev() {
        if let (Some(parent), Fate::Accepted { .. } | Fate::BeforeCheckpoint) =
            (entry.parent, fates[index])
            && fates[parent] == Fate::Unconnected
        {
            fates[parent] = Fate::BeforeCheckpoint;
        }
    }
    fates
}

/// Describes the run of unconnected blocks that reaches highest. Core stores blocks out of order,
/// so pruning also leaves lower runs, and a checkpoint in one of those would stop at a gap.
fn unconnected(catalog: &mut Catalog, fates: &[Fate]) -> Option<ImportError> {
    let eligible: Vec<_> = fates.iter().map(|&fate| fate == Fate::Unconnected).collect();
    let tips = catalog.tips(&eligible).into_iter();
    let highest = tips.max_by_key(|&(tip, work)| (catalog.stated_height(tip), work));
    let run = catalog.run_to(highest.map(|(tip, _)| tip), &eligible);
    Some(ImportError::Unconnected {
        network: catalog.network,
        blocks: run.len() as u64,
        first: catalog.entries[*run.first()?].hash,
        height: catalog.first_height(&run),
    })
}
