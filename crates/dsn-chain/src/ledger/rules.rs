//! The rules that need nothing but a transaction and the outputs that it spends.

use std::collections::{HashMap, HashSet};

use bitcoin::{Script, Transaction, TxOut};
use bitcoinconsensus as consensus;

use super::verdict::require;
use super::{Invalid, standard};
use crate::Network;

const MAX_MONEY: u64 = 21_000_000 * 100_000_000;
const MAX_BASE_BYTES: usize = 1_000_000;
const MAX_STANDARD_SIGOPS: usize = 16_000;
const WEIGHT_PER_SIGOP: u64 = 20;

/// `OP_CHECKSIG`, `OP_CHECKMULTISIG` and their `VERIFY` forms.
const SIGNATURE_OPCODES: [u8; 4] = [0xac, 0xad, 0xae, 0xaf];

/// The script rules in force: a set of Bitcoin Core's consensus `SCRIPT_VERIFY_*` bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScriptFlags(u32);

impl ScriptFlags {
    /// The rules for a block at this height.
    pub fn at(network: Network, height: u32) -> Self {
        let forks = network.forks();
        let rules = [
            (forks.p2sh, consensus::VERIFY_P2SH),
            (forks.bip66, consensus::VERIFY_DERSIG),
            (forks.bip65, consensus::VERIFY_CHECKLOCKTIMEVERIFY),
            (forks.csv, consensus::VERIFY_CHECKSEQUENCEVERIFY),
            (forks.segwit, consensus::VERIFY_WITNESS | consensus::VERIFY_NULLDUMMY),
            (forks.taproot, consensus::VERIFY_TAPROOT),
        ];
        Self(rules.iter().filter(|(from, _)| height >= *from).fold(0, |all, (_, bits)| all | bits))
    }

    /// `None` if a bit is not a consensus rule, or if segwit comes without P2SH, on which the
    /// interpreter aborts the process.
    #[doc(hidden)]
    pub fn from_bits(bits: u32) -> Option<Self> {
        let known = consensus::VERIFY_ALL_PRE_TAPROOT | consensus::VERIFY_TAPROOT;
        let sound = bits & consensus::VERIFY_WITNESS == 0 || bits & consensus::VERIFY_P2SH != 0;
        (bits & !known == 0 && sound).then_some(Self(bits))
    }
}

/// Runs every input's script. `spent` holds the output that each input spends, in order.
///
/// # Errors
///
/// At the first input that fails, or that has no entry in `spent`.
pub fn check_scripts(
    transaction: &Transaction,
    spent: &[TxOut],
    flags: ScriptFlags,
) -> Result<(), Invalid> {
    if let Some(input) = transaction.input.get(spent.len()) {
        return Err(Invalid::MissingInput { outpoint: input.previous_output });
    }
    let spent = &spent[..transaction.input.len()];
    let raw = bitcoin::consensus::serialize(transaction);
    // A taproot signature covers all the spent outputs. The library copies them for each input,
    // so only taproot inputs are given them.
    let all: Vec<_> = (spent.iter())
        .map(|output| consensus::Utxo {
            script_pubkey: output.script_pubkey.as_bytes().as_ptr(),
            script_pubkey_len: output.script_pubkey.len() as u32,
            value: output.value.to_sat() as i64,
        })
        .collect();
    for (input, output) in spent.iter().enumerate() {
        let (all, flags) = if output.script_pubkey.is_p2tr() {
            (Some(&all[..]), flags.0)
        } else {
            (None, flags.0 & !consensus::VERIFY_TAPROOT)
        };
        let (script, value) = (output.script_pubkey.as_bytes(), output.value.to_sat());
        match isolate(transaction, input, &output.script_pubkey) {
            Some(alone) => consensus::verify_with_flags(script, value, &alone, None, 0, flags),
            None => consensus::verify_with_flags(script, value, &raw, all, input, flags),
        }
        .map_err(|_| Invalid::Script { input })?;
    }
    Ok(())
}

/// The transaction cut down to one input, if that input's scripts cannot tell the difference.
///
/// The library decodes and hashes the whole transaction for each input, which takes minutes for the
/// 20,000 of one in block 367891. Only a signature check can see the other inputs or the outputs.
fn isolate(transaction: &Transaction, index: usize, spent: &Script) -> Option<Vec<u8>> {
    let input = &transaction.input[index];
    // Any byte counts, even a pushed one, as it may be part of a redeem script.
    let may_check_signature =
        |script: &Script| script.as_bytes().iter().any(|byte| SIGNATURE_OPCODES.contains(byte));
    let blind = input.witness.is_empty()
        && !spent.is_witness_program()
        && !may_check_signature(&input.script_sig)
        && !may_check_signature(spent);
    blind.then(|| {
        let &Transaction { version, lock_time, .. } = transaction;
        let (input, output) = (vec![input.clone()], Vec::new());
        bitcoin::consensus::serialize(&Transaction { version, lock_time, input, output })
    })
}

/// The consensus rules that need no chain. A coinbase with a script of a legal length passes.
///
/// # Errors
///
/// With the first rule that it breaks.
pub fn check_alone(transaction: &Transaction) -> Result<(), Invalid> {
    require(!transaction.input.is_empty(), Invalid::Malformed)?;
    require(!transaction.output.is_empty(), Invalid::NoOutputs)?;
    require(transaction.base_size() <= MAX_BASE_BYTES, Invalid::Oversize)?;
    let mut total = 0;
    for (output, value) in transaction.output.iter().map(|out| out.value.to_sat()).enumerate() {
        require(value.cast_signed() >= 0, Invalid::NegativeAmount { output })?;
        require(value <= MAX_MONEY, Invalid::AmountTooLarge { output })?;
        total += value;
        require(total <= MAX_MONEY, Invalid::TotalTooLarge)?;
    }
    let mut seen = HashSet::with_capacity(transaction.input.len());
    for outpoint in transaction.input.iter().map(|input| input.previous_output) {
        require(seen.insert(outpoint), Invalid::DuplicateInput { outpoint })?;
    }
    if transaction.is_coinbase() {
        require((2..=100).contains(&transaction.input[0].script_sig.len()), Invalid::Coinbase)
    } else {
        require(!seen.iter().any(|outpoint| outpoint.is_null()), Invalid::NullInput)
    }
}

/// The fee and the virtual size of a transaction that has passed [`check_alone`], if its inputs
/// cover its outputs and are fit to relay.
pub(super) fn price(transaction: &Transaction, spent: &[TxOut]) -> Result<(u64, u32), Invalid> {
    let sum = |outputs: &[TxOut]| {
        outputs.iter().fold(0u64, |sum, output| sum.saturating_add(output.value.to_sat()))
    };
    let (inputs, outputs) = (sum(spent), sum(&transaction.output));
    require(inputs <= MAX_MONEY, Invalid::InputsTooLarge)?;
    let fee = inputs.checked_sub(outputs).ok_or(Invalid::Overspend { inputs, outputs })?;

    standard::check_inputs(transaction, spent)?;
    let by_outpoint: HashMap<_, _> =
        transaction.input.iter().map(|input| input.previous_output).zip(spent).collect();
    let sigops =
        transaction.total_sigop_cost(|outpoint| by_outpoint.get(outpoint).copied().cloned());
    require(sigops <= MAX_STANDARD_SIGOPS, Invalid::TooManySigops)?;
    let weight = transaction.weight().to_wu().max(sigops as u64 * WEIGHT_PER_SIGOP);
    Ok((fee, weight.div_ceil(4) as u32))
}
