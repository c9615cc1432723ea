//! The dashboard. Its pages are made here, change nothing, and need nothing from elsewhere.
//!
//! They work without the script, which adds the values under the chart's cursor.

mod chart;
mod frame;
mod overview;
mod sessions;
mod top;
mod traffic;

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::extract::{FromRequestParts, Query};
use axum::http::HeaderValue;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, COOKIE, REFERRER_POLICY, SET_COOKIE, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::request::Parts;
use axum::middleware::map_response;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use serde::Deserialize;

use super::Control;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; style-src-attr 'unsafe-inline'; \
                      img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

const ALL_GROUPS: &str = "flowtally_groups=all";

/// The gateway as this browser asks it: for its own group, or for all.
pub struct Viewer(Arc<Control>);

#[derive(Deserialize)]
struct Choice {
    all: bool,
    section: usize,
}

impl FromRequestParts<Arc<Control>> for Viewer {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, control: &Arc<Control>) -> Result<Self, Infallible> {
        let cookies = parts.headers.get_all(COOKIE).iter().filter_map(|value| value.to_str().ok());
        let all_groups =
            cookies.flat_map(|line| line.split(';')).any(|own| own.trim() == ALL_GROUPS) && control.node.is_some();
        Ok(Self(Arc::new(Control { all_groups, ..Control::clone(control) })))
    }
}

async fn choose_groups(Query(Choice { all, section }): Query<Choice>) -> impl IntoResponse {
    let cookie = format!("{ALL_GROUPS}; Path=/; SameSite=Strict; HttpOnly{}", if all { "" } else { "; Max-Age=0" });
    ([(SET_COOKIE, cookie)], Redirect::to(frame::SECTIONS.get(section).map_or("/", |own| own.1)))
}

pub fn router() -> Router<Arc<Control>> {
    let asset = |kind: &'static str, text: &'static str| get(async move || ([(CONTENT_TYPE, kind)], text));
    Router::new()
        .route("/", get(overview::page))
        .route("/sessions", get(sessions::search))
        .route("/subscriber", get(sessions::subscriber))
        .route("/traffic", get(traffic::page))
        .route("/traffic.csv", get(traffic::csv))
        .route("/top", get(top::page))
        .route("/groups", get(choose_groups))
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
