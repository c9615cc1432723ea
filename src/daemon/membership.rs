//! What a node knows of its place in its cluster. The thread in `lease` keeps it up to date.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::{Duration, Instant};

use engine::StartKind;
use engine::cluster::{Claims, Member, NodeId, NodeState, Observation};
use parking_lot::Mutex;
use storage::store::{Cluster, NodeReport, Registry, StateError, StoreError};
use tokio::sync::watch;
use types::{Time, show_duration};

use super::system::random;
use crate::api::{Node, NodeStatus};
use crate::config::Config;
use crate::net::{Clock, Relay, unix_millis};

/// How long a start waits to learn its role, and a shutdown to give up the lease.
const DATABASE_WAIT: Duration = Duration::from_secs(3);
const MAX_CLOCK_ERROR: Duration = Duration::from_secs(30);

pub struct ClusterMembership {
    pub cluster: Cluster,
    pub relay: Arc<Relay>,
    pub clock: Clock,
    pub(super) started: Time,
    pub(super) state: Mutex<State>,
    /// It is signalled after each round with the database.
    pub(super) changed: watch::Sender<()>,
    pub(super) lease_thread: OnceLock<Thread>,
    /// How far this node's reports have read the log of events.
    reports_position: AtomicU64,
    /// The log no longer reaches back to that position.
    pub(super) reports_need_copy: AtomicBool,
}

pub(super) struct State {
    pub member: Member,
    pub observation: Observation,
    /// The epoch that is this node's, once it has read every digest from before.
    pub active_epoch: Option<u64>,
    /// Those that the database has yet to take.
    pub pending_claims: Option<Claims>,
    pub pending_release: Option<Release>,
    pub is_shutting_down: bool,
    pub has_left: bool,
    pub knows_role: bool,
    /// How far this node's wall clock is from the database's, at least.
    pub clock_error: Duration,
    pub database_error: Option<String>,
    pub fatal_error: Option<StateError>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Release {
    pub successor: Option<NodeId>,
}

impl ClusterMembership {
    pub fn new(cluster: &Cluster, config: &Config) -> io::Result<Arc<Self>> {
        let clock = Clock::new(Instant::now(), Time::from_millis(unix_millis()));
        let state = State {
            member: Member::new(NodeId(random()?.cast_signed()), cluster.lease),
            observation: Observation::default(),
            active_epoch: None,
            pending_claims: None,
            pending_release: None,
            is_shutting_down: false,
            has_left: false,
            knows_role: false,
            clock_error: Duration::ZERO,
            database_error: None,
            fatal_error: None,
        };
        Ok(Arc::new(Self {
            cluster: cluster.clone(),
            relay: Arc::new(Relay::new(&config.routes, cluster.buffer)),
            clock,
            started: clock.time(),
            state: Mutex::new(state),
            changed: watch::Sender::new(()),
            lease_thread: OnceLock::new(),
            reports_position: AtomicU64::new(0),
            reports_need_copy: AtomicBool::new(false),
        }))
    }

    /// Registers the cluster's claims. If the database is unreachable, that is done once it is back.
    pub async fn join(&self, claims: Claims) -> Result<(), StateError> {
        let cluster = self.cluster.clone();
        let to_register = claims.clone();
        match tokio::task::spawn_blocking(move || Registry::new(&cluster).join(&to_register)).await {
            Ok(Ok(())) => self.state.lock().pending_claims = None,
            Ok(Err(StoreError::Unreachable(_))) | Err(_) => self.state.lock().pending_claims = Some(claims),
            Ok(Err(error)) => return Err(self.cluster.about()(error)),
        }
        Ok(())
    }

    pub fn epoch(&self) -> Option<u64> {
        self.state.lock().active_epoch
    }

    pub fn may_send(&self, epoch: u64) -> bool {
        self.state.lock().member.may_send(epoch, self.clock.time())
    }

    /// How this node would become active. Only flows over UDP reach a standby.
    pub fn start_kind(&self, has_only_udp: bool) -> StartKind {
        let has_listened = has_only_udp && self.why_flows_are_missed().is_none();
        self.state.lock().member.start_kind(has_listened, self.clock.time())
    }

    pub fn reports_position(&self) -> u64 {
        if self.reports_need_copy.load(Ordering::Relaxed) { 0 } else { self.reports_position.load(Ordering::Relaxed) }
    }

    pub fn set_reports_position(&self, position: u64) {
        self.reports_position.store(position, Ordering::Relaxed);
    }

    /// How far every node's reports have read the log.
    pub fn slowest_reports_position(&self) -> Option<u64> {
        self.state.lock().observation.nodes.iter().filter_map(|node| node.taken).min()
    }

    /// Whether another node is active, as far as this one knows.
    pub(super) fn is_following(&self) -> bool {
        let state = self.state.lock();
        state.member.epoch().is_none() && !state.is_shutting_down
    }

