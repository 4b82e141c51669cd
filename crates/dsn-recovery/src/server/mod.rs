//! The side that answers. It keeps no state between requests.

mod draw;
pub(crate) mod parity;

use std::ops::Range;

use bitcoin::{BlockHash, hashes::Hash};
use bytes::Bytes;
use dsn_chain::{Block, BlockId, Share};
use dsn_codec::{
    compression::{Expanded, Packed},
    parity::Pieces,
};
use dsn_policy::SectorSet;
use dsn_wire::{RecoveryAnswer, RecoveryQuery, RecoveryResponse, recovery_query::Want};
use prost::Message;

use crate::{
    MAX_REQUEST_BYTES, MAX_RESPONSE_BYTES,
    compression::{compress_answer, compresses_well},
    limits::MAX_QUERIES,
    pack::{self, CodewordWriter, Malformed},
};

/// Once a request has had this many bytes read or summed, its other queries must be asked again.
const MAX_WORK: usize = 32 << 20;

/// What a node has of one block.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Kept {
    /// All of it.
    Block(Block),
    /// Some of its transactions.
    Share {
        /// The sectors that the share is complete for. Empty under `soliton` placement.
        sectors: SectorSet,
        /// The transactions, and the manifest if this node keeps it.
        share: Share,
    },
    /// Some of its parity pieces.
    #[doc(hidden)]
    Pieces(Vec<Pieces>),
}

/// Where [`serve`] finds what this node holds.
pub trait Library {
    /// The most that is held of the block. It is served as it is, so it must be sound.
    fn get(&self, id: BlockId) -> Option<Kept>;

    /// The same, and the frame that a share's transactions are stored in.
    #[doc(hidden)]
    fn get_with_frame(&self, id: BlockId) -> Option<(Kept, Option<Expanded>)> {
        Some((self.get(id)?, None))
    }

    /// The whole block as it is stored. With `None`, [`get`](Self::get) is asked.
    #[doc(hidden)]
    fn packed_block(&self, _id: BlockId) -> Option<Packed> {
        None
    }

    /// Whether to go on with the request. If not, its other queries must be asked again.
    #[doc(hidden)]
    fn has_time(&self) -> bool {
        true
    }
}

