//! Blocks that the generator would not make: invalid ones, and ones that pay whom a test chooses.

use bitcoin::block::{Header, Version};
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::script::Builder;
use bitcoin::{
    Amount, Block, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, VarInt, Witness,
    absolute, transaction,
};

/// The script that anyone can spend, with no witness.
pub(crate) fn anyone() -> ScriptBuf {
    ScriptBuf::from_bytes(vec![0x51])
}

pub(crate) fn pay(from: OutPoint, outputs: &[(u64, ScriptBuf)]) -> Transaction {
    let output = |(sats, script): &(u64, ScriptBuf)| TxOut {
        value: Amount::from_sat(*sats),
        script_pubkey: script.clone(),
    };
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn { previous_output: from, ..TxIn::default() }],
        output: outputs.iter().map(output).collect(),
    }
}

pub(crate) fn coin(transaction: &Transaction, vout: u32) -> OutPoint {
    OutPoint { txid: transaction.compute_txid(), vout }
}

/// Finds an output among `blocks`.
pub(crate) fn output_of<'a>(coin: OutPoint, blocks: impl Iterator<Item = &'a Block>) -> TxOut {
    let mut all = blocks.flat_map(|it| &it.txdata);
    all.find(|it| it.compute_txid() == coin.txid).unwrap().output[coin.vout as usize].clone()
}

/// What `block` spends of the `known` blocks, as `/rest/spenttxouts` gives it.
pub(crate) fn spent_by<'a>(
    block: &Block,
    known: impl Iterator<Item = &'a Block> + Clone,
) -> Vec<u8> {
    let mut spent = serialize(&VarInt::from(block.txdata.len()));
    for transaction in &block.txdata {
        let coins =
            transaction.input.iter().map(|it| it.previous_output).filter(|it| !it.is_null());
        spent.extend(serialize(&Vec::from_iter(coins.map(|it| output_of(it, known.clone())))));
    }
    spent
}

/// A regtest chain from height 1, whose blocks are a second apart unless a test says otherwise.
#[derive(Clone)]
pub(crate) struct Made {
    pub(crate) blocks: Vec<Block>,
    pub(crate) seconds_apart: u32,
    /// Who gets the reward, and how much beyond the subsidy.
    pub(crate) miner: ScriptBuf,
    pub(crate) excess: u64,
}

impl Made {
    pub(crate) fn new() -> Self {
        Self { blocks: Vec::new(), seconds_apart: 1, miner: anyone(), excess: 0 }
    }

    pub(crate) fn at(&self, height: usize) -> &Block {
        &self.blocks[height - 1]
    }

    pub(crate) fn tip(&self) -> &Block {
        self.at(self.blocks.len())
    }

    /// A rival that shares the blocks up to `height`.
    pub(crate) fn fork(&self, height: usize) -> Self {
        let (blocks, seconds_apart) = (self.blocks[..height].to_vec(), self.seconds_apart + 1);
        Self { blocks, seconds_apart, ..self.clone() }
    }

    pub(crate) fn grow_to(&mut self, height: usize) {
        (self.blocks.len()..height).for_each(|_| self.mine(Vec::new()));
    }

    pub(crate) fn mine(&mut self, transactions: Vec<Transaction>) {
        let genesis = bitcoin::constants::genesis_block(bitcoin::Network::Regtest);
        let (parent, height) =
            (self.blocks.last().unwrap_or(&genesis), self.blocks.len() as u32 + 1);
        let reward = (5_000_000_000 >> (height / 150)) + self.excess;
        let mut coinbase = pay(OutPoint::null(), &[(reward, self.miner.clone())]);
        coinbase.lock_time = absolute::LockTime::from_consensus(height - 1);
        coinbase.input[0].sequence = Sequence::ENABLE_LOCKTIME_NO_RBF;
        coinbase.input[0].script_sig =
            Builder::new().push_int(height.into()).push_int(0).into_script();
        let header = Header {
            version: Version::from_consensus(4),
            prev_blockhash: parent.block_hash(),
            time: parent.header.time + self.seconds_apart,
            nonce: 0,
            ..parent.header
        };
        let mut block = Block { header, txdata: [vec![coinbase], transactions].concat() };
        if block.txdata.iter().flat_map(|it| &it.input).any(|input| !input.witness.is_empty()) {
            commit_to_witnesses(&mut block);
        }
        block.header.merkle_root = block.compute_merkle_root().unwrap();
        while !block.header.target().is_met_by(block.block_hash()) {
            block.header.nonce += 1;
        }
        self.blocks.push(block);
    }

    /// Mines blocks up to `height`. Each spends the reward of the block 100 before it, and spends
    /// that again at once.
    pub(crate) fn trade_to(&mut self, height: usize) {
        while self.blocks.len() < height {
            let reward = &self.at(self.blocks.len() - 99).txdata[0];
            let half = reward.output[0].value.to_sat() / (1 + u64::from(self.seconds_apart));
            let first = pay(coin(reward, 0), &[(half, anyone()), (0, anyone())]);
            let second = pay(coin(&first, 0), &[(half, anyone()), (0, anyone())]);
            self.mine(vec![first, second]);
        }
    }

    /// Mines a block that carries 20 kB, so that Core's files of 64 kB turn over.
    pub(crate) fn mine_ballast(&mut self, mut transactions: Vec<Transaction>) {
        let mature = coin(&self.at(self.blocks.len() - 99).txdata[0], 0);
        let data = ScriptBuf::from_bytes([vec![0x6a], vec![0; 20_000]].concat());
        transactions.insert(0, pay(mature, &[(0, data)]));
        self.mine(transactions);
    }
}

fn commit_to_witnesses(block: &mut Block) {
    block.txdata[0].input[0].witness = Witness::from_slice(&[[0; 32]]);
    let commitment = Block::compute_witness_commitment(&block.witness_root().unwrap(), &[0; 32]);
    let script = [&[0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed], &commitment.to_byte_array()[..]].concat();
    block.txdata[0].output.push(TxOut { value: Amount::ZERO, script_pubkey: script.into() });
}
