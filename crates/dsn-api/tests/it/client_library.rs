//! An unmodified Bitcoin Core client works through a DSN.

use bitcoin::consensus::encode::serialize_hex;
use tokio::process::Command;

use crate::support::{Dsn, chain, swarm_without_archive};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "downloads and builds tests/core-client"]
async fn corepc_client_walks_the_whole_chain() {
    let (mut generator, blocks) = chain(30, 0);
    let archive = Dsn::archive().start().await;
    archive.add(&blocks).await;
    let swarm = swarm_without_archive(archive).await;
    let dsn = &swarm[0];
    assert!(dsn.node.local_block(dsn.id_at(110)).await.is_none());

    let mut client = Command::new(env!("CARGO"));
    client.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/core-client"));
    client.env("CARGO_TARGET_DIR", concat!(env!("CARGO_TARGET_TMPDIR"), "/core-client"));
    client
        .args(["run", "--quiet", "--locked", "--example=walk", "--", &dsn.url])
        .arg(dsn.cookie_file());
    let output = client.arg(serialize_hex(&generator.payment())).output().await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let genesis = bitcoin::constants::genesis_block(bitcoin::Network::Regtest);
    let expected = [&genesis].into_iter().chain(&blocks).map(serialize_hex);
    assert!(String::from_utf8(output.stdout).unwrap().lines().eq(expected));
}
