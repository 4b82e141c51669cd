//! Taking possession of a directory: the lock, the first start and the identity key.
//!
//! A directory without `store.meta` is refused if it looks like Bitcoin Core's, or already holds
//! history.

use std::io::Read;
use std::path::Path;

use crate::disk::Disk;
use crate::files::Mode;
use crate::findings::Findings;
use crate::meta::COPY_BYTES;
use crate::meta::{Meta, Origin};
use crate::record::Salt;
use crate::{FORMAT_VERSION, Result, StoreError, meta};

pub(crate) const HEADERS: &str = "headers.log";
pub(crate) const SHARES: &str = "shares";
pub(crate) const EXTRAS: &str = "extras";
pub(crate) const PIECES: &str = "pieces";
pub(crate) const SMALL: &str = "small";
pub(crate) const LARGE: &str = "large";
pub(crate) const SNAPSHOTS: &str = "snapshots";
pub(crate) const TABLES: &str = "tables";
pub(crate) const TXINDEX: &str = "txindex";
pub(crate) const FULL_INDEX: &str = "full-index";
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

/// Locks the directory, and makes it a store if it is not one yet. A refusal changes nothing in it.
pub(crate) fn claim(disk: &Disk, wanted: Origin, findings: &Findings) -> Result<Meta> {
    let (drive, dir) = (&*disk.drive, &disk.dir);
    // In this order, a store that another process is just creating does not look foreign.
    let obstacle = obstacle(disk);
    match (Meta::read(drive, dir)?, obstacle) {
        (Some((meta, _)), _) => meta.check(dir, wanted)?,
        (None, Some((found, what))) => {
            return Err(StoreError::Foreign { dir: dir.to_owned(), found, what });
        }
        (None, None) => create_with_parents(disk, dir)?,
    }

    disk.lock()?;
    let Some((meta, intact)) = Meta::read(drive, dir)? else {
        let salt = Salt(u64::from_le_bytes(drive.random().as_chunks().0[0]));
        let meta = Meta { version: FORMAT_VERSION, origin: wanted, salt };
        write_meta(&meta, disk)?;
        return Ok(meta);
    };
    meta.check(dir, wanted)?;
    if !intact {
        findings.add(None, &dir.join(meta::FILE));
    }
    // Each format only adds files, so raising the number is the whole migration. It keeps a release
    // that would overlook those files away from the directory.
    let current = Meta { version: FORMAT_VERSION, ..meta };
    if !intact || meta.version != FORMAT_VERSION {
        match write_meta(&current, disk) {
            // The good copy serves until there is room.
            Err(error) if error.is_disk_full() && meta.version == FORMAT_VERSION => {}
            Err(error) if error.is_disk_full() => overwrite_meta(&current, disk)?,
            other => other?,
        }
    }
    Ok(current)
}

fn create_with_parents(disk: &Disk, dir: &Path) -> Result<()> {
    let missing = dir.ancestors().take_while(|it| !it.as_os_str().is_empty() && !disk.exists(it));
    missing.collect::<Vec<_>>().into_iter().rev().try_for_each(|dir| disk.create_dir(dir))
}

fn obstacle(disk: &Disk) -> Option<(&'static str, &'static str)> {
    let core = CORE_FILES
        .map(|name| (name, "which is Bitcoin Core's (`dsn import` reads blocks from there)"));
    let ours = [HEADERS, SHARES, EXTRAS, PIECES, SMALL, LARGE, SNAPSHOTS, TABLES, TXINDEX]
        .map(|name| (name, "which dsn would overwrite, but no `store.meta`"));
    core.into_iter().chain(ours).find(|(name, _)| disk.exists(&disk.dir.join(name)))
}

/// Reads the identity key, or makes one.
pub(crate) fn identity(disk: &Disk) -> Result<[u8; 32]> {
    let path = disk.dir.join(IDENTITY);
    let Some(mut file) = disk.open(&path, Mode::Read)? else {
        let key = disk.drive.random();
        disk.replace(&path, &key)?;
        return Ok(key);
    };
    let mut key = Vec::new();
    disk.at(&path, (&mut file).take(33).read_to_end(&mut key))?;
    if file.make_private().is_err() {
        tracing::warn!("other users can read {}; give it mode 0600", path.display());
    }
    key.try_into().map_err(|_| StoreError::Unusable {
        file: path,
        cure: "it must hold exactly 32 bytes: restore it, or delete it to get a new peer id",
    })
}

pub(crate) fn write_meta(meta: &Meta, disk: &Disk) -> Result<()> {
    disk.replace(&disk.dir.join(meta::FILE), &meta.encode())
}

/// Like [`write_meta`], but over the old bytes, which takes no room. One copy is durable
/// before the other is touched, and a good one is never touched while the other is bad.
fn overwrite_meta(meta: &Meta, disk: &Disk) -> Result<()> {
    let path = disk.dir.join(meta::FILE);
    let mut file = disk.create(&path)?;
    let first = disk.read(&path, COPY_BYTES as u64)?.and_then(|it| Meta::decode(&it));
    let copy = &meta.encode()[..COPY_BYTES];
    for offset in if first.is_some() { [COPY_BYTES, 0] } else { [0, COPY_BYTES] } {
        disk.at(&path, file.write_at(offset as u64, copy).and_then(|()| file.sync()))?;
    }
    Ok(())
}
