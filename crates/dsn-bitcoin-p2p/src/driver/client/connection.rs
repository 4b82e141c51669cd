//! One outgoing connection. It only moves messages between its socket and the hub.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use bitcoin::p2p::message::NetworkMessage;
use tokio::{net::TcpStream, sync::mpsc};

use crate::protocol::frame::Incoming;
use crate::{
    Host,
    driver::{
        context::Context,
        link::{Link, Socket},
        roster::Entry,
    },
    protocol::{
        Fault, PeerId,
        address::{Address, Place},
        limits::{CONNECT_TIMEOUT, ENCRYPTION_TIMEOUT},
    },
};

const PROGRESS_EVERY: Duration = Duration::from_millis(250);

pub(super) struct Connection {
    pub peer: PeerId,
    pub context: Context,
    pub events: mpsc::Sender<Event>,
    pub outgoing: mpsc::Receiver<Vec<NetworkMessage>>,
}

impl Connection {
    pub(super) async fn run(mut self, host: Host) {
        let Err(fault) = self.converse(&host).await;
        drop(self.events.send(Event::Closed(self.peer, fault)).await);
    }

    async fn converse(&mut self, host: &Host) -> Result<Infallible, Fault> {
        let Self { peer, context, events, outgoing } = self;
        let (Link { mut reader, mut writer, mut encoder }, place, entry) =
            open(context, host).await?;
        let connected =
            Event::Connected { peer: *peer, place, entry, encrypted: encoder.is_encrypted() };
        events.send(connected).await.or(Err(Fault::Closed))?;

        let read = async {
            let mut reported = Instant::now();
            loop {
                let on_part = || {
                    if reported.elapsed() > PROGRESS_EVERY
                        && events.try_send(Event::Progress(*peer)).is_ok()
                    {
                        reported = Instant::now();
                    }
                };
                let incoming = reader.next(on_part).await?;
                events.send(Event::Received(*peer, incoming)).await.or(Err(Fault::Closed))?;
            }
        };
        let write = async {
            loop {
                let messages = outgoing.recv().await.ok_or(Fault::Closed)?;
                let bytes: Vec<_> = messages.iter().flat_map(|it| encoder.message(it)).collect();
                writer.write(&bytes).await?;
            }
        };
        tokio::select! {
            ended = read => ended,
            ended = write => ended,
        }
    }
}

/// Dials a peer with the version 2 transport and, if it picks up but does not speak that, again
/// with version 1.
pub(super) async fn open(
    context: &Context,
    host: &Host,
) -> Result<(Link, Place, Arc<Entry>), Fault> {
    let network = context.node.network();
    let (socket, place, entry) = dial(context, host).await?;
    if let Ok(link) = socket.negotiate(network, true, ENCRYPTION_TIMEOUT).await {
        return Ok((link, place, entry));
    }
    let (socket, place, entry) = dial(context, host).await?;
    Ok((socket.plain(network), place, entry))
}

/// The only place where the client opens a socket to a peer.
async fn dial(context: &Context, host: &Host) -> Result<(Socket, Place, Arc<Entry>), Fault> {
    let network = context.node.network();
    let target = (&*host.name, host.port(network));
    let (stream, place, address) = match &context.proxy {
        Some(proxy) => {
            let stream = proxy.connect(target.0, target.1).await;
            let place = host.name.parse().map_or(Place::Hidden, Place::Ip);
            (
                stream.map_err(|it| Fault::Proxy(it.to_string()))?,
                place,
                host.on(network).to_string(),
            )
        }
        None => {
            let stream = connect(target).await?;
            let address = stream.peer_addr().or(Err(Fault::Closed))?;
            (stream, Place::Ip(address.ip()), address.to_string())
        }
    };
    let entry = Arc::new(context.roster.enter(&context.node, address, false));
    Ok((Socket::new(stream, &entry), place, entry))
}

/// Tries each of the host's addresses in turn.
async fn connect(target: (&str, u16)) -> Result<TcpStream, Fault> {
    let mut fault = Fault::Io("its name has no address".into());
    for address in tokio::net::lookup_host(target).await? {
        match tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => fault = error.into(),
            Err(_) => fault = Fault::Timeout("picking up"),
        }
    }
    Err(fault)
}

pub(super) enum Event {
    Connected {
        peer: PeerId,
        place: Place,
        entry: Arc<Entry>,
        encrypted: bool,
    },
    Received(PeerId, Incoming),
    /// A part of a message has come.
    Progress(PeerId),
    Closed(PeerId, Fault),
    Seeded(Vec<Address>),
    /// With the reason, if no seed answered.
    SeedsDone(Option<String>),
}
