//! Getting rid of the index that format 1 kept in sled.
//!
//! sled gives no space back for deleted keys, and reads its whole file when it starts. So the other
//! tables are copied to a new database, which takes the old one's place.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use crate::disk::Disk;
use crate::error::At;
use crate::findings::Findings;
use crate::sled_tables::SledTables;
use crate::tables::{Table, Tables};
use crate::{Result, files};

/// The key and value by which a node marked the table as its index.
const MARK: (&[u8], &[u8]) = (b"v", &[1]);

/// Opens the tables in `dir`, without the old index. A crash at any point loses nothing else.
pub(crate) fn open_tables(disk: &Arc<Disk>, dir: &Path, findings: &Findings) -> Result<SledTables> {
    // The copy is complete once it has its second name.
    let (draft, copy) = (dir.with_extension("draft"), dir.with_extension("new"));
    let remove = |dir: &Path| files::existing(fs::remove_dir_all(dir)).map(drop).at(dir);
    let rename =
        |from: &Path, to: &Path| disk.rename(from, to).and_then(|()| disk.sync_dir(&disk.dir));
    if !copy.exists() {
        let old = SledTables::open(disk.clone(), dir.to_owned(), findings.clone())?;
        remove(&draft)?;
        if !old.get(Table::TxIndex, MARK.0).is_ok_and(|it| it.as_deref() == Some(MARK.1)) {
            return Ok(old);
        }
        if let Err(error) = copy_the_rest(disk, &old, &draft, findings) {
            tracing::warn!("the old transaction index stays until the next start: {error}");
            return remove(&draft).map(|()| old);
        }
        drop(old);
        rename(&draft, &copy)?;
    }
    remove(dir)?;
    rename(&copy, dir)?;
    SledTables::open(disk.clone(), dir.to_owned(), findings.clone())
}

fn copy_the_rest(
    disk: &Arc<Disk>,
    old: &SledTables,
    dir: &Path,
    findings: &Findings,
) -> Result<()> {
    let new = SledTables::open(disk.clone(), dir.to_owned(), findings.clone())?;
    for table in [Table::State, Table::Peers, Table::Bans] {
        for (key, value) in old.scan(table, &[])? {
            new.set(table, &key, Some(&value))?;
        }
    }
    new.sync()
}
