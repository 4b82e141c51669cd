//! Who may call the node: a cookie file, optionally a user and password, and for RPC the cookie of
//! its bitcoind.

use std::io;
use std::time::Duration;

use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use base64::prelude::{BASE64_STANDARD, Engine};
use bitcoin::hashes::{Hash, sha256};
use dsn_bitcoind::{Bitcoind, Login};
use subtle::{Choice, ConstantTimeEq};
use tokio::sync::Semaphore;

/// The cookie's name in the data directory. It holds `user:password`, as Bitcoin Core's does.
pub(crate) const COOKIE_FILE: &str = ".cookie";
const COOKIE_USER: &str = "__cookie__";
const ASK_TIMEOUT: Duration = Duration::from_secs(30);

/// The logins that the node accepts.
pub(crate) struct Credentials {
    // Only digests are kept: they compare in the same time whatever a login's length.
    cookie: Digest,
    login: Option<Digest>,
    bitcoind: Option<Bitcoind>,
    /// The last cookie that bitcoind was asked about and took.
    vouched: parking_lot::Mutex<Option<Digest>>,
    /// Core stalls one of its few threads on a wrong login, so strangers get one at most.
    asking: Semaphore,
}

/// Someone who has logged in.
#[derive(Clone)]
pub(crate) enum Caller {
    /// With one of the node's own logins.
    Own,
    /// With bitcoind's cookie. Its calls reach bitcoind under that, with that login's rights.
    OfBitcoind(Bitcoind),
}

type Digest = [u8; 32];

impl Credentials {
    /// Makes a new cookie, and returns it too. `login` is a user and password to accept as well.
    ///
    /// # Errors
    ///
    /// If the password is empty, or the user contains a colon.
    pub(crate) fn create(login: Option<(String, String)>) -> io::Result<(Self, String)> {
        let invalid = |why| io::Error::new(io::ErrorKind::InvalidInput, why);
        let login = match login {
            Some((user, _)) if user.contains(':') => {
                return Err(invalid("the RPC user contains a colon, which HTTP cannot carry"));
            }
            Some((_, password)) if password.is_empty() => {
                return Err(invalid("the RPC password is empty: set one, or use the cookie"));
            }
            login => login.map(|(user, password)| digest(format!("{user}:{password}").as_bytes())),
        };
        let text = format!("{COOKIE_USER}:{}", hex::encode(rand::random::<[u8; 32]>()));
        let (cookie, asking) = (digest(text.as_bytes()), Semaphore::new(1));
        Ok((Self { cookie, login, bitcoind: None, vouched: None.into(), asking }, text))
    }

    /// Lets in the clients of `bitcoind` too.
    pub(crate) fn beside(mut self, bitcoind: Option<Bitcoind>) -> Self {
        self.bitcoind = bitcoind;
        self
    }

    /// Who sent the request, if its login is good.
    ///
    /// Of bitcoind's logins only the cookie counts. Its passwords may be weak enough to guess, and
    /// meant for addresses that this port would bypass.
    pub(crate) async fn identify(&self, headers: &HeaderMap) -> Option<Caller> {
        if self.accepts(headers) {
            return Some(Caller::Own);
        }
        let (bitcoind, login) = (self.bitcoind.as_ref()?, basic_login(headers)?);
        let (user, password) = str::from_utf8(&login).ok()?.split_once(':')?;
        let as_caller = Login::Password { user: user.into(), password: password.into() };
        let (as_caller, offered) = (bitcoind.with_login(as_caller), digest(&login));
        let matches = |known: Digest| bool::from(known.ct_eq(&offered));
        let is_good = match bitcoind.cookie().await {
            Some(cookie) => matches(digest(cookie.as_bytes())),
            None if self.vouched.lock().is_some_and(matches) => true,
            None => user == COOKIE_USER && self.ask(&as_caller, offered).await,
        };
        is_good.then_some(Caller::OfBitcoind(as_caller))
    }

    /// Tries a cookie with an empty batch, since this node has no file to compare it with.
    async fn ask(&self, as_caller: &Bitcoind, offered: Digest) -> bool {
        let _turn = self.asking.acquire().await;
        let reply = tokio::time::timeout(ASK_TIMEOUT, as_caller.forward("/", "[]".into())).await;
        let is_good = matches!(reply, Ok(Ok(reply)) if reply.status == 200);
        if is_good {
            *self.vouched.lock() = Some(offered);
        }
        is_good
    }

    /// Whether the request carries one of the node's own logins.
    pub(crate) fn accepts(&self, headers: &HeaderMap) -> bool {
        let Some(offered) = basic_login(headers) else { return false };
        let offered = digest(&offered);
        let is_login = self.login.map_or(Choice::from(0), |login| login.ct_eq(&offered));
        (self.cookie.ct_eq(&offered) | is_login).into()
    }
}

fn digest(login: &[u8]) -> Digest {
    sha256::Hash::hash(login).to_byte_array()
}

fn basic_login(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("basic").then(|| BASE64_STANDARD.decode(encoded.trim()).ok())?
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn basic(login: &str) -> String {
        format!("Basic {}", BASE64_STANDARD.encode(login))
    }

    fn accepts(credentials: &Credentials, authorization: &str) -> bool {
        credentials
            .accepts(&HeaderMap::from_iter([(AUTHORIZATION, authorization.parse().unwrap())]))
    }

    #[test]
    fn accepts_the_cookie_and_the_login_and_nothing_else() {
        let login = Some(("alice".into(), "pass:word".into()));
        let (credentials, cookie) = Credentials::create(login).unwrap();
        let secret = cookie.strip_prefix("__cookie__:").unwrap();
        assert_eq!(hex::decode(secret).unwrap().len(), 32);

        assert!(accepts(&credentials, &basic(&cookie)));
        assert!(accepts(&credentials, &basic("alice:pass:word").replace("Basic", "basic")));
        for wrong in ["", ":", "alice:", "alice:pass", "__cookie__:", &format!("alice:{secret}")] {
            assert!(!accepts(&credentials, &basic(wrong)), "{wrong}");
        }
        assert!(!accepts(&credentials, &basic(&cookie).replace("Basic", "Bearer")));
        assert!(!accepts(&credentials, "Basic !"));
        assert!(!credentials.accepts(&HeaderMap::new()));
    }

    #[test]
    fn refuses_a_login_that_protects_nothing_or_cannot_be_sent() {
        for (user, password) in [("alice", ""), ("a:b", "secret")] {
            let refused = Credentials::create(Some((user.into(), password.into())));
            assert_eq!(refused.err().unwrap().kind(), io::ErrorKind::InvalidInput);
        }
    }
}
