//! The outputs that each block spends, for blocks whose undo data bitcoind has pruned.
//!
//! No header commits to them, and a wrong one would hide a spend from a wallet in silence. So they
//! never come from a peer: the node replays checked blocks from genesis against a table of unspent
//! outputs. Keeping every result would take over 100 GB, so a table keeps only its latest, and
//! follows one indexer up the chain. There are two tables, for two indexers.
//!
//! | Case | What happens |
//! |---|---|
//! | The result is not ready | The request waits for 10 s, and then gets 503 with the height reached. The replay goes on |
//! | The client goes through the chain | The replay keeps up to 256 blocks or 32 MiB ahead, and the client gets its blocks from it, so each is fetched once |
//! | The client goes back | The last 2,048 results are kept |
//! | It goes back further, or a second indexer starts | A second table replays from genesis. A third client gets 503 until a table has had no request for 10 minutes |
//! | A stop or a crash | The table is saved at a stop and at least every 5 minutes, and goes on from there |
//! | A reorganisation | Up to 288 blocks are taken back. After a deeper one the replay starts again |
//! | Too little room, or a block that cannot be had | `replay-stalled`. The replay needs 20 GB on mainnet, or else the chain's size, and leaves 512 MiB free |
//! | The table is damaged, or has not been used for 14 days | It is removed. You may also delete `replay/` while the node is stopped |
//! | A block spends over 3 MiB of outputs | `.json` is refused, and the other forms work |

mod changes;
mod choice;
mod folder;
mod pass;
mod store;
mod table;
mod worker;

use std::path::Path;
use std::time::{Duration, Instant};

use bytes::Bytes;
use dsn_chain::{Block, BlockId};
use dsn_node::Node;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;

use self::choice::{Choice, choose};
use self::folder::Folder;
use self::pass::{NEAR, Pass, State};

const FOLDER: &str = "replay";
const TABLES: usize = 2;
/// How long a request waits before it is told to come back. electrs comes back only 100 times.
const PATIENCE: Duration = Duration::from_secs(10);
/// One transaction, which spends nothing.
const SPENT_BY_GENESIS: &[u8] = &[1, 0];

/// Why there is no result.
pub(crate) enum Miss {
    /// It is on its way, or may be.
    Later(String),
    Never(&'static str),
}

pub(crate) struct Replay {
    node: Node,
    passes: [Pass; TABLES],
    /// Held while a request picks a table and sets its goal.
    choosing: Mutex<()>,
}

impl Replay {
    pub(crate) fn new(node: Node, data_dir: &Path) -> Self {
        let dir = |number: usize| data_dir.join(FOLDER).join(number.to_string());
        let passes = std::array::from_fn(|number| Pass::new(number, node.clone(), dir(number)));
        Self { node, passes, choosing: Mutex::new(()) }
    }

    /// Does the work that requests ask for, and removes tables that have long been unused.
    pub(crate) async fn run(&self) {
        join_all(self.passes.iter().map(Pass::run)).await;
    }

    /// Saves the tables. [`run`](Self::run) must have stopped.
    pub(crate) async fn close(&self) {
        for pass in &self.passes {
            if let Err(error) = pass.with_folder(Folder::close).await {
                tracing::warn!("the replay will go on from an earlier block: {error}");
            }
        }
    }

    /// What the block spent, in the binary form of `/rest/spenttxouts`.
    pub(crate) async fn spent(&self, id: BlockId) -> Result<Bytes, Miss> {
        let (base, is_best) =
            self.node.headers(|chain| (chain.base(), chain.id_at(id.height) == Some(id)));
        if id.height == 0 {
            return Ok(Bytes::from_static(SPENT_BY_GENESIS));
        } else if base.height > 0 {
            return Err(Miss::Never("this node's history starts at a checkpoint"));
        }
        for pass in &self.passes {
            drop(pass.state.subscribe().wait_for(|state| state.is_known).await);
        }
        if !is_best {
            return self.spent_by_stale(id).await;
        }
        let pass = self.assign(id.height).ok_or_else(|| {
            Miss::Later(format!("the chain is being replayed for {TABLES} other clients"))
        })?;
        let found = async {
            let mut states = pass.state.subscribe();
            loop {
                let (recent, tip) = {
                    let state = states.borrow_and_update();
                    (state.recent(id).map(|(_, spent)| spent.clone()), state.tip)
                };
                let stored = match recent {
                    None if tip.height >= id.height => {
                        pass.with_folder(move |it| it.spent(id)).await
                    }
                    recent => Ok(recent),
                };
                match stored.transpose() {
                    Some(settled) => return settled.map_err(Miss::Later),
                    None => drop(states.changed().await),
                }
            }
        };
        timeout(PATIENCE, found).await.unwrap_or_else(|_| Err(Miss::Later(progress(pass))))
    }

    /// The block, if a replay has just read it or is about to. The error says that it is late.
    pub(crate) async fn block(&self, id: BlockId) -> Option<Result<Block, String>> {
        let is_next = |state: &State| {
            let is_in_step = !state.standing().is_idle && state.goal <= state.tip.height + NEAR;
            is_in_step && (state.tip.height + 1..=state.goal + NEAR).contains(&id.height)
        };
        let has_it = |state: &State| state.recent(id).is_some() || is_next(state);
        let is_best = self.node.headers(|chain| chain.id_at(id.height) == Some(id));
        let pass = self.passes.iter().find(|pass| is_best && has_it(&pass.state.borrow()))?;
        pass.state.send_modify(|state| state.goal = state.goal.max(id.height));
        let mut states = pass.state.subscribe();
        match timeout(PATIENCE, states.wait_for(|state| state.tip.height >= id.height)).await {
            Ok(state) => state.ok()?.recent(id).map(|(block, _)| Ok(block.clone())),
            Err(_) => Some(Err(progress(pass))),
        }
    }

    /// The swarm keeps only the best chain, so another block's result exists only if it was on that.
    async fn spent_by_stale(&self, id: BlockId) -> Result<Bytes, Miss> {
        for pass in &self.passes {
            if let Some(spent) =
                pass.with_folder(move |it| it.spent(id)).await.map_err(Miss::Later)?
            {
                return Ok(spent);
            }
        }
        Err(Miss::Never("it is not on the best chain"))
    }

    /// Picks the table for a request, and has it go on to `height`.
    fn assign(&self, height: u32) -> Option<&Pass> {
        let _turn = self.choosing.lock();
        let choice =
            choose(&self.passes.each_ref().map(|it| it.state.borrow().standing()), height)?;
        let (Choice::Use(number) | Choice::Restart(number)) = choice;
        self.passes[number].state.send_modify(|state| {
            if matches!(choice, Choice::Restart(_)) {
                (state.must_restart, state.tip, state.goal) =
                    (true, self.node.network().genesis(), 0);
            }
            (state.goal, state.asked) = (state.goal.max(height), Some(Instant::now()));
        });
        Some(&self.passes[number])
    }
}

fn progress(pass: &Pass) -> String {
    let state = pass.state.borrow();
    let stuck = state.error.as_ref().map(|error| format!(", and is stuck: {error}"));
    format!("the replay has reached block {}{}", state.tip.height, stuck.unwrap_or_default())
}
