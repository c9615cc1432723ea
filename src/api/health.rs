//! What is wrong, if anything: for `/healthz` and for the head of the dashboard.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use engine::query::Query;
use engine::{SourceView, UsageFrom};
use serde::Serialize;
use types::plural;

use super::extract::Gateway;
use super::{Control, Failure, Status};

const ENGINE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    Ok,
    /// Nothing is lost, and no restart helps.
    Degraded,
    /// Usage is not becoming durable.
    Failing,
}

pub struct Problem {
    pub condition: Condition,
    /// It names nothing of the set-up, since anybody may read it.
    pub code: &'static str,
    pub text: String,
}

#[derive(Serialize)]
pub struct Health {
    status: Condition,
    /// In a cluster, `active` or `standby`.
    #[serde(skip_serializing_if = "Option::is_none")]
    role: Option<String>,
    problems: Vec<&'static str>,
}

pub async fn check(State(control): Gateway) -> (StatusCode, Json<Health>) {
    let health = match tokio::time::timeout(ENGINE_TIMEOUT, snapshot(&control)).await {
        Ok(Ok((status, sources))) => {
            let problems = problems(&status, &sources);
            let mut codes: Vec<&str> = problems.iter().map(|problem| problem.code).collect();
            codes.dedup();
            Health { status: worst(&problems), role: status.cluster.map(|node| node.role), problems: codes }
        }
        _ => Health { status: Condition::Failing, role: None, problems: vec!["engine_silent"] },
    };
    (if health.status == Condition::Failing { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK }, Json(health))
}

pub async fn snapshot(control: &Control) -> Result<(Status, Vec<SourceView>), Failure> {
    let sources = if control.is_standby() { Vec::new() } else { control.query(Query::ListSources).await? };
    Ok((control.status().await?, sources))
}

pub fn worst(problems: &[Problem]) -> Condition {
    problems.iter().map(|problem| problem.condition).max().unwrap_or(Condition::Ok)
}

/// The worst first.
pub fn problems(Status { store, engine, reports, cluster, .. }: &Status, sources: &[SourceView]) -> Vec<Problem> {
    use Condition::{Degraded, Failing};
    let mut problems = Vec::new();
    let mut add =
        |condition: Condition, code: &'static str, text: String| problems.push(Problem { condition, code, text });
    if let Some(error) = cluster.as_ref().and_then(|node| node.error.as_ref()) {
        add(
            Failing,
            "database_away",
            format!("The database {error}. Flows are buffered, and billing gets nothing new until it is back."),
        );
    } else if let Some(error) = &store.error {
        add(
            Failing,
            "store_failing",
            format!(
                "The store {error}. Usage is counted in memory only, and billing gets nothing new until this is fixed."
            ),
        );
    }
    if !engine.books.balanced {
        add(
            Failing,
            "books_unbalanced",
            "The books do not add up: the octets seen differ from those billed, pending and unbilled. This is a bug in flowtally; please report it.".into(),
        );
    }
    if let Some(not_ready_reason) = cluster.as_ref().and_then(|node| node.not_ready_reason.as_ref()) {
        add(Degraded, "standby_not_ready", format!("This standby is not ready to take over: {not_ready_reason}."));
    }
    for server in engine.servers.iter().filter(|server| server.is_dead()) {
        add(
            Degraded,
            "server_dead",
            format!(
                "The billing server {} does not answer. Its records are kept; `flowtally doctor` tests it.",
                server.address
            ),
        );
    }
    if engine.outbox.parked > 0 {
        let records = plural(engine.outbox.parked, "record");
        add(
            Degraded,
            "records_parked",
            format!(
                "Billing does not answer for {records}, though it answers for others; see `flowtally outbox list --parked`."
            ),
        );
    }
    for source in sources.iter().filter(|source| is_silent(source)) {
        add(
            Degraded,
            "source_silent",
            format!("No flows come from the source {}. Check its flow export, and any firewall.", source.name),
        );
    }
    if let Some(error) = &reports.error {
        add(Degraded, "reports_failing", format!("No records are made for the reports: {error}"));
    }
    for (name, error) in reports.outputs.iter().filter_map(|output| Some((&output.name, output.error.as_ref()?))) {
        add(Degraded, "output_failing", format!("The output {name} fails: {error}"));
    }
    problems
}

/// A NAS that has only ever sent RADIUS owes no flows.
pub fn is_silent(source: &SourceView) -> bool {
    source.silent && (source.last_flow.is_some() || source.usage == UsageFrom::Flows && source.last_radius.is_none())
}
