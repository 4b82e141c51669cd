//! The flags for Bitcoin Core. An archive speaks Core's RPC, so here it plays bitcoind.

use std::fs;

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, fail},
};

#[test]
fn a_node_follows_with_a_password_or_a_cookie_and_logs_neither() {
    let mut chain = Chain::new(1, 2, 10);
    let core = Node::start(&format!("{REGTEST} --archive --rpc-user alice --rpc-password hunter2"));
    core.import(chain.file().path());
    let url = core.status()["api"].as_str().unwrap().to_owned();
    let flags = format!("{REGTEST} --log trace --bitcoind {url}");

    let mut node = Node::new();
    fs::create_dir(node.dir()).unwrap();
    fs::write(node.dir().join("config.toml"), "bitcoind-password = 'hunter2'").unwrap();
    node.restart(&format!("{flags} --bitcoind-user alice"));
    node.wait_synced(chain.tip());
    node.stop();
    assert!(!node.dir().join(".cookie").exists());

    fs::remove_file(node.dir().join("config.toml")).unwrap();
    let cookie = core.dir().join(".cookie");
    let login = format!("--bitcoind-cookie {}", cookie.display());
    node.restart(&format!("{flags} {login}"));
    chain.mine(1, 10);
    core.import(chain.file().path());
    node.wait_synced(chain.tip());
    let (log, cookie) = (node.log(), fs::read_to_string(cookie).unwrap());
    assert!(log.contains("following bitcoind"));
    assert!(!log.contains("hunter2") && !log.contains(cookie.split_once(':').unwrap().1));

    for (node, cause) in [(&core, "restart it with --bitcoind"), (&node, "disablewallet")] {
        let error = fail(node.command("rescan --wallet w"));
        assert!(error.contains(cause), "{error}");
    }
    node.restart(&format!("{flags} {login} --bitcoind-prune 300"));
    node.wait(|status| status["problems"][0]["code"] == "bitcoind-not-pruned");
    node.restart(&format!("{flags} --bitcoind-user alice --bitcoind-password wrong"));
    node.wait(|it| it["problems"][0]["code"] == "bitcoind-unusable" && it["synced"] == true);
    assert!(fail(node.command("status --check")).contains("refused the login"));

    for (flags, cure) in [
        (format!("--bitcoind {url} {login} --network signet"), "change the network"),
        (format!("--bitcoind {url}"), "needs --bitcoind-cookie"),
        (format!("--bitcoind {url} --bitcoind-user alice"), "give both"),
        (format!("--bitcoind {url} {login} --bitcoind-user a --bitcoind-password b"), "not both"),
        (format!("{REGTEST} --bitcoind {url} {login} --mine 1"), "--mine or --bitcoind"),
        (login, "no --bitcoind URL"),
        ("--bitcoind-prune 300".into(), "needs --bitcoind"),
        ("--rpc-password hunter2".into(), "give both"),
        ("--bitcoind https://alice:hunter2@127.0.0.1".into(), "plain HTTP"),
    ] {
        let error = fail(Node::new().node_command(&flags));
        assert!(error.contains(cure) && !error.contains("hunter2"), "{flags}: {error}");
    }
}
