//! `dsn plan` for several disks.

use std::num::NonZeroU64;

use anyhow::{anyhow, ensure};
use dsn_analysis::group::{Part, Wish};
use dsn_policy::Placement;
use serde_json::json;

use crate::{
    output::{self, say, size},
    values::exact_size,
};

const MOST_DISKS: usize = 64;

/// `node` is how each command starts.
pub(super) fn run(wish: &Wish, disks: &[NonZeroU64], node: &str, json: bool) -> anyhow::Result<()> {
    let (sizes, survive) = (Vec::from_iter(disks.iter().map(|it| it.get())), wish.survive);
    ensure!(
        disks.len() <= MOST_DISKS,
        "a plan takes at most {MOST_DISKS} disks; a larger group can leave it to `dsn node --disk`"
    );
    ensure!(
        wish.placement != Some(Placement::Soliton),
        "`soliton` shares are random, so they cannot be planned"
    );
    ensure!(
        (survive as usize) < disks.len(),
        "no layout of {} disk(s) survives the loss of {survive}; give more disks, or a lower --survive",
        disks.len()
    );
    let group = wish.plan(&sizes).ok_or_else(|| too_small(wish, &sizes))?;
    let command = |(part, disk): (&Part, &NonZeroU64)| {
        let Part { placement, factor, seat, .. } = part;
        let (disk, copies) = (exact_size(*disk), survive + 1);
        format!(
            "{node} --disk {disk} --placement {placement} --factor {factor} --seat {seat} --min-copies {copies}"
        )
    };
    let commands = Vec::from_iter(group.parts.iter().zip(disks).map(command));
    let total: u64 = group.parts.iter().map(|it| it.disk_bytes).sum();
    if json {
        let nodes = group.parts.iter().zip(&commands).map(|(it, command)| {
            json!({
                "budget_bytes": it.budget,
                "placement": it.placement.to_string(),
                "factor": it.factor.get(),
                "seat": it.seat,
                "disk_bytes": it.disk_bytes,
                "download_bytes": it.download_bytes,
                "years": it.years,
                "command": command,
            })
        });
        let nodes = Vec::from_iter(nodes);
        return output::json(
            &json!({ "tolerates": group.tolerates, "disk_bytes": total, "nodes": nodes }),
        );
    }
    say!("Estimates for a chain of {} at height {}:\n", size(wish.chain.bytes), wish.chain.height)?;
    let row = |it: &Part| {
        let years =
            if it.years > 99.0 { "99+ years".into() } else { format!("{:.1} years", it.years) };
        let holds = format!("1/{} as {}", it.factor, it.placement);
        [size(it.budget), holds, size(it.disk_bytes), size(it.download_bytes), years]
    };
    output::table(
        ["DISK", "HOLDS", "TAKES", "DOWNLOADS", "LASTS"],
        2,
        group.parts.iter().map(row),
    )?;
    say!(
        "\nThey take {} in all, and any {} of them can fail with nothing lost.",
        size(total),
        group.tolerates
    )?;
    say!("Add to each command a way to meet, such as --swarm NAME or --bootstrap ADDRESS, and")?;
    say!("a source of blocks, such as --bitcoin-seeds or --bitcoind.")?;
    Ok(say!("\n{}", commands.join("\n"))?)
}

fn too_small(wish: &Wish, disks: &[u64]) -> anyhow::Error {
    let Some(least) = wish.least_disk(disks) else {
        return anyhow!("no layout survives the loss of {} with that --placement", wish.survive);
    };
    let lack: u64 = disks.iter().map(|it| least.saturating_sub(*it)).sum();
    anyhow!(
        "these disks are {} too small to survive the loss of {}; they would do if none were smaller \
         than {}, or add a disk",
        size(lack),
        wish.survive,
        size(least)
    )
}
