//! Reading `config.toml`.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs::File,
    io::{self, Read},
    path::Path,
};

use anyhow::{Context, bail, ensure};
use clap::{Arg, ArgMatches, Command, parser::ValueSource};

use super::flag::{is_login, is_switch};

pub(crate) const CONFIG_FILE: &str = "config.toml";
const CONFIG_BYTES: u64 = 1 << 20;

/// The command-line arguments that stand for each flag. A switch that is turned off has none.
pub(super) type Arguments = BTreeMap<String, Vec<OsString>>;

/// The settings of the file that apply to subcommand `name` and are not set already.
pub(super) fn arguments(
    file: &Path,
    root: &Command,
    name: &str,
    given: &ArgMatches,
) -> anyhow::Result<Arguments> {
    let mut bytes = Vec::new();
    match File::open(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Arguments::new()),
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

    let mut arguments = Arguments::new();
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
            let of_flag = arguments.entry(flag.clone()).or_default();
            for value in values {
                of_flag.extend(argument(&arg, &flag, value).with_context(|| format!("`{key}`"))?);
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
