//! The flags that put a node beside Bitcoin Core, and what joins the two.

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
};

use bitcoin::{Txid, Wtxid};
use bytes::Bytes;
use dsn_api::Options;
use dsn_bitcoin_p2p::Validator;
use dsn_bitcoind::{Bitcoind, Login};
use futures::{FutureExt, TryFutureExt, future::BoxFuture};

#[derive(clap::Args)]
#[group(id = "core")]
#[command(next_help_heading = "Bitcoin Core (keep passwords in config.toml or DSN_* variables)")]
pub(crate) struct Flags {
    /// Follow this bitcoind and pass RPC calls to it, such as http://127.0.0.1:8332
    #[arg(long, value_name = "URL")]
    bitcoind: Option<String>,
    /// Log in to bitcoind with this cookie file
    #[arg(long, value_name = "PATH")]
    bitcoind_cookie: Option<PathBuf>,
    /// Log in to bitcoind as this user
    #[arg(long, value_name = "USER")]
    bitcoind_user: Option<String>,
    /// The password of --bitcoind-user
    #[arg(long, value_name = "PASSWORD", allow_hyphen_values = true)]
    bitcoind_password: Option<String>,
    /// Prune a bitcoind that has prune=1 down to this many blocks, once this node has read them
    #[arg(long, value_name = "KEEP")]
    pub bitcoind_prune: Option<u32>,
    /// With --bitcoind-prune, also wait until electrs has read the blocks through this node
    #[arg(long)]
    pub wait_for_indexer: bool,
    /// Accept RPC calls from this user, besides those with this node's cookie
    #[arg(long, value_name = "USER")]
    rpc_user: Option<String>,
    /// The password of --rpc-user
    #[arg(long, value_name = "PASSWORD", allow_hyphen_values = true)]
    rpc_password: Option<String>,
    /// Answer `pruned: false`, for clients that refuse a pruned node, and work out spent outputs for
    /// electrs. LND then stops fetching blocks by itself
    #[arg(long)]
    report_unpruned: bool,
}

impl Flags {
    /// The flags are checked against each other here and not by clap, because one may be on the
    /// command line and its partner in `config.toml`.
    pub(crate) fn apply(self, options: &mut Options) -> anyhow::Result<()> {
        options.login = both("rpc", self.rpc_user, self.rpc_password)?;
        options.report_unpruned = self.report_unpruned;
        anyhow::ensure!(
            !self.wait_for_indexer || (self.bitcoind_prune.is_some() && self.report_unpruned),
            "--wait-for-indexer needs --bitcoind-prune and --report-unpruned"
        );
        let password = both("bitcoind", self.bitcoind_user, self.bitcoind_password)?;
        let login = match (self.bitcoind_cookie, password) {
            (Some(_), Some(_)) => {
                anyhow::bail!("give --bitcoind-cookie or --bitcoind-user, not both")
            }
            (Some(path), None) => Some(Login::Cookie(path)),
            (None, password) => password.map(|(user, password)| Login::Password { user, password }),
        };
        let Some(url) = self.bitcoind else {
            anyhow::ensure!(
                login.is_none(),
                "there is a login for bitcoind, but no --bitcoind URL"
            );
            anyhow::ensure!(self.bitcoind_prune.is_none(), "--bitcoind-prune needs --bitcoind");
            return Ok(());
        };
        options.bitcoind = Some(Bitcoind::new(&url, login).map_err(|error| match error {
            dsn_bitcoind::Error::NoLogin => anyhow::anyhow!(
                "--bitcoind needs --bitcoind-cookie (.cookie in bitcoind's data directory), \
                 or --bitcoind-user and --bitcoind-password"
            ),
            other => other.into(),
        })?);
        Ok(())
    }
}

fn both(
    prefix: &str,
    user: Option<String>,
    password: Option<String>,
) -> anyhow::Result<Option<(String, String)>> {
    let paired = user.is_some() == password.is_some();
    anyhow::ensure!(paired, "--{prefix}-user and --{prefix}-password go together; give both");
    Ok(user.zip(password))
}

/// The bitcoind that the node follows, as its server for Bitcoin peers sees it.
#[derive(Debug)]
pub(crate) struct Followed(pub Bitcoind);

impl Validator for Followed {
    fn is_at(&self, ip: IpAddr) -> BoxFuture<'_, bool> {
        self.0.is_at(ip).boxed()
    }

    fn broadcasts_by_itself(&self) -> BoxFuture<'_, Result<bool, String>> {
        self.0.broadcasts_by_itself().map_err(|error| error.to_string()).boxed()
    }

    fn fee(&self, txid: Txid, wtxid: Wtxid) -> BoxFuture<'_, Result<Option<u64>, String>> {
        self.0.mempool_fee(txid, wtxid).map_err(|error| error.to_string()).boxed()
    }

    fn parents(&self, txid: Txid, limit: usize) -> BoxFuture<'_, Result<Vec<Bytes>, String>> {
        self.0.mempool_parents(txid, limit).map_err(|error| error.to_string()).boxed()
    }
}

/// Warns if the node's cookie is not private although it was created so. FAT, exFAT and some network
/// file systems take any mode and keep none.
pub(crate) fn check_cookie(data_dir: &Path) {
    let path = data_dir.join(".cookie");
    if is_open_to_others(&path) {
        tracing::warn!(
            "other users of this machine can read {}, and with it log in to this node and any \
             bitcoind behind it; mount its file system with umask=077, or move --data-dir",
            path.display()
        );
    }
}

#[cfg(unix)]
fn is_open_to_others(path: &Path) -> bool {
    use std::os::unix::fs::PermissionsExt;
    path.metadata().is_ok_and(|it| it.permissions().mode() & 0o044 != 0)
}

#[cfg(not(unix))]
fn is_open_to_others(_: &Path) -> bool {
    false
}
