//! The strategies: what a job asks next, and of whom.
//!
//! A job works in rounds. It plans the next when every query of the last is answered or late, so
//! whatever went wrong in between is made good together.
//!
//! An advert does not say what a `soliton` share contains. Strategies other than `one-shot` first
//! ask such nodes for an inventory, and then for the missing transactions uncoded. They do so only
//! for what no sector, window or archive holder has.

use std::{collections::BTreeMap, time::Duration};

use bitcoin::Txid;
use dsn_policy::{SectorSet, manifest_sector};
use dsn_wire::recovery_query::Want;

use super::{
    ask::{Ask, MIN_WAVE, Position, TRANSACTION_BYTES},
    availability::{Availability, Portion},
    early,
    estimates::Estimates,
    job::{Body, Job},
    outbox::MAX_OPEN_REQUESTS,
    parity,
    parked::PROOF_BYTES,
    peers::{Peers, Standing, WHOLE_COST},
};
use crate::{Failure, Goal, Strategy, limits::wave_size};

/// Bounds what a wave that never peels can cost. Larger transactions come in the top-up.
const WAVE_BYTES_PER_TRANSACTION: usize = 2 * TRANSACTION_BYTES;
/// The most peers asked for one manifest in a round, after several rounds have brought nothing.
const MAX_MANIFEST_PEERS: usize = 4;
/// The most peers asked to look for a transaction in a round.
const MAX_LOOKUP_PEERS: usize = 64;

/// A top-up has the large transactions, so this many fill a good part of that window.
const TOP_UP_PIECE: usize = 48;

/// No asks means waiting for a peer that is paused.
type Plan = Result<Vec<Ask>, Failure>;

/// Decides what to ask now.
pub(super) fn next_asks<P: Copy>(
    job: &mut Job,
    peers: &Peers<P>,
    estimates: &Estimates,
    position: Position,
) -> Plan {
    let asks = choose_layer(job, peers, estimates, position)?;
    asks.iter().for_each(|ask| job.start_awaiting(ask));
    Ok(asks)
}

/// Uses the shares if they will do, since a part of a block is then cheap, and parity if not.
fn choose_layer<P: Copy>(
    job: &mut Job,
    peers: &Peers<P>,
    estimates: &Estimates,
    position: Position,
) -> Plan {
    let is_new = job.rounds == 0 && job.body.is_none();
    job.parity.engaged |= job.uses_parity_alone() || (is_new && sees_a_hole(job, peers));
    let mut parity_may_come = false;
    if job.parity.engaged {
        match parity::plan::next_asks(job, peers, estimates) {
            plan if job.uses_parity_alone() => return plan,
            Ok(asks) if !asks.is_empty() || job.parity.is_awaiting() => return Ok(asks),
            plan => parity_may_come = plan.is_ok(),
        }
    }
    let plan = plan_shares(job, peers, estimates, position);
    let is_stuck = match &plan {
        Err(failure) => {
            matches!(failure, Failure::Manifest { .. } | Failure::Transactions { .. })
        }
        // Parity moves the whole block, so for a part of one it is better to wait.
        Ok(asks) => {
            let is_idle = asks.is_empty() && job.awaited + job.awaited_singles == 0;
            let is_urgent = matches!(job.target.goal, Goal::Block(_) | Goal::Transaction(_));
            is_idle && is_urgent && !job.uses(Strategy::Whole) && peers.is_anyone_late()
        }
    };
    if is_stuck && parity_may_come {
        return Ok(Vec::new());
    }
    if is_stuck
        && !job.parity.engaged
        && let Ok(asks) = parity::plan::next_asks(job, peers, estimates)
    {
        job.parity.engaged = true;
        return Ok(asks);
    }
    plan
}

/// Whether the adverts show that a whole block is to be had from parity, and not from sectors.
fn sees_a_hole<P: Copy>(job: &Job, peers: &Peers<P>) -> bool {
    matches!(job.target.goal, Goal::Block(strategy) if strategy != Strategy::Whole)
        && parity::plan::has_enough_pieces(job, peers)
        && !Availability::new(job, peers, 0).reach.is_superset(&job.early.needed)
}

fn plan_shares<P: Copy>(
    job: &mut Job,
    peers: &Peers<P>,
    estimates: &Estimates,
    position: Position,
) -> Plan {
    Ok(match &job.body {
        None => {
            let early_asks = early::plan(job, peers, estimates, position);
            let mut asks = plan_single(job, peers, estimates, &early_asks)?;
            job.rounds += u32::from(!asks.is_empty());
            asks.extend(early_asks);
            asks
        }
        Some(_) if job.awaited > 0 && job.unwaved.is_empty() => Vec::new(),
        Some(body) => {
            let availability = Availability::new(job, peers, body.decoder.symbols());
            let missing = body.missing().collect();
            let asks = Planner { job, body, peers, position, availability, missing }.plan()?;
            if job.uses(Strategy::Fountain) {
                asks.iter().for_each(|ask| job.unwaved -= job.sectors(&ask.indices));
            }
            job.rounds += u32::from(!asks.is_empty());
            asks
        }
    })
}

