//! Scripts: disassembly, type, address and descriptor.

use bitcoin::opcodes::Opcode;
use bitcoin::opcodes::all::{OP_CLTV, OP_CSV};
use bitcoin::script::Instruction;
use bitcoin::{Address, Network, Script, XOnlyPublicKey};
use dsn_chain::ScriptKind;
use serde::Serialize;

use super::descriptor::with_checksum;

const MAX_SCRIPT_BYTES: usize = 10_000;

#[derive(Serialize)]
pub(super) struct ScriptSigJson {
    asm: String,
    hex: String,
}

impl ScriptSigJson {
    pub(super) fn new(script: &Script) -> Self {
        Self { asm: disassemble(script, !is_unspendable(script)), hex: hex::encode(script) }
    }
}

#[derive(Serialize)]
pub(crate) struct ScriptPubKeyJson {
    asm: String,
    desc: String,
    hex: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<String>,
    #[serde(rename = "type")]
    kind: &'static str,
}

impl ScriptPubKeyJson {
    pub(crate) fn new(script: &Script, network: Network) -> Self {
        let hex = hex::encode(script);
        let address = Address::from_script(script, network).ok().map(|address| address.to_string());
        let kind = ScriptKind::of(script);
        let descriptor = keyed_descriptor(&kind).unwrap_or_else(|| match &address {
            Some(address) => format!("addr({address})"),
            None => format!("raw({hex})"),
        });
        Self {
            asm: disassemble(script, false),
            desc: with_checksum(descriptor),
            hex,
            address,
            kind: kind.name(),
        }
    }
}

pub(crate) fn is_unspendable(script: &Script) -> bool {
    script.is_op_return() || script.len() > MAX_SCRIPT_BYTES
}

/// The descriptor of a script that shows usable keys.
fn keyed_descriptor(kind: &ScriptKind<'_>) -> Option<String> {
    Some(match kind {
        ScriptKind::Taproot(key) => format!("rawtr({})", XOnlyPublicKey::from_slice(key).ok()?),
        ScriptKind::PubKey(key) => format!("pk({})", describe_keys(&[key])?),
        ScriptKind::Multisig { required, keys } => {
            format!("multi({required},{})", describe_keys(keys)?)
        }
        _ => return None,
    })
}

/// Descriptors have no way to write a hybrid key, which starts with 6 or 7.
fn describe_keys(keys: &[&[u8]]) -> Option<String> {
    let describe = |key: &&[u8]| matches!(key, [..=4, ..]).then(|| hex::encode(key));
    Some(keys.iter().map(describe).collect::<Option<Vec<_>>>()?.join(","))
}

fn disassemble(script: &Script, name_sighashes: bool) -> String {
    let word = |instruction| match instruction {
        Err(_) => "[error]".to_owned(),
        Ok(Instruction::Op(opcode)) => opcode_name(opcode),
        Ok(Instruction::PushBytes(data)) if data.len() <= 4 => number(data.as_bytes()).to_string(),
        Ok(Instruction::PushBytes(data)) => match signature(data.as_bytes()) {
            Some((der, sighash)) if name_sighashes => format!("{}[{sighash}]", hex::encode(der)),
            _ => hex::encode(data),
        },
    };
    // A script can have a million words, so they are not all kept until the end.
    let mut words = script.instructions().map(word);
    let first = words.next().unwrap_or_default();
    words.fold(first, |text, word| text + " " + &word)
}

fn opcode_name(opcode: Opcode) -> String {
    match opcode.to_u8() {
        _ if opcode == OP_CLTV => "OP_CHECKLOCKTIMEVERIFY".to_owned(),
        _ if opcode == OP_CSV => "OP_CHECKSEQUENCEVERIFY".to_owned(),
        code @ (0x4f | 0x51..=0x60) => (i16::from(code) - 0x50).to_string(),
        0xbb..=0xfe => "OP_UNKNOWN".to_owned(),
        _ => opcode.to_string(),
    }
}

