//! Building and signing one transaction.

use std::borrow::Cow;

use bitcoin::absolute::LockTime;
use bitcoin::sighash::SighashCache;
use bitcoin::transaction::Version;
use bitcoin::{Amount, Sequence, Transaction, TxIn, TxOut};
use rand::{Rng, RngExt};

use crate::keys::Lock;
use crate::shape::Shape;
use crate::wallet::Coin;

/// Version, segwit marker, two counts and lock time.
const FRAME_BYTES: usize = 12;
const LARGEST_INPUT_BYTES: usize = 149;
const SMALLEST_OUTPUT_BYTES: usize = 31;
/// Value is not split into outputs smaller than this, which keeps them far from dust.
const SMALLEST_SPLIT: u64 = 10_000;

/// A transaction that lacks its amounts and signatures.
#[derive(Debug)]
pub(crate) struct Draft {
    inputs: Vec<Coin>,
    outputs: Vec<Cow<'static, Lock>>,
}

impl Draft {
    pub(crate) fn new(input: Coin, output: Cow<'static, Lock>) -> Self {
        Self { inputs: vec![input], outputs: vec![output] }
    }

    /// Adds inputs from `coins`, and outputs, until the transaction has the size of `shape`.
    pub(crate) fn grow<R: Rng>(
        &mut self,
        shape: Shape,
        mut coins: impl FnMut(&mut R) -> Option<Coin>,
        rng: &mut R,
    ) {
        let (Shape::Inputs(target) | Shape::Outputs(target)) = shape else { return };
        let mut bytes = self.bytes().0;
        let mut poor = self.value() < 4 * SMALLEST_SPLIT;
        while poor || (shape == Shape::Inputs(target) && bytes + LARGEST_INPUT_BYTES <= target) {
            let Some(coin) = coins(rng) else { break };
            bytes += coin.lock.input_bytes().0;
            self.inputs.push(coin);
            poor = false;
        }
        let affordable = self.value() / (2 * SMALLEST_SPLIT);
        while bytes + SMALLEST_OUTPUT_BYTES <= target && (self.outputs.len() as u64) < affordable {
            let lock = Lock::random(rng);
            bytes += output_bytes(&lock);
            self.outputs.push(lock);
        }
    }

    /// Chooses a fee, splits the rest at random and signs.
    pub(crate) fn sign(self, rng: &mut impl Rng) -> Transaction {
        let (bytes, witness) = self.bytes();
        let virtual_bytes = (bytes - witness + witness.div_ceil(4)) as u64;
        let fee = (virtual_bytes * rng.random_range(2..=20)).min(self.value() / 4);
        let values = split(self.value() - fee, self.outputs.len(), rng);
        let output = |lock: &Lock, value| TxOut { value, script_pubkey: lock.script.clone() };
        let input = |coin: &Coin| TxIn {
            previous_output: coin.outpoint,
            sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
            ..TxIn::default()
        };
        let mut tx = Transaction {
            version: Version::TWO,
            lock_time: LockTime::ZERO,
            input: self.inputs.iter().map(input).collect(),
            output: self.outputs.iter().zip(values).map(|(to, value)| output(to, value)).collect(),
        };

        let spent: Vec<_> = self.inputs.iter().map(|coin| output(&coin.lock, coin.value)).collect();
        let mut sighashes = SighashCache::new(&tx);
        let proofs: Vec<_> = (self.inputs.iter().enumerate())
            .map(|(index, coin)| coin.lock.open(&mut sighashes, index, &spent))
            .collect();
        for (input, proof) in tx.input.iter_mut().zip(proofs) {
            (input.script_sig, input.witness) = proof;
        }
        tx
    }

    fn value(&self) -> u64 {
        self.inputs.iter().map(|coin| coin.value.to_sat()).sum()
    }

    /// The size once signed, and how much of it is witness.
    fn bytes(&self) -> (usize, usize) {
        let base = FRAME_BYTES + self.outputs.iter().map(|lock| output_bytes(lock)).sum::<usize>();
        let inputs = self.inputs.iter().map(|coin| coin.lock.input_bytes());
        inputs.fold((base, 0), |sum, input| (sum.0 + input.0, sum.1 + input.1))
    }
}

fn output_bytes(lock: &Lock) -> usize {
    9 + lock.script.len()
}

/// Random parts that add up to `total`. The first takes what rounding leaves.
fn split(total: u64, parts: usize, rng: &mut impl Rng) -> Vec<Amount> {
    let floor = SMALLEST_SPLIT.min(total / parts as u64);
    let weights: Vec<u64> = (0..parts).map(|_| rng.random_range(1..=16)).collect();
    let unit = (total - floor * parts as u64) / weights.iter().sum::<u64>();
    let mut values: Vec<_> = weights.iter().map(|weight| floor + weight * unit).collect();
    values[0] += total - values.iter().sum::<u64>();
    values.into_iter().map(Amount::from_sat).collect()
}
