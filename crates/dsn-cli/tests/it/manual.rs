//! The manual's commands, flags and output, against the program.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use crate::{
    harness::{binary, dsn, dsn_at, succeed},
    interface::add_flags,
};

fn docs(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs").join(path)
}

/// The fenced blocks of a page that are in `language`, with continued lines joined.
fn blocks(page: &Path, language: &str) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap().replace("\\\n", "");
    let fenced = text.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|it| Some(it.strip_prefix(language)?.strip_prefix('\n')?.to_owned()))
        .collect()
}

/// Runs `script` with `home` as its directory and its home. What it leaves running is stopped, and a
/// loop that sleeps has a deadline.
fn shell(script: &str, home: &Path) -> Command {
    let guarded = format!(
        "trap 'kill $(jobs -p) 2>/dev/null || :' EXIT
        sleep() {{ ((SECONDS < 120)) || exit 1; command sleep 0.2; }}
        {script}"
    );
    let path =
        format!("{}:{}", binary().parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut shell = dsn_at(Path::new("bash"));
    shell.args(["-c", &guarded]).current_dir(home).env("PATH", path).env("HOME", home);
    shell.env_remove("XDG_DATA_HOME");
    shell
}

#[test]
fn the_table_of_flags_is_the_programs() {
    let mut flags = BTreeSet::new();
    add_flags(&mut flags, "dsn");
    flags.retain(|it| {
        it.split(' ').nth(2).is_some_and(|it| it.starts_with("--") && !it.starts_with("--log"))
    });
    let page = fs::read_to_string(docs("reference/commands.md")).unwrap();
    let rows = page.split("## Settings").next().unwrap().lines().filter(|it| it.starts_with("| `"));
    let listed = rows.flat_map(|row| {
        let mut quoted = row.split('`').skip(1).step_by(2);
        let command = quoted.next().unwrap();
        quoted.map(move |flag| format!("dsn {command} {flag}"))
    });
    let listed: BTreeSet<_> = listed.collect();
    assert_eq!(Vec::from_iter(flags.symmetric_difference(&listed)), [""; 0]);
}

/// Those that need another program are only parsed.
#[test]
fn every_command_in_the_guides_is_understood() {
    let guides = fs::read_dir(docs("guides")).unwrap().map(|it| it.unwrap().path());
    let scripts = guides.chain([docs("../README.md")]).flat_map(|it| blocks(&it, "sh"));
    let mut parsed = 0;
    for line in scripts.collect::<String>().lines().filter(|it| !it.contains('$')) {
        let Some(words) = line.trim().strip_prefix("dsn ") else { continue };
        let words = words
            .split_whitespace()
            .take_while(|it| !it.starts_with(['#', '|', '>']) && !it.contains('>'));
        succeed(dsn().args(words).arg("--help"));
        parsed += 1;
    }
    assert!(parsed > 20, "{parsed}");
}

#[test]
fn the_friends_plan_is_what_the_program_prints() {
    let page = docs("guides/friends.md");
    let (commands, output) = (blocks(&page, "sh"), blocks(&page, "text"));
    assert_eq!(succeed(dsn().args(commands[0].split_whitespace().skip(1))), output[0]);
    let first = output[0].lines().find(|it| it.starts_with("dsn node")).unwrap();
    assert!(commands[1].starts_with(first), "Ann's command is not the plan's");
}

#[test]
fn the_first_guide_works_when_it_is_pasted() {
    // The demo has a test of its own.
    let script = blocks(&docs("guides/try-it.md"), "sh").concat().replace("dsn demo\n", "");
    let (dir, log) = (tempfile::tempdir().unwrap(), tempfile::NamedTempFile::new().unwrap());
    let mut shell = shell(&script, dir.path());
    shell.stdout(Stdio::null()).stderr(log.reopen().unwrap()).status().unwrap();
    let said = fs::read_to_string(log).unwrap();
    assert!(said.contains("Recovered block 150") && said.contains("codewords"), "{said}");
    assert!(fs::metadata(dir.path().join("block.bin")).unwrap().len() > 10_000);
}

/// The reader keeps `dsn node` in a terminal of its own, and stops it before starting it again.
#[cfg(target_os = "linux")]
const SECOND_TERMINAL: &str = r#"
set -e
stop() { [ -z "${node:-}" ] || { kill $node; wait $node; node=; }; }
dsn() {
    [ "$1" = node ] || { command dsn "$@"; return; }
    stop
    DSN_NETWORK=regtest DSN_LISTEN=/ip4/127.0.0.1/tcp/0 DSN_API=127.0.0.1:0 env dsn "$@" &
    node=$!
    until command dsn status --check --tolerates 1 >/dev/null 2>&1; do kill -0 $node; sleep 1; done
}
"#;

/// A swarm on loopback stands in for the public one, and for every way out of the machine.
#[test]
#[cfg(target_os = "linux")]
fn the_guides_that_need_no_other_program_work_in_a_swarm() {
    use crate::{
        chains::{Chain, REGTEST},
        harness::Swarm,
    };

    let chain = Chain::new(27, 70, 2);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join(3, |_| "--factor 1 --window 1".to_owned());
    swarm.wait_covered(chain.tip(), 3);
    let join = format!("{REGTEST} --bootstrap {}", swarm.archive.address());
    let running = format!("dsn node --disk 50GB {join}\n");
    for (guide, before, result) in [
        ("public-swarm", "", "blocks.dat"),
        ("friends", "", "chain.dat"),
        ("keep-it-healthy", &running, "backup/config.toml"),
        ("resize-or-leave", &running, ".local/share/dsn/store.meta"),
        ("upgrade", &running, ".local/share/dsn/store.meta"),
    ] {
        let mut blocks = blocks(&docs(&format!("guides/{guide}.md")), "sh");
        blocks.retain(|it| !it.contains("sudo "));
        let script = [
            ("--bitcoin-seeds", ""),
            ("--map-port", ""),
            ("--swarm public", &join),
            ("--swarm our-own-long-name", &join),
            ("800000..800100", "100..110"),
            ("bitcoind ", "# bitcoind "),
            // The backup is restored into an empty directory.
            ("mkdir -p ~", "stop; rm -r ~/.local/share/dsn; mkdir -p ~"),
        ]
        .iter()
        .fold(blocks.concat(), |script, (written, run)| script.replace(written, run));
        assert!(!script.contains("--swarm") && !script.contains("--bitcoin"), "{script}");
        let home = tempfile::tempdir().unwrap();
        succeed(shell(&format!("{SECOND_TERMINAL}{before}{script}stop"), home.path()));
        assert!(fs::metadata(home.path().join(result)).unwrap().len() > 0, "{guide}");
    }
}
