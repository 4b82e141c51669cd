//! Bitcoin Core's JSON for blocks, transactions and scripts: its fields, in its order.

mod block;
mod descriptor;
mod number;
mod script;
mod spent;
mod transaction;

pub(super) use block::{BlockJson, Detail, HeaderJson};
pub(super) use number::{Btc, Real};
pub(super) use script::{ScriptPubKeyJson, is_unspendable};
pub(super) use spent::SpentJson;
pub(super) use transaction::TransactionJson;

use serde::{Serialize, Serializer};

/// Serialises as its `Display` text, without an intermediate string.
#[derive(Clone, Copy)]
pub(super) struct Text<T>(pub(super) T);

impl<T: std::fmt::Display> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}
