//! Imports from real files on disk into a real header chain.

mod core_directory;
mod damage;
mod formats;
mod mistakes;
mod support;
mod text;
