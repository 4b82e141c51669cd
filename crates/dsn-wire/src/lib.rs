//! The protobuf messages that `dsn` nodes exchange, generated from `proto/`.
//!
//! The `.proto` files are the stable interface. These Rust types gain a field whenever a message
//! does, so they are hidden: another program should generate its own from the files.
//!
//! ```
//! use prost::Message;
//!
//! let request = dsn_wire::HelloRequest { with_peers: true, ..Default::default() };
//! assert_eq!(dsn_wire::HelloRequest::decode(&*request.encode_to_vec())?, request);
//! # Ok::<(), prost::DecodeError>(())
//! ```

#![allow(missing_docs, clippy::use_self, reason = "generated code")]

#[doc(hidden)]
pub mod scan;

include!(concat!(env!("OUT_DIR"), "/dsn.v1.rs"));
