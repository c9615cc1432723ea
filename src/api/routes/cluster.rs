//! The routes of a cluster node, and what a standby says to those that only the active node has.

use axum::Json;
use axum::extract::{Path, Query, Request, State};
use axum::http::header::CONNECTION;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use storage::store::{Cluster, ClusterSummary, Registry};
use utoipa::IntoParams;

use crate::api::extract::{Answer, Gateway, Named, Options};
use crate::api::openapi::DocumentedRouter;
use crate::api::{ClusterView, DaemonRequest, Failure, HandedOver, web};

/// A standby has its own settings, reports and outputs.
const ON_A_STANDBY: [&str; 12] = [
    "status",
    "gaps",
    "reload",
    "restart",
    "cluster",
    "reports/",
    "statements",
    "usage",
    "outputs",
    "traffic",
    "holders/",
    "openapi.json",
];

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct HandOverOptions {
    /// The standby; the default is the one that has listened for longest.
    to: Option<String>,
}

pub fn describe(api: &mut DocumentedRouter) {
    api.get("/v1/cluster", "Show the clusters and their nodes", show).gives::<ClusterView>();
    api.post("/v1/cluster/handover", "Let a standby take over", hand_over)
        .query::<HandOverOptions>()
        .gives::<HandedOver>();
    api.post(
        "/v1/cluster/groups/{name}/forget",
        "Delete a stopped cluster that has nothing left to send to billing",
        forget,
    )
    .lists::<ClusterSummary>();
}

pub async fn refuse_on_a_standby(State(control): Gateway, request: Request, next: Next) -> Response {
    if control.engine.is_closed() {
        // A connection that is kept open would stay with the engine of the role before.
        return ([(CONNECTION, "close")], web::refusal(request.uri(), Failure::shutting_down())).into_response();
    }
    let route = request.uri().path().strip_prefix("/v1/");
    let asks_all = request.method().is_safe() && request.uri().query() == Some("all_groups=true");
    let is_ours = asks_all || route.is_none_or(|route| ON_A_STANDBY.iter().any(|own| route.starts_with(own)));
    match control.require_active() {
        Err(failure) if !is_ours => failure.into_response(),
        _ => next.run(request).await,
    }
}

async fn show(State(control): Gateway) -> Answer<ClusterView> {
    let own = (control.cluster_node()?.status)();
    let groups = if own.error.is_none() { control.clusters().await? } else { Vec::new() };
    Ok(Json(ClusterView { own, groups }))
}

async fn hand_over(State(control): Gateway, options: Options<HandOverOptions>) -> Answer<HandedOver> {
    let Query(HandOverOptions { to }) = options?;
    control.cluster_node().and_then(|_| control.require_active())?;
    Ok(Json(HandedOver { to: control.ask_daemon(|done| DaemonRequest::HandOver { to, done }).await? }))
}

async fn forget(State(control): Gateway, name: Named<String>) -> Answer<Vec<ClusterSummary>> {
    let Path(name) = name?;
    let forgotten = control.with_registry(|own| {
        let group = Cluster { name, ..own.clone() };
        Ok(Registry::forget(&group).map_err(group.about()))
    });
    forgotten.await?.map_err(Failure::conflict)?;
    control.clusters().await.map(Json)
}
