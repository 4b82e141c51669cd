//! Who may call the node: a cookie file, optionally a user and password, and for RPC the cookie of
//! its bitcoind.

use std::fmt;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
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

/// The logins that the node accepts. Dropping it removes the cookie file.
pub(crate) struct Credentials {
    cookie_path: PathBuf,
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
    /// Writes a new `.cookie` in `data_dir` that only its owner can read. `login` is a user and
    /// password to accept as well.
    ///
    /// # Errors
    ///
    /// If the file cannot be written, the password is empty, or the user contains a colon.
    pub(crate) fn create(data_dir: &Path, login: Option<(String, String)>) -> io::Result<Self> {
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
        let cookie = format!("{COOKIE_USER}:{}", hex::encode(rand::random::<[u8; 32]>()));
        let cookie_path = data_dir.join(COOKIE_FILE);
        write_private(&cookie_path, cookie.as_bytes()).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot write {}: {error}", cookie_path.display()))
        })?;
        let (cookie, asking) = (digest(cookie.as_bytes()), Semaphore::new(1));
        Ok(Self { cookie_path, cookie, login, bitcoind: None, vouched: None.into(), asking })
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

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("cookie", &self.cookie_path).finish_non_exhaustive()
    }
}

impl Drop for Credentials {
    fn drop(&mut self) {
        // A successor in the same directory may have written its own already.
        if fs::read(&self.cookie_path).is_ok_and(|cookie| digest(&cookie) == self.cookie) {
            let _ = fs::remove_file(&self.cookie_path);
        }
    }
}

fn digest(login: &[u8]) -> Digest {
    sha256::Hash::hash(login).to_byte_array()
}

fn basic_login(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("basic").then(|| BASE64_STANDARD.decode(encoded.trim()).ok())?
}

/// Renames a new file into place, so that no reader sees half of it and it inherits nothing from
/// the file or link that it replaces.
fn write_private(path: &Path, contents: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("tmp");
    let _ = fs::remove_file(&draft);
    let mut options = OpenOptions::new();
    options.write(true).create_new(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.open(&draft)?.write_all(contents)?;
    fs::rename(&draft, path)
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
        let dir = tempfile::tempdir().unwrap();
        let login = Some(("alice".into(), "pass:word".into()));
        let credentials = Credentials::create(dir.path(), login).unwrap();
        let cookie = fs::read_to_string(dir.path().join(".cookie")).unwrap();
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

        let shown = format!("{credentials:?}");
        assert!(!shown.contains(secret) && !shown.contains("pass:word"), "{shown}");
    }

    #[test]
    fn the_cookie_is_private_and_leaves_with_its_owner() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join(".cookie");
        fs::write(&path, "left by a crash, readable by all").unwrap();
        let first = Credentials::create(dir.path(), None).unwrap();
        #[cfg(unix)]
        {
            use std::os::unix::fs::PermissionsExt;
            assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        }
        let second = Credentials::create(dir.path(), None).unwrap();
        assert!(!accepts(&first, &basic(&fs::read_to_string(&path).unwrap())));
        drop(first);
        assert!(path.exists());
        drop(second);
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    }

    #[test]
    fn refuses_a_login_that_protects_nothing_or_cannot_be_sent() {
        let dir = tempfile::tempdir().unwrap();
        for (user, password) in [("alice", ""), ("a:b", "secret")] {
            let refused = Credentials::create(dir.path(), Some((user.into(), password.into())));
            assert_eq!(refused.unwrap_err().kind(), io::ErrorKind::InvalidInput);
        }
    }
}
