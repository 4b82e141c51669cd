//! Putting the peers' adverts into the keeper's and the planner's terms.
//!
//! A node is a copy of a sector if it holds it at every height. Taken strictly, one block that is
//! lost for good would leave no copy at all, and stop every repair of the blocks that remain. So a
//! height at which *nobody* has the sector, this node included, is held against no one. A deletion
//! that relies on such a copy still loses nothing: the copy has all that this node has.

use std::{collections::HashMap, ops::RangeInclusive, time::Duration};

use super::{Census, Claimant, Layer, Patience};
use crate::{HeightSet, Holdings, Member, SectorSet, Supply, advice::Holder};

/// Past this many runs of supply nothing is forgiven, since each holder is compared with them all.
const MOST_RUNS: usize = 4096;

/// What a DSN means to hold, fetched or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// What its sets are sets of.
    pub layer: Layer,
    /// As [`Member::own`].
    pub own: SectorSet,
    /// As [`Member::claimed`].
    pub claimed: SectorSet,
    /// As [`Member::max_sectors`].
    pub max_sectors: u16,
    /// As [`Member::movable`].
    pub movable: bool,
}

impl Claim {
    /// How many claimed sectors are among `holdings`, added up over the heights `up_to` a limit.
    pub fn fetched(&self, holdings: &Holdings, up_to: u32) -> u64 {
        let spans = holdings.spans(self.layer).filter(|(_, heights)| *heights.start() <= up_to);
        let area = spans.map(|(held, heights)| {
            let blocks = u64::from(up_to.min(*heights.end()).saturating_sub(*heights.start())) + 1;
            blocks * u64::from((held & self.claimed).len())
        });
        area.sum()
    }
}

/// One peer, as its advert and this node's dealings with it describe it.
#[derive(Clone, Copy, Debug)]
pub struct Sighting<'a> {
    /// As [`Member::key`].
    pub key: u64,
    /// What it holds on this node's best chain.
    pub holdings: &'a Holdings,
    /// Where it holds some blocks, and its advert had no room to say which.
    pub patchy: &'a Holdings,
    /// What it means to hold, if it is a DSN with a seat.
    pub claim: Option<Claim>,
    /// It keeps every block.
    pub archive: bool,
    /// As [`Claimant::reached`].
    pub reached: bool,
    /// It has failed an audit.
    pub doubted: bool,
    /// As [`Member::network`].
    pub network: Option<u64>,
    /// As [`Claimant::handing_over`].
    pub handing_over: SectorSet,
}

impl Sighting<'_> {
    /// What it adds to the advice for a new node, if anything.
    pub fn holder(&self) -> Option<Holder> {
        let Claim { layer, claimed, .. } = self.claim.filter(|_| self.counts())?;
        Some(Holder { layer, claimed: claimed - self.handing_over, network: self.network })
    }

    fn counts(&self) -> bool {
        Claimant::counts(self.reached, self.doubted)
    }
}

/// What one node and its peers hold between them, as the measure for each of them.
pub struct Survey {
    heights: RangeInclusive<u32>,
    /// What exists at each height, if some sector exists at most heights but not at all.
    forgiving: Option<(Supply, SectorSet)>,
    obtainable: SectorSet,
}

