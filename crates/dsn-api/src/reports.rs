//! What the transaction routes answer.

use dsn_chain::{Judgement, Verdict};
use serde::{Deserialize, Serialize};

/// A verdict. The fields are those of `dsn check --json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct VerdictReport {
    /// Absent if the bytes are no transaction.
    pub txid: Option<String>,
    /// `valid`, `invalid` or `unknown`.
    pub verdict: String,
    /// Why, in words.
    pub reason: String,
    /// A short name for why it is not valid: Bitcoin Core's, where it has one.
    pub code: Option<String>,
    /// In satoshis, if it is valid.
    pub fee: Option<u64>,
    /// Its virtual size, if it is valid.
    pub vsize: Option<u32>,
}

impl VerdictReport {
    /// Whether the verdict is `valid`.
    pub fn is_valid(&self) -> bool {
        self.verdict == "valid"
    }
}

impl From<Judgement> for VerdictReport {
    fn from(Judgement { txid, verdict, .. }: Judgement) -> Self {
        let report = |verdict: &str, reason, code: Option<&str>| Self {
            txid: txid.map(|txid| txid.to_string()),
            verdict: verdict.into(),
            reason,
            code: code.map(Into::into),
            ..Self::default()
        };
        match verdict {
            Verdict::Valid { fee, vsize } => {
                let reason = format!(
                    "its inputs are unspent, its scripts pass, and it pays {fee} sat for {vsize} vB"
                );
                Self { fee: Some(fee), vsize: Some(vsize), ..report("valid", reason, None) }
            }
            Verdict::Invalid(why) => report("invalid", why.to_string(), Some(why.code())),
            Verdict::Unknown(why) => report("unknown", why.to_string(), Some(why.code())),
        }
    }
}

/// A confirmed transaction, proven against its header. The fields are those of `dsn tx --json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TransactionReport {
    /// Its id.
    pub txid: String,
    /// Its block's height.
    pub block_height: u32,
    /// Its block's hash.
    pub block_hash: String,
    /// Its place in the block, where the coinbase is 0.
    pub index: u32,
    /// 1 for a transaction in the tip, and 0 if its block is off the best chain.
    pub confirmations: u32,
    /// The transaction, with its witness.
    pub hex: String,
}
