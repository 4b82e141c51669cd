//! Naming what is wrong with the data directory, its drive or its budget.

use dsn_policy::planner::Room;

use super::listing;
use crate::{
    Problem,
    disk::{Health, Snapshot},
};

pub(super) fn problems(disk: &Snapshot, health: &Health) -> impl Iterator<Item = Problem> + use<> {
    let all = match disk.is_away {
        true => vec![Some(away())],
        false => vec![
            unreadable(disk, health),
            damaged(health),
            full(disk),
            small_drive(disk, health),
            over_budget(disk, health),
        ],
    };
    all.into_iter().flatten()
}

fn away() -> Problem {
    let message = "The data directory is not where it was, so its drive is probably unplugged or \
                   unmounted. Nothing has been dropped, and nothing is written. The node goes on \
                   by itself when the drive is back.";
    Problem::new("drive-away", message.into(), true)
}

fn unreadable(disk: &Snapshot, health: &Health) -> Option<Problem> {
    let ((file, cause), others) = health.unreadable_files.split_first()?;
    let more = match others.len() {
        0 => String::new(),
        count => format!(", nor can {count} more file(s)"),
    };
    let message = format!(
        "{} cannot be read ({cause}){more}. The node keeps what is there, serves the rest, and \
         fetches it again from the swarm. Check the disk.",
        file.display()
    );
    // A file that was never read does not say which heights it has.
    let is_lacking = |run| disk.shortfall.heights.within(run).next().is_some();
    let is_severe = disk.unreadable.runs().chain(health.damaged.runs()).any(is_lacking)
        || (disk.unreadable.is_empty() && !disk.shortfall.heights.is_empty());
    Some(Problem::new("unreadable", message, is_severe))
}

fn damaged(health: &Health) -> Option<Problem> {
    let message = format!(
        "What this node held of {} was damaged on disk, and has not been fetched again yet. If \
         that lasts, no live peer has it: bring a holder back, or run `dsn import` with the blocks.",
        listing::blocks(&health.damaged)?
    );
    Some(Problem::new("damaged", message, true))
}

fn full(disk: &Snapshot) -> Option<Problem> {
    let message = "The disk is full. The node serves what it has, and downloads nothing until there \
                   is room. Free some space, or restart it with a smaller --disk.";
    (disk.room == Room::DriveFull).then(|| Problem::new("disk-full", message.into(), true))
}

fn small_drive(disk: &Snapshot, health: &Health) -> Option<Problem> {
    let (budget, room) =
        (disk.plan.budget?.0, health.usage.free?.saturating_add(health.usage.total));
    let message = format!(
        "--disk is {} MB, but the drive has room for only {} MB, so it will fill up first. Free \
         some space, or lower --disk.",
        budget / 1_000_000,
        room / 1_000_000
    );
    (budget > room).then(|| Problem::new("small-drive", message, false))
}

fn over_budget(disk: &Snapshot, health: &Health) -> Option<Problem> {
    let (budget, affordable, total) = (disk.plan.budget?, disk.affordable?, health.usage.total);
    let effect = match (budget.is_spent(total), budget.is_full(total)) {
        (true, _) => "It stores nothing more",
        (_, true) => "It fetches only new blocks",
        _ => "It will outgrow it",
    };
    let message = format!(
        "The data directory takes {}% of --disk, and cannot shrink until enough other nodes hold \
         the rest of its run. {effect}. Raise --disk, or add DSNs.",
        total.saturating_mul(100) / budget.0
    );
    let is_full = budget.is_full(total);
    (is_full || disk.plan.kept().len() > affordable)
        .then(|| Problem::new("over-budget", message, is_full))
}