/// Asks for something that comes in one piece: the manifest, a proof or the whole block. A
/// peer that must read the block anyway, for one of the `others`, goes first.
fn plan_single<P: Copy>(
    job: &Job,
    peers: &Peers<P>,
    estimates: &Estimates,
    others: &[Ask],
) -> Plan {
    if job.awaited_singles > 0 || job.early.has_proof() {
        return Ok(Vec::new());
    }
    let (height, sector) = (job.target.id.height, manifest_sector(job.hash()));
    let whole = job.uses(Strategy::Whole);
    let mut hopeful = false;
    let mut ready: Vec<(bool, Duration, usize)> = Vec::new();
    for (peer, holdings) in peers.remaining() {
        let in_share =
            !whole && (holdings.drawn_at(height) || holdings.sectors_at(height).contains(sector));
        let declined = job.notes.get(&peer).is_some_and(|note| note.declined);
        if declined || !(in_share || holdings.whole_at(height)) {
            continue;
        }
        match peers.standing(peer) {
            Standing::Ready => {
                let cost = peers.cost(peer) + WHOLE_COST * u32::from(!in_share);
                ready.push((others.iter().all(|ask| ask.peer != peer), cost, peer));
            }
            _ => hopeful = true,
        }
    }
    if ready.is_empty() && !hopeful {
        return Err(if whole { Failure::NoWholeCopy } else { Failure::Manifest { sector } });
    }
    let (sectors, typical_block) = (job.early.provable, estimates.typical_block());
    // While the link is unmeasured, the manifest's arrival tells how long to wait for the rest.
    let apart = !others.is_empty()
        && matches!(job.target.goal, Goal::Block(_))
        && !estimates.knows_the_rate();
    let (want, count, expected_bytes) = match whole {
        true => (Want::Block, 1, typical_block),
        false => {
            let count = (job.rounds as usize).clamp(1, MAX_MANIFEST_PEERS);
            let most = if sectors.is_some() { PROOF_BYTES } else { usize::MAX };
            (Want::Manifest, count, most.min(256 + typical_block / 16))
        }
    };
    if ready.len() > count {
        ready.select_nth_unstable(count);
    }
    let ask = |&(_, _, peer)| Ask {
        sectors,
        apart,
        expected_bytes,
        ..job.ask(want, (peer, Vec::new()), 0)
    };
    Ok(ready.iter().take(count).map(ask).collect())
}

/// Plans a round for a job that has its manifest.
struct Planner<'a, P> {
    job: &'a Job,
    body: &'a Body,
    peers: &'a Peers<P>,
    position: Position,
    availability: Availability,
    missing: Vec<u32>,
}

