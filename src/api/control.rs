//! What the routes have of the running gateway.

use std::sync::Arc;
use std::time::{Duration, Instant};

use analytics::report::{Calendar, ReportError};
use axum::http::StatusCode;
use engine::command::{Command, Request};
use engine::query::{Query, Reply};
use engine::{GapView, SourceView};
use format::Storable;
use jiff::Timestamp;
use parking_lot::Mutex;
use radius::Dictionary;
use serde::de::DeserializeOwned;
use storage::export::{AskClusters, Reader, Reports, ReportsView};
use storage::store::{Cluster, ClusterSummary, Mailbox, Registry, StateLocation, StoreError};
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use types::{Name, Stamp};

use super::trends::{Totals, Trends};
use super::{
    AccessControl, ClusterRequest, Failure, Health, ListState, Listeners, NodeStatus, Reloaded, ReportReaders, Status,
    StoreHealth,
};
use crate::dhcp::Follower;
use crate::net::{Ingest, RdrIntake, UdpReceiver, unix_stamp};

/// How long a command waits for its commit.
const COMMIT_WAIT: Duration = Duration::from_secs(20);
/// The least time between two refreshes of the reports, and the longest wait for one.
const REFRESH_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Control {
    pub engine: mpsc::Sender<Request>,
    pub daemon: mpsc::Sender<DaemonRequest>,
    pub ingest: Arc<Ingest>,
    pub rdr: Arc<RdrIntake>,
    pub reports: Reports,
    pub receivers: Vec<Arc<UdpReceiver>>,
    /// Without the UDP listeners, whose figures change.
    pub listeners: Listeners,
    pub store: Arc<Mutex<StoreHealth>>,
    pub place: StateLocation,
    /// `None` for a gateway that is in no cluster.
    pub node: Option<Node>,
    pub dictionary: watch::Receiver<Arc<Dictionary>>,
    pub access: watch::Receiver<Arc<AccessControl>>,
    /// Why the settings were refused when last read.
    pub settings_error: watch::Receiver<Option<String>>,
    pub list: watch::Receiver<ListState>,
    pub leases: Follower,
    pub started: Timestamp,
    pub trends: Arc<Mutex<Trends>>,
    /// Shown on every page of the dashboard.
    pub notice: Option<&'static str>,
    /// Clients over TCP have one query with the engine at a time, so that no number of them slows it.
    pub concurrency_limit: Option<Arc<Semaphore>>,
    /// Whether this client's questions are for every cluster.
    pub all_clusters: bool,
    pub readers: ReportReaders,
}

/// What only the daemon can do.
pub enum DaemonRequest {
    Reload {
        force: bool,
        done: oneshot::Sender<Result<Reloaded, Failure>>,
    },
    /// It is answered once the restart is certain to be tried.
    Restart {
        done: oneshot::Sender<Result<(), Failure>>,
    },
    /// It is answered with the name of the node that takes over.
    HandOver {
        to: Option<String>,
        done: oneshot::Sender<Result<String, Failure>>,
    },
}

#[derive(Clone)]
pub struct Node {
    pub cluster: Cluster,
    pub is_active: bool,
    pub status: Arc<dyn Fn() -> NodeStatus + Send + Sync>,
}

