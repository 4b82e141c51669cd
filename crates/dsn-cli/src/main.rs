//! The `dsn` command.

// They panic on a closed pipe. `output` has what to use instead.
#![warn(clippy::print_stdout, clippy::print_stderr)]

mod bitcoin_core;
mod bitcoin_network;
mod commands;
mod destination;
mod first_start;
mod flags;
mod logging;
mod output;
mod paths;
mod resume;
mod settings;
mod supplier;
mod values;

use std::process::ExitCode;

use clap::Parser;

/// Peer-to-peer storage for Bitcoin's history.
///
/// Every flag can also be set by a DSN_* variable, or in config.toml in the data directory.
#[derive(Parser)]
#[command(name = "dsn", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    logging: logging::Flags,
}

fn main() -> ExitCode {
    let Err(error) = run() else { return ExitCode::SUCCESS };
    output::note!("error: {error:#}");
    ExitCode::FAILURE
}

fn run() -> anyhow::Result<()> {
    let (cli, given) = settings::parse::<Cli>()?;
    cli.logging.install(matches!(cli.command, commands::Command::Node(_)))?;
    // Each peer takes a descriptor, and macOS starts with 256. With fewer the node still runs.
    drop(rlimit::increase_nofile_limit(16_384));

    let runtime = tokio::runtime::Runtime::new()?;
    // Handled, a limit on file size fails the write as a full disk does, and kills nothing.
    #[cfg(unix)]
    let _file_size = {
        use tokio::signal::unix::{SignalKind, signal};
        const SIGXFSZ: i32 = 25;
        runtime.block_on(async { signal(SignalKind::from_raw(SIGXFSZ)) })?
    };
    let result = runtime.block_on(cli.command.run(&given));
    runtime.shutdown_background();
    result
}
