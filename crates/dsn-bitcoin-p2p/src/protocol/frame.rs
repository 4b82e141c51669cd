//! Messages on the wire, in either transport.
//!
//! In version 1 each stands behind 24 bytes of magic, command, length and checksum. In version 2
//! (BIP324) each is an encrypted packet, whose keys come from [`encryption`](super::encryption).

use std::fmt;

use bip324::{InboundCipher, NUM_LENGTH_BYTES, OutboundCipher, PacketType};
use bitcoin::{consensus, p2p::message::NetworkMessage};
use bytes::{Buf, Bytes, BytesMut};
use dsn_chain::Network;
use sha2::{Digest, Sha256};

pub use super::message::Incoming;
use super::{Fault, limits::*, message::Command};

const HEAD_BYTES: usize = 24;
const COMMAND_BYTES: usize = 12;
const TAG_BYTES: usize = 16;
/// What follows a packet's length: a byte of flags, a command spelt out, the payload and the tag.
pub(super) const PACKET_BYTES: usize = 1 + 1 + COMMAND_BYTES + PAYLOAD_BYTES + TAG_BYTES;
/// The commands that version 2 sends as one byte, from 1 on. A 0 says that a name follows.
const SHORT_COMMANDS: [&str; 28] = [
    "addr",
    "block",
    "blocktxn",
    "cmpctblock",
    "feefilter",
    "filteradd",
    "filterclear",
    "filterload",
    "getblocks",
    "getblocktxn",
    "getdata",
    "getheaders",
    "headers",
    "inv",
    "mempool",
    "merkleblock",
    "notfound",
    "ping",
    "pong",
    "sendcmpct",
    "tx",
    "getcfilters",
    "cfilter",
    "getcfheaders",
    "cfheaders",
    "getcfcheckpt",
    "cfcheckpt",
    "addrv2",
];

/// Cuts a stream of bytes into messages, and passes over those that this node has no use for.
pub struct Decoder {
    dialled: bool,
    framing: Framing,
}

enum Framing {
    /// `skipping` is the bytes that are left of a message of no use, which is never buffered.
    Plain { magic: [u8; 4], skipping: usize },
    /// `length` is that of the packet under way. It can be decrypted only once.
    Encrypted { cipher: Box<InboundCipher>, length: Option<usize> },
}

impl fmt::Debug for Decoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decoder").field("dialled", &self.dialled).finish_non_exhaustive()
    }
}

impl Decoder {
    /// A decoder for a version 1 connection, which this node has `dialled` or else accepted.
    pub fn new(network: Network, dialled: bool) -> Self {
        Self { dialled, framing: Framing::Plain { magic: network.magic(), skipping: 0 } }
    }

    pub(super) fn encrypted(cipher: InboundCipher, dialled: bool) -> Self {
        Self { dialled, framing: Framing::Encrypted { cipher: cipher.into(), length: None } }
    }

    /// Takes the next message off the front of `buffer`, if all of it has arrived.
    ///
    /// # Errors
    ///
    /// As soon as the bytes show another network, a size over the limit, or a forged packet.
    pub fn decode(&mut self, buffer: &mut BytesMut) -> Result<Option<Incoming>, Fault> {
        loop {
            let message = match &mut self.framing {
                Framing::Plain { magic, skipping } => {
                    let skipped = buffer.len().min(*skipping);
                    buffer.advance(skipped);
                    *skipping -= skipped;
                    if buffer.iter().zip(*magic).any(|(got, wanted)| *got != wanted) {
                        return Err(Fault::WrongMagic);
                    }
                    let Some(&head) = buffer.first_chunk::<HEAD_BYTES>() else { return Ok(None) };
                    let length = u32::from_le_bytes([head[16], head[17], head[18], head[19]]);
                    let (name, length) = (unpadded(&head[4..16]), length as usize);
                    let Some(command) = Command::find(name, length, self.dialled)? else {
                        *skipping = HEAD_BYTES + length;
                        continue;
                    };
                    let Some(mut payload) = take(buffer, HEAD_BYTES + length) else {
                        return Ok(None);
                    };
                    payload.advance(HEAD_BYTES);
                    (checksum(&payload) == head[20..]).then(|| (command, payload.freeze()))
                }
                Framing::Encrypted { cipher, length } => {
                    if length.is_none() {
                        let Some(&bytes) = buffer.first_chunk() else { return Ok(None) };
                        buffer.advance(NUM_LENGTH_BYTES);
                        *length = Some(cipher.decrypt_packet_len(bytes));
                    }
                    // The length is not authenticated, so a wrong one may not be the peer's doing.
                    let due =
                        length.filter(|it| *it <= PACKET_BYTES).ok_or(Fault::Undecryptable)?;
                    let Some(mut packet) = take(buffer, due) else { return Ok(None) };
                    *length = None;
                    cipher.decrypt_in_place(&mut packet, None).or(Err(Fault::Undecryptable))?;
                    packet.truncate(due - TAG_BYTES);
                    open(packet.freeze(), self.dialled)?
                }
            };
            if let Some((command, payload)) = message
                && let Some(incoming) = command.parse(payload)?
            {
                return Ok(Some(incoming));
            }
        }
    }
}

