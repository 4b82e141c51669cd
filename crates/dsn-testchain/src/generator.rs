//! Assembling blocks.

use bitcoin::absolute::LockTime;
use bitcoin::block::{self, Header};
use bitcoin::constants::{COINBASE_MATURITY, genesis_block};
use bitcoin::hashes::Hash;
use bitcoin::script::Builder;
use bitcoin::{
    Amount, Block, BlockHash, Network, OutPoint, ScriptBuf, Target, Transaction, TxIn,
    TxMerkleNode, TxOut, Txid, Weight, Witness, WitnessMerkleNode, Wtxid, merkle_tree, transaction,
};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::keys::Lock;
use crate::shape::{self, Shape};
use crate::spend::Draft;
use crate::wallet::{Coin, Wallet};

/// In September 2020, so that hundreds of thousands of blocks still lie in the past.
const START_TIME: u32 = 1_600_000_000;
const SPACING_SECONDS: u32 = 600;
const HALVING_INTERVAL: u32 = 150;
/// What the header, the transaction count and the coinbase leave.
const BODY_WEIGHT: usize = Weight::MAX_BLOCK.to_wu() as usize - 2_000;
/// With more coins than this, transactions stop adding to them, so memory stays bounded.
const CROWDED_COINS: usize = 200_000;
/// The size of the transaction that ends the funding: about 200 outputs.
const FAN_OUT_BYTES: usize = 7_000;

/// Mines a regtest chain. To mine a fork, clone it and [`reseed`](Self::reseed) the clone.
#[derive(Debug)]
pub struct Generator {
    rng: ChaCha8Rng,
    tip: Tip,
    clock: Option<u32>,
    wallet: Wallet,
}

#[derive(Clone, Copy, Debug)]
struct Tip {
    height: u32,
    hash: BlockHash,
    /// The latest timestamp so far, which no median can exceed.
    time: u32,
}

/// The transactions of the block being mined, without the coinbase.
#[derive(Default)]
struct Body {
    transactions: Vec<Transaction>,
    txids: Vec<Txid>,
    fees: Amount,
}

impl Generator {
    /// The most transactions that [`mine`](Self::mine) is sure to fit in a block.
    pub const MAX_TRANSACTIONS: usize = BODY_WEIGHT / Shape::SMALLEST_WEIGHT;

    /// Starts on the regtest genesis block.
    pub fn new(seed: u64) -> Self {
        Self::on(seed, 0, genesis_block(Network::Regtest).block_hash(), START_TIME)
    }

    /// Starts, with no coins, on any regtest block. `time` is at least its median time past.
    pub fn on(seed: u64, height: u32, hash: BlockHash, time: u32) -> Self {
        let (rng, tip) = (ChaCha8Rng::seed_from_u64(seed), Tip { height, hash, time });
        Self { rng, tip, clock: None, wallet: Wallet::default() }
    }

    /// Changes everything that is mined from here on, empty blocks included.
    pub fn reseed(&mut self, seed: u64) {
        self.rng = ChaCha8Rng::seed_from_u64(seed);
    }

    /// Dates the next blocks at `unix_time`, or a second after the tip if that is later. Until
    /// this is called, blocks are ten minutes apart.
    pub fn set_clock(&mut self, unix_time: u32) {
        self.clock = Some(unix_time);
    }

    /// The height of the tip.
    pub fn height(&self) -> u32 {
        self.tip.height
    }

    /// The hash of the tip.
    pub fn tip(&self) -> BlockHash {
        self.tip.hash
    }

    /// Whether there is a coin to spend in the next block.
    pub fn is_funded(&self) -> bool {
        self.wallet.free_coins() > 0
    }

    /// Moves on to a block mined elsewhere, and takes over the coins that it pays to any
    /// generator. Returns false, and does nothing, unless its parent is the tip.
    #[must_use]
    pub fn follow(&mut self, block: &Block) -> bool {
        let extends = block.header.prev_blockhash == self.tip.hash;
        if extends {
            for tx in &block.txdata {
                self.wallet.apply(tx, tx.compute_txid(), self.tip.height + 1);
            }
            self.advance(&block.header);
        }
        extends
    }

