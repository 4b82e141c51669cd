//! Relay policy on scripts. Each expected reason is Bitcoin Core's.

use bitcoin::hashes::Hash;
use bitcoin::script::{Builder, PushBytesBuf};
use bitcoin::{OutPoint, ScriptBuf, Transaction, Witness};
use dsn_chain::Verdict;

use crate::made::{Chain, output, spend};

/// The input passed the policy, and went on to fail for want of a real signature.
const SCRIPT_RAN: &str = "mempool-script-verify-flag-failed";
const ODD_INPUT: &str = "bad-txns-nonstandard-inputs";
const ODD_WITNESS: &str = "bad-witness-nonstandard";

fn script(hex: &str) -> ScriptBuf {
    ScriptBuf::from_hex(hex).unwrap()
}

fn push(bytes: &[u8]) -> ScriptBuf {
    Builder::new().push_slice(PushBytesBuf::try_from(bytes.to_vec()).unwrap()).into_script()
}

fn reason(chain: &Chain, transaction: &Transaction) -> &'static str {
    match chain.verdict(&chain.ledger(9), transaction) {
        Verdict::Valid { .. } => "valid",
        Verdict::Invalid(reason) => reason.code(),
        Verdict::Unknown(reason) => panic!("{reason}"),
    }
}

/// The verdict on spending `count` outputs with one script, all in the same way.
fn spending(count: u32, lock: &ScriptBuf, script_sig: &ScriptBuf, items: &[&[u8]]) -> &'static str {
    let mut chain = Chain::new(None);
    let nowhere = OutPoint { txid: Hash::all_zeros(), vout: 0 };
    let mut funding = spend(&[nowhere], &vec![1_000_000; count as usize]);
    funding.output.iter_mut().for_each(|output| output.script_pubkey = lock.clone());
    let coins: Vec<_> = (0..count).map(|vout| output(&funding, vout)).collect();
    chain.mine(&[funding]);
    let mut payment = spend(&coins, &[900_000]);
    for input in &mut payment.input {
        (input.script_sig, input.witness) = (script_sig.clone(), Witness::from_slice(items));
    }
    reason(&chain, &payment)
}

#[test]
fn outputs_are_standard_as_in_core() {
    let mut chain = Chain::new(None);
    let mut payment = spend(&chain.fund(1), &[100_000, 100_000]);
    let key = format!("2102{}", "11".repeat(32));
    for (hex, expected) in [
        (format!("{key}ac"), "valid"),
        (format!("51{}53ae", key.repeat(3)), "valid"),
        ("6a0100514f".into(), "valid"),
        ("51024e73".into(), "valid"),
        (format!("5220{}", "11".repeat(32)), "valid"),
        (format!("51{}54ae", key.repeat(4)), "scriptpubkey"),
        (format!("514d8813{}51ae", "02".repeat(5000)), "scriptpubkey"),
        (format!("51{}51ae", "0100".repeat(257)), "scriptpubkey"),
        ("6a76".into(), "scriptpubkey"),
        (format!("2105{}ac", "11".repeat(32)), "scriptpubkey"),
        (format!("0015{}", "11".repeat(21)), "scriptpubkey"),
    ] {
        payment.output[1].script_pubkey = script(&hex);
        assert_eq!(reason(&chain, &payment), expected, "{hex:.80}");
    }
}

#[test]
fn inputs_are_standard_as_in_core() {
    let (none, anyone) = (ScriptBuf::new(), script("51"));
    let wrapped = |redeem: &ScriptBuf, count, before: &str| {
        let script_sig = script(&format!("{before}{}", push(redeem.as_bytes()).to_hex_string()));
        spending(count, &redeem.to_p2sh(), &script_sig, &[])
    };
    assert_eq!(wrapped(&anyone, 1, ""), "valid");
    assert_eq!(wrapped(&anyone, 1, "61"), "scriptsig-not-pushonly");
    let padding = |bytes| push(&vec![7; bytes]).to_hex_string();
    assert_eq!(wrapped(&anyone, 1, &padding(1645)), SCRIPT_RAN);
    assert_eq!(wrapped(&anyone, 1, &padding(1646)), "scriptsig-size");

    // The signature checks stand in a branch that is not taken.
    let checks = |count| script(&format!("0063{}6851", "ac".repeat(count)));
    assert_eq!(wrapped(&checks(15), 1, ""), "valid");
    assert_eq!(wrapped(&checks(16), 1, ""), ODD_INPUT);
    assert_eq!(wrapped(&checks(10), 250, ""), "valid");
    assert_eq!(wrapped(&checks(10), 251, ""), ODD_INPUT);

    for lock in [anyone.clone(), anyone.to_p2sh(), script(&format!("5220{}", "11".repeat(32)))] {
        assert_eq!(spending(1, &lock, &none, &[]), ODD_INPUT, "{lock}");
    }
}

#[test]
fn witnesses_are_standard_as_in_core() {
    let (none, anyone, anchor) = (ScriptBuf::new(), script("51"), script("51024e73"));
    assert_eq!(spending(1, &anchor, &none, &[]), "valid");
    assert_eq!(spending(1, &anchor, &none, &[&[1]]), ODD_WITNESS);
    assert_eq!(spending(1, &anyone.to_p2sh(), &push(&[0x51]), &[&[1]]), ODD_WITNESS);

    let program = anyone.to_p2wsh();
    for (lock, script_sig) in [(&program, &none), (&program.to_p2sh(), &push(program.as_bytes()))] {
        for (over, expected) in [(0, SCRIPT_RAN), (1, ODD_WITNESS)] {
            let with = |items: &[&[u8]]| spending(1, lock, script_sig, items);
            assert_eq!(with(&[&vec![0x51; 3600 + over]]), expected);
            assert_eq!(with(&[&vec![1; 80 + over], &[0x51]]), expected);
            assert_eq!(with(&vec![&[0x51][..]; 101 + over]), expected);
        }
    }

    let taproot = script(&format!("5120{}", "11".repeat(32)));
    let with = |items: &[&[u8]]| spending(1, &taproot, &none, items);
    assert_eq!(with(&[&[0x50; 64]]), SCRIPT_RAN);
    assert_eq!(with(&[&[1; 64], &[0x50]]), ODD_WITNESS);
    assert_eq!(with(&[&[1; 80], &[0x51; 999], &[0xc1; 33]]), SCRIPT_RAN);
    assert_eq!(with(&[&[1; 81], &[0x51], &[0xc1; 33]]), ODD_WITNESS);
    assert_eq!(with(&[&[1; 81], &[0x51], &[0xc2; 33]]), SCRIPT_RAN);
}
