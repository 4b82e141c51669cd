//! Reading time, memory and disk use off processes.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use crate::harness::{Node, succeed, wait_for};

/// A field of `/proc/<pid>/status`, such as `VmHWM` (peak resident) or `VmRSS`, in MB.
pub(crate) fn memory(pid: u32, field: &str) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
    Some(line.trim().strip_suffix(" kB")?.parse::<f64>().ok()? * 1024.0 / 1e6)
}

/// Waits for a second in which `nodes` are about as quiet as idle ones. Joining is followed by
/// Kademlia's queries and the ledger's work, which would otherwise be measured too.
pub(crate) fn wait_quiet<'a>(nodes: impl Iterator<Item = &'a Node>) {
    let pids: Vec<_> = nodes.map(Node::pid).collect();
    let seconds = || pids.iter().filter_map(|pid| cpu_seconds(*pid)).sum::<f64>();
    wait_for(|| {
        let before = seconds();
        thread::sleep(Duration::from_secs(1));
        let used = 100.0 * (seconds() - before);
        (used < 10.0 + pids.len() as f64)
            .then_some(())
            .ok_or(format!("the nodes use {used:.0}% of a core"))
    });
}

/// The CPU time of a process so far, as user and as kernel, to a hundredth of a second.
pub(crate) fn cpu_seconds(pid: u32) -> Option<f64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let ticks = stat.split(' ').skip(13).take(2).map(|it| it.parse::<f64>().ok());
    Some(ticks.sum::<Option<f64>>()? / 100.0)
}

/// What something took.
pub(crate) struct Cost {
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub peak_mb: f64,
}

impl std::fmt::Display for Cost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { seconds, cpu_seconds, peak_mb } = self;
        write!(f, "{seconds:6.2} s, {cpu_seconds:6.2} s of CPU, peak {peak_mb:4.0} MB")
    }
}

/// Runs a command to its end. The peak is the kernel's own, as of 2 ms before the exit at most.
pub(crate) fn command(mut command: Command) -> Cost {
    let (started, mut peak_mb, mut cpu) = (Instant::now(), 0.0, 0.0);
    let mut child = command.stdout(Stdio::null()).spawn().unwrap();
    let exit = loop {
        peak_mb = memory(child.id(), "VmHWM").unwrap_or(peak_mb);
        cpu = cpu_seconds(child.id()).unwrap_or(cpu);
        match child.try_wait().unwrap() {
            Some(exit) => break exit,
            None => thread::sleep(Duration::from_millis(2)),
        }
    };
    assert!(exit.success(), "{command:?}");
    Cost { seconds: started.elapsed().as_secs_f64(), cpu_seconds: cpu, peak_mb }
}

/// Starts a node and waits, however long it takes, until it is synced to `tip`.
pub(crate) fn sync(node: &mut Node, flags: &str, tip: u32) -> Cost {
    let started = Instant::now();
    node.restart(flags);
    loop {
        let status = node.status();
        if status["synced"] == true && status["tip"]["height"] == tip {
            let peak_mb = memory(node.pid(), "VmHWM").unwrap();
            let cpu_seconds = cpu_seconds(node.pid()).unwrap();
            return Cost { seconds: started.elapsed().as_secs_f64(), cpu_seconds, peak_mb };
        }
        // Each status costs the node CPU time.
        thread::sleep((started.elapsed() / 50).max(Duration::from_millis(10)));
    }
}

/// What `du` says, in bytes.
pub(crate) fn du(dir: &Path) -> f64 {
    let text = succeed(Command::new("du").arg("-sk").arg(dir));
    text.split_whitespace().next().unwrap().parse::<f64>().unwrap() * 1024.0
}
