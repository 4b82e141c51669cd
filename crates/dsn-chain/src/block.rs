//! Block bodies, and the checks that tie one to its header.
//!
//! A body or a manifest is refused if it has any of these. That counts against its sender, never
//! against the header.
//!
//! - Txids that do not lead to the Merkle root, or a repeated tail that does (CVE-2012-2459).
//! - A first transaction that is not a coinbase. This fixes the tree's depth, so that 64-byte inner
//!   nodes cannot pass for transactions. Real transactions of 64 bytes are accepted.
//! - From segwit's activation height, a commitment whose witnesses are stripped or changed.
//! - Witness data below that height, or without a commitment.
//! - A length that is not in its shortest form, a witness marker with no witness, or trailing
//!   bytes.
//! - More than 4,000,000 bytes or 16,666 transactions.

use std::fmt;
use std::sync::{Arc, OnceLock};

use bitcoin::Txid;
use bitcoin::block::Header;
use bytes::Bytes;

use crate::body::{
    BodyError, MAX_BLOCK_BYTES, binding_commitment, check_root, check_witness_root,
    read_transaction_count,
};
use crate::hash::{HEADER_BYTES, Hash, Tree, header_hash};
use crate::raw::{RawTransaction, Reader};
use crate::{BlockId, Manifest, Network};

/// A block's bytes and where each transaction lies in them. Clones share everything.
#[derive(Clone)]
pub struct Block(Arc<Inner>);

struct Inner {
    raw: Bytes,
    id: BlockId,
    header: Header,
    network: Network,
    /// Where each transaction starts, and then where the last one ends.
    offsets: Vec<u32>,
    manifest: OnceLock<Manifest>,
}

/// The part of one block that a node keeps.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Share {
    /// How many transactions the whole block has.
    pub transaction_count: u32,
    /// The encoded [`Manifest`], if it is kept.
    pub manifest: Option<Bytes>,
    /// The kept transactions, by ascending index.
    pub transactions: Vec<(u32, Bytes)>,
}

impl Share {
    /// The transaction at this index of the block, if it is kept.
    pub fn transaction(&self, index: u32) -> Option<&Bytes> {
        let at = self.transactions.binary_search_by_key(&index, |(index, _)| *index).ok()?;
        Some(&self.transactions[at].1)
    }
}

impl Block {
    /// Checks that every byte of a body, witnesses included, is what its own header commits to.
    /// Whether that header belongs to a chain is for [`HeaderChain`](crate::HeaderChain) to say.
    ///
    /// # Errors
    ///
    /// If the bytes are malformed or differ from the committed ones.
    pub fn check(raw: Bytes, height: u32, network: Network) -> Result<Self, BodyError> {
        let block = Self::parse(raw, height, network)?;
        let coinbase = block.coinbase();
        if !coinbase.is_coinbase() {
            // Or else the tree's 64-byte inner nodes could pass for transactions.
            return Err(BodyError::NoCoinbase);
        }
        let txids = block.txids();
        let tree = check_root(&block.0.header, &txids)?;
        let manifest = if let Some(commitment) = binding_commitment(&coinbase, height, network) {
            let wtxids = block.wtxids(&txids);
            check_commitment(&coinbase, commitment, &wtxids)?;
            Manifest::encode(coinbase.bytes(), Some(&tree.branch), &wtxids)
        } else if block.raw_transactions().any(|(_, transaction)| transaction.has_witness()) {
            return Err(BodyError::UnexpectedWitness);
        } else {
            Manifest::encode(coinbase.bytes(), None, &txids[1..])
        };
        block.0.manifest.get_or_init(|| manifest);
        Ok(block)
    }

    /// Finds the transactions and hashes none of them: for bytes that once passed [`Self::check`].
    ///
    /// # Errors
    ///
    /// If the bytes are malformed.
    pub fn parse(raw: Bytes, height: u32, network: Network) -> Result<Self, BodyError> {
        if raw.len() > MAX_BLOCK_BYTES {
            return Err(BodyError::TooLarge);
        }
        let header = raw.get(..HEADER_BYTES).ok_or(BodyError::NoHeader)?;
        let header = bitcoin::consensus::deserialize(header).map_err(|_| BodyError::NoHeader)?;
        let mut reader = Reader::new(&raw, HEADER_BYTES);
        let count = read_transaction_count(&mut reader).ok_or(BodyError::Count)?;
        let mut at = reader.position();
        let mut offsets = Vec::with_capacity(count as usize + 1);
        offsets.push(at as u32);
        for index in 0..count {
            at += crate::transaction_len(&raw[at..]).ok_or(BodyError::Malformed(index))?;
            offsets.push(at as u32);
        }
        if at < raw.len() {
            return Err(BodyError::TrailingBytes(raw.len() - at));
        }
        Ok(Self::from_parts(raw, header, height, network, offsets, None))
    }

