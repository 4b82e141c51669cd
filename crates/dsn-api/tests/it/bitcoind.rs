//! A regtest bitcoind, behind a gate that records requests and injects faults.
//!
//! It is the executable in `BITCOIND_EXE` if that is set, and [`FakeCore`] otherwise.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, Method, Uri};
use base64::prelude::{BASE64_STANDARD, Engine};
use bitcoin::bip32::{ChildNumber, Xpub};
pub(crate) use bitcoin::consensus::encode::serialize_hex as hex;
use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha256};
use bitcoin::secp256k1::Secp256k1;
use bitcoin::{Block, ScriptBuf};
use bytes::Bytes;
use dsn_bitcoind::{Bitcoind, Login};
use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::process::{Child, Command};
use tokio::task::JoinHandle;

use crate::fake_core::FakeCore;
use crate::support::{Answer, Dsn, Setup, http, until};

/// How many unused keys a wallet looks for.
pub(crate) const KEYPOOL: u32 = 5;
/// Of the users `follower`, who may call the four methods that following takes, and `blind`, who
/// may not call `getblock`.
pub(crate) const PASSWORD: &str = "p/a#s?s@w:o\\rd é%41";
const HEADER_METHODS: &str = "getblockchaininfo,getblockhash,getblockheader";

/// What the descriptor `wpkh(XPUB/*)` gives at an index.
pub(crate) fn script_at(xpub: &Xpub, index: u32) -> ScriptBuf {
    let key = xpub.derive_pub(&Secp256k1::verification_only(), &[ChildNumber::from(index)]);
    ScriptBuf::new_p2wpkh(&key.unwrap().to_pub().wpubkey_hash())
}

/// Answers a request in bitcoind's place, or lets it through.
type Fault = Box<dyn FnMut(&[u8]) -> Option<Answer> + Send>;

pub(crate) struct Core {
    dir: TempDir,
    args: Vec<String>,
    address: SocketAddr,
    gate: Arc<Mutex<Gate>>,
    server: Option<JoinHandle<std::io::Result<()>>>,
    process: Option<Child>,
}

struct Gate {
    fake: FakeCore,
    /// The real bitcoind's URL.
    real: Option<String>,
    cookie: String,
    fault: Option<Fault>,
    /// The path and the body of each request.
    requests: Vec<(String, Bytes)>,
}

impl Core {
    /// One that prunes on request.
    pub(crate) async fn start() -> Self {
        Self::with(&["-prune=1"]).await
    }

    pub(crate) async fn with(args: &[&str]) -> Self {
        let mut hmac = HmacEngine::<sha256::Hash>::new(b"salt");
        hmac.input(PASSWORD.as_bytes());
        let hmac = Hmac::from_engine(hmac);
        let mut args = Vec::from_iter(args.iter().map(ToString::to_string));
        args.extend([
            format!("-keypool={KEYPOOL}"),
            format!("-rpcauth=follower:salt${hmac}"),
            format!("-rpcauth=blind:salt${hmac}"),
            format!("-rpcwhitelist=follower:{HEADER_METHODS},getblock"),
            format!("-rpcwhitelist=blind:{HEADER_METHODS}"),
            "-rpcwhitelistdefault=0".into(),
        ]);
        let fake = FakeCore::new(args.clone());
        let gate = Gate { fake, real: None, cookie: String::new(), fault: None, requests: vec![] };
        let mut core = Self {
            dir: tempfile::tempdir().unwrap(),
            args,
            address: "127.0.0.1:0".parse().unwrap(),
            gate: Arc::new(Mutex::new(gate)),
            server: None,
            process: None,
        };
        core.resume().await;
        core
    }

