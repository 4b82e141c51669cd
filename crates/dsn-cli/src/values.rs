//! Reading the values of flags as people write them.

use std::{fmt, num::NonZeroU64, str::FromStr};

use dsn_bitcoin_p2p::address::Onion;
use dsn_node::Multiaddr;
use dsn_policy::SECTORS;
use indicatif::DecimalBytes;

/// A multiaddr, with a hint for those who type `host:port`. An onion service may be written as Tor
/// names it, and its checksum catches a slip that would otherwise only make it unreachable.
pub(crate) fn multiaddr(text: &str) -> Result<Multiaddr, String> {
    let mut text = text.trim().to_owned();
    if !text.starts_with('/') && text.contains(".onion:") {
        text = format!("/onion3/{}", text.replacen(".onion:", ":", 1));
    }
    if let Some((label, _)) = text.strip_prefix("/onion3/").and_then(|it| it.split_once(':')) {
        let mistyped = "an onion address has 56 characters that include a checksum";
        format!("{label}.onion").parse::<Onion>().or(Err(mistyped))?;
    }
    text.parse().map_err(|error| format!("{error}; an address looks like /ip4/127.0.0.1/tcp/8433"))
}

/// A part of history, as `1/8`, `0.125` or `12.5%`, in sectors.
pub(crate) fn share(text: &str) -> Result<u16, &'static str> {
    let number = |text: &str| text.trim().parse::<f64>().ok();
    let part = match (text.split_once('/'), text.strip_suffix('%')) {
        (Some((above, below)), _) => number(above).zip(number(below)).map(|(a, b)| a / b),
        (_, Some(percent)) => number(percent).map(|it| it / 100.0),
        _ => number(text),
    };
    let sectors =
        part.filter(|it| *it > 0.0 && *it <= 1.0).map(|it| (it * f64::from(SECTORS)).ceil() as u16);
    sectors.ok_or("expected a part of history up to 1, such as 1/8, 0.125 or 12.5%")
}

/// Bytes, as `500000`, `500k`, `2MB`, `1GiB` or `1.5T`.
pub(crate) fn byte_size(text: &str) -> Result<NonZeroU64, &'static str> {
    let lower = text.trim().to_lowercase();
    let bytes = with_prefix(lower.strip_suffix('b').unwrap_or(&lower));
    bytes
        .and_then(|it| NonZeroU64::new(it as u64))
        .ok_or("expected a number of bytes, such as 500k, 2MB or 1GiB")
}

/// The same, where 0 turns something off.
pub(crate) fn byte_size_or_zero(text: &str) -> Result<u64, &'static str> {
    if text.trim() == "0" { Ok(0) } else { byte_size(text).map(NonZeroU64::get) }
}

/// A short form that [`byte_size`] reads as exactly `bytes`.
pub(crate) fn exact_size(bytes: NonZeroU64) -> String {
    let units = [(4, "TB"), (3, "GB"), (2, "MB"), (1, "kB")];
    let decimal = units.into_iter().map(|(power, unit)| (1000_u64.pow(power), unit));
    let mut units = decimal.chain([(1 << 30, "GiB"), (1 << 20, "MiB")]);
    let (size, unit) = units.find(|(size, _)| bytes.get().is_multiple_of(*size)).unwrap_or((1, ""));
    format!("{}{unit}", bytes.get() / size)
}

/// A number that may end in a lower-case prefix, such as `1.5 k` or `2mi`.
fn with_prefix(text: &str) -> Option<f64> {
    let (number, prefix) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let (prefix, base) = prefix.strip_suffix('i').map_or((prefix, 1000.0_f64), |it| (it, 1024.0));
    let power = ["", "k", "m", "g", "t"].iter().position(|it| *it == prefix)?;
    Some(number.trim().parse::<f64>().ok()? * base.powi(power as i32))
}

/// A rate of transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rate {
    pub bytes_a_second: NonZeroU64,
    /// It was written as `2mb`, which people use for both bits and bytes.
    pub is_ambiguous: bool,
}

impl FromStr for Rate {
    type Err = &'static str;

