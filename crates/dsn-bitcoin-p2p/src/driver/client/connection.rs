//! One outgoing connection. It only moves messages between its socket and the hub.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{net::TcpStream, sync::mpsc};

use super::Event;
use crate::{
    driver::{context::Context, link},
    protocol::{Fault, PeerId, frame::Decoder, limits::CONNECT_TIMEOUT},
};

const PROGRESS_EVERY: Duration = Duration::from_millis(250);

pub(super) struct Connection {
    pub peer: PeerId,
    pub context: Context,
    pub events: mpsc::Sender<Event>,
    pub outgoing: mpsc::Receiver<Vec<u8>>,
}

impl Connection {
    pub(super) async fn run(mut self, host: String, port: u16) {
        let Err(fault) = self.converse(&host, port).await;
        drop(self.events.send(Event::Closed(self.peer, fault)).await);
    }

    async fn converse(&mut self, host: &str, port: u16) -> Result<std::convert::Infallible, Fault> {
        let Self { peer, context, events, outgoing } = self;
        let (stream, address) = connect(host, port).await?;
        let entry = Arc::new(context.roster.enter(address, false));
        let decoder = Decoder::new(context.node.network(), true);
        let (mut reader, mut writer) = link::split(stream, decoder, &entry);
        events.send(Event::Connected(*peer, address, entry)).await.or(Err(Fault::Closed))?;

        let read = async {
            let mut reported = Instant::now();
            loop {
                let on_block = || {
                    if reported.elapsed() > PROGRESS_EVERY {
                        reported = Instant::now();
                        drop(events.try_send(Event::Progress(*peer)));
                    }
                };
                let incoming = reader.next(on_block).await?;
                events.send(Event::Received(*peer, incoming)).await.or(Err(Fault::Closed))?;
            }
        };
        let write = async {
            loop {
                writer.write(&outgoing.recv().await.ok_or(Fault::Closed)?).await?;
            }
        };
        tokio::select! {
            ended = read => ended,
            ended = write => ended,
        }
    }
}

/// Tries each of the host's addresses in turn.
async fn connect(host: &str, port: u16) -> Result<(TcpStream, SocketAddr), Fault> {
    let mut fault = Fault::Io("its name has no address".into());
    for address in tokio::net::lookup_host((host, port)).await? {
        match tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => return Ok((stream, address)),
            Ok(Err(error)) => fault = error.into(),
            Err(_) => fault = Fault::Timeout("picking up"),
        }
    }
    Err(fault)
}
