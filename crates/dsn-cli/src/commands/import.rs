//! `dsn import`.

use std::path::PathBuf;

use anyhow::ensure;
use dsn_node::{Imported, Offline, Role};

use crate::{
    first_start::undone_on_failure,
    flags::{Chain, DataDir, Retention},
    output::{self, note, say, size},
};

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// Raw blocks, hex, blk files, or Bitcoin Core's blocks directory. They are only read
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    data_dir: DataDir,
    #[command(flatten)]
    chain: Chain,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    retention: Retention,
}

pub(crate) async fn run(flags: Flags) -> anyhow::Result<()> {
    let progress = output::progress("Importing");
    let imported = if let Some(client) = flags.data_dir.running().await? {
        flags.chain.check(&client).await?;
        ensure!(
            !flags.retention.wants_archive() || client.status().await?.role == Role::Archive,
            "the running node is not an archive; restart it with --archive, then import"
        );
        client.import(&flags.paths, progress).await?
    } else {
        let mut config = flags.chain.config(&flags.data_dir)?;
        flags.retention.apply(&mut config);
        let import = || Ok(Offline::open(&config)?.import(&flags.paths, progress)?);
        undone_on_failure(&config, async { tokio::task::block_in_place(import) }).await?
    };

    let lines = summary(&imported);
    let (result, remarks) = lines.split_at(1);
    if flags.json {
        output::json(&imported)?
    } else {
        say!("{}", result[0])?
    }
    remarks.iter().for_each(|line| note!("{line}"));
    Ok(())
}

/// The result on the first line, and then whatever the user should know about it.
pub(super) fn summary(imported: &Imported) -> Vec<String> {
    let Imported { found, added, skipped, cut_down, .. } = imported;
    let tip =
        imported.tip.as_ref().map_or("none".into(), |tip| format!("{} {}", tip.height, tip.hash));
    let mut lines = vec![format!(
        "Imported {added} of {found} blocks ({}), skipped {skipped}. Tip: {tip}",
        size(imported.bytes)
    )];
    lines.extend(imported.notes.iter().cloned());
    if *cut_down > 0 {
        lines.push(format!(
            "This node is a DSN, so it kept only its window and its share of {cut_down} older \
             blocks. To seed a swarm, use --archive."
        ));
    }
    lines
}
