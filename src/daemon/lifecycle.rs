//! The gateway's start, its main loop and its shutdown.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use analytics::report::ReportError;
use engine::command::Command;
use storage::export::{PreparedReports, Reports};
use storage::store::{self, LockedDirectory, StateDirectory};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tracing::{error, info, warn};

use super::driver::Exited;
use super::membership::ClusterMembership;
use super::role::{Role, RoleRuntime};
use super::shared::SharedServices;
use super::sockets::{ActiveListeners, ReceiveThreads, Sockets};
use super::{DaemonError, ExitMode, lease, log, report_replica};
use crate::api::{Control, DaemonRequest};
use crate::config::Config;

/// The least time that the reports get at shutdown.
const MIN_REPORTS_WAIT: Duration = Duration::from_secs(1);

pub struct Daemon {
    pub(super) config: Config,
    pub(super) shared: SharedServices,
    pub(super) role: RoleRuntime,
    /// That of the present role, for the listeners.
    pub(super) controls: watch::Sender<Arc<Control>>,
    requests: mpsc::Receiver<DaemonRequest>,
    udp: ReceiveThreads,
    /// The control socket, HTTP and SNMP.
    servers: JoinSet<()>,
    /// A gateway by itself leaves this to its store.
    _directory_lock: Option<LockedDirectory>,
}

impl Daemon {
    /// Returns once flows are received and commands are taken. `notice` is for the dashboard to show.
    pub async fn start(mut config: Config, notice: Option<&'static str>) -> Result<Self, DaemonError> {
        for warning in &config.warnings {
            warn!("{warning}");
        }
        let fixed = config.fixed.clone();
        let directory = StateDirectory::lock(&fixed.places.state_dir)?;
        if fixed.cluster.is_some() && directory.has_state() {
            return Err(DaemonError::Unmigrated(fixed.places.state_dir));
        }
        // The kernel keeps the flows that arrive while the state is read.
        let sockets = Sockets::bind(&fixed).await?;
        let listeners = ActiveListeners::bind(&fixed)?;
        let mut udp = ReceiveThreads::default();
        let (membership, first_role, directory_lock) = match &fixed.cluster {
            None => {
                let (store, restorer) = directory.open()?;
                (None, Role::Standalone { store: Box::new(store), restorer, listeners }, None)
            }
            Some(cluster) => {
                let membership = ClusterMembership::new(cluster, &config)?;
                for receiver in &sockets.udp {
                    udp.add(|stop| receiver.spawn_for_cluster(&membership.relay, membership.clock, stop))?;
                }
                drop(listeners);
                membership.join(config.claims()).await?;
                (Some(membership), Role::Standby, Some(directory))
            }
        };
        let pipeline = prepare_reports(&config, membership.clone());
        let (request_sender, requests) = mpsc::channel(16);
        let shared = SharedServices::new(&sockets, pipeline.reports(), membership, request_sender, notice)?;
        let role = RoleRuntime::start(&mut config, &shared, first_role, pipeline.taken())?;
        let controls = watch::Sender::new(role.control.clone());
        match &shared.membership {
            Some(membership) => spawn_cluster_threads(membership, pipeline, &controls)?,
            None => {
                for receiver in &sockets.udp {
                    udp.add(|stop| receiver.spawn(&role.control.ingest, role.clock, stop))?;
                }
                let control = role.control.clone();
                pipeline.spawn(move |next| control.try_send(Command::EventsTaken { next }))?;
            }
        }
        let servers = JoinSet::new();
        let mut daemon =
            Self { config, shared, role, controls, requests, udp, servers, _directory_lock: directory_lock };
        daemon.take_first_role().await?;
        daemon.report_bad_list();
        daemon.role.wait_for_startup_work().await;
        let flows: Vec<String> = sockets.udp.iter().map(|udp| udp.view().address.to_string()).collect();
        sockets.serve(&mut daemon.servers, &daemon.controls);
        let version = env!("CARGO_PKG_VERSION");
        let socket = fixed.places.control_socket.display();
        info!("flowtally {version} is ready: flows on {}, commands on {socket}", flows.join(", "));
        Ok(daemon)
    }

    pub fn control(&self) -> &Arc<Control> {
        &self.role.control
    }

    /// Reloads whenever `hangup` or a command asks for it, and follows the lease, until `stop`.
    pub async fn serve(
        &mut self,
        mut hangup: impl AsyncFnMut(),
        stop: impl Future<Output = ()>,
    ) -> Result<(), DaemonError> {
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
            tokio::select! {
                () = &mut stop => return Ok(()),
                changed = epoch_change => {
                    changed?;
                    self.follow_lease().await?;
                }
                () = hangup() => drop(self.reload(false).await),
                Some(request) = self.requests.recv() => match request {
                    DaemonRequest::Reload { force, done } => drop(done.send(self.reload(force).await)),
                    DaemonRequest::HandOver { to, done } => self.hand_over(to.as_deref(), done).await?,
                },
                _ = log_period.tick() => log::report_suppressed(),
            }
        }
    }

    /// Hands over if a standby is ready. Otherwise it reads the flows that have arrived, records the last of every
    /// session, and gives billing time to take it.
    pub async fn shut_down(mut self, hurry: impl Future<Output = ()>) -> Result<(), DaemonError> {
        info!("shutting down");
        self.servers.shutdown().await;
        self.udp.stop().await;
        let wait = self.config.shutdown_wait;
        let membership = self.shared.membership.as_ref();
        let is_standby = membership.is_some() && self.role.epoch.is_none();
        let mut successor = None;
        if let Some(membership) = membership {
            membership.begin_shutdown();
            if !is_standby {
                successor = membership.successor(None).ok();
            }
        }
        let mode = match successor {
            _ if is_standby => ExitMode::Abort,
            Some(_) => ExitMode::HandOver,
            None => ExitMode::ShutDown(wait),
        };
        let mut hurry = std::pin::pin!(hurry);
        let mut is_hurried = false;
        let hurried = async {
            hurry.as_mut().await;
            is_hurried = true
        };
        let mut exited = self.role.exit(mode, hurried).await;
        if let Some(membership) = membership {
            membership.leave(successor.as_ref().map(|node| node.id)).await;
        }
        if !is_hurried {
            let reports = self.shared.reports.shut_down(wait.max(MIN_REPORTS_WAIT));
            let position = tokio::select! { position = reports => position, () = hurry => None };
            if let Some((exited, position)) = exited.as_mut().zip(position) {
                exited.trim_events(position).await;
            }
        }
        log::report_suppressed();
        // SQLite folds its log into the store when the last connection closes, if that one can write.
        match (exited.and_then(Exited::close), successor) {
            _ if is_standby => info!("stopped"),
            (_, Some(node)) => info!("stopped; the node {} takes over", node.name),
            (None, None) => return Err(DaemonError::Unsaved),
            (Some(0), None) => info!("stopped; billing has every record"),
            (Some(left), None) => info!("stopped; {left} records stay on disk for the next start"),
        }
        Ok(())
    }

    /// A standby applies no list, so nothing has been said of it yet.
    fn report_bad_list(&self) {
        let is_reported = self.shared.settings_error.borrow().is_some();
        if !is_reported && let Some(fault) = &self.config.list_fault {
            let cause = fault.to_string().replace('\n', " ");
            error!(
                "this node cannot load its subscriber list; correct it before the node takes over, and reload: {cause}"
            );
            self.shared.settings_error.send_replace(Some(cause));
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
