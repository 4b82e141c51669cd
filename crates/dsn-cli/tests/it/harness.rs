//! Starting, watching and killing `dsn` processes.

use std::{
    borrow::BorrowMut,
    ffi::OsStr,
    fs::{self, File},
    io::{Read, Write},
    net::TcpStream,
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    thread,
    time::{Duration, Instant},
};

use serde_json::Value;
use tempfile::TempDir;

/// Generous, because it is only ever reached by a test that fails.
const DEADLINE: Duration = Duration::from_secs(120);

/// The binary, untouched by the developer's own `DSN_*` settings.
pub(crate) fn dsn() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_dsn"));
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("DSN_"))
    {
        command.env_remove(name);
    }
    command.stdin(Stdio::null());
    command
}

/// Runs a command that must succeed, and returns its stdout.
#[track_caller]
pub(crate) fn succeed(mut command: impl BorrowMut<Command>) -> String {
    let command = command.borrow_mut();
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// Runs a command that must fail cleanly, and returns its stderr.
#[track_caller]
pub(crate) fn fail(mut command: impl BorrowMut<Command>) -> String {
    let command = command.borrow_mut();
    let output = command.output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert!(
        matches!(output.status.code(), Some(1 | 2)),
        "{command:?}: {}: {stderr}",
        output.status
    );
    stderr
}

pub(crate) fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Polls until `probe` gives `Ok`. At the deadline it panics with the last `Err`.
#[track_caller]
pub(crate) fn wait_for<T>(mut probe: impl FnMut() -> Result<T, String>) -> T {
    let started = Instant::now();
    loop {
        match probe() {
            Ok(value) => return value,
            Err(state) => assert!(started.elapsed() < DEADLINE, "timed out: {state}"),
        }
        thread::sleep(
            (started.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_millis(200)),
        );
    }
}

/// The reference data.
pub(crate) fn data(path: &str) -> PathBuf {
    Path::new(&std::env::var_os("DSN_TEST_DATA").expect("DSN_TEST_DATA is not set")).join(path)
}

/// A `dsn node` process and its data directory. Dropping it kills the one and removes the other.
pub(crate) struct Node {
    home: TempDir,
    child: Option<Child>,
}

impl Node {
    /// A data directory with no process yet.
    pub(crate) fn new() -> Self {
        Self { home: tempfile::tempdir().unwrap(), child: None }
    }

    /// Starts a node with `flags`, split at spaces, and waits until it answers.
    pub(crate) fn start(flags: &str) -> Self {
        let mut node = Self::new();
        node.restart(flags);
        node
    }

    /// Starts the process without waiting for it.
    pub(crate) fn spawn(&mut self, flags: &str) {
        self.spawn_command(self.node_command(flags));
    }

    /// Likewise, from a [`Self::node_command`] that the test has changed.
    pub(crate) fn spawn_command(&mut self, mut command: Command) {
        self.kill();
        let log = File::options().create(true).append(true).open(self.home.path().join("log"));
        self.child = Some(command.stdout(Stdio::null()).stderr(log.unwrap()).spawn().unwrap());
    }

    /// `dsn node` on this directory, on free loopback ports unless `flags` says otherwise.
    pub(crate) fn node_command(&self, flags: &str) -> Command {
        let mut command = self.command("node");
        command.env("DSN_LISTEN", "/ip4/127.0.0.1/tcp/0").env("DSN_API", "127.0.0.1:0");
        command.env("DSN_LOG", std::env::var("DSN_LOG").as_deref().unwrap_or("dsn=info"));
        command.args(flags.split_whitespace());
        command
    }

    /// Kills the process if there is one, starts another, and waits until it answers.
    #[track_caller]
    pub(crate) fn restart(&mut self, flags: &str) {
        self.spawn(flags);
        wait_for(|| {
            let exit = self.child.as_mut().unwrap().try_wait().unwrap();
            assert!(exit.is_none(), "the node exited: {}", self.log());
            self.try_status()
        });
    }

    /// SIGKILL.
    pub(crate) fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    /// SIGTERM, after which it must exit with success.
    pub(crate) fn stop(&mut self) {
        self.signal("TERM");
        let mut child = self.child.take().unwrap();
        let exit = wait_for(|| child.try_wait().unwrap().ok_or("it is still running".into()));
        assert!(exit.success(), "{exit}: {}", self.log());
    }

    pub(crate) fn signal(&self, name: &str) {
        succeed(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.pid())]));
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.as_ref().expect("the node is not running").id()
    }

    pub(crate) fn is_running(&self) -> bool {
        self.child.is_some()
    }

    pub(crate) fn dir(&self) -> PathBuf {
        self.home.path().join("data")
    }

    /// A path beside the data directory, for a test's own files.
    pub(crate) fn scratch(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }

    /// A subcommand, with its arguments split at spaces, aimed at this data directory.
    pub(crate) fn command(&self, words: &str) -> Command {
        let mut command = dsn();
        command.args(words.split_whitespace()).arg("--data-dir").arg(self.dir());
        command
    }

    pub(crate) fn import(&self, path: impl AsRef<OsStr>) -> String {
        succeed(self.command("import").arg(path))
    }

    /// The body of a GET on the node's HTTP interface.
    pub(crate) fn get(&self, route: &str) -> Result<String, String> {
        let fetch = || -> std::io::Result<String> {
            let file = fs::read_to_string(self.dir().join("api"))?;
            let host = file.lines().next().unwrap_or_default().trim_start_matches("http://");
            let mut stream = TcpStream::connect(host)?;
            stream.set_read_timeout(Some(DEADLINE))?;
            stream.write_all(format!("GET {route} HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes())?;
            let mut response = String::new();
            stream.read_to_string(&mut response)?;
            Ok(response.split_once("\r\n\r\n").unwrap_or_default().1.to_owned())
        };
        fetch().map_err(|error| format!("{route}: {error}"))
    }

    pub(crate) fn try_status(&self) -> Result<Value, String> {
        let mut status: Value =
            serde_json::from_str(&self.get("/api/v1/status")?).map_err(|it| it.to_string())?;
        // 1,024 numbers would drown a failure's message.
        status["coverage"].as_object_mut().ok_or("not a status")?.remove("copies");
        Ok(status)
    }

    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        self.try_status().unwrap()
    }

    pub(crate) fn address(&self) -> String {
        wait_for(|| self.try_status())["addresses"][0].as_str().unwrap().to_owned()
    }

    pub(crate) fn metric(&self, name: &str) -> f64 {
        let text = self.get("/metrics").unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
    }

    /// Waits until the status meets `condition`, and returns it.
    #[track_caller]
    pub(crate) fn wait(&self, condition: impl Fn(&Value) -> bool) -> Value {
        wait_for(|| match self.try_status() {
            Ok(status) if condition(&status) => Ok(status),
            other => Err(format!("{other:?}\n{}", self.log())),
        })
    }

    #[track_caller]
    pub(crate) fn wait_synced(&self, height: u32) -> Value {
        self.wait(|status| status["synced"] == true && status["tip"]["height"] == height)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
    }
}

