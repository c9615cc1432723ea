//! The gateway's start and its main loop.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use analytics::report::ReportError;
use engine::command::Command;
use storage::export::{PreparedReports, Reports};
use storage::store::{self, LockedDirectory, StateDirectory};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tracing::{error, info, warn};

use super::handover::{Inherited, flow_sockets};
use super::membership::ClusterMembership;
use super::preload::Preload;
use super::refresh::Refresh;
use super::role::{Resumed, Role, RoleRuntime};
use super::shared::SharedServices;
use super::sockets::{ActiveListeners, Binder, Kept, Sockets};
use super::{DaemonError, lease, log, report_replica, systemd};
use crate::api::{Control, DaemonRequest, Failure, SocketFile};
use crate::config::Config;
use crate::net::{Destination, Receivers};

/// Flows stay spooled at a start until the leases are caught up, or for this long.
const LEASES_WAIT: Duration = Duration::from_secs(10);

pub struct Daemon {
    pub(super) config: Config,
    pub(super) shared: SharedServices,
    pub(super) role: RoleRuntime,
    pub(super) preload: Preload,
    pub(super) refresh: Refresh,
    /// That of the present role, for the listeners.
    pub(super) controls: watch::Sender<Arc<Control>>,
    requests: mpsc::Receiver<DaemonRequest>,
    pub(super) receivers: Receivers,
    /// The sockets that last through a change of role.
    pub(super) kept: Vec<Kept>,
    /// The control socket, HTTP and SNMP, and the word for them to close.
    pub(super) servers: JoinSet<()>,
    pub(super) closing: watch::Sender<()>,
    pub(super) socket_file: SocketFile,
    /// A gateway by itself leaves this to its store.
    _directory_lock: Option<LockedDirectory>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Stop,
    Restart,
}

impl Daemon {
    /// Returns once flows are received and commands are taken. `notice` is for the dashboard to show.
    pub async fn start(
        mut config: Config,
        mut inherited: Inherited,
        notice: Option<&'static str>,
    ) -> Result<Self, DaemonError> {
        let fixed = config.fixed.clone();
        let directory = StateDirectory::lock(&fixed.places.state_dir)?;
        if fixed.cluster.is_some() && directory.has_state() {
            return Err(DaemonError::Unmigrated(fixed.places.state_dir));
        }
        inherited.close_unwanted(&fixed)?;
        let Inherited { mut receivers, sockets, flows, .. } = inherited;
        let mut binder = Binder { inherited: sockets, bound: Vec::new() };
        let (sockets, socket_file) = Sockets::bind(&fixed, &mut binder).await?;
        receivers.listen_to(sockets.udp.iter().flat_map(|udp| udp.sockets()).map(AsFd::as_fd))?;
        let listeners = ActiveListeners::bind(&fixed, binder.inherited)?;
        // Flows are spooled meanwhile. What becomes of a failure depends on the state.
        let mut config = tokio::task::spawn_blocking(move || {
            let _ = config.run_list_query();
            config
        })
        .await
        .map_err(io::Error::other)?;
        for warning in &config.warnings {
            warn!("{warning}");
        }
        let mut resumed = Some(Resumed { listeners, flows });
        let (membership, first_role, directory_lock) = match &fixed.cluster {
            None => {
                let (store, restorer) = directory.open()?;
                let resumed = resumed.take().unwrap_or_default();
                (None, Role::Standalone { store: Box::new(store), restorer, resumed }, None)
            }
            Some(cluster) => {
                let membership = ClusterMembership::new(cluster, &config)?;
                receivers
                    .deliver_to(Destination::Relay { relay: membership.relay.clone(), clock: membership.clock })?;
                resumed.take_if(|resumed| resumed.flows.is_none());
                membership.join(config.claims()).await?;
                (Some(membership), Role::Standby, Some(directory))
            }
        };
        let is_first_start = matches!(&first_role, Role::Standalone { restorer, .. } if restorer.is_new());
        let pipeline = prepare_reports(&config, membership.clone());
        let (request_sender, requests) = mpsc::channel(16);
        let shared = SharedServices::new(&sockets, pipeline.reports(), membership, request_sender, notice)?;
        let role = RoleRuntime::start(&mut config, &shared, first_role, pipeline.taken())?;
        let controls = watch::Sender::new(role.control.clone());
        match &shared.membership {
            Some(membership) => spawn_cluster_threads(membership, pipeline, &controls)?,
            None => {
                let control = role.control.clone();
                pipeline.spawn(move |next| control.try_send(Command::EventsTaken { next }))?;
                if is_first_start {
                    // Nobody is bound yet, and there may be more subscribers than spare meters. So flows stay spooled.
                    let _ = role.control.wait_for_list().await;
                }
                if config.engine.follows_leases {
                    // A flow might otherwise go into the last record of a client whose lease has passed on.
                    let _ = tokio::time::timeout(LEASES_WAIT, role.control.leases.wait_for_first_reading()).await;
                }
                let ingest = role.control.ingest.clone();
                receivers.deliver_to(Destination::Meters { ingest, clock: role.clock, since: role.metered_until })?;
            }
        }
        let mut daemon = Self {
            config,
            shared,
            role,
            preload: Preload::default(),
            refresh: Refresh::Off,
            controls,
            requests,
            receivers,
            kept: binder.bound,
            servers: JoinSet::new(),
            closing: watch::Sender::new(()),
            socket_file,
            _directory_lock: directory_lock,
        };
        daemon.take_first_role(resumed).await?;
        daemon.report_bad_list();
        daemon.plan_refresh();
        daemon.role.wait_for_startup_work().await;
        let flows: Vec<String> = sockets.udp.iter().map(|udp| udp.view().address.to_string()).collect();
        sockets.serve(&mut daemon.servers, &daemon.controls.subscribe(), &daemon.closing);
        let version = env!("CARGO_PKG_VERSION");
        let socket = fixed.places.control_socket.display();
        info!("flowtally {version} is ready: flows on {}, commands on {socket}", flows.join(", "));
        Ok(daemon)
    }

