use std::collections::HashMap;

use bitcoin::consensus::deserialize;
use bitcoin::opcodes::Opcode;
use bitcoin::script::Builder;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxOut};
use dsn_chain::{Invalid, Network, ScriptFlags, check_alone, check_scripts};
use serde_json::Value;

use crate::data;

const FLAGS: [(&str, u32); 7] = [
    ("P2SH", 1 << 0),
    ("DERSIG", 1 << 2),
    ("NULLDUMMY", 1 << 4),
    ("CHECKLOCKTIMEVERIFY", 1 << 9),
    ("CHECKSEQUENCEVERIFY", 1 << 10),
    ("WITNESS", 1 << 11),
    ("TAPROOT", 1 << 17),
];

fn flag(name: &str) -> Option<u32> {
    FLAGS.iter().find(|(known, _)| *known == name).map(|(_, bit)| *bit)
}

fn all_flags() -> u32 {
    FLAGS.iter().map(|(_, bit)| bit).sum()
}

/// Reads a script in the notation of Bitcoin Core's test vectors.
fn assemble(text: &str) -> ScriptBuf {
    let word = |word: &str| match (word.strip_prefix("0x"), word.parse()) {
        (Some(digits), _) => hex::decode(digits).unwrap(),
        (None, Ok(number)) => Builder::new().push_int(number).into_bytes(),
        (None, Err(_)) => {
            let name = match word.trim_start_matches("OP_") {
                "CHECKLOCKTIMEVERIFY" => "OP_CLTV".to_owned(),
                "CHECKSEQUENCEVERIFY" => "OP_CSV".to_owned(),
                other => format!("OP_{other}"),
            };
            vec![(0..=255).find(|&byte| Opcode::from(byte).to_string() == name).expect(word)]
        }
    };
    text.split_whitespace().flat_map(word).collect::<Vec<u8>>().into()
}

/// The cases in a file: the spent outputs, the transaction, and the names of some flags.
fn vectors(name: &str) -> Vec<Value> {
    let all: Vec<Value> = serde_json::from_slice(&data::read(&format!("vectors/{name}"))).unwrap();
    all.into_iter().filter(|case| case[0].is_array()).collect()
}

fn run(case: &Value, bits: u32) -> Result<(), Invalid> {
    let transaction: Transaction =
        deserialize(&data::unhex(&case[1])).map_err(|_| Invalid::Malformed)?;
    check_alone(&transaction)?;
    let coin = |coin: &Value| {
        let txid = coin[0].as_str().unwrap().parse().unwrap();
        let value = Amount::from_sat(coin[3].as_u64().unwrap_or(0));
        let output = TxOut { value, script_pubkey: assemble(coin[2].as_str().unwrap()) };
        (OutPoint { txid, vout: coin[1].as_i64().unwrap() as u32 }, output)
    };
    let coins: HashMap<_, _> = case[0].as_array().unwrap().iter().map(coin).collect();
    let spent: Vec<_> =
        transaction.input.iter().map(|input| coins[&input.previous_output].clone()).collect();
    check_scripts(&transaction, &spent, ScriptFlags::from_bits(bits).unwrap())
}

#[test]
fn taproot_binds_from_its_activation_block() {
    let at = |height| ScriptFlags::at(Network::Mainnet, height);
    assert_eq!(Some(at(709_632)), ScriptFlags::from_bits(all_flags()));
    assert_eq!(Some(at(709_631)), ScriptFlags::from_bits(all_flags() - flag("TAPROOT").unwrap()));
    assert_eq!(ScriptFlags::from_bits(flag("WITNESS").unwrap()), None);
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn cores_valid_vectors_pass() {
    let cases = vectors("tx_valid.json");
    for case in &cases {
        // These name the flags to leave out. One that passes with policy flags passes without.
        let excluded: u32 = case[2].as_str().unwrap().split(',').filter_map(flag).sum();
        assert_eq!(run(case, all_flags() - excluded), Ok(()), "{case}");
    }
    assert_eq!(cases.len(), 121);
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn cores_invalid_vectors_fail_where_they_use_only_consensus_flags() {
    let mut checked = 0;
    for case in vectors("tx_invalid.json") {
        let names = case[2].as_str().unwrap();
        let bits = match names {
            "NONE" | "BADTX" => Some(0),
            _ => names.split(',').map(flag).sum(),
        };
        if let Some(bits) = bits {
            let reason = run(&case, bits).expect_err(&case.to_string());
            assert_eq!(matches!(reason, Invalid::Script { .. }), names != "BADTX", "{case}");
            checked += 1;
        }
    }
    assert_eq!(checked, 79);
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn taproot_signatures_cover_every_spent_amount() {
    let file: Value =
        serde_json::from_slice(&data::read("vectors/bip341_wallet_vectors.json")).unwrap();
    let case = &file["keyPathSpending"][0];
    let transaction = deserialize(&data::unhex(&case["auxiliary"]["fullySignedTx"])).unwrap();
    let mut spent: Vec<_> = (case["given"]["utxosSpent"].as_array().unwrap().iter())
        .map(|coin| TxOut {
            value: Amount::from_sat(coin["amountSats"].as_u64().unwrap()),
            script_pubkey: data::unhex(&coin["scriptPubKey"]).into(),
        })
        .collect();
    let flags = ScriptFlags::at(Network::Mainnet, 800_000);
    assert_eq!(check_scripts(&transaction, &spent, flags), Ok(()));
    assert!(check_scripts(&transaction, &spent[1..], flags).is_err());
    spent[8].value += Amount::ONE_SAT;
    assert_eq!(check_scripts(&transaction, &spent, flags), Err(Invalid::Script { input: 0 }));
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn every_real_input_passes_under_its_heights_rules() {
    let mut inputs = 0;
    for stem in data::stems("spent") {
        let block: bitcoin::Block =
            deserialize(&data::read(&format!("blocks/{stem}.bin"))).unwrap();
        let flags = ScriptFlags::at(Network::Mainnet, stem.parse().unwrap());
        let lines = data::json_lines(&format!("spent/{stem}.jsonl"));
        let mut coins = lines.iter().map(|line| data::coin(line).1);
        for transaction in &block.txdata[1..] {
            let spent: Vec<_> = coins.by_ref().take(transaction.input.len()).collect();
            let result =
                check_alone(transaction).and_then(|()| check_scripts(transaction, &spent, flags));
            assert_eq!(result, Ok(()), "{} in block {stem}", transaction.compute_txid());
            inputs += spent.len();
        }
        assert!(coins.next().is_none());
    }
    println!("{inputs} inputs");
    assert!(inputs > 25_000);
}
