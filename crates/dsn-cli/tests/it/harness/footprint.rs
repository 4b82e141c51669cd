//! The real size of a data directory, whatever its node says.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    thread,
    time::Duration,
};

const SAMPLE_EVERY: Duration = Duration::from_millis(3);

/// The length of all files under `dir`.
pub(crate) fn size_of(dir: &Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(it) if it.is_dir() => size_of(&entry.path()),
        Ok(it) => it.len(),
        Err(_) => 0,
    };
    fs::read_dir(dir).into_iter().flatten().flatten().map(size).sum()
}

/// Samples the size of a directory until it is dropped, and keeps the greatest.
pub(crate) struct Peak {
    dir: PathBuf,
    greatest: Arc<AtomicU64>,
}

impl Peak {
    pub(crate) fn watch(dir: PathBuf) -> Self {
        let peak = Self { dir: dir.clone(), greatest: Arc::default() };
        let greatest = Arc::downgrade(&peak.greatest);
        thread::spawn(move || {
            while let Some(greatest) = greatest.upgrade() {
                greatest.fetch_max(sample(&dir), Ordering::Relaxed);
                thread::sleep(SAMPLE_EVERY);
            }
        });
        peak
    }

    /// Panics if the directory has ever been more than a tenth over `bytes`.
    #[track_caller]
    pub(crate) fn assert_near(&self, bytes: u64) {
        let peak = self.greatest.load(Ordering::Relaxed).max(sample(&self.dir));
        let times = peak as f64 / bytes as f64;
        assert!(times <= 1.1, "the directory reached {peak} bytes, {times:.2} times {bytes}");
    }
}

/// One walk can count a file under both its names while it is renamed, so two must agree.
fn sample(dir: &Path) -> u64 {
    size_of(dir).min(size_of(dir))
}
