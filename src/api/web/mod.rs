//! The dashboard. Its pages are made here, change nothing, and need nothing from elsewhere.
//!
//! They work without the scripts, which add the chart's values, printing, and the overview's refreshing.

mod axis;
mod clock;
mod download;
mod frame;
mod notice;
mod overview;
mod pieces;
mod search;
mod subscriber;
mod table;
mod time_range;
mod top;
mod traffic;
mod unbilled;
mod viewer;

use std::sync::Arc;

use axum::Router;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderValue, Uri};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use super::{Control, Failure};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; style-src-attr 'unsafe-inline'; \
                      img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
/// Each with its path and its type.
const ASSETS: [(&str, &str, &str); 4] = [
    ("/style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("/page.js", "text/javascript; charset=utf-8", include_str!("assets/page.js")),
    ("/chart.js", "text/javascript; charset=utf-8", include_str!("assets/chart.js")),
    ("/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
];

pub fn router() -> Router<Arc<Control>> {
    let mut router = Router::new()
        .route("/", get(overview::page))
        .route("/sessions", get(search::page))
        .route("/subscriber", get(subscriber::page))
        .route("/statement.csv", get(subscriber::csv))
        .route("/unbilled", get(unbilled::page))
        .route("/traffic", get(traffic::page))
        .route("/traffic.csv", get(traffic::csv))
        .route("/top", get(top::page))
        .route("/groups", get(viewer::choose_clusters));
    for (path, kind, text) in ASSETS {
        router = router.route(path, get(async move || ([(CONTENT_TYPE, kind)], text)));
    }
    router.layer(map_response(async |response| with_headers(response)))
}

/// They hold nothing of the gateway's, and the page that asks for a token needs them.
pub fn is_asset(path: &str) -> bool {
    ASSETS.iter().any(|(own, ..)| *own == path)
}

pub fn is_for_programs(uri: &Uri) -> bool {
    matches!(uri.path().split('/').nth(1), Some("v1" | "internal"))
}

/// JSON for a program, and a page for a browser.
pub fn refusal(uri: &Uri, failure: Failure) -> Response {
    if is_for_programs(uri) { failure.into_response() } else { with_headers(frame::refusal(&failure)) }
}

fn with_headers(mut response: Response) -> Response {
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
