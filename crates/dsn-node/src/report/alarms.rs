//! The blocks that the live nodes cannot rebuild, and those that one more failure would add to them.

use std::{cmp::Reverse, ops::RangeInclusive, sync::Arc, time::Duration};

use dsn_policy::{HeightSet, Holdings, Offer, SectorSet, Supply, keeper::Layer};

use super::{Reporter, copies::Copies, listing};
use crate::{
    Problem,
    peers::{Neighbour, Standing, View},
    runtime::Runtime,
};

/// Trying a holder's failure takes a pass over all holdings, so only the likeliest are tried.
const TRIED_HOLDERS: usize = 16;
/// An alarm is logged once it has stood for two looks, so that a reconnection logs nothing.
const LOOK_EVERY: Duration = Duration::from_secs(2);
/// A look goes through every peer.
const REST_PER_PEER: Duration = Duration::from_millis(20);
/// A source that fails loses no history, since it draws on Bitcoin's network. No peer is named so.
const SOURCE: &str = "";
const UNRECOVERABLE: &str = "unrecoverable";
const AT_RISK: &str = "at-risk";

/// Some blocks, and who has them last.
#[derive(Clone, Default)]
pub(super) struct Alarm {
    pub heights: HeightSet,
    holders: Vec<String>,
}

#[derive(Clone, Default)]
pub(super) struct Alarms {
    pub unrecoverable: Alarm,
    pub at_risk: Alarm,
}

/// Whoever a block can come from.
struct Supplier {
    name: String,
    holdings: Holdings,
}

impl Alarms {
    pub(super) fn find(view: &View, neighbours: &[Neighbour], copies: &Copies) -> Self {
        let (disk, covered) = (view.disk.snapshot(), view.covered_heights(neighbours));
        let last = disk.tip.map_or(0, |tip| tip.height.min(*covered.end()));
        // Genesis is built into every node.
        let heights = (*covered.start()).max(1)..=last;
        if heights.is_empty() || copies.tolerates().is_some_and(|failures| failures > 0) {
            return Self::default();
        }
        // Where an advert is patchy it gets the benefit of the doubt.
        let peer = |it: &Neighbour| Supplier {
            name: listing::node(&it.signed),
            holdings: it.holdings.clone().with_all(&it.patchy),
        };
        let mut all = vec![
            Supplier { name: "this node".into(), holdings: disk.exact.clone() },
            Supplier { name: SOURCE.into(), holdings: view.sources.holdings() },
        ];
        all.extend(neighbours.iter().filter(|it| it.is_live()).map(peer));

        let supply = Supply::new(all.iter().map(|it| &it.holdings));
        let lost = supply.heights_where(heights.clone(), is_short);
        let first = lost.runs().next().map(|run| *run.start());
        let holders = first.map(|height| gone_holders(view, height, supply.at(height)));
        Self {
            at_risk: at_risk(&all, heights, &lost, copies.single_sectors()),
            unrecoverable: Alarm { heights: lost, holders: holders.unwrap_or_default() },
        }
    }

    pub(super) fn problems(&self) -> impl Iterator<Item = Problem> {
        let Self { unrecoverable, at_risk } = self;
        let unrecoverable = listing::blocks(&unrecoverable.heights).map(|blocks| {
            let cure = match listing::names(&unrecoverable.holders) {
                Some(names) => format!("What is missing was last held by {names}. Bring that back"),
                None => "Start a node that holds what is missing".into(),
            };
            let message = format!(
                "The live nodes cannot recover {blocks}. {cure}, or run `dsn import` with the \
                 blocks on any node."
            );
            Problem::new(UNRECOVERABLE, message, false)
        });
        let named = listing::blocks(&at_risk.heights).zip(listing::names(&at_risk.holders));
        let at_risk = named.map(|(blocks, names)| {
            let message = format!(
                "One failure would lose {blocks}: nobody else has what is held by {names}. Add a \
                 node, or give the others more --disk."
            );
            Problem::new(AT_RISK, message, false)
        });
        unrecoverable.into_iter().chain(at_risk)
    }

    /// What counts as a change. The last height is left out, since it follows the tip.
    fn gist(&self) -> [Option<(u32, Vec<String>)>; 2] {
        [&self.unrecoverable, &self.at_risk]
            .map(|it| Some((*it.heights.runs().next()?.start(), it.holders.clone())))
    }
}

fn is_short(offer: &Offer) -> bool {
    offer.obtainable() != SectorSet::ALL
}

/// Takes away one supplier at a time. `single` are the sectors that at most one DSN holds.
fn at_risk(
    all: &[Supplier],
    heights: RangeInclusive<u32>,
    lost: &HeightSet,
    single: SectorSet,
) -> Alarm {
    let first = *heights.start();
    let mut tried = Vec::from_iter((0..all.len()).filter(|at| all[*at].name != SOURCE));
    tried.sort_by_cached_key(|at| {
        let Supplier { holdings, name } = &all[*at];
        let is_last = holdings.whole_at(first) || !(holdings.sectors_at(first) & single).is_empty();
        Reverse((is_last, holdings.through(Layer::Parity, first..=first).len(), Reverse(name)))
    });
    let mut alarm = Alarm::default();
    for failed in tried.into_iter().take(TRIED_HOLDERS) {
        let rest =
            all.iter().enumerate().filter(|(at, _)| *at != failed).map(|(_, it)| &it.holdings);
        let mut short = HeightSet::default();
        for run in Supply::new(rest).heights_where(heights.clone(), is_short).runs() {
            lost.outside(run).into_iter().for_each(|run| short.insert(run));
        }
        if !short.is_empty() {
            short.runs().for_each(|run| alarm.heights.insert(run));
            alarm.holders.push(all[failed].name.clone());
        }
    }
    alarm.holders.sort();
    alarm
}

