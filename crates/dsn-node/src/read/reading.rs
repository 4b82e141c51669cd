//! Getting a batch of blocks, or parts of them, from wherever they are nearest.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_chain::BlockId;
use dsn_recovery::{Failure, Goal, Output, Recovery, Report, Target};
use libp2p::PeerId;

use super::{
    fetch::{Done, Fetch, Fetcher},
    holder_news::HolderNews,
    local::Local,
};
use crate::{
    net::{Levels, Need},
    peers::{Holders, Neighbour},
};

/// Batches that run side by side, so that one is decoded while others wait for the network.
pub(crate) const LANES: usize = 4;
/// Blocks that are read on a blocking thread are handed over once they come to this much, or have
/// taken this long.
const HANDFUL_BYTES: usize = 2 << 20;
const HANDFUL_TIME: Duration = Duration::from_millis(20);
/// A header travels ahead of its block. Somebody who asks in between waits this long at most, while
/// the block is looked for again at these intervals.
const NEW_BLOCK_WAIT: Duration = Duration::from_secs(10);
const NEW_BLOCK_RETRY: Duration = Duration::from_millis(200);

/// One block to get something of. Wherever the whole block is at hand, that is the answer.
#[derive(Clone, Copy)]
pub(crate) struct Ask {
    pub id: BlockId,
    /// What to ask the swarm for. With `None` a remote source is asked instead.
    pub goal: Option<Goal>,
    /// What to ask the swarm for if that fails.
    pub second_try: Option<Goal>,
}

impl Ask {
    pub(crate) fn new(id: BlockId, goal: Goal) -> Self {
        Self { id, goal: Some(goal), second_try: None }
    }
}

/// What came of an [`Ask`].
pub(crate) struct Answer {
    pub id: BlockId,
    pub result: Result<Output, Miss>,
    pub report: Report<PeerId>,
    /// `local`, `swarm`, or the name of a remote source.
    pub source: &'static str,
    /// Whether it took a recovery or a download, as a whole block at hand does not.
    pub is_recovered: bool,
}

/// Why there is no answer.
pub(crate) enum Miss {
    /// The block is not among the headers.
    UnknownBlock,
    Swarm(Failure),
    /// The swarm was not asked, and no source gave it.
    NoSource,
    /// The monthly cap on downloads leaves nothing for it.
    Capped,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Single,
    Range,
    Filling,
}

#[derive(Clone)]
pub(crate) struct Reader {
    pub local: Arc<Local>,
    pub fetcher: Fetcher,
}

impl Reader {
    /// Starts reading one thing for somebody who is waiting.
    pub(crate) fn read(&self, ask: Ask) -> Reading {
        Reading::new(self.clone(), vec![ask], Purpose::Single)
    }

    /// Starts reading a part of a range.
    pub(crate) fn read_ahead(&self, asks: Vec<Ask>) -> Reading {
        Reading::new(self.clone(), asks, Purpose::Range)
    }

    /// Starts reading for the node's own disk. It spares the holders' round trips rather than time,
    /// leaves the cache alone, and also asks holders that turn up meanwhile.
    pub(crate) fn fill(&self, asks: Vec<Ask>) -> Reading {
        Reading::new(self.clone(), asks, Purpose::Filling)
    }

    /// Reads one thing. `None` if the node is stopping.
    pub(crate) async fn one(&self, ask: Ask) -> Option<Answer> {
        let mut reading = self.read(ask);
        loop {
            if let Some(answer) = reading.next().await?.pop() {
                return Some(answer);
            }
        }
    }
}

/// The asks of a batch, by the next place to try.
#[derive(Default)]
struct Queues {
    local: VecDeque<Ask>,
    swarm: Vec<(BlockId, Target)>,
    remote: VecDeque<(BlockId, Miss, Report<PeerId>)>,
    second_tries: HashMap<BlockId, Goal>,
    /// New blocks that nobody had yet.
    too_early: Vec<Ask>,
}