/// An archive, and DSNs that joined through it.
pub(crate) struct Swarm {
    pub archive: Node,
    pub dsns: Vec<Node>,
    /// `--network`, and `--checkpoint` if there is one.
    pub chain_flags: String,
}

impl Swarm {
    /// Starts an archive that imports `blocks`, and waits for it to reach `tip`.
    pub(crate) fn seed(chain_flags: &str, blocks: &Path, tip: u32) -> Self {
        let archive =
            Node::start(&format!("{chain_flags} --archive --import {}", blocks.display()));
        archive.wait_synced(tip);
        Self { archive, dsns: Vec::new(), chain_flags: chain_flags.into() }
    }

    /// Starts `count` DSNs at once. `flags` gets each one's number.
    pub(crate) fn join(&mut self, count: usize, flags: impl Fn(usize) -> String) {
        let common =
            format!("{} --bootstrap {}", self.chain_flags, self.live().next().unwrap().address());
        for number in self.dsns.len()..self.dsns.len() + count {
            let mut node = Node::new();
            node.spawn(&format!("{common} {}", flags(number)));
            self.dsns.push(node);
        }
    }

    /// The usual swarm: `count` seated DSNs that never repair, synced to `tip`.
    pub(crate) fn join_seated(&mut self, count: usize, factor: usize, tip: u32) {
        self.join(count, |seat| {
            format!("--factor {factor} --window 1 --seat {seat} --repair-delay 3600")
        });
        self.wait_covered(tip, count / factor);
    }

    /// The nodes that are running, the archive first.
    pub(crate) fn live(&self) -> impl Iterator<Item = &Node> {
        [&self.archive].into_iter().chain(&self.dsns).filter(|node| node.is_running())
    }

    /// Waits until every running node is synced to `tip` and counts exactly `copies`.
    #[track_caller]
    pub(crate) fn wait_covered(&self, tip: u32, copies: usize) {
        for node in self.live() {
            node.wait(|it| {
                it["synced"] == true
                    && it["tip"]["height"] == tip
                    && it["coverage"]["min_copies"] == copies
            });
        }
    }

    /// `dsn recover` as a fresh client that knows one address, with `words` split at spaces.
    pub(crate) fn client(&self, words: &str) -> Command {
        let mut command = dsn();
        command
            .arg("recover")
            .args(words.split_whitespace())
            .args(self.chain_flags.split_whitespace());
        command.arg("--bootstrap").arg(self.live().next().unwrap().address());
        command.arg("--data-dir").arg(self.archive.scratch("client"));
        command
    }
}

/// Runs a `dsn recover FROM..TO`, checks its files against `blocks`, the first of which is at
/// height `first`, and returns its reports.
#[track_caller]
pub(crate) fn assert_recovers(mut recover: Command, first: u32, blocks: &[Vec<u8>]) -> Vec<Value> {
    let out = tempfile::tempdir().unwrap();
    let reports = json_lines(&succeed(recover.arg("--json").arg("--out").arg(out.path())));
    assert_eq!((reports.len(), fs::read_dir(&out).unwrap().count()), (blocks.len(), blocks.len()));
    for ((height, block), report) in (first..).zip(blocks).zip(&reports) {
        assert_eq!((&report["height"], &report["bytes"]), (&height.into(), &block.len().into()));
        assert!(
            fs::read(out.path().join(format!("{height}.bin"))).unwrap() == *block,
            "block {height} differs"
        );
    }
    reports
}

/// The sum of one field over reports.
pub(crate) fn total(reports: &[Value], field: &str) -> f64 {
    reports.iter().map(|report| report[field].as_f64().unwrap()).sum()
}
