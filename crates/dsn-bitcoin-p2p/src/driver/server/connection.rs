//! Drives the [`Server`] of one incoming connection.

use std::{convert::Infallible, net::SocketAddr, sync::Arc};

use dsn_chain::Block;
use tokio::net::TcpStream;
use tracing::{debug, info, warn};

use super::{Hall, supply::Supply};
use crate::{
    driver::{
        context::{Context, ticker},
        link::{self, STEP_BYTES, Writer},
    },
    protocol::{
        Fault,
        frame::{self, Decoder, Incoming},
        server::{Answer, Server, strip},
    },
};

pub(super) async fn serve(hall: Hall, stream: TcpStream, peer: SocketAddr) {
    match converse(hall, stream, peer).await {
        Err(why @ Fault::Unavailable(_)) => warn!(%peer, "hung up on a Bitcoin peer: {why}"),
        Err(why) => debug!(%peer, "a Bitcoin peer has gone: {why}"),
    }
}

async fn converse(hall: Hall, stream: TcpStream, peer: SocketAddr) -> Result<Infallible, Fault> {
    let Hall { context, turns, services, mut tip } = hall;
    let Context { node, relay, roster, .. } = &context;
    let entry = Arc::new(roster.enter(peer, true));
    let (mut reader, mut writer) = link::split(stream, Decoder::new(node.network(), false), &entry);
    let local = context.introduction(*services.borrow());
    let mut server = Server::new(local, *tip.borrow_and_update(), context.now());
    let (mut supply, mut ticker) = (Supply::new(node.clone(), turns), ticker());
    loop {
        let ready = *tip.borrow();
        let frame = match node.headers(|chain| server.poll(chain, ready)) {
            None => None,
            Some(Answer::Message(message)) => Some(frame::encode(node.network(), message)),
            Some(Answer::Block { id, witness }) => match supply.get(id, &server.requested()) {
                None => None,
                Some(block) => {
                    server.block_sent(context.now());
                    roster.update(|status| status.served_blocks += 1);
                    Some(block_frame(block, witness).await?)
                }
            },
        };
        if let Some(frame) = &frame {
            send(&context, &mut writer, frame).await?;
        }

        tokio::select! {
            biased;
            _ = ticker.tick() => {
                server.tick(*services.borrow(), &relay.read(), context.now())?;
                supply.tick();
                if entry.describe(&server.session, node.headers(|chain| server.height(chain))) {
                    info!(%peer, agent = server.session.remote.agent, "a Bitcoin peer has connected");
                }
            }
            arrived = supply.progress() => arrived?,
            incoming = reader.next(|| ()), if server.has_room() => {
                if let Incoming::Message(message) = incoming? {
                    let now = context.now();
                    node.headers(|chain| server.receive(message, chain, &relay.read(), now))?;
                }
            }
            Ok(()) = tip.changed() => {}
            // There may be more to send, so the above are only looked at, not waited for.
            () = std::future::ready(()), if frame.is_some() => {}
        }
    }
}

async fn block_frame(block: Block, witness: bool) -> Result<Vec<u8>, Fault> {
    let is_small = block.bytes().len() <= STEP_BYTES;
    let make = move || {
        let payload = if witness { block.bytes().clone() } else { strip(&block) };
        [&frame::block_head(block.network(), &payload)[..], &payload].concat()
    };
    if is_small {
        return Ok(make());
    }
    tokio::task::spawn_blocking(make).await.map_err(|error| Fault::Io(error.to_string()))
}

/// Writes within the upload limit, which the swarm's peers share.
async fn send(context: &Context, writer: &mut Writer, bytes: &[u8]) -> Result<(), Fault> {
    for step in bytes.chunks(STEP_BYTES) {
        context.node.pace_upload(step.len()).await;
        writer.write(step).await?;
    }
    Ok(())
}
