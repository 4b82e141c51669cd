//! Reads the payload of a message, whichever transport brought it.
//!
//! It is as lenient as Bitcoin Core. Bytes after the last field do not matter, a payload that
//! cannot be read is ignored, and only a list with too many items is held against the peer.

use bitcoin::{
    VarInt,
    block::Header,
    consensus::Decodable,
    p2p::{
        Address, ServiceFlags, message::NetworkMessage, message_blockdata::GetBlocksMessage,
        message_blockdata::GetHeadersMessage, message_filter::CFHeaders,
        message_network::VersionMessage,
    },
};
use bytes::Bytes;

use super::{Fault, limits::*};

/// The longest user agent that Bitcoin Core reads.
const AGENT_BYTES: usize = 256;

/// A command that this node reads.
#[derive(Clone, Copy)]
pub(super) struct Command {
    name: &'static str,
    /// A larger payload is skipped.
    bytes: usize,
    /// For a list that Bitcoin Core limits, where its count stands and how high that may be.
    items: Option<(usize, usize)>,
}

impl Command {
    /// The command to read a payload of this length as, or `None` to skip it. Only a client has a
    /// use for blocks and filters, and only a server for transactions.
    pub(super) fn find(name: &[u8], length: usize, dialled: bool) -> Result<Option<Self>, Fault> {
        const INVENTORY_BYTES: usize = 3 + 36 * INVENTORY_ITEMS;
        const LOCATOR_BYTES: usize = 4 + 1 + 32 * LOCATOR_HASHES + 32;
        let plain = |name, bytes| Self { name, bytes, items: None };
        let list = |name, bytes, at, items| Self { name, bytes, items: Some((at, items)) };
        let small = ["version", "verack", "wtxidrelay", "sendheaders", "ping", "pong", "feefilter"];
        let large = [
            if dialled { plain("block", PAYLOAD_BYTES) } else { plain("tx", TRANSACTION_BYTES) },
            plain("notfound", INVENTORY_BYTES),
            list("inv", INVENTORY_BYTES, 0, INVENTORY_ITEMS),
            list("getdata", INVENTORY_BYTES, 0, INVENTORY_ITEMS),
            list("getheaders", LOCATOR_BYTES, 4, LOCATOR_HASHES),
            list("getblocks", LOCATOR_BYTES, 4, LOCATOR_HASHES),
            list("headers", 3 + 81 * HEADERS_PER_MESSAGE, 0, HEADERS_PER_MESSAGE),
            list("addr", 3 + 30 * ADDRESSES_PER_MESSAGE, 0, ADDRESSES_PER_MESSAGE),
            // An address of a kind yet to be defined may have 512 bytes (BIP155).
            list("addrv2", 3 + 531 * ADDRESSES_PER_MESSAGE, 0, ADDRESSES_PER_MESSAGE),
        ];
        let filters = [
            plain("cfheaders", 1 + 32 + 32 + 3 + 32 * FILTERS_PER_REQUEST),
            plain("cfilter", 1 + 32 + 5 + FILTER_BYTES),
        ];
        let large = large.into_iter().chain(filters.into_iter().filter(|_| dialled));
        let mut all = large.chain(small.map(|name| plain(name, 1024)));
        match all.find(|it| it.name.as_bytes() == name) {
            _ if length > PAYLOAD_BYTES => Err(Fault::Oversize(length)),
            Some(it) if length > it.bytes && it.items.is_some() => Err(Fault::Oversize(length)),
            found => Ok(found.filter(|it| length <= it.bytes)),
        }
    }

    /// `None` for a payload that cannot be read.
    pub(super) fn parse(self, payload: Bytes) -> Result<Option<Incoming>, Fault> {
        if let Some((at, most)) = self.items
            && let Some(VarInt(count)) = payload.get(at..).and_then(|mut it| take(&mut it))
            && count > most as u64
        {
            return Err(Fault::TooMany(self.name));
        }
        Ok(match self.name {
            "block" => Some(Incoming::Block(payload)),
            "tx" => Some(Incoming::Transaction(payload)),
            name => read(name, &mut &payload[..]).map(Incoming::Message),
        })
    }
}

fn take<T: Decodable>(bytes: &mut &[u8]) -> Option<T> {
    T::consensus_decode(bytes).ok()
}

/// Grows with the items that are there, whatever the count says.
fn list<T>(bytes: &mut &[u8], item: fn(&mut &[u8]) -> Option<T>) -> Option<Vec<T>> {
    (0..take::<VarInt>(bytes)?.0).map(|_| item(bytes)).collect()
}

fn read(command: &str, bytes: &mut &[u8]) -> Option<NetworkMessage> {
    Some(match command {
        "version" => NetworkMessage::Version(version(bytes)?),
        "verack" => NetworkMessage::Verack,
        "wtxidrelay" => NetworkMessage::WtxidRelay,
        "sendheaders" => NetworkMessage::SendHeaders,
        "ping" => NetworkMessage::Ping(take(bytes)?),
        "pong" => NetworkMessage::Pong(take(bytes)?),
        "feefilter" => NetworkMessage::FeeFilter(take(bytes)?),
        "inv" => NetworkMessage::Inv(list(bytes, take)?),
        "getdata" => NetworkMessage::GetData(list(bytes, take)?),
        "notfound" => NetworkMessage::NotFound(list(bytes, take)?),
        "getheaders" => NetworkMessage::GetHeaders(take::<GetHeadersMessage>(bytes)?),
        "getblocks" => NetworkMessage::GetBlocks(take::<GetBlocksMessage>(bytes)?),
        "headers" => NetworkMessage::Headers(list(bytes, |bytes| {
            take::<Header>(bytes).filter(|_| take::<VarInt>(bytes).is_some())
        })?),
        "addr" => NetworkMessage::Addr(list(bytes, take)?),
        "addrv2" => NetworkMessage::AddrV2(list(bytes, take)?),
        "cfheaders" => NetworkMessage::CFHeaders(CFHeaders {
            filter_type: take(bytes)?,
            stop_hash: take(bytes)?,
            previous_filter_header: take(bytes)?,
            filter_hashes: list(bytes, take)?,
        }),
        "cfilter" => NetworkMessage::CFilter(take(bytes)?),
        _ => return None,
    })
}

/// Every field after the receiver's address may be left out, and the agent need not be UTF-8.
fn version(bytes: &mut &[u8]) -> Option<VersionMessage> {
    let (version, services, timestamp) = (take(bytes)?, take(bytes)?, take(bytes)?);
    let receiver = take(bytes)?;
    let nobody = Address { services: ServiceFlags::NONE, address: [0; 8], port: 0 };
    let (sender, nonce) = (take(bytes).unwrap_or(nobody), take(bytes).unwrap_or(0));
    let agent = if bytes.is_empty() { Vec::new() } else { list::<u8>(bytes, take)? };
    let printable = agent.into_iter().filter(|it| *it == b' ' || it.is_ascii_graphic());
    Some(VersionMessage {
        version,
        services,
        timestamp,
        receiver,
        sender,
        nonce,
        user_agent: printable.take(AGENT_BYTES).map(char::from).collect(),
        start_height: take(bytes).unwrap_or(0),
        relay: take::<u8>(bytes) != Some(0),
    })
}

/// A message from a peer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Incoming {
    /// A block, left as bytes: decoded it would take many times the memory.
    Block(Bytes),
    /// A transaction, likewise.
    Transaction(Bytes),
    /// Anything else that this node has a use for.
    Message(NetworkMessage),
}
