//! Real blocks through swarms of 16 DSNs, and generated ones for a checkout without the data.

use std::{fs, path::Path};

use sha2::{Digest, Sha256};

use crate::{
    chains::{Chain, MAINNET_CHECKPOINT, REGTEST, read_records},
    harness::{Swarm, assert_recovers, data, fail, rechain::rechain, succeed, total},
};

/// Kills the archive and three DSNs, and waits until the others have noticed.
fn thin_out(swarm: &mut Swarm, seats: [usize; 3], tip: u32, copies_left: usize) {
    swarm.archive.kill();
    seats.into_iter().for_each(|seat| swarm.dsns[seat].kill());
    swarm.wait_covered(tip, copies_left);
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn mainnet_blocks_outlive_the_archive_and_three_dsns() {
    let file = data("chains/mainnet-831328-831335.dat");
    let blocks = read_records(&file);
    let mut swarm = Swarm::seed(
        &format!("--network mainnet --checkpoint {MAINNET_CHECKPOINT}"),
        &file,
        831_335,
    );
    swarm.join_seated(16, 4, 831_335);

    // A quarter of seven blocks, one whole block, and the manifests.
    let size = blocks.iter().map(Vec::len).sum::<usize>() as f64;
    let kept = (size - blocks[7].len() as f64) / 4.0 + blocks[7].len() as f64;
    let statuses: Vec<_> = swarm.dsns.iter().map(|dsn| dsn.status()).collect();
    let downloaded = total(&statuses, "downloaded_bytes") / 16.0;
    println!("a DSN keeps {kept:.0} bytes and downloaded {downloaded:.0}");
    assert!(downloaded < kept + 0.1 * size);

    // The worst three: they leave one holder of the first quarter.
    thin_out(&mut swarm, [0, 4, 8], 831_335, 1);
    let reports = assert_recovers(swarm.client("831328..831335"), 831_328, &blocks);
    let (wire, coded) = (
        total(&reports, "wire_bytes") / size,
        total(&reports, "coded") / total(&reports, "codewords"),
    );
    println!("fountain: {wire:.3} times the blocks on the wire, {coded:.2} of the codewords coded");
    assert!(wire <= 1.20 && coded >= 0.5, "{reports:?}");
    assert!(reports.iter().all(|report| report["round_trips"].as_u64() <= Some(3)), "{reports:?}");

    for strategy in ["direct", "one-shot"] {
        assert_recovers(
            swarm.client(&format!("831328..831329 --strategy {strategy}")),
            831_328,
            &blocks[..2],
        );
    }
    assert_recovers(swarm.client("831335..831335 --strategy whole"), 831_335, &blocks[7..]);

    // A client that is given no checkpoint takes the swarm's, and says so.
    swarm.chain_flags = "--network mainnet".into();
    let output = swarm.client("831330").output().unwrap();
    assert!(output.stdout == blocks[2]);
    assert!(String::from_utf8_lossy(&output.stderr).contains(MAINNET_CHECKPOINT));

    swarm.dsns[12].kill();
    let out = swarm.archive.scratch("lost.bin");
    let error = fail(swarm.client("831330").arg("--out").arg(&out));
    assert!(error.contains("sector") && !out.exists(), "{error}");
}

/// Recovers every block, and checks the files against the SHA-256 of each, from height `first`.
fn assert_digests(swarm: &Swarm, first: u32, digests: &[String]) {
    let (out, last) = (tempfile::tempdir().unwrap(), first + digests.len() as u32 - 1);
    succeed(swarm.client(&format!("{first}..{last}")).arg("--out").arg(out.path()));
    for (height, expected) in (first..).zip(digests) {
        let block = fs::read(out.path().join(format!("{height}.bin"))).unwrap();
        assert_eq!(digest(&block), *expected, "height {height}");
    }
}

fn digest(block: &[u8]) -> String {
    hex::encode(Sha256::digest(block))
}

/// A 17th DSN syncs from the other DSNs alone, and then stands in for the last of its seat.
fn outlives_its_seeders(blocks: &Path, first: u32, digests: &[String]) {
    let tip = first + digests.len() as u32 - 1;
    let mut swarm = Swarm::seed(REGTEST, blocks, tip);
    swarm.join_seated(16, 4, tip);
    thin_out(&mut swarm, [1, 5, 9], tip, 1);
    assert_digests(&swarm, first, digests);

    swarm.join(1, |_| "--factor 4 --window 1 --min-copies 1".into());
    assert_eq!(swarm.dsns[16].wait_synced(tip)["sectors"], serde_json::json!([[256, 511]]));
    swarm.dsns[13].kill();
    swarm.wait_covered(tip, 1);
    assert_digests(&swarm, first, digests);
}

#[test]
fn generated_blocks_outlive_the_archive_and_four_dsns() {
    let mut chain = Chain::new(170, 2, 1100);
    chain.mine(1, 10);
    let digests: Vec<_> = chain.blocks.iter().map(|block| digest(block)).collect();
    outlives_its_seeders(chain.file().path(), 1, &digests);
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn every_block_of_a_core_directory_comes_back() {
    let table = fs::read_to_string(data("core/chain.tsv")).unwrap();
    let digests: Vec<_> =
        table.lines().skip(1).map(|row| row.split('\t').nth(4).unwrap().into()).collect();
    assert_eq!(digests.len(), 410);
    outlives_its_seeders(&data("core/blocks"), 0, &digests);
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn bodies_from_every_era_come_back() {
    let chain = tempfile::NamedTempFile::new().unwrap();
    let paths = fs::read_dir(data("blocks")).unwrap().map(|entry| entry.unwrap().path());
    rechain(chain.path(), &paths.map(|path| fs::read(path).unwrap()).collect::<Vec<_>>(), 1);
    let digests: Vec<_> = read_records(chain.path()).iter().map(|block| digest(block)).collect();
    outlives_its_seeders(chain.path(), 1, &digests);
}
