//! The version 1 transport: each message behind 24 bytes of magic, command, length and checksum.

use bitcoin::{
    consensus,
    p2p::message::{NetworkMessage, RawNetworkMessage},
};
use bytes::{Buf, Bytes, BytesMut};
use dsn_chain::Network;
use sha2::{Digest, Sha256};

use super::{Fault, limits::*};

const HEAD_BYTES: usize = 24;

/// A message from a peer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Incoming {
    /// A block, left as bytes: decoded it would take many times the memory.
    Block(Bytes),
    /// Anything else that this node has a use for.
    Message(NetworkMessage),
}

/// Cuts a stream of bytes into messages. What this node has no use for is skipped unbuffered.
#[derive(Debug)]
pub struct Decoder {
    magic: [u8; 4],
    takes_blocks: bool,
    /// The bytes that are left of a message being skipped.
    skipping: usize,
}

impl Decoder {
    /// A decoder for one connection. Only a client has a use for blocks.
    pub fn new(network: Network, takes_blocks: bool) -> Self {
        Self { magic: network.magic(), takes_blocks, skipping: 0 }
    }

    /// Takes the next message off the front of `buffer`, if all of it has arrived.
    ///
    /// # Errors
    ///
    /// As soon as the bytes show another network, a size over the limit, or a malformed message.
    pub fn decode(&mut self, buffer: &mut BytesMut) -> Result<Option<Incoming>, Fault> {
        loop {
            let skipped = self.skipping.min(buffer.len());
            buffer.advance(skipped);
            self.skipping -= skipped;
            if buffer.iter().zip(self.magic).any(|(got, wanted)| *got != wanted) {
                return Err(Fault::WrongMagic);
            }
            let Some(&head) = buffer.first_chunk::<HEAD_BYTES>() else { return Ok(None) };
            let length = u32::from_le_bytes([head[16], head[17], head[18], head[19]]) as usize;
            let command = command(&head);
            let known = self.limit(command);
            if length > known.map_or(PAYLOAD_BYTES, |(_, limit)| limit) {
                return Err(Fault::Oversize(length));
            }
            let Some((command, _)) = known else {
                self.skipping = HEAD_BYTES + length;
                continue;
            };
            if buffer.len() < HEAD_BYTES + length {
                buffer.reserve(HEAD_BYTES + length - buffer.len());
                return Ok(None);
            }
            let frame = buffer.split_to(HEAD_BYTES + length).freeze();
            return parse(command, &frame).map(Some).ok_or(Fault::Malformed(command));
        }
    }

    /// Whether what [`decode`](Self::decode) has left in `buffer` is the start of a block.
    pub(crate) fn is_in_block(buffer: &[u8]) -> bool {
        buffer.first_chunk().is_some_and(|head| command(head) == b"block")
    }

    /// The name and the largest payload of a command that this node reads.
    fn limit(&self, command: &[u8]) -> Option<(&'static str, usize)> {
        const INVENTORY_BYTES: usize = 3 + 36 * INVENTORY_ITEMS;
        const READ: [(&str, usize); 14] = [
            ("version", 1024),
            ("verack", 0),
            ("wtxidrelay", 0),
            ("sendheaders", 0),
            ("ping", 8),
            ("pong", 8),
            ("feefilter", 8),
            ("inv", INVENTORY_BYTES),
            ("getdata", INVENTORY_BYTES),
            ("notfound", INVENTORY_BYTES),
            ("getheaders", 4 + 1 + 32 * LOCATOR_HASHES + 32),
            ("headers", 3 + 81 * HEADERS_PER_MESSAGE),
            ("addr", 3 + 30 * ADDRESSES_PER_MESSAGE),
            // An address of a kind yet to be defined may have 512 bytes (BIP155).
            ("addrv2", 3 + 531 * ADDRESSES_PER_MESSAGE),
        ];
        let block = self.takes_blocks.then_some(("block", PAYLOAD_BYTES));
        READ.into_iter().chain(block).find(|(name, _)| name.as_bytes() == command)
    }
}

