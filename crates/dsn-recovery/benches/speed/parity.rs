//! Parity pieces, beside the bare code and hash that they are made of.

use std::hint::black_box;

use dsn_chain::Block;
use dsn_codec::parity::{self, Span, piece_len};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use sha2::{Digest, Sha256};

use crate::Work;

fn padded(block: &Block) -> (Vec<u8>, usize) {
    let (mut bytes, len) = (block.bytes().to_vec(), piece_len(block.bytes().len()));
    bytes.resize(256 * len, 0);
    (bytes, len)
}

/// The bare coders keep their buffers between turns, and have no padding to do.
pub(crate) fn bare_encode(block: &Block) -> Work<'_> {
    let (bytes, len) = padded(block);
    let mut encoder = ReedSolomonEncoder::new(256, 1024, len).unwrap();
    Box::new(move || {
        bytes.chunks(len).for_each(|part| encoder.add_original_shard(part).unwrap());
        encoder.encode().unwrap().recovery_iter().for_each(|it| _ = black_box(Sha256::digest(it)));
    })
}

pub(crate) fn encode(block: &Block) -> Work<'_> {
    Box::new(|| _ = black_box(parity::encode(block.bytes(), Span::new(64, 64))))
}

pub(crate) fn bare_decode(block: &Block) -> Work<'_> {
    let (bytes, len) = padded(block);
    let pieces = reed_solomon_simd::encode(256, 1024, bytes.chunks(len)).unwrap();
    let mut decoder = ReedSolomonDecoder::new(256, 1024, len).unwrap();
    Box::new(move || {
        for (number, piece) in pieces.iter().enumerate().step_by(4) {
            decoder.add_recovery_shard(number, piece).unwrap();
        }
        assert_eq!(decoder.decode().unwrap().restored_original(0), Some(&bytes[..len]));
    })
}
