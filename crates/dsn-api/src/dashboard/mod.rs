//! The page at `/`, and the two routes that feed it. See docs/guides/try-it.md.

mod recovery;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use dsn_node::Node;
use serde_json::json;

use crate::{native::PEERS_BYTES, room};

/// Nothing inline, nothing from elsewhere, no framing, and no string parsed as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const MAX_REQUEST_BYTES: usize = 1024;
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each file's path, type and text.
const ASSETS: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("/dashboard/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("/dashboard/charts.js", SCRIPT, include_str!("assets/charts.js")),
    ("/dashboard/dom.js", SCRIPT, include_str!("assets/dom.js")),
    ("/dashboard/format.js", SCRIPT, include_str!("assets/format.js")),
    ("/dashboard/handovers.js", SCRIPT, include_str!("assets/handovers.js")),
    ("/dashboard/main.js", SCRIPT, include_str!("assets/main.js")),
    ("/dashboard/peers.js", SCRIPT, include_str!("assets/peers.js")),
    ("/dashboard/recovery.js", SCRIPT, include_str!("assets/recovery.js")),
    ("/dashboard/sectors.js", SCRIPT, include_str!("assets/sectors.js")),
    ("/dashboard/status.js", SCRIPT, include_str!("assets/status.js")),
];

/// `GET /` and `/dashboard/…`. None needs a login.
pub(crate) fn router(node: Node) -> Router {
    let feeds = Router::new()
        .route("/dashboard/state", get(state))
        .route("/dashboard/recover", post(recovery::start))
        .route_layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES))
        .with_state(node);
    ASSETS.iter().fold(feeds, |router, &(path, content_type, text)| {
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            // Away from loopback, the referrer is how the guard knows the page's own requests.
            (header::REFERRER_POLICY, "same-origin"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, text)))
    })
}

async fn state(State(node): State<Node>) -> impl IntoResponse {
    room::reserve(PEERS_BYTES).await;
    let state = json!({ "status": node.status(), "peers": node.peers() });
    ([(header::CACHE_CONTROL, "no-store")], Json(state))
}
