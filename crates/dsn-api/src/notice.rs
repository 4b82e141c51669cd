//! The files in the data directory through which other commands find the server and log in.
//!
//! A full disk must not keep a node from serving, so a file that finds no room is written later.
//!
//! If a crash left the old file, its room is used.

use std::{
    fs::{self, OpenOptions},
    io::{self, ErrorKind, Write},
    path::PathBuf,
    sync::{Arc, Weak},
    time::Duration,
};

use bitcoin::hashes::{Hash, sha256};
use dsn_node::Node;
use std::path::Path;

const RETRY_EVERY: Duration = Duration::from_secs(1);

/// One such file. Dropping it removes the file.
pub(crate) struct Notice {
    path: PathBuf,
    text: String,
    is_secret: bool,
}

impl Notice {
    /// Writes the file now. If the disk is full, the future that comes with it does so later, and
    /// otherwise it ends at once.
    pub(crate) fn post(
        node: &Node,
        path: PathBuf,
        text: String,
        is_secret: bool,
    ) -> io::Result<(Arc<Self>, impl Future<Output = ()> + use<>)> {
        let notice = Arc::new(Self { path, text, is_secret });
        let (path, mut unwritten) = (notice.path.display(), Weak::new());
        if let Err(error) = notice.write(node) {
            if !matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) {
                return Err(io::Error::new(error.kind(), format!("cannot write {path}: {error}")));
            }
            if notice.overwrite().is_err() {
                tracing::warn!(
                    "cannot write {path}: {error}; until there is room, other dsn commands may not \
                    reach this node"
                );
                unwritten = Arc::downgrade(&notice);
            }
        }
        Ok((notice, retry(node.clone(), unwritten)))
    }

    /// No reader sees half of the file, and it inherits nothing from the one that it replaces.
    fn write(&self, node: &Node) -> io::Result<()> {
        node.replace_file(&self.path, self.is_secret, self.text.as_bytes())
    }

    /// Writes over the file that a crash left, which takes no more room on most file systems.
    fn overwrite(&self) -> io::Result<()> {
        let old = self.path.symlink_metadata()?;
        #[cfg(unix)]
        let is_private = std::os::unix::fs::MetadataExt::mode(&old) & 0o077 == 0;
        #[cfg(not(unix))]
        let is_private = true;
        if !old.is_file() || (self.is_secret && !is_private) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        let mut file = OpenOptions::new().write(true).open(&self.path)?;
        file.write_all(self.text.as_bytes())?;
        file.set_len(self.text.len() as u64)
    }
}

async fn retry(node: Node, unwritten: Weak<Notice>) {
    while unwritten.strong_count() > 0 {
        tokio::time::sleep(RETRY_EVERY).await;
        let (node, unwritten) = (node.clone(), unwritten.clone());
        let write = move || unwritten.upgrade().is_some_and(|notice| notice.write(&node).is_ok());
        if tokio::task::spawn_blocking(write).await.is_ok_and(|is_written| is_written) {
            return;
        }
    }
}

impl std::fmt::Debug for Notice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path.fmt(f)
    }
}

impl Drop for Notice {
    fn drop(&mut self) {
        // A successor in the same directory may have written its own already. A client copes with a
        // file that is left behind, as it has to after a crash.
        if fs::read(&self.path).is_ok_and(|text| text == self.text.as_bytes()) {
            drop(fs::remove_file(&self.path));
        }
    }
}

#[cfg(all(test, unix))]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use dsn_chain::Network;
    use dsn_node::Config;

    use super::*;

    #[tokio::test]
    async fn a_secret_is_private_leaves_with_its_owner_and_stays_off_a_bare_mount_point() {
        let root = tempfile::tempdir().unwrap();
        let (dir, path) = (root.path().join("node"), root.path().join("node/.cookie"));
        let node = Node::start(Config::new(&dir, Network::Regtest)).await.unwrap();
        let post = |text: &str| Notice::post(&node, path.clone(), text.into(), true).map(|it| it.0);
        fs::write(&path, "left by a crash, readable by all").unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
        let in_place =
            |text: &str| Notice { path: path.clone(), text: text.into(), is_secret: true };
        in_place("secret").overwrite().unwrap_err();

        let first = post("first").unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        let second = in_place("2nd");
        second.overwrite().unwrap();
        drop(first);
        assert_eq!(fs::read_to_string(&path).unwrap(), "2nd");
        drop(second);
        assert!(!path.exists());

        fs::rename(&dir, root.path().join("away")).unwrap();
        fs::create_dir(&dir).unwrap();
        post("third").unwrap_err();
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
    }
}

/// Holds the URL and the peer id, a line each.
pub(crate) const API_FILE: &str = "api";

/// Names the directory that a node runs on, in the answer with its status.
pub(crate) const DIRECTORY_HEADER: &str = "dsn-directory";

/// What all paths to a directory have in common, and no copy of it has.
pub(crate) fn directory_id(dir: &Path) -> io::Result<String> {
    #[cfg(unix)]
    let id = {
        use std::os::unix::fs::MetadataExt;
        fs::metadata(dir).map(|it| format!("{}:{}", it.dev(), it.ino()))?
    };
    #[cfg(not(unix))]
    let id = dir.canonicalize()?.display().to_string();
    Ok(sha256::Hash::hash(id.as_bytes()).to_string())
}
