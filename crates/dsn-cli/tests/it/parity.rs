//! Swarms with parity nodes.

use std::{
    fs,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use bytes::Bytes;
use dsn_policy::SectorSet;
use dsn_recovery::liar::{self, Lying};
use dsn_wire::RecoveryRequest;
use prost::Message;
use serde_json::json;
use tokio::sync::watch;

use crate::{
    chains::{Chain, REGTEST, read_records},
    harness::{
        Node, Swarm, assert_recovers, data, fail, rechain::rechain, succeed, total, wait_for,
    },
    impostor::{Blocks, Frame, Impostor, RECOVERY, advert_of, banned},
};

const QUARTER: &str = "--factor 4 --window 1 --min-copies 1";

fn join_parity(swarm: &mut Swarm, count: usize, tip: u32) {
    let first = swarm.dsns.len();
    swarm.join(count, |number| format!("{QUARTER} --placement parity --seat {}", number - first));
    for node in swarm.live() {
        node.wait(|it| {
            it["synced"] == true
                && it["tip"]["height"] == tip
                && it["coverage"]["parity_holders"] == count
        });
    }
}

fn survives_the_loss_of_most(file: &Path) {
    let blocks = read_records(file);
    let tip = blocks.len() as u32;
    let all = format!("1..{tip}");
    let mut swarm = Swarm::seed(REGTEST, file, tip);
    swarm.join(4, |seat| format!("{QUARTER} --seat {seat}"));
    let advice = swarm.dsns[0].wait(|it| it["coverage"]["min_copies"] == 1);
    assert_eq!(advice["coverage"]["next_node"]["placement"], "parity");
    join_parity(&mut swarm, 12, tip);
    swarm.live().for_each(|node| _ = node.wait(|it| it["coverage"]["tolerates"] == 9));
    assert!(succeed(swarm.dsns[0].command("status")).contains("any 9 DSN(s) can fail"));
    let reports = assert_recovers(swarm.client(&format!("{all} --strategy parity")), 1, &blocks);
    assert!(total(&reports, "pieces") >= 256.0 && total(&reports, "codewords") == 0.0);

    swarm.archive.kill();
    [0, 4, 5, 7, 8, 10, 11, 13, 15].into_iter().for_each(|at| swarm.dsns[at].kill());
    let status = swarm.dsns[1]
        .wait(|it| it["coverage"]["holders"] == 3 && it["coverage"]["parity_holders"] == 4);
    assert!(
        !status["warnings"].to_string().contains("hole")
            && status["at_risk_blocks"].as_u64() > Some(0),
        "{status}"
    );
    assert_recovers(swarm.client(&all), 1, &blocks);

    (1..4).for_each(|at| swarm.dsns[at].kill());
    assert_recovers(swarm.client(&all), 1, &blocks);
    let largest = (1..tip).max_by_key(|height| blocks[*height as usize - 1].len()).unwrap();
    let block: bitcoin::Block =
        bitcoin::consensus::deserialize(&blocks[largest as usize - 1]).unwrap();
    let wanted = block.txdata.last().unwrap();
    let found =
        succeed(swarm.dsns[6].command(&format!("tx {} --block {largest}", wanted.compute_txid())));
    assert!(found.contains(&bitcoin::consensus::encode::serialize_hex(wanted)));

    // It is the only holder of sectors, and must end with exactly its own, so it has no room for more.
    swarm.join(1, |_| format!("{QUARTER} --seat 2 --max-share 1/4"));
    let newcomer = swarm.dsns.last_mut().unwrap();
    newcomer.wait_synced(tip);
    newcomer.stop();
    let chain = Blocks::after_genesis(&blocks);
    let share: SectorSet = (512..768).collect();
    crate::contents::Contents::of(&newcomer.dir(), &[&chain]).assert_complete(&chain, share, 1);

    swarm.dsns[6].kill();
    assert!(fail(swarm.client(&format!("{largest} --strategy parity"))).contains("of the 256"));
}

#[test]
fn generated_blocks_survive_the_loss_of_most_of_the_swarm() {
    let mut chain = Chain::new(161, 2, 1100);
    chain.mine(1, 10);
    survives_the_loss_of_most(chain.file().path());
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn blocks_of_every_era_survive_the_loss_of_most_of_the_swarm() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let paths = fs::read_dir(data("blocks")).unwrap().map(|entry| entry.unwrap().path());
    rechain(file.path(), &paths.map(|path| fs::read(path).unwrap()).collect::<Vec<_>>(), 1);
    survives_the_loss_of_most(file.path());
}

/// A peer that claims a parity seat of factor 4, and tells this lie about it.
fn liar(lying: Lying, seat: u16, blocks: &Blocks) -> Impostor {
    liar_that_sends(lying, seat, blocks, |_, response| Frame::Whole(response))
}

/// The same, with each request and its response passed through `send`.
fn liar_that_sends(
    lying: Lying,
    seat: u16,
    blocks: &Blocks,
    send: impl Fn(Bytes, Bytes) -> Frame + Send + Sync + 'static,
) -> Impostor {
    let (mut advert, library) =
        (advert_of(seat * 64..=seat * 64 + 63, blocks.tip()), blocks.clone());
    advert.pieces = std::mem::take(&mut advert.sectors);
    let own = advert.pieces[0].sectors.clone();
    advert.parity_claim =
        Some(dsn_wire::Claim { claimed: own.clone(), own, max_sectors: 64, movable: false });
    Impostor::new().advertising(advert).answering(move |protocol, request| match protocol {
        RECOVERY => liar::serve(lying, request.clone(), &library, 0)
            .map_or(Frame::Silence, |response| send(request, response)),
        _ => Frame::Silence,
    })
}

fn four_parity_nodes(chain: &Chain) -> Swarm {
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    join_parity(&mut swarm, 4, chain.tip());
    swarm
}

#[test]
fn four_honest_holders_among_sixteen_suffice_and_only_liars_are_banned() {
    let mut chain = Chain::new(162, 4, 300);
    chain.mine(1, 0);
    let (mut swarm, blocks, tip) = (four_parity_nodes(&chain), Blocks::of(&chain), chain.tip());
    // It has no room for repairs, which could get every liar banned before a recovery asks one.
    swarm.join(1, |_| format!("{QUARTER} --seat 0 --max-share 1/4"));
    swarm.dsns[4].wait_synced(tip);
    swarm.archive.kill();
    let asker = &swarm.dsns[4];
    let mixed =
        [Lying::WrongPayload, Lying::ShortPieces, Lying::WrongLength, Lying::ForgedEncoding];
    let recover = || {
        let command = asker.command(&format!("recover {} --strategy parity", tip - 1));
        assert_recovers(command, tip - 1, &chain.blocks[tip as usize - 2..tip as usize - 1]);
    };
    for (lies, prompt) in [(&mixed[..], true), (&[Lying::ForgedEncoding], true), (&mixed, false)] {
        let (gate, seats) = (watch::Sender::new(prompt), (4..16).zip(lies.iter().cycle()));
        let join = |(seat, lie): (u16, &Lying)| {
            let has_lied = Arc::new(AtomicBool::new(false));
            let (flag, gate) = (has_lied.clone(), gate.subscribe());
            let send = move |request: Bytes, response| {
                // Audits also ask about small blocks, where not every one of these lies shows.
                let queries = RecoveryRequest::decode(request).unwrap().queries;
                flag.fetch_or(queries[0].height == tip - 1, Ordering::Relaxed);
                Frame::Gated(response, gate.clone())
            };
            (liar_that_sends(*lie, seat, &blocks, send).joining(asker), has_lied)
        };
        let liars: Vec<_> = seats.map(join).collect();
        let asked = || liars.iter().filter(|it| it.1.load(Ordering::Relaxed)).map(|it| it.0.id());
        // Who is asked first is a matter of chance, so this goes on until some have been.
        wait_for(|| {
            recover();
            asked().next().ok_or("no liar was asked".to_owned())
        });
        // Those that were held back answer only now, when the block is whole.
        gate.send_replace(true);
        wait_for(|| {
            let banned = banned(asker);
            let free: Vec<_> = asked().filter(|it| !banned.contains(it)).collect();
            free.is_empty().then_some(()).ok_or(format!("{free:?} lied and are not banned"))
        });
    }
    let honest: Vec<_> = swarm.live().map(crate::impostor::peer_id).collect();
    assert!(swarm.live().flat_map(banned).all(|it| !honest.contains(&it)));
}

#[test]
fn parity_nodes_take_free_seats_refill_a_lost_sector_and_are_audited() {
    let chain = Chain::new(163, 3, 600);
    let (tip, blocks, brisk) =
        (chain.tip(), Blocks::of(&chain), "--factor 2 --window 1 --min-copies 1 --repair-delay 1");
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), tip);
    swarm.join(2, |seat| format!("{brisk} --seat {seat}"));
    swarm.wait_covered(tip, 1);
    swarm.archive.kill();
    // They fill from the sector holders.
    swarm.join(4, |_| format!("{brisk} --placement parity"));
    for node in swarm.live() {
        node.wait(|it| {
            it["coverage"]["distinct_pieces"] == 512 && it["leaving_pieces"] == json!([])
        });
    }

    swarm.dsns[1].kill();
    swarm.dsns[0].wait(|it| it["synced"] == true && it["repair_sectors"] == json!([[512, 1023]]));

    let (auditor, empty, forging) = (
        &swarm.dsns[2],
        liar(Lying::FalseAdvert, 0, &blocks),
        liar(Lying::ForgedEncoding, 1, &blocks),
    );
    [&empty, &forging].iter().for_each(|it| it.dial(auditor));
    wait_for(|| (empty.as_seen_by(auditor)["doubted"] == true).then_some(()).ok_or(auditor.log()));
    assert!(forging.wait_banned(auditor).contains("parity"));
}

