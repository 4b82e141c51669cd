//! The listener, its routes, and the file through which other commands find it.

use std::{
    fmt, io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
};

use axum::middleware::from_fn_with_state;
use dsn_bitcoind::Bitcoind;
use dsn_node::Node;
use tokio::{net::TcpListener, task::JoinHandle};

use crate::notice::{API_FILE, directory_id};
use crate::{
    auth::{COOKIE_FILE, Credentials},
    bitcoin_core, dashboard, guard, native,
    notice::Notice,
    replay::Replay,
    rescan,
};

/// How to serve.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// Where the cookie and the address are left.
    pub data_dir: PathBuf,
    /// A user and a password to accept besides the cookie.
    pub login: Option<(String, String)>,
    /// Passes RPC calls to this bitcoind, and fills in the blocks that it has pruned.
    pub bitcoind: Option<Bitcoind>,
    /// Makes `getblockchaininfo` say `pruned: false`, and works out the spent outputs of pruned
    /// blocks when a client asks for them.
    pub report_unpruned: bool,
}

impl Options {
    /// The defaults: only the cookie is accepted.
    pub fn new(data_dir: impl Into<PathBuf>) -> Self {
        Self { data_dir: data_dir.into(), login: None, bitcoind: None, report_unpruned: false }
    }
}

/// A running HTTP interface. Dropping it stops it accepting connections.
pub struct Server {
    url: String,
    _notices: [Arc<Notice>; 2],
    routes: axum::Router,
    replay: Arc<Replay>,
    tasks: Vec<JoinHandle<()>>,
}

// It has been both since the first release. Its routes and its replay are shared with tasks whose
// panics tokio catches, so a caller that catches one sees nothing that those tasks would not.
impl std::panic::UnwindSafe for Server {}
impl std::panic::RefUnwindSafe for Server {}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("url", &self.url).finish_non_exhaustive()
    }
}

impl Server {
    /// Serves `node` on `listener`.
    ///
    /// # Errors
    ///
    /// If the login is unusable, the proxy would call itself, or the data directory cannot be written.
    /// A full disk is no error: the cookie and the address are then written once there is room.
    pub fn start(listener: TcpListener, node: Node, options: Options) -> io::Result<Self> {
        let url = format!("http://{}", dialable(listener.local_addr()?));
        let own =
            |bitcoind: &Bitcoind| bitcoind.to_string().replace("localhost", "127.0.0.1") == url;
        if options.bitcoind.as_ref().is_some_and(own) {
            let why = "bitcoind's URL is this node's own address; give the two different ports";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, why));
        }
        let (credentials, cookie) = Credentials::create(options.login)?;
        let credentials = Arc::new(credentials.beside(options.bitcoind.clone()));

        let post = |name, text, is_secret| {
            Notice::post(&node, options.data_dir.join(name), text, is_secret)
        };
        let (cookie, late_cookie) = post(COOKIE_FILE, cookie, true)?;
        let (address, late_address) =
            post(API_FILE, format!("{url}\n{}\n", node.peer_id()), false)?;

        let directory = directory_id(&options.data_dir)?;
        let (bitcoind, unpruned) = (options.bitcoind, options.report_unpruned);
        let replay = Arc::new(Replay::new(node.clone(), &options.data_dir));
        let routes = native::router(node.clone(), &url, &directory, credentials.clone())
            .merge(bitcoin_core::router(
                node.clone(),
                credentials.clone(),
                bitcoind.clone(),
                unpruned.then(|| replay.clone()),
            ))
            .merge(rescan::router(node.clone(), credentials.clone(), bitcoind, options.data_dir))
            .merge(crate::transactions::router(node.clone(), credentials.clone()))
            .merge(dashboard::router(node))
            .layer(from_fn_with_state(credentials, guard::same_origin));
        let late = tokio::spawn(async {
            tokio::join!(late_cookie, late_address);
        });
        let replaying = replay.clone();
        let tasks = vec![late, tokio::spawn(async move { replaying.run().await })];
        let mut server = Self { url, _notices: [address, cookie], routes, replay, tasks };
        server.serve_also(listener);
        Ok(server)
    }

    /// Serves on one more listener, for a name that has several addresses.
    #[doc(hidden)]
    pub fn serve_also(&mut self, listener: TcpListener) {
        self.tasks.push(tokio::spawn(crate::listener::serve(listener, self.routes.clone())));
    }

    /// Stops, and saves how far a replay of the chain has got. Dropping it loses a few minutes of that.
    pub async fn shutdown(self) {
        let replay = self.replay.clone();
        drop(self);
        replay.close().await;
    }

    /// Where it can be reached from this machine.
    pub fn url(&self) -> &str {
        &self.url
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.tasks.iter().for_each(JoinHandle::abort);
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
