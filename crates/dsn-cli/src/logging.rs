//! Logs on stderr.

use std::io::{self, IsTerminal};

use anyhow::bail;
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

#[derive(clap::Args)]
#[command(next_help_heading = "Logs")]
pub(crate) struct Flags {
    /// What to log, such as `debug` or `dsn_node=debug,libp2p=info` [default: `dsn=info` for a node]
    #[arg(long, global = true, value_name = "FILTER")]
    log: Option<String>,
    /// How to write each log line
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Flags {
    /// A node tells what it does. The other commands speak up only when something is wrong.
    pub(crate) fn install(&self, is_node: bool) -> anyhow::Result<()> {
        // libp2p warns about every peer that comes and goes, which is normal here.
        let filter = self.log.as_deref().unwrap_or(if is_node { "dsn=info" } else { "dsn=warn" });
        let logs = tracing_subscriber::fmt()
            .with_env_filter(parse(filter)?)
            .with_writer(io::stderr)
            .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
            // A closed or full stderr must not stop a node.
            .log_internal_errors(false);
        match self.log_format {
            Format::Text => logs.with_target(self.log.is_some()).init(),
            Format::Json => logs.json().flatten_event(true).init(),
        }
        Ok(())
    }
}

fn parse(filter: &str) -> anyhow::Result<EnvFilter> {
    // Any other bare word is taken for a module, so a misspelt level would silence even errors.
    let is_meant = |part: &str| {
        part.contains(['=', '[', ']'])
            || part.parse::<LevelFilter>().is_ok()
            || part.starts_with("dsn")
            || part.starts_with("libp2p")
    };
    match EnvFilter::try_new(filter) {
        Ok(parsed) if filter.split(',').all(is_meant) => Ok(parsed),
        _ => bail!(
            "--log `{filter}` is not a filter; give error, warn, info, debug or trace, or a level \
             for each module, such as dsn=debug,libp2p=info"
        ),
    }
}
