//! From the paths that the user named to the files to read.

use std::path::{Path, PathBuf};
use std::{fs, io};

use dsn_chain::Network;

use crate::ImportError;
use crate::core_directory::blocks_directory;
use crate::obfuscation::Key;
use crate::recognise::recognise;
use crate::summary::Notes;

/// A file that gives away a directory with no blocks to import, and what that directory is.
const OTHER_DIRECTORIES: [(&str, &str); 2] = [
    ("store.meta", "a dsn data directory; run a node on it, and join that with --bootstrap"),
    ("CURRENT", "a database, such as Core's chainstate or index; give Core's data directory"),
];

/// A file to read.
#[derive(Debug)]
pub(crate) struct Source {
    pub(crate) path: PathBuf,
    pub(crate) key: Key,
}

/// Lists the files under `paths`, each directory in name order. With no `network`, a data
/// directory stands for the first network that it holds.
pub(crate) fn discover(
    paths: &[PathBuf],
    network: Option<Network>,
    notes: &mut Notes,
) -> Result<Vec<Source>, ImportError> {
    let mut sources = Vec::new();
    for path in paths {
        let unreadable = |cause| ImportError::Unreadable { path: path.clone(), cause };
        let kind = path.metadata().map_err(|cause| unreadable(explain(path, cause)))?.file_type();
        if kind.is_dir() {
            let directory = directory_of(path, network)?;
            let files = list(&directory).map_err(unreadable)?;
            if files.is_empty() {
                let path = directory.display();
                notes.push(format_args!("{path}: holds no file, and subdirectories are not read"));
            }
            // For `blk` files whose start is too damaged to show the key.
            let mut masked = files.iter().filter(|file| is_numbered(file, "blk"));
            let key = Key::stored_in(&directory).or_else(|| masked.find_map(|f| Key::shown_by(f)));
            sources.extend(files.into_iter().map(|file| Source::new(file, key)));
        } else if kind.is_file() {
            fs::File::open(path).map_err(unreadable)?;
            sources.push(Source::new(path.clone(), path.parent().and_then(Key::stored_in)));
        } else {
            let cause = "a pipe or device cannot be read twice; save its output to a file";
            return Err(unreadable(io::Error::other(cause)));
        }
    }
    Ok(sources)
}

/// Says more than "not found" of a path that is a broken link, or no path at all.
fn explain(path: &Path, cause: io::Error) -> io::Error {
    let why = match path.read_link() {
        _ if cause.kind() != io::ErrorKind::NotFound => return cause,
        Ok(target) => format!("it links to {}, which does not exist", target.display()),
        Err(_) => match recognise(path.as_os_str().as_encoded_bytes()) {
            Some(what) => format!("there is no such file, and the argument itself is {what}"),
            None => return cause,
        },
    };
    io::Error::new(cause.kind(), why)
}

impl Source {
    fn new(path: PathBuf, directory_key: Option<Key>) -> Self {
        let fallback = directory_key.filter(|_| is_numbered(&path, "blk"));
        Self { key: Key::shown_by(&path).or(fallback).unwrap_or_default(), path }
    }
}

/// The directory whose files `path` stands for.
fn directory_of(path: &Path, network: Option<Network>) -> Result<PathBuf, ImportError> {
    let has_blocks = |path: &Path| Ok(list(path)?.iter().any(|file| is_numbered(file, "blk")));
    if has_blocks(path).map_err(|cause| ImportError::Unreadable { path: path.into(), cause })? {
        return Ok(path.into());
    }
    if let Some((_, what)) = OTHER_DIRECTORIES.iter().find(|(sign, _)| path.join(sign).exists()) {
        return Err(ImportError::NoBlocks { cause: format!("{} is {what}", path.display()) });
    }
    Ok(blocks_directory(path, network, has_blocks)?.unwrap_or_else(|| path.into()))
}

/// The files in `directory` that may hold blocks.
fn list(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let (name, path) = (entry.file_name(), entry.path());
        let hidden = name.as_encoded_bytes().starts_with(b".");
        // A dangling link stays in the list, so that it is reported.
        let special = path.metadata().is_ok_and(|metadata| !metadata.is_file());
        if !(hidden || special || name == "xor.dat" || is_numbered(&path, "rev")) {
            files.push(path);
        }
    }
    files.sort();
    Ok(files)
}

/// Whether the file is named like `blk00012.dat`.
pub(crate) fn is_numbered(path: &Path, prefix: &str) -> bool {
    let number = path.file_name().and_then(|name| name.to_str()?.strip_prefix(prefix));
    let number = number.and_then(|rest| rest.strip_suffix(".dat"));
    number.is_some_and(|number| number.bytes().all(|byte| byte.is_ascii_digit()))
}
