//! What an operator watches a node with: metrics, health, logs and `dsn peers`.

use std::{
    collections::{HashMap, HashSet},
    fs,
    io::Write,
    net::{TcpListener, UdpSocket},
    process::{Command, Stdio},
};

use serde_json::{Value, json};

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, Swarm, dsn, fail, json_lines, succeed, wait_for},
};

/// The status code, the content type and the body of a GET.
fn get(node: &Node, route: &str) -> (u16, String, String) {
    let url = format!("{}{route}", node.status()["api"].as_str().unwrap());
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let response = client.get(url).send().await.unwrap();
        let kind = response.headers()["content-type"].to_str().unwrap().to_owned();
        (response.status().as_u16(), kind, response.text().await.unwrap())
    })
}

/// Reads OpenMetrics text, and fails on what would make Prometheus drop the scrape.
fn samples(text: &str) -> HashMap<&str, f64> {
    let (mut families, mut samples) = (HashSet::new(), HashMap::new());
    let (mut family, mut suffixes) = ("", &[][..]);
    for line in text.strip_suffix("# EOF\n").expect("no end marker").lines() {
        if let Some(declared) = line.strip_prefix("# TYPE ") {
            let kind;
            (family, kind) = declared.split_once(' ').unwrap();
            assert!(family.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_'), "{line}");
            assert!(families.insert(family), "{family} is declared twice");
            suffixes = match kind {
                "gauge" => &[""][..],
                "counter" => &["_total"],
                "histogram" => &["_bucket", "_sum", "_count"],
                _ => panic!("{line}"),
            };
        } else if !line.starts_with("# HELP ") && !line.starts_with("# UNIT ") {
            let (series, value) = line.rsplit_once(' ').unwrap();
            let suffix = series.split('{').next().unwrap().strip_prefix(family);
            assert!(suffix.is_some_and(|it| suffixes.contains(&it)), "{line} is not of {family}");
            assert!(samples.insert(series, value.parse().unwrap()).is_none(), "{series} repeats");
        }
    }
    samples
}

/// Runs a node with the default filter, which the harness would otherwise override.
fn start_logging(flags: &str, config: &str) -> Node {
    let mut node = Node::new();
    fs::create_dir(node.dir()).unwrap();
    fs::write(node.dir().join("config.toml"), config).unwrap();
    let mut command = node.node_command(flags);
    command.env_remove("DSN_LOG");
    node.spawn_command(command);
    node
}

#[test]
fn metrics_are_well_formed_and_count_what_happened() {
    let chain = Chain::new(40, 2, 200);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join_seated(2, 2, chain.tip());
    let node = &swarm.dsns[0];
    assert_eq!(node.metric("dsn_recovered_blocks_total"), 0.0);
    let report =
        &json_lines(&succeed(node.command(&format!("recover {} --json", chain.tip() - 1))))[0];

    let (code, kind, text) = get(node, "/metrics");
    assert!(code == 200 && kind.starts_with("application/openmetrics-text"), "{code} {kind}");
    let samples = samples(&text);
    for (name, value) in [
        ("dsn_tip_height", chain.tip().into()),
        ("dsn_swarm_height", chain.tip().into()),
        ("dsn_synced", 1.0),
        ("dsn_peers", 2.0),
        ("dsn_unreachable", 0.0),
        ("dsn_sectors", 512.0),
        ("dsn_min_copies", 1.0),
        ("dsn_recovered_blocks_total", 1.0),
        ("dsn_recovery_wire_bytes_total", report["wire_bytes"].as_f64().unwrap()),
    ] {
        assert_eq!(samples.get(name), Some(&value), "{name}");
    }
    let sum = |prefix: &str| -> f64 {
        samples.iter().filter(|(name, _)| name.starts_with(prefix)).map(|(_, value)| value).sum()
    };
    assert!(sum("libp2p_swarm_connections_established_total") >= 2.0, "{text}");
    assert!(sum("libp2p_bandwidth_bytes_total") > sum("dsn_downloaded_bytes_total"), "{text}");
    assert!(sum("dsn_downloaded_bytes_total") > 0.0, "{text}");
}

#[test]
fn a_node_is_healthy_only_once_it_has_synced() {
    let chain = Chain::new(41, 0, 0);
    let swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    let address = swarm.archive.address();
    swarm.archive.signal("STOP");
    let node = Node::start(&format!("{REGTEST} --seat 0 --bootstrap {address}"));
    let (code, _, body) = get(&node, "/health");
    assert_eq!((code, &*body), (503, "not synced\n"));
    assert!(fail(node.command("status --check")).contains("not synced"));

    swarm.archive.signal("CONT");
    node.wait_synced(chain.tip());
    let (code, _, body) = get(&node, "/health");
    assert_eq!((code, &*body), (200, "ok\n"));
    succeed(node.command("status --check"));
}

#[test]
fn logs_are_quiet_by_default_and_can_be_filtered_or_json() {
    let chain = Chain::new(42, 1, 50);
    let swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    let flags = format!("{REGTEST} --factor 1 --bootstrap {}", swarm.archive.address());
    let configs = ["", "log = 'error'", "log = 'dsn=debug'\nlog_format = 'json'"];
    let mut nodes = configs.map(|config| start_logging(&flags, config));
    for node in &nodes {
        node.wait_synced(chain.tip());
    }
    wait_for(|| nodes[0].log().contains("synced height=").then_some(()).ok_or(nodes[0].log()));
    let (address, archive) = (nodes[0].address(), swarm.archive.status()["peer_id"].clone());
    nodes.iter_mut().for_each(Node::stop);
    let [plain, errors, json] = nodes.each_ref().map(Node::log);

    assert!(plain.contains(&address) && plain.contains("http://127.0.0.1:"), "{plain}");
    assert!(plain.lines().count() <= 12, "{plain}");
    assert!(
        plain.lines().all(|line| line.contains(" INFO ")) && !plain.contains('\x1b'),
        "{plain}"
    );
    assert_eq!(errors, "");
    let events = json_lines(&json);
    for field in ["timestamp", "level", "target", "message"] {
        assert!(events.iter().all(|event| event[field].is_string()), "{field}: {json}");
    }
    assert!(events.iter().any(|it| it["level"] == "DEBUG" && it["peer"] == archive), "{json}");
}

#[test]
fn a_misspelt_log_level_is_refused_rather_than_silencing_the_node() {
    for filter in ["debgu", "dsn=loud", "dsn=info,verbose"] {
        let error = fail(dsn().args(["completions", "bash", "--log", filter]));
        assert!(error.contains(filter) && error.contains("dsn=debug"), "{error}");
    }
    for filter in ["DEBUG", "off", "dsn_node", "warn,hyper=trace"] {
        succeed(dsn().args(["completions", "bash", "--log", filter]));
    }
}

#[test]
fn peers_lists_who_holds_what_and_who_has_gone() {
    let chain = Chain::new(43, 1, 50);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    assert!(succeed(swarm.archive.command("peers")).contains("--bootstrap"));
    assert_eq!(succeed(swarm.archive.command("peers --json")), "[]\n");
    swarm.join_seated(2, 2, chain.tip());
    let id = swarm.dsns[1].status()["peer_id"].as_str().unwrap().to_owned();
    let row = |swarm: &Swarm, start: &[&str]| {
        let table = succeed(swarm.archive.command("peers"));
        let row = table.lines().find_map(|line| line.strip_prefix(&id)).unwrap_or_default();
        row.split_whitespace().collect::<Vec<_>>().starts_with(start).then_some(()).ok_or(table)
    };
    row(&swarm, &["dsn", "connected", "512-1023", &chain.tip().to_string()]).unwrap();

    let peer = wait_for(|| {
        let peers: Vec<Value> =
            serde_json::from_str(&succeed(swarm.archive.command("peers --json"))).unwrap();
        let measured = |it: &&Value| it["latency_ms"].is_f64() && it["agent"].is_string();
        let peer = peers.iter().filter(measured).find(|it| it["peer_id"] == *id);
        peer.cloned().ok_or(format!("{peers:?}"))
    });
    assert_eq!(peer["agent"], format!("dsn/{}", env!("CARGO_PKG_VERSION")));
    assert_eq!((&peer["sectors"], &peer["live"]), (&json!([[512, 1023]]), &json!(true)));
    assert!(peer["received_bytes"].as_u64().unwrap() > 0, "{peer}");

    swarm.dsns[1].kill();
    wait_for(|| row(&swarm, &["dsn", "gone"]));
}

#[test]
fn a_bootstrap_address_that_never_answers_is_named() {
    let (tcp, udp) = (TcpListener::bind("127.0.0.1:0"), UdpSocket::bind("127.0.0.1:0"));
    let (tcp, udp) = (tcp.unwrap(), udp.unwrap());
    let silent = [
        format!("/ip4/127.0.0.1/tcp/{}", tcp.local_addr().unwrap().port()),
        format!("/ip4/127.0.0.1/udp/{}/quic-v1", udp.local_addr().unwrap().port()),
    ];
    let nodes = silent.each_ref().map(|it| Node::start(&format!("{REGTEST} --bootstrap {it}")));
    for (node, address) in nodes.iter().zip(&silent) {
        node.wait(|it| it["warnings"].to_string().contains(&format!("{address}: no answer")));
    }
}

#[test]
fn the_version_is_the_packages() {
    assert_eq!(succeed(dsn().arg("--version")), format!("dsn {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn completions_cover_every_shell_and_work_in_bash() {
    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        assert!(succeed(dsn().args(["completions", shell])).contains("bootstrap"), "{shell}");
    }
    let script = succeed(dsn().args(["completions", "bash"]));
    let tab = r#"
        tab() { COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _dsn dsn "${@: -1}" "${@: -2:1}"; }
        tab dsn recov; echo "${COMPREPLY[@]}"
        tab dsn node --boots; echo "${COMPREPLY[@]}"
    "#;
    let mut bash =
        Command::new("bash").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    bash.stdin.take().unwrap().write_all((script + tab).as_bytes()).unwrap();
    let output = bash.wait_with_output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "recover\n--bootstrap\n");
}

#[test]
fn the_alert_rules_name_only_metrics_that_a_node_has() {
    let rules = include_str!("../../../../docker/prometheus/alerts.yml");
    let words = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    let (names, node) = (
        Vec::from_iter(words.filter(|it| it.starts_with("dsn_"))),
        Node::start("--network regtest"),
    );
    assert!(names.len() > 5 && names.iter().all(|it| node.metric(it) >= 0.0));
}
