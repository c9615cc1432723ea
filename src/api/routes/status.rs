//! The gateway as a whole: its status, its gaps, and reloading its settings.

use axum::Json;
use axum::extract::State;
use engine::query::Query;
use engine::{EngineStatus, GapView};
use serde::Deserialize;
use tokio::sync::oneshot;
use utoipa::IntoParams;

use crate::api::extract::{Answer, Gateway, Options};
use crate::api::openapi::DocumentedRouter;
use crate::api::{DaemonRequest, Failure, Reloaded, Status};

pub fn describe(api: &mut DocumentedRouter) {
    api.get("/v1/status", "Sessions, flows, billing and the books", status).gives::<Status>();
    api.mention::<EngineStatus>();
    api.get("/v1/gaps", "List the times for which usage may be missing", gaps).lists::<GapView>();
    api.post("/v1/reload", "Apply the settings and the list anew", reload).query::<ReloadOptions>().gives::<Reloaded>();
}

async fn status(State(control): Gateway) -> Answer<Status> {
    control.status().await.map(Json)
}

async fn gaps(State(control): Gateway) -> Answer<Vec<GapView>> {
    control.query(Query::ListGaps).await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct ReloadOptions {
    #[serde(default)]
    force: bool,
}

async fn reload(State(control): Gateway, options: Options<ReloadOptions>) -> Answer<Reloaded> {
    let (done, result) = oneshot::channel();
    control
        .daemon
        .send(DaemonRequest::Reload { force: options?.force, done })
        .await
        .map_err(|_| Failure::shutting_down())?;
    result.await.map_err(|_| Failure::shutting_down())?.map(Json)
}
