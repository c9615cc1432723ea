//! The routes of a node in a group, and what a standby says to those that only the active node has.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, Request, State};
use axum::http::StatusCode;
use axum::http::header::CONNECTION;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use storage::store::{Group, GroupView, Registry, StoreError};
use tokio::sync::oneshot;
use utoipa::{IntoParams, ToSchema};

use super::catalogue::Catalogue;
use super::routes::{Answer, Gateway, Named, Options};
use super::{Control, Failure, Order};

/// A standby has its own settings, reports and outputs.
const ON_A_STANDBY: [&str; 8] =
    ["status", "reload", "cluster", "reports/", "outputs", "traffic", "holders/", "openapi.json"];

#[derive(Clone)]
pub struct Node {
    pub group: Group,
    pub is_active: bool,
    pub status: Arc<dyn Fn() -> NodeStatus + Send + Sync>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct NodeStatus {
    pub group: String,
    pub node: String,
    /// `active` or `standby`.
    pub role: String,
    /// The node that holds the lease.
    pub active: Option<String>,
    pub epoch: u64,
    /// Other nodes that could take over.
    pub standbys_ready: usize,
    /// Why this standby could not.
    pub hindrance: Option<String>,
    /// While it is set, the database is away.
    pub error: Option<String>,
    /// What this node has heard and no commit holds.
    pub kept_datagrams: usize,
    pub kept_bytes: usize,
    pub dropped_datagrams: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ClusterView {
    #[serde(flatten)]
    pub own: NodeStatus,
    /// Empty while the database is away.
    pub groups: Vec<GroupView>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct HandedOver {
    /// The node that takes over.
    pub to: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct HandOverOptions {
    /// The standby; the default is the one that has listened for longest.
    to: Option<String>,
}

pub fn describe(api: &mut Catalogue) {
    api.get("/v1/cluster", "Show the groups and their nodes", show).gives::<ClusterView>();
    api.post("/v1/cluster/handover", "Let a standby take over", hand_over)
        .query::<HandOverOptions>()
        .gives::<HandedOver>();
    api.post("/v1/cluster/groups/{name}/forget", "Delete a stopped group that owes nothing", forget)
        .lists::<GroupView>();
}

pub async fn turn_away_on_a_standby(State(control): Gateway, request: Request, next: Next) -> Response {
    if control.requests.is_closed() {
        // A connection that is kept open would stay with the engine of the role before.
        return ([(CONNECTION, "close")], Failure::shutting_down()).into_response();
    }
    let route = request.uri().path().strip_prefix("/v1/");
    let asks_all = request.method().is_safe() && request.uri().query() == Some("all_groups=true");
    let is_ours = asks_all || route.is_none_or(|route| ON_A_STANDBY.iter().any(|own| route.starts_with(own)));
    match control.be_active() {
        Err(failure) if !is_ours => failure.into_response(),
        _ => next.run(request).await,
    }
}

impl Control {
    pub fn is_standby(&self) -> bool {
        self.node.as_ref().is_some_and(|node| !node.is_active)
    }

    pub(super) fn in_group(&self) -> Result<&Node, Failure> {
        let alone = || Failure::new(StatusCode::NOT_FOUND, "this gateway is in no group; store.url puts it in one");
        self.node.as_ref().ok_or_else(alone)
    }

    pub(super) async fn groups(&self) -> Result<Vec<GroupView>, Failure> {
        self.with_registry(|group| Registry::new(group).groups()).await
    }

    fn be_active(&self) -> Result<(), Failure> {
        let Some(NodeStatus { node, active, .. }) =
            self.node.as_ref().filter(|node| !node.is_active).map(|node| (node.status)())
        else {
            return Ok(());
        };
        Err(match active.filter(|active| *active != node) {
            Some(active) => Failure::conflict(format!("the node {node} is a standby; ask the active node, {active}")),
            None => Failure::unavailable(format!(
                "the node {node} is a standby, and no other is active just now; try again"
            )),
        })
    }

    pub(super) async fn with_registry<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Group) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Failure> {
        let (group, _turn) = (self.in_group()?.group.clone(), self.readers.turn().await?);
        let done = tokio::task::spawn_blocking(move || match work(&group) {
            Err(error @ StoreError::Unanswered { .. }) => Err(Failure::unavailable(error)),
            result => result.map_err(group.about()).map_err(Failure::unavailable),
        });
        done.await.map_err(Failure::unavailable)?
    }
}

async fn show(State(control): Gateway) -> Answer<ClusterView> {
    let own = (control.in_group()?.status)();
    let groups = if own.error.is_none() { control.groups().await? } else { Vec::new() };
    Ok(Json(ClusterView { own, groups }))
}

async fn hand_over(State(control): Gateway, options: Options<HandOverOptions>) -> Answer<HandedOver> {
    let (Query(HandOverOptions { to }), (done, result)) = (options?, oneshot::channel());
    control.in_group().and_then(|_| control.be_active())?;
    control.orders.send(Order::HandOver { to, done }).await.map_err(|_| Failure::shutting_down())?;
    Ok(Json(HandedOver { to: result.await.map_err(|_| Failure::shutting_down())?? }))
}

async fn forget(State(control): Gateway, name: Named<String>) -> Answer<Vec<GroupView>> {
    let Path(name) = name?;
    let forgotten = control.with_registry(|own| {
        let group = Group { name, ..own.clone() };
        Ok(Registry::forget(&group).map_err(group.about()))
    });
    forgotten.await?.map_err(Failure::conflict)?;
    control.groups().await.map(Json)
}
