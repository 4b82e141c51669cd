//! A real Bitcoin Core on regtest and loopback, if `BITCOIND_EXE` names one.

use std::{
    ffi::OsString,
    fs,
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    process::{Child, Command, Stdio},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::wait_for;

const FLAGS: &str = "-regtest -dnsseed=0 -fixedseeds=0 -natpmp=0 -listenonion=0 -discover=0 \
    -rpcuser=u -rpcpassword=p -rpcbind=127.0.0.1 -rpcallowip=127.0.0.1 -debug=net";
/// That login, in Base64.
const LOGIN: &str = "dTpw";

/// Says so if there is none, since the test then passes without having run.
pub(super) fn executable() -> Option<OsString> {
    let found = std::env::var_os("BITCOIND_EXE").filter(|it| !it.is_empty());
    if found.is_none() {
        eprintln!("skipped: BITCOIND_EXE is not set");
    }
    found
}

pub(super) fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub(super) struct Bitcoind {
    child: Child,
    rpc_port: u16,
    dir: TempDir,
}

impl Bitcoind {
    /// Starts an empty one with `flags`, split at spaces, and waits until it answers.
    pub(super) fn start(executable: &OsString, flags: &str) -> Self {
        let (dir, rpc_port) = (tempfile::tempdir().unwrap(), free_port());
        let mut command = Command::new(executable);
        command.args(format!("{FLAGS} -rpcport={rpc_port} {flags}").split_whitespace());
        command.arg(format!("-datadir={}", dir.path().display())).stdout(Stdio::null());
        let core = Self { child: command.spawn().unwrap(), rpc_port, dir };
        wait_for(|| core.try_call("getblockcount", json!([])));
        core
    }

    pub(super) fn try_call(&self, method: &str, params: Value) -> Result<Value, String> {
        let body = json!({"id": 1, "method": method, "params": params}).to_string();
        let exchange = || -> std::io::Result<String> {
            let (mut stream, mut response) =
                (TcpStream::connect(("127.0.0.1", self.rpc_port))?, String::new());
            let request = format!(
                "POST / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\
                 Authorization: Basic {LOGIN}\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            );
            stream.write_all(request.as_bytes())?;
            stream.read_to_string(&mut response).map(|_| response)
        };
        let response = exchange().map_err(|error| error.to_string())?;
        let body = response.split_once("\r\n\r\n").unwrap_or_default().1;
        let mut reply: Value = serde_json::from_str(body).map_err(|_| response.clone())?;
        if reply["error"].is_null() {
            Ok(reply["result"].take())
        } else {
            Err(reply["error"].to_string())
        }
    }

    #[track_caller]
    pub(super) fn call(&self, method: &str, params: Value) -> Value {
        self.try_call(method, params).unwrap()
    }

    /// Waits until a call gives `expected`.
    #[track_caller]
    pub(super) fn wait(&self, method: &str, params: Value, expected: impl Into<Value>) {
        let expected = expected.into();
        wait_for(|| match self.try_call(method, params.clone()) {
            Ok(got) if got == expected => Ok(()),
            other => Err(format!("{other:?}\n{}", self.log())),
        });
    }

    pub(super) fn submit(&self, blocks: &[Vec<u8>]) {
        blocks.iter().for_each(|it| drop(self.call("submitblock", json!([hex::encode(it)]))));
    }

    /// The flag that makes a node follow it.
    pub(super) fn flag(&self) -> String {
        format!("--bitcoind u:p@127.0.0.1:{}", self.rpc_port)
    }

    pub(super) fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("regtest/debug.log")).unwrap_or_default()
    }
}

impl Drop for Bitcoind {
    fn drop(&mut self) {
        drop(self.child.kill().and_then(|()| self.child.wait()));
    }
}
