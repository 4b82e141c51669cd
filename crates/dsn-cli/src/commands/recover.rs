//! `dsn recover`.

use std::{collections::BTreeMap, path::PathBuf};

use dsn_api::{BlockReport, Selection};

use crate::{
    destination::Destination,
    output::{self, note, size},
    resume,
    supplier::{self, Supplier},
};

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// A height, a block hash, or FROM..TO with both ends included
    #[arg(value_name = "HEIGHT|HASH|FROM..TO")]
    blocks: Selection,
    /// The file to write, or for a range a directory of <height>.bin files [default: stdout]
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
    /// Print a line of JSON for each block, instead of the block
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    supplier: supplier::Flags,
}

pub(crate) async fn run(flags: Flags, joins_itself: bool) -> anyhow::Result<()> {
    let is_range = matches!(flags.blocks, Selection::Range(..));
    let destination = Destination::of(flags.out.as_ref(), is_range, flags.json)?;
    let highest = match flags.blocks {
        Selection::Height(height) | Selection::Range(_, height) => Some(height),
        _ => None,
    };
    let work = async |supplier: &Supplier| receive(supplier, &flags, &destination).await;
    flags.supplier.supply(joins_itself, highest, work).await
}

async fn receive(
    supplier: &Supplier,
    flags: &Flags,
    destination: &Destination,
) -> anyhow::Result<()> {
    let range = if let Selection::Range(from, to) = flags.blocks { Some(from..=to) } else { None };
    let (kept, wanted) = match (&range, destination) {
        (Some(range), Destination::Directory(dir)) => {
            let (kept, missing) = resume::directory(supplier, dir, range.clone()).await?;
            (kept, missing.into_iter().map(|it| Selection::Range(*it.start(), *it.end())).collect())
        }
        _ => (Vec::new(), vec![flags.blocks]),
    };
    let bar = range
        .as_ref()
        .map_or_else(indicatif::ProgressBar::hidden, |_| output::progress_bar("Recovering"));
    bar.set_length(range.clone().map_or(1, |it| (it.count() - kept.len()) as u64));

    // Blocks are written as they come. Their lines wait, so that they are in height order.
    let mut totals = Totals { kept: kept.len(), ..Totals::default() };
    let mut waiting =
        BTreeMap::from_iter(kept.into_iter().filter(|_| flags.json).map(|it| (it.height, it)));
    let mut next = range.map(|it| *it.start());
    let result: anyhow::Result<()> = async {
        for blocks in wanted {
            let mut recovery = supplier.blocks(blocks).await?;
            while let Some((report, block)) = recovery.next().await.transpose()? {
                tokio::task::block_in_place(|| destination.write(report.height, &block))?;
                totals.add(&report);
                bar.set_message(size(totals.bytes));
                bar.inc(1);
                if flags.json {
                    let mut due = next.unwrap_or(report.height);
                    waiting.insert(report.height, report);
                    while let Some(report) = waiting.remove(&due) {
                        bar.suspend(|| output::json(&report))?;
                        due = due.saturating_add(1);
                    }
                    next = Some(due);
                }
                if output::is_unread() && matches!(destination, Destination::Nowhere) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
    .await;
    drop(bar);
    waiting.values().try_for_each(output::json)?;
    result?;
    if !flags.json {
        note!("{}{}", totals.describe(), destination.describe());
    }
    Ok(())
}

#[derive(Default)]
struct Totals {
    /// The blocks that an earlier run wrote.
    kept: usize,
    blocks: u64,
    bytes: u64,
    wire_bytes: u64,
    codewords: u64,
    coded: u64,
    pieces: u64,
    from_bitcoin: u64,
    last: String,
}

impl Totals {
    fn add(&mut self, report: &BlockReport) {
        self.blocks += 1;
        self.bytes += report.bytes;
        self.wire_bytes += report.wire_bytes;
        self.codewords += u64::from(report.codewords);
        self.coded += u64::from(report.coded);
        self.pieces += u64::from(report.pieces);
        self.from_bitcoin += u64::from(report.source == "bitcoin-peer");
        self.last = format!("block {} {}", report.height, report.hash);
    }

    fn describe(&self) -> String {
        let kept = match self.kept {
            0 => String::new(),
            all if self.blocks == 0 => return format!("All {all} block(s) were there already."),
            some => format!(" {some} more were there already."),
        };
        let what =
            if self.blocks == 1 { self.last.clone() } else { format!("{} blocks", self.blocks) };
        let mut how = match self.wire_bytes {
            0 => "from this node's own copy".into(),
            wire if self.from_bitcoin == self.blocks => {
                format!("from Bitcoin peers, {} on the wire", size(wire))
            }
            wire if self.pieces > 0 => format!(
                "from {} parity pieces and {} codewords, {} on the wire",
                self.pieces,
                self.codewords,
                size(wire)
            ),
            wire => format!(
                "from {} codewords ({} coded), {} on the wire",
                self.codewords,
                self.coded,
                size(wire)
            ),
        };
        if (1..self.blocks).contains(&self.from_bitcoin) {
            how += &format!("; {} came from Bitcoin peers", self.from_bitcoin);
        }
        format!("Recovered {what}: {}, {how}.{kept}", size(self.bytes))
    }
}
