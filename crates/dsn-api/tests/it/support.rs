//! Nodes, swarms and HTTP for the tests.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use axum::response::{IntoResponse, Response};
use bitcoin::Block;
use bytes::Bytes;
use dsn_api::{Options, Server};
use dsn_bitcoind::Bitcoind;
use dsn_chain::{BlockId, Network};
use dsn_node::{Config, Node, Status, Window};
use dsn_policy::Factor;
use dsn_testchain::Generator;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::task::JoinSet;

use crate::recordings::Exchange;

pub(crate) const DEADLINE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(25);

pub(crate) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < DEADLINE, "gave up waiting for {what}");
        tokio::time::sleep(POLL).await;
    }
}

pub(crate) fn http() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().timeout(DEADLINE).build().unwrap()
}

/// From height 1: the blocks that fund the generator, then `full` ones, then `empty` ones.
pub(crate) fn chain(full: usize, empty: usize) -> (Generator, Vec<Block>) {
    let mut generator = Generator::new(1);
    let mut blocks = generator.fund();
    blocks.extend((0..full + empty).map(|i| generator.mine(if i < full { 40 } else { 0 })));
    (generator, blocks)
}

/// Four DSNs that hold a quarter each of the archive's chain, after the archive has gone.
pub(crate) async fn swarm_without_archive(archive: Dsn) -> Vec<Dsn> {
    let starts = (0..4).map(|seat| Dsn::seat(seat, 4).joining(&archive).start());
    let swarm = futures::future::join_all(starts).await;
    for dsn in &swarm {
        dsn.covered().await;
        until("the archive's tip", async || dsn.node.status().tip == archive.node.status().tip)
            .await;
        dsn.settled().await;
    }
    archive.stop().await;
    until("the archive to go", async || swarm[0].node.status().coverage.archives == 0).await;
    swarm
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) content_type: Option<String>,
    pub(crate) body: Bytes,
}

impl Answer {
    pub(crate) fn new(status: u16, content_type: Option<&str>, body: impl Into<Bytes>) -> Self {
        Self { status, content_type: content_type.map(str::to_owned), body: body.into() }
    }

    /// A refusal from Core's web server, which has no body.
    pub(crate) fn bare(status: u16) -> Self {
        Self::new(status, Some("text/html; charset=ISO-8859-1"), "")
    }

    pub(crate) async fn read(response: reqwest::Response) -> Self {
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let content_type = headers.get("content-type").map(|value| value.to_str().unwrap());
        Self::new(status, content_type, response.bytes().await.unwrap())
    }

    pub(crate) fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap_or("(binary)")
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}

impl IntoResponse for Answer {
    fn into_response(self) -> Response {
        let mut response = Response::builder().status(self.status);
        if let Some(content_type) = self.content_type {
            response = response.header("content-type", content_type);
        }
        response.body(self.body.into()).unwrap()
    }
}

/// A node that has yet to start.
pub(crate) struct Setup {
    config: Config,
    options: Options,
    api: SocketAddr,
    dir: TempDir,
}

impl Setup {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut config = Config::new(dir.path(), Network::Regtest);
        config.listen = vec!["/ip4/127.0.0.1/tcp/0".parse().unwrap()];
        // No repair may blur who holds what.
        config.min_copies = 0;
        let mut options = Options::new(dir.path());
        options.login = Some(("alice".into(), "correct horse".into()));
        Self { config, options, api: "127.0.0.1:0".parse().unwrap(), dir }
    }

    pub(crate) fn with(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(&mut self.config);
        self
    }

    pub(crate) fn joining(self, peer: &Dsn) -> Self {
        self.with(|config| {
            config.bootstrap = vec![peer.node.status().addresses[0].parse().unwrap()]
        })
    }

    pub(crate) fn proxying(mut self, bitcoind: Bitcoind) -> Self {
        self.options.bitcoind = Some(bitcoind);
        self
    }

    pub(crate) fn reporting_unpruned(mut self) -> Self {
        self.options.report_unpruned = true;
        self
    }

    pub(crate) async fn start(mut self) -> Dsn {
        // After a restart, connections that are still closing hold on to the directory.
        let mut node = None;
        until("the directory", async || {
            match Node::start(self.config.clone()).await {
                Err(error) => assert!(error.to_string().contains("another process"), "{error}"),
                Ok(started) => node = Some(started),
            }
            node.is_some()
        })
        .await;
        let node = node.unwrap();
        let listener = tokio::net::TcpListener::bind(self.api).await.unwrap();
        self.api = listener.local_addr().unwrap();
        let server = Server::start(listener, node.clone(), self.options.clone()).unwrap();
        Dsn { node, url: server.url().to_owned(), server, following: Mutex::default(), setup: self }
    }
}

/// A node and its HTTP interface.
pub(crate) struct Dsn {
    pub(crate) node: Node,
    pub(crate) url: String,
    server: Server,
    following: Mutex<JoinSet<dsn_bitcoind::Error>>,
    setup: Setup,
}

