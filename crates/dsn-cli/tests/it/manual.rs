//! The manual's commands, flags and output, against the program.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Stdio,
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

/// Most of them would join mainnet, so they are only parsed. `tests/it/friends.rs` runs their like.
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
    let path =
        format!("{}:{}", binary().parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut shell = dsn_at(Path::new("bash"));
    let guarded = format!(
        "trap 'kill $(jobs -p) 2>/dev/null' EXIT; sleep() {{ ((SECONDS < 120)) || exit 1; command sleep 0.2; }}\n{script}"
    );
    shell.args(["-c", &guarded]).current_dir(&dir).env("PATH", path);
    shell.stdout(Stdio::null()).stderr(log.reopen().unwrap()).status().unwrap();
    let said = fs::read_to_string(log).unwrap();
    assert!(said.contains("Recovered block 150") && said.contains("codewords"), "{said}");
    assert!(fs::metadata(dir.path().join("block.bin")).unwrap().len() > 10_000);
}
