//! Where a flag's value comes from: the command line, else `DSN_*`, else `config.toml`, else what
//! the data directory remembers of the last start.
//!
//! The last two are turned into arguments, so that clap checks every value in the same way.

mod file;
mod flag;
mod record;

use std::{
    env,
    ffi::OsString,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use clap::{
    Arg, ArgMatches, Command, Parser,
    builder::{BoolishValueParser, PathBufValueParser, TypedValueParser, ValueParser},
    error::{ContextKind, ContextValue},
    parser::ValueSource,
};

use self::file::Arguments;
pub(crate) use self::{
    file::CONFIG_FILE,
    flag::{is_login, is_switch, variable},
    record::{REMEMBERED, Record, Setting, Source},
};
use crate::{flags::default_data_dir, output::note, paths};

const NODE: &str = "node";

/// How the flags of a command were given.
pub(crate) struct Given {
    /// From the command line and the variables alone.
    typed: ArgMatches,
    /// Empty for any command but `dsn node`.
    pub record: Record,
}

impl Given {
    /// Whether the flag with this id was on the command line.
    pub(crate) fn was_typed(&self, id: &str) -> bool {
        let source = self.typed.subcommand().and_then(|(_, it)| it.value_source(id));
        source == Some(ValueSource::CommandLine)
    }
}

/// Parses the arguments of this process.
pub(crate) fn parse<T: Parser>() -> anyhow::Result<(T, Given)> {
    let (matches, given) = resolve(&command::<T>(), env::args_os().collect())?;
    Ok((T::from_arg_matches(&matches)?, given))
}

/// What a `dsn node` with no flags would be given on `dir`.
pub(crate) fn of_next_start<T: Parser>(dir: &Path) -> anyhow::Result<Record> {
    let mut data_dir = OsString::from("--data-dir=");
    data_dir.push(dir);
    Ok(resolve(&command::<T>(), vec!["dsn".into(), NODE.into(), data_dir])?.1.record)
}

/// Every flag that `dsn node` takes, in the order of its help.
pub(crate) fn node_flags<T: Parser>() -> Vec<(String, Arg)> {
    flags_of_node(&T::command()).map(|(flag, arg)| (flag.to_owned(), arg.clone())).collect()
}

fn flags_of_node(root: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    let commands = root.find_subcommand(NODE).into_iter().chain([root]);
    commands.flat_map(Command::get_arguments).filter_map(|arg| Some((arg.get_long()?, arg)))
}

const SHOWN_CHARS: usize = 200;

fn command<T: Parser>() -> Command {
    with_variables(with_home(T::command()))
}

fn resolve(root: &Command, mut args: Vec<OsString>) -> anyhow::Result<(ArgMatches, Given)> {
    let typed = root.clone().try_get_matches_from(&args).unwrap_or_else(|it| shortened(it).exit());
    let (mut matches, mut record) = (typed.clone(), Record::default());
    if let Some((name, given)) = typed.subcommand()
        && let Ok(data_dir) = given.try_get_one::<PathBuf>("data_dir")
        && let Some(data_dir) = data_dir.cloned().or_else(default_data_dir)
    {
        paths::check_reach(&data_dir)?;
        let path = data_dir.join(CONFIG_FILE);
        let in_file = || format!("in {}", path.display());
        let filed = file::arguments(&path, root, name, given).with_context(in_file)?;
        matches = parse_with(root, &mut args, &filed).with_context(in_file)?;
        if let Some(so_far) = matches.subcommand_matches(NODE) {
            let remembered = remembered(&data_dir, root, so_far, &filed)?;
            matches = parse_with(root, &mut args, &remembered).with_context(|| {
                let path = data_dir.join(record::FILE);
                format!("in {} (give the flag again, or --forget it)", path.display())
            })?;
            record = record_of(root, &matches, &filed, &remembered);
        }
    }
    Ok((matches, Given { typed, record }))
}

/// Adds `more` to arguments that parse, so `more` is at fault if they no longer do.
fn parse_with(
    root: &Command,
    args: &mut Vec<OsString>,
    more: &Arguments,
) -> anyhow::Result<ArgMatches> {
    let ends_flags = |&at: &usize| args[at] == "--" && !is_login(&args[at - 1].to_string_lossy());
    let end = (1..args.len()).find(ends_flags).unwrap_or(args.len());
    args.splice(end..end, more.values().flatten().cloned());
    root.clone().try_get_matches_from(&*args).map_err(|error| {
        let text = shortened(error).render().to_string();
        let reason = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        anyhow::anyhow!("{reason}")
    })
}

/// The error with no more of the refused value than fits on a line.
fn shortened(mut error: clap::Error) -> clap::Error {
    if let Some(ContextValue::String(value)) = error.get(ContextKind::InvalidValue)
        && let Some((end, _)) = value.char_indices().nth(SHOWN_CHARS)
    {
        let start = format!("{}...", &value[..end]);
        error.insert(ContextKind::InvalidValue, ContextValue::String(start));
    }
    error
}

/// The remembered flags that nothing else sets, and that `--forget` does not name.
fn remembered(
    dir: &Path,
    root: &Command,
    given: &ArgMatches,
    filed: &Arguments,
) -> anyhow::Result<Arguments> {
    let last = Record::load(dir).unwrap_or_else(|error| {
        note!("warning: {error}; so these are not remembered: --{}", REMEMBERED.join(", --"));
        None
    });
    let forgotten = Vec::from_iter(given.get_many::<String>("forget").into_iter().flatten());
    let mut arguments = Arguments::new();
    for (flag, arg) in flags_of_node(root) {
        let is_set = filed.contains_key(flag) || source_in(given, arg).is_some();
        if forgotten.iter().any(|it| *it == flag) {
            let place = match source_in(given, arg) {
                _ if filed.contains_key(flag) => CONFIG_FILE.into(),
                Some(Source::Variable) => variable(flag),
                _ => "the command line".into(),
            };
            ensure!(!is_set, "--forget {flag} cannot hold while {place} sets it; remove it there");
        } else if REMEMBERED.contains(&flag)
            && !is_set
            && let Some(value) = last.as_ref().and_then(|last| last.value(flag))
        {
            let argument = match is_switch(arg) {
                true if value != "true" => continue,
                true => format!("--{flag}"),
                false => format!("--{flag}={value}"),
            };
            arguments.insert(flag.into(), vec![argument.into()]);
        }
    }
    Ok(arguments)
}

fn source_in(matches: &ArgMatches, arg: &Arg) -> Option<Source> {
    match matches.value_source(arg.get_id().as_str())? {
        ValueSource::CommandLine => Some(Source::CommandLine),
        ValueSource::EnvVariable => Some(Source::Variable),
        _ => None,
    }
}

fn record_of(
    root: &Command,
    matches: &ArgMatches,
    filed: &Arguments,
    remembered: &Arguments,
) -> Record {
    let settings = flags_of_node(root).filter_map(|(flag, arg)| {
        let node = matches.subcommand_matches(NODE)?;
        let source = match source_in(node, arg) {
            _ if filed.contains_key(flag) => Source::File,
            _ if remembered.contains_key(flag) => Source::Directory,
            typed => typed?,
        };
        let mut values = values_of(node, arg)?;
        values.retain(|value| !flag::is_secret(flag, arg, value));
        Some((flag.to_owned(), Setting { values, source }))
    });
    Record(settings.collect())
}

fn values_of(matches: &ArgMatches, arg: &Arg) -> Option<Vec<String>> {
    let id = arg.get_id().as_str();
    Some(if is_switch(arg) {
        vec![matches.get_flag(id).to_string()]
    } else if let Ok(paths) = matches.try_get_many::<PathBuf>(id) {
        // A later start may have another working directory.
        let absolute = |path: &PathBuf| std::path::absolute(path).unwrap_or_else(|_| path.clone());
        paths?.map(|path| absolute(path).display().to_string()).collect()
    } else {
        matches.get_raw(id)?.map(|it| it.to_string_lossy().into_owned()).collect()
    })
}

/// Lets every path start with `~`, wherever it is set.
fn with_home(command: Command) -> Command {
    command.mut_subcommands(with_home).mut_args(|arg| {
        if arg.get_value_parser().type_id() != ValueParser::path_buf().type_id() {
            return arg;
        }
        arg.value_parser(PathBufValueParser::new().try_map(paths::expand))
    })
}

/// Gives every flag its variable.
fn with_variables(command: Command) -> Command {
    command.mut_subcommands(with_variables).mut_args(|arg| {
        let Some(flag) = arg.get_long() else { return arg };
        let name = variable(flag);
        // Compose and systemd set a variable to nothing to leave it out.
        if env::var_os(&name).is_some_and(|value| value.is_empty()) {
            return arg;
        }
        let arg = arg.env(name).hide_env(true);
        if is_switch(&arg) { arg.value_parser(BoolishValueParser::new()) } else { arg }
    })
}