#[test]
fn pieces_outlive_kills_and_damage() {
    let mut chain = Chain::new(164, 6, 1100);
    chain.mine(1, 0);
    let (mut swarm, tip) = (four_parity_nodes(&chain), chain.tip());
    let flags = format!(
        "{REGTEST} {QUARTER} --placement parity --seat 9 --bootstrap {}",
        swarm.dsns[1].address()
    );
    swarm.archive.kill();

    // It fills from the other parity nodes, and is killed each time that it has stored more.
    let mut node = Node::new();
    let pieces = node.dir().join("pieces/00000.dat");
    let stored = || fs::metadata(&pieces).map_or(0, |it| it.len());
    node.spawn(&flags);
    wait_for(|| (stored() > 0).then_some(()).ok_or(node.log()));
    node.restart(&flags);
    node.wait_synced(tip);
    node.stop();

    let mut bytes = fs::read(&pieces).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(&pieces, bytes).unwrap();
    node.restart(&flags);
    assert!(fail(node.command("verify")).contains("damaged"));
    succeed(node.command("verify --repair"));
    node.wait_synced(tip);

    // Every one of its pieces is needed now.
    swarm.dsns[0].kill();
    assert_recovers(swarm.client(&format!("1..{tip}")), 1, &chain.blocks);
}