/// A script number of up to four bytes: little-endian, with the sign in the top bit.
fn number(bytes: &[u8]) -> i64 {
    let Some((&top, low)) = bytes.split_last() else { return 0 };
    let size = low.iter().rev().fold(i64::from(top & 0x7f), |n, &byte| (n << 8) | i64::from(byte));
    if top & 0x80 == 0 { size } else { -size }
}

/// Splits a strictly encoded signature (BIP 66) from its hash type.
fn signature(push: &[u8]) -> Option<(&[u8], &'static str)> {
    let (sighash, der) = push.split_last()?;
    let sighash = match sighash {
        0x01 => "ALL",
        0x02 => "NONE",
        0x03 => "SINGLE",
        0x81 => "ALL|ANYONECANPAY",
        0x82 => "NONE|ANYONECANPAY",
        0x83 => "SINGLE|ANYONECANPAY",
        _ => return None,
    };
    let [0x30, length @ ..=70, integers @ ..] = der else { return None };
    let rest = skip_der_integer(skip_der_integer(integers)?)?;
    (usize::from(*length) == integers.len() && rest.is_empty()).then_some((der, sighash))
}

fn skip_der_integer(bytes: &[u8]) -> Option<&[u8]> {
    let [0x02, length, rest @ ..] = bytes else { return None };
    match rest.split_at_checked(usize::from(*length))? {
        // Empty, negative, or padded with no need.
        ([] | [0x80..=0xff, ..] | [0, 0..=0x7f, ..], _) => None,
        (_, rest) => Some(rest),
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::ScriptBuf;

    use super::*;

    fn script(hex: &str) -> ScriptBuf {
        ScriptBuf::from_hex(hex).unwrap()
    }

    #[test]
    fn disassembles_what_the_recordings_lack() {
        for (hex, asm) in [
            (
                "004f50516061b1b2babbfeff",
                "0 -1 OP_RESERVED 1 16 OP_NOP OP_CHECKLOCKTIMEVERIFY \
              OP_CHECKSEQUENCEVERIFY OP_CHECKSIGADD OP_UNKNOWN OP_UNKNOWN OP_INVALIDOPCODE",
            ),
            ("0181018002000104ffffffff4c01054c00", "-1 0 256 -2147483647 5 0"),
            ("7605aabb", "OP_DUP [error]"),
            ("09300602010102010183", "3006020101020101[SINGLE|ANYONECANPAY]"),
            ("09300602010102010104", "300602010102010104"),
            ("09300602018102010101", "300602018102010101"),
            ("0a30070202000102010101", "30070202000102010101"),
            ("6a09300602010102010101", "OP_RETURN 300602010102010101"),
        ] {
            assert_eq!(ScriptSigJson::new(&script(hex)).asm, asm);
        }
    }

    #[test]
    fn classifies_near_misses() {
        let key = format!("2102{}", "11".repeat(32));
        let hybrid = format!("4106{}", "11".repeat(64));
        for (hex, kind, descriptor) in [
            (format!("{hybrid}ac"), "pubkey", "raw("),
            (format!("2105{}ac", "11".repeat(32)), "nonstandard", "raw("),
            (format!("51{key}{hybrid}52ae"), "multisig", "raw("),
            (format!("0111{}0114ae", key.repeat(20)), "multisig", "multi(17,02"),
            (format!("52{key}51ae"), "nonstandard", "raw("),
            (format!("51{key}52ae"), "nonstandard", "raw("),
            (format!("51{key}5161ae"), "nonstandard", "raw("),
            (format!("5120{}", "00".repeat(32)), "witness_v1_taproot", "addr(bc1p"),
            (format!("0015{}", "00".repeat(21)), "nonstandard", "raw("),
            ("6a".into(), "nulldata", "raw("),
            ("6a5d0100".into(), "nulldata", "raw("),
            ("6a76".into(), "nonstandard", "raw("),
            ("6a05aa".into(), "nonstandard", "raw("),
        ] {
            let json = ScriptPubKeyJson::new(&script(&hex), Network::Bitcoin);
            assert_eq!(json.kind, kind, "{hex}");
            assert!(json.desc.starts_with(descriptor), "{hex}: {}", json.desc);
        }
    }
}
