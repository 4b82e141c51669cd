//! Bitcoin Core's relay policy on the shape of a transaction, in the order that Core applies it.
//!
//! The policy allows versions 1 to 3, at most 400,000 weight units and a signature cost of 16,000, at least
//! 65 bytes, standard output scripts, and no dust. Inputs must spend standard scripts, and keep to
//! Core's limits on input scripts, redeem scripts and witnesses.

use bitcoin::script::Instruction;
use bitcoin::{Script, Transaction, TxIn, TxOut, Witness};

use super::Invalid;
use super::verdict::require;
use crate::ScriptKind;

const MAX_WEIGHT: u64 = 400_000;
const MIN_BASE_BYTES: usize = 65;
const MAX_BARE_KEYS: usize = 3;
const MAX_SCRIPT_SIG_BYTES: usize = 1_650;
const MAX_REDEEM_SIGOPS: usize = 15;
/// Over all the inputs, outside their witnesses (BIP 54).
const MAX_LEGACY_SIGOPS: usize = 2_500;
const MAX_WITNESS_SCRIPT_BYTES: usize = 3_600;
const MAX_WITNESS_ARGUMENTS: usize = 100;
const MAX_WITNESS_ARGUMENT_BYTES: usize = 80;
/// The first byte of an annex, and the leaf version of tapscript (BIP 341).
const ANNEX: u8 = 0x50;
const TAPSCRIPT: u8 = 0xc0;

/// The rules that need only the transaction.
pub(super) fn check_shape(transaction: &Transaction) -> Result<(), Invalid> {
    require(!transaction.is_coinbase(), Invalid::Coinbase)?;
    require((1..=3).contains(&transaction.version.0), Invalid::Version)?;
    require(transaction.weight().to_wu() <= MAX_WEIGHT, Invalid::TooHeavy)?;
    for (input, TxIn { script_sig, .. }) in transaction.input.iter().enumerate() {
        require(script_sig.len() <= MAX_SCRIPT_SIG_BYTES, Invalid::ScriptSigTooLong { input })?;
        require(script_sig.is_push_only(), Invalid::ScriptSigNotPushOnly { input })?;
    }
    let outputs = || transaction.output.iter().enumerate();
    for (output, TxOut { script_pubkey, .. }) in outputs() {
        let standard = match ScriptKind::of(script_pubkey) {
            ScriptKind::Multisig { keys, .. } => keys.len() <= MAX_BARE_KEYS,
            kind => kind != ScriptKind::NonStandard,
        };
        require(standard, Invalid::NonStandardOutput { output })?;
    }
    for (output, TxOut { value, script_pubkey }) in outputs() {
        require(*value >= script_pubkey.minimal_non_dust(), Invalid::Dust { output })?;
    }
    require(transaction.base_size() >= MIN_BASE_BYTES, Invalid::TooSmall)
}

/// The rules on how it spends. `spent` holds the output that each input spends, in order.
pub(super) fn check_inputs(transaction: &Transaction, spent: &[TxOut]) -> Result<(), Invalid> {
    let scripts = spent.iter().map(|output| output.script_pubkey.as_script());
    let inputs = || transaction.input.iter().zip(scripts.clone()).enumerate();
    let mut sigops = 0;
    for (input, (TxIn { script_sig, .. }, locked_by)) in inputs() {
        let (standard, run) = match ScriptKind::of(locked_by) {
            ScriptKind::NonStandard | ScriptKind::WitnessUnknown => (false, locked_by),
            ScriptKind::ScriptHash => {
                let redeem = redeem_script(script_sig);
                (!script_sig.is_empty() && redeem.count_sigops() <= MAX_REDEEM_SIGOPS, redeem)
            }
            _ => (true, locked_by),
        };
        sigops += run.count_sigops();
        require(standard && sigops <= MAX_LEGACY_SIGOPS, Invalid::NonStandardInput { input })?;
    }
    for (input, (TxIn { script_sig, witness, .. }, locked_by)) in inputs() {
        let standard = witness.is_empty() || is_standard_witness(witness, script_sig, locked_by);
        require(standard, Invalid::NonStandardWitness { input })?;
    }
    Ok(())
}

/// The last push of a script that only pushes. A small number counts as an empty script.
fn redeem_script(script_sig: &Script) -> &Script {
    match script_sig.instructions().last() {
        Some(Ok(Instruction::PushBytes(bytes))) => Script::from_bytes(bytes.as_bytes()),
        _ => Script::new(),
    }
}

fn is_standard_witness(witness: &Witness, script_sig: &Script, locked_by: &Script) -> bool {
    let items: Vec<&[u8]> = witness.iter().collect();
    let small = |items: &[&[u8]]| items.iter().all(|it| it.len() <= MAX_WITNESS_ARGUMENT_BYTES);
    let wrapped = locked_by.is_p2sh();
    let program = if wrapped { redeem_script(script_sig) } else { locked_by };
    match (ScriptKind::of(program), &items[..]) {
        (ScriptKind::WitnessScriptHash, [arguments @ .., script]) => {
            script.len() <= MAX_WITNESS_SCRIPT_BYTES
                && arguments.len() <= MAX_WITNESS_ARGUMENTS
                && small(arguments)
        }
        (ScriptKind::Taproot(_), [arguments @ .., _, last]) if !wrapped => match last {
            [] | [ANNEX, ..] => false,
            [version, ..] => version & 0xfe != TAPSCRIPT || small(arguments),
        },
        (ScriptKind::Anchor, _) => wrapped,
        _ => program.is_witness_program(),
    }
}
