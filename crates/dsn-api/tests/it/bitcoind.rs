//! A pruning regtest bitcoind, behind a gate that records requests and injects faults.
//!
//! It is the executable in `BITCOIND_EXE` if that is set, and [`FakeCore`] otherwise.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, Uri};
use base64::prelude::{BASE64_STANDARD, Engine};
use bitcoin::consensus::encode::serialize_hex;
use bytes::Bytes;
use dsn_bitcoind::{Bitcoind, Login};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::process::{Child, Command};
use tokio::task::JoinHandle;

use crate::fake_core::{FakeCore, frame};
use crate::support::{Answer, http, until};

/// Answers a request in bitcoind's place, or lets it through.
type Fault = Box<dyn FnMut(&[u8]) -> Option<Answer> + Send>;

pub(crate) struct Core {
    dir: TempDir,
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
    paths: Vec<String>,
}

impl Core {
    pub(crate) async fn start() -> Self {
        let gate = Gate {
            fake: FakeCore::new(),
            real: None,
            cookie: String::new(),
            fault: None,
            paths: vec![],
        };
        let mut core = Self {
            dir: tempfile::tempdir().unwrap(),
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
            command.args(["-regtest", "-prune=1", "-fastprune", "-listen=0", "-connect=0"]);
            command.arg(format!("-rpcport={port}"));
            command.arg(format!("-datadir={}", self.dir.path().display()));
            self.process = Some(command.stdout(Stdio::null()).kill_on_drop(true).spawn().unwrap());
            self.gate.lock().real = Some(format!("http://127.0.0.1:{port}"));
            until("bitcoind to start", async || {
                self.try_call("getblockcount", json!([])).await.is_some()
            })
            .await;
        } else {
            let cookie = format!("__cookie__:{}", hex::encode(rand::random::<[u8; 32]>()));
            std::fs::create_dir_all(self.dir.path().join("regtest")).unwrap();
            std::fs::write(self.cookie_path(), cookie).unwrap();
        }
        self.gate.lock().cookie = self.cookie();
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

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub(crate) fn client(&self) -> Bitcoind {
        Bitcoind::new(&self.url(), Some(Login::Cookie(self.cookie_path()))).unwrap()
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
        self.gate.lock().paths.clone()
    }

    pub(crate) async fn submit(&self, blocks: &[bitcoin::Block]) {
        for block in blocks {
            let verdict = self.call("submitblock", json!([serialize_hex(block)])).await;
            assert!(verdict.is_null() || verdict == "inconclusive", "{verdict}");
        }
    }

    /// Goes around the gate.
    pub(crate) async fn call(&self, method: &str, params: Value) -> Value {
        self.try_call(method, params).await.expect(method)
    }

    async fn try_call(&self, method: &str, params: Value) -> Option<Value> {
        let request = json!({ "id": 0, "method": method, "params": params }).to_string();
        let answer = backend(&self.gate, "/", &self.cookie(), request.into()).await?;
        (answer.status == 200).then(|| answer.json()["result"].take())
    }
}

async fn serve(
    State(gate): State<Arc<Mutex<Gate>>>,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> impl axum::response::IntoResponse {
    let (cookie, early) = {
        let mut gate = gate.lock();
        gate.paths.push(uri.path().to_owned());
        let early = if headers["authorization"] == basic(&gate.cookie) {
            gate.fault.as_mut().and_then(|fault| fault(&body))
        } else {
            Some(Answer::new(401, None, ""))
        };
        (gate.cookie.clone(), early)
    };
    let answer = match early {
        Some(answer) => answer,
        None => backend(&gate, uri.path(), &cookie, body).await.unwrap(),
    };
    // No connection may outlive a stop.
    ([("connection", "close")], answer)
}

async fn backend(gate: &Mutex<Gate>, path: &str, cookie: &str, body: Bytes) -> Option<Answer> {
    let Some(url) = gate.lock().real.clone() else {
        return Some(frame(&body, |method, params| gate.lock().fake.call(method, params)));
    };
    let request = http().post(url + path).header("authorization", basic(cookie)).body(body);
    Some(Answer::read(request.send().await.ok()?).await)
}

fn basic(login: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(login))
}

/// What Core's web server says when its work queue is full.
pub(crate) fn queue_full() -> Answer {
    Answer::new(503, Some("text/html; charset=ISO-8859-1"), "Work queue depth exceeded")
}
