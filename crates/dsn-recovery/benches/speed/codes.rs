//! Three codes on one job: a block cut into as many equal symbols as it has transactions, and
//! decoded from repair symbols alone.

use dsn_chain::Block;
use dsn_codec::{Decoder, Encoder, Soliton, append_xor};
use rand::{SeedableRng, rngs::SmallRng};
use raptorq::{ObjectTransmissionInformation, SourceBlockDecoder, SourceBlockEncoder};
use reed_solomon_simd::ReedSolomonDecoder;

use crate::Work;

/// The block, padded, and the size of a symbol. Reed-Solomon needs that to be even.
fn cut(block: &Block) -> (Vec<u8>, usize) {
    let count = block.transaction_count() as usize;
    let size = block.bytes().len().div_ceil(count).next_multiple_of(2);
    let mut bytes = block.bytes().to_vec();
    bytes.resize(count * size, 0);
    (bytes, size)
}

pub(crate) fn raptorq(block: &Block) -> Work<'_> {
    let (bytes, size) = cut(block);
    let len = bytes.len() as u64;
    let config = ObjectTransmissionInformation::new(len, size as u16, 1, 1, 1);
    let encoder = SourceBlockEncoder::new(0, &config, &bytes);
    let packets = encoder.repair_packets(0, block.transaction_count() + 2);
    Box::new(move || {
        let decoded = SourceBlockDecoder::new(0, &config, len).decode(packets.clone()).unwrap();
        assert!(decoded.ends_with(&bytes[bytes.len() - size..]));
    })
}

pub(crate) fn reed_solomon(block: &Block) -> Work<'_> {
    let (bytes, size) = cut(block);
    let count = block.transaction_count() as usize;
    let repair = reed_solomon_simd::encode(count, count, bytes.chunks(size)).unwrap();
    // Its decoder is made to be reused, so it keeps its buffers between turns.
    let mut decoder = ReedSolomonDecoder::new(count, count, size).unwrap();
    Box::new(move || {
        for (index, shard) in repair.iter().enumerate() {
            decoder.add_recovery_shard(index, shard).unwrap();
        }
        assert_eq!(decoder.decode().unwrap().restored_original(0), Some(&bytes[..size]));
    })
}

pub(crate) fn soliton(block: &Block) -> Work<'_> {
    let (bytes, size) = cut(block);
    let count = block.transaction_count();
    let mut encoder = Encoder::new(Soliton::paper(count).unwrap());
    let mut rng = SmallRng::seed_from_u64(1);
    let mut payloads = Vec::new();
    let draw = |_| {
        let members = encoder.draw(&mut rng).to_vec();
        append_xor(&mut payloads, members.iter().map(|&i| &bytes[i as usize * size..][..size]));
        members
    };
    let members: Vec<_> = (0..2 * count).map(draw).collect();
    Box::new(move || {
        let mut decoder = Decoder::new(count);
        decoder.reserve(bytes.len() * 5 / 4);
        for (members, payload) in members.iter().zip(payloads.chunks(size)) {
            decoder.add(0, members, payload).unwrap();
            decoder.peel(|_, _| Some(size)).unwrap();
            if decoder.is_complete() {
                break;
            }
        }
        assert!(decoder.is_complete() && decoder.symbol(0) == Some(&bytes[..size]));
    })
}
