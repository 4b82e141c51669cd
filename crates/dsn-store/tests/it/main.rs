//! The store on a real file system.

#[cfg(unix)]
mod crashes;
mod damage;
mod directory;
mod records;
mod space;
mod support;
mod txindex;
