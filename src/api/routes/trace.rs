//! The routes that say what happened to a subscriber, and what is happening.

use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use engine::query::Query;
use engine::{Explanation, Key};
use http_body_util::channel::Channel;
use serde_json::Value;

use crate::api::Failure;
use crate::api::extract::{Answer, Gateway, Named};
use crate::api::openapi::DocumentedRouter;
use crate::net::{TraceDetail, TraceFilter};

/// An empty line this often tells the client that the gateway is there, and the gateway that the client is.
const HEARTBEAT: Duration = Duration::from_secs(1);

pub fn describe(api: &mut DocumentedRouter) {
    api.get("/v1/explain/{key}", "What has happened to an address or a user", explain).gives::<Value>();
    api.get("/v1/trace/{key}", "Follow a subscriber, an object a line", trace).gives::<Value>();
}

async fn explain(State(control): Gateway, key: Named<String>) -> Answer<Explanation> {
    let key: Key = key?.parse().map_err(Failure::invalid)?;
    control.explain(key).await.map(Json)
}

/// One JSON object a line, for as long as the client reads.
async fn trace(State(control): Gateway, key: Named<String>) -> Result<Response, Failure> {
    let key: Key = key?.parse().map_err(Failure::invalid)?;
    let user = if let Key::User(user) = &key { Some(user.clone()) } else { None };
    let filter = TraceFilter { user, prefixes: control.query(|reply| Query::Prefixes { key, reply }).await?? };
    let busy = || Failure::unavailable("too many traces are running; end one of them");
    let mut events = control.ingest.tracer.follow(filter).ok_or_else(busy)?;
    let (mut sender, body) = Channel::<Bytes, Failure>::new(16);
    tokio::spawn(async move {
        let mut line = Vec::new();
        while sender.send_data([line, b"\n".into()].concat().into()).await.is_ok() {
            line = Vec::new();
            if let Ok(Some(mut event)) = tokio::time::timeout(HEARTBEAT, events.recv()).await {
                if let TraceDetail::Packet { attributes, undescribed, .. } = &mut event.detail {
                    *attributes = control.dictionary.borrow().describe(undescribed);
                }
                line = serde_json::to_vec(&event).unwrap_or_default();
            }
        }
    });
    Ok(([(CONTENT_TYPE, "application/x-ndjson")], Body::new(body)).into_response())
}
