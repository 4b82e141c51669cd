//! Disks that fill up, and bits that flip.

use std::{
    fs,
    io::{Seek, SeekFrom, Write},
};

use dsn_wire::{RecoveryQuery, RecoveryRequest, RecoveryResponse, recovery_query::Want};
use prost::Message;
use serde_json::Value;

use crate::{
    chains::{Chain, REGTEST},
    contents::{Contents, files, upper_half},
    harness::{Node, Swarm, assert_recovers, fail, succeed},
    impostor::{Blocks, Impostor, RECOVERY, banned, peer_id},
};

/// What the two halves of [`halves`] provide, so that only a fault could set off a repair.
const ONE_COPY: &str = "--min-copies 1";

/// An archive, and two DSNs that have synced from it. The first keeps the upper half.
fn halves(chain: &Chain) -> Swarm {
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join(2, |number| format!("--factor 2 --seat {} --window 2 {ONE_COPY}", 1 - number));
    swarm.wait_covered(chain.tip(), 1);
    swarm
}

fn warns(status: &Value, text: &str) -> bool {
    status["warnings"].as_array().unwrap().iter().any(|it| it.as_str().unwrap().contains(text))
}

/// Past this size no file can be written, the log included. Writes fail part of the way through,
/// as on a full disk, and it takes no privileges.
#[cfg(target_os = "linux")]
fn limit_files(node: &Node, bytes: u64) {
    let limit = Some((bytes, rlimit::INFINITY));
    rlimit::prlimit(node.pid() as _, rlimit::Resource::FSIZE, limit, None).unwrap();
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_reported_damages_nothing_and_passes() {
    let mut chain = Chain::new(91, 2, 1100);
    let mut swarm = halves(&chain);
    // First nothing fits, not even a header. Then the headers do, and a large block does not.
    for room in [0, 200_000] {
        let (dsn, old_tip) = (&swarm.dsns[0], chain.tip());
        limit_files(dsn, room);
        chain.mine(3, 1100);
        swarm.archive.import(chain.file().path());
        let status =
            dsn.wait(|it| warns(it, "the disk is full") && it["tip"]["height"] == chain.tip());
        assert!(warns(&status, "free some space") && status["synced"] == false, "{status}");
        let error = fail(dsn.command("import").arg(chain.file().path()));
        assert!(error.contains("the disk is full"), "{error}");
        assert_recovers(
            dsn.command(&format!("recover 1..{old_tip}")),
            1,
            &chain.blocks[..old_tip as usize],
        );

        limit_files(dsn, rlimit::INFINITY);
        dsn.wait(|it| it["synced"] == true && !warns(it, "Nothing new can be stored"));
        swarm.dsns[0].kill();
        let blocks = Blocks::of(&chain);
        Contents::of(&swarm.dsns[0].dir(), &[&blocks]).assert_complete(&blocks, upper_half(), 2);
        swarm.dsns[0].restart(&format!("{ONE_COPY} --bootstrap {}", swarm.archive.address()));
        swarm.dsns[0].wait_synced(chain.tip());
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_block_stays_whole_while_there_is_no_room_for_its_pieces() {
    let mut chain = Chain::new(96, 2, 2000);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join(1, |_| "--placement parity --factor 1 --window 1".into());
    let (dsn, last_large) = (&swarm.dsns[0], chain.tip());
    dsn.wait_synced(last_large);
    // At factor 1 the pieces are as long as their block.
    limit_files(dsn, chain.blocks.last().unwrap().len() as u64 - 5000);
    chain.mine(1, 0);
    swarm.archive.import(chain.file().path());
    dsn.wait(|it| {
        warns(it, "the disk is full")
            && it["tip"]["height"] == chain.tip()
            && it["missing_blocks"] == 0
    });
    swarm.archive.kill();

    limit_files(&swarm.dsns[0], rlimit::INFINITY);
    swarm.dsns[0].wait_synced(chain.tip());
    assert_recovers(swarm.client(&format!("1..{}", chain.tip())), 1, &chain.blocks);
}

#[cfg(target_os = "linux")]
#[test]
fn a_ban_made_on_a_full_disk_is_saved_once_there_is_room() {
    let mut node = Node::start(&format!("{REGTEST} --archive"));
    node.wait_synced(0);
    let liar = Impostor::new().joining(&node);
    limit_files(&node, 0);
    assert!(liar.publish(crate::impostor::ADVERTS, vec![0xff; 9]));
    node.wait(|it| warns(it, "Nothing new can be stored"));

    limit_files(&node, rlimit::INFINITY);
    node.stop();
    node.restart("");
    assert_eq!(banned(&node), [liar.id()]);
}

/// Flips bits in the stored copy of `needle`, in place.
fn damage(node: &Node, needle: &[u8], mask: u8) {
    let found = files(&node.dir()).into_iter().find_map(|file| {
        let at = fs::read(&file).ok()?.windows(needle.len()).position(|it| it == needle)?;
        Some((file, at + needle.len() / 2))
    });
    let (file, at) = found.expect("it is not stored");
    let mut file = fs::File::options().write(true).open(file).unwrap();
    file.seek(SeekFrom::Start(at as u64)).unwrap();
    file.write_all(&[needle[needle.len() / 2] ^ mask]).unwrap();
}

/// Flips a bit in what a DSN keeps of a block.
fn damage_block(node: &Node, height: u32) {
    let rot = |dir| crate::contents::rot_records(&node.dir().join(dir), &[height]);
    assert!(["large", "shares"].map(rot).iter().sum::<usize>() > 0, "it is not stored");
}

#[test]
fn a_flipped_bit_is_never_served_and_is_fetched_again() {
    let chain = Chain::new(92, 6, 1100);
    let (mut swarm, blocks) = (halves(&chain), Blocks::of(&chain));
    swarm.archive.stop();
    let dsn = &swarm.dsns[0];
    let peer = Impostor::new().joining(dsn);
    let ask = |height: u32| {
        let query = RecoveryQuery {
            height,
            hash: blocks.ids[height as usize].hash[..].to_vec().into(),
            want: Want::Plain.into(),
            // The run of 1,101 indices from 0.
            indices: vec![1, 0xcb, 0x08].into(),
            max_codewords: 2000,
            ..Default::default()
        };
        let request = RecoveryRequest { queries: vec![query] }.encode_to_vec();
        let response = peer.ask(peer_id(dsn), RECOVERY, &request).unwrap();
        RecoveryResponse::decode(response).unwrap().answers.remove(0)
    };
    let (first, second) = (chain.tip() - 5, chain.tip() - 4);
    assert!(!ask(first).payloads.is_empty());

    // Dropping the one rewrites its file, and that comes across the other, which nobody asks for.
    [first, second].into_iter().for_each(|height| damage_block(dsn, height));
    assert!(ask(first).absent);
    dsn.wait(|it| it["missing_blocks"] == 2 && warns(it, "2 damaged record"));

    let flags = format!("--bootstrap {}", dsn.address());
    swarm.archive.restart(&flags);
    swarm.dsns[0].wait_synced(chain.tip());
    assert_eq!(banned(&swarm.archive), []);
    swarm.dsns[0].stop();
    Contents::of(&swarm.dsns[0].dir(), &[&blocks]).assert_complete(&blocks, upper_half(), 2);
}

#[test]
fn verify_finds_damage_and_repairs_it_with_and_without_a_running_node() {
    let chain = Chain::new(93, 4, 1100);
    let (mut swarm, blocks) = (halves(&chain), Blocks::of(&chain));
    let (dsn, tip) = (&mut swarm.dsns[0], chain.tip());
    for running in [true, false] {
        let assert_whole = |dsn: &mut Node| {
            assert!(succeed(dsn.command("verify")).contains(" 0 damaged"));
            if running {
                dsn.stop();
            }
            Contents::of(&dsn.dir(), &[&blocks]).assert_complete(&blocks, upper_half(), 2);
            if running {
                dsn.restart(ONE_COPY);
            }
        };
        if !running {
            dsn.wait(|it| it["peers"] == 2);
            dsn.stop();
        }

        [tip - 3, tip].into_iter().for_each(|height| damage_block(dsn, height));
        let found = dsn.command("verify").output().unwrap();
        let (text, error) =
            (String::from_utf8_lossy(&found.stdout), String::from_utf8_lossy(&found.stderr));
        assert_eq!(found.status.code(), Some(1), "{text}{error}");
        let named = |height: u32| text.contains(&format!("damaged: block {height} in"));
        assert!(named(tip - 3) && named(tip) && error.contains("--repair"), "{text}{error}");
        succeed(dsn.command("verify --repair"));
        assert_whole(dsn);

        // A single bit of a header is corrected in place. More than that loses the rest of the log.
        damage_block(dsn, tip - 2);
        damage(dsn, &blocks.at(50).bytes()[..80], 0xff);
        let text = succeed(dsn.command("verify --repair"));
        assert!(text.contains("headers.log") && text.contains("2 damaged"), "{text}");
        assert_whole(dsn);
    }
}
