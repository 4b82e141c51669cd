//! `dsn check` and `dsn send`.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io::{self, Read},
    path::Path,
};

use anyhow::{Context, anyhow, ensure};
use dsn_api::VerdictReport;
use dsn_chain::MAX_BLOCK_BYTES;

use crate::{
    flags::DataDir,
    output::{self, say},
};

/// The largest transaction, as UTF-16 hex with a space after every byte.
const INPUT_BYTES: usize = 6 * MAX_BLOCK_BYTES;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The transaction in hex, a file with it in hex or raw, or `-` for standard input
    #[arg(value_name = "HEX|FILE|-")]
    transaction: OsString,
    #[command(flatten)]
    data_dir: DataDir,
    /// Print the verdict as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn check(flags: Flags) -> anyhow::Result<()> {
    let raw = read(&flags.transaction)?;
    let report = flags.data_dir.client().await?.check(&raw).await?;
    flags.show(&report)?;
    ensure!(report.is_valid(), "the verdict is {}: {}", report.verdict, report.reason);
    Ok(())
}

pub(crate) async fn send(flags: Flags) -> anyhow::Result<()> {
    let raw = read(&flags.transaction)?;
    let client = flags.data_dir.client().await?;
    let report = client.send(&raw).await?;
    flags.show(&report)?;
    ensure!(report.is_valid(), "not sent, as the verdict is {}: {}", report.verdict, report.reason);
    if client.status().await?.peers == 0 {
        eprintln!(
            "warning: the node has no peer, so only its own mempool has the transaction; send it again once it has one"
        );
    }
    Ok(())
}

impl Flags {
    fn show(&self, report: &VerdictReport) -> anyhow::Result<()> {
        if self.json {
            return output::json(report);
        }
        say!("txid     {}", report.txid.as_deref().unwrap_or("-"))?;
        say!("verdict  {}", report.verdict)?;
        Ok(say!("reason   {}", report.reason)?)
    }
}

fn read(argument: &OsStr) -> anyhow::Result<Vec<u8>> {
    let path = Path::new(argument);
    let raw = if argument == "-" {
        decode(io::stdin()).context("cannot read a transaction from standard input")?
    } else if path.exists() {
        let decoded = File::open(path).map_err(Into::into).and_then(decode);
        decoded.with_context(|| format!("cannot read a transaction from {}", path.display()))?
    } else {
        dsn_source::decode_hex(argument.as_encoded_bytes())
            .map_err(|error| anyhow!("the argument names no file, and is not hex: {error}"))?
    };
    ensure!(!raw.is_empty(), "the input is empty; give a signed transaction in hex");
    ensure!(raw.len() <= MAX_BLOCK_BYTES, "the input is larger than a block; give one transaction");
    ensure!(!raw.starts_with(b"psbt\xff"), "this is a PSBT; finalise it, and give the transaction");
    Ok(raw)
}

/// Reads a transaction that is either raw or in hex.
fn decode(input: impl Read) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(INPUT_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= INPUT_BYTES, "it is larger than any transaction");
    // No text has the three zeros in a row that a version has.
    let binary = bytes.get(1..4) == Some(&[0; 3]) && bytes[0] < b'\t';
    if binary || bytes.starts_with(b"psbt\xff") || dsn_chain::txid(&bytes).is_some() {
        return Ok(bytes);
    }
    dsn_source::decode_hex(&bytes).context("it is neither a raw transaction nor hex")
}