impl<P: Copy> Planner<'_, P> {
    fn plan(&self) -> Plan {
        if let Goal::Transaction(txid) = self.job.target.goal {
            return self.lookup(txid);
        }
        self.check_reach()?;
        let mut asks = self.wave();
        if self.job.awaited > 0 || !asks.is_empty() {
            return Ok(asks);
        }
        asks = if self.job.uses(Strategy::OneShot) { self.one_shot() } else { self.top_up() };
        if asks.is_empty() && !self.availability.hopeful {
            return Err(self.lacking(&self.missing));
        }
        Ok(asks)
    }

    /// Fails at once, before more is downloaded, if all the holders together could not finish.
    fn check_reach(&self) -> Result<(), Failure> {
        let may_give = |index| self.availability.may_give(self.job, index);
        if self.job.awaited > 0 || self.missing.iter().all(|&index| may_give(index)) {
            return Ok(());
        }
        let mut stuck = self.body.decoder.unlock(may_give).stuck;
        stuck.retain(|index| self.missing.binary_search(index).is_ok());
        if stuck.is_empty() { Ok(()) } else { Err(self.lacking(&stuck)) }
    }

    fn lacking(&self, indices: &[u32]) -> Failure {
        Failure::Transactions {
            missing: indices.len() as u32,
            total: self.body.decoder.symbols(),
            sectors: Box::new(self.job.sectors(indices)),
        }
    }

    fn share_out(&self, indices: &[u32]) -> impl Iterator<Item = Portion> + use<P> {
        self.availability.share_out(self.job, self.peers, indices).into_iter()
    }

    fn plain(&self, portion: Portion) -> Ask {
        let count = portion.1.len();
        self.job.ask(Want::Plain, portion, count)
    }

    /// Splits a lone fountain's top-up into requests that travel side by side.
    fn in_pieces(&self, (peer, indices): Portion) -> Vec<Ask> {
        if self.position != Position::Only || !self.job.uses(Strategy::Fountain) {
            return vec![self.plain((peer, indices))];
        }
        let pieces = indices.len().div_ceil(TOP_UP_PIECE).min(MAX_OPEN_REQUESTS);
        // Dealt out in turn, since large transactions often lie side by side.
        let piece = |first| indices.iter().copied().skip(first).step_by(pieces).collect();
        (0..pieces).map(|first| Ask { apart: true, ..self.plain((peer, piece(first))) }).collect()
    }

    /// A wave needs only the manifest, so one that was refused goes elsewhere without waiting.
    fn wave(&self) -> Vec<Ask> {
        let ask = |portion: Portion| {
            let count = portion.1.len();
            let ask = if count < MIN_WAVE {
                self.plain(portion)
            } else {
                let max_bytes = (count * WAVE_BYTES_PER_TRANSACTION) as u32;
                Ask { max_bytes, ..self.job.ask(Want::Wave, portion, wave_size(count)) }
            };
            Ask { round_trip: self.body.round_trip + 1, ..ask }
        };
        self.share_out(&self.job.within(&self.missing, self.job.unwaved)).map(ask).collect()
    }

    /// Asks for the fewest uncoded transactions that release the rest: all of them, if no codewords
    /// are waiting.
    fn top_up(&self) -> Vec<Ask> {
        let sectors = self.availability.ready_sectors();
        let by_sector = |index| sectors.contains(self.job.sector(index));
        let by_name = |index| {
            let ready = |&peer: &usize| self.peers.standing(peer) == Standing::Ready;
            self.availability.named_holder(index).filter(ready)
        };
        let available = |index| by_sector(index) || by_name(index).is_some();
        let (chosen, stuck): (Vec<_>, Vec<_>) = if self.job.uses(Strategy::Fountain) {
            let unlock = self.body.decoder.unlock(available);
            (unlock.ask, unlock.stuck)
        } else {
            self.missing.iter().partition(|&&index| available(index))
        };

        let mut named: BTreeMap<usize, Vec<u32>> = BTreeMap::new();
        for &index in chosen.iter().filter(|&&index| !by_sector(index)) {
            by_name(index).into_iter().for_each(|peer| named.entry(peer).or_default().push(index));
        }
        let mut asks: Vec<_> =
            self.share_out(&chosen).chain(named).flat_map(|it| self.in_pieces(it)).collect();
        if !stuck.is_empty() {
            // An advert does not say what a drawn share has. K of them nearly always cover a block.
            let count = self.body.decoder.symbols() as usize + 16;
            let survey = |&peer| self.job.ask(Want::Inventory, (peer, self.missing.clone()), 0);
            asks.extend(self.availability.unsurveyed.iter().take(count).map(survey));
        }
        asks
    }

    /// The paper's scheme. Nobody is told what is missing: there are only more codewords.
    fn one_shot(&self) -> Vec<Ask> {
        // A tenth more in the second round, and twice as many in each round after.
        let more = |n: usize| (n << self.job.rounds.min(4)) / 20 + 2;
        let enough = |n: usize| n + n / 8 + n.isqrt();
        let padded = |ask: Ask| Ask { expected_bytes: 5 * ask.expected_bytes, ..ask };

        if !self.availability.unsurveyed.is_empty() {
            let all = &self.body.wanted;
            let short = enough(all.len()).saturating_sub(self.job.tally.codewords as usize);
            let sum = |&peer| padded(self.job.ask(Want::Sum, (peer, all.clone()), 1));
            return self
                .availability
                .unsurveyed
                .iter()
                .take(short.max(more(all.len())))
                .map(sum)
                .collect();
        }
        let covered = self.covered();
        let unfinished = |(_, indices): &Portion| {
            indices.iter().any(|&index| !self.body.decoder.is_known(index))
        };
        let spray = |portion: Portion| {
            let again = self.job.within(&portion.1, covered).len();
            let count = enough(portion.1.len() - again) + more(again);
            padded(self.job.ask(Want::Spray, portion, count))
        };
        self.share_out(&self.body.needed).filter(unfinished).map(spray).collect()
    }

    /// One holder of each sector searches first. "Not here" cannot be proven, so then all do.
    fn lookup(&self, txid: Txid) -> Plan {
        let mut portions: Vec<Portion> = match self.job.rounds {
            0 => self.share_out(&self.missing).collect(),
            _ => {
                let offers = self.availability.offers.iter();
                let all = offers.map(|o| (o.peer, self.job.within(&self.missing, o.sectors)));
                all.filter(|(_, indices)| !indices.is_empty()).take(MAX_LOOKUP_PEERS).collect()
            }
        };
        if portions.is_empty() {
            let drawn = self.availability.unsurveyed.iter().take(MAX_LOOKUP_PEERS);
            portions.extend(drawn.map(|&peer| (peer, self.missing.clone())));
        }
        if portions.is_empty() {
            let unsearched = self.job.within(&self.missing, SectorSet::ALL - self.covered());
            let may_give = |&index: &u32| self.availability.may_give(self.job, index);
            if unsearched.is_empty() && !self.missing.iter().any(may_give) {
                return Err(Failure::NotInBlock(txid));
            } else if !self.availability.hopeful || !self.missing.iter().any(may_give) {
                return Err(self.lacking(&unsearched));
            }
        }
        Ok(portions.into_iter().map(|portion| self.job.ask(Want::Lookup, portion, 1)).collect())
    }

    fn covered(&self) -> SectorSet {
        self.job.notes.values().fold(SectorSet::EMPTY, |all, note| all | note.covered)
    }
}