fn command(head: &[u8; HEAD_BYTES]) -> &[u8] {
    let padded = &head[4..16];
    &padded[..padded.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

fn parse(command: &str, frame: &Bytes) -> Option<Incoming> {
    if command == "block" {
        let payload = frame.slice(HEAD_BYTES..);
        return (checksum(&payload) == frame[20..HEAD_BYTES]).then_some(Incoming::Block(payload));
    }
    match consensus::deserialize::<RawNetworkMessage>(frame).ok()?.into_payload() {
        NetworkMessage::AddrV2(addresses) if addresses.len() > ADDRESSES_PER_MESSAGE => None,
        message => Some(Incoming::Message(message)),
    }
}

/// `sha2` uses the CPU's SHA instructions, which matters for blocks.
fn checksum(payload: &[u8]) -> [u8; 4] {
    let hash = Sha256::digest(Sha256::digest(payload));
    [hash[0], hash[1], hash[2], hash[3]]
}

/// A whole frame.
pub fn encode(network: Network, message: NetworkMessage) -> Vec<u8> {
    consensus::serialize(&RawNetworkMessage::new(network.to_bitcoin().magic(), message))
}

/// The bytes that go before a raw block.
pub fn block_head(network: Network, block: &[u8]) -> Vec<u8> {
    let length = (block.len() as u32).to_le_bytes();
    [&network.magic()[..], b"block\0\0\0\0\0\0\0", &length, &checksum(block)].concat()
}

#[cfg(test)]
mod tests {
    use bitcoin::p2p::{
        ServiceFlags,
        address::{AddrV2, AddrV2Message},
    };

    use super::*;

    const NETWORK: Network = Network::Regtest;

    fn head(command: &str, length: usize) -> BytesMut {
        let (command, length) = (format!("{command:\0<12}"), (length as u32).to_le_bytes());
        [&NETWORK.magic()[..], command.as_bytes(), &length, &[0; 4]].concat()[..].into()
    }

    fn decode(mut bytes: BytesMut) -> Result<Option<Incoming>, Fault> {
        Decoder::new(NETWORK, true).decode(&mut bytes)
    }

    #[test]
    fn an_oversize_message_is_refused_by_its_head_alone() {
        let limits = [
            ("block", 4_000_000),
            ("unheardof", 4_000_000),
            ("inv", 1_800_003),
            ("headers", 162_003),
            ("getheaders", 3269),
            ("addr", 30_003),
            ("ping", 8),
        ];
        for (command, limit) in limits {
            assert_eq!(decode(head(command, limit)), Ok(None), "{command}");
            assert_eq!(decode(head(command, limit + 1)), Err(Fault::Oversize(limit + 1)));
        }
    }

    #[test]
    fn another_protocol_shows_in_the_first_byte() {
        assert_eq!(decode(b"H"[..].into()), Err(Fault::WrongMagic));
        let mainnet = encode(Network::Mainnet, NetworkMessage::Verack);
        assert_eq!(decode(mainnet[..].into()), Err(Fault::WrongMagic));
    }

    #[test]
    fn what_has_no_use_is_skipped_without_being_kept() {
        let (mut decoder, mut buffer) = (Decoder::new(NETWORK, false), head("block", 1_000_000));
        for _ in 0..1000 {
            buffer.extend([7; 1000]);
            assert_eq!((decoder.decode(&mut buffer), buffer.len()), (Ok(None), 0));
        }
        buffer.extend(encode(NETWORK, NetworkMessage::Ping(5)));
        let ping = Incoming::Message(NetworkMessage::Ping(5));
        assert_eq!(decoder.decode(&mut buffer), Ok(Some(ping)));
    }

    #[test]
    fn wrong_checksums_and_too_many_addresses_are_malformed() {
        let block = NETWORK.genesis_block();
        let mut frame = BytesMut::from(&[&block_head(NETWORK, &block)[..], &block].concat()[..]);
        assert_eq!(decode(frame.clone()), Ok(Some(Incoming::Block(block))));
        frame[100] ^= 1;
        assert_eq!(decode(frame), Err(Fault::Malformed("block")));

        let addr = AddrV2::Ipv4([127, 0, 0, 1].into());
        let address = AddrV2Message { time: 0, services: ServiceFlags::NONE, addr, port: 1 };
        let flood = encode(NETWORK, NetworkMessage::AddrV2(vec![address; 1001]));
        assert_eq!(decode(flood[..].into()), Err(Fault::Malformed("addrv2")));
    }
}
