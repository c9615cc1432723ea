//! The routes under `/v1/`.

use std::sync::Arc;

use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use engine::command::Command;
use engine::outbox::{Page, PageRequest, RecordState, RecordView, Refused, Seq, ServerView};
use engine::query::Query;
use engine::session::{
    Action, BatchOutcome, CounterBatch, EngineStatus, Key, RawView, SessionView, SourceView, StartRequest,
};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::oneshot;
use types::{StopReason, parse_prefix};
use utoipa::IntoParams;

use super::catalogue::Catalogue;
use super::{
    Control, Failure, Order, Reloaded, Retried, SourceDetail, Status, Switched, cluster, diagnosis, health, inquiry,
    letters, listing, metrics, reports, search, web,
};

pub const MAX_BODY: usize = 16 << 20;
const PAGE: usize = 1024;

pub type Gateway = State<Arc<Control>>;
pub type Answer<T> = Result<Json<T>, Failure>;
pub type Named<T> = Result<Path<T>, PathRejection>;
pub type Options<T> = Result<axum::extract::Query<T>, QueryRejection>;

pub fn router(control: Arc<Control>) -> Router {
    let no_route = || Failure::new(StatusCode::NOT_FOUND, "there is no such route; /v1/openapi.json describes them");
    let mut api = Catalogue::default();
    describe_sessions(&mut api);
    describe_delivery(&mut api);
    reports::describe(&mut api);
    cluster::describe(&mut api);
    (api.into_router().merge(web::router()))
        .route("/healthz", get(health::check))
        .route("/metrics", get(metrics::scrape))
        .route("/internal/letters", post(letters::pass_on))
        .fallback(async move || no_route())
        .method_not_allowed_fallback(async || {
            Failure::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method")
        })
        .layer(from_fn_with_state(control.clone(), cluster::turn_away_on_a_standby))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .with_state(control)
}

fn describe_sessions(api: &mut Catalogue) {
    api.get("/v1/status", "Sessions, flows, billing and the books", status).gives::<Status>();
    api.mention::<EngineStatus>();
    api.post("/v1/reload", "Apply the settings and the list anew", reload).query::<ReloadOptions>().gives::<Reloaded>();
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
    api.get("/v1/explain/{key}", "What has happened to an address or a user", inquiry::explain).gives::<Value>();
    api.get("/v1/trace/{key}", "Follow a subscriber, an object a line", inquiry::trace).gives::<Value>();
}

fn describe_delivery(api: &mut Catalogue) {
    api.get("/v1/outbox", "List unacknowledged records", list_records).query::<RecordOptions>().lists::<RecordView>();
    api.post("/v1/outbox/retry", "Send every parked record now", retry_parked).gives::<Retried>();
    api.get("/v1/outbox/{id}", "Show a record with its attributes", show_record).gives::<RecordView>();
    api.post("/v1/outbox/{id}/retry", "Send a record now", retry_record).gives::<Retried>();
    api.post("/v1/outbox/{id}/drop", "Give up on a parked record", drop_record).gives::<RecordView>();
    api.get("/v1/servers", "List the billing servers", list_servers).lists::<ServerView>();
    api.get("/v1/sources", "List the sources", list_sources).lists::<SourceDetail>();
    api.get("/v1/sources/{name}", "Show a source with its exporters", show_source).gives::<SourceDetail>();
    api.post("/v1/sources/{name}/{switch}", "Treat a source as switched on or off", switch_source).gives::<Switched>();
}

