//! Running `dsn` commands, and waiting for what comes of them.

pub(crate) mod drive;
pub(crate) mod footprint;
pub(crate) mod joining;
mod node;
pub(crate) mod padded;
pub(crate) mod rechain;
pub(crate) mod shaper;
mod swarm;

use std::{
    borrow::BorrowMut,
    fs,
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
    thread,
    time::{Duration, Instant},
};

use serde_json::Value;

pub(crate) use self::{node::Node, swarm::Swarm};

/// Generous, because it is only ever reached by a test that fails.
const DEADLINE: Duration = Duration::from_secs(120);

/// The binary under test. `DSN_BINARY` names another one, such as an older release to compare with.
pub(crate) fn binary() -> PathBuf {
    std::env::var_os("DSN_BINARY").unwrap_or(env!("CARGO_BIN_EXE_dsn").into()).into()
}

/// A command for the binary under test.
pub(crate) fn dsn() -> Command {
    dsn_at(&binary())
}

/// A command for `binary`, untouched by the developer's own `DSN_*` settings.
pub(crate) fn dsn_at(binary: &Path) -> Command {
    let mut command = Command::new(binary);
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

/// The entry of `status.problems` with this code, or null.
pub(crate) fn problem<'a>(status: &'a Value, code: &str) -> &'a Value {
    let mut problems = status["problems"].as_array().into_iter().flatten();
    problems.find(|it| it["code"] == code).unwrap_or(&Value::Null)
}

/// Whether `status` has no problem of its own. In a small swarm history is nearly always at risk.
pub(crate) fn is_untroubled(status: &Value) -> bool {
    status["problems"].as_array().unwrap().iter().all(|it| it["code"] == "at-risk")
}

/// A file in `tests/fixtures`.
pub(crate) fn fixture(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(path)
}

/// The reference data.
pub(crate) fn data(path: &str) -> PathBuf {
    Path::new(&std::env::var_os("DSN_TEST_DATA").expect("DSN_TEST_DATA is not set")).join(path)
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
