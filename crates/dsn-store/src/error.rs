use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use dsn_chain::{BlockId, Network};

use crate::FORMAT_VERSION;

/// Why the store could not do something.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the fields")]
pub enum StoreError {
    /// Another process has the directory open.
    #[error("another process is using {dir}; stop it, or give another --data-dir")]
    Locked { dir: PathBuf },

    /// The directory was made for another network.
    #[error(
        "{dir} holds {stored} data, not {requested}; \
         use --network {stored}, or another --data-dir"
    )]
    WrongNetwork { dir: PathBuf, stored: Network, requested: Network },

    /// The directory's history starts at another block.
    #[error(
        "the history in {dir} starts at {}, not at {requested}; \
         leave out --checkpoint, or give another --data-dir",
        stored.map_or("genesis".to_owned(), |id| id.to_string())
    )]
    WrongCheckpoint { dir: PathBuf, stored: Option<BlockId>, requested: BlockId },

    /// A later release wrote the directory.
    #[error(
        "{dir} has format version {version}, but this release reads only up to {FORMAT_VERSION}; \
         upgrade dsn, or give another --data-dir"
    )]
    NewerFormat { dir: PathBuf, version: u32 },

    /// The directory is somebody else's, and using it could harm their files.
    #[error(
        "{dir} is not a dsn data directory: it holds `{found}`, {what}; \
         choose an empty or new directory"
    )]
    Foreign { dir: PathBuf, found: &'static str, what: &'static str },

    /// A file that the store cannot do without is unreadable.
    #[error("{file} is damaged; {cure}")]
    Unusable { file: PathBuf, cure: &'static str },

    /// A record failed its checksum, and has been forgotten.
    #[error("a record in {file} is damaged and has been dropped; `dsn verify` checks the rest")]
    Corrupt { file: PathBuf },

    /// The disk, a quota or a limit on file size left no room.
    #[error("the disk is full, so {file} cannot be written ({cause}); free some space")]
    DiskFull { file: PathBuf, cause: io::Error },

    /// The operating system refused for another reason.
    #[error("cannot use {file}: {cause}")]
    Io { file: PathBuf, cause: io::Error },

    /// The drive that holds the directory is not there. Nothing has been dropped.
    #[error("the data in {dir} is not there; reconnect or mount its drive")]
    Away { dir: PathBuf },

    /// The caller passed something that the format cannot hold.
    #[error("cannot store {0}")]
    Invalid(&'static str),
}

impl StoreError {
    /// Whether the operation can succeed once space has been freed. Nothing was damaged.
    pub fn is_disk_full(&self) -> bool {
        matches!(self, Self::DiskFull { .. })
    }

    /// Whether stored bytes were found damaged.
    pub fn is_corrupt(&self) -> bool {
        matches!(self, Self::Corrupt { .. } | Self::Unusable { .. })
    }

    /// Whether the operating system refused for this reason.
    pub(crate) fn is(&self, kind: ErrorKind) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == kind)
    }

    /// What went wrong, without the name of the file where that can be left out.
    pub(crate) fn cause(&self) -> String {
        match self {
            Self::Io { cause, .. } | Self::DiskFull { cause, .. } => cause.to_string(),
            other => other.to_string(),
        }
    }

    pub(crate) fn io(file: &Path, cause: io::Error) -> Self {
        let file = file.to_owned();
        match cause.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                Self::DiskFull { file, cause }
            }
            _ => Self::Io { file, cause },
        }
    }
}

/// Separates the failure of one file, which the store works around, from errors that end the work.
pub(crate) fn split<T>(result: Result<T>) -> Result<Result<T, String>> {
    match result {
        Err(error @ (StoreError::Io { .. } | StoreError::DiskFull { .. })) => {
            Ok(Err(error.cause()))
        }
        other => other.map(Ok),
    }
}

/// Names the file in an I/O error.
pub(crate) trait At<T> {
    fn at(self, file: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, file: &Path) -> Result<T> {
        self.map_err(|cause| StoreError::io(file, cause))
    }
}

/// The result of an operation on the store.
pub type Result<T, E = StoreError> = std::result::Result<T, E>;
