//! Finding the block that made each spent output.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use bitcoin::hashes::Hash;
use bitcoin::{Transaction, Txid, consensus};
use dsn_chain::Block;
use dsn_policy::Age;

#[derive(Debug)]
struct Source {
    height: u32,
    unspent: u32,
}

/// Follows a chain, remembering the height of each transaction that still has unspent outputs.
#[derive(Debug, Default)]
pub struct AgeTracker {
    /// By the first 8 bytes of the txid. Among all of mainnet's, a handful of ages may be wrong.
    sources: HashMap<u64, Source>,
    /// The height that follows the last block.
    next: u32,
    /// The highest block that was not seen.
    unseen: u32,
}

impl AgeTracker {
    /// The ages of the inputs of each transaction but the coinbase. Give blocks by ascending
    /// height; they may start anywhere and have gaps.
    pub fn add_block(&mut self, block: &Block) -> Vec<Vec<Age>> {
        let height = block.id().height;
        if height > self.next {
            self.unseen = height - 1;
        }
        self.next = height.saturating_add(1);

        let mut ages = Vec::new();
        for index in 0..block.transaction_count() {
            let parsed = block.transaction(index).map(|raw| consensus::deserialize(&raw));
            let (Some(Ok(Transaction { input, output, .. })), Some(txid)) =
                (parsed, block.txid(index))
            else {
                continue;
            };
            if index > 0 {
                ages.push(
                    input.iter().map(|i| self.spend(i.previous_output.txid, height)).collect(),
                );
            }
            let unspent = output.iter().filter(|o| !o.script_pubkey.is_op_return()).count() as u32;
            if unspent > 0 {
                self.sources.insert(key(txid), Source { height, unspent });
            }
        }
        ages
    }

    fn spend(&mut self, txid: Txid, height: u32) -> Age {
        let Entry::Occupied(mut entry) = self.sources.entry(key(txid)) else {
            return Age::AtLeast(height.saturating_sub(self.unseen));
        };
        let source = entry.get_mut();
        let age = height.saturating_sub(source.height);
        source.unspent -= 1;
        if source.unspent == 0 {
            entry.remove();
        }
        Age::Exactly(age)
    }
}

fn key(txid: Txid) -> u64 {
    u64::from_le_bytes(txid.as_byte_array().as_chunks().0[0])
}
