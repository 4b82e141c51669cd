//! Taking possession of a directory: the lock, the first start and the identity key.

use std::fs::{self, File, TryLockError};
use std::io::Read;
use std::path::Path;

use crate::error::At;
use crate::findings::Findings;
use crate::meta::{Meta, Origin};
use crate::record::Salt;
use crate::{FORMAT_VERSION, Result, StoreError, files, meta};

pub(crate) const HEADERS: &str = "headers.log";
pub(crate) const SHARES: &str = "shares";
pub(crate) const EXTRAS: &str = "extras";
pub(crate) const PIECES: &str = "pieces";
pub(crate) const SMALL: &str = "small";
pub(crate) const LARGE: &str = "large";
pub(crate) const SNAPSHOTS: &str = "snapshots";
pub(crate) const TABLES: &str = "tables";
pub(crate) const TXINDEX: &str = "txindex";
const IDENTITY: &str = "identity.key";

/// Signs of Bitcoin Core's data or blocks directory. A node there would overwrite Core's cookie.
const CORE_FILES: [&str; 7] = [
    "bitcoin.conf",
    "chainstate",
    "blocks/index",
    "blocks/xor.dat",
    "blocks/blk00000.dat",
    "xor.dat",
    "blk00000.dat",
];

/// Exclusive use of a directory. The operating system releases it if the process dies.
pub(crate) struct Lock(File);

impl Lock {
    fn take(dir: &Path) -> Result<Self> {
        let path = dir.join("store.lock");
        let file = File::options().append(true).create(true).open(&path).at(&path)?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(StoreError::Locked { dir: dir.to_owned() }),
            Err(TryLockError::Error(cause)) => Err(StoreError::io(&path, cause)),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, shares the file.
        let _ = self.0.unlock();
    }
}

/// Locks `dir`, and makes it a store if it is not one yet. A refusal changes nothing in it.
pub(crate) fn claim(dir: &Path, wanted: Origin, findings: &Findings) -> Result<(Lock, Meta)> {
    // In this order, a store that another process is just creating does not look foreign.
    let obstacle = obstacle(dir);
    match (Meta::read(dir)?, obstacle) {
        (Some((meta, _)), _) => meta.check(dir, wanted)?,
        (None, Some((found, what))) => {
            return Err(StoreError::Foreign { dir: dir.to_owned(), found, what });
        }
        (None, None) => fs::create_dir_all(dir).at(dir)?,
    }

    let lock = Lock::take(dir)?;
    let Some((meta, intact)) = Meta::read(dir)? else {
        let meta = Meta { version: FORMAT_VERSION, origin: wanted, salt: Salt(rand::random()) };
        meta.write(dir)?;
        return Ok((lock, meta));
    };
    meta.check(dir, wanted)?;
    if !intact {
        findings.add(None, &dir.join(meta::FILE));
    }
    // Format 2 only adds files, so raising the number is the whole migration. It keeps a release
    // that would overlook those files away from the directory.
    let current = Meta { version: FORMAT_VERSION, ..meta };
    if !intact || meta.version != FORMAT_VERSION {
        current.write(dir)?;
    }
    Ok((lock, current))
}

fn obstacle(dir: &Path) -> Option<(&'static str, &'static str)> {
    let core = CORE_FILES
        .map(|name| (name, "which is Bitcoin Core's (`dsn import` reads blocks from there)"));
    let ours = [HEADERS, SHARES, EXTRAS, PIECES, SMALL, LARGE, SNAPSHOTS, TABLES, TXINDEX]
        .map(|name| (name, "which dsn would overwrite, but no `store.meta`"));
    core.into_iter().chain(ours).find(|(name, _)| dir.join(name).exists())
}

/// Reads the identity key, or makes one.
pub(crate) fn identity(dir: &Path) -> Result<[u8; 32]> {
    let path = dir.join(IDENTITY);
    let Some(file) = files::existing(File::open(&path)).at(&path)? else {
        let key: [u8; 32] = rand::random();
        files::replace(&path, &key)?;
        return Ok(key);
    };
    let mut key = Vec::new();
    (&file).take(33).read_to_end(&mut key).at(&path)?;
    #[cfg(unix)]
    {
        use std::os::unix::fs::PermissionsExt;
        let exposed = file.metadata().at(&path)?.permissions().mode() & 0o077 != 0;
        if exposed && file.set_permissions(fs::Permissions::from_mode(0o600)).is_err() {
            tracing::warn!("other users can read {}; give it mode 0600", path.display());
        }
    }
    key.try_into().map_err(|_| StoreError::Unusable {
        file: path,
        cure: "it must hold exactly 32 bytes: restore it, or delete it to get a new peer id",
    })
}
