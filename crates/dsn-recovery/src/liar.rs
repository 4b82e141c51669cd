//! Misbehaving peers, for the simulator and for tests. Not part of the stable interface.

use bitcoin::{BlockHash, hashes::Hash};
use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_codec::parity;
use dsn_wire::{
    RecoveryAnswer, RecoveryQuery, RecoveryRequest, RecoveryResponse, recovery_query::Want,
};
use prost::Message;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::{
    Kept, Library, MAX_RESPONSE_BYTES,
    pack::{self, CodewordReader},
    server,
};

/// A way to misbehave.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lying {
    /// Flips a bit in every codeword, block and run of parity pieces.
    WrongPayload,
    /// Names other members than it summed.
    WrongMembers,
    /// Names a member twice.
    RepeatedMembers,
    /// Names members that the block does not have.
    OutOfRangeMembers,
    /// Pads its codewords with something other than zeros.
    DirtyPadding,
    /// Flips a bit in every manifest and proof.
    ForgedManifest,
    /// Flips a bit in every proof, but gives the true manifest.
    ForgedProof,
    /// Sends transactions and blocks without their witnesses.
    StrippedWitnesses,
    /// Has nothing of what it advertised.
    FalseAdvert,
    /// Sends more than any response may hold.
    Oversize,
    /// Never answers.
    Silent,
    /// Sends codewords that can never be peeled, as long as it is allowed, and nothing uncoded.
    NeverPeels,
    /// Is always busy.
    AlwaysBusy,
    /// Gives one transaction for the first query, and says "ask again" to the others.
    Trickle,
    /// Sends bytes that are not protobuf.
    Garbage,
    /// Sends parity pieces that are too short for the length that it gives.
    ShortPieces,
    /// Sends the true parity pieces, with another length that fits them.
    WrongLength,
    /// Sends the parity pieces of one altered block, as every such liar does. It needs the block.
    ForgedEncoding,
    /// Sends a few compressed bytes that expand far past the length that it gives for them.
    Expands,
}

impl Lying {
    /// The lies that only a holder of parity can tell.
    pub const ABOUT_PARITY: [Self; 3] =
        [Self::ShortPieces, Self::WrongLength, Self::ForgedEncoding];

    /// Every other way to misbehave.
    pub const ALL: [Self; 16] = [
        Self::WrongPayload,
        Self::WrongMembers,
        Self::RepeatedMembers,
        Self::OutOfRangeMembers,
        Self::DirtyPadding,
        Self::ForgedManifest,
        Self::ForgedProof,
        Self::StrippedWitnesses,
        Self::FalseAdvert,
        Self::Oversize,
        Self::Silent,
        Self::NeverPeels,
        Self::AlwaysBusy,
        Self::Trickle,
        Self::Garbage,
        Self::Expands,
    ];

    /// Whether a client can prove it. The others could also be an honest peer in trouble, or are
    /// stopped by the transport.
    pub fn is_provable(self) -> bool {
        use Lying::*;
        !matches!(self, FalseAdvert | Oversize | Silent | NeverPeels | AlwaysBusy | Trickle)
    }
}

/// Like [`serve`](crate::serve), but misbehaves. `None` is silence.
pub fn serve(lying: Lying, request: Bytes, library: &impl Library, seed: u64) -> Option<Bytes> {
    let mut rng = SmallRng::seed_from_u64(seed);
    match lying {
        Lying::Silent => return None,
        Lying::AlwaysBusy => return Some(crate::busy()),
        Lying::Oversize => return Some(vec![0; MAX_RESPONSE_BYTES + 1].into()),
        Lying::Garbage => return Some(vec![0xff; rng.random_range(1..100)].into()),
        _ => {}
    }
    let mut queries = server::read_queries(&request).ok()?;
    // The lies are told about raw bytes.
    queries.iter_mut().for_each(|query| query.accepts_zstd = false);
    let request = RecoveryRequest { queries: queries.clone() }.encode_to_vec().into();
    let mut response = RecoveryResponse::decode(crate::serve(request, library).ok()?).ok()?;
    if lying == Lying::Trickle {
        response.answers.truncate(1);
    }
    for (answer, query) in response.answers.iter_mut().zip(&queries) {
        match (lying, query.want()) {
            (Lying::FalseAdvert, _) => *answer = server::absent(),
            (Lying::Expands, _) => *answer = bomb(rng.random()),
            (_, Want::Pieces) => spoil_pieces(lying, query, answer, library, &mut rng),
            (Lying::ForgedManifest, Want::Manifest) | (Lying::WrongPayload, Want::Block) => {
                answer.data = flipped(&answer.data, &mut rng).into();
                answer.proof = flipped(&answer.proof, &mut rng).into();
            }
            (Lying::ForgedProof, _) => answer.proof = flipped(&answer.proof, &mut rng).into(),
            (Lying::StrippedWitnesses, Want::Block) => {
                if let Ok(mut block) =
                    bitcoin::consensus::deserialize::<bitcoin::Block>(&answer.data)
                {
                    block.txdata.iter_mut().for_each(strip);
                    answer.data = bitcoin::consensus::serialize(&block).into();
                }
            }
            _ => spoil_codewords(lying, query, answer, &mut rng),
        }
    }
    Some(response.encode_to_vec().into())
}

