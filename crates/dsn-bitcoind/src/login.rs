//! How to log in to bitcoind.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use tokio::io::AsyncReadExt;

use crate::Error;

const MAX_COOKIE_BYTES: u64 = 1024;

/// A way to log in to bitcoind.
#[derive(Clone)]
#[non_exhaustive]
pub enum Login {
    /// Core's `.cookie` file. Core writes a new one at every start.
    Cookie(PathBuf),
    /// A login from Core's `rpcauth`, or its `rpcuser` and `rpcpassword`.
    Password {
        /// The user.
        user: String,
        /// The password.
        password: String,
    },
}

impl Login {
    /// The user and password to send now. A cookie is read each time, so it is never stale.
    pub(crate) async fn current(&self) -> Result<(String, String), Error> {
        match self {
            Self::Password { user, password } => Ok((user.clone(), password.clone())),
            Self::Cookie(path) => {
                read_cookie(path).await.map_err(|cause| Error::Cookie { path: path.clone(), cause })
            }
        }
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cookie(path) => f.debug_tuple("Cookie").field(path).finish(),
            Self::Password { .. } => f.debug_struct("Password").finish_non_exhaustive(),
        }
    }
}

async fn read_cookie(path: &Path) -> io::Result<(String, String)> {
    let mut text = String::new();
    tokio::fs::File::open(path).await?.take(MAX_COOKIE_BYTES).read_to_string(&mut text).await?;
    let line = text.lines().next().unwrap_or_default();
    let (user, password) =
        line.split_once(':').ok_or_else(|| io::Error::other("it does not hold user:password"))?;
    Ok((user.to_owned(), password.to_owned()))
}
