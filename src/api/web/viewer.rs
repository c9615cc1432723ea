//! The gateway as one browser asks it: on which page, and for this node's cluster or for all.

use std::ops::Deref;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Query};
use axum::http::Uri;
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect, Response};
use serde::Deserialize;

use super::clock::Clock;
use super::frame::{self, Section};
use crate::api::extract::Options;
use crate::api::{Control, Failure};
use crate::net::unix_stamp;

const ALL_GROUPS: &str = "flowtally_groups=all";

pub struct Viewer {
    control: Control,
    pub uri: Uri,
    pub clock: Clock,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Choice {
    all: bool,
    /// The page to go back to, with its parameters.
    back: String,
}

impl Deref for Viewer {
    type Target = Control;

    fn deref(&self) -> &Control {
        &self.control
    }
}

impl FromRequestParts<Arc<Control>> for Viewer {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, control: &Arc<Control>) -> Result<Self, Response> {
        let lines = parts.headers.get_all(COOKIE).iter().filter_map(|value| value.to_str().ok());
        let wants_all = lines.flat_map(|line| line.split(';')).any(|cookie| cookie.trim() == ALL_GROUPS);
        let calendar = control.reports.location().calendar();
        let calendar = calendar.map_err(|cause| frame::refusal(&Failure::unavailable(cause)))?;
        Ok(Self {
            control: Control { all_clusters: wants_all && control.node.is_some(), ..Control::clone(control) },
            uri: parts.uri.clone(),
            clock: Clock { calendar, now: unix_stamp() },
        })
    }
}

/// A cookie holds the choice. It leads back only to a page of the dashboard.
pub async fn choose_clusters(choice: Options<Choice>) -> impl IntoResponse {
    let Query(Choice { all, back }) = choice.unwrap_or_default();
    let is_page = |uri: &Uri| uri.path() == "/subscriber" || Section::ALL.iter().any(|own| own.path() == uri.path());
    let back = back.parse::<Uri>().ok().filter(is_page);
    let back = back.as_ref().and_then(Uri::path_and_query).map_or("/", |own| own.as_str());
    let cookie = format!("{ALL_GROUPS}; Path=/; SameSite=Strict; HttpOnly{}", if all { "" } else { "; Max-Age=0" });
    ([(SET_COOKIE, cookie)], Redirect::to(back))
}
