//! Drives the [`Server`] of one incoming connection.

use std::{convert::Infallible, net::SocketAddr, sync::Arc};

use dsn_chain::Block;
use tokio::{net::TcpStream, task::JoinSet};
use tracing::{debug, info, warn};

use super::{Hall, supply::Supply};
use crate::{
    driver::{
        clock::ticker,
        context::Context,
        link::{Link, STEP_BYTES, Socket, Writer},
    },
    protocol::{
        Fault,
        frame::{Encoder, Incoming},
        limits::HANDSHAKE_TIMEOUT,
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
    let Hall { context, intake, services, mut tip } = hall;
    let Context { node, relay, roster, .. } = &context;
    let entry = Arc::new(roster.enter(node, peer.to_string(), true));
    let link = Socket::new(stream, &entry).negotiate(node.network(), false, HANDSHAKE_TIMEOUT);
    let Link { mut reader, mut writer, mut encoder } = link.await?;
    let encrypted = encoder.is_encrypted();
    let intake = match intake {
        Some(intake) if intake.listens_to(peer.ip()).await => Some(intake),
        _ => None,
    };
    // The transaction that is being passed on. Nothing more is read meanwhile, which keeps parents
    // before their children, and a peer from queueing work.
    let mut passing = JoinSet::new();
    let local = context.server_introduction(*services.borrow(), intake.is_some());
    let mut server = Server::new(local, *tip.borrow_and_update(), context.now());
    let (mut supply, mut ticker) = (Supply::new(node.clone(), entry.is_metered()), ticker());
    loop {
        let ready = *tip.borrow();
        let frame = match node.headers(|chain| server.poll(chain, ready)) {
            None => None,
            Some(Answer::Message(message)) => Some(encoder.message(&message)),
            Some(Answer::Block { id, witness }) => match supply.get(id, &server.requested()) {
                None => None,
                Some(block) => {
                    server.block_sent(context.now());
                    roster.update(|status| status.served_blocks += 1);
                    let frame;
                    (encoder, frame) = block_frame(encoder, block, witness).await?;
                    Some(frame)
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
                if entry.describe(&server.session, node.headers(|chain| server.height(chain))) {
                    info!(%peer, agent = server.session.remote.agent, encrypted, "a Bitcoin peer has connected");
                }
            }
            arrived = supply.progress() => arrived?,
            Some(_) = passing.join_next() => {}
            incoming = reader.next(|| ()), if server.has_room() && passing.is_empty() => {
                let intake = intake.as_ref().filter(|intake| intake.is_needed());
                server.fetches_transactions = intake.is_some();
                match (incoming?, intake) {
                    (Incoming::Message(message), _) => {
                        let now = context.now();
                        node.headers(|chain| server.receive(message, chain, &relay.read(), now))?;
                    }
                    (Incoming::Transaction(raw), Some(intake)) if server.session.is_ready() => {
                        // A task of its own, since bitcoind counts it as broadcast from now on.
                        let taking = context.stop.clone().run_until_cancelled_owned(intake.clone().take(raw));
                        passing.spawn(tokio::spawn(taking));
                    }
                    _ => {}
                }
            }
            Ok(()) = tip.changed() => {}
            // There may be more to send, so the above are only looked at, not waited for.
            () = std::future::ready(()), if frame.is_some() => {}
        }
    }
}

async fn block_frame(
    mut encoder: Encoder,
    block: Block,
    witness: bool,
) -> Result<(Encoder, Vec<u8>), Fault> {
    let is_small = block.bytes().len() <= STEP_BYTES;
    let make = move || {
        let payload = if witness { block.bytes().clone() } else { strip(&block) };
        let frame = encoder.frame("block", &payload);
        (encoder, frame)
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
