use bitcoin::absolute::LockTime;
use bitcoin::{Sequence, TxOut};
use dsn_chain::{ChainView, Invalid, Unknown, Verdict};

use crate::data;
use crate::made::{Chain, spend};

#[test]
fn an_input_older_than_the_window_is_unknown_unless_another_is_bad() {
    let mut chain = Chain::new(None);
    let (old, young) = (chain.fund(1)[0], chain.fund(2));
    chain.mine(&[spend(&young[..1], &[5])]);
    let ledger = chain.ledger(2);
    let unknown = Unknown::OutsideWindow { outpoint: old, window_start: 2 };
    assert_eq!(chain.verdict(&ledger, &spend(&[old, young[1]], &[999])), Verdict::Unknown(unknown));
    let spent = Invalid::Spent { outpoint: young[0], height: 3 };
    assert!(!spent.blames_sender());
    assert_eq!(chain.verdict(&ledger, &spend(&[old, young[0]], &[999])), Verdict::Invalid(spent));

    let junk = ledger.check(b"junk", &chain);
    assert_eq!((junk.txid, junk.verdict), (None, Verdict::Invalid(Invalid::Malformed)));
}

#[test]
fn more_signature_checks_than_are_relayed_are_refused() {
    let mut chain = Chain::new(None);
    let mut heavy = spend(&chain.fund(1), &[1000]);
    let multisig = [&[0x51, 33, 2][..], &[1; 32], &[0x51, 0xae]].concat();
    heavy.output = vec![TxOut { script_pubkey: multisig.into(), ..heavy.output[0] }; 201];
    let ledger = chain.ledger(1);
    assert_eq!(chain.verdict(&ledger, &heavy), Verdict::Invalid(Invalid::TooManySigops));
    heavy.output.pop();
    assert_eq!(chain.verdict(&ledger, &heavy), Verdict::Valid { fee: 800_000, vsize: 80_000 });
}

#[test]
fn lock_times_that_hang_on_blocks_before_the_checkpoint_are_unknown() {
    let mut whole = Chain::new(None);
    (0..20).for_each(|_| drop(whole.mine(&[])));
    let coins = whole.fund(1);
    let base = whole.block(21).unwrap();
    let mut chain = Chain::new(Some(base.id()));
    chain.add(&base);

    let mut absolute = spend(&coins, &[990_000]);
    absolute.input[0].sequence = Sequence::ENABLE_LOCKTIME_NO_RBF;
    absolute.lock_time = LockTime::from_consensus(base.header().time - 1);
    let mut relative = spend(&coins, &[990_000]);
    relative.input[0].sequence = Sequence::from_512_second_intervals(1);
    let unknown = Verdict::Unknown(Unknown::BeforeCheckpoint);
    assert_eq!(chain.verdict(&chain.ledger(99), &absolute), unknown);

    (0..5).for_each(|_| drop(chain.mine(&[])));
    assert!(matches!(chain.verdict(&chain.ledger(99), &absolute), Verdict::Valid { .. }));
    assert_eq!(chain.verdict(&chain.ledger(99), &relative), unknown);
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn verdicts_agree_with_bitcoin_cores_for_every_window() {
    let mut chain = Chain::new(None);
    data::core_blocks("chain").iter().for_each(|block| chain.add(block));
    let cases = data::json_lines("core/tx-verdicts.jsonl");
    assert_eq!(cases.len(), 83);
    for window in [1, 10, 100, 410] {
        let ledger = chain.ledger(window);
        let mut tally = [0; 3];
        for case in &cases {
            let core = case["result"].get(0).unwrap_or(&case["result"]);
            let judgement = ledger.check(&data::unhex(&case["hex"]), &chain);
            let label = format!("{} in a window of {window}: {judgement:?}", case["name"]);
            assert_eq!(core["txid"], judgement.txid.unwrap().to_string());
            let inside = (case["input_heights"].as_array().unwrap().iter()).all(|height| {
                height.as_u64().is_some_and(|height| height + u64::from(window) > 409)
            });
            match judgement.verdict {
                Verdict::Valid { fee, vsize } => {
                    tally[0] += 1;
                    assert!(case["in_block"] == "valid" && inside, "{label}");
                    if core["allowed"] == true {
                        let core_fee = (core["fees"]["base"].as_f64().unwrap() * 1e8).round();
                        assert_eq!(
                            (fee, &core["vsize"]),
                            (core_fee as u64, &vsize.into()),
                            "{label}"
                        );
                    }
                }
                Verdict::Invalid(reason) => {
                    tally[1] += 1;
                    // Core renames this one in `testmempoolaccept`.
                    let code =
                        reason.code().replace("bad-txns-inputs-missingorspent", "missing-inputs");
                    let expected = core["reject-reason"].as_str().unwrap_or("allowed");
                    assert!(expected.starts_with(&code), "{label}, not {expected}");
                    assert!(!reason.blames_sender() || case["in_block"] != "valid", "{label}");
                }
                Verdict::Unknown(_) => {
                    tally[2] += 1;
                    assert!(window < 410 && !(inside && core["allowed"] == true), "{label}");
                }
            }
        }
        println!("window {window}: valid, invalid, unknown = {tally:?}");
    }
}
