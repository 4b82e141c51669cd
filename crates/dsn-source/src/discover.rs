//! From the paths that the user named to the files to read.

use std::path::{Path, PathBuf};
use std::{fs, io};

use dsn_chain::Network;

use crate::ImportError;
use crate::obfuscation::Key;
use crate::summary::Notes;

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
        let kind = path.metadata().map_err(unreadable)?.file_type();
        if kind.is_dir() {
            let directory = blocks_directory(path, network).unwrap_or_else(|| path.clone());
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

impl Source {
    fn new(path: PathBuf, directory_key: Option<Key>) -> Self {
        let fallback = directory_key.filter(|_| is_numbered(&path, "blk"));
        Self { key: Key::shown_by(&path).or(fallback).unwrap_or_default(), path }
    }
}

/// The blocks directory inside `path`, if that is Core's data directory. Where only another
/// network's is there, it is that one, so that the user hears which network it is.
fn blocks_directory(path: &Path, network: Option<Network>) -> Option<PathBuf> {
    let has_blocks =
        |path: &Path| list(path).is_ok_and(|files| files.iter().any(|f| is_numbered(f, "blk")));
    if has_blocks(path) {
        return None;
    }
    let of = |network| match network {
        Network::Mainnet => path.join("blocks"),
        other => path.join(other.to_string()).join("blocks"),
    };
    network
        .into_iter()
        .chain(Network::ALL.iter().copied())
        .map(of)
        .find(|candidate| has_blocks(candidate))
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
fn is_numbered(path: &Path, prefix: &str) -> bool {
    let number = path.file_name().and_then(|name| name.to_str()?.strip_prefix(prefix));
    let number = number.and_then(|rest| rest.strip_suffix(".dat"));
    number.is_some_and(|number| number.bytes().all(|byte| byte.is_ascii_digit()))
}
