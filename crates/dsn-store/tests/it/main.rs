//! The store on a real file system.

#[cfg(unix)]
mod crashes;
mod damage;
mod directory;
mod parts;
mod records;
mod space;
mod support;
#[cfg(target_os = "linux")]
mod syncs;
mod txindex;
