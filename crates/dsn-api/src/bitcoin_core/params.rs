//! A call's parameters, checked as Core checks them.

use std::str::FromStr;

use bitcoin::{Amount, Denomination};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::envelope::Invocation;
use super::error::{Code, RpcError};
use super::json::{Kind, Object, decode};

/// One parameter of a method.
#[derive(Clone, Copy)]
pub(super) struct Param {
    /// Its name, then any aliases, with `|` between them.
    names: &'static str,
    /// `None` where several kinds will do.
    kind: Option<Kind>,
    required: bool,
}

impl Param {
    pub(super) const fn required(names: &'static str, kind: Kind) -> Self {
        Self { names, kind: Some(kind), required: true }
    }

    pub(super) const fn optional(names: &'static str, kind: Kind) -> Self {
        Self { names, kind: Some(kind), required: false }
    }

    /// Optional, and checked only when it is read.
    pub(super) const fn loose(names: &'static str) -> Self {
        Self { names, kind: None, required: false }
    }

    fn name(&self) -> &'static str {
        self.names.split('|').next().unwrap_or_default()
    }
}

/// One argument. An absent one is null.
#[derive(Clone, Copy)]
pub(super) struct Arg<'a>(&'a RawValue);

impl<'a> Invocation<'a> {
    /// The arguments in the order of `params`, whether they came by position or by name.
    pub(super) fn bind<const N: usize>(
        &self,
        params: [Param; N],
    ) -> Result<[Arg<'a>; N], RpcError> {
        let given = match self.params.map(|raw| (decode(raw), raw)) {
            None => Vec::new(),
            Some((Some(named), _)) => by_position(named, &params)?,
            Some((None, positional)) => decode(positional).unwrap_or_default(),
        };
        if given.len() > N || params.iter().skip(given.len()).any(|param| param.required) {
            let show = |param: &Param| match param.required {
                true => format!(" {}", param.name()),
                false => format!(" ( {} )", param.name()),
            };
            let usage: String = params.iter().map(show).collect();
            return Err(Code::Misc.because(format!("{}{usage}", self.method)));
        }
        let args = std::array::from_fn(|i| Arg(given.get(i).copied().unwrap_or(RawValue::NULL)));
        check_kinds(&params, &args)?;
        Ok(args)
    }
}

fn by_position<'a>(mut named: Object<'a>, params: &[Param]) -> Result<Vec<&'a RawValue>, RpcError> {
    let invalid = |message| Err(Code::InvalidParameter.because(message));
    // `bitcoin-cli -named` puts the arguments that have no name here.
    let mut given: Vec<_> = named.get("args").and_then(decode).unwrap_or_default();
    named.remove("args");
    let positional = given.len();
    let mut seen = Vec::new();
    for (name, value) in &named.0 {
        let Some(at) = params.iter().position(|param| param.names.split('|').any(|n| n == name))
        else {
            return invalid(format!("Unknown named parameter {name}"));
        };
        if at < positional {
            return invalid(format!(
                "Parameter {name} specified twice both as positional and named argument"
            ));
        }
        if seen.contains(&at) {
            return invalid(format!("Parameter {name} specified multiple times"));
        }
        seen.push(at);
        given.resize(given.len().max(at + 1), RawValue::NULL);
        given[at] = value;
    }
    Ok(given)
}

