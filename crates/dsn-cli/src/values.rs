//! Reading the values of flags as people write them.

use std::num::NonZeroU64;

use dsn_bitcoin_p2p::address::Onion;
use dsn_node::Multiaddr;
use dsn_policy::SECTORS;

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
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_lowercase();
    let unit = unit.strip_suffix('b').unwrap_or(&unit);
    let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1000.0_f64), |it| (it, 1024.0));
    let power = ["", "k", "m", "g", "t"].iter().position(|it| *it == prefix);
    let bytes =
        number.trim().parse::<f64>().ok().zip(power).map(|(n, power)| n * base.powi(power as i32));
    bytes
        .and_then(|it| NonZeroU64::new(it as u64))
        .ok_or("expected a number of bytes, such as 500k, 2MB or 1GiB")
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
    }
}
