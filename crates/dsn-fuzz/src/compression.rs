//! A zstd frame, as a record or an answer has it.

use dsn_codec::compression::{Compressed, Effort, compress};
use dsn_recovery::{MAX_RESPONSE_BYTES, liar};

use crate::sample::large_block;

/// The input is a stated length of four bytes, and then the frame.
pub(crate) fn run(input: &[u8]) {
    let Some((stated, frame)) = input.split_first_chunk() else { return };
    let expanded_len = u32::from_le_bytes(*stated) as usize;
    let compressed = Compressed { frame: frame.to_vec().into(), expanded_len };
    if let Ok(raw) = compressed.expand(MAX_RESPONSE_BYTES) {
        assert!(raw.len() == expanded_len && raw.len() <= MAX_RESPONSE_BYTES);
    }
    if let Some(compressed) = compress(input, Effort::Sending) {
        assert_eq!(compressed.expand(input.len()).unwrap(), input);
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let honest = compress(&large_block().bytes()[..2000].repeat(3), Effort::Storing).unwrap();
    let bombs = [false, true].map(liar::bomb).map(|it| (it.expanded_length, it.data));
    let all = bombs.into_iter().chain([(honest.expanded_len as u32, honest.frame)]);
    all.map(|(stated, frame)| [&stated.to_le_bytes(), &frame[..]].concat()).collect()
}
