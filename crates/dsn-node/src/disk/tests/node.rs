//! The parts of a node that need no network, on a drive in memory.

use std::{sync::Arc, time::Duration};

use bitcoin::hashes::Hash;
use dsn_chain::Block;
use dsn_policy::{Placement, SectorSet, keeper::Sighting, planner::ScrubPace};
use dsn_store::{Store, TestDrive};

use super::blocks::{self, NETWORK};
use crate::{
    Error, Retention,
    chain::{Chain, Trust},
    disk::{Contents, Disk, Item, Owner},
};

/// The scrub reads the real time only to shorten a rest between passes that is longer than the one
/// after a start, so with these two equal it follows the virtual clock alone.
const SCRUB_REST: Duration = Duration::from_secs(150);

pub(super) struct Node {
    pub store: Arc<Store>,
    pub chain: Arc<Chain>,
    pub disk: Disk,
}

impl Node {
    pub(super) fn open(
        drive: &TestDrive,
        wish: &Retention,
        peers: &[Sighting<'_>],
    ) -> Result<Self, Error> {
        let store = Arc::new(drive.open(NETWORK, None)?);
        let chain = Arc::new(Chain::open(store.clone(), false)?);
        let (between_passes, after_start) = (SCRUB_REST, SCRUB_REST);
        let scrub = Some(ScrubPace { bytes_per_second: 1 << 20, between_passes, after_start });
        let owner = Owner::open(Contents::new(store.clone()), chain.clone(), wish, peers, scrub)?;
        Ok(Self { store, chain, disk: Disk::new(owner) })
    }

    /// Gives it the headers that it lacks of `chain`, as a peer would.
    pub(super) fn hear_of(&self, chain: &[Block]) {
        hear_of(&self.chain, self.best(), chain);
    }

    pub(super) fn best(&self) -> &'static [Block] {
        blocks::chain_to(self.chain.tip().unwrap())
    }
}

pub(super) fn hear_of(headers: &Chain, known: &[Block], chain: &[Block]) {
    let new = &chain[blocks::common(chain, known) as usize..];
    headers.add_headers(&Vec::from_iter(new.iter().map(Block::header)), Trust::Peer);
}

/// The `sectors` of `block`, as a recovery gives them.
pub(super) fn share_of(block: &Block, sectors: SectorSet) -> Item {
    let (hash, count) = (block.id().hash.to_byte_array(), block.transaction_count());
    let (keeps, manifest) = Placement::Sectors.selection(sectors, &[0; 32], hash, count);
    Item::Share(block.id(), sectors, block.share(keeps, manifest))
}
