//! One engine, with the threads and sockets that live as long as the gateway keeps its role.
//!
//! A standby's engine is empty and commits nowhere. It is there so that the API has one shape in both roles.

use std::sync::Arc;
use std::time::{Duration, Instant};

use analytics::report::RawRecord;
use engine::command::{Command, Request};
use engine::{RawUsage, Restorer, Settings, Start, StartKind};
use parking_lot::Mutex;
use radius::Dictionary;
use storage::store::{NullStore, StateLocation, Store};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tracing::warn;
use types::Time;

use super::driver::{Driver, DriverHandle, Exited, Peers};
use super::shared::SharedServices;
use super::sockets::{ActiveListeners, Kept, TcpReaders};
use super::system::random;
use super::{DaemonError, ExitMode, committer, list, monitor};
use crate::api::{AccessControl, Control, Trends, reply_channel};
use crate::config::Config;
use crate::dhcp::{DhcpSettings, Follower};
use crate::net::{BillingSockets, Clock, FlowCounts, FlowState, Ingest, Links, RdrIntake, unix_millis, uptime};

/// Commands are taken once the restart and the list are worked through, or after this long.
const STARTUP_WAIT: Duration = Duration::from_millis(200);

pub enum Role {
    Standalone { store: Box<dyn Store>, restorer: Restorer, resumed: Resumed },
    Standby,
    Active { store: Box<dyn Store>, restorer: Restorer, resumed: Resumed, epoch: u64, kind: StartKind },
}

/// What an active role begins with.
#[derive(Default)]
pub struct Resumed {
    pub listeners: ActiveListeners,
    /// After a restart in which the sessions go on.
    pub flows: Option<FlowState>,
}

pub struct RoleRuntime {
    pub control: Arc<Control>,
    pub clock: Clock,
    /// As of its start.
    pub metered_until: Time,
    /// Of the lease, on the active node of a cluster.
    pub epoch: Option<u64>,
    pub links: watch::Sender<Arc<Links>>,
    pub dictionary: watch::Sender<Arc<Dictionary>>,
    pub access: watch::Sender<Arc<AccessControl>>,
    driver: DriverHandle,
    tcp_readers: TcpReaders,
    kept: Vec<Kept>,
    tasks: JoinSet<()>,
}