    pub fn control(&self) -> &Arc<Control> {
        &self.role.control
    }

    /// Reloads whenever `hangup` or a command asks for it, and follows the lease, until `stop` or a restart.
    pub async fn serve(
        &mut self,
        mut hangup: impl AsyncFnMut(),
        stop: impl Future<Output = ()>,
        can_restart: bool,
    ) -> Result<Ending, DaemonError> {
        let mut stop = std::pin::pin!(stop);
        let mut log_period = tokio::time::interval(log::PERIOD);
        let membership = self.shared.membership.clone();
        loop {
            let epoch_change = async {
                match &membership {
                    Some(membership) => membership.wait_for_other_epoch(self.role.epoch).await,
                    None => std::future::pending().await,
                }
            };
            let preload = async {
                match membership.as_ref().filter(|_| self.role.epoch.is_none()) {
                    Some(membership) => self.preload.follow(membership).await,
                    None => std::future::pending().await,
                }
            };
            let list_in_force = self.shared.list.borrow().fingerprint;
            tokio::select! {
                () = preload => {}
                loaded = self.refresh.loaded(&self.config, list_in_force) => self.finish_refresh(loaded).await,
                () = &mut stop => return Ok(Ending::Stop),
                changed = epoch_change => {
                    changed?;
                    self.follow_lease(None).await?;
                }
                () = hangup() => drop(self.reload(false).await),
                Some(request) = self.requests.recv() => match request {
                    DaemonRequest::Reload { force, done } => drop(done.send(self.reload(force).await)),
                    DaemonRequest::HandOver { to, done } => self.hand_over(to.as_deref(), done).await?,
                    DaemonRequest::Restart { done } if can_restart => {
                        if self.accept_restart(done).await {
                            return Ok(Ending::Restart);
                        }
                    }
                    DaemonRequest::Restart { done } => drop(done.send(Err(Failure::conflict("the demo cannot restart")))),
                },
                _ = log_period.tick() => log::report_suppressed(),
            }
        }
    }

    /// Another node may commit the flows that would wait there, so a cluster node leaves systemd no socket.
    pub(super) fn store_sockets(&self) {
        if self.shared.membership.is_none() {
            systemd::store_sockets(flow_sockets(&self.kept));
        }
    }

    async fn accept_restart(&self, done: oneshot::Sender<Result<(), Failure>>) -> bool {
        let verdict = self.check_restart().await;
        let is_accepted = verdict.is_ok();
        if let Err(failure) = &verdict {
            let cause = failure.to_string().replace('\n', " ");
            error!("the restart is refused, and this process goes on: {cause}");
            if failure.is_invalid() {
                self.shared.settings_error.send_replace(Some(cause));
            }
        }
        let _ = done.send(verdict);
        is_accepted
    }

    /// A standby applies no list, so nothing has been said of it yet.
    fn report_bad_list(&self) {
        let is_reported = self.shared.list.borrow().error.is_some();
        if !is_reported && let Some(fault) = &self.config.list_fault {
            let cause = fault.to_string().replace('\n', " ");
            error!(
                "this node cannot load its subscriber list; correct it before the node takes over, and reload: {cause}"
            );
            self.shared.list.send_modify(|state| state.error = Some(cause));
        }
    }
}

fn prepare_reports(config: &Config, membership: Option<Arc<ClusterMembership>>) -> PreparedReports {
    let state_dir = config.fixed.places.state_dir.clone();
    Reports::prepare(config.reports.clone(), move || match &membership {
        Some(membership) => Ok(report_replica::events(membership)),
        None => store::open_events(&state_dir).map_err(|error| ReportError(error.to_string())),
    })
}

fn spawn_cluster_threads(
    membership: &Arc<ClusterMembership>,
    pipeline: PreparedReports,
    controls: &watch::Sender<Arc<Control>>,
) -> io::Result<()> {
    let reports = pipeline.reports();
    membership.set_reports_position(pipeline.taken());
    let for_pipeline = membership.clone();
    pipeline.spawn(move |position| {
        for_pipeline.set_reports_position(position);
        true
    })?;
    report_replica::spawn(membership.clone(), controls.subscribe())?;
    lease::spawn(membership, reports)
}
