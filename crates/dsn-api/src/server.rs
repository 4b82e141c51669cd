//! The listener, its routes, and the file through which other commands find it.

use std::{
    fs, io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
};

use axum::middleware::from_fn_with_state;
use dsn_node::Node;
use tokio::{net::TcpListener, task::JoinHandle};

use crate::{auth::Credentials, guard, native};

/// Holds the URL and the peer id, a line each.
pub(crate) const API_FILE: &str = "api";

/// How to serve.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// Where the cookie and the address are left.
    pub data_dir: PathBuf,
    /// A user and a password to accept besides the cookie.
    pub login: Option<(String, String)>,
}

impl Options {
    /// The defaults: only the cookie is accepted.
    pub fn new(data_dir: impl Into<PathBuf>) -> Self {
        Self { data_dir: data_dir.into(), login: None }
    }
}

/// A running HTTP interface. Dropping it stops it accepting connections.
pub struct Server {
    url: String,
    api_file: PathBuf,
    task: JoinHandle<()>,
}

impl Server {
    /// Serves `node` on `listener`.
    ///
    /// # Errors
    ///
    /// If the login is unusable, or the data directory cannot be written.
    pub fn start(listener: TcpListener, node: Node, options: Options) -> io::Result<Self> {
        let url = format!("http://{}", dialable(listener.local_addr()?));
        let credentials = Arc::new(Credentials::create(&options.data_dir, options.login)?);

        // Renamed into place, so that a client never reads half of it.
        let api_file = options.data_dir.join(API_FILE);
        let draft = api_file.with_extension("new");
        fs::write(&draft, format!("{url}\n{}\n", node.peer_id()))?;
        fs::rename(draft, &api_file)?;

        let routes = native::router(node.clone(), &url, credentials.clone())
            .merge(crate::transactions::router(node, credentials.clone()))
            .layer(from_fn_with_state(credentials, guard::same_origin));
        let task = tokio::spawn(async move {
            if let Err(error) = axum::serve(listener, routes).await {
                tracing::error!("the HTTP interface stopped: {error}");
            }
        });
        Ok(Self { url, api_file, task })
    }

    /// Where it can be reached from this machine.
    pub fn url(&self) -> &str {
        &self.url
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
        // A client copes with a file that is left behind, as it has to after a crash.
        drop(fs::remove_file(&self.api_file));
    }
}

fn dialable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}
