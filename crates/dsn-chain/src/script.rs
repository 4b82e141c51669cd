//! The kinds of output script, as Bitcoin Core tells them apart.
//!
//! The `bitcoin` crate's `is_p2pk`, `is_multisig` and `is_op_return` accept more than Core does.

use bitcoin::opcodes::all::{OP_CHECKMULTISIG, OP_CHECKSIG};
use bitcoin::script::Instruction;
use bitcoin::{Script, WitnessVersion};

const MAX_MULTISIG_KEYS: u8 = 20;
const ANCHOR: [u8; 4] = [0x51, 0x02, 0x4e, 0x73];

/// The template that an output script follows, with the keys that it shows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "these are Bitcoin Core's own names")]
pub enum ScriptKind<'a> {
    PubKey(&'a [u8]),
    PubKeyHash,
    ScriptHash,
    Multisig { required: u8, keys: Vec<&'a [u8]> },
    NullData,
    Anchor,
    WitnessKeyHash,
    WitnessScriptHash,
    Taproot(&'a [u8]),
    WitnessUnknown,
    NonStandard,
}

impl<'a> ScriptKind<'a> {
    /// Classifies a script.
    pub fn of(script: &'a Script) -> Self {
        match script.as_bytes() {
            _ if script.is_p2pkh() => Self::PubKeyHash,
            _ if script.is_p2sh() => Self::ScriptHash,
            _ if script.is_p2wpkh() => Self::WitnessKeyHash,
            _ if script.is_p2wsh() => Self::WitnessScriptHash,
            [_, _, key @ ..] if script.is_p2tr() => Self::Taproot(key),
            bytes if bytes == ANCHOR => Self::Anchor,
            _ if script.witness_version() > Some(WitnessVersion::V0) => Self::WitnessUnknown,
            [0x6a, data @ ..] if Script::from_bytes(data).is_push_only() => Self::NullData,
            bytes => bare_key(bytes).or_else(|| multisig(bytes)).unwrap_or(Self::NonStandard),
        }
    }

    /// The `type` that Core's RPC gives it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::PubKey(_) => "pubkey",
            Self::PubKeyHash => "pubkeyhash",
            Self::ScriptHash => "scripthash",
            Self::Multisig { .. } => "multisig",
            Self::NullData => "nulldata",
            Self::Anchor => "anchor",
            Self::WitnessKeyHash => "witness_v0_keyhash",
            Self::WitnessScriptHash => "witness_v0_scripthash",
            Self::Taproot(_) => "witness_v1_taproot",
            Self::WitnessUnknown => "witness_unknown",
            Self::NonStandard => "nonstandard",
        }
    }
}

/// Whether the first byte calls for this length. The point need not be on the curve.
fn is_key(bytes: &[u8]) -> bool {
    matches!((bytes.len(), bytes), (33, [2 | 3, ..]) | (65, [4 | 6 | 7, ..]))
}

fn bare_key(script: &[u8]) -> Option<ScriptKind<'_>> {
    let [length, key @ .., last] = script else { return None };
    (usize::from(*length) == key.len() && is_key(key) && *last == OP_CHECKSIG.to_u8())
        .then_some(ScriptKind::PubKey(key))
}

fn multisig(script: &[u8]) -> Option<ScriptKind<'_>> {
    let (required, rest) = key_count(script.strip_suffix(&[OP_CHECKMULTISIG.to_u8()])?)?;
    let mut instructions = Script::from_bytes(rest).instructions();
    let mut keys = Vec::new();
    loop {
        let rest = instructions.as_script().as_bytes();
        match instructions.next()?.ok()? {
            Instruction::PushBytes(key) if is_key(key.as_bytes()) => keys.push(key.as_bytes()),
            _ => {
                let (total, rest) = key_count(rest)?;
                let fits = rest.is_empty() && usize::from(total) == keys.len() && required <= total;
                return fits.then_some(ScriptKind::Multisig { required, keys });
            }
        }
    }
}

/// A number from 1 to 20 in its shortest form, and what follows it.
fn key_count(script: &[u8]) -> Option<(u8, &[u8])> {
    match script {
        [opcode @ 0x51..=0x60, rest @ ..] => Some((opcode - 0x50, rest)),
        [1, count @ 17..=MAX_MULTISIG_KEYS, rest @ ..] => Some((*count, rest)),
        _ => None,
    }
}
