//! Numbers, digit for digit as Core writes them.

use std::fmt;

use bitcoin::Amount;
use serde::ser::Error;
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

/// An amount in bitcoins with all eight decimals. It never passes through a float.
#[derive(Clone, Copy)]
pub(crate) struct Btc(pub(crate) Amount);

impl fmt::Display for Btc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sats, one) = (self.0.to_sat(), Amount::ONE_BTC.to_sat());
        write!(f, "{}.{:08}", sats / one, sats % one)
    }
}

/// A finite float as C's `%.16g` writes it.
#[derive(Clone, Copy)]
pub(crate) struct Real(pub(crate) f64);

impl fmt::Display for Real {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scientific = format!("{:.15e}", self.0);
        let Some((digits, exponent)) = scientific.split_once('e') else {
            return f.write_str("null");
        };
        let trim = |digits: &str| match digits.contains('.') {
            true => digits.trim_end_matches('0').trim_end_matches('.').to_owned(),
            false => digits.to_owned(),
        };
        match exponent.parse::<i32>().unwrap_or_default() {
            exponent @ -4..16 => {
                f.write_str(&trim(&format!("{:.*}", (15 - exponent) as usize, self.0)))
            }
            exponent => write!(f, "{}e{exponent:+03}", trim(digits)),
        }
    }
}

impl Serialize for Btc {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        verbatim(self, serializer)
    }
}

impl Serialize for Real {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        verbatim(self, serializer)
    }
}

fn verbatim<S: Serializer>(number: impl fmt::Display, serializer: S) -> Result<S::Ok, S::Error> {
    RawValue::from_string(number.to_string()).map_err(S::Error::custom)?.serialize(serializer)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_have_cores_digits() {
        let amounts = [0, 1, 2_099_999_997_690_001].map(|sats| Btc(Amount::from_sat(sats)));
        assert_eq!(
            serde_json::to_string(&amounts).unwrap(),
            "[0.00000000,0.00000001,20999999.97690001]"
        );
        // The expected text is printf's.
        let reals = [0.0, 1.0, 100.0, 0.000_25, 0.000_025, 81_725_299_822_043.22, 1e15, 1.5e16];
        assert_eq!(
            serde_json::to_string(&reals.map(Real)).unwrap(),
            "[0,1,100,0.00025,2.5e-05,81725299822043.22,1000000000000000,1.5e+16]"
        );
    }
}
