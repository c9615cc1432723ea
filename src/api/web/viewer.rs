//! Whether a browser looks at this node's cluster or at all of them. A cookie holds the choice.

use std::convert::Infallible;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Query};
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect};
use serde::Deserialize;

use super::frame;
use crate::api::Control;

const ALL_GROUPS: &str = "flowtally_groups=all";

/// The gateway as this browser asks it: for its own cluster, or for all.
pub struct Viewer(pub Arc<Control>);

#[derive(Deserialize)]
pub struct Choice {
    all: bool,
    section: usize,
}

impl FromRequestParts<Arc<Control>> for Viewer {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, control: &Arc<Control>) -> Result<Self, Infallible> {
        let cookies = parts.headers.get_all(COOKIE).iter().filter_map(|value| value.to_str().ok());
        let all_groups =
            cookies.flat_map(|line| line.split(';')).any(|own| own.trim() == ALL_GROUPS) && control.node.is_some();
        Ok(Self(Arc::new(Control { all_clusters: all_groups, ..Control::clone(control) })))
    }
}

pub async fn choose_clusters(Query(Choice { all, section }): Query<Choice>) -> impl IntoResponse {
    let cookie = format!("{ALL_GROUPS}; Path=/; SameSite=Strict; HttpOnly{}", if all { "" } else { "; Max-Age=0" });
    ([(SET_COOKIE, cookie)], Redirect::to(frame::SECTIONS.get(section).map_or("/", |own| own.1)))
}
