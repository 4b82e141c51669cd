//! Printing for people and for programs.

use std::{
    io::{self, Write},
    sync::atomic::{AtomicBool, Ordering},
};

use indicatif::{DecimalBytes, ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

static READER_GONE: AtomicBool = AtomicBool::new(false);

/// Writes to stdout. A reader that has seen enough, such as `head`, is no error: the command goes
/// on, so that its exit status still tells how it ended.
pub(crate) fn write(bytes: &[u8]) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
            READER_GONE.store(true, Ordering::Relaxed);
            Ok(())
        }
        written => written,
    }
}

/// Whether nobody reads stdout any more.
pub(crate) fn is_unread() -> bool {
    READER_GONE.load(Ordering::Relaxed)
}

/// Prints a line with [`write`].
macro_rules! say {
    () => {
        $crate::output::write(b"\n")
    };
    ($($text:tt)*) => {
        $crate::output::write((format!($($text)*) + "\n").as_bytes())
    };
}
pub(crate) use say;

/// Prints a line on stderr. Unlike `eprintln!`, it does not panic if the reader has gone.
macro_rules! note {
    ($($text:tt)*) => {{
        use std::io::Write as _;
        drop(writeln!(std::io::stderr(), $($text)*))
    }};
}
pub(crate) use note;

/// Prints one line of JSON.
pub(crate) fn json(value: &impl Serialize) -> anyhow::Result<()> {
    Ok(say!("{}", serde_json::to_string(value)?)?)
}

pub(crate) fn size(bytes: u64) -> String {
    DecimalBytes(bytes).to_string()
}

pub(crate) fn sector_runs(runs: &[[u16; 2]]) -> String {
    let set: dsn_policy::SectorSet = runs.iter().flat_map(|&[first, last]| first..=last).collect();
    if set.is_empty() { "-".into() } else { set.to_string() }
}

/// Prints rows in aligned columns: the first `left` to the left, and the rest to the right.
pub(crate) fn table<const N: usize>(
    head: [&str; N],
    left: usize,
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let rows: Vec<[String; N]> = [head.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|i| rows.iter().map(|row| row[i].chars().count()).max().unwrap_or(0));
    for row in &rows {
        let cells = row.iter().zip(widths).enumerate().map(|(i, (cell, width))| {
            if i < left { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
        });
        say!("{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

/// A progress bar on stderr. It shows only on a terminal, and clears itself when dropped.
pub(crate) fn progress_bar(label: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} [{bar:30}] {percent}% {msg} {eta} left");
    ProgressBar::no_length()
        .with_style(
            style.map_or_else(|_| ProgressStyle::default_bar(), |it| it.progress_chars("=> ")),
        )
        .with_prefix(label)
        .with_finish(ProgressFinish::AndClear)
}

/// A callback that moves a new progress bar.
pub(crate) fn progress(label: &'static str) -> impl FnMut(u64, u64) + Send + 'static {
    let bar = progress_bar(label);
    move |done, total| {
        bar.set_length(total.max(done).max(1));
        bar.set_position(done);
    }
}
