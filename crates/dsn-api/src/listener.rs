//! Serves HTTP/1 with header names spelled as Bitcoin Core spells them.
//!
//! Their case means nothing in HTTP, but some of Core's clients look for `Content-Length` exactly.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::{Extensions, StatusCode};
use axum::middleware::map_response;
use axum::response::Response;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::sync::watch;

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
    let (serving, _) = watch::channel(());
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let (service, mut serving) =
            (TowerToHyperService::new(routes.clone()), serving.subscribe());
        tokio::spawn(async move {
            let mut http = http1::Builder::new();
            let connection = http.title_case_headers(true);
            let mut connection = pin!(connection.serve_connection(TokioIo::new(socket), service));
            tokio::select! {
                _ = &mut connection => return,
                _ = serving.changed() => connection.as_mut().graceful_shutdown(),
            }
            drop(connection.await);
        });
    }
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
