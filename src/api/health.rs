//! The one verdict on health, which `status`, `doctor`, `/healthz`, the metrics and the dashboard all show.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use engine::{EngineStatus, QuotaStatus, SourceView, UsageFrom};
use serde::{Deserialize, Serialize};
use types::{count, plural, show_duration};
use utoipa::ToSchema;

use super::Status;
use super::extract::Gateway;
use super::trends::{Totals, WINDOW};

pub(super) const ENGINE_TIMEOUT: Duration = Duration::from_secs(5);
/// Fewer flow records show no trend.
const ENOUGH_RECORDS: u64 = 100;
const MAX_LOST_SHARE: f64 = 0.001;
const OLD_BACKLOG: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Health {
    pub status: Condition,
    /// The worst first.
    pub problems: Vec<Problem>,
    /// The share of the window's octets that were meant to be billed, and were not.
    #[serde(skip)]
    pub lately_unbilled: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    #[default]
    Ok,
    /// Somebody must look, and no restart helps.
    Degraded,
    /// Usage is not becoming durable.
    Failing,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    pub problem: ProblemKind,
    pub text: String,
    pub fix: String,
}

/// The names say nothing of the set-up, since anybody may read them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ProblemKind {
    EngineSilent,
    DatabaseAway,
    StoreFailing,
    BooksUnbalanced,
    StandbyNotReady,
    ServerDead,
    RecordsParked,
    BacklogOld,
    AuthorizationUnanswered,
    NasNotObeying,
    SourceSilent,
    UnknownSenders,
    NothingMetered,
    MostlyUnbilled,
    LosingFlows,
    SettingsRefused,
    ListRowsRefused,
    LeasesUnreadable,
    ClockStepped,
    ReportsFailing,
    OutputFailing,
}

#[derive(Serialize)]
pub struct Brief {
    status: Condition,
    /// In a cluster, `active` or `standby`.
    #[serde(skip_serializing_if = "Option::is_none")]
    role: Option<String>,
    problems: Vec<ProblemKind>,
}

impl ProblemKind {
    /// All that a gateway which answers can have.
    pub const ALL: [Self; 20] = [
        Self::DatabaseAway,
        Self::StoreFailing,
        Self::BooksUnbalanced,
        Self::StandbyNotReady,
        Self::ServerDead,
        Self::RecordsParked,
        Self::BacklogOld,
        Self::AuthorizationUnanswered,
        Self::NasNotObeying,
        Self::SourceSilent,
        Self::UnknownSenders,
        Self::NothingMetered,
        Self::MostlyUnbilled,
        Self::LosingFlows,
        Self::SettingsRefused,
        Self::ListRowsRefused,
        Self::LeasesUnreadable,
        Self::ClockStepped,
        Self::ReportsFailing,
        Self::OutputFailing,
    ];

    pub fn condition(self) -> Condition {
        match self {
            Self::EngineSilent | Self::DatabaseAway | Self::StoreFailing | Self::BooksUnbalanced => Condition::Failing,
            _ => Condition::Degraded,
        }
    }
}

impl Health {
    /// `recent` is what has happened within the window.
    pub(super) fn of(status: &Status, sources: &[SourceView], recent: Totals) -> Self {
        let lately_unbilled = recent.faulty_octets as f64 / recent.seen_octets.max(1) as f64;
        let mut health = Self { lately_unbilled, ..Self::default() };
        health.check_state(status);
        health.check_billing(&status.engine);
        health.check_quotas(&status.engine.quotas);
        health.check_flows(sources, recent);
        health.check_subscribers(status);
        health.check_the_rest(status);
        health
    }

    pub fn has(&self, kind: ProblemKind) -> bool {
        self.problems.iter().any(|own| own.problem == kind)
    }

    fn add(&mut self, problem: ProblemKind, text: impl Into<String>, fix: &str) {
        self.status = self.status.max(problem.condition());
        self.problems.push(Problem { problem, text: text.into(), fix: fix.into() });
    }

