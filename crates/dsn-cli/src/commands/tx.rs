//! `dsn tx`.

use bitcoin::Txid;
use dsn_api::Selection;

use crate::{
    flags::DataDir,
    output::{self, note, say},
};

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The transaction's id
    #[arg(value_parser = txid)]
    txid: Txid,
    /// Its block [default: ask the nodes that run with --txindex]
    #[arg(long, value_name = "HEIGHT|HASH", value_parser = block)]
    block: Option<Selection>,
    #[command(flatten)]
    data_dir: DataDir,
    /// Print it, and where it is, as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(flags: Flags) -> anyhow::Result<()> {
    let found = flags.data_dir.client().await?.transaction(flags.txid, flags.block).await?;
    if flags.json {
        return output::json(&found);
    }
    let standing = match found.confirmations {
        0 => "off the best chain".into(),
        count => format!("{count} confirmation(s)"),
    };
    note!(
        "Transaction {} of block {} ({}), proven against its header; {standing}",
        found.index,
        found.block_height,
        found.block_hash
    );
    Ok(say!("{}", found.hex)?)
}

fn txid(text: &str) -> Result<Txid, &'static str> {
    text.trim().parse().or(Err("a txid is 64 hex digits"))
}

fn block(text: &str) -> Result<Selection, &'static str> {
    let one = text.trim().parse().ok().filter(|it| !matches!(it, Selection::Range(..)));
    one.ok_or("expected a height, or a block hash of 64 hex digits")
}