/// A batch under way. Dropping it ends it.
pub(crate) struct Reading {
    reader: Reader,
    purpose: Purpose,
    is_bulk: bool,
    queues: Queues,
    fetch: Option<Fetch>,
    began: Instant,
    /// The asks that may turn out to be too early.
    newest: Vec<Ask>,
}

impl Reading {
    fn new(reader: Reader, asks: Vec<Ask>, purpose: Purpose) -> Self {
        let second_tries = asks.iter().filter_map(|it| Some((it.id, it.second_try?))).collect();
        let is_bulk = purpose == Purpose::Filling || asks.len() > 1;
        let (horizon, own) = (reader.local.chain.horizon(), reader.fetcher.view.disk.snapshot());
        let is_new = |Ask { id, .. }: &&Ask| {
            purpose != Purpose::Filling
                && id.height > horizon
                && !own.holdings.anything_at(id.height)
        };
        let newest = asks.iter().filter(is_new).copied().collect();
        let queues = Queues { local: asks.into(), second_tries, ..Queues::default() };
        Self { reader, purpose, is_bulk, queues, fetch: None, began: Instant::now(), newest }
    }

    /// The recovery from the swarm, while there is one.
    pub(crate) fn recovery(&self) -> Option<&Recovery<PeerId>> {
        self.fetch.as_ref()?.recovery()
    }

    /// Waits until something happens, and returns the answers that it brought, which may be none.
    /// `None` once every ask has been answered, or if the node is stopping.
    pub(crate) async fn next(&mut self) -> Option<Vec<Answer>> {
        loop {
            if let Some(fetch) = &mut self.fetch {
                match fetch.next().await {
                    Some(done) => return Some(self.sort_out(done)),
                    None => self.fetch = None,
                }
            } else if !self.queues.local.is_empty() {
                let (is_bulk, purpose) = (self.is_bulk, self.purpose);
                let levels = self.reader.fetcher.net.allowance.levels();
                let read =
                    move |it: &mut Queues, local: &Local| it.local(local, is_bulk, purpose, levels);
                return self.handful(read).await;
            } else if !self.queues.swarm.is_empty() {
                self.fetch = Some(self.start_fetch().await?);
            } else if !self.queues.remote.is_empty() {
                return self.handful(Queues::remote).await;
            } else if !self.queues.too_early.is_empty() {
                tokio::time::sleep(NEW_BLOCK_RETRY).await;
                self.queues.local.extend(self.queues.too_early.drain(..));
            } else {
                return None;
            }
        }
    }

    /// Takes the asks of one queue in turn on a blocking thread, until there is enough to hand over.
    async fn handful(
        &mut self,
        mut take: impl FnMut(&mut Queues, &Local) -> Option<Option<Answer>> + Send + 'static,
    ) -> Option<Vec<Answer>> {
        let mut queues = std::mem::take(&mut self.queues);
        let work = self.reader.fetcher.runtime.blocking(&self.reader.local, move |local| {
            let (began, mut bytes, mut answers) = (Instant::now(), 0, Vec::new());
            while bytes < HANDFUL_BYTES
                && began.elapsed() < HANDFUL_TIME
                && let Some(answer) = take(&mut queues, local)
            {
                if let Some(Answer { result: Ok(Output::Block(block)), .. }) = &answer {
                    bytes += block.bytes().len();
                }
                answers.extend(answer);
            }
            (queues, answers)
        });
        let answers;
        (self.queues, answers) = work.await.ok()?;
        Some(answers)
    }

    async fn start_fetch(&mut self) -> Option<Fetch> {
        let (ids, targets): (Vec<_>, _) =
            std::mem::take(&mut self.queues.swarm).into_iter().unzip();
        let fetcher = &self.reader.fetcher;
        let is_long = self.purpose != Purpose::Single;
        let news =
            (self.purpose == Purpose::Filling).then(|| HolderNews::new(fetcher.view.clone()));
        let holders = fetcher.runtime.blocking(&fetcher.view, move |view| -> Holders {
            if ids.iter().all(|id| view.chain.is_best(*id)) {
                return view.holders(is_long);
            }
            // Holdings count only as far as a peer shares this node's best chain. A block off that
            // chain is asked of the peers that have left it too.
            view.neighbours()
                .into_iter()
                .map(Neighbour::on_any_branch)
                .map(|it| it.holder(is_long))
                .collect()
        });
        Some(Fetch::new(fetcher.clone(), targets, holders.await.ok()?, news))
    }