    fn check_state(&mut self, Status { store, engine, cluster, .. }: &Status) {
        if let Some(error) = cluster.as_ref().and_then(|node| node.error.as_ref()) {
            let text =
                format!("The database {error}. Flows are buffered, and billing gets nothing new until it is back.");
            self.add(ProblemKind::DatabaseAway, text, "Check PostgreSQL, and the way to it.");
        } else if let Some(error) = &store.error {
            let text = format!("The store {error}. Usage is counted in memory only, and billing gets nothing new.");
            self.add(
                ProblemKind::StoreFailing,
                text,
                "Free space on the disk, or repair it; the gateway recovers by itself.",
            );
        }
        if !engine.books.balanced {
            let text = "The books do not add up: the octets seen differ from those billed, pending and unbilled.";
            self.add(ProblemKind::BooksUnbalanced, text, "This is a bug in flowtally; please report it.");
        }
        if let Some(reason) = cluster.as_ref().and_then(|node| node.not_ready_reason.as_ref()) {
            let text = format!("This standby is not ready to take over: {reason}.");
            self.add(ProblemKind::StandbyNotReady, text, "See `flowtally cluster status`.");
        }
    }

    fn check_billing(&mut self, engine: &EngineStatus) {
        for server in engine.servers.iter().filter(|server| server.is_dead()) {
            let text = format!("The billing server {} does not answer. Its records are kept.", server.address);
            self.add(
                ProblemKind::ServerDead,
                text,
                "Check that it runs and has the secret; `flowtally doctor` tests it.",
            );
        }
        if engine.outbox.parked > 0 {
            let records = plural(engine.outbox.parked, "record");
            let text = format!("Billing does not answer for {records}, though it answers for others.");
            self.add(ProblemKind::RecordsParked, text, "See `flowtally outbox list --parked`.");
        }
        let wait = Duration::from_secs(engine.outbox.longest_wait_ms / 1000);
        if wait >= OLD_BACKLOG {
            let text = format!("A record has waited for billing for {}.", show_duration(wait));
            self.add(ProblemKind::BacklogOld, text, "See `flowtally server list` and `flowtally outbox list`.");
        }
        if is_recent(engine.authorization_failed_ms) {
            let text = "Access-Requests get no valid answer, so new subscribers may have no session.";
            self.add(
                ProblemKind::AuthorizationUnanswered,
                text,
                "Check auth_address and its secret; the log may say more.",
            );
        }
    }

    fn check_quotas(&mut self, quotas: &QuotaStatus) {
        if quotas.disobeyed > 0 {
            let example =
                quotas.example.as_ref().and_then(|own| Some(format!(" For {}, {}.", own.user, own.problem.as_ref()?)));
            let sessions = plural(quotas.disobeyed, "session");
            let text =
                format!("A quota's CoA or Disconnect is not obeyed for {sessions}.{}", example.unwrap_or_default());
            let fix =
                "Check the source's coa_address, its secret and coa_identify; see `flowtally quota list --exceeded`.";
            self.add(ProblemKind::NasNotObeying, text, fix);
        }
    }

