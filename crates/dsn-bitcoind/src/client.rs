//! HTTP to bitcoind.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use percent_encoding::percent_decode_str;
use reqwest::header::CONTENT_TYPE;
use reqwest::{StatusCode, Url, redirect};

use crate::{Error, Login};

/// Above the largest answers in use: a verbose listing of a full mempool takes about 150 MB.
const MAX_REPLY_BYTES: usize = 512 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Core closes a connection after 30 idle seconds, and a request that races with that is lost.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// A Bitcoin Core node's RPC port. Clones share their connections. It displays as its URL.
#[derive(Clone, Debug)]
pub struct Bitcoind {
    http: reqwest::Client,
    /// Scheme, host and port only.
    origin: String,
    login: Login,
}

/// An answer as bitcoind sent it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reply {
    /// The HTTP status.
    pub status: u16,
    /// The `Content-Type` header.
    pub content_type: Option<String>,
    /// The body. It is not always JSON.
    pub body: Bytes,
}

impl Bitcoind {
    /// Describes a bitcoind, without contacting it. `url` is `[http://][USER:PASSWORD@]HOST:PORT`.
    /// `login` takes precedence over a login in the URL.
    ///
    /// # Errors
    ///
    /// If the URL has another form, or there is no login.
    pub fn new(url: &str, login: Option<Login>) -> Result<Self, Error> {
        let scheme = if url.contains("://") { "" } else { "http://" };
        let url = Url::parse(&format!("{scheme}{url}")).map_err(|_| Error::Url("is malformed"))?;
        if url.scheme() != "http" {
            return Err(Error::Url("must be plain HTTP, which is all that Bitcoin Core speaks"));
        }
        if url.path() != "/" || url.query().is_some() || url.fragment().is_some() {
            return Err(Error::Url("must end after the port"));
        }
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let in_url = url.password().map(|password| Login::Password {
            user: decode(url.username()),
            password: decode(password),
        });
        let login = login.or(in_url).ok_or(Error::NoLogin)?;
        // The login goes to this address alone: not to a proxy, and not after a redirect.
        let http = reqwest::Client::builder()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .build()
            .map_err(|error| Error::Unreachable(root_cause(&error)))?;
        Ok(Self { http, origin: url.origin().ascii_serialization(), login })
    }

    /// Posts `body` to `path`, such as `/` or `/wallet/name`, with this client's login.
    ///
    /// It sets no deadline, since some calls take hours, and never sends a call twice.
    ///
    /// # Errors
    ///
    /// If there is no complete answer or the login is refused. Any other status is a [`Reply`].
    pub async fn forward(&self, path: &str, body: Bytes) -> Result<Reply, Error> {
        let (user, password) = self.login.current().await?;
        let url = format!("{}/{}", self.origin, path.trim_start_matches('/'));
        let request = self.http.post(url).basic_auth(user, Some(password));
        let request = request.header(CONTENT_TYPE, "application/json").body(body);
        let mut response = request.send().await.map_err(transport_error)?;
        if response.status() == StatusCode::UNAUTHORIZED {
            return Err(Error::Unauthorized);
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(transport_error)? {
            if body.len() + chunk.len() > MAX_REPLY_BYTES {
                return Err(Error::Interrupted(format!("it is over {MAX_REPLY_BYTES} bytes long")));
            }
            body.extend_from_slice(&chunk);
        }
        let content_type = response.headers().get(CONTENT_TYPE).and_then(|v| v.to_str().ok());
        Ok(Reply {
            status: response.status().as_u16(),
            content_type: content_type.map(str::to_owned),
            body: body.into(),
        })
    }
}

impl fmt::Display for Bitcoind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.origin)
    }
}

fn transport_error(error: reqwest::Error) -> Error {
    let cause = root_cause(&error);
    if error.is_connect() { Error::Unreachable(cause) } else { Error::Interrupted(cause) }
}

/// The innermost error says "connection refused"; the outer ones only say that something failed.
fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_login_in_the_url_is_used_and_never_shown() {
        let bitcoind = Bitcoind::new("alice:hunter%402@[::1]:8332/", None).unwrap();
        assert_eq!(bitcoind.login.current().await.unwrap(), ("alice".into(), "hunter@2".into()));
        assert_eq!(bitcoind.to_string(), "http://[::1]:8332");
        assert!(!format!("{bitcoind:?}").contains("hunter"));

        for url in ["https://a:hunter@h", "a:hunter@h:port", "a:hunter@h/wallet/w", "a:1#hunter@h"]
        {
            let error = Bitcoind::new(url, None).unwrap_err();
            assert!(matches!(error, Error::Url(_)), "{url}");
            assert!(!format!("{error} {error:?}").contains("hunter"));
        }
        assert!(matches!(Bitcoind::new("localhost:8332", None), Err(Error::NoLogin)));
    }
}
