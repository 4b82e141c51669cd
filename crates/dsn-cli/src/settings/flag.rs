//! What a flag's name and definition say about it.

use clap::{Arg, ArgAction};

/// The variable of a flag: `data-dir` has `DSN_DATA_DIR`.
pub(crate) fn variable(flag: &str) -> String {
    format!("DSN_{}", flag.to_uppercase().replace('-', "_"))
}

/// Whether a flag's value is a user or a password, and so may be any text at all.
pub(crate) fn is_login(flag: &str) -> bool {
    flag.ends_with("-user") || flag.ends_with("-password")
}

/// Whether a value must be neither stored nor shown: a password, or a URL that has a login in it.
pub(super) fn is_secret(flag: &str, arg: &Arg, value: &str) -> bool {
    let is_url = arg.get_value_names().is_some_and(|names| names.iter().any(|it| it == "URL"));
    flag.ends_with("-password") || (is_url && value.contains('@'))
}

pub(crate) fn is_switch(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::SetTrue)
}
