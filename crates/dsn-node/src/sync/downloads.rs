//! Choosing what to download next, and what to ask for at each height.

use std::{collections::VecDeque, ops::RangeInclusive, sync::Arc};

use bitcoin::hashes::Hash;
use dsn_chain::BlockId;
use dsn_policy::{HeightSet, SectorSet, Supply, keeper::Layer, manifest_sector, planner::Layout};
use dsn_recovery::{Goal, Strategy};

use crate::{
    peers::Holders,
    read::{Ask, Local},
};

/// How many blocks past those being fetched a remote source is told to expect.
const FORESIGHT: usize = 256;

/// The heights that one round of filling has yet to try.
pub(super) struct Downloads {
    local: Arc<Local>,
    layout: Layout,
    /// Of old blocks, only these are wanted.
    sectors: SectorSet,
    supply: Supply,
    /// The heights that a holder which has not been late has whole.
    promptly_whole: HeightSet,
    heights: VecDeque<RangeInclusive<u32>>,
    /// The height after the last one that was tried.
    pub cursor: u32,
}

impl Downloads {
    /// Takes the runs of `heights` in order. Those of which nothing can be had are passed over
    /// whole, so waiting for them costs the same however long they are.
    pub(super) fn new(
        local: Arc<Local>,
        layout: Layout,
        sectors: SectorSet,
        holders: &Holders,
        heights: &[RangeInclusive<u32>],
    ) -> Self {
        let supply = Supply::new(holders.iter().map(|it| &it.holdings));
        let prompt = holders.iter().filter(|it| it.misses == 0);
        let promptly_whole = prompt.flat_map(|it| it.holdings.whole.iter().cloned()).collect();
        let is_sectors = layout.plan.layer() == Some(Layer::Sectors);
        let mut offered =
            supply.heights_where(layout.whole_from..=layout.tip, |it| !it.obtainable().is_empty());
        let old = supply.heights_where(layout.base..=layout.whole_from, |it| match is_sectors {
            true => !(it.obtainable() & sectors).is_empty(),
            false => it.obtainable() == SectorSet::ALL,
        });
        let sources = local.sources.heights(false).chain(local.sources.heights(true));
        // Genesis is built in.
        offered.extend(old.runs().chain(sources).chain([0..=0]));
        let heights = heights.iter().flat_map(|run| offered.within(run.clone())).collect();
        Self { local, layout, sectors, supply, promptly_whole, heights, cursor: 0 }
    }

    /// Up to `count` more asks. It looks at the store's index, so it may take a while.
    pub(super) fn next_batch(&mut self, count: usize) -> Vec<Ask> {
        let mut asks = Vec::new();
        while asks.len() < count
            && let Some(run) = self.heights.front_mut()
        {
            match run.next() {
                Some(height) => {
                    self.cursor = height + 1;
                    asks.extend(self.ask_at(height));
                }
                None => drop(self.heights.pop_front()),
            }
        }
        let is_remote = |ask: &Ask| ask.goal.is_none() && !self.local.has_block(ask.id);
        let mut remote: Vec<_> = asks.iter().filter(|it| is_remote(it)).map(|it| it.id).collect();
        if !remote.is_empty() {
            // The source reads ahead, which keeps its peers busy from one round to the next.
            let next = self.heights.iter().cloned().flatten().take(FORESIGHT);
            remote.extend(next.filter_map(|at| self.ask_at(at)).filter(is_remote).map(|it| it.id));
            self.local.sources.expect(&remote);
        }
        asks
    }

    /// What to ask for at `height`, if something is still lacking there and can be had.
    fn ask_at(&self, height: u32) -> Option<Ask> {
        let id = self.local.chain.id_at(height)?;
        let slot = self.local.contents.slot(id, &self.layout.plan);
        if !self.layout.lacks_of(self.sectors, height, &slot) {
            return None;
        }
        let have = slot.share.filter(|_| !self.layout.plan.is_parity()).unwrap_or_default();
        let has_remote = self.local.source_has(id, true);
        let goal = self.least(id, have, has_remote);
        // Whoever had it whole may have cut it down since, or lied.
        let second_try = matches!(goal, Some(Goal::Block(Strategy::Whole)))
            .then_some(Goal::Block(Strategy::Direct));
        // Pieces take the whole chain, which Bitcoin's network can spare more easily than the swarm.
        let is_piece = self.layout.plan.is_parity() && height < self.layout.whole_from;
        let (goal, second_try) = match is_piece && has_remote {
            true => (None, second_try.or(goal)),
            false => (goal, second_try),
        };
        let is_obtainable = goal.is_some() || has_remote || self.local.has_block(id);
        is_obtainable.then_some(Ask { id, goal, second_try })
    }

    /// The least to ask of the swarm, given the sectors that the node has. With a remote source the
    /// swarm is asked only if it has everything.
    fn least(&self, id: BlockId, have: SectorSet, has_remote: bool) -> Option<Goal> {
        let offered = self.supply.at(id.height).obtainable();
        let has_manifest = (offered | have).contains(manifest_sector(id.hash.as_byte_array()));
        let (is_old, layer) = (id.height < self.layout.whole_from, self.layout.plan.layer());
        let is_share = is_old && layer == Some(Layer::Sectors);
        let is_complete =
            (offered | have).is_superset(if is_share { &self.sectors } else { &SectorSet::ALL });
        let new = (self.sectors - have) & offered;
        match layer {
            _ if !has_manifest || (!is_complete && (has_remote || !is_share)) => None,
            _ if is_share => (!new.is_empty()).then_some(Goal::Share(new)),
            None if is_old => Some(Goal::Draw(self.local.contents.draw_seed())),
            _ if self.promptly_whole.contains(id.height) => Some(Goal::Block(Strategy::Whole)),
            _ => Some(Goal::Block(Strategy::Direct)),
        }
    }
}