impl RoleRuntime {
    /// `reports_position` is how far this node's reports have read the log of events.
    pub fn start(
        config: &mut Config,
        shared: &SharedServices,
        role: Role,
        reports_position: u64,
    ) -> Result<Self, DaemonError> {
        let fixed = config.fixed.clone();
        let is_standby = matches!(role, Role::Standby);
        let epoch = if let Role::Active { epoch, .. } = role { Some(epoch) } else { None };
        let (store, restorer, resumed, kind): (Box<dyn Store>, _, _, _) = match role {
            Role::Standalone { store, restorer, resumed } => (store, restorer, resumed, StartKind::Cold),
            Role::Standby => (Box::new(NullStore), Restorer::default(), Resumed::default(), StartKind::Cold),
            Role::Active { store, restorer, resumed, kind, .. } => (store, restorer, resumed, kind),
        };
        let Resumed { listeners, flows } = resumed;
        let kind = if flows.is_some() { StartKind::Restart } else { kind };
        let is_takeover = matches!(kind, StartKind::Takeover { .. });
        match (restorer.is_shadow(), &fixed.shadow) {
            (Some(true), None) => return Err(DaemonError::WasShadow),
            (Some(false), Some(_)) => return Err(DaemonError::WasLive),
            _ => {}
        }
        let (mut billing, replies) = BillingSockets::new(fixed.source_address);
        if !is_standby && let Some(file) = &fixed.shadow {
            billing
                .shadow(file.clone(), config.dictionary.clone())
                .map_err(|error| DaemonError::Shadow(file.clone(), error))?;
        }

        let is_first_start = restorer.is_new();
        let settings = engine_settings(config, is_standby);
        let seed = [random()?, random()?, random()?, random()?];
        let origin = Instant::now();
        let mut engine = restorer.finish(settings, Start { kind, unix_millis: unix_millis(), uptime: uptime(), seed });
        let metered_until = engine.metered_until();
        let clock = Clock::new(origin, engine.now().time);
        let lease = shared.membership.clone().zip(epoch);
        // In a cluster, the log waits for the other nodes' reports too.
        if lease.is_none() || reports_position > engine.event_log().next {
            engine.events_taken(reports_position);
        }
        // A standby's list may be older than the one that the active node was given.
        if is_takeover && !is_first_start {
            shared.list.send_modify(|state| list::take_over(state, config));
        } else if !is_standby {
            shared.list.send_replace(list::start(&mut engine, config)?);
        }
        if let Some((membership, _)) = &lease {
            membership.relay.move_templates_to(&mut engine);
        }
        let ingest = Ingest::new(&engine, &config.routes, config.max_exporters);
        if let Some(flows) = flows {
            ingest.take_over(flows, clock.time());
        }
        if let Some((membership, _)) = &lease {
            membership.relay.attach(ingest.clone(), (membership.clock.time(), clock.time()));
        }

        let addresses = listeners.addresses_with(&shared.listeners)?;
        let ActiveListeners { tcp, rdr, nas, coa, kept } = listeners;
        let kernel_drops = shared.receivers.iter().map(|receiver| receiver.kernel_drops()).sum();
        let trends = Trends::new(FlowCounts { kernel_drops, ..FlowCounts::default() }, &engine.view().status());
        let links = watch::Sender::new(config.links.clone());
        let dictionary = watch::Sender::new(config.dictionary.clone());
        let access = watch::Sender::new(config.access.clone());
        let (committer, health) = committer::spawn(store, shared.reports.clone())?;
        let peers = Peers { ports: nas.into_iter().chain(coa).collect(), billing, replies, links: links.subscribe() };
        let (driver, engine) = Driver::spawn(engine, clock, committer, ingest.clone(), peers, lease)?;
        let leases = Follower::spawn(dhcp_settings(config, is_standby), engine.clone(), clock, metered_until)?;
        let control = Arc::new(Control {
            engine: engine.clone(),
            daemon: shared.daemon.clone(),
            ingest,
            rdr: RdrIntake::new(&config.rdr_sources, Box::new(move |records| take_raw_records(&engine, records))),
            reports: shared.reports.clone(),
            receivers: shared.receivers.clone(),
            listeners: addresses,
            store: health,
            place: fixed.cluster.map_or(StateLocation::Files(fixed.places.state_dir), StateLocation::Cluster),
            node: shared.membership.as_ref().map(|membership| membership.node(!is_standby)),
            dictionary: dictionary.subscribe(),
            access: access.subscribe(),
            settings_error: shared.settings_error.subscribe(),
            list: shared.list.subscribe(),
            leases,
            started: shared.started,
            trends: Arc::new(Mutex::new(trends)),
            notice: shared.notice,
            concurrency_limit: None,
            all_clusters: false,
            readers: shared.readers.clone(),
        });

        let mut tcp_readers = TcpReaders::default();
        for (key, listener) in tcp {
            tcp_readers.running.push((key, listener.spawn_for_ipfix(&control.ingest, clock, &tcp_readers.stop)?));
        }
        for (key, listener) in rdr {
            tcp_readers.running.push((key, listener.spawn_for_rdr(&control.rdr, &tcp_readers.stop)?));
        }
        let mut tasks = JoinSet::new();
        if !is_standby {
            tasks.spawn(monitor::watch(control.clone(), kernel_drops));
        }
        #[cfg(feature = "snmp")]
        if !is_standby {
            tasks.spawn(crate::snmp::discover(control.clone(), clock));
        }
        if epoch.is_some() {
            tasks.spawn(crate::api::serve_cluster_rpc(control.clone()));
        }
        Ok(Self { control, clock, metered_until, epoch, links, dictionary, access, driver, tcp_readers, kept, tasks })
    }

    pub async fn wait_for_startup_work(&self) {
        let _ = tokio::time::timeout(STARTUP_WAIT, self.control.wait_until_idle()).await;
    }

    /// See [`DriverHandle::shut_down`].
    pub async fn shut_down(&mut self, wait: Duration) {
        self.driver.shut_down(wait).await;
    }

    /// Returns its sockets and its open connections. They close unless they are kept.
    pub async fn stop_listening(&mut self) -> Vec<Kept> {
        let mut kept = self.tcp_readers.stop().await;
        kept.append(&mut self.kept);
        kept
    }

    pub async fn exit(&mut self, mode: ExitMode) -> Option<Exited> {
        self.tasks.shutdown().await;
        self.stop_listening().await;
        self.driver.exit(mode).await
    }
}

/// A standby's engine has nobody to send to, and nothing to log.
pub fn engine_settings(config: &Config, is_standby: bool) -> Settings {
    let mut settings = config.engine.clone();
    if is_standby {
        settings.outbox.servers.clear();
        settings.reports = None;
        settings.traffic = Default::default();
    }
    settings
}

pub fn dhcp_settings(config: &Config, is_standby: bool) -> DhcpSettings {
    if is_standby { DhcpSettings::default() } else { config.dhcp.clone() }
}

/// Returns once the engine has taken them.
fn take_raw_records(engine: &mpsc::Sender<Request>, records: Vec<(RawRecord, Option<RawUsage>)>) {
    let (reply, outcome) = reply_channel();
    let _ = engine.blocking_send(Request::Command(Command::AddRawRecords { records, reply }));
    if let Ok(Err(error)) = outcome.blocking_recv() {
        warn!("raw data records are ignored: {error}");
    }
}