    pub(crate) fn from_parts(
        raw: Bytes,
        header: Header,
        height: u32,
        network: Network,
        offsets: Vec<u32>,
        manifest: Option<Manifest>,
    ) -> Self {
        let id = BlockId { height, hash: header_hash(&header) };
        let manifest = manifest.map_or_else(OnceLock::new, OnceLock::from);
        Self(Arc::new(Inner { raw, id, header, network, offsets, manifest }))
    }

    /// Its height and hash.
    pub fn id(&self) -> BlockId {
        self.0.id
    }

    /// The network whose rules it was read by.
    pub fn network(&self) -> Network {
        self.0.network
    }

    /// Its header.
    pub fn header(&self) -> Header {
        self.0.header
    }

    /// All of it, header included.
    pub fn bytes(&self) -> &Bytes {
        &self.0.raw
    }

    /// How many transactions it has; at least one.
    pub fn transaction_count(&self) -> u32 {
        self.0.offsets.len() as u32 - 1
    }

    /// One transaction, as a slice that keeps the whole block alive.
    pub fn transaction(&self, index: u32) -> Option<Bytes> {
        let &[start, end] = self.0.offsets.get(index as usize..)?.first_chunk()?;
        Some(self.0.raw.slice(start as usize..end as usize))
    }

    /// Hashes one transaction.
    pub fn txid(&self, index: u32) -> Option<Txid> {
        crate::txid(&self.transaction(index)?)
    }

    /// Its manifest, which is computed at most once.
    pub fn manifest(&self) -> Manifest {
        let build = || {
            let (coinbase, txids) = (self.coinbase(), self.txids());
            if binding_commitment(&coinbase, self.0.id.height, self.0.network).is_some() {
                let branch = Tree::new(txids[0], &txids[1..]).branch;
                Manifest::encode(coinbase.bytes(), Some(&branch), &self.wtxids(&txids))
            } else {
                Manifest::encode(coinbase.bytes(), None, &txids[1..])
            }
        };
        self.0.manifest.get_or_init(build).clone()
    }

    /// The transactions whose indices `keep` accepts, as slices that keep the whole block alive.
    pub fn share(&self, keep: impl Fn(u32) -> bool, with_manifest: bool) -> Share {
        Share {
            transaction_count: self.transaction_count(),
            manifest: with_manifest.then(|| self.manifest().bytes().clone()),
            transactions: (0..self.transaction_count())
                .filter(|&index| keep(index))
                .filter_map(|index| Some((index, self.transaction(index)?)))
                .collect(),
        }
    }

    /// Each transaction, after its offset in the block.
    pub(crate) fn raw_transactions(&self) -> impl Iterator<Item = (usize, RawTransaction<'_>)> {
        self.0.offsets.windows(2).map(|ends| {
            let bytes = &self.0.raw[ends[0] as usize..ends[1] as usize];
            (ends[0] as usize, RawTransaction::read(bytes).expect("read once before"))
        })
    }

    fn coinbase(&self) -> RawTransaction<'_> {
        self.raw_transactions().next().expect("a block has a transaction").1
    }

    fn txids(&self) -> Vec<Hash> {
        self.raw_transactions().map(|(_, transaction)| transaction.txid()).collect()
    }

    /// The wtxids after the coinbase's. Where there is no witness, the txid is the wtxid.
    fn wtxids(&self, txids: &[Hash]) -> Vec<Hash> {
        (self.raw_transactions().zip(txids).skip(1))
            .map(|((_, raw), txid)| if raw.has_witness() { raw.wtxid() } else { *txid })
            .collect()
    }
}

impl Manifest {
    /// Joins all the transactions, coinbase first, into the block whose header this manifest was
    /// checked against. Each must have passed [`Self::check_transaction`]: its id is taken on trust,
    /// and only the txids that the manifest lacks are computed.
    ///
    /// # Errors
    ///
    /// If there are too few or too many, or if the miner committed to one list of transactions in
    /// the header and to another in the coinbase.
    pub fn assemble<'a>(
        &self,
        header: &Header,
        height: u32,
        network: Network,
        transactions: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Block, BodyError> {
        let (raw, offsets) = self.join(header, transactions)?;
        Ok(Block::from_parts(raw, *header, height, network, offsets, Some(self.detached())))
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Block({}, {} bytes)", self.0.id, self.0.raw.len())
    }
}

/// `wtxids` leaves out the coinbase's, which counts as zero (BIP141).
fn check_commitment(
    coinbase: &RawTransaction<'_>,
    commitment: Hash,
    wtxids: &[Hash],
) -> Result<(), BodyError> {
    let tree = Tree::new([0; 32], wtxids);
    check_witness_root(coinbase, commitment, tree.root)?;
    if tree.repeated {
        return Err(BodyError::Repeated);
    }
    Ok(())
}