/// The peers that no longer count, and last said that they had more of `height` than is on `offer`.
fn gone_holders(view: &View, height: u32, offer: &Offer) -> Vec<String> {
    let helps = |it: &Holdings| {
        let own = *Supply::new([it]).at(height);
        !offer.obtainable().is_superset(&own.obtainable())
            || !offer.pieces.numbers().is_superset(&own.pieces.numbers())
    };
    let gone = view.peers.read(|table| {
        let gone = table.values().filter(|it| table.standing(it) != Standing::Live);
        Vec::from_iter(gone.filter_map(|it| it.signed().cloned()))
    });
    let holders = gone.iter().filter(|it| helps(&it.advert.holdings));
    let mut names = Vec::from_iter(holders.map(|it| listing::node(it)));
    names.sort();
    names
}

impl Reporter {
    /// While blocks are being loaded, those that are still to come would look lost.
    pub(super) fn alarms(&self, neighbours: &[Neighbour], copies: &Copies) -> Option<Alarms> {
        let is_known = self.readiness.has_final_tip() && !self.view.disk.snapshot().is_away;
        is_known.then(|| Alarms::find(&self.view, neighbours, copies))
    }

    /// Logs each alarm when it starts, changes and ends.
    pub(crate) async fn log_alarms(self: Arc<Self>, runtime: Runtime) {
        let mut signals = self.readiness.signals().and(self.peers.changed.subscribe());
        let look = |this: &Arc<Self>| {
            let neighbours = this.view.neighbours();
            this.alarms(&neighbours, &this.copies(&neighbours))
        };
        let (mut logged, mut seen) = (Alarms::default().gist(), None);
        while let Ok(alarms) = runtime.blocking(&self, look).await {
            let before = std::mem::replace(&mut seen, alarms.as_ref().map(Alarms::gist));
            if let Some(alarms) = alarms.filter(|_| before == seen) {
                log_changes(&std::mem::replace(&mut logged, alarms.gist()), &alarms);
            }
            let peers = self.peers.read(|table| table.len()) as u32;
            tokio::time::sleep(LOOK_EVERY + REST_PER_PEER * peers).await;
            if before == seen {
                signals.next().await;
            }
        }
    }
}

fn log_changes(logged: &[Option<(u32, Vec<String>)>; 2], alarms: &Alarms) {
    let ends = [
        (UNRECOVERABLE, "every block can be recovered again"),
        (AT_RISK, "no block hangs on one node any more"),
    ];
    let changes = logged.iter().zip(alarms.gist()).zip(ends).filter(|((was, is), _)| *was != is);
    for (_, (code, end)) in changes {
        match alarms.problems().find(|it| it.code == code) {
            Some(problem) => tracing::warn!(problem = code, "{}", problem.message),
            // Blocks that have gone from being at risk to being lost are no good news.
            None if !alarms.unrecoverable.heights.is_empty() => {}
            None => tracing::info!("{end}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use dsn_policy::parity::PieceSet;

    use super::*;

    fn last_holders(all: &[(&str, Holdings)]) -> (Option<String>, Vec<String>) {
        let supplier = |(name, holdings): &(&str, Holdings)| Supplier {
            name: (*name).into(),
            holdings: holdings.clone(),
        };
        let all = Vec::from_iter(all.iter().map(supplier));
        let lost = Supply::new(all.iter().map(|it| &it.holdings)).heights_where(1..=100, is_short);
        let alarm = at_risk(&all, 1..=100, &lost, SectorSet::ALL);
        (listing::blocks(&alarm.heights), alarm.holders)
    }

    #[test]
    fn a_block_is_at_risk_where_one_failure_would_lose_it() {
        let sectors =
            |run: std::ops::Range<u16>| Holdings::default().with_sectors(run.collect(), 0..=100);
        let pieces = |run: std::ops::Range<u16>| {
            let mut holdings = Holdings::default();
            holdings.pieces.push((PieceSet::numbered(run.collect()), 0..=100));
            holdings
        };
        let window = Holdings::default().with_whole(91..=100);
        let halves = [
            ("a", sectors(0..512)),
            ("b", sectors(512..1024)),
            ("c", sectors(0..512).with_all(&window)),
        ];
        assert_eq!(last_holders(&halves), (Some("blocks 1-90".into()), vec!["b".into()]));
        // What is lost already is the other alarm's.
        assert_eq!(last_holders(&halves[2..]), (Some("blocks 91-100".into()), vec!["c".into()]));

        let coded = [("a", pieces(0..128)), ("b", pieces(256..384)), ("c", pieces(512..640))];
        assert_eq!(last_holders(&coded), (None, vec![]));
        assert_eq!(last_holders(&coded[..2]).1, ["a", "b"]);
    }
}
