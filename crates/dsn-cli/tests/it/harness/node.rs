//! Starting, watching and killing one node.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{Read, Write},
    net::TcpStream,
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use serde_json::Value;
use tempfile::TempDir;

use super::{DEADLINE, binary, drive::Drive, dsn_at, succeed, wait_for};

/// A `dsn node` process and its data directory. Dropping it kills the one and removes the other.
pub(crate) struct Node {
    /// What its next process and its commands run.
    pub binary: PathBuf,
    home: TempDir,
    child: Option<Child>,
    /// The address of the process's HTTP interface, where the `api` file cannot give it.
    pinned_api: Option<String>,
    drive: Option<Drive>,
}

impl Node {
    /// A data directory with no process yet.
    pub(crate) fn new() -> Self {
        let home = tempfile::tempdir().unwrap();
        Self { binary: binary(), home, child: None, pinned_api: None, drive: None }
    }

    /// Likewise, on a file system of its own that has room for `bytes`.
    pub(crate) fn on_drive(bytes: u64) -> Self {
        let mut node = Self::new();
        node.drive = Some(Drive::new(&node.dir(), bytes));
        node
    }

    pub(crate) fn drive(&self) -> &Drive {
        self.drive.as_ref().expect("the node has no drive of its own")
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
        self.pinned_api = None;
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
        self.wait_started();
    }

    /// Likewise with the HTTP interface at `api`, for a node that cannot write its `api` file.
    #[track_caller]
    pub(crate) fn restart_at(&mut self, api: &str, flags: &str) {
        self.spawn(&format!("--api {api} {flags}"));
        self.pinned_api = Some(api.into());
        self.wait_started();
    }

    #[track_caller]
    fn wait_started(&mut self) {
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

    /// A count of Linux's `/proc/<pid>/io`, such as `rchar` (bytes read from files) or `syscr` (reads).
    pub(crate) fn io(&self, field: &str) -> f64 {
        let counts = fs::read_to_string(format!("/proc/{}/io", self.pid())).unwrap();
        let count = counts.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(": "));
        count.unwrap().parse().unwrap()
    }

    pub(crate) fn is_running(&self) -> bool {
        self.child.is_some()
    }

    /// The data directory, as the test reaches it.
    pub(crate) fn dir(&self) -> PathBuf {
        self.drive.as_ref().map_or_else(|| self.scratch("data"), Drive::path)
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
        let mut command = match &self.drive {
            Some(drive) => drive.command(&self.binary),
            None => dsn_at(&self.binary),
        };
        command.args(words.split_whitespace()).arg("--data-dir").arg(self.scratch("data"));
        command
    }

    pub(crate) fn import(&self, path: impl AsRef<OsStr>) -> String {
        succeed(self.command("import").arg(path))
    }

    /// The host and port of the node's HTTP interface.
    pub(crate) fn api(&self) -> std::io::Result<String> {
        if let Some(host) = &self.pinned_api {
            return Ok(host.clone());
        }
        let file = fs::read_to_string(self.dir().join("api"))?;
        Ok(file.lines().next().unwrap_or_default().trim_start_matches("http://").into())
    }

    /// Keeps this process within reach when its data directory is not.
    pub(crate) fn pin_api(&mut self) {
        self.pinned_api = Some(self.api().unwrap());
    }

    /// The body of a GET on the node's HTTP interface.
    pub(crate) fn get(&self, route: &str) -> Result<String, String> {
        let fetch = || -> std::io::Result<String> {
            let host = self.api()?;
            let mut stream = TcpStream::connect(&host)?;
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
        status["coverage"].as_object_mut().ok_or("not a status")?.retain(|_, it| !it.is_array());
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

    /// Its open connections, of which there can be several with one peer.
    pub(crate) fn connections(&self) -> u64 {
        let text = self.get("/metrics").unwrap();
        let sum = |name: &str| -> u64 {
            let lines = text.lines().filter(|line| line.starts_with(name));
            lines.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
        };
        sum("libp2p_swarm_connections_established_total")
            - sum("libp2p_swarm_connections_duration_seconds_count")
    }

    /// Waits until it has made `more` audits. The keeper makes one in a step at most, so it has then
    /// had that many steps to act in.
    #[track_caller]
    pub(crate) fn wait_audits(&self, more: u32) {
        let wanted = self.metric("dsn_audits_total") + f64::from(more);
        self.wait(|_| self.metric("dsn_audits_total") >= wanted);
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
