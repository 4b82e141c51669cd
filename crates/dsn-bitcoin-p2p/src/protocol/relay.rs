//! The transactions that this node offers to its Bitcoin peers.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use bitcoin::{Transaction, Txid, Wtxid, consensus, hashes::Hash};
use bytes::Bytes;

use super::limits::{RELAY_BYTES, RELAY_TIME, RELAY_TRANSACTIONS};

/// The newest valid transactions, numbered in order of arrival, so parents come first.
#[derive(Default)]
pub(crate) struct Relay {
    offers: BTreeMap<u64, Offer>,
    /// By txid and by wtxid.
    numbers: HashMap<[u8; 32], u64>,
    added: u64,
    bytes: usize,
}

pub(crate) struct Offer {
    pub txid: Txid,
    pub wtxid: Wtxid,
    /// In satoshis for 1,000 virtual bytes, as in `feefilter`.
    pub fee_rate: u64,
    pub raw: Bytes,
    since: Duration,
}

impl Relay {
    /// Offers a transaction. One that is on offer already is announced afresh.
    pub(crate) fn add(&mut self, raw: &[u8], fee: u64, now: Duration) {
        let Ok(decoded) = consensus::deserialize::<Transaction>(raw) else { return };
        let (txid, wtxid) = (decoded.compute_txid(), decoded.compute_wtxid());
        if let Some(&number) = self.numbers.get(txid.as_byte_array()) {
            self.remove(number);
        }
        self.added += 1;
        self.bytes += raw.len();
        self.numbers
            .extend([txid.to_byte_array(), wtxid.to_byte_array()].map(|id| (id, self.added)));
        let fee_rate = fee.saturating_mul(1000) / decoded.vsize() as u64;
        // A copy, since `raw` may be a slice of a much larger buffer.
        let raw = Bytes::copy_from_slice(raw);
        self.offers.insert(self.added, Offer { txid, wtxid, fee_rate, raw, since: now });
        self.expire(now);
    }

    /// Offers the parent of a transaction that is about to be added, unless it is on offer already.
    /// Its fee counts as none, so it goes to the peers that ask for it and those that take anything.
    pub(crate) fn add_parent(&mut self, raw: &[u8], now: Duration) {
        if dsn_chain::txid(raw).is_some_and(|txid| self.find(txid.as_byte_array()).is_none()) {
            self.add(raw, 0, now);
        }
    }

    pub(crate) fn expire(&mut self, now: Duration) {
        while let Some((&number, oldest)) = self.offers.first_key_value()
            && (self.offers.len() > RELAY_TRANSACTIONS
                || self.bytes > RELAY_BYTES
                || now > oldest.since + RELAY_TIME)
        {
            self.remove(number);
        }
    }

    fn remove(&mut self, number: u64) {
        if let Some(offer) = self.offers.remove(&number) {
            self.bytes -= offer.raw.len();
            self.numbers.remove(offer.txid.as_byte_array());
            self.numbers.remove(offer.wtxid.as_byte_array());
        }
    }

    /// The number of the newest transaction.
    pub(crate) fn newest(&self) -> u64 {
        self.added
    }

    pub(crate) fn contains(&self, number: u64) -> bool {
        self.offers.contains_key(&number)
    }

    pub(crate) fn after(&self, number: u64) -> impl Iterator<Item = (u64, &Offer)> {
        self.offers.range(number + 1..).map(|(number, offer)| (*number, offer))
    }

    /// Looks up a txid or a wtxid.
    pub(crate) fn find(&self, id: &[u8; 32]) -> Option<(u64, &Offer)> {
        let number = *self.numbers.get(id)?;
        Some((number, self.offers.get(&number)?))
    }
}
