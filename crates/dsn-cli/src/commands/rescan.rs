//! `dsn rescan`.

use std::{
    io::{self, IsTerminal},
    num::NonZeroU64,
    time::{Duration, Instant},
};

use dsn_bitcoind::{Rescan, Rescanned};

use crate::{
    flags::DataDir,
    output::{self, note, say, size},
    values,
};

/// A rescan may run for days with its output in a file, where a bar would not show.
const NOTE_EVERY: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// A wallet that bitcoind has loaded
    #[arg(long, value_name = "NAME")]
    wallet: String,
    /// Start at this height, from before the wallet's first coin [default: the first block]
    #[arg(long, value_name = "HEIGHT")]
    from: Option<u32>,
    /// Put about this much back on bitcoind's disk at a time [default: 32MB]
    #[arg(long, value_name = "SIZE", value_parser = values::byte_size)]
    slice: Option<NonZeroU64>,
    #[command(flatten)]
    data_dir: DataDir,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(flags: Flags) -> anyhow::Result<()> {
    let slice_bytes = flags.slice.map(NonZeroU64::get);
    let request = Rescan { wallet: flags.wallet, from: flags.from, slice_bytes };
    let (mut bar, mut next_note) = (output::progress("Rescanning"), Instant::now());
    let progress = move |done, total| {
        bar(done, total);
        if total > 0 && Instant::now() >= next_note && !io::stderr().is_terminal() {
            note!("Rescanned {done} of {total} blocks");
            next_note = Instant::now() + NOTE_EVERY;
        }
    };
    let result = flags.data_dir.client().await?.rescan(&request, progress).await?;
    if flags.from.is_none() && result.from > 1 {
        note!(
            "warning: nothing below height {} could be had, so older coins are not found",
            result.from
        );
    }
    if flags.json { output::json(&result) } else { Ok(show(&result)?) }
}

fn show(result: &Rescanned) -> io::Result<()> {
    let Rescanned { from, to, restored_blocks, transactions, new_transactions, .. } = result;
    let resumed = result.resumed_at.map(|at| format!(", going on from {at}")).unwrap_or_default();
    let chosen = if result.filtered { ", chosen by bitcoind's filters" } else { "" };
    say!("Rescanned blocks {from} to {to}{resumed}.")?;
    say!("Put back {restored_blocks} pruned block(s) ({}){chosen}.", size(result.restored_bytes))?;
    say!("The wallet has {transactions} transaction(s), {new_transactions} of them new.")
}
