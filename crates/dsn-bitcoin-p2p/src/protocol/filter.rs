//! A block's basic filter (BIP158), as a peer gave it.

use bitcoin::{
    BlockHash, FilterHash, ScriptBuf, VarInt, bip158::BlockFilterReader, consensus::Decodable,
    hashes::Hash,
};
use dsn_chain::Block;

/// No script takes fewer bits.
const LEAST_BITS: u64 = 20;

/// The scripts that one block pays to and spends from, with rare false matches. Nothing commits to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter {
    pub(crate) block: BlockHash,
    pub(crate) bytes: Vec<u8>,
}

impl Filter {
    pub(crate) fn hash(&self) -> FilterHash {
        FilterHash::hash(&self.bytes)
    }

    /// Its length in bytes.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// Whether the block may concern one of `scripts`. A filter that cannot be read rules nothing out.
    pub fn matches(&self, scripts: &[ScriptBuf]) -> bool {
        let scripts = scripts.iter().map(|it| it.as_bytes());
        self.reader()
            .and_then(|it| it.match_any(&mut &self.bytes[..], scripts).ok())
            .unwrap_or(true)
    }

    /// Whether it has every script that `block` pays to, as a true filter does. What the block spends
    /// from cannot be checked, since the block does not name those scripts.
    pub(crate) fn has_outputs_of(&self, block: &Block) -> bool {
        let scripts = block.transfers().flat_map(|it| it.outputs()).map(|(script, _)| script);
        let scripts =
            scripts.filter(|it| !it.is_empty() && !it.is_op_return()).map(|it| it.as_bytes());
        self.reader().is_some_and(|it| it.match_all(&mut &self.bytes[..], scripts).unwrap_or(false))
    }

    /// `None` if it claims more scripts than it has room for, which would overflow the reader's sums.
    fn reader(&self) -> Option<BlockFilterReader> {
        let VarInt(count) = VarInt::consensus_decode(&mut &self.bytes[..]).ok()?;
        (count <= 8 * self.bytes.len() as u64 / LEAST_BITS)
            .then(|| BlockFilterReader::new(&self.block))
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::bip158::BlockFilter;
    use dsn_chain::Network;

    use super::*;

    #[test]
    fn only_a_whole_filter_clears_a_block_or_passes_for_its_own() {
        let genesis = bitcoin::constants::genesis_block(bitcoin::Network::Regtest);
        let block = Block::check(Network::Regtest.genesis_block(), 0, Network::Regtest).unwrap();
        let made = BlockFilter::new_script_filter(&genesis, |_| Ok(ScriptBuf::new())).unwrap();
        let filter = |bytes: &[u8]| Filter { block: block.id().hash, bytes: bytes.into() };
        let (paid, other) =
            ([genesis.txdata[0].output[0].script_pubkey.clone()], [vec![0x51].into()]);

        let whole = filter(&made.content);
        assert!(whole.has_outputs_of(&block) && whole.matches(&paid) && !whole.matches(&other));
        assert!(!filter(&[0]).has_outputs_of(&block));
        for broken in [&[][..], &made.content[..2], &[0xff; 12]] {
            assert!(filter(broken).matches(&other) && !filter(broken).has_outputs_of(&block));
        }
    }
}
