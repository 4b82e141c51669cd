//! Paths as people type them, and the ways in which a data directory can be out of reach.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use anyhow::{bail, ensure};

/// Expands a leading `~` or `$HOME`. No shell does that after `--flag=`, in a variable or in a file.
pub(crate) fn expand(typed: PathBuf) -> Result<PathBuf, String> {
    let rest = ["~", "$HOME", "${HOME}"].iter().find_map(|home| typed.strip_prefix(home).ok());
    let meant = rest.zip(dirs::home_dir()).map(|(rest, home)| home.join(rest));
    match meant {
        Some(meant) if meant.exists() || !typed.exists() => Ok(meant),
        None if typed.as_os_str().as_encoded_bytes().starts_with(b"~") && !typed.exists() => {
            Err("that home directory is not known here; write the path in full".into())
        }
        // Earlier releases took `~` for a name, and the data that they put there is still wanted.
        _ => Ok(typed),
    }
}

/// Fails, with the cause, unless `dir` is a directory that can be entered or does not exist yet.
pub(crate) fn check_reach(dir: &Path) -> anyhow::Result<()> {
    let name = dir.display();
    // The nearest part of the path that can be seen is where the trouble lies, if there is any.
    let Some(seen) = dir.ancestors().find(|part| part.symlink_metadata().is_ok()) else {
        return Ok(());
    };
    let part = if seen == dir { "it".into() } else { seen.display().to_string() };
    let why = match (fs::metadata(seen.join(".")), seen.read_link()) {
        (Ok(metadata), _) => {
            ensure!(metadata.is_dir(), "cannot use the data directory {name}: {part} is a file");
            return Ok(());
        }
        (Err(error), link) => match (error.kind(), link) {
            (io::ErrorKind::NotADirectory, _) => "is a file, not a directory".into(),
            (io::ErrorKind::PermissionDenied, _) => {
                "is closed to this user; run this as the user that the node runs as".into()
            }
            (io::ErrorKind::NotFound, Ok(target)) => {
                format!(
                    "links to {}, which does not exist; is that disk mounted?",
                    target.display()
                )
            }
            _ => format!("cannot be entered: {error}"),
        },
    };
    bail!("cannot use the data directory {name}: {part} {why}")
}
