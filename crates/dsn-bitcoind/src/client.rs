//! HTTP to bitcoind.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use reqwest::header::CONTENT_TYPE;
use reqwest::{RequestBuilder, Response, redirect};

use crate::indexer::Reading;
use crate::{Error, Login};

/// Above the largest answers in use: a verbose listing of a full mempool takes about 150 MB.
const MAX_REPLY_BYTES: usize = 512 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Core closes a connection after 30 idle seconds, and a request that races with that is lost.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);
/// Core serves only so many connections, 16 by default, and leaves the rest waiting until one
/// closes. An idle one may be what a call is waiting for.
const IDLE_CONNECTIONS: usize = 1;
/// Where Core listens for peers on each network. It hangs up on HTTP there.
const PEER_PORTS: [u16; 5] = [8333, 18333, 48333, 38333, 18444];

/// A Bitcoin Core node's RPC port. Clones share their connections. It displays as its URL.
#[derive(Clone, Debug)]
pub struct Bitcoind {
    http: reqwest::Client,
    /// Scheme, host and port only.
    origin: String,
    port: Option<u16>,
    /// What the login may be. There is at least one, and a refusal brings up the next.
    logins: Arc<[Login]>,
    current: Arc<AtomicUsize>,
    /// What an indexer has read through any clone.
    pub(crate) indexed: Arc<Mutex<Reading>>,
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
    /// `login` takes precedence over a login in the URL, which may be percent-encoded or not.
    ///
    /// # Errors
    ///
    /// If the URL has another form, or there is no login.
    pub fn new(url: &str, login: Option<Login>) -> Result<Self, Error> {
        let (url, in_url) = crate::url::split(url)?;
        let logins: Arc<[Login]> = login.map_or(in_url, |login| vec![login]).into();
        if logins.is_empty() {
            return Err(Error::NoLogin);
        }
        // The login goes to this address alone: not to a proxy, and not after a redirect.
        let http = reqwest::Client::builder()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(IDLE_CONNECTIONS)
            .build()
            .map_err(|error| Error::Unreachable(root_cause(&error)))?;
        let (origin, port) = (url.origin().ascii_serialization(), url.port());
        Ok(Self { http, origin, port, logins, current: Arc::default(), indexed: Arc::default() })
    }

    /// The name or the IP address in its URL.
    #[doc(hidden)]
    pub fn host(&self) -> &str {
        let address = self.origin.trim_start_matches("http://");
        address.rsplit_once(':').filter(|_| self.port.is_some()).map_or(address, |(host, _)| host)
    }

    /// The same bitcoind, under another login.
    #[doc(hidden)]
    pub fn with_login(&self, login: Login) -> Self {
        Self { logins: [login].into(), current: Arc::default(), ..self.clone() }
    }

    /// Notes that an indexer has asked about the block at `height`.
    #[doc(hidden)]
    pub fn indexer_is_at(&self, height: u32) {
        let indexed = &mut *self.indexed.lock();
        *indexed = Reading { height, requests: indexed.requests + 1 };
    }

    /// What is in bitcoind's cookie file now, if that is this client's login.
    #[doc(hidden)]
    pub async fn cookie(&self) -> Option<String> {
        let login = self.logins.iter().find(|login| matches!(login, Login::Cookie(_)))?;
        login.current().await.ok().map(|(user, password)| format!("{user}:{password}"))
    }

    /// Posts `body` to `path`, such as `/` or `/wallet/name`, with this client's login.
    ///
    /// It sets no deadline, since some calls take hours, and never repeats a call that may have run.
    ///
    /// # Errors
    ///
    /// If there is no complete answer or the login is refused. Any other status is a [`Reply`].
    pub async fn forward(&self, path: &str, body: Bytes) -> Result<Reply, Error> {
        Reply::read(self.forward_unread(path, body).await?, |_| async {}).await
    }

    /// Like [`forward`](Self::forward), but leaves the answer's body to the caller.
    #[doc(hidden)]
    pub async fn forward_unread(&self, path: &str, body: Bytes) -> Result<Response, Error> {
        let first = self.current.load(Ordering::Relaxed);
        for which in (first..self.logins.len()).chain(0..first) {
            let (user, password) = self.logins[which].current().await?;
            let request = self.http.post(self.url(path)).basic_auth(user, Some(password));
            let request = request.header(CONTENT_TYPE, "application/json").body(body.clone());
            let reply = self.exchange(request).await?;
            if reply.status() != 401 {
                self.current.store(which, Ordering::Relaxed);
                return Ok(reply);
            }
        }
        Err(Error::Unauthorized)
    }

    /// Gets `path`, or posts `body` to it, with no login, as REST takes none. The answer's body is
    /// left to the caller.
    ///
    /// # Errors
    ///
    /// If there is no answer.
    #[doc(hidden)]
    pub async fn forward_anonymously(
        &self,
        path: &str,
        body: Option<Bytes>,
    ) -> Result<Response, Error> {
        let request = match body {
            Some(body) => self.http.post(self.url(path)).body(body),
            None => self.http.get(self.url(path)),
        };
        self.exchange(request).await
    }

    fn url(&self, path: &str) -> String {
        format!("{}/{}", self.origin, path.trim_start_matches('/'))
    }

    async fn exchange(&self, request: RequestBuilder) -> Result<Response, Error> {
        request.send().await.map_err(|error| match transport_error(error) {
            Error::Interrupted(_) if self.port.is_some_and(|port| PEER_PORTS.contains(&port)) => {
                Error::Unexpected("bitcoind hung up, as it does on its port for peers".into())
            }
            other => other,
        })
    }
}

impl Reply {
    /// Reads an answer whole. Before it takes memory, it waits for `room` for that many bytes in all.
    #[doc(hidden)]
    pub async fn read<F: Future<Output = ()>>(
        mut response: Response,
        room: impl Fn(usize) -> F,
    ) -> Result<Self, Error> {
        let promised = response.content_length().unwrap_or(0).min(MAX_REPLY_BYTES as u64) as usize;
        room(promised).await;
        let mut body = Vec::with_capacity(promised);
        while let Some(chunk) = response.chunk().await.map_err(transport_error)? {
            if body.len() + chunk.len() > MAX_REPLY_BYTES {
                return Err(Error::Interrupted(format!("it is over {MAX_REPLY_BYTES} bytes long")));
            }
            room(body.len() + chunk.len()).await;
            body.extend_from_slice(&chunk);
        }
        let content_type = response.headers().get(CONTENT_TYPE).and_then(|v| v.to_str().ok());
        Ok(Self {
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
        assert_eq!(
            bitcoind.logins[0].current().await.unwrap(),
            ("alice".into(), "hunter@2".into())
        );
        assert_eq!(bitcoind.to_string(), "http://[::1]:8332");
        assert!(!format!("{bitcoind:?}").contains("hunter"));

        for url in ["https://a:hunter@h", "a:hunter@h:port", "a:hunter@h/wallet/w", "a:hunter@h#1"]
        {
            let error = Bitcoind::new(url, None).unwrap_err();
            assert!(matches!(error, Error::Url(_)), "{url}");
            assert!(!format!("{error} {error:?}").contains("hunter"));
        }
        assert!(matches!(Bitcoind::new("localhost:8332", None), Err(Error::NoLogin)));
    }
}
