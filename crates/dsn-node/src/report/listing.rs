//! Naming sets in a message. A scattered one could run to thousands of characters.

use dsn_policy::{HeightSet, SectorSet};

use crate::peers::advert::Signed;

const LISTED_RUNS: usize = 8;
const LISTED_NAMES: usize = 4;

/// Anyone can take any name, so the end of the peer's id goes with it.
pub(super) fn node(signed: &Signed) -> String {
    let id = signed.peer.to_string();
    let named = |name| format!("{name} (..{})", &id[id.len().saturating_sub(6)..]);
    signed.advert.name.as_ref().map_or_else(|| id.clone(), named)
}

/// Such as "Ada, Bo and Cy". `None` if there is none.
pub(super) fn names(names: &[String]) -> Option<String> {
    match names {
        [] | [_] => names.first().cloned(),
        [rest @ .., last] if names.len() <= LISTED_NAMES => {
            Some(format!("{} and {last}", rest.join(", ")))
        }
        _ => Some(format!(
            "{} and {} more",
            names[..LISTED_NAMES].join(", "),
            names.len() - LISTED_NAMES
        )),
    }
}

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
