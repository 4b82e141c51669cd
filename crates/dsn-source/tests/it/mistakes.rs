//! Paths that hold no blocks, or hold them elsewhere.

use bitcoin::consensus::serialize;
use bitcoin::hex::DisplayHex;

use crate::support::{Collector, assert_mentions, chain, directory, import_bytes, masked, records};

#[test]
fn a_data_directory_leads_to_the_blocksdir_of_its_configuration() {
    let (blocks, stale) = (records(&chain(&[])), records(&chain(&[])[..5]));
    let disk = directory(&[("my blocks/regtest/blocks/blk00000.dat", &blocks)]);
    let elsewhere = disk.path().join("my blocks");
    let elsewhere = elsewhere.display();
    for config in [
        format!("blocksdir={elsewhere}\nblocksdir=/later"),
        format!(
            "blocksdir=/a\r\n[main]\r\nblocksdir=/b\r\n[regtest]\r\n blocksdir = {elsewhere} # big"
        ),
        format!("\u{feff}regtest.blocksdir={elsewhere}"),
        format!("datadir={elsewhere}"),
        "includeconf=more.conf".into(),
    ] {
        let data = directory(&[
            ("bitcoin.conf", config.as_bytes()),
            ("more.conf", format!("blocksdir={elsewhere}").as_bytes()),
            ("regtest/banlist.json", b"{}"),
            ("regtest/blocks/blk00000.dat", &stale),
        ]);
        for path in [data.path(), &data.path().join("regtest")] {
            assert_eq!(Collector::regtest().import(path).unwrap().added, 101, "{config}");
        }
    }
}

#[test]
fn a_directory_without_blocks_is_named_for_what_it_is() {
    for (file, text, cause) in [
        ("bitcoin.conf", "blocksdir=unmounted", "unmounted/regtest/blocks, which has none"),
        ("banlist.json", "{}", "-blocksdir"),
        ("store.meta", "", "a dsn data directory"),
        ("CURRENT", "MANIFEST-000002", "chainstate"),
    ] {
        let error = Collector::regtest().import(directory(&[(file, text.as_bytes())]).path());
        assert_mentions(&error.unwrap_err().to_string(), cause);
    }
}

#[cfg(unix)]
#[test]
fn a_directory_out_of_reach_is_the_one_that_is_blamed() {
    let data = directory(&[("banlist.json", b"{}")]);
    let (link, blocks) = (data.path().join("link"), data.path().join("blocks"));
    std::os::unix::fs::symlink("/unmounted", &link).unwrap();
    std::os::unix::fs::symlink("blocks", &blocks).unwrap();
    let error = |path| Collector::regtest().import(path).unwrap_err().to_string();
    assert_mentions(&error(link.as_path()), "links to /unmounted");
    assert_mentions(&error(data.path()), &format!("cannot read {}", blocks.display()));
    assert_mentions(&error("https://localhost/blk00000.dat".as_ref()), "a URL");
}

#[test]
fn a_file_that_is_no_block_is_named_for_what_it_is() {
    let block = bitcoin::constants::genesis_block(bitcoin::Network::Signet);
    let mut custom = records(&[serialize(&block)]);
    custom[..4].copy_from_slice(&[0x54, 0xd2, 0x6f, 0xbd]);
    let hex = |bytes: Vec<u8>| bytes.to_lower_hex_string().into_bytes();
    let mut unmined = block.clone();
    unmined.header.nonce += 1;
    for (bytes, cause) in [
        (masked(&custom), "magic 54d26fbd, as of a custom signet"),
        (custom, "magic 54d26fbd, as of a custom signet"),
        (serialize(&unmined), "without proof of work"),
        (hex(serialize(&block.header)), "only a header"),
        (hex(serialize(&block.txdata[0])), "a transaction"),
        (block.block_hash().to_string().into(), "only a hash"),
        (b"utxo\xff\x02\0\xfa\xbf".into(), "UTXO snapshot"),
        (b"SQLite format 3\0\x10\0".into(), "a wallet"),
        ([&[0; 257][..], b"ustar"].concat(), "tar archive"),
        (b"<!DOCTYPE html>".into(), "a web page"),
        (b"version https://git-lfs.github.com/spec/v1\n".into(), "git lfs pull"),
        (b"error code: -1\nerror message:\n".into(), "an error message"),
    ] {
        let error = import_bytes(&bytes).1.unwrap_err().to_string();
        assert_mentions(&error, cause);
        assert!(!error.contains("xor.dat"), "{error}");
    }
}
