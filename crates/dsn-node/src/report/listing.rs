//! Naming sets in a message. A scattered one could run to thousands of characters.

use dsn_policy::{HeightSet, SectorSet};

const LISTED_RUNS: usize = 8;

pub(super) fn sectors(sectors: SectorSet) -> String {
    let first: SectorSet = sectors.runs().take(LISTED_RUNS).flatten().collect();
    match (sectors - first).len() {
        0 => first.to_string(),
        rest => format!("{first} and {rest} more"),
    }
}

/// Such as "block 7" or "blocks 3-5, 9". `None` if there is none.
pub(super) fn blocks(heights: &HeightSet) -> Option<String> {
    let first: HeightSet = heights.runs().take(LISTED_RUNS).collect();
    let name = |run: std::ops::RangeInclusive<u32>| match run.into_inner() {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    };
    let listed = first.runs().map(name).collect::<Vec<_>>().join(", ");
    match (heights.len(), heights.len() - first.len()) {
        (0, _) => None,
        (1, _) => Some(format!("block {listed}")),
        (_, 0) => Some(format!("blocks {listed}")),
        (_, rest) => Some(format!("blocks {listed} and {rest} more")),
    }
}
