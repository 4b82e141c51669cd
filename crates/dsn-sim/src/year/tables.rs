//! What the runs of one swarm show.

use super::life::{ARCHIVE_DAYS, Day, Run};
use crate::findings::{Findings, Plot, Row, Table};

/// `runs` are those of the seeds from `seed` up, and the plots are of the first.
pub(super) fn findings(swarm: &str, days: u32, runs: &[Run], seed: u64) -> Findings {
    let row = |(run, number): (&Run, u64)| {
        let totals = &run.totals;
        let fewest = run.days.iter().skip(ARCHIVE_DAYS as usize).map(|day| day.fewest).min();
        Row::default()
            .text("seed", seed.wrapping_add(number))
            .number("lost_sectors", f64::from(run.lost.len()), 0)
            .number("fewest_copies", fewest.map(f64::from), 0)
            .number("deletions", f64::from(totals.deletions), 0)
            .number("unsafe_deletions", f64::from(totals.unsafe_deletions), 0)
            .number("departed_gb", totals.departed_bytes / 1e9, 0)
            .number("joining_gb", totals.joining_bytes / 1e9, 0)
            .number("repair_gb", totals.repair_bytes / 1e9, 0)
            .number("repair_ratio", totals.repair_bytes / totals.departed_bytes, 2)
            .number("percent_unavailable", 100.0 * run.unavailable, 3)
            .number("on_parity", run.on_parity as f64, 0)
            .number("chains_stored", run.chains_stored, 2)
            .number("chains_to_lose_half", run.chains_to_lose_half, 2)
    };
    let title = format!(
        "{days} days of {swarm}.\n\
         An unsafe deletion leaves fewer than 3 real copies. The repair ratio is over the bytes that departed.\n\
         History is unavailable while the peers that are on cannot give all of it. The last column is the storage,\n\
         in chains, from which the forming swarm lost nothing in 99% of trials in which half of its peers vanished."
    );
    let rows = runs.iter().zip(0..).map(row).collect();
    let plots = runs.first().map_or(Vec::new(), |run| plots(&run.days, swarm));
    Findings { tables: vec![Table::new("year", title, rows)], plots }
}

fn plots(days: &[Day], swarm: &str) -> Vec<Plot> {
    let line = |name: &str, value: fn(&Day) -> f64| {
        (name.to_owned(), (1..).map(f64::from).zip(days.iter().map(value)).collect())
    };
    let copies = Plot {
        name: "year-copies",
        title: format!("Real copies, {swarm}"),
        x_label: "day",
        y_label: "copies of a sector",
        log_x: false,
        lines: vec![
            line("mean", |day| day.mean),
            line("fewest", |day| day.fewest.into()),
            line("parity, in chains", |day| day.parity),
        ],
    };
    let traffic = Plot {
        name: "year-traffic",
        title: format!("Repair traffic, {swarm}"),
        y_label: "terabytes so far",
        lines: vec![
            line("fetched for repairs", |day| day.totals.repair_bytes / 1e12),
            line("left for good", |day| day.totals.departed_bytes / 1e12),
        ],
        ..copies
    };
    vec![copies, traffic]
}
