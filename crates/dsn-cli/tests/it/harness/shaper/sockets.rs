//! Finding the process behind a loopback connection, from Linux's `/proc`.

use std::{collections::HashMap, fs, sync::Mutex, time::Instant};

/// A socket, by its own port. One of TCP also has its peer's.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Socket {
    Tcp(u16, u16),
    Udp(u16),
}

/// The kernel can skip a socket in a listing while others come and go.
const LISTINGS: usize = 3;

/// Processes, each with a value, and the sockets that they had at the last look.
#[derive(Default)]
pub(super) struct Owners<T> {
    processes: Mutex<HashMap<u32, T>>,
    last_look: Mutex<Look>,
}

#[derive(Default)]
struct Look {
    /// When this look and the ones before it began, the latest first.
    began: [Option<Instant>; LISTINGS],
    /// Every socket, with its process if that is one of ours.
    sockets: HashMap<Socket, Option<u32>>,
}

impl<T: Clone> Owners<T> {
    /// Adds the process that `spawn` starts. No lookup can come between the two.
    pub(super) fn add(&self, value: T, spawn: impl FnOnce() -> u32) {
        let mut processes = self.processes.lock().unwrap();
        processes.insert(spawn(), value);
    }

    pub(super) fn get(&self, pid: u32) -> Option<T> {
        self.processes.lock().unwrap().get(&pid).cloned()
    }

    /// The owner of a socket that was open at `since`. A look is slow, so callers share them.
    pub(super) fn owner(&self, socket: Socket, since: Instant) -> Option<T> {
        let mut look = self.last_look.lock().unwrap();
        let since = Some(since);
        let find =
            |look: &Look| look.sockets.get(&socket).copied().filter(|_| look.began[0] > since);
        // A dialler that has given up is in no listing. Looking afresh for each of those would
        // delay the others until they gave up too.
        while find(&look).is_none() && look.began[LISTINGS - 1] <= since {
            *look = self.look(look.began);
        }
        self.get(find(&look)??)
    }

    fn look(&self, mut began: [Option<Instant>; LISTINGS]) -> Look {
        began.rotate_right(1);
        began[0] = Some(Instant::now());
        let pids: Vec<u32> = self.processes.lock().unwrap().keys().copied().collect();
        let owners: HashMap<_, _> =
            pids.into_iter().flat_map(|pid| inodes(pid).map(move |inode| (inode, pid))).collect();
        let mut sockets = HashMap::new();
        for kind in ["tcp", "udp"] {
            let entry = |row: &str| {
                let columns: Vec<_> = row.split_ascii_whitespace().take(10).collect();
                let port = |at: usize| u16::from_str_radix(columns[at].split_once(':')?.1, 16).ok();
                let inode: u64 = columns.get(9)?.parse().ok().filter(|inode| *inode != 0)?;
                let socket = if kind == "tcp" {
                    Socket::Tcp(port(1)?, port(2)?)
                } else {
                    Socket::Udp(port(1)?)
                };
                Some((socket, owners.get(&inode).copied()))
            };
            let table = fs::read_to_string(format!("/proc/net/{kind}"));
            for (socket, owner) in
                table.expect("the shaper needs Linux's /proc").lines().filter_map(entry)
            {
                // A node and its relay have the same UDP port, at different addresses.
                let known: &mut Option<u32> = sockets.entry(socket).or_default();
                *known = known.or(owner);
            }
        }
        Look { began, sockets }
    }
}

/// The sockets of a process, which may have exited.
fn inodes(pid: u32) -> impl Iterator<Item = u64> {
    fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().filter_map(|entry| {
        let target = fs::read_link(entry.ok()?.path()).ok()?;
        target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()
    })
}
