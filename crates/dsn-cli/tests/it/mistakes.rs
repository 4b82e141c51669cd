//! What a new user gets wrong, and what they are told.

use std::{
    fs,
    net::TcpListener,
    os::unix::fs::{PermissionsExt, symlink},
    process::Command,
};

use crate::{
    chains::{Chain, REGTEST},
    contents::copy_tree,
    harness::{Node, Swarm, dsn, fail, succeed},
};

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "expected {parts:?} in: {text}");
}

#[test]
fn with_no_node_running_the_commands_say_how_to_start_one() {
    let mut node = Node::start(REGTEST);
    // A crash leaves the address behind, and another node may have the port by then.
    let api = node.status()["api"].as_str().unwrap().replace("http://", "");
    node.kill();
    let _other = Node::start(&format!("{REGTEST} --api {api}"));
    for words in ["status", "peers", "recover 1"] {
        assert_says(&fail(node.command(words)), &["no node is running", "dsn node"]);
    }
}

#[test]
fn a_directory_belongs_to_one_process_and_one_network() {
    let mut node = Node::start(REGTEST);
    assert_eq!(
        fs::metadata(node.dir().join("identity.key")).unwrap().permissions().mode() & 0o777,
        0o600
    );
    assert_says(&fail(node.node_command(REGTEST)), &["another process"]);
    assert_says(&fail(node.command("recover 0 --network signet")), &["on regtest, not signet"]);
    // The second process has not taken the first one's address with it.
    assert_says(&succeed(node.command("status --check")), &["on regtest, synced"]);
    node.stop();
    assert_says(
        &fail(node.node_command("--network signet")),
        &["holds regtest data", "--network regtest"],
    );
    assert_says(&fail(node.node_command("--placement soliton")), &["`sectors` placement"]);
}

#[test]
fn a_port_in_use_is_refused() {
    let first = Node::start(REGTEST);
    let (address, status) = (first.address(), first.status());
    let listen = address.split("/p2p/").next().unwrap();
    let api = status["api"].as_str().unwrap().replace("http://", "");
    let second = Node::new();
    assert_says(
        &fail(second.node_command(&format!("{REGTEST} --listen {listen}"))),
        &["in use", "--listen"],
    );
    assert_says(
        &fail(second.node_command(&format!("{REGTEST} --api {api}"))),
        &["in use", "--api"],
    );
}

#[test]
fn a_bad_bootstrap_address_is_explained() {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let (dead, signet) = (format!("/ip4/127.0.0.1/tcp/{port}"), Node::start("--network signet"));
    let ask = |address: &str| {
        fail(Node::new().command(&format!("recover 1 {REGTEST} --bootstrap {address}")))
    };
    assert_says(&ask(&dead), &["no regtest node answered", "refused"]);
    assert_says(&ask(&signet.address()), &["is on signet", "--network"]);
    assert_says(&ask("127.0.0.1:8433"), &["looks like /ip4/"]);
    assert_says(&ask("/ip4/127.0.0.1"), &["should look like"]);

    let node = Node::start(&format!("{REGTEST} --seat 0 --bootstrap {dead}"));
    let status =
        node.wait(|status| status["warnings"].to_string().contains("Cannot join the swarm"));
    assert_eq!(status["synced"], false);
}

#[test]
fn blocks_that_do_not_exist_are_explained() {
    let chain = Chain::new(21, 0, 0);
    let swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    let span = format!("from height 0 to {}", chain.tip());
    for ask in [
        |swarm: &Swarm, it: &str| swarm.client(it),
        |swarm: &Swarm, it: &str| swarm.archive.command(&format!("recover {it}")),
    ] {
        assert_says(&fail(ask(&swarm, "5000")), &["no block at height 5000", &span]);
        assert_says(&fail(ask(&swarm, "1..5000 --json")), &["no block at height 5000"]);
        assert_says(&fail(ask(&swarm, &"ab".repeat(32))), &["no block has the hash"]);
        assert_says(&fail(ask(&swarm, "9..3")), &["write 3..9"]);
        assert_says(&fail(ask(&swarm, "1..3")), &["--out DIR"]);
    }
}

