//! Middleware that keeps other people's web pages and unknown callers out.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use crate::auth::Credentials;

/// Slows password guessing, by as much as Bitcoin Core does.
const WRONG_LOGIN_DELAY: Duration = Duration::from_millis(250);

const UNKNOWN_HOST: &str = "This node answers to a domain name only with a valid login. \
    Send one, or use its IP address or localhost.\n";
const FOREIGN_PAGE: &str = "A browser may use this node only from the node's own page, at /.\n";

/// Refuses whatever a page from another origin could have caused. Wraps every route.
pub(crate) async fn same_origin(
    State(credentials): State<Arc<Credentials>>,
    request: Request,
    next: Next,
) -> Response {
    let host = text(&request, "host").or(request.uri().authority().map(Authority::as_str));
    // A page that rebinds its own domain to this address passes for same-origin, but it still
    // sends that domain as the host. No challenge is sent: it would prompt on that page's behalf.
    if host.is_some_and(is_rebindable) && credentials.identify(request.headers()).await.is_none() {
        slow_guessing(request.headers().contains_key(header::AUTHORIZATION)).await;
        return (StatusCode::FORBIDDEN, UNKNOWN_HOST).into_response();
    }
    if is_foreign(&request, host.unwrap_or_default()) && !opens_dashboard(&request) {
        return (StatusCode::FORBIDDEN, FOREIGN_PAGE).into_response();
    }
    let mut response = next.run(request).await;
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
    response
}

/// Refuses a request without one of the node's own logins.
pub(crate) async fn authenticated(
    State(credentials): State<Arc<Credentials>>,
    request: Request,
    next: Next,
) -> Response {
    if credentials.accepts(request.headers()) {
        return next.run(request).await;
    }
    slow_guessing(request.headers().contains_key(header::AUTHORIZATION)).await;
    challenge()
}

/// Also admits bitcoind's clients, and gives the route the [`Caller`](crate::auth::Caller).
pub(crate) async fn identified(
    State(credentials): State<Arc<Credentials>>,
    mut request: Request,
    next: Next,
) -> Response {
    let Some(caller) = credentials.identify(request.headers()).await else {
        slow_guessing(request.headers().contains_key(header::AUTHORIZATION)).await;
        return challenge();
    };
    request.extensions_mut().insert(caller);
    next.run(request).await
}

/// The refusal of a login, with Bitcoin Core's status and challenge.
pub(crate) fn challenge() -> Response {
    let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="jsonrpc""#)];
    let cure = "Log in with the .cookie file in the node's data directory, \
        or with its --rpc-user and --rpc-password.\n";
    (StatusCode::UNAUTHORIZED, challenge, cure).into_response()
}

async fn slow_guessing(tried_a_login: bool) {
    if tried_a_login {
        tokio::time::sleep(WRONG_LOGIN_DELAY).await;
    }
}

/// A header's value. One that is not text is present, and equal to nothing that is trusted.
fn text<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or("?"))
}

/// Whether a stranger could own this name. Nobody can register an address, `localhost`, or a name
/// without a dot such as a container's.
fn is_rebindable(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return true };
    let name = authority.host().to_ascii_lowercase();
    let is_address = name.parse::<Ipv4Addr>().is_ok()
        || name.trim_matches(['[', ']']).parse::<Ipv6Addr>().is_ok();
    host.contains('@') || (name.contains('.') && !is_address && !name.ends_with(".localhost"))
}

fn is_foreign(request: &Request, host: &str) -> bool {
    let is_own = |url: &str| {
        let rest = url.strip_prefix("http://").or_else(|| url.strip_prefix("https://"));
        rest.and_then(|rest| rest.split('/').next()).is_some_and(|at| at.eq_ignore_ascii_case(host))
    };
    let origin = text(request, "origin");
    if origin.is_some_and(|origin| !is_own(origin)) {
        return true;
    }
    if let Some(site) = text(request, "sec-fetch-site") {
        return !matches!(site, "same-origin" | "none");
    }
    // Browsers send Sec-Fetch-Site only over HTTPS and to loopback. Elsewhere an <img> can arrive
    // with no sign of its page, so a browser has to show that it comes from ours.
    match origin.or(text(request, "referer")) {
        Some(page) => !is_own(page),
        None => {
            text(request, "user-agent").is_some_and(|agent| agent.starts_with("Mozilla/"))
                && request.headers().contains_key(header::ACCEPT_LANGUAGE)
        }
    }
}

