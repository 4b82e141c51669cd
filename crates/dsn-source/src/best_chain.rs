//! The best chain in a set of files, with no header chain to tie it to.

use std::cmp::Reverse;
use std::iter::successors;
use std::path::PathBuf;

use bitcoin::Work;
use dsn_chain::{Block, Network};

use crate::catalog::Catalog;
use crate::{ImportError, Summary};

/// Visits the run of blocks with the most work under `paths`, by ascending height, wherever it
/// starts. Bodies are checked against headers, and headers against their own targets only. A block
/// with no good copy is left out, and counted in the summary.
///
/// With no `network` the files decide it; raw blocks far from genesis count as mainnet's.
///
/// # Errors
///
/// If a path cannot be read, or no good block is found.
pub fn read_chain(
    paths: &[PathBuf],
    network: Option<Network>,
    mut visit: impl FnMut(Block),
) -> Result<Summary, ImportError> {
    let mut catalog = Catalog::build(paths, network, |_, _| Ok(()))?;
    let eligible = catalog.leads_to_body();
    let best = catalog.tips(&eligible).into_iter().max_by_key(|&(tip, work)| (work, Reverse(tip)));
    let run = catalog.run_to(best.map(|(tip, _)| tip), &eligible);
    let first_height = catalog.first_height(&run).unwrap_or_else(|| {
        if !run.is_empty() {
            catalog.notes.push("the blocks do not state their heights, so these count from 1");
        }
        1
    });
    let others = catalog.entries.len() - run.len();
    if others > 0 && !run.is_empty() {
        catalog.notes.push(format_args!("blocks that are not on the best chain: {others}"));
    }

    let mut summary = Summary { found: catalog.entries.len() as u64, ..Summary::default() };
    for (entry, height) in run.into_iter().zip(first_height..) {
        let Some(block) = catalog.load(entry, height) else {
            summary.skipped += 1;
            continue;
        };
        summary.added += 1;
        summary.bytes += block.bytes().len() as u64;
        visit(block);
    }
    if summary.added == 0 {
        return Err(catalog.into_error());
    }
    Ok(Summary { notes: catalog.notes.into_lines(), ..summary })
}

impl Catalog {
    /// The `eligible` entries that have no eligible child, each with the work of its run.
    pub(crate) fn tips(&self, eligible: &[bool]) -> Vec<(usize, Work)> {
        let mut work = vec![Work::from_be_bytes([0; 32]); eligible.len()];
        let mut is_tip = eligible.to_vec();
        for entry in (0..eligible.len()).filter(|&entry| eligible[entry]) {
            work[entry] = self.header(entry).work();
            if let Some(parent) = self.entries[entry].parent {
                // Each header meets its target, so nobody can make this sum overflow.
                work[entry] = work[entry] + work[parent];
                is_tip[parent] = false;
            }
        }
        work.into_iter().enumerate().filter(|&(entry, _)| is_tip[entry]).collect()
    }

    /// The `eligible` entries that lead to `tip`, parents first.
    pub(crate) fn run_to(&self, tip: Option<usize>, eligible: &[bool]) -> Vec<usize> {
        let line = successors(tip, |&entry| self.entries[entry].parent);
        let mut run: Vec<_> = line.take_while(|&entry| eligible[entry]).collect();
        run.reverse();
        run
    }
}
