//! Where recovered blocks are written.

use std::{
    fs,
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};

pub(crate) enum Destination {
    Stdout,
    File(PathBuf),
    Directory(PathBuf),
    /// Only the report is wanted, or stdout is a terminal.
    Nowhere,
}

impl Destination {
    pub(crate) fn of(out: Option<&PathBuf>, is_range: bool, json: bool) -> anyhow::Result<Self> {
        Ok(match out {
            Some(path) if path.as_os_str() == "-" && (is_range || json) => {
                bail!(
                    "only a single block can go to stdout, and not with --json; give --out a path"
                )
            }
            Some(path) if path.as_os_str() == "-" => Self::Stdout,
            Some(path) if is_range && path.is_file() => {
                bail!("{} is a file, and a range needs a directory", path.display())
            }
            Some(path) if is_range || path.is_dir() => Self::Directory(path.clone()),
            Some(path) => Self::File(path.clone()),
            None if json => Self::Nowhere,
            None if is_range => bail!("a range needs a directory for its blocks; give --out DIR"),
            None if io::stdout().is_terminal() => Self::Nowhere,
            None => Self::Stdout,
        })
    }

    pub(crate) fn write(&self, height: u32, block: &[u8]) -> anyhow::Result<()> {
        let file = match self {
            Self::Stdout => return Ok(crate::output::write(block)?),
            Self::Nowhere => return Ok(()),
            Self::File(file) => file.clone(),
            Self::Directory(dir) => dir.join(format!("{height}.bin")),
        };
        write_whole(&file, block).with_context(|| format!("cannot write {}", file.display()))
    }

    pub(crate) fn describe(&self) -> String {
        match self {
            Self::Stdout => String::new(),
            Self::File(path) | Self::Directory(path) => format!(" Written to {}.", path.display()),
            Self::Nowhere => " Give --out to save it.".into(),
        }
    }
}

/// Writes a file so that its name never stands for a part of it.
fn write_whole(file: &Path, bytes: &[u8]) -> io::Result<()> {
    // A device, a pipe or a link must be written through, not replaced.
    if file.symlink_metadata().is_ok_and(|it| !it.is_file()) {
        return fs::write(file, bytes);
    }
    let dir = file.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    fs::create_dir_all(dir)?;
    dsn_store::replace_file_unsynced(file, bytes)
}
