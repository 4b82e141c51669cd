//! Opening a data directory, for a running node or for work without a network.

use std::sync::Arc;

use dsn_policy::planner::ScrubPace;
use dsn_store::Store;

use crate::{
    Config, Error,
    chain::Chain,
    disk::{Contents, Disk, Owner},
    peers::Memory,
};

/// The parts of a node that need no network.
pub(super) struct Opened {
    pub chain: Arc<Chain>,
    pub disk: Arc<Disk>,
    pub memory: Memory,
    /// The secret seed of the node's key.
    pub identity: [u8; 32],
}

/// It blocks.
pub(super) fn open(config: &Config, scrub: Option<ScrubPace>) -> Result<Opened, Error> {
    let store = Arc::new(Store::open(&config.data_dir, config.network, config.checkpoint)?);
    if config.full_index && store.origin().checkpoint.is_some() {
        return Err(Error::IndexAfterCheckpoint);
    }
    let identity = store.identity();
    let chain = Arc::new(Chain::open(store.clone(), config.validator)?);
    let contents = Contents::new(store);
    let memory = Memory::load(&contents, config.network)?;
    let last_live = memory.last_live(config);
    let peers: Vec<_> = last_live.iter().map(|it| it.sighting()).collect();
    let owner = Owner::open(contents, chain.clone(), &config.retention, &peers, scrub)?;
    Ok(Opened { chain, disk: Arc::new(Disk::new(owner)), memory, identity })
}
