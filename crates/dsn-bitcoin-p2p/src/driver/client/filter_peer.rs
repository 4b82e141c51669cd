//! Asking one peer for filters (BIP157), on a connection that is used for nothing else.

use bitcoin::{
    FilterHash,
    p2p::{
        ServiceFlags,
        message::NetworkMessage,
        message_filter::{GetCFHeaders, GetCFilters},
    },
};
use dsn_chain::BlockId;
use tokio::time::timeout;

use super::connection;
use crate::{
    Host,
    driver::{context::Context, link::Link},
    protocol::{Fault, Relay, Session, filter::Filter, frame::Incoming, limits::*},
};

/// The only type of filter that is defined.
const BASIC: u8 = 0;

pub(super) struct FilterPeer {
    pub host: Host,
    context: Context,
    link: Link,
    session: Session,
}

impl FilterPeer {
    pub(super) async fn connect(context: Context, host: Host) -> Result<Self, Fault> {
        let (link, ..) = connection::open(&context, &host).await?;
        let session = Session::new(context.client_introduction(), true, context.now());
        let mut peer = Self { host, context, link, session };
        peer.next(|message| matches!(message, NetworkMessage::Verack).then_some(())).await?;
        let has_filters = peer.session.remote.services.has(ServiceFlags::COMPACT_FILTERS);
        has_filters.then_some(peer).ok_or(Fault::Lacks("filters"))
    }

    /// The hash of each block's filter. The `blocks` are a run of the best chain, and not none.
    pub(super) async fn hashes(&mut self, blocks: &[BlockId]) -> Result<Vec<FilterHash>, Fault> {
        // It may have hung up while the wallet was reading the last blocks.
        if let Ok(hashes) = self.ask_hashes(blocks).await {
            return Ok(hashes);
        }
        *self = Self::connect(self.context.clone(), self.host.clone()).await?;
        self.ask_hashes(blocks).await
    }

    async fn ask_hashes(&mut self, blocks: &[BlockId]) -> Result<Vec<FilterHash>, Fault> {
        let (start_height, stop_hash) = (blocks[0].height, blocks[blocks.len() - 1].hash);
        let request = GetCFHeaders { filter_type: BASIC, start_height, stop_hash };
        self.session.outbox.push(NetworkMessage::GetCFHeaders(request));
        let answer = self.next(|message| match message {
            NetworkMessage::CFHeaders(it) if it.stop_hash == stop_hash => Some(it.filter_hashes),
            _ => None,
        });
        let hashes = Some(answer.await?).filter(|it| it.len() == blocks.len());
        hashes.ok_or(Fault::Protocol("it sent the wrong number of filter hashes"))
    }

    /// The filters of a run of `blocks`, checked against the `hashes` that this peer gave.
    pub(super) async fn filters(
        &mut self,
        blocks: &[BlockId],
        hashes: &[FilterHash],
    ) -> Result<Vec<Filter>, Fault> {
        let (start_height, stop_hash) = (blocks[0].height, blocks[blocks.len() - 1].hash);
        let request = GetCFilters { filter_type: BASIC, start_height, stop_hash };
        self.session.outbox.push(NetworkMessage::GetCFilters(request));
        let all = async {
            let (mut filters, mut bytes) = (Vec::new(), 0);
            for (id, hash) in blocks.iter().zip(hashes) {
                let filter = self.next(|message| match message {
                    NetworkMessage::CFilter(it) => {
                        Some(Filter { block: it.block_hash, bytes: it.filter })
                    }
                    _ => None,
                });
                let filter = filter.await?;
                bytes += filter.bytes.len();
                if (filter.block, filter.hash()) != (id.hash, *hash) {
                    return Err(Fault::Protocol(
                        "it sent a filter that is not the one it had named",
                    ));
                } else if bytes > FILTERS_BYTES {
                    return Err(Fault::Oversize(bytes));
                }
                filters.push(filter);
            }
            Ok(filters)
        };
        timeout(BLOCK_TIMEOUT, all).await.unwrap_or(Err(Fault::Timeout("filters")))
    }

    /// Sends what is due, and reads until `pick` takes a message.
    async fn next<T>(&mut self, pick: impl Fn(NetworkMessage) -> Option<T>) -> Result<T, Fault> {
        let Self { context, link: Link { reader, writer, encoder }, session, .. } = self;
        let picked = async {
            loop {
                for message in std::mem::take(&mut session.outbox) {
                    writer.write(&encoder.message(&message)).await?;
                }
                if let Incoming::Message(message) = reader.next(|| ()).await?
                    && let Some(picked) =
                        session.receive(message, &Relay::default(), context.now())?.and_then(&pick)
                {
                    return Ok(picked);
                }
            }
        };
        timeout(ANSWER_TIMEOUT, picked).await.unwrap_or(Err(Fault::Timeout("filters")))
    }
}
