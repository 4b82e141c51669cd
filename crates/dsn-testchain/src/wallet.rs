//! The generator's unspent outputs, ordered by age.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bitcoin::constants::COINBASE_MATURITY;
use bitcoin::hashes::Hash;
use bitcoin::{Amount, OutPoint, Transaction, Txid};
use rand::{Rng, RngExt};

use crate::keys::Lock;

/// An output that the generator can spend.
#[derive(Clone, Debug)]
pub(crate) struct Coin {
    pub(crate) outpoint: OutPoint,
    pub(crate) value: Amount,
    pub(crate) lock: Cow<'static, Lock>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Wallet {
    /// Every unspent coin, with the height that created it.
    coins: BTreeMap<OutPoint, (u32, Coin)>,
    /// Those that are mature and not promised to a transaction.
    free: BTreeSet<(u32, OutPoint)>,
    /// Coinbase outputs, oldest first.
    immature: VecDeque<(u32, OutPoint)>,
}

impl Wallet {
    pub(crate) fn free_coins(&self) -> usize {
        self.free.len()
    }

    /// Records a transaction mined at `height`. Returns its fee, if all its inputs were ours.
    pub(crate) fn apply(&mut self, tx: &Transaction, txid: Txid, height: u32) -> Option<Amount> {
        let mut balance = Some(Amount::ZERO);
        for input in &tx.input {
            let value = self.coins.remove(&input.previous_output).map(|(created, coin)| {
                self.free.remove(&(created, coin.outpoint));
                coin.value
            });
            balance = balance.zip(value).and_then(|(sum, value)| sum.checked_add(value));
        }
        for (vout, output) in (0..).zip(&tx.output) {
            balance = balance.and_then(|rest| rest.checked_sub(output.value));
            // Out-of-range values can only come from an invalid block, and would overflow sums.
            let usable = Amount::ZERO < output.value && output.value <= Amount::MAX_MONEY;
            let Some(lock) = Lock::find(&output.script_pubkey).filter(|_| usable) else { continue };
            let outpoint = OutPoint { txid, vout };
            self.hold(Coin { outpoint, value: output.value, lock: Cow::Borrowed(lock) }, height);
            if tx.is_coinbase() {
                self.immature.push_back((height, outpoint));
            } else {
                self.free.insert((height, outpoint));
            }
        }
        balance
    }

    /// Adds a coin that is already promised to a transaction.
    pub(crate) fn hold(&mut self, coin: Coin, height: u32) {
        self.coins.insert(coin.outpoint, (height, coin));
    }

    /// Frees the coinbase outputs that a block at `height` may spend.
    pub(crate) fn mature(&mut self, height: u32) {
        while let Some((_, outpoint)) =
            self.immature.pop_front_if(|(created, _)| *created + COINBASE_MATURITY <= height)
        {
            self.release(outpoint);
        }
    }

    /// Frees a coin, unless it has been spent.
    pub(crate) fn release(&mut self, outpoint: OutPoint) {
        if let Some((created, _)) = self.coins.get(&outpoint) {
            self.free.insert((*created, outpoint));
        }
    }

    /// Promises a free coin created at `height` or, failing that, close to it.
    pub(crate) fn take_near(&mut self, height: u32, rng: &mut impl Rng) -> Option<Coin> {
        let probe = (height, OutPoint { txid: Txid::from_byte_array(rng.random()), vout: 0 });
        let (before, after) =
            (self.free.range(..probe).next_back(), self.free.range(probe..).next());
        let key = *before.into_iter().chain(after).min_by_key(|key| key.0.abs_diff(height))?;
        self.free.remove(&key);
        self.coins.get(&key.1).map(|(_, coin)| coin.clone())
    }
}
