//! The routes under `/v1/`.

use std::sync::Arc;

use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::{
    Control, Failure, Listeners, Reload, Reloaded, Retried, SourceDetail, Status, Switched, diagnosis, inquiry,
    listing, reports,
};
use crate::meter::parse_prefix;
use crate::outbox::{Page, PageRequest, RecordState, RecordView, Refused, Seq, ServerView, StopReason};
use crate::session::{
    Action, BatchOutcome, CommandError, CounterBatch, Key, RawView, SessionView, SourceView, StartRequest,
};
use crate::store;

pub const MAX_BODY: usize = 16 << 20;
const PAGE: usize = 1024;

pub type Gateway = State<Arc<Control>>;
pub type Answer<T> = Result<Json<T>, Failure>;
pub type Named<T> = Result<Path<T>, PathRejection>;
pub type Options<T> = Result<Query<T>, QueryRejection>;

pub fn router(control: Arc<Control>) -> Router {
    Router::new()
        .route("/v1/status", get(status))
        .route("/v1/reload", post(reload))
        .route("/v1/sessions", get(list_sessions).post(start_session))
        .route("/v1/sessions/{key}", get(show_sessions))
        .route("/v1/sessions/{key}/{action}", post(act_on_sessions))
        .route("/v1/raw", get(list_meters))
        .route("/v1/raw/{address}", get(show_meter))
        .route("/v1/outbox", get(list_records))
        .route("/v1/outbox/retry", post(retry_parked))
        .route("/v1/outbox/{id}", get(show_record))
        .route("/v1/outbox/{id}/retry", post(retry_record))
        .route("/v1/outbox/{id}/drop", post(drop_record))
        .route("/v1/servers", get(list_servers))
        .route("/v1/sources", get(list_sources))
        .route("/v1/sources/{name}", get(show_source))
        .route("/v1/sources/{name}/{switch}", post(switch_source))
        .route("/v1/counters", post(add_counters))
        .route("/v1/explain/{key}", get(inquiry::explain))
        .route("/v1/trace/{key}", get(inquiry::trace))
        .route("/v1/reports/catch-up", post(reports::catch_up))
        .route("/v1/holders/{address}", get(reports::show_holder))
        .route("/v1/outputs", get(reports::list_outputs))
        .route("/v1/outputs/{name}/set-aside", get(reports::list_set_aside))
        .route("/v1/outputs/{name}/retry", post(reports::retry_output))
        .route("/v1/outputs/{name}/drop", post(reports::drop_from_output))
        .fallback(async || {
            Failure::new(StatusCode::NOT_FOUND, "there is no such route; the manual's page on commands lists them")
        })
        .method_not_allowed_fallback(async || {
            Failure::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method")
        })
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .with_state(control)
}

