//! Serves HTTP/1 with header names spelled as Bitcoin Core spells them.
//!
//! Their case means nothing in HTTP, but some of Core's clients look for `Content-Length` exactly.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::{Extensions, StatusCode};
use axum::middleware::map_response;
use axum::response::Response;
use futures::{FutureExt, TryFutureExt};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::room::{self, Connection, Room, Socket};

/// Accepting fails while the process is out of file descriptors, and would spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// Serves until it is dropped. Requests that are under way are then still answered.
pub(crate) async fn serve(listener: TcpListener, routes: Router) {
    let spelling = spelling_of("WWW-Authenticate").await;
    let routes = routes.layer(map_response(move |mut response: Response| {
        if response.status() == StatusCode::UNAUTHORIZED {
            response.extensions_mut().extend(spelling.clone());
        }
        async { response }
    }));
    let room = Arc::new(Room::default());
    tokio::join!(accept(listener, routes, &room), room.close_stalled());
}

async fn accept(listener: TcpListener, routes: Router, room: &Arc<Room>) {
    let (serving, _) = watch::channel(());
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let (connection, close) = room.admit().await;
        let conversation = converse(stream, connection, routes.clone(), serving.subscribe());
        tokio::spawn(async move {
            tokio::select! {
                () = conversation => {}
                _ = close => tracing::debug!("closed an HTTP connection to make room for another"),
            }
        });
    }
}

/// Answers a connection's requests until it ends, or `serving` does.
async fn converse(
    stream: TcpStream,
    connection: Arc<Connection>,
    routes: Router,
    mut serving: watch::Receiver<()>,
) {
    let Ok(socket) = Socket::new(stream, connection.clone()) else { return };
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(move |request: Request<Incoming>| {
        let routes = routes.clone();
        let route = move |request| routes.call(request).unwrap_or_else(|never| match never {});
        room::answer(connection.clone(), request.map(Body::new), route).map(Ok::<_, Infallible>)
    });
    let mut http = http1::Builder::new();
    let http = http.title_case_headers(true).max_buf_size(room::BUFFER_BYTES);
    let mut exchanges = pin!(http.serve_connection(TokioIo::new(socket), service));
    tokio::select! {
        _ = &mut exchanges => return,
        _ = serving.changed() => exchanges.as_mut().graceful_shutdown(),
    }
    drop(exchanges.await);
}

/// What makes hyper write a name that is not in title case. It has such spellings only for proxies,
/// which carry them over from a message that it has parsed, so it is given one to parse.
async fn spelling_of(name: &str) -> Extensions {
    let request = format!("GET / HTTP/1.0\r\n{name}: -\r\n\r\n");
    let (mut client, server) = tokio::io::duplex(1024);
    drop(client.write_all(request.as_bytes()).await);
    let spelling = Mutex::default();
    let keep = service_fn(|request: Request<_>| {
        *spelling.lock() = request.extensions().clone();
        async { Ok::<Response, Infallible>(Response::default()) }
    });
    let mut http = http1::Builder::new();
    drop(http.preserve_header_case(true).serve_connection(TokioIo::new(server), keep).await);
    spelling.into_inner()
}
