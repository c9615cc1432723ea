//! The sources and their exporters.

use axum::Json;
use axum::extract::{Path, State};
use engine::SourceView;
use engine::command::Command;
use engine::query::Query;
use serde::Deserialize;

use crate::api::extract::{Answer, Gateway, Named};
use crate::api::openapi::DocumentedRouter;
use crate::api::{SourceDetail, Switched, diagnosis};

pub fn describe(api: &mut DocumentedRouter) {
    api.get("/v1/sources", "List the sources", list_sources).lists::<SourceDetail>();
    api.get("/v1/sources/{name}", "Show a source with its exporters", show_source).gives::<SourceDetail>();
    api.post("/v1/sources/{name}/{switch}", "Treat a source as switched on or off", switch_source).gives::<Switched>();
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
    let exporters = control.ingest.exporters(&name);
    let wait_ms = wait.as_millis() as u64;
    let warnings = diagnosis::warnings(&source, &exporters, wait_ms);
    let flows = control.ingest.source_counts(&name);
    let profile = control.ingest.route(&name).and_then(|route| route.evidence);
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
