//! Sessions, meters and batches of counters.

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::Response;
use engine::command::Command;
use engine::query::Query;
use engine::{Action, BatchOutcome, CounterBatch, Key, RawView, SessionView, StartRequest};
use serde::Deserialize;
use types::StopReason;
use utoipa::IntoParams;

use crate::api::extract::{Answer, Body, Gateway, GroupOptions, Named, Options, parse_json};
use crate::api::openapi::DocumentedRouter;
use crate::api::{Control, Failure, listing, search};

pub fn describe(api: &mut DocumentedRouter) {
    api.get("/v1/sessions", "List the sessions", list_sessions).query::<SessionOptions>().lists::<SessionView>();
    api.post("/v1/sessions", "Start a session", start_session).takes::<StartRequest>().gives::<SessionView>();
    api.get("/v1/sessions/{key}", "Show the sessions that a key names", show_sessions)
        .query::<GroupOptions>()
        .lists::<SessionView>();
    (api.post("/v1/sessions/{key}/{action}", "Stop, restart, idle, interim or reauth", act_on_sessions))
        .query::<ActionOptions>()
        .lists::<SessionView>();
    api.get("/v1/raw", "List the meters", list_meters).query::<MeterOptions>().lists::<RawView>();
    api.get("/v1/raw/{address}", "Show a meter", show_meter).gives::<RawView>();
    api.post("/v1/counters", "Add a batch of counters", add_counters).takes::<CounterBatch>().gives::<BatchOutcome>();
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct SessionOptions {
    /// Bindings without a session too.
    #[serde(default)]
    all: bool,
    limit: Option<usize>,
}

async fn list_sessions(State(control): Gateway, options: Options<SessionOptions>) -> Result<Response, Failure> {
    let SessionOptions { all, limit } = options?.0;
    Ok(listing::stream(0, limit, move |from| {
        let control = control.clone();
        async move { control.query(|reply| Query::ListSessions { from, all, reply }).await }
    }))
}

async fn start_session(State(control): Gateway, body: Body) -> Answer<SessionView> {
    let request: StartRequest = parse_json(body)?;
    control.change(|reply| Command::StartSession { request, reply }).await.map(Json)
}

async fn show_sessions(
    State(control): Gateway,
    key: Named<String>,
    options: Options<GroupOptions>,
) -> Answer<Vec<SessionView>> {
    let Path(key) = key?;
    if options?.all_groups {
        let found = search::by_key(&Control { all_clusters: true, ..Control::clone(&control) }, &key).await?;
        if found.is_empty() {
            return Err(Failure::new(StatusCode::NOT_FOUND, format!("no cluster has a session for {key}")));
        }
        return Ok(Json(found));
    }
    let key: Key = key.parse().map_err(Failure::invalid)?;
    Ok(Json(control.query(|reply| Query::ShowSessions { key, reply }).await??))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct ActionOptions {
    /// Only for stop.
    #[param(inline)]
    reason: Option<StopReason>,
}

async fn act_on_sessions(
    State(control): Gateway,
    path: Named<(String, String)>,
    options: Options<ActionOptions>,
) -> Answer<Vec<SessionView>> {
    let Path((key, action)) = path?;
    let key: Key = key.parse().map_err(Failure::invalid)?;
    let action = match (action.as_str(), options?.reason) {
        ("stop", reason) => Action::Stop(reason.unwrap_or(StopReason::AdminReset)),
        (_, Some(_)) => return Err(Failure::invalid("only stop takes a reason")),
        ("restart", _) => Action::Restart,
        ("idle", _) => Action::Idle,
        ("interim", _) => Action::Interim,
        ("reauth", _) => Action::Reauthorize,
        _ => {
            return Err(Failure::new(StatusCode::NOT_FOUND, "the actions are stop, restart, idle, interim and reauth"));
        }
    };
    control.change(|reply| Command::ActOnSessions { key, action, reply }).await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct MeterOptions {
    limit: Option<usize>,
}

async fn list_meters(State(control): Gateway, options: Options<MeterOptions>) -> Result<Response, Failure> {
    Ok(listing::stream(0, options?.limit, move |from| {
        let control = control.clone();
        async move { control.query(|reply| Query::ListMeters { from, reply }).await }
    }))
}

async fn show_meter(State(control): Gateway, address: Named<String>) -> Answer<RawView> {
    let prefix = address?.parse().map_err(Failure::invalid)?;
    Ok(Json(control.query(|reply| Query::ShowMeter { prefix, reply }).await??))
}

async fn add_counters(State(control): Gateway, body: Body) -> Answer<BatchOutcome> {
    let batch: CounterBatch = parse_json(body)?;
    control.change(|reply| Command::AddCounters { batch, reply }).await.map(Json)
}
