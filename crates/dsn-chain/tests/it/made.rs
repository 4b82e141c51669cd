//! Regtest blocks made with the `bitcoin` crate, and a ledger that follows them.

use std::cell::Cell;
use std::collections::HashMap;
use std::ops::RangeInclusive;

use bitcoin::block::{Header, Version};
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::{
    Amount, BlockHash, OutPoint, Script, ScriptBuf, Transaction, TxIn, TxOut, Witness, absolute,
    transaction,
};
use dsn_chain::{
    Block, BlockId, ChainView, HeaderChain, Invalid, Ledger, MempoolLimits, Network, Progress,
    Verdict,
};

pub(crate) const NOW: u64 = 1_800_000_000;
const OP_TRUE: [u8; 1] = [0x51];

pub(crate) fn genesis() -> Header {
    bitcoin::constants::genesis_block(bitcoin::Network::Regtest).header
}

pub(crate) fn solve(header: Header) -> Header {
    let mut tries = (0..).map(|nonce| Header { nonce, ..header });
    tries.find(|header| header.target().is_met_by(header.block_hash())).unwrap()
}

/// A header ten minutes after `parent`. Siblings with different `tag`s differ.
pub(crate) fn child(parent: &Header, tag: u16) -> Header {
    let version = Version::from_consensus(4 + i32::from(tag));
    solve(Header {
        version,
        prev_blockhash: parent.block_hash(),
        time: parent.time + 600,
        ..*parent
    })
}

/// Spends to and from a witness script that anyone can satisfy.
pub(crate) fn spend(inputs: &[OutPoint], values: &[u64]) -> Transaction {
    let witness = Witness::from_slice(&[OP_TRUE]);
    let script = Script::from_bytes(&OP_TRUE).to_p2wsh();
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: (inputs.iter())
            .map(|&previous_output| TxIn {
                previous_output,
                witness: witness.clone(),
                ..TxIn::default()
            })
            .collect(),
        output: (values.iter())
            .map(|&value| TxOut { value: Amount::from_sat(value), script_pubkey: script.clone() })
            .collect(),
    }
}

pub(crate) fn output(transaction: &Transaction, vout: u32) -> OutPoint {
    OutPoint { txid: transaction.compute_txid(), vout }
}

/// A block with a witness commitment, whose coinbase is unique to its parent and `tag`.
pub(crate) fn mine(parent: &Header, tag: u16, transactions: &[Transaction]) -> bitcoin::Block {
    let header = child(parent, tag);
    let mut coinbase = spend(&[OutPoint::null()], &[5_000_000_000]);
    coinbase.input[0].script_sig = ScriptBuf::from_bytes(serialize(&header.block_hash()));
    coinbase.input[0].witness = Witness::from_slice(&[[0; 32]]);
    let mut block = bitcoin::Block { header, txdata: [&[coinbase], transactions].concat() };
    let root = block.witness_root().unwrap();
    let commitment = bitcoin::Block::compute_witness_commitment(&root, &[0; 32]).to_byte_array();
    let script = [&[0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed], &commitment[..]].concat();
    block.txdata[0].output.push(TxOut { value: Amount::ZERO, script_pubkey: script.into() });
    reseal(&mut block);
    block
}

/// Makes the header commit to the block's txids as they are now.
pub(crate) fn reseal(block: &mut bitcoin::Block) {
    let merkle_root = block.compute_merkle_root().unwrap();
    block.header = solve(Header { merkle_root, ..block.header });
}

/// Headers and bodies in memory.
pub(crate) struct Chain {
    pub(crate) headers: HeaderChain,
    pub(crate) bodies: HashMap<BlockHash, Block>,
    pub(crate) reads: Cell<usize>,
}

impl Chain {
    pub(crate) fn new(checkpoint: Option<BlockId>) -> Self {
        let genesis = Block::check(Network::Regtest.genesis_block(), 0, Network::Regtest).unwrap();
        let bodies = HashMap::from([(genesis.id().hash, genesis)]);
        Self {
            headers: HeaderChain::new(Network::Regtest, checkpoint),
            bodies,
            reads: Cell::new(0),
        }
    }

    pub(crate) fn add(&mut self, block: &Block) {
        self.headers.insert(block.header(), NOW).unwrap();
        self.bodies.insert(block.id().hash, block.clone());
    }

    pub(crate) fn height(&self) -> u32 {
        self.tip().unwrap().height
    }

    pub(crate) fn mine_on(&mut self, parent: BlockHash, tag: u16, body: &[Transaction]) -> Block {
        let parent = self.headers.locate(&parent).unwrap();
        let raw = serialize(&mine(&parent.header, tag, body));
        let block = Block::check(raw.into(), parent.id.height + 1, Network::Regtest).unwrap();
        self.add(&block);
        block
    }

    pub(crate) fn mine(&mut self, body: &[Transaction]) -> Block {
        self.mine_on(self.tip().unwrap().hash, 0, body)
    }

    /// Mines `count` outputs of a million satoshis. Bodies are not validated, so they need no source.
    pub(crate) fn fund(&mut self, count: u32) -> Vec<OutPoint> {
        let nowhere = OutPoint { txid: Hash::all_zeros(), vout: self.height() };
        let funding = spend(&[nowhere], &vec![1_000_000; count as usize]);
        let txid = funding.compute_txid();
        self.mine(&[funding]);
        (0..count).map(|vout| OutPoint { txid, vout }).collect()
    }

    /// Brings `ledger` as far as it goes towards a window of this many blocks.
    pub(crate) fn drive(&self, ledger: &mut Ledger, window: u32) -> Progress {
        let start = (self.height() + 1).saturating_sub(window).max(self.headers.base().height);
        let mut steps = std::iter::repeat_with(|| ledger.follow(self, start, NOW));
        steps.find(|progress| *progress != Progress::Working).unwrap()
    }

    pub(crate) fn ledger(&self, window: u32) -> Ledger {
        let mut ledger = Ledger::new(Network::Regtest, [7; 16], MempoolLimits::default());
        assert_eq!(self.drive(&mut ledger, window), Progress::Current);
        ledger
    }

    pub(crate) fn verdict(&self, ledger: &Ledger, transaction: &Transaction) -> Verdict {
        ledger.check(&serialize(transaction), self).verdict
    }

    pub(crate) fn submit(&self, ledger: &mut Ledger, sent: &Transaction) -> Result<(), Invalid> {
        match ledger.submit(&serialize(sent), self, NOW).verdict {
            Verdict::Valid { .. } => Ok(()),
            Verdict::Invalid(reason) => Err(reason),
            Verdict::Unknown(reason) => panic!("{reason}"),
        }
    }
}

impl ChainView for Chain {
    fn tip(&self) -> Option<BlockId> {
        self.headers.tip()
    }

    fn fork_height(&self, hash: &BlockHash) -> Option<u32> {
        self.headers.fork_height(hash)
    }

    fn median_time_bounds(&self, height: u32) -> RangeInclusive<u32> {
        self.headers.median_time_bounds(height)
    }

    fn block(&self, height: u32) -> Option<Block> {
        self.reads.set(self.reads.get() + 1);
        self.bodies.get(&self.headers.hash_at(height)?).cloned()
    }
}
