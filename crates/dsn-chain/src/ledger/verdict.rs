//! The three answers to "may this transaction be relayed?", and their reasons.

use bitcoin::{OutPoint, Txid};

/// A verdict on one transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Judgement {
    /// Its id, unless the bytes are no transaction.
    pub txid: Option<Txid>,
    /// The verdict.
    pub verdict: Verdict,
}

impl Judgement {
    /// A verdict on these bytes.
    pub fn new(raw: &[u8], verdict: Verdict) -> Self {
        Self { txid: crate::txid(raw), verdict }
    }
}

/// What a node can say of a transaction on its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It may go into the next block, after its unconfirmed parents, and the mempool would take it.
    Valid {
        /// In satoshis.
        fee: u64,
        /// Its virtual size in bytes, raised as in Bitcoin Core if it has many signature checks.
        vsize: u32,
    },
    /// It breaks a rule of consensus or of the mempool.
    Invalid(Invalid),
    /// This node cannot tell. It is never relayed, and never counts against its sender.
    Unknown(Unknown),
}

/// Why a transaction is refused. Amounts are in satoshis, and inputs and outputs count from 0.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum Invalid {
    #[error("it is not one whole transaction with at least one input")]
    Malformed,
    #[error("it has no outputs")]
    NoOutputs,
    #[error("it is larger than a block")]
    Oversize,
    #[error("output {output} has a negative amount")]
    NegativeAmount { output: usize },
    #[error("output {output} is worth more than 21 million bitcoins")]
    AmountTooLarge { output: usize },
    #[error("its outputs add up to more than 21 million bitcoins")]
    TotalTooLarge,
    #[error("its inputs add up to more than 21 million bitcoins")]
    InputsTooLarge,
    #[error("it spends {outpoint} twice")]
    DuplicateInput { outpoint: OutPoint },
    #[error("one of its inputs names no output")]
    NullInput,
    #[error("it is a coinbase, which is valid only in its block")]
    Coinbase,
    #[error("its outputs ({outputs} sat) are worth more than its inputs ({inputs} sat)")]
    Overspend { inputs: u64, outputs: u64 },
    #[error("input {input} fails its script check: a signature or a spending condition is wrong")]
    Script { input: usize },

    #[error("its lock time has not passed yet")]
    NotFinal,
    #[error("the relative lock time (BIP68) of input {input} has not passed yet")]
    SequenceLocked { input: usize },
    #[error("it spends a coinbase that has {depth} of the 100 confirmations it needs")]
    ImmatureCoinbase { depth: u32 },
    #[error("it spends {outpoint}, which block {height} has spent")]
    Spent { outpoint: OutPoint, height: u32 },
    #[error("it spends {outpoint}, which is spent or does not exist")]
    MissingInput { outpoint: OutPoint },
    #[error("it is already in block {height}")]
    AlreadyConfirmed { height: u32 },
    #[error("it is already in the mempool")]
    AlreadyInMempool,

    #[error("its version is not 1, 2 or 3")]
    Version,
    #[error("it weighs more than the 400,000 units that are relayed")]
    TooHeavy,
    #[error("it has fewer than 65 bytes without its witnesses")]
    TooSmall,
    #[error("output {output} has a script of no standard form")]
    NonStandardOutput { output: usize },
    #[error("output {output} is dust: it is worth less than it costs to spend")]
    Dust { output: usize },
    #[error("it has too many signature checks")]
    TooManySigops,
    #[error("its fee of {fee} sat is below the minimum of {needed} sat")]
    FeeTooLow { fee: u64, needed: u64 },
    #[error(
        "it spends the same output as {txid} in the mempool, and pays {fee} sat where a \
         replacement needs {needed} sat"
    )]
    Conflict { txid: Txid, fee: u64, needed: u64 },
    #[error("it would replace too many transactions in the mempool")]
    TooManyReplacements,
    #[error("it spends from a transaction that it would replace")]
    SpendsConflict,
    #[error("it has too many unconfirmed ancestors; wait for a block")]
    TooManyAncestors,
    #[error("the mempool is full of transactions that pay more; raise the fee")]
    MempoolFull,

    #[error("the script of input {input} is longer than the 1,650 bytes that are relayed")]
    ScriptSigTooLong { input: usize },
    #[error("the script of input {input} does more than push data")]
    ScriptSigNotPushOnly { input: usize },
    #[error(
        "input {input} spends a script of no standard form, or takes too many signature checks"
    )]
    NonStandardInput { input: usize },
    #[error("the witness of input {input} is too large, has an annex, or is not called for")]
    NonStandardWitness { input: usize },
}

