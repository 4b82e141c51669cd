//! `/rest/spenttxouts` for blocks whose undo data is gone, as electrs asks for it.

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use bitcoin::consensus::serialize;
use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Block, BlockHash, ScriptBuf};
use futures::future::join_all;

use crate::bitcoind::{Core, pruned};
use crate::made::{Made, anyone, coin, pay, spent_by};
use crate::support::{Answer, Dsn, chain, until};

/// The status, the content type and the SHA-256 of each answer that Core 31.99 gave.
const RECORDED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/spenttxouts.tsv");

fn path(hash: BlockHash, form: &str) -> String {
    format!("/rest/spenttxouts/{hash}{form}")
}

/// Asks until the answer is no longer 503, as electrs does.
async fn ask(dsn: &Dsn, path: &str) -> Answer {
    let mut answer = Answer::bare(503);
    until(path, async || {
        answer = dsn.get(path).await;
        answer.status != 503
    })
    .await;
    answer
}

async fn check(dsn: &Dsn, chain: &Made, height: usize) {
    let answer = ask(dsn, &path(chain.at(height).block_hash(), ".bin")).await;
    let near = chain.blocks[height.saturating_sub(101)..height].iter();
    assert_eq!(answer.body, spent_by(chain.at(height), near), "{height}: {}", answer.text());
}

fn trading(height: usize) -> Made {
    let mut chain = Made::new();
    chain.grow_to(100);
    chain.trade_to(height);
    chain
}

/// Its last block spends outputs of no value, with no script, and with the longest that can be spent,
/// and has over 252 inputs in one transaction.
fn odd_chain() -> Vec<Block> {
    let mut chain = trading(102);
    let push = [&[0x4d, 0x08, 0x02][..], &[7; 520]].concat();
    let longest = [push.repeat(19), vec![0x51; 63]].concat();
    let mut outputs = vec![(0, anyone()), (5, ScriptBuf::new()), (7, longest.into())];
    outputs.extend((0..300).map(|sats| (sats, anyone())));
    let spendable = outputs.len() as u32;
    outputs.extend([(9, vec![0x6a].into()), (11, vec![0x51; 10_001].into())]);
    let source = pay(coin(&chain.at(3).txdata[0], 0), &outputs);
    let mut sweep = pay(coin(&source, 0), &[(0, anyone())]);
    let input = |vout| bitcoin::TxIn {
        previous_output: coin(&source, vout),
        script_sig: anyone(),
        ..Default::default()
    };
    sweep.input = (0..spendable).map(input).collect();
    chain.mine(vec![source.clone()]);
    chain.mine(vec![sweep]);
    chain.blocks
}

/// With `BITCOIND_EXE` it checks the record against Core too, and with `DSN_RECORD` writes it anew.
#[tokio::test(flavor = "multi_thread")]
async fn every_form_has_the_bytes_that_core_gave() {
    let (mut ours, mut cores) = (String::new(), String::new());
    let line = |path: &str, Answer { status, content_type, body }| {
        format!(
            "{path}\t{status}\t{}\t{}\n",
            content_type.unwrap_or_default(),
            sha256::Hash::hash(&body)
        )
    };
    for blocks in [chain(6, 0).1, odd_chain()] {
        let dsn = Dsn::archive().reporting_unpruned().start().await;
        dsn.add(&blocks).await;
        let hashes = blocks[blocks.len() - 6..].iter().map(Block::block_hash);
        let hashes = hashes.chain([dsn.id_at(0).hash, BlockHash::all_zeros()]);
        let mut paths = Vec::from_iter(
            hashes.flat_map(|it| [".bin", ".hex", ".json"].map(|form| path(it, form))),
        );
        paths.extend([path(dsn.id_at(1).hash, ""), "/rest/spenttxouts/beef.bin".into()]);
        for path in &paths {
            ours += &line(path, ask(&dsn, path).await);
        }
        if std::env::var_os("BITCOIND_EXE").is_some() {
            let core = Core::with(&["-rest"]).await;
            core.submit(&blocks).await;
            for path in &paths {
                cores += &line(path, core.get(path).await);
            }
        }
    }
    if std::env::var_os("DSN_RECORD").is_some() && !cores.is_empty() {
        fs::write(RECORDED, &cores).unwrap();
    }
    let recorded = fs::read_to_string(RECORDED).unwrap();
    assert!(cores.is_empty() || cores == recorded);
    assert_eq!(ours.lines().count(), recorded.lines().count());
    ours.lines().zip(recorded.lines()).for_each(|(ours, recorded)| assert_eq!(ours, recorded));
}