    /// Starts on the same port as before, with a new cookie.
    pub(crate) async fn resume(&mut self) {
        if let Some(executable) = std::env::var_os("BITCOIND_EXE") {
            let port = TcpListener::bind("127.0.0.1:0").await.unwrap().local_addr().unwrap().port();
            let mut command = Command::new(executable);
            command.args(["-regtest", "-fastprune", "-listen=0", "-connect=0"]);
            command.args(["-dnsseed=0", "-fixedseeds=0"]).args(&self.args);
            command.arg(format!("-rpcport={port}"));
            command.arg(format!("-datadir={}", self.dir.path().display()));
            self.process = Some(command.stdout(Stdio::null()).kill_on_drop(true).spawn().unwrap());
            self.gate.lock().real = Some(format!("http://127.0.0.1:{port}"));
            until("bitcoind to start", async || {
                self.try_call("/", "getblockcount", json!([])).await.is_ok()
            })
            .await;
        } else {
            let cookie = format!("__cookie__:{}", ::hex::encode(rand::random::<[u8; 32]>()));
            std::fs::create_dir_all(self.dir.path().join("regtest")).unwrap();
            std::fs::write(self.cookie_path(), &cookie).unwrap();
            self.gate.lock().cookie = cookie;
        }
        let listener = TcpListener::bind(self.address).await.unwrap();
        self.address = listener.local_addr().unwrap();
        let app = axum::Router::new().fallback(serve).with_state(self.gate.clone());
        self.server = Some(tokio::spawn(axum::serve(listener, app).into_future()));
    }

    /// Leaves the cookie behind, as a crash does.
    pub(crate) async fn stop(&mut self) {
        let server = self.server.take().unwrap();
        server.abort();
        server.await.unwrap_err();
        if let Some(mut process) = self.process.take() {
            let cookie = self.cookie();
            self.call("stop", json!([])).await;
            process.wait().await.unwrap();
            std::fs::write(self.cookie_path(), cookie).unwrap();
        }
    }