    /// Mines 100 empty blocks, which matures a coinbase, and a small one that splits it.
    pub fn fund(&mut self) -> Vec<Block> {
        let mut blocks: Vec<_> = (0..COINBASE_MATURITY).map(|_| self.mine(0)).collect();
        let split = self.spend_newest(Shape::Outputs(FAN_OUT_BYTES));
        blocks.push(self.mine_with(split.into_iter().collect(), 0));
        blocks
    }

    /// Mines a block with `transactions` besides the coinbase, up to
    /// [`MAX_TRANSACTIONS`](Self::MAX_TRANSACTIONS). It has none until the generator is funded.
    /// Beyond about 2,800, the last ones are smaller than usual, to respect the weight limit.
    pub fn mine(&mut self, transactions: usize) -> Block {
        self.mine_with(Vec::new(), transactions)
    }

    /// Mines `given`, which must be valid in that order and fit, and then `own` new transactions.
    pub fn mine_with(&mut self, given: Vec<Transaction>, own: usize) -> Block {
        let room = BODY_WEIGHT.saturating_sub(given.iter().map(weight).sum());
        let mut body = Body::default();
        for tx in given {
            self.include(tx, &mut body);
        }
        self.fill(own, room, &mut body);
        self.seal(body)
    }

    /// A signed transaction that spends one of the newest outputs. The generator leaves that
    /// output alone, so the payment stays valid until it is passed to
    /// [`mine_with`](Self::mine_with) or [`cancel`](Self::cancel).
    ///
    /// # Panics
    ///
    /// Unless the generator [`is_funded`](Self::is_funded).
    pub fn payment(&mut self) -> Transaction {
        self.spend_newest(Shape::Outputs(220)).expect("call `fund` before `payment`")
    }

    /// Lets later blocks spend the inputs of a payment that was never mined.
    pub fn cancel(&mut self, payment: &Transaction) {
        for input in &payment.input {
            self.wallet.release(input.previous_output);
        }
    }

    fn spend_newest(&mut self, shape: Shape) -> Option<Transaction> {
        let Self { wallet, rng, tip, .. } = self;
        let mut draft = Draft::new(wallet.take_near(tip.height, rng)?, Lock::random(rng));
        draft.grow(shape, |rng| wallet.take_near(tip.height, rng), rng);
        Some(draft.sign(rng))
    }

    /// Adds up to `count` transactions that together weigh at most `room`.
    fn fill(&mut self, count: usize, room: usize, body: &mut Body) {
        let height = self.tip.height + 1;
        let count = count.min(room / Shape::SMALLEST_WEIGHT);
        // The weight that is left once every transaction still to come has room for the smallest
        // shape. A larger shape is paid for when drawn, and what it did not use is given back.
        let mut spare = room - count * Shape::SMALLEST_WEIGHT;
        let mut shape = self.draw_shape(false, &mut spare);
        let mut committed: Option<Coin> = None;

        for remaining in (0..count).rev() {
            let next = self.draw_shape(remaining > 0, &mut spare);
            let Self { wallet, rng, .. } = self;
            let mut coins = |rng: &mut ChaCha8Rng| {
                wallet.take_near(height.saturating_sub(shape::age(height, rng)), rng)
            };
            let Some(input) = committed.take().or_else(|| coins(rng)) else { return };
            let output = match next {
                Shape::Reveal(bytes) => Lock::envelope(bytes, rng),
                _ => Lock::random(rng),
            };
            let mut draft = Draft::new(input, output.clone());
            draft.grow(shape, coins, rng);
            let tx = draft.sign(rng);
            spare += shape.max_weight() - weight(&tx);

            let value = tx.output[0].value;
            let outpoint = OutPoint { txid: self.include(tx, body), vout: 0 };
            if let Shape::Reveal(_) = next {
                let coin = Coin { outpoint, value, lock: output };
                self.wallet.hold(coin.clone(), height);
                committed = Some(coin);
            }
            shape = next;
        }
    }