impl Survey {
    /// Surveys `heights` for a node of `layer`. `own` is all that it has, even where it cannot read
    /// it, and `sources` is what it could get outside the swarm.
    pub fn new(
        layer: Layer,
        heights: RangeInclusive<u32>,
        own: &Holdings,
        sources: &Holdings,
        peers: &[Sighting<'_>],
    ) -> Self {
        let live = || peers.iter().filter(|it| it.counts());
        let exact = || live().map(|it| it.holdings).chain([own]);
        // Genesis is built into every node, so holding it shows nothing.
        let stored = (*heights.start()).max(1).min(*heights.end())..=*heights.end();
        let offered = Supply::new(exact().chain(live().map(|it| it.patchy)).chain([sources]));
        let obtainable = offered.at_most_heights(stored.clone(), |offer| match layer {
            _ if offer.rebuilds() => SectorSet::ALL,
            Layer::Sectors => offer.sectors,
            Layer::Parity => SectorSet::EMPTY,
        });
        // A parity node relies on whole blocks being rebuilt, so it can forgive no gap.
        let forgiving =
            (layer == Layer::Sectors).then(|| Supply::new(exact())).and_then(|exists| {
                let runs = || exists.runs(heights.clone());
                let everywhere = runs().fold(SectorSet::ALL, |all, (_, offer)| all & offer.sectors);
                let gappy = exists.at_most_heights(stored, |offer| offer.sectors) - everywhere;
                (!gappy.is_empty() && runs().count() <= MOST_RUNS).then_some((exists, gappy))
            });
        Self { heights, forgiving, obtainable }
    }

    /// The sectors or pieces that could be had for most of history.
    pub fn obtainable(&self) -> SectorSet {
        self.obtainable
    }

    /// Those of `claimed` of which a node with these `holdings` is a copy.
    pub fn held(&self, layer: Layer, claimed: SectorSet, holdings: &Holdings) -> SectorSet {
        let strictly = claimed & holdings.through(layer, self.heights.clone());
        match &self.forgiving {
            Some((exists, gappy)) if layer == Layer::Sectors => {
                strictly | self.wherever_they_exist(exists, claimed & *gappy, holdings)
            }
            _ => strictly,
        }
    }

    /// The same for an archive, which claims nothing and holds blocks whole.
    pub fn held_whole(&self, holdings: &Holdings) -> SectorSet {
        match &self.forgiving {
            _ if holdings.whole_through(self.heights.clone()) => SectorSet::ALL,
            Some((exists, gappy)) => self.wherever_they_exist(exists, *gappy, holdings),
            None => SectorSet::EMPTY,
        }
    }

    fn wherever_they_exist(&self, exists: &Supply, of: SectorSet, held: &Holdings) -> SectorSet {
        if of.is_empty() {
            return of;
        }
        Supply::new([held]).runs(self.heights.clone()).fold(of, |rest, (run, has)| {
            exists.runs(run).fold(rest, |rest, (_, offer)| rest - (offer.sectors - has.sectors))
        })
    }
}

/// How much of an unfinished claim a peer has fetched.
struct Fetching {
    claimed: SectorSet,
    /// Blocks above this height are left out, since following the tip is no progress.
    up_to: u32,
    done: u64,
    since: Duration,
}

/// Takes one census after another, and notes between them who is getting on with a claim.
#[derive(Default)]
pub struct Surveyor {
    fetching: HashMap<u64, Fetching>,
}

impl Surveyor {
    /// The census of `peers` for a node of `layer`, at `now`.
    pub fn census(
        &mut self,
        now: Duration,
        survey: &Survey,
        peers: &[Sighting<'_>],
        layer: Layer,
        patience: &Patience,
    ) -> Census {
        let mut before = std::mem::take(&mut self.fetching);
        let claimant = |it: &Sighting<'_>| {
            let (mut idle, reached, handing_over) = (Duration::ZERO, it.reached, it.handing_over);
            let Some(claim) = it.claim else {
                let (mut member, layer) = (Member::new(it.key, SectorSet::EMPTY), Layer::Sectors);
                member.network = it.network;
                member.held = it.archive.then(|| survey.held_whole(it.holdings))?;
                let archive =
                    Claimant { member, layer, archive: true, reached, idle, handing_over };
                return (!member.held.is_empty()).then_some(archive);
            };
            let mut member = Member::new(it.key, claim.own);
            member.held = survey.held(claim.layer, claim.claimed, it.holdings);
            (member.claimed, member.max_sectors) = (claim.claimed, claim.max_sectors);
            (member.movable, member.network) = (claim.movable, it.network);
            if member.held != member.claimed {
                let last = before.remove(&it.key).filter(|last| last.claimed == claim.claimed);
                let up_to = last.as_ref().map_or(*survey.heights.end(), |last| last.up_to);
                let done = claim.fetched(it.holdings, up_to);
                let fresh = Fetching { claimed: claim.claimed, up_to, done, since: now };
                let fetching = last.filter(|last| last.done >= done).unwrap_or(fresh);
                idle = now.saturating_sub(fetching.since);
                self.fetching.insert(it.key, fetching);
            }
            Some(Claimant {
                member,
                layer: claim.layer,
                archive: false,
                reached,
                idle,
                handing_over,
            })
        };
        Census::new(peers.iter().filter_map(claimant).collect(), layer, patience)
    }
}

/// The heights, present and to come, whose whole blocks peers still need from this node.
///
/// A peer that lacks its part of a block needs it whole from here, unless the block could be
/// rebuilt from what is there to stay. That is `staying`, which is this node's own share and its
/// sources, and the peers' claimed shares and archives. Another node's window is not there to stay,
/// or two nodes could each cut a block down because the other has it.
///
/// Waiting only costs room, so any peer is waited for. Only one that counts as a copy is relied on.
pub fn awaited(staying: &Holdings, peers: &[Sighting<'_>]) -> HeightSet {
    let (mut lacking, mut kept) = (HeightSet::default(), Vec::new());
    for it in peers {
        let (staying, complete) = match it.claim {
            Some(claim) => {
                let mut share = it.holdings.within(claim.claimed);
                share.whole.clear();
                let complete = share.heights_with(claim.layer, claim.claimed);
                (share, complete)
            }
            None if it.archive => {
                (it.holdings.clone(), it.holdings.whole.iter().cloned().collect())
            }
            None => continue,
        };
        lacking.extend(complete.outside(0..=u32::MAX));
        kept.extend(it.counts().then_some(staying));
    }
    let supply = Supply::new(kept.iter().chain([staying]));
    let runs = lacking.runs().flat_map(|run| supply.runs(run));
    runs.filter(|(_, offer)| !offer.rebuilds()).map(|(run, _)| run).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Factor;

    static NOTHING: Holdings =
        Holdings { sectors: Vec::new(), whole: Vec::new(), drawn: None, pieces: Vec::new() };

    fn third(seat: u32) -> SectorSet {
        Factor::new(3).unwrap().run(seat)
    }

    fn holding(seat: u32, spans: &[RangeInclusive<u32>]) -> Holdings {
        spans.iter().fold(Holdings::default(), |all, it| all.with_sectors(third(seat), it.clone()))
    }

    fn dsn(seat: u32, holdings: &Holdings) -> Sighting<'_> {
        let (layer, own) = (Layer::Sectors, third(seat));
        let claim = Some(Claim { layer, own, claimed: own, max_sectors: 0, movable: false });
        let (key, patchy, archive, network) = (seat.into(), &NOTHING, false, None);
        let (reached, doubted, handing_over) = (true, false, SectorSet::EMPTY);
        Sighting { key, holdings, patchy, claim, archive, reached, doubted, network, handing_over }
    }

    #[test]
    fn a_gap_is_held_against_a_holder_only_if_somebody_could_fill_it() {
        let rotten = holding(1, &[0..=499, 501..=1000]);
        let judge = |own: &Holdings, peer: &Holdings| {
            let survey = Survey::new(Layer::Sectors, 0..=1000, own, &NOTHING, &[dsn(1, peer)]);
            (survey.held(Layer::Sectors, third(1), peer), survey.obtainable() & third(1))
        };
        assert_eq!(judge(&NOTHING, &rotten), (third(1), third(1)));
        assert_eq!(judge(&holding(1, &[500..=500]), &rotten), (SectorSet::EMPTY, third(1)));
        assert_eq!(judge(&NOTHING, &holding(1, &[0..=400])), Default::default());
    }

    #[test]
    fn a_block_is_awaited_until_it_could_be_rebuilt_without_any_window() {
        let own = holding(0, &[0..=u32::MAX]);
        let (ahead, behind) = (holding(1, &[0..=20]).with_whole(0..=20), holding(2, &[0..=9]));
        let runs = |peers: &[Sighting<'_>]| Vec::from_iter(awaited(&own, peers).runs());
        assert_eq!(runs(&[]), []);
        assert_eq!(runs(&[dsn(1, &ahead), dsn(2, &behind)]), [10..=u32::MAX]);
        let archive = Sighting { claim: None, archive: true, ..dsn(1, &ahead) };
        assert_eq!(runs(&[archive, dsn(2, &behind)]), [21..=u32::MAX]);
        assert_eq!(runs(&[archive]), [21..=u32::MAX]);
        for unproven in
            [Sighting { reached: false, ..archive }, Sighting { doubted: true, ..archive }]
        {
            assert_eq!(runs(&[unproven, dsn(2, &behind)]), [10..=u32::MAX]);
        }
    }
}
