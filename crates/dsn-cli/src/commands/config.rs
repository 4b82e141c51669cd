//! `dsn config`.
//!
//! It knows the node's flags only through clap, so a new flag needs no change here.

use std::path::Path;

use clap::{Arg, ArgAction};
use dsn_node::{Offline, Window};
use dsn_store::Store;

use crate::{
    flags::DataDir,
    output::say,
    settings::{self, Record, Setting, Source},
    values,
};

/// Flags that act once. In a `config.toml` they would act at every start.
const ONCE: [&str; 3] = ["import", "force", "forget"];
/// Comments start in this column, where the line leaves room.
const COMMENT_COLUMN: usize = 34;

#[derive(clap::Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    data_dir: DataDir,
}

pub(crate) async fn run(flags: Flags) -> anyhow::Result<()> {
    let dir = flags.data_dir.path()?;
    let (last, next) = (Record::load(&dir)?, settings::of_next_start::<crate::Cli>(&dir)?);
    let title = match &last {
        None => "The settings that `dsn node` would start with",
        Some(_) if matches!(flags.data_dir.running().await, Ok(Some(_))) => {
            "The settings of the running node"
        }
        Some(_) => "The settings of the node's last start",
    };
    let started = last.as_ref().unwrap_or(&next);
    let mut in_force = started.clone();
    for (flag, stored) in stored_values(&dir)? {
        let given = started.value(flag);
        let is_pending = last.is_none() && given.is_some();
        if is_pending || given.zip(stored.as_deref()).is_some_and(|(a, b)| is_same(flag, a, b)) {
            continue;
        }
        let setting = stored.map(|it| Setting { values: vec![it], source: Source::Directory });
        in_force.0.remove(flag);
        in_force.0.extend(setting.map(|it| (flag.to_owned(), it)));
    }

    say!("# {title}, and where each came from.")?;
    let mut unset = Vec::new();
    for (flag, arg) in settings::node_flags::<crate::Cli>() {
        if flag == "data-dir" || ONCE.contains(&flag.as_str()) {
            continue;
        }
        match in_force.0.get(&flag) {
            Some(setting) => say!("{}", line(&flag, &arg, setting))?,
            None => unset.push(with_comment(&format!("# {flag}"), &default_of(&arg))),
        }
        if let Some(filed) = next.0.get(&flag).filter(|it| it.source == Source::File)
            && [started, &in_force]
                .iter()
                .all(|it| it.0.get(&flag).is_none_or(|it| it.values != filed.values))
        {
            let value = toml_value(&flag, &arg, &filed.values);
            let has = value.map_or_else(|| flag.clone(), |value| format!("{flag} = {value}"));
            say!("# config.toml has {has}, which is not in force.")?;
        }
    }
    Ok(say!("\n# These are not set.\n{}", unset.join("\n"))?)
}

/// What the data directory says of the flags that it keeps. `None` stands for a flag that is off.
fn stored_values(dir: &Path) -> anyhow::Result<Vec<(&'static str, Option<String>)>> {
    let Some(origin) = Store::peek(dir)? else { return Ok(Vec::new()) };
    let mut stored = vec![
        ("network", Some(origin.network.to_string())),
        ("checkpoint", origin.checkpoint.map(|it| it.to_string())),
    ];
    if let Some(kept) = Offline::retention(dir)? {
        let window = match kept.window {
            Some(Window::Blocks(blocks)) => blocks.to_string(),
            _ => "auto".into(),
        };
        stored.extend([
            ("disk", kept.disk.map(values::exact_size)),
            ("factor", kept.factor.map(|it| it.to_string())),
            ("window", Some(window)),
            ("seat", kept.seat.map(|it| it.to_string())),
            ("archive", kept.archive.then(|| "true".into())),
            ("placement", kept.placement.map(|it| it.to_string())),
        ]);
    }
    Ok(stored)
}

/// Whether a value as it was typed means what the directory has stored.
fn is_same(flag: &str, typed: &str, stored: &str) -> bool {
    match flag {
        // A start with any other fails.
        "network" | "checkpoint" => true,
        "disk" => values::byte_size(typed) == values::byte_size(stored),
        _ => typed.eq_ignore_ascii_case(stored),
    }
}

fn line(flag: &str, arg: &Arg, setting: &Setting) -> String {
    let source = match setting.source {
        Source::CommandLine => "command line".into(),
        Source::Variable => settings::variable(flag),
        Source::File => settings::CONFIG_FILE.into(),
        Source::Directory => "data directory".into(),
    };
    match toml_value(flag, arg, &setting.values) {
        Some(value) => with_comment(&format!("{flag} = {value}"), &source),
        None => with_comment(&format!("# {flag} is secret"), &source),
    }
}

fn with_comment(text: &str, comment: &str) -> String {
    let line = format!("{text:COMMENT_COLUMN$} # {comment}");
    if comment.is_empty() { text.into() } else { line }
}

/// The default, which the flags' help gives as `[default: …]`.
fn default_of(arg: &Arg) -> String {
    let help = arg.get_help().map(ToString::to_string).unwrap_or_default();
    let in_help = help.split_once("[default: ").and_then(|(_, rest)| rest.rsplit_once(']'));
    let in_clap = arg.get_default_values().first().and_then(|it| it.to_str());
    in_help.map(|it| it.0).or(in_clap).map_or_else(String::new, |it| format!("default: {it}"))
}

/// `None` for a secret.
fn toml_value(flag: &str, arg: &Arg, values: &[String]) -> Option<String> {
    let scalar = |text: &String| {
        let is_number = text.parse::<i64>().is_ok_and(|it| it.to_string() == *text);
        let is_bool = settings::is_switch(arg) && text.parse::<bool>().is_ok();
        if is_bool || (is_number && !settings::is_login(flag)) {
            text.clone()
        } else {
            quoted(text)
        }
    };
    let all = Vec::from_iter(values.iter().map(scalar)).join(", ");
    let is_list = matches!(arg.get_action(), ArgAction::Append);
    (!values.is_empty()).then(|| if is_list { format!("[{all}]") } else { all })
}

/// A TOML string on one line, so that it can also stand in a comment.
fn quoted(text: &str) -> String {
    let escaped = text.chars().map(|it| match it {
        '"' | '\\' => format!("\\{it}"),
        _ if it.is_control() => format!("\\u{:04X}", u32::from(it)),
        _ => it.to_string(),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_is_read_back_as_it_was() {
        for text in ["", "a\"b\\c", "x\"\nforce = true", "\u{1b}[2J\u{7f}\u{9b}", "Zoë's # 'Pi'"] {
            let line = format!("key = {}", quoted(text));
            assert!(!line.contains(char::is_control), "{line:?}");
            assert_eq!(line.parse::<toml::Table>().unwrap()["key"].as_str(), Some(text));
        }
    }
}
