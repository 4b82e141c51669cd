//! bitcoind's URL, as people type it.

use percent_encoding::percent_decode_str;
use reqwest::Url;

use crate::{Error, Login};

/// Splits `[http://][USER:PASSWORD@]HOST:PORT` into its origin and what its login may mean.
///
/// The password is everything up to the last `@`, so it needs no escapes. Where it seems to have
/// some, it has two readings, and only bitcoind can say which is meant.
pub(crate) fn split(text: &str) -> Result<(Url, Vec<Login>), Error> {
    let text = text.trim();
    let rest = match text.split_once("://") {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => rest,
        Some((scheme, _)) if scheme.chars().all(|c| c.is_ascii_alphabetic()) => {
            return Err(Error::Url("must be plain HTTP, which is all that Bitcoin Core speaks"));
        }
        _ => text,
    };
    let (login, address) = rest.rsplit_once('@').unwrap_or(("", rest));
    let url = Url::parse(&format!("http://{address}")).map_err(|_| Error::Url("is malformed"))?;
    if url.path() != "/" || url.query().is_some() || url.fragment().is_some() {
        return Err(Error::Url("must end after the port"));
    }
    let Some((user, password)) = login.split_once(':') else { return Ok((url, Vec::new())) };
    let decode = |text| percent_decode_str(text).decode_utf8().ok();
    let mut readings = Vec::from_iter(decode(user).zip(decode(password)));
    readings.push((user.into(), password.into()));
    readings.dedup();
    let logins = readings.into_iter().map(|(user, password)| Login::Password {
        user: user.into_owned(),
        password: password.into_owned(),
    });
    Ok((url, logins.collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_password_holds_any_character() {
        for password in ["a/b+c=", "1#x", "?", "a@b@", "a:b", "x://y", "\\ [é]\t", "100%", "%ab"] {
            for scheme in ["", "http://", " HTTP://"] {
                let (url, logins) = split(&format!("{scheme}me:{password}@[::1]:8332/\n")).unwrap();
                assert_eq!((url.as_str(), logins.len()), ("http://[::1]:8332/", 1), "{password}");
                assert_eq!(logins[0].current().await.unwrap(), ("me".into(), password.into()));
            }
        }
    }
}
