//! Who takes part in a simulated year.

use std::{fmt, ops::RangeInclusive};

use dsn_policy::{
    Factor,
    budget::{Budget, MAINNET_HEIGHT},
};
use rand::{RngExt, rngs::SmallRng};

use super::crowd;

/// A swarm to run for some days.
#[derive(Clone, Debug)]
pub struct Year {
    /// The number of DSNs.
    pub peers: u32,
    /// How large they are.
    pub disks: Disks,
    /// With `None` they are a named swarm, and each chooses its placement. Otherwise they all take
    /// sectors, and this many further nodes take parity.
    pub parity: Option<u32>,
    /// The part of them that has a source of whole blocks outside the swarm.
    pub sources: f64,
    /// The identities of one operator, who was there first.
    pub crowd: u32,
    /// The networks that those are in.
    pub crowd_networks: u32,
    /// The day on which they all vanish.
    pub crowd_days: u32,
    /// How long to run.
    pub days: u32,
}

/// The sizes of the peers.
#[derive(Clone, Debug)]
pub enum Disks {
    /// All have this factor, and no budget.
    Factor(Factor),
    /// Each has a budget of bytes in this range. Every doubling is as likely as any other.
    Budgets(RangeInclusive<u64>),
}

impl Year {
    /// A named swarm in which half of the peers have a source, with no crowd.
    pub fn new(peers: u32, disks: Disks, days: u32) -> Self {
        let (parity, crowd_networks) = (None, crowd::NETWORKS);
        Self { peers, disks, parity, sources: 0.5, crowd: 0, crowd_networks, crowd_days: 90, days }
    }
}

impl Disks {
    /// The factor and the budget of one peer. A budget that fits no run takes the shortest.
    pub(super) fn draw(&self, rng: &mut SmallRng) -> (Factor, Option<Budget>) {
        match self {
            Self::Factor(factor) => (*factor, None),
            Self::Budgets(range) => {
                let (least, most) = (*range.start() as f64, *range.end() as f64);
                let budget = Budget((least * (most / least).powf(rng.random())) as u64);
                let factor = budget.mainnet_factor(0..=MAINNET_HEIGHT, None);
                (factor.or(Factor::all().last()).unwrap_or(Factor::ONE), Some(budget))
            }
        }
    }
}

impl fmt::Display for Year {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} peers", self.peers)?;
        if let Some(parity @ 1..) = self.parity {
            write!(f, " and {parity} parity nodes")?;
        }
        match &self.disks {
            Disks::Factor(factor) => write!(f, " at factor {factor}")?,
            Disks::Budgets(range) => {
                let [least, most] = [range.start(), range.end()].map(|it| it / 1_000_000_000);
                write!(f, " with {least} to {most} GB")?;
            }
        }
        match self.crowd {
            0 => Ok(()),
            crowd => write!(f, ", and {crowd} identities in {} networks", self.crowd_networks),
        }
    }
}
