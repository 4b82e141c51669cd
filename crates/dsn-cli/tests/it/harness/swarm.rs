//! Many nodes together.

use std::{path::Path, process::Command};

use super::{Node, dsn};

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

    /// The usual swarm: `count` seated DSNs that want one copy, synced to `tip`.
    pub(crate) fn join_seated(&mut self, count: usize, factor: usize, tip: u32) {
        self.join(count, |seat| {
            format!("--factor {factor} --window 1 --seat {seat} --min-copies 1")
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