#[test]
fn importing_into_a_dsn_says_what_was_not_kept() {
    let (chain, mut node) = (Chain::new(22, 2, 300), Node::new());
    let file = chain.file();
    assert_says(&fail(node.command("import --network signet").arg(file.path())), &["regtest"]);
    // That left nothing behind that would bind the directory to the wrong network.
    let output = node
        .command("import --network regtest --factor 8 --window 1")
        .arg(file.path())
        .output()
        .unwrap();
    assert_says(
        &String::from_utf8_lossy(&output.stderr),
        &["only its window and its share", "--archive"],
    );

    node.restart("");
    let status = node.wait_synced(chain.tip());
    assert!(status["disk_bytes"].as_u64() < Some(fs::metadata(&file).unwrap().len()), "{status}");
    assert_says(&fail(node.command("import --archive").arg(file.path())), &["not an archive"]);
}

#[test]
fn a_flag_beats_a_variable_and_a_variable_beats_the_file() {
    let mut node = Node::new();
    fs::create_dir(node.dir()).unwrap();
    let text = "\u{feff}network = 'regtest'\r\nfactor = 8\r\nmin_copies = 7\r\nseat = 1\r\nlisten = ['/ip4/192.0.2.1/tcp/1']\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        fs::write(node.dir().join("config.toml"), bytes).unwrap();
        // The harness sets DSN_LISTEN. The file's address could not be listened on.
        node.restart("--seat 2");
        let status = node.status();
        assert_eq!((&status["factor"], &status["sectors"][0][0]), (&8.into(), &256.into()));
        assert_eq!(status["coverage"]["wanted_copies"], 7);
    }
    let text = succeed(dsn().arg("status").env("DSN_DATA_DIR", node.dir()).env("DSN_JSON", "1"));
    assert!(text.starts_with('{'));

    for (text, parts) in [
        ("facter = 8", ["config.toml", "unknown key `facter`"]),
        ("factor = 0", ["config.toml", "--factor"]),
        ("archive = 'yes'", ["`archive`", "true or false"]),
        ("\nnetwork = regtest", ["line 2", "quotes"]),
    ] {
        fs::write(node.dir().join("config.toml"), text).unwrap();
        assert_says(&fail(node.node_command("")), &parts);
    }
}

#[test]
fn a_command_acts_on_the_directory_that_it_was_given() {
    let (chain, original, copy) = (Chain::new(23, 0, 0), Node::start(REGTEST), Node::new());
    original.wait_synced(0);
    original.signal("STOP");
    copy_tree(&original.dir(), &copy.dir());
    original.signal("CONT");
    assert_says(&fail(copy.command("status")), &["no node is running"]);
    assert_says(&copy.import(chain.file().path()), &[&format!("Tip: {}", chain.tip())]);
    assert_eq!(original.status()["tip"]["height"], 0);

    let link = copy.scratch("link");
    symlink(original.dir(), &link).unwrap();
    succeed(dsn().arg("status").arg("--data-dir").arg(link));
}

#[test]
fn an_exit_status_tells_the_truth_when_nobody_reads() {
    let unread = |mut command: Command| {
        let closed = || std::io::pipe().unwrap().1;
        command.stdout(closed()).stderr(closed()).status().unwrap().code()
    };
    let (chain, node) = (Chain::new(24, 0, 0), Node::start(&format!("{REGTEST} --archive")));
    node.import(chain.file().path());
    let lost = Node::start(&format!("{REGTEST} --checkpoint 5:{}", "0".repeat(64)));
    for (node, words, code) in [
        (&node, "check 0200000000", 1),
        (&node, "send 0200000000 --json", 1),
        (&lost, "status --check", 1),
        (&node, "status", 0),
        (&node, "recover 1", 0),
    ] {
        assert_eq!(unread(node.command(words)), Some(code), "{words}");
    }
    let out = node.scratch("blocks");
    assert_eq!(
        unread(node.command(&format!("recover 1..90 --json --out {}", out.display()))),
        Some(0)
    );
    assert_eq!(fs::read_dir(out).unwrap().count(), 90);
}