/// A link may lead to the dashboard: that page is static, and refuses to be framed.
fn opens_dashboard(request: &Request) -> bool {
    request.method() == Method::GET
        && request.uri().path() == "/"
        && text(request, "origin").is_none()
        && text(request, "sec-fetch-dest").is_none_or(|dest| dest == "document")
}

#[cfg(test)]
mod tests {
    use axum::Router;
    use axum::middleware::from_fn_with_state;
    use axum::routing::{get, post};

    use super::*;
    use crate::auth::tests::basic;

    #[tokio::test]
    async fn admits_clients_and_its_own_page_and_no_other_page() {
        let login = Some(("u".into(), "p".into()));
        let credentials = Arc::new(Credentials::create(login).unwrap().0);
        let app = Router::new()
            .route("/rpc", post(|| async {}))
            .route_layer(from_fn_with_state(credentials.clone(), authenticated))
            .route("/", get(|| async {}))
            .route("/open", get(|| async {}))
            .layer(from_fn_with_state(credentials, same_origin));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, app).into_future());

        let (good, bad) = (basic("u:p"), basic("u:q"));
        let (good, bad) = (("authorization", &*good), ("authorization", &*bad));
        let (agent, language) = (("user-agent", "Mozilla/5.0"), ("accept-language", "en"));
        let cross_site = ("sec-fetch-site", "cross-site");
        // Every request goes to the listener above. Only its headers name other hosts.
        type Case<'a> = (u16, &'a str, &'a str, &'a [(&'a str, &'a str)]);
        let cases: &[Case<'_>] = &[
            (200, "/open", "127.0.0.1:1", &[]),
            (200, "/open", "[::1]:1", &[]),
            (200, "/open", "[::ffff:127.0.0.1]:1", &[]),
            (200, "/open", "LOCALHOST", &[agent]),
            (200, "/open", "dsn.localhost:1", &[]),
            (200, "/open", "node_3:1", &[]),
            (401, "/rpc", "localhost", &[]),
            (401, "/rpc", "localhost", &[bad]),
            (200, "/rpc", "node_3:1", &[good]),
            (200, "/rpc", "node.example:1", &[good]),
            // DNS rebinding.
            (403, "/open", "evil.example:1", &[("sec-fetch-site", "same-origin")]),
            (403, "/", "127.0.0.1.evil.example", &[]),
            (403, "/open", "localhost.evil.example", &[bad]),
            (403, "/open", "evil.", &[]),
            // Other pages, even when the browser adds a login that it remembers.
            (403, "/rpc", "localhost:1", &[good, ("origin", "http://evil.example")]),
            (403, "/rpc", "localhost:1", &[good, ("origin", "http://localhost:12")]),
            (403, "/rpc", "localhost:1", &[good, ("origin", "null")]),
            (403, "/open", "localhost:1", &[cross_site, ("sec-fetch-dest", "document")]),
            (403, "/open", "localhost:1", &[("sec-fetch-site", "same-site")]),
            (403, "/open", "pi:1", &[("referer", "http://evil.example/pi:1")]),
            (403, "/open", "pi:1", &[agent, language]),
            (403, "/", "localhost:1", &[cross_site, ("sec-fetch-dest", "iframe")]),
            // The dashboard, and a link to it.
            (200, "/", "localhost:1", &[cross_site, ("sec-fetch-dest", "document")]),
            (200, "/", "pi:1", &[agent, language]),
            (200, "/open", "pi:1", &[agent, language, ("referer", "http://pi:1/")]),
            (200, "/open", "localhost:1", &[agent, language, ("sec-fetch-site", "none")]),
            (200, "/rpc", "localhost:1", &[good, ("origin", "http://localhost:1")]),
        ];
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        for &(status, path, host, headers) in cases {
            let method = if path == "/rpc" { Method::POST } else { Method::GET };
            let mut request = client.request(method, format!("http://{address}{path}"));
            for &(name, value) in [("host", host)].iter().chain(headers) {
                request = request.header(name, value);
            }
            let response = request.send().await.unwrap();
            assert_eq!(response.status(), status, "{path} at {host} with {headers:?}");
            assert_eq!(response.headers().contains_key("www-authenticate"), status == 401);
        }
    }
}