/// The first `length` bytes, or else room for them.
fn take(buffer: &mut BytesMut, length: usize) -> Option<BytesMut> {
    buffer.reserve(length.saturating_sub(buffer.len()));
    (buffer.len() >= length).then(|| buffer.split_to(length))
}

/// The command and the payload in a decrypted packet, unless it is a decoy or of no use.
fn open(packet: Bytes, dialled: bool) -> Result<Option<(Command, Bytes)>, Fault> {
    let (name, start) = match packet[..] {
        [flags, ..] if flags & bip324::DECOY_BYTE != 0 => return Ok(None),
        [_, 0, ref rest @ ..] => (rest.get(..COMMAND_BYTES).map(unpadded), 2 + COMMAND_BYTES),
        [_, short, ..] => (SHORT_COMMANDS.get(usize::from(short) - 1).map(|it| it.as_bytes()), 2),
        _ => return Ok(None),
    };
    let Some(name) = name else { return Ok(None) };
    Ok(Command::find(name, packet.len() - start, dialled)?.map(|it| (it, packet.slice(start..))))
}

/// Frames the messages of one connection, which must be sent in the same order.
pub struct Encoder {
    network: Network,
    cipher: Option<Box<OutboundCipher>>,
}

impl fmt::Debug for Encoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Encoder").field("network", &self.network).finish_non_exhaustive()
    }
}

impl Encoder {
    /// An encoder for a version 1 connection.
    pub fn new(network: Network) -> Self {
        Self { network, cipher: None }
    }

    pub(super) fn encrypted(network: Network, cipher: OutboundCipher) -> Self {
        Self { network, cipher: Some(cipher.into()) }
    }

    /// Whether this is a version 2 connection.
    pub fn is_encrypted(&self) -> bool {
        self.cipher.is_some()
    }

    /// The bytes to send for a message.
    pub fn message(&mut self, message: &NetworkMessage) -> Vec<u8> {
        self.frame(message.cmd(), &consensus::serialize(message))
    }

    /// The bytes to send for a command and its payload.
    pub fn frame(&mut self, command: &str, payload: &[u8]) -> Vec<u8> {
        let name = format!("{command:\0<COMMAND_BYTES$}");
        let Some(cipher) = &mut self.cipher else {
            let (magic, length) = (self.network.magic(), (payload.len() as u32).to_le_bytes());
            return [&magic[..], name.as_bytes(), &length, &checksum(payload), payload].concat();
        };
        let contents = match (1..).zip(SHORT_COMMANDS).find(|(_, it)| *it == command) {
            Some((short, _)) => [&[short], payload].concat(),
            None => [&[0], name.as_bytes(), payload].concat(),
        };
        let mut packet = vec![0; OutboundCipher::encryption_buffer_len(contents.len())];
        // It fails only if the buffer is too small.
        _ = cipher.encrypt(&contents, &mut packet, PacketType::Genuine, None);
        packet
    }
}

fn unpadded(command: &[u8]) -> &[u8] {
    &command[..command.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

/// `sha2` uses the CPU's SHA instructions, which matters for blocks.
fn checksum(payload: &[u8]) -> [u8; 4] {
    let hash = Sha256::digest(Sha256::digest(payload));
    [hash[0], hash[1], hash[2], hash[3]]
}

/// A whole version 1 frame.
pub fn encode(network: Network, message: NetworkMessage) -> Vec<u8> {
    Encoder::new(network).message(&message)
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
            ("ping", 4_000_000),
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
    fn a_wrong_checksum_is_ignored_and_too_many_addresses_are_not() {
        let block = NETWORK.genesis_block();
        let mut frame = BytesMut::from(&Encoder::new(NETWORK).frame("block", &block)[..]);
        assert_eq!(decode(frame.clone()), Ok(Some(Incoming::Block(block))));
        frame[100] ^= 1;
        assert_eq!(decode(frame), Ok(None));

        let addr = AddrV2::Ipv4([127, 0, 0, 1].into());
        let address = AddrV2Message { time: 0, services: ServiceFlags::NONE, addr, port: 1 };
        let flood = encode(NETWORK, NetworkMessage::AddrV2(vec![address; 1001]));
        assert_eq!(decode(flood[..].into()), Err(Fault::TooMany("addrv2")));
    }
}