    /// It fails when the node cannot go on.
    pub async fn wait_for_other_epoch(&self, epoch: Option<u64>) -> Result<(), StateError> {
        self.wait_until(|state| state.active_epoch != epoch || state.fatal_error.is_some()).await;
        self.state.lock().fatal_error.take().map_or(Ok(()), Err)
    }

    /// `holds` is told whether this node expects to be active.
    pub async fn wait_for_outlook(&self, holds: impl Fn(bool) -> bool) {
        self.wait_until(|state| holds(state.member.expects_to_be_active() && !state.is_shutting_down)).await;
    }

    pub async fn wait_for_first_role(&self) {
        let _ = tokio::time::timeout(DATABASE_WAIT, self.wait_until(|state| state.knows_role)).await;
    }

    /// The best standby that is ready, or the one of this name.
    pub fn successor(&self, name: Option<&str>) -> Result<NodeState, String> {
        let state = self.state.lock();
        if let Some(error) = &state.database_error {
            return Err(format!("the database {error}"));
        }
        let found = state.member.standbys(&state.observation).find(|node| name.is_none_or(|name| node.name == name));
        found.cloned().ok_or_else(|| match name {
            Some(name) => format!("no standby named {name:?} is ready; see `flowtally cluster status`"),
            None => "no standby is ready; see `flowtally cluster status`".into(),
        })
    }

    pub fn release(&self, successor: Option<NodeId>) {
        let mut state = self.state.lock();
        state.member.give_up();
        state.active_epoch = None;
        state.pending_release = Some(Release { successor });
        if let Some(thread) = self.lease_thread.get() {
            thread.unpark();
        }
    }

    /// From now on it takes no lease.
    pub fn begin_shutdown(&self) {
        self.state.lock().is_shutting_down = true;
    }

    pub async fn leave(&self, successor: Option<NodeId>) {
        self.state.lock().has_left = true;
        self.release(successor);
        let _ = tokio::time::timeout(DATABASE_WAIT, self.wait_until(|state| state.pending_release.is_none())).await;
    }

    /// What the API has of it in one role.
    pub fn node(self: &Arc<Self>, is_active: bool) -> Node {
        let membership = self.clone();
        Node { cluster: self.cluster.clone(), is_active, status: Arc::new(move || membership.status(is_active)) }
    }

    fn status(&self, is_active: bool) -> NodeStatus {
        let not_ready_reason = if is_active { None } else { self.not_ready_reason() };
        let (kept_datagrams, kept_bytes) = self.relay.uncommitted().size();
        let dropped_datagrams = self.relay.uncommitted().dropped;
        let state = self.state.lock();
        let seen = &state.observation;
        let holds_lease = |node: &&NodeState| Some(node.id) == seen.holder;
        let active = if seen.has_expired { None } else { seen.nodes.iter().find(holds_lease) };
        NodeStatus {
            group: self.cluster.name.clone(),
            node: self.cluster.node.clone(),
            role: if is_active { "active" } else { "standby" }.into(),
            active: active.map(|node| node.name.clone()),
            epoch: seen.epoch,
            standbys_ready: state.member.standbys(seen).filter(|node| !holds_lease(node)).count(),
            not_ready_reason,
            error: state.database_error.clone(),
            kept_datagrams,
            kept_bytes,
            dropped_datagrams,
        }
    }

    /// Why this node could not take over without loss.
    pub(super) fn not_ready_reason(&self) -> Option<String> {
        let state = self.state.lock();
        if state.has_left {
            return Some(NodeReport::STOPPED.into());
        }
        if state.is_shutting_down {
            return Some("it is shutting down".into());
        }
        if state.active_epoch.is_some() {
            return None;
        }
        if state.clock_error > MAX_CLOCK_ERROR {
            let error = show_duration(Duration::from_secs(state.clock_error.as_secs()));
            return Some(format!(
                "its clock is {error} off the database's, so its records would have wrong times; set both right"
            ));
        }
        drop(state);
        self.why_flows_are_missed()
    }

    fn why_flows_are_missed(&self) -> Option<String> {
        let uncommitted = self.relay.uncommitted();
        if let Some(exporter) = uncommitted.mismatched_exporters().next() {
            return Some(format!(
                "it gets different datagrams from {exporter} than the active node does; send both nodes identical copies, as a UDP replicator does, or a takeover will lose traffic"
            ));
        }
        uncommitted.misses_flows().then(|| "it receives none of the flows that the active node gets; export to both nodes, or a takeover will lose traffic".into())
    }

    async fn wait_until(&self, condition: impl Fn(&State) -> bool) {
        let mut changed = self.changed.subscribe();
        while !condition(&self.state.lock()) {
            let _ = changed.changed().await;
        }
    }
}
