//! `dsn check` and `dsn send`.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io::{self, Read},
};

use anyhow::{Context, bail, ensure};
use dsn_api::VerdictReport;
use dsn_chain::MAX_BLOCK_BYTES;

use crate::{
    flags::DataDir,
    output::{self, note, say},
    paths,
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
        note!(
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
    let path = paths::expand(argument.into()).map_err(anyhow::Error::msg)?;
    let from_file = || format!("cannot read a transaction from {}", path.display());
    let raw = if argument == "-" {
        decode(io::stdin()).context("cannot read a transaction from standard input")?
    } else {
        match File::open(&path) {
            Ok(file) => decode(file).with_context(from_file)?,
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !is_hex(argument) => {
                return Err(error).with_context(from_file);
            }
            Err(_) => decode(argument.as_encoded_bytes()).context("the argument names no file")?,
        }
    };
    ensure!(!raw.is_empty(), "the input is empty; give a signed transaction in hex");
    ensure!(raw.len() <= MAX_BLOCK_BYTES, "the input is larger than a block; give one transaction");
    Ok(raw)
}

/// In a working directory that is closed to the user, even a name that is no file is "denied".
fn is_hex(argument: &OsStr) -> bool {
    dsn_source::decode_hex(argument.as_encoded_bytes()).is_ok()
}

/// Reads a transaction that is either raw or in hex. One that is only malformed is the node's to judge.
fn decode(input: impl Read) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(INPUT_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= INPUT_BYTES, "it is larger than any transaction");
    // No text has the three zeros in a row that a version has.
    let binary = bytes.get(1..4) == Some(&[0; 3]) && bytes[0] < b'\t';
    let raw = if binary || dsn_chain::txid(&bytes).is_some() {
        Ok(bytes.clone())
    } else {
        dsn_source::decode_hex(&bytes)
    };
    let is_whole = raw.as_ref().is_ok_and(|raw| dsn_chain::txid(raw).is_some());
    match dsn_source::recognise(&bytes) {
        Some(what) if !is_whole => bail!("it is {what}"),
        _ => raw.context("it is neither a raw transaction nor hex"),
    }
}
