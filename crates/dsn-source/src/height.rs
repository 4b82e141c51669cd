//! The height of blocks whose ancestors are not at hand.

use bitcoin::consensus::deserialize_partial;
use bitcoin::{Transaction, VarInt};

use crate::catalog::Catalog;

impl Catalog {
    /// The height at which `run`, a line of entries from parent to child, starts.
    pub(crate) fn first_height(&mut self, run: &[usize]) -> Option<u32> {
        let (&first, &last) = (run.first()?, run.last()?);
        let genesis = self.network.genesis().hash;
        if self.entries[first].hash == genesis {
            return Some(0);
        }
        if self.header(first).prev_blockhash == genesis {
            return Some(1);
        }
        let height = self.stated_height(last)?.checked_sub(u32::try_from(run.len() - 1).ok()?)?;
        // Before BIP 34 was enforced, a coinbase could start with any number.
        self.stated_height(first).is_none_or(|stated| stated == height).then_some(height)
    }

    /// The height that the coinbase starts with (BIP 34).
    pub(crate) fn stated_height(&mut self, entry: usize) -> Option<u32> {
        if self.header(entry).version.to_consensus() < 2 {
            return None;
        }
        let raw = self.raw(entry)?;
        let body = raw.get(80..)?;
        let (_, count_len) = deserialize_partial::<VarInt>(body).ok()?;
        let (coinbase, _) = deserialize_partial::<Transaction>(&body[count_len..]).ok()?;
        let first = coinbase.input.first()?.script_sig.instructions_minimal().next()?.ok()?;
        u32::try_from(first.script_num()?).ok()
    }
}