impl Dsn {
    /// Its window is the whole chain.
    pub(crate) fn archive() -> Setup {
        Setup::new().with(|config| config.retention.archive = true)
    }

    /// Its window is 8 blocks.
    pub(crate) fn seat(seat: u32, factor: u32) -> Setup {
        Setup::new().with(|config| {
            config.retention.seat = Some(seat);
            config.retention.factor = Some(Factor::new(factor).unwrap());
            config.retention.window = NonZeroU32::new(8).map(Window::Blocks);
        })
    }

    /// Follows until it stops.
    pub(crate) fn follow(&self, bitcoind: Bitcoind) {
        self.following.lock().spawn(bitcoind.follow(self.node.clone()));
    }

    /// Returns what starts it again, on the same HTTP port.
    pub(crate) async fn stop(self) -> Setup {
        drop(self.following);
        self.server.shutdown().await;
        self.node.shutdown().await;
        self.setup
    }

    /// A path in its data directory.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.setup.dir.path().join(name)
    }

    pub(crate) fn cookie_file(&self) -> PathBuf {
        self.path(".cookie")
    }

    pub(crate) fn id_at(&self, height: u32) -> BlockId {
        self.node.id_at(height).unwrap()
    }

    pub(crate) async fn import(&self, path: PathBuf) {
        self.node.import(vec![path], |_, _| ()).await.unwrap();
        self.settled().await;
    }

    pub(crate) async fn add(&self, blocks: &[Block]) {
        self.node.add_headers(blocks.iter().map(|block| block.header).collect()).await.unwrap();
        for block in blocks {
            self.node.add_block(bitcoin::consensus::serialize(block).into()).await.unwrap();
        }
        self.settled().await;
    }

    pub(crate) async fn synced_to(&self, tip: &Block) {
        let reached = || self.node.headers(|chain| chain.tip()).map(|tip| tip.hash);
        until("the tip", async || reached() == Some(tip.block_hash())).await;
        self.settled().await;
    }

    async fn settled(&self) {
        self.wait(|status| status.synced && status.ledger.ready).await;
    }

    /// Waits until the status meets a condition, and shows the last one if it never does.
    pub(crate) async fn wait(&self, holds: impl Fn(&Status) -> bool) {
        let start = Instant::now();
        loop {
            let mut status = self.node.status();
            if holds(&status) {
                return;
            }
            status.coverage.copies.clear();
            assert!(start.elapsed() < DEADLINE, "gave up waiting at {status:?}");
            tokio::time::sleep(POLL).await;
        }
    }

    /// Waits until it has the block's header, on any branch.
    pub(crate) async fn knows(&self, block: &Block) {
        let known = || self.node.headers(|chain| chain.locate(&block.block_hash()));
        until("the header", async || known().is_some()).await;
    }

    pub(crate) async fn warns_of(&self, words: &str) {
        self.wait(|status| status.warnings.iter().any(|warning| warning.contains(words))).await;
    }

    /// Waits until none of its problems is with bitcoind.
    pub(crate) async fn is_content_with_bitcoind(&self) {
        self.wait(|it| !it.problems.iter().any(|it| it.code.starts_with("bitcoind-"))).await;
    }

    /// Waits until it knows of a holder for every sector.
    pub(crate) async fn covered(&self) {
        until("coverage", async || self.node.status().coverage.min_copies > 0).await;
    }

    pub(crate) async fn get(&self, path: &str) -> Answer {
        Answer::read(http().get(format!("{}{path}", self.url)).send().await.unwrap()).await
    }

    pub(crate) async fn post(&self, path: &str, body: &str) -> Answer {
        let cookie = std::fs::read_to_string(self.cookie_file()).unwrap();
        let (user, password) = cookie.split_once(':').unwrap();
        let request = http().post(format!("{}{path}", self.url)).basic_auth(user, Some(password));
        let request = request.header("content-type", "application/json");
        Answer::read(request.body(body.to_owned()).send().await.unwrap()).await
    }

    pub(crate) async fn replay(&self, exchange: &Exchange) -> Answer {
        match exchange.request.starts_with("/rest/") {
            true => self.get(&exchange.request).await,
            false => self.post("/", &exchange.request).await,
        }
    }

    /// The result of a version 1.0 call, or its error's code and message.
    pub(crate) async fn call(&self, method: &str, params: Value) -> Result<Value, (i64, String)> {
        let answer = self
            .post("/", &json!({ "id": 0, "method": method, "params": params }).to_string())
            .await;
        let mut body = answer.json();
        assert_eq!(answer.status == 200, body["error"].is_null(), "{answer:?}");
        match body["error"]["code"].as_i64() {
            None => Ok(body["result"].take()),
            Some(code) => Err((code, body["error"]["message"].as_str().unwrap().to_owned())),
        }
    }
}
