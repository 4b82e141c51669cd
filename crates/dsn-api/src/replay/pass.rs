//! One replay of the chain: the task that feeds a table, and what it shares with requests.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::Bytes;
use dsn_chain::{Block, BlockId};
use dsn_node::{Node, ReplayStatus};
use tokio::sync::watch;
use tracing::{info, warn};

use super::choice::Standing;
use super::folder::Folder;
use super::table::{TableError, UNDO_DEPTH};
use super::worker::Worker;

/// A client with several requests open asks out of order, by up to this many blocks.
pub(super) const NEAR: u32 = 32;
/// How far the replay runs ahead of its client.
const AHEAD_BLOCKS: u32 = 256;
const AHEAD_BYTES: usize = 32 << 20;
/// The most memory for blocks and results that the client is about to ask for.
const RECENT_BYTES: usize = 80 << 20;
/// With no request for this long, the table is free for another client.
const IDLE_AFTER: Duration = Duration::from_secs(600);
/// With nothing to do for this long, the table is saved and closed.
const CLOSE_AFTER: Duration = Duration::from_secs(30);
const REVIEW_EVERY: Duration = Duration::from_secs(3600);
const RETRY_AFTER: Duration = Duration::from_secs(2);

pub(super) struct Pass {
    number: usize,
    node: Node,
    worker: Worker<Folder>,
    pub(super) state: watch::Sender<State>,
}

pub(super) struct State {
    /// Whether the folder has been looked at since the start.
    pub(super) is_known: bool,
    pub(super) tip: BlockId,
    /// The highest block that has been asked for.
    pub(super) goal: u32,
    pub(super) asked: Option<Instant>,
    /// The table is to be removed before anything else. Meanwhile `tip` is genesis.
    pub(super) must_restart: bool,
    pub(super) error: Option<String>,
    disk_bytes: u64,
    /// The blocks around the goal, each with what it spent. The client gets its blocks from here
    /// too, so that each is recovered once.
    recent: VecDeque<(Block, Bytes)>,
}

fn bytes_of((block, spent): &(Block, Bytes)) -> usize {
    block.bytes().len() + spent.len()
}

impl State {
    pub(super) fn standing(&self) -> Standing {
        let is_idle = self.asked.is_none_or(|asked| asked.elapsed() > IDLE_AFTER);
        Standing { height: self.tip.height, goal: self.goal, is_idle }
    }

    pub(super) fn recent(&self, id: BlockId) -> Option<&(Block, Bytes)> {
        self.recent.iter().find(|(block, _)| block.id() == id)
    }

    fn wants_more(&self) -> bool {
        let ahead = self.recent.iter().filter(|(block, _)| block.id().height > self.goal);
        let may_run_ahead = !self.recent.is_empty()
            && self.tip.height < self.goal + AHEAD_BLOCKS
            && ahead.map(bytes_of).sum::<usize>() < AHEAD_BYTES;
        self.tip.height < self.goal || may_run_ahead
    }

    fn add(&mut self, block: Block, spent: Bytes) {
        self.recent.retain(|(it, _)| it.id().height < block.id().height);
        self.recent.push_back((block, spent));
        let mut bytes: usize = self.recent.iter().map(bytes_of).sum();
        while let Some(gone) = self.recent.pop_front_if(|(oldest, _)| {
            oldest.id().height + NEAR < self.goal || bytes > RECENT_BYTES
        }) {
            bytes -= bytes_of(&gone);
        }
    }
}

enum Step {
    Restart,
    Undo,
    Apply { id: BlockId, may_undo: bool },
}

impl Pass {
    pub(super) fn new(number: usize, node: Node, dir: PathBuf) -> Self {
        let state = State {
            is_known: false,
            tip: node.network().genesis(),
            goal: 0,
            asked: None,
            must_restart: false,
            error: None,
            disk_bytes: 0,
            recent: VecDeque::new(),
        };
        let worker = Worker::start(Folder::new(node.clone(), dir));
        Self { number, node, worker, state: watch::Sender::new(state) }
    }

