//! The gateway as a whole: its status, its gaps, reloading and restarting.

use axum::Json;
use axum::extract::State;
use engine::{EngineStatus, GapView};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::api::extract::{Answer, Gateway, Options};
use crate::api::openapi::DocumentedRouter;
use crate::api::{DaemonRequest, Reloaded, Restarting, Status};

pub fn describe(api: &mut DocumentedRouter) {
    api.get("/v1/status", "Sessions, flows, billing and the books", status).gives::<Status>();
    api.mention::<EngineStatus>();
    api.get("/v1/gaps", "List the times for which usage may be missing", gaps).lists::<GapView>();
    api.post("/v1/reload", "Apply the settings and the list anew", reload).query::<ReloadOptions>().gives::<Reloaded>();
    api.post("/v1/restart", "Run the installed program anew, without ending a session", restart).gives::<Restarting>();
}

async fn status(State(control): Gateway) -> Answer<Status> {
    control.status().await.map(Json)
}

async fn gaps(State(control): Gateway) -> Answer<Vec<GapView>> {
    control.gaps().await.map(Json)
}

async fn restart(State(control): Gateway) -> Answer<Restarting> {
    control.ask_daemon(|done| DaemonRequest::Restart { done }).await?;
    Ok(Json(Restarting { started: control.started }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct ReloadOptions {
    #[serde(default)]
    force: bool,
}

async fn reload(State(control): Gateway, options: Options<ReloadOptions>) -> Answer<Reloaded> {
    let force = options?.force;
    control.ask_daemon(|done| DaemonRequest::Reload { force, done }).await.map(Json)
}
