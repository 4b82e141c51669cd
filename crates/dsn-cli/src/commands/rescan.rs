//! `dsn rescan`.

use std::{
    io::{self, IsTerminal},
    num::NonZeroU64,
    time::{Duration, Instant},
};

use dsn_bitcoind::{Rescan, RescanCost, Rescanned};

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
    /// Read every block, rather than trust filters to choose among them
    #[arg(long)]
    no_filters: bool,
    #[command(flatten)]
    data_dir: DataDir,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(flags: Flags) -> anyhow::Result<()> {
    let slice_bytes = flags.slice.map(NonZeroU64::get);
    let request = Rescan {
        wallet: flags.wallet,
        from: flags.from,
        slice_bytes,
        no_filters: flags.no_filters,
    };
    let client = flags.data_dir.client().await?;
    // An earlier release has no such route. Any other fault stops the rescan too, which names it.
    if let Ok(cost) = client.rescan_cost(&request).await {
        announce(&cost);
    }
    let (mut bar, mut next_note) = (output::progress("Rescanning"), Instant::now());
    let progress = move |done, total| {
        bar(done, total);
        if total > 0 && Instant::now() >= next_note && !io::stderr().is_terminal() {
            note!("Rescanned {done} of {total} blocks");
            next_note = Instant::now() + NOTE_EVERY;
        }
    };
    let result = client.rescan(&request, progress).await?;
    if flags.from.is_none() && result.from > 1 {
        note!(
            "warning: nothing below height {} could be had, so older coins are not found",
            result.from
        );
    }
    for peer in &result.false_filters_from {
        note!("warning: the Bitcoin peer {peer} gave a false filter, so its filters were not used");
    }
    if result.filter_peers == 1 && result.filter_bytes > 0 {
        note!(
            "warning: this relied on one Bitcoin peer's filters, and that peer could have hidden a \
             payment; if it is not yours, run this again with more peers or with --no-filters"
        );
    }
    if flags.json { output::json(&result) } else { Ok(show(&result)?) }
}

fn announce(cost: &RescanCost) {
    let (blocks, bytes) = (cost.pruned_blocks, cost.pruned_bytes);
    if let Some(why) = cost.unfiltered_because.as_ref().filter(|_| blocks > 0) {
        let about = bytes.map(|it| format!(", about {}", size(it))).unwrap_or_default();
        note!(
            "This will fetch all {blocks} pruned block(s){about}, because {why}. Ctrl-C stops it."
        );
    }
}

fn show(result: &Rescanned) -> io::Result<()> {
    let Rescanned { from, to, restored_blocks, transactions, new_transactions, .. } = result;
    let resumed = result.resumed_at.map(|at| format!(", going on from {at}")).unwrap_or_default();
    let chosen = match (result.filtered, result.filter_peers) {
        (false, _) => String::new(),
        (true, 0) => ", chosen by bitcoind's filters".into(),
        (true, peers) => format!(
            ", chosen by {} of filters from {peers} Bitcoin peer(s)",
            size(result.filter_bytes)
        ),
    };
    say!("Rescanned blocks {from} to {to}{resumed}.")?;
    say!("Put back {restored_blocks} pruned block(s) ({}){chosen}.", size(result.restored_bytes))?;
    say!("The wallet has {transactions} transaction(s), {new_transactions} of them new.")
}
