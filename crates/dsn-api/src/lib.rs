//! The HTTP interface of a downsampled Bitcoin node.

mod auth;
mod guard;

pub use auth::Credentials;
