//! A Bitcoin peer that offers block filters, and may leave a script out of them.

use std::net::SocketAddr;
use std::sync::Arc;

use bitcoin::bip158::BlockFilter;
use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::Hash;
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_filter::{CFHeaders, CFilter};
use bitcoin::p2p::{Magic, ServiceFlags};
use bitcoin::{Block, BlockHash, FilterHash, FilterHeader};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::made::output_of;

/// What a peer does to the filters.
#[derive(Clone, Copy)]
pub(crate) enum Conduct {
    Honest,
    /// That block's filter has nothing that it pays to.
    HidesPayments(usize),
    /// That block's filter has nothing that it spends from.
    HidesSpends(usize),
    /// Every filter has one script too many.
    Pads,
    /// It names the true filters, and sends empty ones.
    Swaps,
}

struct Offer {
    block: BlockHash,
    named: FilterHash,
    sent: Vec<u8>,
}

/// `blocks` are a chain from height 1.
pub(crate) async fn start(blocks: &[Block], conduct: Conduct) -> SocketAddr {
    let offers: Arc<[Offer]> = (1..=blocks.len()).map(|it| offer(&blocks[..it], conduct)).collect();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        loop {
            tokio::spawn(converse(listener.accept().await.unwrap().0, offers.clone()));
        }
    });
    address
}

/// For the last of `blocks`.
fn offer(blocks: &[Block], conduct: Conduct) -> Offer {
    let (height, mut block) = (blocks.len(), blocks[blocks.len() - 1].clone());
    match conduct {
        Conduct::HidesPayments(at) if at == height => {
            block.txdata.iter_mut().for_each(|it| it.output.clear())
        }
        Conduct::HidesSpends(at) if at == height => {
            block.txdata.iter_mut().for_each(|it| it.input.clear())
        }
        Conduct::Pads => block.txdata[0]
            .output
            .push(bitcoin::TxOut { script_pubkey: vec![0x52].into(), ..bitcoin::TxOut::NULL }),
        _ => {}
    }
    let script_of = |coin: &_| Ok(output_of(*coin, blocks.iter().rev()).script_pubkey);
    let filter = BlockFilter::new_script_filter(&block, script_of).unwrap().content;
    let sent = if matches!(conduct, Conduct::Swaps) { vec![0] } else { filter.clone() };
    Offer { block: block.block_hash(), named: FilterHash::hash(&filter), sent }
}

async fn converse(mut socket: TcpStream, offers: Arc<[Offer]>) -> Option<()> {
    let run = |first: u32, last| {
        &offers[first as usize - 1..=offers.iter().position(|it| it.block == last).unwrap()]
    };
    loop {
        let mut raw = vec![0; 24];
        socket.read_exact(&mut raw).await.ok()?;
        // As an old Core does, it hangs up on the encrypted transport.
        raw.starts_with(&Magic::REGTEST.to_bytes()).then_some(())?;
        raw.resize(24 + deserialize::<u32>(&raw[16..20]).unwrap() as usize, 0);
        socket.read_exact(&mut raw[24..]).await.ok()?;
        let answers = match deserialize::<RawNetworkMessage>(&raw).unwrap().into_payload() {
            NetworkMessage::Version(mut version) => {
                (version.services, version.nonce) = (
                    ServiceFlags::WITNESS
                        | ServiceFlags::NETWORK_LIMITED
                        | ServiceFlags::COMPACT_FILTERS,
                    1,
                );
                vec![NetworkMessage::Version(version), NetworkMessage::Verack]
            }
            NetworkMessage::Ping(nonce) => vec![NetworkMessage::Pong(nonce)],
            NetworkMessage::GetHeaders(_) => vec![NetworkMessage::Headers(Vec::new())],
            NetworkMessage::GetCFHeaders(asked) => vec![NetworkMessage::CFHeaders(CFHeaders {
                filter_type: 0,
                stop_hash: asked.stop_hash,
                previous_filter_header: FilterHeader::all_zeros(),
                filter_hashes: run(asked.start_height, asked.stop_hash)
                    .iter()
                    .map(|it| it.named)
                    .collect(),
            })],
            NetworkMessage::GetCFilters(asked) => {
                let send = |it: &Offer| CFilter {
                    filter_type: 0,
                    block_hash: it.block,
                    filter: it.sent.clone(),
                };
                run(asked.start_height, asked.stop_hash)
                    .iter()
                    .map(send)
                    .map(NetworkMessage::CFilter)
                    .collect()
            }
            _ => Vec::new(),
        };
        for answer in answers {
            socket
                .write_all(&serialize(&RawNetworkMessage::new(Magic::REGTEST, answer)))
                .await
                .ok()?;
        }
    }
}