async fn status(State(control): Gateway) -> Answer<Status> {
    let (mut flows, udp) = (control.ingest.counts(), control.receivers.iter().map(|receiver| receiver.view()));
    let listeners = Listeners { flows: udp.collect(), ..control.listeners.clone() };
    flows.kernel_drops = listeners.flows.iter().map(|listener| listener.kernel_drops).sum();
    let engine = control.look(|engine| engine.status()).await?;
    let (version, pid) = (env!("CARGO_PKG_VERSION").into(), std::process::id());
    let (rdr, store, reports) = (control.rdr.counts(), control.store_health(), reports::view(&control).await?);
    Ok(Json(Status { version, pid, started: control.started, listeners, flows, rdr, store, reports, engine }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReloadOptions {
    #[serde(default)]
    force: bool,
}

async fn reload(State(control): Gateway, options: Options<ReloadOptions>) -> Answer<Reloaded> {
    let (done, result) = oneshot::channel();
    control.reloads.send(Reload { force: options?.force, done }).await.map_err(|_| Failure::shutting_down())?;
    result.await.map_err(|_| Failure::shutting_down())?.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SessionOptions {
    /// Bindings without a session too.
    #[serde(default)]
    all: bool,
    limit: Option<usize>,
}

async fn list_sessions(State(control): Gateway, options: Options<SessionOptions>) -> Result<Response, Failure> {
    let Query(SessionOptions { all, limit }) = options?;
    Ok(listing::stream(0, limit, move |from| {
        let control = control.clone();
        async move { control.look(move |engine| engine.sessions(from, all)).await }
    }))
}

async fn start_session(State(control): Gateway, body: Result<Bytes, BytesRejection>) -> Answer<SessionView> {
    let request: StartRequest = parse(&body?)?;
    control.change(move |engine| engine.start_session(&request)).await.map(Json)
}

async fn show_sessions(State(control): Gateway, key: Named<String>) -> Answer<Vec<SessionView>> {
    let key: Key = key?.parse().map_err(Failure::invalid)?;
    Ok(Json(control.look(move |engine| engine.act(&key, Action::Show)).await??))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ActionOptions {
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
    control.change(move |engine| engine.act(&key, action)).await.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MeterOptions {
    limit: Option<usize>,
}

async fn list_meters(State(control): Gateway, options: Options<MeterOptions>) -> Result<Response, Failure> {
    Ok(listing::stream(0, options?.limit, move |from| {
        let control = control.clone();
        async move { control.look(move |engine| engine.raw_meters(from)).await }
    }))
}

async fn show_meter(State(control): Gateway, address: Named<String>) -> Answer<RawView> {
    let prefix = parse_prefix(&address?).map_err(Failure::invalid)?;
    Ok(Json(control.look(move |engine| engine.raw_meter(prefix)).await??))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RecordOptions {
    #[serde(default)]
    parked: bool,
    limit: Option<usize>,
}

async fn list_records(State(control): Gateway, options: Options<RecordOptions>) -> Result<Response, Failure> {
    let Query(RecordOptions { parked, limit }) = options?;
    Ok(listing::stream(Seq(0), limit, move |from| {
        let control = control.clone();
        async move {
            let (mut views, tail) = control
                .look(move |engine| (engine.outbox().records(from, PAGE, engine.now()), engine.outbox().tail()))
                .await?;
            if let (true, Some(tail)) = (views.is_empty(), tail) {
                let page = read_backlog(&control, from.max(tail), PAGE).await?;
                views = page.records.iter().map(|(seq, stored)| RecordView::of_stored(*seq, stored)).collect();
            }
            let next = views.last().map(|last| last.id.next());
            views.retain(|view| !parked || view.state == RecordState::Parked);
            Ok((views, next))
        }
    }))
}

async fn show_record(State(control): Gateway, id: Named<Seq>) -> Answer<RecordView> {
    let Path(seq) = id?;
    let on_disk = read_backlog(&control, seq, 1).await?.records.pop().filter(|(found, _)| *found == seq);
    let found =
        control.look(move |engine| engine.outbox().show(seq, on_disk.map(|(_, stored)| stored), engine.now())).await?;
    let (view, attributes) = found.ok_or(Refused::NoRecord(seq))?;
    Ok(Json(RecordView { attributes: control.dictionary.borrow().describe(&attributes), ..view }))
}

async fn read_backlog(control: &Control, from: Seq, records: usize) -> Result<Page, Failure> {
    let (directory, request) =
        (control.state_dir.clone(), PageRequest { from: from.min(Seq(i64::MAX as u64)), records, bytes: MAX_BODY });
    let read = tokio::task::spawn_blocking(move || store::read_outbox(&directory, request));
    read.await.map_err(Failure::unavailable)?.map_err(Failure::unavailable)
}

async fn retry_parked(State(control): Gateway) -> Answer<Retried> {
    retry(&control, None).await
}

async fn retry_record(State(control): Gateway, id: Named<Seq>) -> Answer<Retried> {
    retry(&control, Some(*id?)).await
}

async fn retry(control: &Control, seq: Option<Seq>) -> Answer<Retried> {
    let retried = control.look(move |engine| engine.with_outbox(|outbox, now| outbox.retry(seq, now.time))).await??;
    Ok(Json(Retried { retried }))
}

async fn drop_record(State(control): Gateway, id: Named<Seq>) -> Answer<RecordView> {
    let Path(seq) = id?;
    control.change(move |engine| engine.with_outbox(|outbox, now| outbox.drop_parked(seq, now))).await.map(Json)
}

async fn list_servers(State(control): Gateway) -> Answer<Vec<ServerView>> {
    control.look(|engine| engine.outbox().servers(engine.now())).await.map(Json)
}

async fn list_sources(State(control): Gateway) -> Answer<Vec<SourceDetail>> {
    let detail = |source: SourceView| {
        let flows = control.ingest.source_counts(&source.name);
        SourceDetail { source, flows, profile: None, late_flow_wait_ms: None, exporters: None, warnings: None }
    };
    Ok(Json(control.look(|engine| engine.source_views()).await?.into_iter().map(detail).collect()))
}

async fn show_source(State(control): Gateway, name: Named<String>) -> Answer<SourceDetail> {
    let Path(name) = name?;
    let wanted = name.clone();
    let look =
        control.look(move |engine| Ok::<_, CommandError>((engine.source_view(&wanted)?, engine.late_flow_wait())));
    let (source, wait) = look.await??;
    let (exporters, wait_ms) = (control.ingest.exporters(&name), wait.as_millis() as u64);
    let warnings = diagnosis::warnings(&source, &exporters, wait_ms);
    let (flows, profile) =
        (control.ingest.source_counts(&name), control.ingest.route(&name).and_then(|route| route.evidence));
    let profile = profile.map(String::from);
    Ok(Json(SourceDetail {
        source,
        flows,
        profile,
        late_flow_wait_ms: Some(wait_ms),
        exporters: Some(exporters),
        warnings: Some(warnings),
    }))
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Switch {
    On,
    Off,
}

async fn switch_source(State(control): Gateway, path: Named<(String, Switch)>) -> Answer<Switched> {
    let Path((name, switch)) = path?;
    let sessions_stopped = control.change(move |engine| engine.switch_source(&name, switch == Switch::On)).await?;
    Ok(Json(Switched { sessions_stopped }))
}

async fn add_counters(State(control): Gateway, body: Result<Bytes, BytesRejection>) -> Answer<BatchOutcome> {
    let batch: CounterBatch = parse(&body?)?;
    control.change(move |engine| engine.add_counters(&batch)).await.map(Json)
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Failure> {
    let mut reader = serde_json::Deserializer::from_slice(body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body));
    let parsed = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| Failure::invalid(format!("the JSON is refused: {error}")))?;
    reader.end().map_err(|error| Failure::invalid(format!("the JSON is refused: {error}")))?;
    Ok(parsed)
}
