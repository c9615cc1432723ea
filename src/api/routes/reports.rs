//! The routes for reports and outputs. Reports themselves are read from their files, by whoever asks.

use std::time::Duration;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;
use storage::export::{ReportsView, SetAside};
use types::Name;
use utoipa::IntoParams;

use crate::api::extract::{Answer, Gateway, GroupOptions, Named, Options};
use crate::api::openapi::DocumentedRouter;
use crate::api::traffic::{self, TrafficOptions, TrafficReport};
use crate::api::{CaughtUp, ClusterRequest, Control, Dropped, Failure, Holder, Retried, listing, search};

/// After this long, a report is made from what there is.
const CATCH_UP_WAIT: Duration = Duration::from_secs(10);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct CatchUpOptions {
    /// Wait for the records of cycles that have ended too.
    #[serde(default)]
    cycles: bool,
    /// Read this user's active sessions, however many others there are.
    user: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct SetAsideOptions {
    limit: Option<usize>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct DropOptions {
    /// The waiting records too.
    #[serde(default)]
    all: bool,
}

pub fn describe(api: &mut DocumentedRouter) {
    (api.post("/v1/reports/catch-up", "Wait until the report database is up to date", catch_up))
        .query::<CatchUpOptions>()
        .gives::<CaughtUp>();
    api.get("/v1/holders/{address}", "Who holds an address, or null", show_holder)
        .query::<GroupOptions>()
        .may_give::<Holder>();
    api.get("/v1/traffic", "Add up the traffic slices", traffic::report)
        .query::<TrafficOptions>()
        .gives::<TrafficReport>();
    api.get("/v1/outputs", "List the outputs with their lag and errors", list_outputs).gives::<ReportsView>();
    (api.get("/v1/outputs/{name}/set-aside", "List the records that an output has refused", list_set_aside))
        .query::<SetAsideOptions>()
        .lists::<SetAside>();
    api.post("/v1/outputs/{name}/retry", "Queue the refused records again", retry_output).gives::<Retried>();
    (api.post("/v1/outputs/{name}/drop", "Give up on the refused records", drop_from_output))
        .query::<DropOptions>()
        .gives::<Dropped>();
}

async fn list_outputs(State(control): Gateway) -> Answer<ReportsView> {
    control.reports_view().await.map(Json)
}

/// Returns once the report database holds what has happened so far, or says that it does not.
async fn catch_up(State(control): Gateway, options: Options<CatchUpOptions>) -> Answer<CaughtUp> {
    let CatchUpOptions { cycles, user } = options?.0;
    let complete = control.catch_up(cycles, user.and_then(|user| Name::new(&user).ok()), CATCH_UP_WAIT).await?;
    Ok(Json(CaughtUp { complete, location: control.reports.location() }))
}

/// Who holds an address now, if anybody does.
async fn show_holder(
    State(control): Gateway,
    address: Named<String>,
    options: Options<GroupOptions>,
) -> Answer<Option<Holder>> {
    let prefix = address?.parse().map_err(Failure::invalid)?;
    let all_groups = options?.all_groups;
    if !all_groups && !control.is_standby() {
        return search::holder(&control, prefix).await.map(Json);
    }
    let answers = Control { all_clusters: all_groups, ..Control::clone(&control) }
        .ask_clusters(ClusterRequest::Holder(prefix.to_string()))
        .await?;
    Ok(Json(answers.into_iter().find_map(|(_, holder)| holder)))
}

async fn list_set_aside(
    State(control): Gateway,
    name: Named<String>,
    options: Options<SetAsideOptions>,
) -> Result<Response, Failure> {
    let output = known(&control, name?)?;
    Ok(listing::stream(0, options?.limit, move |after| {
        let control = control.clone();
        let output = output.clone();
        async move { control.reports.set_aside(output, after).await.map_err(Failure::unavailable) }
    }))
}

async fn retry_output(State(control): Gateway, name: Named<String>) -> Answer<Retried> {
    let retried = control.reports.retry(known(&control, name?)?).await.map_err(Failure::unavailable)?;
    Ok(Json(Retried { retried: retried as usize }))
}

async fn drop_from_output(
    State(control): Gateway,
    name: Named<String>,
    options: Options<DropOptions>,
) -> Answer<Dropped> {
    let dropped = control.reports.discard(known(&control, name?)?, options?.all).await.map_err(Failure::unavailable)?;
    Ok(Json(Dropped { dropped }))
}

fn known(control: &Control, Path(name): Path<String>) -> Result<String, Failure> {
    let unknown = Failure::new(StatusCode::NOT_FOUND, format!("there is no output {name:?}; `output list` shows them"));
    control.reports.view().outputs.iter().any(|output| output.name == name).then_some(name).ok_or(unknown)
}
