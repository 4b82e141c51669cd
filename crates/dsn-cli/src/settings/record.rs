//! The settings of a node's last start, as its data directory keeps them.
//!
//! `dsn config` prints all of them. Only the [`REMEMBERED`] ones carry over to the next start.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Read},
    path::Path,
};

use serde::{Deserialize, Serialize};

pub(super) const FILE: &str = "last-start.json";
/// Room for all that a command line and a `config.toml` can hold.
const FILE_BYTES: u64 = 8 << 20;

/// The flags of `dsn node` that stay as they were when a start leaves them out. The flags of the
/// plan, such as `--factor`, stay too, but the node changes those itself and so keeps them itself.
pub(crate) const REMEMBERED: [&str; 7] = [
    "min-copies",
    "max-share",
    "txindex",
    "full-index",
    "name",
    "monthly-upload",
    "monthly-download",
];

/// Where a value came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Source {
    CommandLine,
    Variable,
    File,
    /// An earlier start gave it, or the node chose it.
    Directory,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Setting {
    /// As typed. A switch has `true` or `false`, and a secret has none.
    pub values: Vec<String>,
    pub source: Source,
}

/// The flags that were set, by their names without the dashes in front.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record(pub BTreeMap<String, Setting>);

impl Record {
    /// `None` if no node has recorded a start in `dir`.
    pub(crate) fn load(dir: &Path) -> anyhow::Result<Option<Self>> {
        let read = || -> io::Result<Self> {
            let file = File::open(dir.join(FILE))?.take(FILE_BYTES);
            Ok(serde_json::from_reader(io::BufReader::new(file))?)
        };
        match read() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => anyhow::bail!("cannot read {}: {error}", dir.join(FILE).display()),
            Ok(record) => Ok(Some(record)),
        }
    }

    /// Makes this the last start of `dir`. A failure is only logged, since a node on a full disk
    /// must still start and serve.
    pub(crate) fn save(&self, dir: &Path) {
        if Self::load(dir).is_ok_and(|saved| saved.as_ref() == Some(self)) {
            return;
        }
        let path = dir.join(FILE);
        let write = |out: &mut dyn io::Write| out.write_all(&serde_json::to_vec_pretty(self)?);
        if let Err(error) = dsn_store::replace_file(&path, true, write) {
            tracing::warn!(
                "cannot write {}: {error}; give the same settings again at the next start",
                path.display()
            );
        }
    }

    /// The value of a flag that has exactly one.
    pub(crate) fn value(&self, flag: &str) -> Option<&str> {
        match self.0.get(flag)?.values.as_slice() {
            [value] => Some(value),
            _ => None,
        }
    }

    /// The flags that this start took over from the one before, as they would be typed.
    pub(crate) fn carried_over(&self) -> Vec<String> {
        let carried = self.0.iter().filter(|(_, setting)| setting.source == Source::Directory);
        let typed = carried.map(|(flag, _)| match self.value(flag) {
            Some("true") | None => format!("--{flag}"),
            Some(value) => format!("--{flag} {}", value.escape_debug()),
        });
        typed.collect()
    }
}