#[tokio::test(flavor = "multi_thread")]
async fn electrs_indexes_a_bitcoind_that_was_pruned_before_the_node_came() {
    let mut chain = trading(130);
    (0..30).for_each(|_| chain.mine_ballast(Vec::new()));
    chain.grow_to(460);
    let (core, dsn, archive) = pruned(&chain.blocks, Dsn::seat(0, 4)).await;
    let refused = core.get(&path(chain.at(120).block_hash(), ".bin")).await;
    assert!(refused.text().ends_with("undo not available\r\n"), "{refused:?}");
    assert!(dsn.node.status().replays.is_empty() && !dsn.path("replay").exists());

    // These are its requests, in its order.
    let genesis = dsn.id_at(0).hash;
    assert_eq!(dsn.get("/rest/blockhashbyheight/0.bin").await.body, serialize(&genesis));
    let block = dsn.get(&format!("/rest/block/{genesis}.bin")).await.body;
    assert_eq!(dsn.get(&path(genesis, ".bin")).await.body, [1, 0][..]);
    let part = format!("/rest/blockpart/{genesis}.bin?offset=0&size={}", block.len());
    assert_eq!(dsn.get(&part).await.body, block);
    assert_eq!(dsn.get(&format!("/rest/headers/1001/{genesis}.bin")).await.body.len(), 461 * 80);
    let before = archive.node.status().uploaded_bytes;
    for batch in Vec::from_iter(1..=460).chunks(10) {
        join_all(batch.iter().rev().map(async |&height| {
            let block = format!("/rest/block/{}.bin", chain.at(height).block_hash());
            assert_eq!(ask(&dsn, &block).await.body, serialize(chain.at(height)));
            check(&dsn, &chain, height).await;
        }))
        .await;
    }
    assert!(archive.node.status().uploaded_bytes > before);
    let [replay] = &dsn.node.status().replays[..] else { panic!("one indexer took two tables") };
    assert!(
        replay.height >= replay.goal && replay.goal > 140 && replay.error.is_none(),
        "{replay:?}"
    );
    assert!(dsn.node.status().cache_bytes < 100_000, "the walk has filled the cache");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_result_that_cannot_be_had_yet_is_a_503_and_a_named_problem() {
    let (chain, dsn) = (trading(120), Dsn::archive().reporting_unpruned().start().await);
    dsn.add(&chain.blocks[..110]).await;
    dsn.node.add_headers(chain.blocks[110..].iter().map(|it| it.header).collect()).await.unwrap();
    let answer = dsn.get(&path(chain.at(115).block_hash(), ".bin")).await;
    assert_eq!(answer.status, 503);
    assert!(answer.text().contains("has reached block 110"), "{answer:?}");
    dsn.wait(|it| {
        it.problems.iter().any(|it| it.code == "replay-stalled" && it.message.contains("111"))
    })
    .await;
    dsn.add(&chain.blocks[110..]).await;
    check(&dsn, &chain, 115).await;
    dsn.wait(|it| it.problems.iter().all(|it| it.code != "replay-stalled")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replay_goes_on_after_a_restart_and_a_second_indexer_gets_its_own() {
    let (chain, dsn) = (trading(2500), Dsn::archive().reporting_unpruned().start().await);
    dsn.add(&chain.blocks).await;
    check(&dsn, &chain, 2200).await;
    let dsn = dsn.stop().await.start().await;
    dsn.wait(|it| it.replays.iter().any(|it| it.height >= 2200 && it.disk_bytes > 0)).await;
    // electrs goes back to where it last saved.
    for height in [1201, 2200, 2480] {
        check(&dsn, &chain, height).await;
    }
    assert_eq!(dsn.node.status().replays.len(), 1);

    for height in 101..140 {
        tokio::join!(check(&dsn, &chain, height), check(&dsn, &chain, 2360 + height));
    }
    let heights = Vec::from_iter(dsn.node.status().replays.iter().map(|it| it.height));
    assert!(matches!(heights[..], [2499..=2500, 139..1000]), "{heights:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reorganisation_is_taken_back_and_a_deeper_one_starts_the_replay_again() {
    let (first, mut dsn) = (trading(420), Dsn::archive().reporting_unpruned().start().await);
    dsn.add(&first.blocks).await;
    check(&dsn, &first, 420).await;
    dsn = dsn.stop().await.start().await;

    // The rival spends the same rewards in another way.
    let mut second = first.fork(410);
    second.trade_to(425);
    dsn.add(&second.blocks[410..]).await;
    for height in 409..=425 {
        check(&dsn, &second, height).await;
    }
    // electrs reads a stale block once more, to take it out of its index.
    check(&dsn, &first, 415).await;

    let mut third = second.fork(105);
    third.trade_to(430);
    dsn.add(&third.blocks[105..]).await;
    for height in [430, 106, 105] {
        check(&dsn, &third, height).await;
    }
    let never = dsn.get(&path(first.at(110).block_hash(), ".bin")).await;
    assert!(never.status == 404 && never.text().contains("not on the best chain"), "{never:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spend_of_nothing_is_never_answered() {
    let (mut chain, dsn) = (trading(101), Dsn::archive().reporting_unpruned().start().await);
    chain.mine(vec![pay(coin(&chain.at(1).txdata[0], 0), &[(1, anyone())])]);
    dsn.add(&chain.blocks).await;
    let answer = dsn.get(&path(chain.tip().block_hash(), ".bin")).await;
    assert_eq!(answer.status, 503, "{answer:?}");
    dsn.warns_of("this chain is not valid").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_table_is_made_again_and_an_unused_one_is_removed() {
    let (chain, dsn) = (trading(400), Dsn::archive().reporting_unpruned().start().await);
    dsn.add(&chain.blocks).await;
    check(&dsn, &chain, 400).await;
    let (table, setup) = (dsn.path("replay/0"), dsn.stop().await);
    let (mut folders, mut damaged) = (vec![table.clone()], 0);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(&folder).unwrap().map(|it| it.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if folder.ends_with("tables") && path.metadata().unwrap().len() > 20_000 {
                let mut bytes = fs::read(&path).unwrap();
                let half = bytes.len() / 2;
                bytes[..half].iter_mut().step_by(100).for_each(|byte| *byte ^= 1);
                damaged += fs::write(path, bytes).iter().count();
            }
        }
    }
    assert!(damaged > 0);
    let dsn = setup.start().await;
    for height in 101..=400 {
        check(&dsn, &chain, height).await;
    }

    let mut setup = dsn.stop().await;
    for (days, stays) in [(13, true), (15, false)] {
        let used = SystemTime::now() - Duration::from_secs(days * 24 * 3600);
        File::create(table.join("used")).unwrap().set_modified(used).unwrap();
        let dsn = setup.start().await;
        until("the table's review", async || {
            table.exists() == stays && dsn.node.status().replays.len() == usize::from(stays)
        })
        .await;
        setup = dsn.stop().await;
    }
}