impl Invalid {
    /// Bitcoin Core's reject reason for the same fault.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Malformed => "tx-decode-failed",
            Self::NoOutputs => "bad-txns-vout-empty",
            Self::Oversize => "bad-txns-oversize",
            Self::NegativeAmount { .. } => "bad-txns-vout-negative",
            Self::AmountTooLarge { .. } => "bad-txns-vout-toolarge",
            Self::TotalTooLarge => "bad-txns-txouttotal-toolarge",
            Self::InputsTooLarge => "bad-txns-inputvalues-outofrange",
            Self::DuplicateInput { .. } => "bad-txns-inputs-duplicate",
            Self::NullInput => "bad-txns-prevout-null",
            Self::Coinbase => "coinbase",
            Self::Overspend { .. } => "bad-txns-in-belowout",
            Self::Script { .. } => "mempool-script-verify-flag-failed",
            Self::NotFinal => "non-final",
            Self::SequenceLocked { .. } => "non-BIP68-final",
            Self::ImmatureCoinbase { .. } => "bad-txns-premature-spend-of-coinbase",
            Self::Spent { .. } | Self::MissingInput { .. } => "bad-txns-inputs-missingorspent",
            Self::AlreadyConfirmed { .. } => "txn-already-known",
            Self::AlreadyInMempool => "txn-already-in-mempool",
            Self::Version => "version",
            Self::TooHeavy => "tx-size",
            Self::TooSmall => "tx-size-small",
            Self::NonStandardOutput { .. } => "scriptpubkey",
            Self::Dust { .. } => "dust",
            Self::TooManySigops => "bad-txns-too-many-sigops",
            Self::FeeTooLow { .. } => "min relay fee not met",
            Self::Conflict { .. } => "insufficient fee",
            Self::TooManyReplacements => "too many potential replacements",
            Self::SpendsConflict => "bad-txns-spends-conflicting-tx",
            Self::TooManyAncestors => "too-long-mempool-chain",
            Self::MempoolFull => "mempool full",
            Self::ScriptSigTooLong { .. } => "scriptsig-size",
            Self::ScriptSigNotPushOnly { .. } => "scriptsig-not-pushonly",
            Self::NonStandardInput { .. } => "bad-txns-nonstandard-inputs",
            Self::NonStandardWitness { .. } => "bad-witness-nonstandard",
        }
    }

    /// Whether no chain could ever hold the transaction, so that no honest peer relays it. Any
    /// other fault may come from a different tip, mempool or policy.
    pub fn blames_sender(&self) -> bool {
        matches!(
            self,
            Self::Malformed
                | Self::NoOutputs
                | Self::Oversize
                | Self::NegativeAmount { .. }
                | Self::AmountTooLarge { .. }
                | Self::TotalTooLarge
                | Self::DuplicateInput { .. }
                | Self::NullInput
                | Self::Coinbase
                | Self::Overspend { .. }
                | Self::Script { .. }
        )
    }
}

/// Why a node cannot judge a transaction.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum Unknown {
    #[error(
        "it spends {outpoint}, which is not among the unspent outputs from block {window_start} \
         on: it is older than the window, spent, or does not exist; ask a node with a larger window"
    )]
    OutsideWindow { outpoint: OutPoint, window_start: u32 },
    #[error("this node has not got every block of its window yet; try again when it has synced")]
    Behind,
    #[error("its lock time depends on the times of blocks before the checkpoint")]
    BeforeCheckpoint,
}

impl Unknown {
    /// A short name for the reason: Bitcoin Core's, where it has one.
    pub fn code(&self) -> &'static str {
        match self {
            Self::OutsideWindow { .. } => "missing-inputs",
            Self::Behind => "not-synced",
            Self::BeforeCheckpoint => "lock-time-unknown",
        }
    }
}

/// A verdict other than valid, so that checks can use `?`.
pub(super) enum Refusal {
    Invalid(Invalid),
    Unknown(Unknown),
}

impl From<Invalid> for Refusal {
    fn from(reason: Invalid) -> Self {
        Self::Invalid(reason)
    }
}

impl From<Unknown> for Refusal {
    fn from(reason: Unknown) -> Self {
        Self::Unknown(reason)
    }
}

impl From<Refusal> for Verdict {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Invalid(reason) => Self::Invalid(reason),
            Refusal::Unknown(reason) => Self::Unknown(reason),
        }
    }
}

pub(super) fn require(holds: bool, or_else: Invalid) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(or_else) }
}