fn check_kinds(params: &[Param], args: &[Arg<'_>]) -> Result<(), RpcError> {
    let mut faults = Vec::new();
    for (position, (param, arg)) in (1..).zip(params.iter().zip(args)) {
        if let Some(kind) = param.kind
            && (param.required || arg.given().is_some())
            && let Err(fault) = arg.expect(kind)
        {
            let name = param.name();
            faults.push(format!("    \"Position {position} ({name})\": \"{}\"", fault.message));
        }
    }
    if faults.is_empty() {
        return Ok(());
    }
    Err(Code::WrongType.because(format!("Wrong type passed:\n{{\n{}\n}}", faults.join(",\n"))))
}

impl<'a> Arg<'a> {
    pub(super) fn given(self) -> Option<Self> {
        (Kind::of(self.0) != Kind::Null).then_some(self)
    }

    fn expect(self, expected: Kind) -> Result<(), RpcError> {
        match Kind::of(self.0) {
            kind if kind == expected => Ok(()),
            kind => Err(Code::WrongType
                .because(format!("JSON value of type {kind} is not of expected type {expected}"))),
        }
    }

    fn read<T: Deserialize<'a>>(self, kind: Kind, otherwise: &str) -> Result<T, RpcError> {
        self.expect(kind)?;
        decode(self.0).ok_or_else(|| Code::Misc.because(otherwise))
    }

    pub(super) fn integer<T: Deserialize<'a>>(self) -> Result<T, RpcError> {
        self.read(Kind::Number, "JSON integer out of range")
    }

    pub(super) fn text(self) -> Result<String, RpcError> {
        self.read(Kind::String, "JSON string is not Unicode")
    }

    pub(super) fn list(self) -> Result<Vec<Self>, RpcError> {
        let items: Vec<_> = self.read(Kind::Array, "JSON array is nested too deeply")?;
        Ok(items.into_iter().map(Self).collect())
    }

    pub(super) fn flag_or(self, default: bool) -> bool {
        decode(self.0).unwrap_or(default)
    }

    /// A number, or a boolean for 0 and 1.
    pub(super) fn verbosity_or(self, default: i32) -> Result<i32, RpcError> {
        match Kind::of(self.0) {
            Kind::Null => Ok(default),
            Kind::Bool => Ok(self.flag_or(false).into()),
            _ => self.integer(),
        }
    }

    /// A block hash or a txid. `name` is for the error.
    pub(super) fn hash<H: FromStr>(self, name: &str) -> Result<H, RpcError> {
        let text = self.text()?;
        text.parse().map_err(|_| {
            Code::InvalidParameter.because(match text.len() {
                64 => format!("{name} must be hexadecimal string (not '{text}')"),
                length => format!("{name} must be of length 64 (not {length}, for '{text}')"),
            })
        })
    }

    /// Bitcoins, as a number or a string.
    pub(super) fn amount_or(self, default: Amount) -> Result<Amount, RpcError> {
        let text = match Kind::of(self.0) {
            Kind::Null => return Ok(default),
            Kind::Number => self.0.get().to_owned(),
            Kind::String => self.text()?,
            _ => return Err(Code::WrongType.because("Amount is not a number or string")),
        };
        // Any amount survives the trip through a float, which also rids it of an exponent.
        let plain = text.parse::<f64>().map(|btc| btc.to_string()).unwrap_or_default();
        Amount::from_str_in(&plain, Denomination::Bitcoin)
            .ok()
            .filter(|&amount| amount <= Amount::MAX_MONEY)
            .ok_or_else(|| Code::WrongType.because("Invalid amount"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bind(params: &str) -> Result<[&str; 2], String> {
        let params = Some(serde_json::from_str(params).unwrap());
        let declared = [Param::required("a", Kind::Number), Param::optional("b|c", Kind::Bool)];
        let args = Invocation { method: "m".into(), params }.bind(declared);
        args.map(|args| args.map(|arg| arg.0.get())).map_err(|error| error.message)
    }

    #[test]
    fn binds_by_position_name_and_alias() {
        assert_eq!(bind("[ 1 ]"), Ok(["1", "null"]));
        assert_eq!(bind(r#"{"c": true, "args": [1]}"#), Ok(["1", "true"]));
        for (params, error) in [
            ("[]", "m a ( b )"),
            (r#"{"args": [1, true, 3]}"#, "m a ( b )"),
            (r#"{"b": true}"#, "type null is not of expected type number"),
            (r#"["x", 2]"#, "number\",\n    \"Position 2 (b)\""),
            (r#"{"a": 1, "b": true, "c": true}"#, "multiple times"),
            (r#"{"a": 1, "args": [1]}"#, "both as positional and named"),
        ] {
            assert!(bind(params).unwrap_err().contains(error), "{params}");
        }
    }

    #[test]
    fn amounts_are_exact() {
        let sats = |json| {
            let amount = Arg(serde_json::from_str(json).unwrap()).amount_or(Amount::ZERO);
            amount.ok().map(Amount::to_sat)
        };
        assert_eq!(sats("1e-8"), Some(1));
        assert_eq!(sats(r#""20999999.97690001""#), Some(2_099_999_997_690_001));
        for bad in ["1e-9", "-1", "21000001", "1e999", r#""NaN""#, r#""""#, "[]"] {
            assert_eq!(sats(bad), None, "{bad}");
        }
    }
}
