//! The bytes that a Bitcoin peer sends.

use bitcoin::{
    BlockHash,
    hashes::{Hash, sha256d},
    p2p::{
        Address, ServiceFlags,
        address::{AddrV2, AddrV2Message},
        message::NetworkMessage,
        message_blockdata::{GetBlocksMessage, GetHeadersMessage, Inventory},
        message_network::VersionMessage,
    },
};
use bytes::BytesMut;
use dsn_bitcoin_p2p::{
    Fault,
    frame::{Decoder, Encoder, Incoming, encode},
};

use crate::sample::{NETWORK, small_block};

/// The input is tried as a stream, and as a command of 12 bytes and its payload. The second gets a
/// right length and checksum, which a fuzzer would never find.
pub(crate) fn run(input: &[u8]) {
    check(input);
    if let Some((command, payload)) = input.split_at_checked(12) {
        let (length, sum) = ((payload.len() as u32).to_le_bytes(), sha256d::Hash::hash(payload));
        check(&[&NETWORK.magic()[..], command, &length, &sum[..4], payload].concat());
    }
}

fn check(stream: &[u8]) {
    for dialled in [true, false] {
        let decode = |stream: &[u8], step| {
            decode(Decoder::new(NETWORK, dialled), BytesMut::new(), stream, step)
        };
        let at_once = decode(stream, usize::MAX);
        assert_eq!(at_once, decode(stream, 5), "it matters how the bytes are cut up");
        for incoming in at_once.0 {
            let mut encoder = Encoder::new(NETWORK);
            let again = match &incoming {
                Incoming::Block(raw) => encoder.frame("block", raw),
                Incoming::Transaction(raw) => encoder.frame("tx", raw),
                Incoming::Message(message) => encoder.message(message),
            };
            assert_eq!(decode(&again, usize::MAX), (vec![incoming], None));
        }
    }
}

/// The messages in `buffer` and then `stream`, which arrives `step` bytes at a time.
pub(crate) fn decode(
    mut decoder: Decoder,
    mut buffer: BytesMut,
    stream: &[u8],
    step: usize,
) -> (Vec<Incoming>, Option<Fault>) {
    let mut messages = Vec::new();
    for bytes in [&[][..]].into_iter().chain(stream.chunks(step)) {
        buffer.extend_from_slice(bytes);
        while let Some(next) = decoder.decode(&mut buffer).transpose() {
            match next {
                Ok(message) => messages.push(message),
                Err(fault) => return (messages, Some(fault)),
            }
        }
        assert!(buffer.capacity() <= 2 * (4_100_000 + stream.len()));
    }
    (messages, None)
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let (services, hash) = (ServiceFlags::WITNESS, small_block().id().hash);
    let address = Address::new(&([127, 0, 0, 1], 8333).into(), services);
    let addr = AddrV2::Ipv4([127, 0, 0, 1].into());
    let version =
        VersionMessage::new(services, 1, address.clone(), address.clone(), 2, "/a/".into(), 3);
    let messages = [
        NetworkMessage::Version(version),
        NetworkMessage::Verack,
        NetworkMessage::MemPool,
        NetworkMessage::Ping(1),
        NetworkMessage::FeeFilter(100),
        NetworkMessage::GetData(vec![Inventory::WitnessBlock(hash), Inventory::Block(hash)]),
        NetworkMessage::GetHeaders(GetHeadersMessage::new(vec![hash], BlockHash::all_zeros())),
        NetworkMessage::GetBlocks(GetBlocksMessage::new(vec![hash], BlockHash::all_zeros())),
        NetworkMessage::Headers(vec![small_block().header()]),
        NetworkMessage::Addr(vec![(1, address)]),
        NetworkMessage::AddrV2(vec![AddrV2Message { time: 1, services, addr, port: 8333 }]),
    ];
    let mut frames: Vec<_> = messages.into_iter().map(|it| encode(NETWORK, it)).collect();
    let genesis = NETWORK.genesis_block();
    frames.push(Encoder::new(NETWORK).frame("block", &genesis));
    frames.push(Encoder::new(NETWORK).frame("tx", &genesis[81..]));
    let unframed = frames.iter().map(|frame| [&frame[4..16], &frame[24..]].concat());
    unframed.chain([frames.concat()]).collect()
}
