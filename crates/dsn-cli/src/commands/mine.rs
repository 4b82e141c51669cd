//! `dsn node --mine`: a regtest chain that grows by itself.
//!
//! The miner stores nothing. Before each block it follows the node's best chain, so a restart, an
//! import and another miner's blocks are all the same case.
//!
//! - A node with an empty chain and no `--bootstrap` or `--import` first gets 165 blocks: 101 that
//!   mature a coinbase, and 64 of 250 transactions.
//! - Each later block holds the node's mempool and 50 new transactions.
//! - The transactions are signed, spend P2WPKH, P2TR and P2PKH outputs of all ages, and have the
//!   sizes of mainnet's. Their keys are public.
//! - The miner keeps no state. Once the node is synced it builds on the tip, whoever mined that,
//!   with the coins that it finds in the last 1,000 blocks. On a chain of your own it has none, so
//!   its first 100 blocks hold only the mempool. Those blocks fork from whatever your Bitcoin Core
//!   mines next.

use std::{
    collections::VecDeque,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{Context, ensure};
use bitcoin::{
    Block, Transaction, Weight,
    consensus::encode::{deserialize, serialize, serialize_hex},
};
use dsn_chain::{BlockId, Network};
use dsn_node::{Config, Node};
use dsn_testchain::Generator;
use tokio::{task::spawn_blocking, time::MissedTickBehavior};

/// The generated chain: these many blocks of these many transactions, after the funding.
const SEED_BLOCKS: usize = 64;
const SEED_TRANSACTIONS: usize = 250;
/// The generator's own transactions in each later block.
const OWN_TRANSACTIONS: usize = 50;
/// How far back the miner looks for its coins.
const RESCAN_BLOCKS: u32 = 1_000;
/// For how many blocks the miner leaves the inputs of a published payment alone.
const PAYMENT_BLOCKS: usize = 100;
const MEMPOOL_WEIGHT: Weight = Weight::from_wu(3_000_000);

pub(super) struct Miner {
    interval: Duration,
    payment_file: PathBuf,
    /// No chain is expected from elsewhere. A generated one could outweigh it.
    may_seed: bool,
}

/// The generator on some block of the node's chain.
struct Purse {
    generator: Generator,
    payments: VecDeque<Transaction>,
}

impl Miner {
    pub(super) fn new(seconds: u32, config: &Config, importing: bool) -> anyhow::Result<Self> {
        ensure!(
            config.network == Network::Regtest,
            "--mine works only on regtest, not on {}; add --network regtest",
            config.network
        );
        Ok(Self {
            interval: Duration::from_secs(seconds.into()),
            payment_file: config.data_dir.join("payment.hex"),
            may_seed: !importing && config.bootstrap.is_empty() && config.checkpoint.is_none(),
        })
    }

    /// Adds what the node lacks of the generated chain, unless it is on another one.
    pub(super) async fn seed(&self, node: &Node) -> anyhow::Result<()> {
        let Some(tip) = node.headers(|chain| chain.tip()).filter(|_| self.may_seed) else {
            return Ok(());
        };
        let mut generator = Generator::new(0);
        let funding = generator.fund();
        if tip.height as usize >= funding.len() + SEED_BLOCKS {
            return Ok(());
        }
        // The chain is always the same, so a start that was interrupted can be finished.
        let (sender, mut blocks) = tokio::sync::mpsc::channel(2);
        spawn_blocking(move || {
            let full = (0..SEED_BLOCKS).map(|_| generator.mine(SEED_TRANSACTIONS));
            funding.into_iter().chain(full).all(|block| sender.blocking_send(block).is_ok())
        });
        let mut height = 0;
        while let Some(block) = blocks.recv().await {
            height += 1;
            if height <= tip.height && node.id_at(height)?.hash != block.block_hash() {
                return Ok(());
            }
            node.add_block(serialize(&block).into()).await?;
        }
        tracing::info!("generated a chain of {height} blocks");
        Ok(())
    }

    /// Mines until it is dropped, or a write fails.
    pub(super) async fn run(&self, node: &Node) -> anyhow::Result<()> {
        let mut purse = Purse::follow(None, node).await?;
        if !purse.generator.is_funded() {
            tracing::info!("the miner has no coins here until one of its coinbases matures");
        }
        self.publish_payment(node, &mut purse)?;
        if self.interval.is_zero() {
            return std::future::pending().await;
        }

        let mut ticks = tokio::time::interval(self.interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks.reset();
        loop {
            ticks.tick().await;
            purse = Purse::follow(Some(purse), node).await?;
            let waiting = mempool(node).await;
            let given = waiting.len();
            let block;
            (purse, block) = spawn_blocking(move || {
                purse.generator.set_clock(now().as_secs().try_into().unwrap_or(u32::MAX));
                let block = purse.generator.mine_with(waiting, OWN_TRANSACTIONS);
                (purse, block)
            })
            .await?;
            let id = node.add_block(serialize(&block).into()).await.context("cannot mine")?;
            tracing::info!(transactions = block.txdata.len(), "mined block {}", id.height);
            // Until the generator has split a coinbase, a payment would take its only coin.
            if block.txdata.len() > 1 + given {
                self.publish_payment(node, &mut purse)?;
            }
        }
    }

    /// Leaves a transaction for the user to try `dsn send` with.
    fn publish_payment(&self, node: &Node, purse: &mut Purse) -> anyhow::Result<()> {
        if purse.payments.len() >= PAYMENT_BLOCKS {
            purse.payments.pop_front().inspect(|oldest| purse.generator.cancel(oldest));
        }
        if !purse.generator.is_funded() {
            return Ok(());
        }
        let payment = purse.generator.payment();
        node.replace_file(&self.payment_file, false, (serialize_hex(&payment) + "\n").as_bytes())
            .with_context(|| format!("cannot write {}", self.payment_file.display()))?;
        purse.payments.push_back(payment);
        Ok(())
    }
}

impl Purse {
    /// Waits until the node is synced, and brings `known` to its tip.
    async fn follow(known: Option<Self>, node: &Node) -> anyhow::Result<Self> {
        node.synced().await;
        let (base, tip) = node.headers(|chain| (chain.base(), chain.tip()));
        let tip = tip.context("cannot mine before the checkpoint's header has arrived")?;
        let on_best_chain = |purse: &Self| {
            node.id_at(purse.generator.height()).is_ok_and(|id| id.hash == purse.generator.tip())
        };
        let mut purse = known.filter(on_best_chain).unwrap_or_else(|| {
            let start = node.id_at(tip.height.saturating_sub(RESCAN_BLOCKS).max(base.height));
            Self::empty(node, start.unwrap_or(tip))
        });
        while let Ok(id) = node.id_at(purse.generator.height() + 1) {
            let block = node.local_block(id).await;
            let block = block.and_then(|block| deserialize::<Block>(block.bytes()).ok());
            // A block that it has not seen may have spent any of its coins.
            if !block.is_some_and(|block| purse.generator.follow(&block)) {
                purse = Self::empty(node, id);
            }
        }
        Ok(purse)
    }

    fn empty(node: &Node, on: BlockId) -> Self {
        let time = node.headers(|chain| chain.median_time(&on.hash)).unwrap_or_default();
        let generator = Generator::on(now().as_nanos() as u64, on.height, on.hash, time);
        Self { generator, payments: VecDeque::new() }
    }
}

/// As much of the mempool as fits. Parents come first, so any prefix is valid.
async fn mempool(node: &Node) -> Vec<Transaction> {
    // Until the ledger has reached the tip, the mempool may hold what the tip has already mined.
    if !node.status().ledger.ready {
        return Vec::new();
    }
    let mut room = MEMPOOL_WEIGHT;
    node.with_mempool(|mempool| {
        let decoded = mempool.iter().map_while(|it| deserialize::<Transaction>(&it.bytes).ok());
        let fitting = decoded.map_while(|tx| {
            room = room.checked_sub(tx.weight())?;
            Some(tx)
        });
        fitting.collect()
    })
    .await
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