#[test]
fn a_tilde_is_the_home_directory_wherever_a_path_is_set() {
    let (chain, mut node) = (Chain::new(25, 0, 0), Node::new());
    let (home, elsewhere) = (node.scratch(""), tempfile::tempdir().unwrap());
    let at_home = |mut command: Command| {
        command.env("HOME", &home).current_dir(&elsewhere);
        command
    };
    fs::copy(chain.file(), node.scratch("chain.dat")).unwrap();
    fs::create_dir(node.dir()).unwrap();
    fs::write(node.dir().join("config.toml"), "archive = true\nimport = ['~/chain.dat']").unwrap();
    node.spawn_command(at_home(node.node_command(REGTEST)));
    node.wait_synced(chain.tip());
    succeed(at_home(dsn()).args(["recover", "1", "--data-dir=~/data", "--out=~/1.bin"]));
    succeed(at_home(dsn()).arg("status").env("DSN_DATA_DIR", "$HOME/data"));
    assert_says(&fail(at_home(node.command("check ~/1.bin"))), &["is a block"]);
    assert_says(&fail(at_home(dsn()).args(["verify", "--data-dir=~bob/dsn"])), &["in full"]);
    assert_eq!(fs::read_dir(&elsewhere).unwrap().count(), 0);

    // A directory that an earlier release made under the name `~` is still found.
    node.stop();
    copy_tree(&node.dir(), &elsewhere.path().join("~/old"));
    succeed(at_home(dsn()).args(["verify", "--data-dir=~/old"]));
}

#[test]
fn a_directory_out_of_reach_is_explained() {
    let node = Node::new();
    fs::write(node.scratch("file"), "").unwrap();
    symlink("/unmounted", node.scratch("dangling")).unwrap();
    symlink("circle", node.scratch("circle")).unwrap();
    fs::create_dir(node.scratch("closed")).unwrap();
    fs::set_permissions(node.scratch("closed"), fs::Permissions::from_mode(0o000)).unwrap();
    let mut cases = vec![
        ("file", "it is a file"),
        ("file/dsn", "file is a file"),
        ("dangling", "links to /unmounted"),
        ("dangling/dsn", "links to /unmounted"),
        ("circle", "symbolic links"),
    ];
    // Nothing is closed to the superuser.
    if fs::read_dir(node.scratch("closed")).is_err() {
        cases.extend([("closed", "closed to this user"), ("closed/dsn", "closed to this user")]);
    }
    for (path, cause) in cases {
        for command in ["node --network regtest", "status", "verify"] {
            let mut dsn = dsn();
            dsn.args(command.split(' ')).arg("--data-dir").arg(node.scratch(path));
            assert_says(&fail(dsn), &["cannot use the data directory", cause]);
        }
    }
    fs::set_permissions(node.scratch("closed"), fs::Permissions::from_mode(0o700)).unwrap();
}

#[test]
fn what_is_no_transaction_is_named_for_what_it_is() {
    let node = Node::new();
    for (given, what) in [
        ("cHNidP8BAAoCAAAAAAAAAAAAAA==", "a PSBT"),
        ("70736274ff01000a02000000000000000000", "a PSBT"),
        (r#"{"hex": "0200", "complete": true}"#, "`hex` field"),
        ("AgAAAAABAQ==", "base64"),
        (&"ab".repeat(32), "only a hash"),
        ("bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4", "an address"),
    ] {
        fs::write(node.scratch("given"), format!("{given}\r\n")).unwrap();
        assert_says(&fail(node.command("check").arg(given)), &[what]);
        assert_says(&fail(node.command("check").arg(node.scratch("given"))), &[what]);
    }
}

#[test]
fn a_first_start_that_fails_leaves_the_directory_as_it_was() {
    let (file, mut node) = (Chain::new(26, 0, 0).file(), Node::new());
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    fs::create_dir(node.dir()).unwrap();
    fs::write(node.dir().join("notes.txt"), "mine").unwrap();
    for (flags, cause) in [
        (format!("--import {}", file.path().display()), "--network regtest"),
        (format!("--api http://127.0.0.1:{port}/"), "in use"),
        (format!("--listen /ip4/127.0.0.1/tcp/{port}"), "in use"),
    ] {
        assert_says(&fail(node.node_command(&format!("--network signet {flags}"))), &[cause]);
        assert_eq!(fs::read_dir(node.dir()).unwrap().count(), 1, "{flags}");
    }
    // A later start that fails takes nothing away, even from a node with no blocks.
    node.restart(REGTEST);
    node.stop();
    fail(node.node_command(&format!("--api 127.0.0.1:{port}")));
    assert!(node.dir().join("identity.key").exists());
}