    fn check_flows(&mut self, sources: &[SourceView], recent: Totals) {
        for source in sources.iter().filter(|source| is_silent(source)) {
            let text = format!("No flows come from the source {}.", source.name);
            self.add(ProblemKind::SourceSilent, text, "Check its flow export, and any firewall.");
        }
        if recent.from_unknown_senders > 0 {
            let datagrams = plural(recent.from_unknown_senders, "datagram");
            let text =
                format!("In the last quarter of an hour, {datagrams} came from unknown senders, and billed nothing.");
            self.add(
                ProblemKind::UnknownSenders,
                text,
                "The log names them: add a [[source]] for each, or block them.",
            );
        }
        if recent.records >= ENOUGH_RECORDS && recent.metered_datagrams == 0 {
            let text =
                format!("None of the last {} flow records is for a subscriber's address.", count(recent.records));
            self.add(ProblemKind::NothingMetered, text, "Correct subscribers.networks.");
        }
        if recent.records >= ENOUGH_RECORDS && recent.faulty_octets > recent.seen_octets / 2 {
            let percent = (100 * recent.faulty_octets / recent.seen_octets.max(1)).min(100);
            let text = format!("{percent}% of the last quarter of an hour's traffic is not billed.");
            self.add(
                ProblemKind::MostlyUnbilled,
                text,
                "The books give the reason, and `flowtally explain ADDRESS` says more.",
            );
        }
        if recent.lost_share() > MAX_LOST_SHARE {
            let text = format!("{:.1}% of the last quarter of an hour's flows were lost.", 100.0 * recent.lost_share());
            let fix = match recent.kernel_drops {
                0 => "Look for packet loss on the way; `flowtally report gaps` names the source.",
                _ => "The kernel has dropped some: raise flows.receive_buffer or flows.threads.",
            };
            self.add(ProblemKind::LosingFlows, text, fix);
        }
    }

    fn check_subscribers(&mut self, Status { refused, list, dhcp, .. }: &Status) {
        if let Some(cause) = refused {
            let text = format!("The settings or the list were refused, and the earlier ones are in force: {cause}");
            self.add(ProblemKind::SettingsRefused, text, "Correct them, and run `flowtally reload`.");
        }
        if let Some((list, first)) = list.as_ref().and_then(|list| Some((list, list.first_bad_rows.first()?))) {
            let rows = plural(list.bad_rows, "bad row");
            let text =
                format!("The list's query gives {rows}, whose subscribers stay as before. The first is {first}.");
            self.add(
                ProblemKind::ListRowsRefused,
                text,
                "Correct the database or the query; `flowtally check` names more.",
            );
        }
        for (server, error) in dhcp.iter().filter_map(|server| Some((server, server.error.as_ref()?))) {
            let text = format!(
                "The lease file {} {error}. Its leases stay in force, and new ones may be missed.",
                server.file
            );
            self.add(
                ProblemKind::LeasesUnreadable,
                text,
                "Check the DHCP server, its disk, and the file's permissions.",
            );
        }
    }

    fn check_the_rest(&mut self, Status { engine, reports, .. }: &Status) {
        if is_recent(engine.clock_stepped_ms) {
            let text = "The wall clock has been set within the last quarter of an hour, and records carry its time.";
            self.add(ProblemKind::ClockStepped, text, "Make sure that it is right now; the log says by how much.");
        }
        if let Some(error) = &reports.error {
            let text = format!("No records are made for the reports: {error}");
            self.add(ProblemKind::ReportsFailing, text, "See `flowtally output list`.");
        }
        for (name, error) in reports.outputs.iter().filter_map(|output| Some((&output.name, output.error.as_ref()?))) {
            self.add(
                ProblemKind::OutputFailing,
                format!("The output {name} fails: {error}"),
                "See `flowtally output list`.",
            );
        }
    }
}

pub async fn check(State(control): Gateway) -> (StatusCode, Json<Brief>) {
    let brief = match tokio::time::timeout(ENGINE_TIMEOUT, control.status()).await {
        Ok(Ok(Status { health, cluster, .. })) => {
            let mut problems: Vec<ProblemKind> = health.problems.iter().map(|own| own.problem).collect();
            problems.dedup();
            Brief { status: health.status, role: cluster.map(|node| node.role), problems }
        }
        _ => Brief { status: Condition::Failing, role: None, problems: vec![ProblemKind::EngineSilent] },
    };
    (if brief.status == Condition::Failing { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK }, Json(brief))
}

/// A NAS that has only ever sent RADIUS owes no flows.
pub fn is_silent(source: &SourceView) -> bool {
    source.silent && (source.last_flow.is_some() || source.usage == UsageFrom::Flows && source.last_radius.is_none())
}

fn is_recent(millis_ago: Option<u64>) -> bool {
    millis_ago.is_some_and(|millis| Duration::from_millis(millis) < WINDOW)
}
