//! `dsn export`.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, IsTerminal, Seek, SeekFrom, Write},
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use dsn_api::{ParseSelectionError, Selection};
use dsn_chain::Network;
use tokio::task::block_in_place;

use crate::{
    output::{self, note, size},
    resume,
    supplier::{self, Supplier},
};

/// Blocks arrive roughly in order. Once this much waits for one of them, that one is fetched alone.
const WAITING_BYTES: usize = 256 << 20;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// FROM..TO with both ends included, FROM.. to go on to the tip, or one height
    #[arg(value_name = "RANGE", value_parser = range)]
    heights: (u32, Option<u32>),
    /// The file to write or to go on with, or - for stdout
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    supplier: supplier::Flags,
}

fn range(text: &str) -> Result<(u32, Option<u32>), String> {
    let text = text.trim();
    match (text.strip_suffix("..").unwrap_or(text).parse(), text.ends_with("..")) {
        (Ok(Selection::Height(from)), is_open) => Ok((from, (!is_open).then_some(from))),
        (Ok(Selection::Range(from, to)), false) => Ok((from, Some(to))),
        (Err(error @ ParseSelectionError::Backwards(..)), _) => Err(error.to_string()),
        _ => Err("expected heights, such as 100..200, or 120.. to go on to the tip".into()),
    }
}

pub(crate) async fn run(flags: Flags, joins_itself: bool) -> anyhow::Result<()> {
    let path = Some(flags.out.as_path()).filter(|it| it.as_os_str() != "-");
    ensure!(
        path.is_some() || !io::stdout().is_terminal(),
        "blocks are not text; give --out a file, or pipe them to a program"
    );
    let work = async |supplier: &Supplier| export(supplier, flags.heights, path).await;
    flags.supplier.supply(joins_itself, flags.heights.1, work).await
}

async fn export(
    supplier: &Supplier,
    (from, to): (u32, Option<u32>),
    path: Option<&Path>,
) -> anyhow::Result<()> {
    let status = supplier.status().await?;
    let (base, tip) = (status.base.height, status.tip.map_or(0, |tip| tip.height));
    let (to, network) = (to.unwrap_or(tip), status.network.parse::<Network>()?);
    ensure!(
        base <= from && from <= to && to <= tip,
        "the chain runs from height {base} to {tip}; give a range within that, or wait for the \
         headers to sync"
    );
    let Some(path) = path else {
        let write = |bytes: &[u8]| Ok(output::write(bytes)?);
        return copy(supplier, from..=to, network, write).await.map(drop);
    };
    let cannot_write = || format!("cannot write {}", path.display());
    let file = File::options().read(true).write(true).create(true).truncate(false).open(path);
    let (mut file, mut kept) = (file.with_context(cannot_write)?, 0);
    // A pipe or a device is written through.
    let is_file = file.metadata()?.is_file();
    if is_file {
        let is_busy = matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock));
        ensure!(!is_busy, "another export is writing {}", path.display());
        let found = resume::block_file(supplier, &file, network, from..=to).await;
        let end;
        (kept, end) = found.with_context(|| format!("{} is left as it is", path.display()))?;
        file.set_len(end).and_then(|()| file.seek(SeekFrom::End(0))).with_context(cannot_write)?;
    }
    let write = |bytes: &[u8]| file.write_all(bytes).with_context(cannot_write);
    let bytes = copy(supplier, from + kept..=to, network, write).await?;
    if is_file {
        file.sync_all().with_context(cannot_write)?;
    }
    let earlier =
        if kept > 0 { format!(", after {kept} that were there already") } else { String::new() };
    let written = to - from + 1 - kept;
    note!(
        "{} holds blocks {from} to {to}. Wrote {written} block(s), {}{earlier}.",
        path.display(),
        size(bytes)
    );
    Ok(())
}

/// Writes the blocks in order, and returns their size.
async fn copy(
    supplier: &Supplier,
    heights: RangeInclusive<u32>,
    network: Network,
    mut write: impl FnMut(&[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<u64> {
    if heights.is_empty() {
        return Ok(0);
    }
    let mut blocks = supplier.blocks(Selection::Range(*heights.start(), *heights.end())).await?;
    let bar = output::progress_bar("Exporting");
    bar.set_length(heights.clone().count() as u64);
    let (mut waiting, mut waiting_bytes, mut written) = (BTreeMap::new(), 0, 0);
    let mut below = None;
    for height in heights.take_while(|_| !output::is_unread()) {
        let block = loop {
            if let Some(block) = waiting.remove(&height) {
                break block;
            }
            let (report, block) = match waiting_bytes {
                WAITING_BYTES.. => supplier.block(height).await?,
                _ => blocks
                    .next()
                    .await
                    .with_context(|| format!("block {height} did not come"))??,
            };
            if report.height >= height {
                waiting_bytes += block.len();
                waiting.insert(report.height, block);
            }
        };
        waiting_bytes -= block.len();
        let header = resume::header(&block).context("a block has no header")?;
        ensure!(
            below.replace(header.block_hash()).is_none_or(|it| it == header.prev_blockhash),
            "the chain was reorganised below block {height} meanwhile; run this again"
        );
        block_in_place(|| {
            write(&resume::record_head(network, &block)).and_then(|()| write(&block))
        })?;
        written += block.len() as u64;
        bar.set_message(size(written));
        bar.inc(1);
    }
    Ok(written)
}