/// A zstd frame of 128 MiB of zeros, in 4 kB. Its header says 1 MiB, unless it `owns_up`.
pub fn bomb(owns_up: bool) -> RecoveryAnswer {
    const RUN_BYTES: u32 = 128 << 10;
    const RUNS: u32 = 1024;
    let expanded_length = if owns_up { RUNS * RUN_BYTES } else { 1 << 20 };
    // The magic number, and the flags for a length of four bytes.
    let mut frame = [&[0x28, 0xb5, 0x2f, 0xfd, 0xa0][..], &expanded_length.to_le_bytes()].concat();
    for run in 1..=RUNS {
        // Three bytes say that this block repeats one byte, and whether it is the last. That byte is 0.
        frame.extend((RUN_BYTES << 3 | 2 | u32::from(run == RUNS)).to_le_bytes());
    }
    RecoveryAnswer { data: frame.into(), expanded_length, ..RecoveryAnswer::default() }
}

fn flipped(bytes: &[u8], rng: &mut SmallRng) -> Vec<u8> {
    let mut copy = bytes.to_vec();
    if !copy.is_empty() {
        copy[rng.random_range(0..bytes.len())] ^= 1 << rng.random_range(0..8);
    }
    copy
}

fn strip(transaction: &mut bitcoin::Transaction) {
    transaction.input.iter_mut().for_each(|input| input.witness.clear());
}

fn spoil_pieces(
    lying: Lying,
    query: &RecoveryQuery,
    answer: &mut RecoveryAnswer,
    library: &impl Library,
    rng: &mut SmallRng,
) {
    let forged = || {
        let id = BlockId { height: query.height, hash: BlockHash::from_slice(&query.hash).ok()? };
        let Kept::Block(block) = library.get(id)? else { return None };
        let span = server::parity::span(&pack::unpack_indices(&query.indices).ok()?)?;
        let mut bytes = block.bytes().to_vec();
        *bytes.last_mut()? ^= 1;
        parity::encode(&bytes, [span]).1.first().map(server::parity::carrying)
    };
    match lying {
        Lying::WrongPayload => {
            answer.data = flipped(&answer.data, rng).into();
            answer.payloads = flipped(&answer.payloads, rng).into();
        }
        Lying::ForgedProof => answer.proof = flipped(&answer.proof, rng).into(),
        Lying::ShortPieces => {
            answer.data.truncate(answer.data.len() / 2);
            answer.payloads.truncate(answer.payloads.len() / 2);
        }
        Lying::WrongLength if answer.block_length.is_multiple_of(512) => {
            answer.block_length = answer.block_length.saturating_sub(1);
        }
        Lying::WrongLength => answer.block_length += 1,
        Lying::ForgedEncoding => *answer = forged().unwrap_or_else(server::absent),
        _ => {}
    }
}

fn spoil_codewords(
    lying: Lying,
    query: &RecoveryQuery,
    answer: &mut RecoveryAnswer,
    rng: &mut SmallRng,
) {
    let mut codewords = Vec::new();
    let mut reader = CodewordReader::new(answer);
    while let Ok(Some(codeword)) = reader.next() {
        codewords.push((codeword.members.to_vec(), codeword.payload.to_vec()));
    }
    match lying {
        Lying::Trickle => codewords.truncate(1),
        Lying::NeverPeels => {
            // The same codeword over and over gives at most one transaction, whatever else comes.
            let coded = codewords.iter().filter(|(members, _)| members.len() > 1);
            let longest = coded.max_by_key(|(_, payload)| payload.len()).cloned();
            let room = match query.max_bytes {
                0 => answer.payloads.len(),
                bytes => bytes as usize,
            };
            let fit = |(members, payload): &(Vec<u32>, Vec<u8>)| {
                (room / payload.len()).min(32 * codewords.len() / members.len())
            };
            let count = longest.as_ref().map_or(0, fit).max(1).min(codewords.len());
            codewords = longest.into_iter().cycle().take(count).collect();
        }
        _ => {}
    }
    let (mut tags, mut payloads) = (Vec::new(), Vec::new());
    for (mut members, mut payload) in codewords {
        match lying {
            Lying::WrongPayload => payload = flipped(&payload, rng),
            Lying::WrongMembers => members.iter_mut().for_each(|member| *member += 1),
            Lying::RepeatedMembers => members.insert(0, members[0]),
            Lying::OutOfRangeMembers => members.iter_mut().for_each(|member| *member += 1 << 20),
            Lying::DirtyPadding => payload.push(1),
            Lying::StrippedWitnesses if members.len() == 1 => {
                if let Ok(mut transaction) = bitcoin::consensus::deserialize(&payload) {
                    strip(&mut transaction);
                    payload = bitcoin::consensus::serialize(&transaction);
                }
            }
            _ => {}
        }
        pack::put_varint(&mut tags, members.len() as u32);
        pack::put_varint(&mut tags, payload.len() as u32);
        for (member, last) in members.iter().zip([0].iter().chain(&members)) {
            pack::put_varint(&mut tags, member - last);
        }
        payloads.extend(payload);
    }
    (answer.tags, answer.payloads) = (tags.into(), payloads.into());
}