    /// Restarts with `-reindex`, after which a bitcoind that prunes has no blocks.
    pub(crate) async fn reindex(&mut self) {
        self.stop().await;
        self.gate.lock().fake = FakeCore::new(self.args.clone());
        self.args.push("-reindex".into());
        self.resume().await;
        self.args.pop();
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub(crate) fn client(&self) -> Bitcoind {
        Bitcoind::new(&self.url(), Some(Login::Cookie(self.cookie_path()))).unwrap()
    }

    /// With a login that may call only what following takes.
    pub(crate) fn limited_client(&self) -> Bitcoind {
        self.client_as("follower")
    }

    /// The password goes in the URL as it is.
    pub(crate) fn client_as(&self, user: &str) -> Bitcoind {
        Bitcoind::new(&format!("http://{user}:{PASSWORD}@{}", self.address), None).unwrap()
    }

    fn cookie_path(&self) -> PathBuf {
        self.dir.path().join("regtest/.cookie")
    }

    pub(crate) fn cookie(&self) -> String {
        std::fs::read_to_string(self.cookie_path()).unwrap_or_default()
    }

    pub(crate) fn inject(&self, fault: impl FnMut(&[u8]) -> Option<Answer> + Send + 'static) {
        self.gate.lock().fault = Some(Box::new(fault));
    }

    pub(crate) fn recover(&self) {
        self.gate.lock().fault = None;
    }

    /// The path of each request so far.
    pub(crate) fn paths(&self) -> Vec<String> {
        self.gate.lock().requests.iter().map(|(path, _)| path.clone()).collect()
    }

    /// The parameters of each call of a method that the node has made so far.
    pub(crate) fn asked(&self, method: &str) -> Vec<Value> {
        let requests = self.gate.lock().requests.clone();
        let batches = requests.iter().filter_map(|(_, it)| serde_json::from_slice(it).ok());
        let calls = batches.flat_map(|batch: Vec<Value>| batch);
        calls
            .filter(|call| call["method"] == method)
            .map(|mut call| call["params"].take())
            .collect()
    }

    pub(crate) async fn submit(&self, blocks: &[Block]) {
        let calls = blocks.iter().map(|it| json!({ "method": "submitblock", "params": [hex(it)] }));
        for answer in
            self.post("/", Value::from_iter(calls)).await.unwrap().json().as_array().unwrap()
        {
            let taken = answer["result"].is_null() || answer["result"] == "inconclusive";
            assert!(taken && answer["error"].is_null(), "{answer}");
        }
    }

    pub(crate) async fn submit_headers(&self, blocks: &[Block]) {
        for block in blocks {
            self.call("submitheader", json!([hex(&block.header)])).await;
        }
    }

    pub(crate) async fn first_kept(&self) -> u64 {
        self.call("getblockchaininfo", json!([])).await["pruneheight"].as_u64().unwrap()
    }

    /// Goes around the gate.
    pub(crate) async fn call(&self, method: &str, params: Value) -> Value {
        self.try_call("/", method, params).await.expect(method)
    }

    pub(crate) async fn call_wallet(&self, wallet: &str, method: &str, params: Value) -> Value {
        let path = format!("/wallet/{}", utf8_percent_encode(wallet, NON_ALPHANUMERIC));
        self.try_call(&path, method, params).await.expect(method)
    }

    /// Goes around the gate.
    pub(crate) async fn get(&self, path: &str) -> Answer {
        backend(&self.gate, Method::GET, path, None, Bytes::new()).await.unwrap()
    }

    async fn try_call(
        &self,
        path: &str,
        method: &str,
        params: Value,
    ) -> Result<Value, Option<Answer>> {
        match self.post(path, json!({ "id": 0, "method": method, "params": params })).await {
            Some(answer) if answer.status == 200 => Ok(answer.json()["result"].take()),
            other => Err(other),
        }
    }

    async fn post(&self, path: &str, request: Value) -> Option<Answer> {
        let login = Some(basic(&self.cookie()));
        backend(&self.gate, Method::POST, path, login, request.to_string().into()).await
    }
}

async fn serve(
    State(gate): State<Arc<Mutex<Gate>>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> impl axum::response::IntoResponse {
    let early = {
        let mut gate = gate.lock();
        gate.requests.push((uri.path().to_owned(), body.clone()));
        gate.fault.as_mut().and_then(|fault| fault(&body))
    };
    let login = headers.get("authorization").map(|it| it.to_str().unwrap().to_owned());
    assert!(login.is_none() || !uri.path().starts_with("/rest/"), "a login went with {uri}");
    let answer = match early {
        Some(answer) => answer,
        None => {
            let answer = backend(&gate, method, &uri.to_string(), login, body).await;
            answer.unwrap_or_else(queue_full)
        }
    };
    // No connection may outlive a stop.
    ([("connection", "close")], answer)
}

async fn backend(
    gate: &Mutex<Gate>,
    method: Method,
    target: &str,
    login: Option<String>,
    body: Bytes,
) -> Option<Answer> {
    let real = gate.lock().real.clone();
    let Some(url) = real else {
        let mut gate = gate.lock();
        let logins =
            [gate.cookie.clone(), format!("follower:{PASSWORD}"), format!("blind:{PASSWORD}")];
        let known = logins.iter().find(|known| login == Some(basic(known)));
        return Some(gate.fake.serve(target, known.and_then(|it| it.split(':').next()), &body));
    };
    let mut request = http().request(method, url + target).body(body);
    if let Some(login) = login {
        request = request.header("authorization", login);
    }
    Some(Answer::read(request.send().await.ok()?).await)
}

fn basic(login: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(login))
}

/// What Core's web server says when its work queue is full.
pub(crate) fn queue_full() -> Answer {
    Answer::new(503, Some("text/html; charset=ISO-8859-1"), "Work queue depth exceeded")
}

/// A bitcoind that was pruned before its node came, that node, and an archive with all of `blocks`.
pub(crate) async fn pruned(blocks: &[Block], node: Setup) -> (Core, Dsn, Dsn) {
    let (core, archive) = (Core::with(&["-prune=1", "-rest"]).await, Dsn::archive().start().await);
    core.submit(blocks).await;
    core.call("pruneblockchain", json!([blocks.len()])).await;
    archive.add(blocks).await;
    let dsn = node.joining(&archive).proxying(core.client()).reporting_unpruned().start().await;
    dsn.follow(core.client());
    dsn.synced_to(blocks.last().unwrap()).await;
    until("bitcoind's tip", async || {
        dsn.node.validated_tip() == Some(dsn.id_at(blocks.len() as u32))
    })
    .await;
    (core, dsn, archive)
}