async fn status(State(control): Gateway) -> Answer<Status> {
    control.status().await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct ReloadOptions {
    #[serde(default)]
    force: bool,
}

async fn reload(State(control): Gateway, options: Options<ReloadOptions>) -> Answer<Reloaded> {
    let (done, result) = oneshot::channel();
    control.orders.send(Order::Reload { force: options?.force, done }).await.map_err(|_| Failure::shutting_down())?;
    result.await.map_err(|_| Failure::shutting_down())?.map(Json)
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

async fn start_session(State(control): Gateway, body: Result<Bytes, BytesRejection>) -> Answer<SessionView> {
    let request: StartRequest = parse(&body?)?;
    control.change(|reply| Command::StartSession { request, reply }).await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub struct GroupOptions {
    /// Ask every group that shares the database.
    #[serde(default)]
    pub all_groups: bool,
}

async fn show_sessions(
    State(control): Gateway,
    key: Named<String>,
    options: Options<GroupOptions>,
) -> Answer<Vec<SessionView>> {
    let Path(key) = key?;
    if options?.all_groups {
        let found = search::by_key(&Control { all_groups: true, ..Control::clone(&control) }, &key).await?;
        let nobody = || Failure::new(StatusCode::NOT_FOUND, format!("no group has a session for {key}"));
        return (!found.is_empty()).then_some(Json(found)).ok_or_else(nobody);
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
    let prefix = parse_prefix(&address?).map_err(Failure::invalid)?;
    Ok(Json(control.query(|reply| Query::ShowMeter { prefix, reply }).await??))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct RecordOptions {
    #[serde(default)]
    parked: bool,
    limit: Option<usize>,
}

async fn list_records(State(control): Gateway, options: Options<RecordOptions>) -> Result<Response, Failure> {
    let RecordOptions { parked, limit } = options?.0;
    Ok(listing::stream(Seq(0), limit, move |from| {
        let control = control.clone();
        async move {
            let page = control.query(|reply| Query::ListRecords { from, limit: PAGE, reply }).await?;
            let mut views = page.in_memory;
            if views.is_empty()
                && let Some(tail) = page.first_on_disk
            {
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
    let on_disk = on_disk.map(|(_, stored)| Box::new(stored));
    let found = control.query(|reply| Query::ShowRecord { seq, on_disk, reply }).await?;
    let (view, attributes) = found.ok_or(Refused::NoRecord(seq))?;
    Ok(Json(RecordView { attributes: control.dictionary.borrow().describe(&attributes), ..view }))
}

async fn read_backlog(control: &Control, from: Seq, records: usize) -> Result<Page, Failure> {
    let (place, request) = (control.place.clone(), PageRequest { from, records, bytes: MAX_BODY });
    let read = tokio::task::spawn_blocking(move || place.read(|rows| rows.read_outbox(request)));
    read.await.map_err(Failure::unavailable)?.map_err(Failure::unavailable)
}

async fn retry_parked(State(control): Gateway) -> Answer<Retried> {
    retry(&control, None).await
}

async fn retry_record(State(control): Gateway, id: Named<Seq>) -> Answer<Retried> {
    retry(&control, Some(*id?)).await
}

async fn retry(control: &Control, seq: Option<Seq>) -> Answer<Retried> {
    let retried = control.command(|reply| Command::RetryRecords { seq, reply }).await??;
    Ok(Json(Retried { retried }))
}

async fn drop_record(State(control): Gateway, id: Named<Seq>) -> Answer<RecordView> {
    let Path(seq) = id?;
    control.change(|reply| Command::DropRecord { seq, reply }).await.map(Json)
}

async fn list_servers(State(control): Gateway) -> Answer<Vec<ServerView>> {
    control.query(Query::ListServers).await.map(Json)
}

async fn list_sources(State(control): Gateway) -> Answer<Vec<SourceDetail>> {
    let detail = |source: SourceView| {
        let flows = control.ingest.source_counts(&source.name);
        SourceDetail { source, flows, profile: None, late_flow_wait_ms: None, exporters: None, warnings: None }
    };
    Ok(Json(control.query(Query::ListSources).await?.into_iter().map(detail).collect()))
}

async fn show_source(State(control): Gateway, name: Named<String>) -> Answer<SourceDetail> {
    let Path(name) = name?;
    let source = control.query(|reply| Query::ShowSource { name: name.clone(), reply }).await??;
    let wait = control.query(Query::LateFlowWait).await?;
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
    let sessions_stopped =
        control.change(|reply| Command::SwitchSource { name, on: switch == Switch::On, reply }).await?;
    Ok(Json(Switched { sessions_stopped }))
}

async fn add_counters(State(control): Gateway, body: Result<Bytes, BytesRejection>) -> Answer<BatchOutcome> {
    let batch: CounterBatch = parse(&body?)?;
    control.change(|reply| Command::AddCounters { batch, reply }).await.map(Json)
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Failure> {
    let mut reader = serde_json::Deserializer::from_slice(body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body));
    let parsed = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| Failure::invalid(format!("the JSON is refused: {error}")))?;
    reader.end().map_err(|error| Failure::invalid(format!("the JSON is refused: {error}")))?;
    Ok(parsed)
}