    /// Bits as `2Mb`, `10Mbit`, `10 Mbit/s` or `10Mbps`, and bytes as `500k`, `2MB` or `1MB/s`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let lower = text.to_ascii_lowercase();
        let per_second = ["/s", "/ s", "/sec", "/second", "ps"];
        let amount = per_second.iter().find_map(|it| lower.strip_suffix(it)).unwrap_or(&lower);
        let amount = amount.trim_end();
        let units = ["bits", "bit", "bytes", "byte", "b"];
        let number = units.iter().find_map(|it| amount.strip_suffix(it)).unwrap_or(amount);
        let unit = &text[number.len()..amount.len()];

        // Scripts have always had bytes for a bare `500kb` or `2mb`.
        let is_ambiguous = unit == "b" && text == amount;
        let is_bits = match unit {
            "b" => !is_ambiguous,
            // Lines are sold as `100 MBPS`, while whoever writes `MBps` means the capital.
            "B" => text.ends_with("PS"),
            _ => unit.to_ascii_lowercase().starts_with("bit"),
        };
        let count = with_prefix(number).filter(|it| *it >= 1.0);
        let bytes = count.map(|it| if is_bits { (it / 8.0).ceil() } else { it });
        let bytes_a_second = bytes
            .and_then(|it| NonZeroU64::new(it as u64))
            .ok_or("expected bits or bytes a second, such as 10Mbit, 10Mbps or 2MB/s")?;
        Ok(Self { bytes_a_second, is_ambiguous })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = self.bytes_a_second.get();
        let bits = DecimalBytes(bytes.saturating_mul(8)).to_string().replace('B', "bit");
        write!(f, "{}/s ({bits}/s)", DecimalBytes(bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_and_sizes_are_read_as_people_write_them() {
        assert_eq!(
            ["1/8", "0.125", "12.5%", "1"].map(share),
            [Ok(128), Ok(128), Ok(128), Ok(1024)]
        );
        assert!(["0", "2", "1/0", "-1/4", "half", "NaN"].iter().all(|text| share(text).is_err()));

        let sizes =
            ["500", "500k", "2 MB", "1GiB", "1.5t"].map(|text| byte_size(text).unwrap().get());
        assert_eq!(sizes, [500, 500_000, 2_000_000, 1 << 30, 1_500_000_000_000]);
        assert!(["0", "-5k", "k", "5 parsecs", "inf"].iter().all(|text| byte_size(text).is_err()));
        for text in ["1", "1001", "1500kB", "50GB", "2TB", "3GiB"] {
            assert_eq!(exact_size(byte_size(text).unwrap()), text);
        }
    }

    #[test]
    fn rates_are_read_in_bits_and_in_bytes() {
        let read = |text: &str| text.parse::<Rate>().map(|it| it.bytes_a_second.get());
        let bits = "8Mb,8Mbit,8 Mbit/s,8mbits,8Mbps,8mbps,8MBPS,8 mb/s,8000kbps,8MBit/sec,0.008Gb";
        let bytes = "1000000,1000k,1M,1m,1MB,1mb,1MB/s,1 MB / s,1MBps,1Mbyte/s,1M/s, 1000 kB ";
        for text in bits.split(',').chain(bytes.split(',')) {
            assert_eq!(read(text), Ok(1_000_000), "{text}");
        }
        assert_eq!(["1MiB/s", "8Mibit", "1Kb"].map(read), [Ok(1 << 20), Ok(1 << 20), Ok(125)]);
        for text in ["", "0", "0bit", "-1MB", "Mbit", "fast", "1MB/h", "1,5MB", "1é", "inf"] {
            assert!(read(text).is_err(), "{text}");
        }
        let is_ambiguous = |text: &str| text.parse::<Rate>().unwrap().is_ambiguous;
        assert_eq!(["2mb", "2Mb", "2MB", "2m"].map(is_ambiguous), [true, false, false, false]);
        assert_eq!("2Mb".parse::<Rate>().unwrap().to_string(), "250.00 kB/s (2.00 Mbit/s)");
    }
}
