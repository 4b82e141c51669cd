//! Where Bitcoin Core keeps its blocks, given its data directory.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use dsn_chain::Network;

use crate::ImportError;
use crate::text::decode_text;

const CONFIG_BYTES: u64 = 1 << 20;
/// What Core leaves in its data directory even when the blocks are elsewhere.
const SIGNS: [&str; 4] = ["bitcoin.conf", "chainstate", "banlist.json", "settings.json"];

/// The blocks directory of `path`, if that is Core's data directory or a network's part of it.
/// Where only another network has blocks, it is that one's, so that the user hears which it is.
///
/// `has_blocks` says whether a directory holds `blk` files.
pub(crate) fn blocks_directory(
    path: &Path,
    wanted: Option<Network>,
    has_blocks: impl Fn(&Path) -> io::Result<bool>,
) -> Result<Option<PathBuf>, ImportError> {
    let unreadable = |path: &Path, cause| ImportError::Unreadable { path: path.into(), cause };
    let real = path.canonicalize().map_err(|cause| unreadable(path, cause))?;
    let own = Network::ALL.iter().copied().find(|it| real.ends_with(it.to_string()));
    let own = own.filter(|&it| it != Network::Mainnet);
    let top = own.and(real.parent()).unwrap_or(path);
    let config = Config::read(top);

    let mut moved = None;
    for network in wanted.into_iter().chain(Network::ALL.iter().copied()) {
        let named = config.as_ref().ok().and_then(|it| it.blocks_root(network));
        let named = named.filter(|_| own.is_none_or(|own| own == network));
        let named = named.map(|root| top.join(root).join(subdirectory(network)).join("blocks"));
        let usual = path.join(subdirectory(network)).join("blocks");
        for candidate in named.iter().chain([&usual]) {
            match has_blocks(candidate) {
                Ok(true) => return Ok(Some(candidate.clone())),
                Err(cause) if !is_absent(&cause) => return Err(unreadable(candidate, cause)),
                _ => {}
            }
        }
        moved = moved.or(named);
    }
    if !SIGNS.iter().any(|sign| path.join(sign).exists()) {
        return Ok(None);
    }
    config.map_err(|cause| unreadable(&top.join("bitcoin.conf"), cause))?;
    let cure = match moved {
        Some(moved) => {
            format!(
                "its bitcoin.conf puts them in {}, which has none; is that disk mounted?",
                moved.display()
            )
        }
        None => "if bitcoind runs with -blocksdir or -datadir, give that directory".into(),
    };
    let path = path.display();
    let cause = format!("{path} is Bitcoin Core's data directory, but holds no blk files; {cure}");
    Err(ImportError::NoBlocks { cause })
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

fn subdirectory(network: Network) -> String {
    if network == Network::Mainnet { String::new() } else { network.to_string() }
}

/// The settings of `bitcoin.conf` in order, each named `section.key` or `key`.
struct Config(Vec<(String, String)>);

impl Config {
    fn read(directory: &Path) -> io::Result<Self> {
        let mut config = Self(Vec::new());
        config.add(&directory.join("bitcoin.conf"))?;
        // As in Core, an included file includes no more.
        let included = config.0.iter().filter(|(name, _)| name.ends_with("includeconf"));
        for file in included.map(|(_, file)| directory.join(file)).collect::<Vec<_>>() {
            config.add(&file)?;
        }
        Ok(config)
    }

    fn add(&mut self, file: &Path) -> io::Result<()> {
        let mut bytes = Vec::new();
        match File::open(file) {
            Err(error) if is_absent(&error) => return Ok(()),
            opened => opened?.take(CONFIG_BYTES).read_to_end(&mut bytes)?,
        };
        // Core takes any bytes, such as a comment in a legacy code page.
        let text = decode_text(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into());
        let mut section = String::new();
        for line in text.split(['\n', '\r']) {
            let line = line.split('#').next().unwrap_or_default().trim();
            if let Some(name) = line.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
                section = format!("{name}.");
            } else if let Some((key, value)) = line.split_once('=') {
                self.0.push((format!("{section}{}", key.trim()), value.trim().to_owned()));
            }
        }
        Ok(())
    }

    /// The directory under which Core makes `blocks`, if it is not the usual one. A network's
    /// section beats the top of the file, and a first value beats a later one.
    fn blocks_root(&self, network: Network) -> Option<&str> {
        let section = network.to_bitcoin().to_core_arg();
        let names = ["blocksdir", "datadir"].map(|key| [format!("{section}.{key}"), key.into()]);
        let value = |wanted: &String| self.0.iter().find(|(name, _)| name == wanted);
        names.as_flattened().iter().find_map(value).map(|(_, value)| value.as_str())
    }
}
