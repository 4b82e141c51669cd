//! Undoing a first start that failed, so that its flags do not bind the directory.

use std::{
    collections::HashSet,
    fs, io,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use dsn_node::{Config, Offline};
use dsn_store::Store;

/// How long a node that has stopped may take to let go of the directory.
const RELEASE: Duration = Duration::from_secs(3);

/// Runs `work` on the directory of `config`. If that makes it a data directory and then fails with
/// nothing stored, what it made is removed again. What was there before stays.
pub(crate) async fn undone_on_failure<T>(
    config: &Config,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let is_first = Store::peek(&config.data_dir)?.is_none();
    let before = match entries(&config.data_dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Some(HashSet::new()),
        listed => listed.ok(),
    };
    let result = work.await;
    if let Some(before) = before.filter(|_| is_first && result.is_err())
        && let Err(error) = tokio::task::block_in_place(|| undo(config, &before))
    {
        tracing::warn!("{} is left as it is: {error}", config.data_dir.display());
    }
    result
}

fn undo(config: &Config, before: &HashSet<PathBuf>) -> anyhow::Result<()> {
    if Store::peek(&config.data_dir)?.is_none() {
        return Ok(());
    }
    // The lock shows that no other process has started here meanwhile, and keeps it so.
    let (plain, began) = (Config::new(&config.data_dir, config.network), Instant::now());
    let locked = loop {
        match Offline::open(&plain) {
            Err(_) if began.elapsed() < RELEASE => std::thread::sleep(RELEASE / 100),
            opened => break opened?,
        }
    };
    if !locked.is_empty() {
        return Ok(());
    }
    let mut made = Vec::from_iter(entries(&config.data_dir)?.difference(before).cloned());
    made.retain(|path| !path.ends_with(crate::settings::CONFIG_FILE));
    // Without `store.meta`, what is left after an interruption would look like a stranger's files.
    made.sort_by_key(|path| (path.ends_with("store.lock"), path.ends_with("store.meta")));
    for path in made {
        if path.is_dir() { fs::remove_dir_all(path)? } else { fs::remove_file(path)? }
    }
    Ok(())
}

fn entries(dir: &Path) -> io::Result<HashSet<PathBuf>> {
    fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect()
}
