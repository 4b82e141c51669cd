//! The protobuf messages that `dsn` nodes exchange, generated from `proto/`.
//!
//! Messages gain fields over time, as protobuf messages do. Build them with
//! `..Default::default()` and give every `match` a wildcard arm.
//!
//! ```
//! use prost::Message;
//!
//! let request = dsn_wire::HelloRequest { with_peers: true, ..Default::default() };
//! assert_eq!(dsn_wire::HelloRequest::decode(&*request.encode_to_vec())?, request);
//! # Ok::<(), prost::DecodeError>(())
//! ```

#![allow(missing_docs, clippy::use_self, reason = "generated code")]

include!(concat!(env!("OUT_DIR"), "/dsn.v1.rs"));
