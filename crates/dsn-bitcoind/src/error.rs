//! What can go wrong between a node and its bitcoind.

use std::io;
use std::path::PathBuf;

/// A failure to use bitcoind. No variant holds a password or a cookie.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL is unusable. It is not repeated, as it may hold a password.
    #[error("bitcoind's URL {0}; it should look like http://127.0.0.1:8332")]
    Url(&'static str),
    /// There is neither a cookie file nor a password.
    #[error("bitcoind needs a login: give its cookie file, or its RPC user and password")]
    NoLogin,
    /// The cookie file is unusable. It is absent whenever bitcoind is stopped.
    #[error("cannot read bitcoind's cookie {}: {cause}; {}", path.display(), cookie_cure(cause))]
    Cookie {
        /// The file.
        path: PathBuf,
        /// What reading it gave.
        cause: io::Error,
    },
    /// No connection could be made.
    #[error("cannot connect to bitcoind: {0}; is it running, with server=1?")]
    Unreachable(String),
    /// bitcoind refused the login.
    #[error("bitcoind refused the login: check the cookie file, or the RPC user and password")]
    Unauthorized,
    /// The connection failed after the request was sent, so the call may have taken effect.
    #[error("bitcoind did not finish its answer: {0}")]
    Interrupted(String),
    /// bitcoind's work queue is full, or it is stopping.
    #[error("bitcoind is too busy to answer; if this lasts, raise its rpcworkqueue")]
    Busy,
    /// bitcoind answered with an error. It gives code -28 while it warms up.
    #[error("bitcoind answered {message:?} (code {code})")]
    Rpc {
        /// Core's error code.
        code: i64,
        /// Core's message.
        message: String,
    },
    /// The answer is not one that Bitcoin Core would give.
    #[error("{0}; check that the URL names bitcoind's RPC port")]
    Unexpected(String),
    /// bitcoind's chain can never be this node's.
    #[error("{0}")]
    OtherChain(String),
    /// The node did not take bitcoind's headers.
    #[error("bitcoind's headers were not accepted: {0}")]
    Headers(String),
    /// bitcoind does not let this login call the method.
    #[error("bitcoind does not let this login call {0}: add that to its rpcwhitelist")]
    Forbidden(String),
    /// bitcoind takes no calls from this machine.
    #[error("bitcoind takes no calls from this machine: add its address to rpcallowip")]
    AddressRefused,
}

fn cookie_cure(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::NotFound => "is bitcoind running, and on this network?",
        io::ErrorKind::PermissionDenied => "run as its user, or see its rpccookieperms",
        _ => "give the file named .cookie in its data directory",
    }
}

impl Error {
    /// Whether bitcoind certainly did not run the call, so that it is safe to send again.
    pub fn is_undelivered(&self) -> bool {
        matches!(self, Self::Cookie { .. } | Self::Unreachable(_) | Self::Unauthorized | Self::Busy)
    }
}
