//! A Bitcoin peer on loopback that serves a fixed chain, honestly or not.

use std::{
    io::{self, Write},
    net::{SocketAddr, TcpListener},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use bitcoin::{
    Block, BlockHash, Transaction, consensus,
    hashes::Hash,
    p2p::{
        Address, Magic, ServiceFlags,
        address::AddrV2Message,
        message::{NetworkMessage, RawNetworkMessage},
        message_blockdata::Inventory,
    },
};

use super::wire::Wire;
use crate::chains::Chain;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Conduct {
    Honest,
    /// It never shakes hands.
    Mute,
    /// It gives headers, and no block.
    Withholds,
    /// It claims every block, and hangs up when asked for one.
    HangsUp,
    Strips,
    Mutates,
    /// It announces a message of 4 GB.
    Oversize,
    /// Its last header has the wrong target.
    ForgesHeaders,
    /// It is past `-maxuploadtarget`, and hangs up when asked for any but its newest 288 blocks.
    Stingy,
    /// It announces a block, and then takes 17 s over the first one that it was asked for.
    Trickles,
    /// It ignores transactions below this many satoshis for 1,000 virtual bytes.
    FeeFilter(i64),
}

#[derive(Default)]
pub(super) struct Seen {
    /// Those that got as far as `version`.
    pub connections: usize,
    pub header_requests: usize,
    pub block_requests: usize,
    pub transactions: Vec<Transaction>,
    /// The node has asked for Bitcoin's transactions, by its `version` or by `getdata`.
    pub mempool_wanted: bool,
}

#[derive(Clone)]
pub(super) struct FakePeer {
    pub address: SocketAddr,
    pub seen: Arc<Mutex<Seen>>,
    /// What it answers `getaddr` with.
    pub gossip: Arc<Mutex<Vec<SocketAddr>>>,
    pub gossip_v2: Arc<Mutex<Vec<AddrV2Message>>>,
    blocks: Arc<Vec<Block>>,
    conduct: Conduct,
}

impl FakePeer {
    pub(super) fn start(chain: &Chain, conduct: Conduct) -> Self {
        Self::start_at(([127, 0, 0, 1], 0).into(), chain, conduct)
    }

    pub(super) fn start_at(address: SocketAddr, chain: &Chain, conduct: Conduct) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let blocks = chain.blocks.iter().map(|it| consensus::deserialize(it).unwrap()).collect();
        let (address, seen, gossip) =
            (listener.local_addr().unwrap(), Arc::default(), Arc::default());
        let peer = Self {
            address,
            seen,
            gossip,
            gossip_v2: Arc::default(),
            blocks: Arc::new(blocks),
            conduct,
        };
        let accepting = peer.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let peer = accepting.clone();
                thread::spawn(move || peer.serve(Wire(stream)));
            }
        });
        peer
    }

    fn serve(&self, mut wire: Wire) -> io::Result<()> {
        let services = ServiceFlags::NETWORK | ServiceFlags::WITNESS;
        // Core asks for witnesses only of a peer that says that it has them.
        let mut request: fn(bitcoin::Txid) -> Inventory = Inventory::Transaction;
        loop {
            match wire.read()? {
                _ if self.conduct == Conduct::Mute => {}
                NetworkMessage::Version(version) => {
                    self.seen.lock().unwrap().connections += 1;
                    self.seen.lock().unwrap().mempool_wanted |= version.relay;
                    if version.services.has(ServiceFlags::WITNESS) {
                        request = Inventory::WitnessTransaction;
                    }
                    wire.send_version(70016, services)?;
                    if let Conduct::FeeFilter(rate) = self.conduct {
                        let first = [NetworkMessage::Verack, NetworkMessage::FeeFilter(rate)];
                        wire.0.write_all(&first.map(framed).concat())?;
                    } else {
                        wire.send(NetworkMessage::Verack)?;
                    }
                    let txid = self.blocks[0].txdata[0].compute_txid();
                    wire.send(NetworkMessage::Inv(vec![Inventory::Transaction(txid)]))?;
                }
                NetworkMessage::Ping(nonce) => wire.send(NetworkMessage::Pong(nonce))?,
                NetworkMessage::GetAddr => {
                    let gossip = self.gossip.lock().unwrap().clone();
                    let told = gossip.iter().map(|it| (0, Address::new(it, services)));
                    wire.send(NetworkMessage::Addr(told.collect()))?;
                    wire.send(NetworkMessage::AddrV2(self.gossip_v2.lock().unwrap().clone()))?;
                }
                NetworkMessage::GetHeaders(request) => {
                    self.seen.lock().unwrap().header_requests += 1;
                    let find = |hash| self.blocks.iter().position(|it| it.block_hash() == hash);
                    let first =
                        request.locator_hashes.into_iter().find_map(find).map_or(0, |at| at + 1);
                    let mut headers: Vec<_> =
                        self.blocks[first..].iter().take(2000).map(|it| it.header).collect();
                    if self.conduct == Conduct::ForgesHeaders {
                        let mut forged = self.blocks.last().unwrap().header;
                        forged.prev_blockhash = forged.block_hash();
                        forged.bits = bitcoin::CompactTarget::from_consensus(0x207f_fffe);
                        while !forged.target().is_met_by(forged.block_hash()) {
                            forged.nonce += 1;
                        }
                        headers.push(forged);
                    }
                    wire.send(NetworkMessage::Headers(headers))?;
                }
                NetworkMessage::Inv(items) => {
                    let wanted = items.into_iter().filter_map(|item| match item {
                        Inventory::Transaction(txid) => Some(request(txid)),
                        _ => None,
                    });
                    wire.send(NetworkMessage::GetData(wanted.collect()))?;
                }
                NetworkMessage::Tx(sent) => {
                    // Core asks the sender of an orphan for the parents, announced or not.
                    let parents = sent.input.iter().map(|it| request(it.previous_output.txid));
                    wire.send(NetworkMessage::GetData(parents.collect()))?;
                    self.seen.lock().unwrap().transactions.push(sent);
                }
                NetworkMessage::GetData(items) => {
                    items.into_iter().try_for_each(|item| self.give(item, &mut wire))?;
                }
                _ => {}
            }
        }
    }

    fn give(&self, item: Inventory, wire: &mut Wire) -> io::Result<()> {
        let Inventory::WitnessBlock(hash) = item else {
            self.seen.lock().unwrap().mempool_wanted = true;
            return Ok(());
        };
        self.seen.lock().unwrap().block_requests += 1;
        let at = self.blocks.iter().position(|it| it.block_hash() == hash).unwrap();
        let mut block = self.blocks[at].clone();
        match self.conduct {
            Conduct::Withholds => return Ok(()),
            Conduct::HangsUp => return Err(io::ErrorKind::NotFound.into()),
            Conduct::Stingy if at + 288 < self.blocks.len() => {
                return Err(io::ErrorKind::NotFound.into());
            }
            Conduct::Trickles if self.seen.lock().unwrap().block_requests == 1 => {
                wire.send(NetworkMessage::Inv(vec![Inventory::Block(BlockHash::all_zeros())]))?;
                let frame = framed(NetworkMessage::Block(block));
                for byte in &frame {
                    wire.0.write_all(&[*byte])?;
                    thread::sleep(Duration::from_secs(17) / frame.len() as u32);
                }
                return Ok(());
            }
            Conduct::Oversize => {
                let magic = Magic::REGTEST.to_bytes();
                return wire
                    .0
                    .write_all(&[&magic[..], b"block\0\0\0\0\0\0\0", &[0xff; 8]].concat());
            }
            Conduct::Strips => {
                let inputs = block.txdata.iter_mut().flat_map(|it| &mut it.input);
                inputs.for_each(|input| input.witness.clear());
            }
            Conduct::Mutates => block.txdata[0].output[0].value += bitcoin::Amount::ONE_SAT,
            _ => {}
        }
        wire.send(NetworkMessage::Block(block))
    }
}

fn framed(message: NetworkMessage) -> Vec<u8> {
    consensus::serialize(&RawNetworkMessage::new(Magic::REGTEST, message))
}