    fn draw_shape(&mut self, can_reveal: bool, spare: &mut usize) -> Shape {
        let shape = match Shape::draw(can_reveal, &mut self.rng) {
            Shape::Inputs(..600) | Shape::Outputs(_)
                if self.wallet.free_coins() > CROWDED_COINS =>
            {
                Shape::Smallest
            }
            shape => shape,
        };
        let Some(rest) = spare.checked_sub(shape.max_weight() - Shape::SMALLEST_WEIGHT) else {
            return Shape::Smallest;
        };
        *spare = rest;
        shape
    }

    fn include(&mut self, tx: Transaction, body: &mut Body) -> Txid {
        let txid = tx.compute_txid();
        // A fee that the wallet cannot work out goes unclaimed, which consensus allows.
        body.fees += self.wallet.apply(&tx, txid, self.tip.height + 1).unwrap_or_default();
        body.txids.push(txid);
        body.transactions.push(tx);
        txid
    }

    /// Adds the coinbase and the header, and makes the block the tip.
    fn seal(&mut self, mut body: Body) -> Block {
        let coinbase = self.coinbase(&body);
        let txid = coinbase.compute_txid();
        self.wallet.apply(&coinbase, txid, self.tip.height + 1);
        body.transactions.insert(0, coinbase);
        body.txids.insert(0, txid);

        let root = merkle_tree::calculate_root_inline(&mut body.txids).unwrap_or(txid);
        let target = Target::MAX_ATTAINABLE_REGTEST;
        let mut header = Header {
            version: block::Version::NO_SOFT_FORK_SIGNALLING,
            prev_blockhash: self.tip.hash,
            merkle_root: TxMerkleNode::from_raw_hash(root.into()),
            time: match self.clock {
                Some(now) => now.max(self.tip.time.saturating_add(1)),
                None => self.tip.time.saturating_add(SPACING_SECONDS),
            },
            bits: target.to_compact_lossy(),
            nonce: 0,
        };
        while !target.is_met_by(header.block_hash()) {
            header.nonce += 1;
        }
        self.advance(&header);
        Block { header, txdata: body.transactions }
    }

    /// Carries the height (BIP 34) and the witness commitment (BIP 141).
    fn coinbase(&mut self, body: &Body) -> Transaction {
        let height = self.tip.height + 1;
        let subsidy = (50 * Amount::ONE_BTC.to_sat()).unbounded_shr(height / HALVING_INTERVAL);
        let wtxids = body.transactions.iter().map(Transaction::compute_wtxid);
        let root = merkle_tree::calculate_root([Wtxid::all_zeros()].into_iter().chain(wtxids));
        let root = WitnessMerkleNode::from_raw_hash(root.unwrap_or(Wtxid::all_zeros()).into());
        let reserved = [0; 32];
        let commitment = Block::compute_witness_commitment(&root, &reserved);
        let commitment = [&[0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed], &commitment[..]].concat();
        let extra_nonce: [u8; 8] = self.rng.random();
        let script = Builder::new().push_int(height.into()).push_slice(extra_nonce);
        Transaction {
            version: transaction::Version::TWO,
            lock_time: LockTime::ZERO,
            input: vec![TxIn {
                script_sig: script.into_script(),
                witness: Witness::from_slice(&[reserved]),
                ..TxIn::default()
            }],
            output: vec![
                TxOut {
                    value: Amount::from_sat(subsidy) + body.fees,
                    script_pubkey: Lock::random(&mut self.rng).script.clone(),
                },
                TxOut { value: Amount::ZERO, script_pubkey: ScriptBuf::from_bytes(commitment) },
            ],
        }
    }

    fn advance(&mut self, header: &Header) {
        let time = self.tip.time.max(header.time);
        self.tip = Tip { height: self.tip.height + 1, hash: header.block_hash(), time };
        self.wallet.mature(self.tip.height + 1);
    }
}

impl Clone for Generator {
    fn clone(&self) -> Self {
        // rand's ChaCha generators are deliberately not `Clone`.
        let rng = ChaCha8Rng::deserialize_state(&self.rng.serialize_state());
        Self { rng, tip: self.tip, clock: self.clock, wallet: self.wallet.clone() }
    }
}

fn weight(tx: &Transaction) -> usize {
    tx.weight().to_wu() as usize
}
