//! What the handlers take from a request, and what they return.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use bytes::Bytes;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::IntoParams;

use super::{Control, Failure};

pub const MAX_BODY: usize = 16 << 20;

pub type Gateway = State<Arc<Control>>;
pub type Answer<T> = Result<Json<T>, Failure>;
pub type Named<T> = Result<Path<T>, PathRejection>;
pub type Options<T> = Result<Query<T>, QueryRejection>;
pub type Body = Result<Bytes, BytesRejection>;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub struct GroupOptions {
    /// Ask every cluster that shares the database.
    #[serde(default)]
    pub all_groups: bool,
}

pub fn parse_json<T: DeserializeOwned>(body: Body) -> Result<T, Failure> {
    let body = body.map_err(|rejection| match rejection.status() {
        status @ StatusCode::PAYLOAD_TOO_LARGE => {
            Failure::new(status, format!("the request is larger than the limit of {MAX_BODY} bytes; split it"))
        }
        status => Failure::new(status, rejection.body_text()),
    })?;
    let mut reader = serde_json::Deserializer::from_slice(body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&body));
    let parsed = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| Failure::invalid(format!("the JSON is refused: {error}")))?;
    reader.end().map_err(|error| Failure::invalid(format!("the JSON is refused: {error}")))?;
    Ok(parsed)
}
