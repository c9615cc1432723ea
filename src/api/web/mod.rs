//! The dashboard. Its pages are made here, change nothing, and need nothing from elsewhere.
//!
//! They work without the script, which adds the values under the chart's cursor.

mod chart;
mod frame;
mod overview;
mod sessions;
mod top;
mod traffic;
mod viewer;

use std::sync::Arc;

use axum::Router;
use axum::http::HeaderValue;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::middleware::map_response;
use axum::response::Response;
use axum::routing::get;

use super::Control;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; style-src-attr 'unsafe-inline'; \
                      img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

pub fn router() -> Router<Arc<Control>> {
    let asset = |kind: &'static str, text: &'static str| get(async move || ([(CONTENT_TYPE, kind)], text));
    Router::new()
        .route("/", get(overview::page))
        .route("/sessions", get(sessions::search))
        .route("/subscriber", get(sessions::subscriber))
        .route("/traffic", get(traffic::page))
        .route("/traffic.csv", get(traffic::csv))
        .route("/top", get(top::page))
        .route("/groups", get(viewer::choose_clusters))
        .route("/style.css", asset("text/css; charset=utf-8", include_str!("style.css")))
        .route("/chart.js", asset("text/javascript; charset=utf-8", include_str!("chart.js")))
        .route("/icon.svg", asset("image/svg+xml", include_str!("icon.svg")))
        .layer(map_response(async |mut response: Response| {
            let headers = [
                (CONTENT_SECURITY_POLICY, POLICY),
                (X_CONTENT_TYPE_OPTIONS, "nosniff"),
                (REFERRER_POLICY, "no-referrer"),
                (CACHE_CONTROL, "no-store"),
            ];
            response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
            response
        }))
}
