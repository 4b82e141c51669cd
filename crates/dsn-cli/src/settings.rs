//! Where a flag's value comes from: the command line, else `DSN_*`, else `config.toml`.

use std::{
    collections::BTreeMap,
    env,
    ffi::OsString,
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use clap::{
    Arg, ArgAction, ArgMatches, Command, Parser,
    builder::{BoolishValueParser, PathBufValueParser, TypedValueParser, ValueParser},
    parser::ValueSource,
};

use crate::{flags::default_data_dir, paths};

pub(crate) const CONFIG_FILE: &str = "config.toml";
const CONFIG_BYTES: u64 = 1 << 20;

/// Parses the arguments. The matches are those from before `config.toml` was applied.
pub(crate) fn parse<T: Parser>() -> anyhow::Result<(T, ArgMatches)> {
    let command = with_variables(with_home(T::command()));
    let mut args: Vec<OsString> = env::args_os().collect();
    let typed = command.clone().get_matches_from(&args);

    let mut from_file = None;
    if let Some((name, given)) = typed.subcommand()
        && let Ok(data_dir) = given.try_get_one::<PathBuf>("data_dir")
        && let Some(data_dir) = data_dir.cloned().or_else(default_data_dir)
    {
        paths::check_reach(&data_dir)?;
        let file = data_dir.join(CONFIG_FILE);
        let extra = config_arguments(&file, &command, name, given)
            .with_context(|| format!("in {}", file.display()))?;
        let ends_flags =
            |&at: &usize| args[at] == "--" && !is_login(&args[at - 1].to_string_lossy());
        let end = (1..args.len()).find(ends_flags).unwrap_or(args.len());
        args.splice(end..end, extra);
        from_file = Some(file);
    }
    // It parsed without the file, so the file is at fault if it does not now.
    let matches = command.try_get_matches_from(args).map_err(|error| {
        let text = error.render().to_string();
        let reason = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        anyhow::anyhow!("in {}: {reason}", from_file.unwrap_or_default().display())
    })?;
    Ok((T::from_arg_matches(&matches)?, typed))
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

/// Whether a flag's value is a user or a password, and so may be any text at all.
fn is_login(flag: &str) -> bool {
    flag.ends_with("-user") || flag.ends_with("-password")
}

/// Gives every flag its variable: `--data-dir` gets `DSN_DATA_DIR`.
fn with_variables(command: Command) -> Command {
    command.mut_subcommands(with_variables).mut_args(|arg| {
        let Some(flag) = arg.get_long() else { return arg };
        let name = format!("DSN_{}", flag.to_uppercase().replace('-', "_"));
        // Compose and systemd set a variable to nothing to leave it out.
        if env::var_os(&name).is_some_and(|value| value.is_empty()) {
            return arg;
        }
        let arg = arg.env(name).hide_env(true);
        if is_switch(&arg) { arg.value_parser(BoolishValueParser::new()) } else { arg }
    })
}

fn is_switch(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::SetTrue)
}

/// The settings of the file that apply to subcommand `name` and are not set already, as arguments.
fn config_arguments(
    file: &Path,
    root: &Command,
    name: &str,
    given: &ArgMatches,
) -> anyhow::Result<Vec<OsString>> {
    let mut bytes = Vec::new();
    match File::open(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        opened => opened?.take(CONFIG_BYTES + 1).read_to_end(&mut bytes)?,
    };
    ensure!(bytes.len() as u64 <= CONFIG_BYTES, "the file is over {CONFIG_BYTES} bytes");
    let text = dsn_source::decode_text(&bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    let table: BTreeMap<String, toml::Spanned<toml::Value>> =
        toml::from_str(&text).map_err(|error| {
            // The error's own text quotes the line, which may hold a password.
            let line = error.span().map_or(0, |span| text[..span.start].matches('\n').count()) + 1;
            anyhow::anyhow!(
                "line {line}: {}; text needs quotes, and 'single' ones if it has a backslash",
                error.message()
            )
        })?;

    let mut arguments = Vec::new();
    for (key, value) in &table {
        let flag = key.replace('_', "-");
        ensure!(
            flag != "data-dir",
            "`{key}` cannot be set here, because it says where this file is"
        );
        let find = |command: &Command| {
            command.get_arguments().find(|arg| arg.get_long() == Some(&flag)).cloned()
        };
        let reads_config =
            |command: &&Command| command.get_arguments().any(|arg| arg.get_id() == "data_dir");
        let known =
            root.get_subcommands().filter(reads_config).chain([root]).any(|it| find(it).is_some());
        ensure!(known, "unknown key `{key}`; the keys are the flags that `dsn node --help` lists");

        let Some(arg) = root.find_subcommand(name).and_then(find).or_else(|| find(root)) else {
            continue;
        };
        if given
            .value_source(arg.get_id().as_str())
            .is_none_or(|it| it == ValueSource::DefaultValue)
        {
            // As a number, the password 1.50 would become 1.5.
            let as_typed = toml::Value::from(&text[value.span()]);
            let value = value.get_ref();
            let is_number = value.is_integer() || value.is_float();
            let value = if is_number && is_login(&flag) { &as_typed } else { value };
            let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            for value in values {
                arguments.extend(argument(&arg, &flag, value).with_context(|| format!("`{key}`"))?);
            }
        }
    }
    Ok(arguments)
}

fn argument(arg: &Arg, flag: &str, value: &toml::Value) -> anyhow::Result<Option<OsString>> {
    use toml::Value::{Boolean, Float, Integer, String};

    let text = match value {
        Boolean(set) if is_switch(arg) => return Ok(set.then(|| format!("--{flag}").into())),
        _ if is_switch(arg) => bail!("expected true or false, without quotes"),
        String(text) => text.clone(),
        Integer(number) => number.to_string(),
        Float(number) => number.to_string(),
        other => bail!("expected text or a number, not {}", other.type_str()),
    };
    Ok(Some(format!("--{flag}={text}").into()))
}