    /// Works on the folder off the async threads.
    pub(super) async fn with_folder<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Folder) -> Result<T, TableError> + Send + 'static,
    ) -> Result<T, String> {
        let done = self.worker.queue(work).await.await;
        done.or(Err("its thread has ended; restart the node"))?.map_err(|error| error.to_string())
    }

    /// Does `work`, and publishes where that has left the table together with any new result.
    async fn change(
        &self,
        work: impl FnOnce(&mut Folder) -> Result<Option<(Block, Bytes)>, TableError> + Send + 'static,
    ) -> Result<(), String> {
        let (done, tip, disk_bytes) =
            self.with_folder(|folder| Ok((work(folder), folder.tip, folder.disk_bytes))).await?;
        let replayed = done.as_ref().ok().cloned().flatten();
        self.state.send_modify(|state| {
            (state.is_known, state.disk_bytes) = (true, disk_bytes);
            if !state.must_restart {
                state.tip = tip;
                replayed.into_iter().for_each(|(block, spent)| state.add(block, spent));
            }
        });
        done.map(drop).map_err(|error| error.to_string())
    }

    pub(super) async fn run(&self) {
        let (mut requests, mut tips) = (self.state.subscribe(), self.node.tips());
        let mut reviewed: Option<Instant> = None;
        loop {
            let done = if let Some(step) = self.next_step() {
                self.take(step).await
            } else if reviewed.is_none_or(|at| at.elapsed() > REVIEW_EVERY) {
                reviewed = Some(Instant::now());
                self.change(|folder| folder.review().map(|()| None)).await
            } else {
                tokio::select! {
                    _ = requests.changed() => continue,
                    Ok(()) = tips.changed() => continue,
                    () = tokio::time::sleep(CLOSE_AFTER) => self.rest().await,
                }
            };
            self.report(done.as_ref().err());
            if done.is_err() {
                tokio::time::sleep(RETRY_AFTER).await;
            }
        }
    }

    fn next_step(&self) -> Option<Step> {
        let state = self.state.borrow();
        if state.must_restart {
            return Some(Step::Restart);
        }
        // What fails is tried again only for as long as somebody waits for it.
        if state.goal == 0 || (state.error.is_some() && state.standing().is_idle) {
            return None;
        }
        self.node.headers(|chain| {
            if chain.id_at(state.tip.height) != Some(state.tip) {
                // A node whose headers are still coming has not left the table's branch.
                let is_left = chain.locate(&state.tip.hash).is_some()
                    || chain.id_at(state.tip.height).is_some();
                return is_left.then_some(Step::Undo);
            }
            let id = chain.id_at(state.tip.height + 1).filter(|_| state.wants_more())?;
            Some(Step::Apply { id, may_undo: id.height + UNDO_DEPTH > chain.tip()?.height })
        })
    }

    async fn take(&self, step: Step) -> Result<(), String> {
        match step {
            Step::Restart => {
                self.with_folder(Folder::remove).await?;
                self.state.send_modify(|state| state.must_restart = false);
                Ok(())
            }
            Step::Undo => self.change(|folder| folder.undo().map(|()| None)).await,
            Step::Apply { id, may_undo } => {
                let block = self.node.block_of_walk(id, &[]).await.map_err(|it| it.to_string())?;
                self.change(move |it| Ok(it.apply(&block, may_undo)?.map(|spent| (block, spent))))
                    .await?;
                if id.height == 1 {
                    info!(
                        "replaying the chain from genesis, for a client that needs spent outputs"
                    );
                }
                Ok(())
            }
        }
    }

    async fn rest(&self) -> Result<(), String> {
        self.state.send_modify(|state| {
            state.recent.clear();
            state.goal = if state.standing().is_idle { 0 } else { state.goal };
        });
        self.change(|folder| folder.close().map(|()| None)).await
    }

    fn report(&self, error: Option<&String>) {
        self.state.send_if_modified(|state| {
            if let Some(error) = error.filter(|_| state.error.is_none()) {
                warn!("the replay is stuck at block {}: {error}", state.tip.height);
            }
            state.error = error.cloned();
            let mut status = ReplayStatus::default();
            (status.height, status.goal) = (state.tip.height, state.goal);
            (status.disk_bytes, status.error) = (state.disk_bytes, error.cloned());
            self.node
                .show_replay(self.number, Some(status).filter(|it| *it != ReplayStatus::default()));
            false
        });
    }
}