impl Control {
    pub async fn query<T: Send + 'static>(&self, query: impl FnOnce(Reply<T>) -> Query) -> Result<T, Failure> {
        let _permit = match &self.concurrency_limit {
            Some(concurrency_limit) => concurrency_limit.acquire().await.ok(),
            None => None,
        };
        let (reply, answer) = reply_channel();
        self.send(Request::Query(query(reply))).await?;
        answer.await.map_err(|_| Failure::shutting_down())
    }

    /// For a command that is answered at once, whatever the state of the store.
    pub async fn command<T: Send + 'static>(&self, command: impl FnOnce(Reply<T>) -> Command) -> Result<T, Failure> {
        let (reply, outcome) = reply_channel();
        self.send(Request::Command(command(reply))).await?;
        outcome.await.map_err(|_| Failure::shutting_down())
    }

    /// For a command that is answered after its commit. It is not sent while the store is failing.
    pub async fn change<T: Send + 'static, E: Into<Failure> + Send + 'static>(
        &self,
        command: impl FnOnce(Reply<Result<T, E>>) -> Command,
    ) -> Result<T, Failure> {
        if let Some(error) = self.store_health().error {
            return Err(Failure::unavailable(format!("nothing was changed, because the store {error}")));
        }
        let (reply, outcome) = reply_channel();
        self.send(Request::Command(command(reply))).await?;
        match tokio::time::timeout(COMMIT_WAIT, outcome).await {
            Ok(Ok(outcome)) => outcome.map_err(Into::into),
            Ok(Err(_)) => Err(Failure::shutting_down()),
            Err(_) => Err(Failure::unavailable(
                "the change is in effect but not saved yet, so a crash would undo it; `flowtally status` shows the state of the store",
            )),
        }
    }

    pub async fn send(&self, request: Request) -> Result<(), Failure> {
        self.engine.send(request).await.map_err(|_| Failure::shutting_down())
    }

    pub async fn ask_daemon<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<Result<T, Failure>>) -> DaemonRequest,
    ) -> Result<T, Failure> {
        let (done, result) = oneshot::channel();
        self.daemon.send(request(done)).await.map_err(|_| Failure::shutting_down())?;
        result.await.map_err(|_| Failure::shutting_down())?
    }

    /// Waits for nothing. Returns whether the engine's queue had room for it.
    pub fn try_send(&self, command: Command) -> bool {
        self.engine.try_send(Request::Command(command)).is_ok()
    }

    /// Returns once the engine has finished its work over many sessions, or cannot because the store is failing.
    pub async fn wait_until_idle(&self) -> Result<(), Failure> {
        self.wait_while(Query::IsBusy).await
    }

    pub async fn wait_for_list(&self) -> Result<(), Failure> {
        self.wait_while(Query::IsApplyingList).await
    }

    async fn wait_while(&self, query: fn(Reply<bool>) -> Query) -> Result<(), Failure> {
        while self.query(query).await? && self.store_health().error.is_none() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        Ok(())
    }

    pub async fn status(&self) -> Result<Status, Failure> {
        Ok(self.status_and_sources().await?.0)
    }

    pub async fn status_and_sources(&self) -> Result<(Status, Vec<SourceView>), Failure> {
        let sources = if self.is_standby() { Vec::new() } else { self.query(Query::ListSources).await? };
        let mut flows = self.ingest.counts();
        let udp = self.receivers.iter().map(|receiver| receiver.view());
        let listeners = Listeners { flows: udp.collect(), ..self.listeners.clone() };
        flows.kernel_drops = listeners.flows.iter().map(|listener| listener.kernel_drops).sum();
        let refused = self.settings_error.borrow().clone().or_else(|| self.list.borrow().error.clone());
        let list = self.list.borrow().status.clone();
        let engine = self.query(Query::Status).await?;
        let recent = self.trends.lock().update(Totals::of(flows, &engine), Instant::now());

        let status = Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            started: self.started,
            refused,
            list,
            dhcp: self.leases.status(),
            health: Health::default(),
            listeners,
            flows,
            forwarded: self.ingest.forwarder.counts(),
            rdr: self.rdr.counts(),
            engine,
            store: self.store_health(),
            cluster: self.node.as_ref().map(|node| (node.status)()),
            reports: self.reports_view().await?,
        };
        Ok((Status { health: Health::of(&status, &sources, recent), ..status }, sources))
    }

    /// The trends are kept up by whoever asks for the status, and by this if nobody does.
    pub async fn sample_trends(&self) {
        if self.trends.lock().is_sample_due(Instant::now()) {
            let _ = self.status().await;
        }
    }

    pub fn kernel_drops(&self) -> u64 {
        self.receivers.iter().map(|receiver| receiver.kernel_drops()).sum()
    }

    pub(super) async fn reports_view(&self) -> Result<ReportsView, Failure> {
        let log = self.query(Query::EventLog).await?;
        Ok(ReportsView {
            lag_bytes: log.next.saturating_sub(log.first),
            dropped_events: log.dropped,
            ..self.reports.view()
        })
    }

    /// Returns whether the report database has got all that has happened so far within `wait`. With `cycles`, that
    /// includes the sessions that go on if they are few or `user`'s, and the records of cycles that have ended.
    pub async fn catch_up(&self, cycles: bool, user: Option<Name>, wait: Duration) -> Result<bool, Failure> {
        let is_committed = self.change(|reply| Command::FlushReports { sessions: cycles, user, reply }).await.is_ok();
        // A standby's own log is empty, and it reads on until it finds no more of the cluster's.
        let row = if self.is_standby() { u64::MAX } else { self.query(Query::EventLog).await?.next };
        Ok(is_committed && self.reports.catch_up(row, cycles, wait).await)
    }

    /// Catches up for somebody who only reads, and who must not be able to keep the store busy.
    pub async fn refresh_reports(&self) {
        self.refresh_reports_of(None).await
    }

    pub async fn refresh_reports_of(&self, user: Option<Name>) {
        if self.readers.begin_refresh(REFRESH_INTERVAL) {
            let _ = tokio::time::timeout(REFRESH_INTERVAL, self.catch_up(true, user, REFRESH_INTERVAL)).await;
        }
    }

    /// The same for a page that must know whether it has all that has happened, and returns that.
    pub(super) async fn refresh_reports_now(&self, cycles: bool, user: Option<Name>) -> bool {
        let refresh = async {
            self.readers.take_turn().await;
            self.catch_up(cycles, user, REFRESH_INTERVAL).await
        };
        matches!(tokio::time::timeout(REFRESH_INTERVAL, refresh).await, Ok(Ok(true)))
    }

    /// Reads the reports on a thread that yields to all others. `read` is given the calendar and the time.
    pub async fn read_reports<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut Reader, &Calendar, Stamp) -> Result<T, ReportError> + Send + 'static,
    ) -> Result<T, Failure> {
        let permit = self.readers.permit().await?;
        let location = self.reports.location();
        let cluster = self.node.as_ref().filter(|_| self.all_clusters).map(|node| node.cluster.clone());
        let open_and_read = move || {
            let mut reader = Reader::open(&location).map_err(Failure::unavailable)?;
            let calendar = location.calendar().map_err(Failure::unavailable)?;
            reader.clusters = cluster.map(query_all_clusters);
            read(&mut reader, &calendar, unix_stamp()).map_err(Failure::invalid)
        };
        let (done, result) = oneshot::channel();
        let work = move || {
            let _ = rustix::process::nice(19);
            let _ = done.send(open_and_read());
            drop(permit);
        };
        std::thread::Builder::new().name("reader".into()).spawn(work).map_err(Failure::unavailable)?;
        result.await.map_err(Failure::unavailable)?
    }

    pub(super) async fn gaps(&self) -> Result<Vec<GapView>, Failure> {
        if !self.is_standby() && !self.all_clusters {
            return self.query(Query::ListGaps).await;
        }
        let answers = self.ask_clusters::<Vec<GapView>>(ClusterRequest::Gaps).await?;
        Ok(answers.into_iter().flat_map(|(_, gaps)| gaps).collect())
    }

    pub fn store_health(&self) -> StoreHealth {
        let mut health = self.store.lock().clone();
        health.error = health.error.or_else(|| (self.node.as_ref()?.status)().error);
        health
    }

    pub fn is_standby(&self) -> bool {
        self.node.as_ref().is_some_and(|node| !node.is_active)
    }

    pub(super) fn cluster_node(&self) -> Result<&Node, Failure> {
        let alone = || {
            Failure::new(
                StatusCode::NOT_FOUND,
                "this gateway is not part of a cluster; set store.url to make it a node of one",
            )
        };
        self.node.as_ref().ok_or_else(alone)
    }

    pub(super) async fn clusters(&self) -> Result<Vec<ClusterSummary>, Failure> {
        self.with_registry(|cluster| Registry::new(cluster).clusters()).await
    }

    pub(super) fn require_active(&self) -> Result<(), Failure> {
        let Some(standby) = self.node.as_ref().filter(|node| !node.is_active) else { return Ok(()) };
        let NodeStatus { node, active, .. } = (standby.status)();
        Err(match active.filter(|active| *active != node) {
            Some(active) => Failure::conflict(format!("the node {node} is a standby; ask the active node, {active}")),
            None => Failure::unavailable(format!(
                "the node {node} is a standby, and no node is active just now; try again in a few seconds"
            )),
        })
    }

    pub(super) async fn with_registry<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Cluster) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Failure> {
        let cluster = self.cluster_node()?.cluster.clone();
        let _permit = self.readers.permit().await?;
        let done = tokio::task::spawn_blocking(move || match work(&cluster) {
            Err(error @ StoreError::Unanswered { .. }) => Err(Failure::unavailable(error)),
            result => result.map_err(cluster.about()).map_err(Failure::unavailable),
        });
        done.await.map_err(Failure::unavailable)?
    }

    /// Each answer in JSON with its cluster's name: of all clusters if this client has asked for that, and else of its own.
    pub(super) async fn ask_clusters<T: DeserializeOwned>(
        &self,
        request: ClusterRequest,
    ) -> Result<Vec<(String, T)>, Failure> {
        let all = self.all_clusters;
        let answers = self.with_registry(move |cluster| Mailbox::new(cluster).ask(&request.to_bytes(), all)).await?;
        let parse = |(group, answer): (String, Vec<u8>)| serde_json::from_slice(&answer).map(|answer| (group, answer));
        answers.into_iter().map(parse).collect::<Result<_, _>>().map_err(Failure::unavailable)
    }
}

fn query_all_clusters(cluster: Cluster) -> AskClusters {
    Box::new(move |query| {
        let answers = Mailbox::new(&cluster)
            .ask(&ClusterRequest::Reports(query).to_bytes(), true)
            .map_err(|error| ReportError(error.to_string()))?;
        Ok(answers.into_iter().map(|(_, answer)| answer).collect())
    })
}

pub fn reply_channel<T: Send + 'static>() -> (Reply<T>, oneshot::Receiver<T>) {
    let (sender, receiver) = oneshot::channel();
    // A client that has gone needs no answer.
    (Reply::new(|answer| _ = sender.send(answer)), receiver)
}
