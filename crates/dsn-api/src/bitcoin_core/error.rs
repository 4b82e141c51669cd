//! Bitcoin Core's RPC errors.

use serde::Serialize;

/// Core's codes, by their meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(into = "i32")]
pub(super) enum Code {
    Misc = -1,
    WrongType = -3,
    NotFound = -5,
    InvalidParameter = -8,
    Undecodable = -22,
    TransactionError = -25,
    TransactionRejected = -26,
    AlreadyConfirmed = -27,
    WarmingUp = -28,
    InvalidRequest = -32600,
    UnknownMethod = -32601,
    Internal = -32603,
    Unparsable = -32700,
}

impl Code {
    pub(super) fn because(self, message: impl Into<String>) -> RpcError {
        RpcError { code: self, message: message.into() }
    }
}

impl From<Code> for i32 {
    fn from(code: Code) -> Self {
        code as Self
    }
}

/// Clients match on messages as well as codes, so a message is Core's wherever Core has one.
#[derive(Clone, Debug, Serialize)]
pub(super) struct RpcError {
    pub(super) code: Code,
    pub(super) message: String,
}

impl RpcError {
    pub(super) fn internal(cause: impl std::fmt::Display) -> Self {
        Code::Internal.because(format!("Internal error: {cause}"))
    }
}
