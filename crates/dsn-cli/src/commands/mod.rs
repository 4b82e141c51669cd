//! The subcommands, a module each.

mod analyze;
mod check;
mod config;
mod demo;
mod export;
mod import;
mod leave;
mod mine;
mod node;
mod peers;
mod plan;
mod plan_group;
mod recover;
mod rescan;
mod sim;
mod status;
mod tx;
mod verify;

use std::io;

use clap::CommandFactory;

use crate::settings::Given;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Run a swarm on this machine, stop part of it, and recover blocks from the rest
    Demo(demo::Flags),
    /// Run a node
    Node(Box<node::Flags>),
    /// Print the node's settings, and where each came from, in the form of config.toml
    Config(config::Flags),
    /// Add blocks from files, or from Bitcoin Core's blocks directory
    Import(import::Flags),
    /// Show what the running node holds, and how well the swarm covers history
    Status(status::Flags),
    /// List the running node's peers
    Peers(peers::Flags),
    /// Get blocks back from the swarm, or from Bitcoin peers
    Recover(recover::Flags),
    /// Write blocks in order to a file that `bitcoind -loadblock` and `dsn import` read
    Export(export::Flags),
    /// Hand all that the running node holds to the others, and wait until it can be switched off
    Leave(leave::Flags),
    /// Get one transaction from the swarm, proven against its block's header
    Tx(tx::Flags),
    /// Find a wallet's old coins on the pruned bitcoind that the running node follows
    Rescan(rescan::Flags),
    /// Say whether a transaction is valid, invalid or unknown to the running node, and why
    Check(check::Flags),
    /// Check a transaction, and broadcast it if it is valid
    Send(check::Flags),
    /// Check everything in the data directory against its checksums
    Verify(verify::Flags),
    /// Run the product's policy and recovery code over simulated peers
    Sim(sim::Flags),
    /// Measure a chain's spend ages, and the broadcast accuracy that each factor would have
    Analyze(analyze::Flags),
    /// Find what fits one disk, or share history out among several
    Plan(plan::Flags),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Command {
    pub(crate) async fn run(self, given: &Given) -> anyhow::Result<()> {
        let ways_in = ["bootstrap", "swarm", "bitcoin_peer", "bitcoin_seeds"];
        let joins_itself = || ways_in.into_iter().any(|flag| given.was_typed(flag));
        match self {
            Self::Demo(flags) => interruptible(demo::run(flags)).await,
            Self::Node(flags) => node::run(*flags, &given.record).await,
            Self::Config(flags) => config::run(flags).await,
            Self::Import(flags) => import::run(flags).await,
            Self::Status(flags) => status::run(flags).await,
            Self::Peers(flags) => peers::run(flags).await,
            Self::Recover(flags) => interruptible(recover::run(flags, joins_itself())).await,
            Self::Export(flags) => interruptible(export::run(flags, joins_itself())).await,
            Self::Leave(flags) => leave::run(flags).await,
            Self::Tx(flags) => tx::run(flags).await,
            Self::Rescan(flags) => rescan::run(flags).await,
            Self::Check(flags) => check::check(flags).await,
            Self::Send(flags) => check::send(flags).await,
            Self::Verify(flags) => verify::run(flags).await,
            Self::Sim(flags) => sim::run(&flags),
            Self::Analyze(flags) => analyze::run(flags),
            Self::Plan(flags) => plan::run(flags),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut crate::Cli::command(), "dsn", &mut script);
                Ok(crate::output::write(&script)?)
            }
        }
    }
}

/// Lets a command drop its temporary files on Ctrl-C.
async fn interruptible(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let stop = stop_signal()?;
    tokio::select! {
        result = command => result,
        () = stop => anyhow::bail!("interrupted"),
    }
}

/// Resolves on the next SIGINT or SIGTERM.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
