//! The store on a real file system, and on a drive in memory that fails on request.

mod away;
mod compression;
#[cfg(unix)]
mod crashes;
mod damage;
mod directory;
mod file_systems;
mod flushes;
mod histories;
mod parts;
mod peaks;
mod records;
mod scrub;
mod space;
mod support;
#[cfg(target_os = "linux")]
mod syncs;
mod txindex;
mod unreadable;
mod upgrades;