    /// Passes on what the swarm gave, and queues the rest for the next place.
    fn sort_out(&mut self, done: Vec<Done>) -> Vec<Answer> {
        let (local, mut answers) = (&self.reader.local, Vec::new());
        let remote_before = self.queues.remote.len();
        for Done { id, result, report } in done {
            match result.map_err(|failure| (failure, self.queues.second_tries.remove(&id))) {
                Err((_, Some(goal))) => self.queues.local.push_back(Ask::new(id, goal)),
                // A block that is known not to have a transaction need not be downloaded.
                Err((failure, _))
                    if !matches!(failure, Failure::NotInBlock(_)) && local.source_has(id, true) =>
                {
                    self.queues.remote.push_back((id, Miss::Swarm(failure), report));
                }
                Err((Failure::Manifest { .. } | Failure::NoWholeCopy, _))
                    if report.peers.is_empty()
                        && self.began.elapsed() < NEW_BLOCK_WAIT
                        && let Some(ask) = self.newest.iter().find(|it| it.id == id) =>
                {
                    self.queues.too_early.push(*ask);
                }
                result => {
                    // A small block can lie wholly in this node's own share.
                    let source = if report.wire_bytes == 0 { "local" } else { "swarm" };
                    let result = result.map_err(|(failure, _)| Miss::Swarm(failure));
                    answers.push(Answer { id, result, report, source, is_recovered: true });
                }
            }
        }
        if self.queues.remote.len() > remote_before {
            local.sources.expect(&Vec::from_iter(self.queues.remote.iter().map(|(id, ..)| *id)));
        }
        answers
    }
}

impl Queues {
    /// Answers the next ask from this node, or moves it on. `None` if there is no ask left.
    fn local(
        &mut self,
        local: &Local,
        is_bulk: bool,
        purpose: Purpose,
        levels: Levels,
    ) -> Option<Option<Answer>> {
        let Ask { id, goal, .. } = self.local.pop_front()?;
        let answer = |result| Answer {
            id,
            result,
            report: Report::default(),
            source: "local",
            is_recovered: false,
        };
        let block =
            if purpose == Purpose::Filling { local.block_once(id) } else { local.block(id) };
        if let Some(block) = block.or_else(|| local.rebuilt(id)) {
            return Some(Some(answer(Ok(Output::Block(block)))));
        }
        if !levels.may_download(Need::of(id.height, local.chain.tip(), purpose != Purpose::Single))
        {
            return Some(Some(answer(Err(Miss::Capped))));
        }
        match goal.map(|goal| local.target(id, goal)) {
            Some(Some(it)) => self.swarm.push((id, if is_bulk { it.in_bulk() } else { it })),
            Some(None) => return Some(Some(answer(Err(Miss::UnknownBlock)))),
            None => self.remote.push_back((id, Miss::NoSource, Report::default())),
        }
        Some(None)
    }

    /// Answers the next ask from a remote source. `None` if there is no ask left.
    fn remote(&mut self, local: &Local) -> Option<Option<Answer>> {
        let (id, miss, mut report) = self.remote.pop_front()?;
        let (result, source) = match local.source_block(id, true) {
            Some((block, source)) => {
                report.wire_bytes += block.bytes().len() as u64;
                (Ok(Output::Block(block)), source)
            }
            None => match self.second_tries.remove(&id) {
                Some(goal) => {
                    self.local.push_back(Ask::new(id, goal));
                    return Some(None);
                }
                None => (Err(miss), "swarm"),
            },
        };
        Some(Some(Answer { id, result, report, source, is_recovered: true }))
    }
}
