//! Finding what an interrupted download has left that can be kept.
//!
//! Nothing is taken on trust. Each block must match its own header and name the one before it, so
//! comparing the last of a run with the chain proves the whole run.

use std::{
    collections::VecDeque,
    fs::{self, File},
    io::{BufReader, Read},
    ops::RangeInclusive,
    path::Path,
};

use anyhow::{bail, ensure};
use bitcoin::{block::Header, consensus::deserialize};
use dsn_api::BlockReport;
use dsn_chain::{Block, BlockId, MAX_BLOCK_BYTES, Network};
use dsn_policy::HeightSet;
use tokio::task::block_in_place;

use crate::{output, supplier::Supplier};

/// A file whose last blocks have been replaced is cut back by up to this many.
const DEEPEST_REORG: usize = 10;

pub(crate) fn header(block: &[u8]) -> Option<Header> {
    deserialize(block.get(..Header::SIZE)?).ok()
}

/// The blocks of `heights` that a directory of `<height>.bin` files has, and the heights that it lacks.
pub(crate) async fn directory(
    supplier: &Supplier,
    dir: &Path,
    heights: RangeInclusive<u32>,
) -> anyhow::Result<(Vec<BlockReport>, Vec<RangeInclusive<u32>>)> {
    let (mut kept, mut present) = (Vec::new(), HeightSet::default());
    // The chain may be shorter than the range, which the download will say.
    let status = supplier.status().await?;
    let (network, tip) = (status.network.parse()?, status.tip.map_or(0, |tip| tip.height));
    let known = *heights.start()..=tip.min(*heights.end());
    for run in block_in_place(|| linked_runs(dir, network, known)) {
        let (first, last) = (&run[0], &run[run.len() - 1]);
        if supplier.block(last.height).await.is_ok_and(|(it, _)| it.hash == last.hash) {
            present.insert(first.height..=last.height);
            kept.extend(run);
        }
    }
    Ok((kept, present.outside(heights)))
}

fn linked_runs(
    dir: &Path,
    network: Network,
    heights: RangeInclusive<u32>,
) -> Vec<Vec<BlockReport>> {
    let (mut runs, mut below) = (Vec::<Vec<BlockReport>>::new(), None);
    let (mut progress, total) = (output::progress("Checking"), heights.clone().count() as u64);
    for (done, height) in (0..).zip(heights) {
        progress(done, total);
        let file = dir.join(format!("{height}.bin"));
        let fits =
            fs::metadata(&file).is_ok_and(|it| it.is_file() && it.len() <= MAX_BLOCK_BYTES as u64);
        let found = fits
            .then(|| Block::check(fs::read(&file).ok()?.into(), height, network).ok())
            .flatten();
        if let Some(block) = &found {
            let report = BlockReport::of_file(block);
            match runs.last_mut() {
                Some(run) if below == Some(block.header().prev_blockhash) => run.push(report),
                _ => runs.push(vec![report]),
            }
        }
        below = found.map(|block| block.id().hash);
    }
    runs
}

/// What precedes a block in a block file.
pub(crate) fn record_head(network: Network, block: &[u8]) -> Vec<u8> {
    [network.magic(), (block.len() as u32).to_le_bytes()].concat()
}

/// How many blocks of `heights` a block file starts with, and where they end.
///
/// Fails if the file is anything but the start of those heights, so that nothing else is cut short.
pub(crate) async fn block_file(
    supplier: &Supplier,
    file: &File,
    network: Network,
    heights: RangeInclusive<u32>,
) -> anyhow::Result<(u32, u64)> {
    let (first, length) = (*heights.start(), file.metadata()?.len());
    let newest = block_in_place(|| linked_records(file, length, network, first));
    if let Some((last, _)) = newest.back() {
        ensure!(last.height <= *heights.end(), "it holds more blocks than the range has");
    }
    for (id, end) in newest.iter().rev() {
        if supplier.block(id.height).await?.0.hash == id.hash.to_string() {
            return Ok((id.height - first + 1, *end));
        }
    }
    if newest.is_empty() && length <= MAX_BLOCK_BYTES as u64 {
        let (mut torn, mut file) = (Vec::new(), file);
        std::io::Seek::rewind(&mut file)?;
        file.read_to_end(&mut torn)?;
        let block =
            if torn.is_empty() { Default::default() } else { supplier.block(first).await?.1 };
        if [&record_head(network, &block)[..], &block].concat().starts_with(&torn) {
            return Ok((0, 0));
        }
    }
    bail!("it holds something other than the blocks from {first} on")
}

/// The last few of the sound and linked blocks at the start of a file, each with where it ends.
fn linked_records(
    file: &File,
    length: u64,
    network: Network,
    first: u32,
) -> VecDeque<(BlockId, u64)> {
    let (mut reader, mut progress) = (BufReader::new(file), output::progress("Checking"));
    let mut next = |height| {
        let mut head = [0; 8];
        reader.read_exact(&mut head).ok().filter(|()| head.starts_with(&network.magic()))?;
        let size = u32::from_le_bytes(*head.last_chunk()?) as usize;
        let mut bytes = vec![0; Some(size).filter(|it| *it <= MAX_BLOCK_BYTES)?];
        reader.read_exact(&mut bytes).ok()?;
        Block::check(bytes.into(), height, network).ok()
    };
    let (mut newest, mut end) = (VecDeque::<(BlockId, u64)>::new(), 0);
    for block in (first..=u32::MAX).map_while(&mut next) {
        if newest.back().is_some_and(|(below, _)| below.hash != block.header().prev_blockhash) {
            break;
        }
        end += 8 + block.bytes().len() as u64;
        newest.push_back((block.id(), end));
        newest.drain(..newest.len().saturating_sub(DEEPEST_REORG + 1));
        progress(end, length);
    }
    newest
}