/// A request that no honest peer sends.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the peer sent a malformed request: {0}")]
pub struct BadRequest(&'static str);

impl From<Malformed> for BadRequest {
    fn from(Malformed(why): Malformed) -> Self {
        Self(why)
    }
}

/// Answers a request, as far as the limits on size and work allow.
///
/// # Errors
///
/// If the request is malformed or past a limit.
pub fn serve(request: Bytes, library: &impl Library) -> Result<Bytes, BadRequest> {
    let mut answers = Vec::new();
    let (mut size, mut work) = (0, 0);
    let mut last = None;
    for query in read_queries(&request)? {
        let hash = BlockHash::from_slice(&query.hash).map_err(|_| BadRequest("a hash is cut"))?;
        let id = BlockId { height: query.height, hash };
        let runs = pack::unpack_indices(&query.indices)?;
        let compresses = query.accepts_zstd && compresses_well(query.want());
        let stored = (compresses && query.want() == Want::Block).then(|| library.packed_block(id));
        let (mut answer, frame) = if let Some(block) = stored.flatten() {
            (as_stored(block, &mut work), None)
        } else {
            // Queries about one block come together, and share one read.
            last.take_if(|(read, _)| *read != id);
            match &last.get_or_insert_with(|| (id, library.get_with_frame(id))).1 {
                Some((kept, frame)) => (answer(&query, runs, kept, &mut work), frame.as_ref()),
                None => (absent(), None),
            }
        };
        // The limit is on what the asker has once it has expanded everything.
        size += pack::entry_len(answer.encoded_len().max(answer.expanded_length as usize));
        if size > MAX_RESPONSE_BYTES {
            break;
        }
        if compresses && answer.expanded_length == 0 {
            compress_answer(&mut answer, frame);
        }
        answers.push(answer);
        if work >= MAX_WORK || !library.has_time() {
            break;
        }
    }
    Ok(RecoveryResponse { answers, busy: false }.encode_to_vec().into())
}

fn as_stored(block: Packed, work: &mut usize) -> RecoveryAnswer {
    let (data, expanded_length) = block.into_wire();
    *work += data.len();
    RecoveryAnswer { data, expanded_length, ..RecoveryAnswer::default() }
}

/// The quick refusal past a limit. The asker backs off or goes elsewhere.
pub fn busy() -> Bytes {
    RecoveryResponse { answers: Vec::new(), busy: true }.encode_to_vec().into()
}

pub(crate) fn read_queries(request: &Bytes) -> Result<Vec<RecoveryQuery>, BadRequest> {
    if request.len() > MAX_REQUEST_BYTES {
        return Err(BadRequest("it is too long"));
    }
    let entries = pack::split_list(request, MAX_QUERIES)?.into_iter();
    let queries = entries.map(RecoveryQuery::decode).collect::<Result<_, _>>();
    queries.map_err(|_| BadRequest("a query is not protobuf"))
}

pub(crate) fn absent() -> RecoveryAnswer {
    RecoveryAnswer { absent: true, ..RecoveryAnswer::default() }
}

/// A transaction that is held and was asked about.
type Selected = (u32, Bytes);

fn answer(
    query: &RecoveryQuery,
    runs: Vec<Range<u32>>,
    kept: &Kept,
    work: &mut usize,
) -> RecoveryAnswer {
    *work += kept.size();
    if query.want() == Want::Pieces {
        return parity::answer(&runs, kept, work).unwrap_or_else(absent);
    }
    let data = |data| RecoveryAnswer { data, ..RecoveryAnswer::default() };
    let held = kept.select(&runs);
    match (query.want(), kept) {
        (Want::Block, Kept::Block(block)) => data(block.bytes().clone()),
        (Want::Manifest, _) => kept.manifest().map_or_else(absent, |manifest| {
            let prove = || dsn_chain::prove(&manifest, runs.into_iter().flatten());
            let proof = query.proof_will_do.then(prove).flatten();
            match proof.filter(|proof| proof.len() < manifest.len()) {
                Some(proof) => RecoveryAnswer { proof: proof.into(), ..RecoveryAnswer::default() },
                None => data(manifest),
            }
        }),
        (Want::Unspecified | Want::Block | Want::Pieces, _) => absent(),
        _ if held.is_empty() => absent(),
        (Want::Inventory, _) => {
            data(pack::pack_indices(&held.iter().map(|(index, _)| *index).collect::<Vec<_>>()))
        }
        (Want::Plain, _) => plain(&held, query),
        (Want::Lookup, _) => {
            let matches = |(_, bytes): &&Selected| {
                dsn_chain::txid(bytes).is_some_and(|txid| txid.as_byte_array()[..] == query.txid)
            };
            plain(held.iter().find(matches).map_or(&[], std::slice::from_ref), query)
        }
        (Want::Sum, _) => draw::sum(&held, query),
        (Want::Wave, _) => draw::wave(held, query, work),
        (Want::Spray, _) => draw::spray(&held, query, work),
    }
}

fn plain(held: &[Selected], query: &RecoveryQuery) -> RecoveryAnswer {
    let mut writer = CodewordWriter::with_capacity(held.iter().map(|(_, tx)| tx.len()).sum());
    for (index, bytes) in held.iter().take(query.max_codewords as usize) {
        if writer.payload_len() + bytes.len() <= draw::max_payload(query) {
            writer.push([(*index, &bytes[..])].into_iter());
        }
    }
    writer.finish()
}

impl Kept {
    fn manifest(&self) -> Option<Bytes> {
        match self {
            Self::Block(block) => Some(block.manifest().bytes().clone()),
            Self::Share { share, .. } => share.manifest.clone(),
            Self::Pieces(_) => None,
        }
    }

    fn size(&self) -> usize {
        match self {
            Self::Block(block) => block.bytes().len(),
            Self::Pieces(all) => all.iter().map(|pieces| pieces.data().len()).sum(),
            Self::Share { share, .. } => {
                let transactions: usize = share.transactions.iter().map(|(_, tx)| tx.len()).sum();
                transactions + share.manifest.as_ref().map_or(0, Bytes::len)
            }
        }
    }

    /// Takes time in proportion to what is held, however long the runs are.
    fn select(&self, runs: &[Range<u32>]) -> Vec<Selected> {
        let runs = runs.iter().cloned();
        match self {
            Self::Block(block) => {
                runs.flatten().map_while(|index| Some((index, block.transaction(index)?))).collect()
            }
            Self::Share { share: Share { transactions, .. }, .. } => {
                let place = |index| transactions.partition_point(|(held, _)| *held < index);
                let held = |run: Range<u32>| transactions.get(place(run.start)..place(run.end));
                runs.filter_map(held).flatten().cloned().collect()
            }
            Self::Pieces(_) => Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// Has time for this many more reads.
    struct Slow(Cell<u32>);

    impl Library for Slow {
        fn get(&self, _: BlockId) -> Option<Kept> {
            self.0.set(self.0.get().saturating_sub(1));
            None
        }

        fn has_time(&self) -> bool {
            self.0.get() > 0
        }
    }

    #[test]
    fn a_library_that_runs_out_of_time_answers_what_it_has_read_and_at_least_one_query() {
        let query =
            |height| RecoveryQuery { height, hash: vec![0; 32].into(), ..RecoveryQuery::default() };
        let request = dsn_wire::RecoveryRequest { queries: (0..10).map(query).collect() };
        for (reads, answers) in [(0, 1), (3, 3), (20, 10)] {
            let response = serve(request.encode_to_vec().into(), &Slow(reads.into())).unwrap();
            assert_eq!(RecoveryResponse::decode(response).unwrap().answers.len(), answers);
        }
    }
}
