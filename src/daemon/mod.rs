//! The running gateway: its threads, its signals, reload and shutdown.
//!
//! Receive threads fill the meters. One thread drives the engine ([`driver`]), one commits ([`committer`]), and the
//! caller's serves the control socket and reloads. The reports have threads of their own, which nothing waits for.

mod committer;
mod driver;
pub mod log;
mod reload;
mod service;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tracing::{error, info, warn};

use crate::api::{Admission, Control, ControlSocket, HttpListener, Job, Listeners, Reload};
use crate::config::Config;
use crate::export::Reports;
use crate::net::{
    BillingSockets, Clock, Ingest, Links, RdrIntake, RdrReceiver, RequestSocket, TcpReceiver, UdpReceiver, unix_millis,
};
use crate::radius::Dictionary;
use crate::report::RawRecord;
use crate::session::{Engine, Port, RawUsage};
use crate::store::{StateDirectory, StateError};
use driver::{Driver, DriverHandle, Ended};

/// Commands are taken once the restart and the list are worked through, or after this long.
const SETTLING: Duration = Duration::from_millis(200);
/// The least time that the reports get at shutdown.
const LAST_RECORDS: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum DaemonError {
    #[error(transparent)]
    State(#[from] StateError),
    #[error("cannot listen on {place} ({setting}): {error}")]
    Listen { setting: &'static str, place: String, error: io::Error },
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
    #[error("the store was failing at shutdown, so the usage since its last commit is lost")]
    Unsaved,
    #[error("the state is that of a shadow run, whose records must never reach billing; name a new gateway.state_dir")]
    WasShadow,
    #[error(
        "the state is that of a gateway that bills, and a shadow run would swallow its records; name a new gateway.state_dir"
    )]
    WasLive,
    #[error("cannot write {} (billing.shadow): {}", .0.display(), .1)]
    Shadow(std::path::PathBuf, io::Error),
}

pub struct Daemon {
    config: Config,
    control: Arc<Control>,
    reloads: mpsc::Receiver<Reload>,
    dictionary: watch::Sender<Arc<Dictionary>>,
    links: watch::Sender<Arc<Links>>,
    admission: watch::Sender<Arc<Admission>>,
    driver: DriverHandle,
    receivers: Vec<JoinHandle<()>>,
    stop_receiving: Arc<AtomicBool>,
    /// The control socket, HTTP and SNMP.
    services: JoinSet<()>,
}

/// Runs a gateway until SIGTERM or SIGINT. A second one ends the wait for billing.
pub async fn run(config: Config) -> Result<(), DaemonError> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    // A file size limit is then an error like a full disk, and not the end of the process.
    let _file_size = signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
    let mut ordered_to_stop = async || tokio::select! { _ = terminate.recv() => (), _ = interrupt.recv() => () };

    let mut daemon = Daemon::start(config, None).await?;
    service::ready();
    let control = daemon.control.clone();
    tokio::select! { () = daemon.serve(async || _ = hangup.recv().await, ordered_to_stop()) => (), () = service::feed_watchdog(&control) => () }
    service::stopping();
    daemon.shut_down(ordered_to_stop()).await
}

impl Daemon {
    /// Returns once flows are received and commands are taken. `notice` is for the dashboard to show.
    pub async fn start(mut config: Config, notice: Option<&'static str>) -> Result<Self, DaemonError> {
        config.warnings.iter().for_each(|warning| warn!("{warning}"));
        let fixed = config.fixed.clone();
        let locked = StateDirectory::lock(&fixed.places.state_dir)?;
        // The kernel keeps the flows that arrive while the state is read.
        let bind_udp = |address: &SocketAddr| {
            UdpReceiver::bind(*address, fixed.threads, fixed.receive_buffer)
                .map(Arc::new)
                .map_err(unusable("flows.listen", address))
        };
        let udp: Vec<Arc<UdpReceiver>> = fixed.flows.iter().map(bind_udp).collect::<Result<_, _>>()?;
        let bind_tcp =
            |address: &SocketAddr| TcpReceiver::bind(*address).map_err(unusable("flows.listen_tcp", address));
        let tcp: Vec<TcpReceiver> = fixed.flows_tcp.iter().map(bind_tcp).collect::<Result<_, _>>()?;
        let bind_rdr = |address: &SocketAddr| RdrReceiver::bind(*address).map_err(unusable("rdr.listen", address));
        let rdr: Vec<RdrReceiver> = fixed.rdr.iter().map(bind_rdr).collect::<Result<_, _>>()?;
        let bind = |address: Option<SocketAddr>, port: Port, setting: &'static str| {
            address.map(|address| RequestSocket::bind(address, port).map_err(unusable(setting, address))).transpose()
        };
        let (nas, coa) = (bind(fixed.nas, Port::Nas, "nas.listen")?, bind(fixed.coa, Port::Coa, "coa.listen")?);
        let http = match fixed.http {
            Some(address) => Some(HttpListener::bind(address).await.map_err(unusable("http.listen", address))?),
            None => None,
        };
        #[cfg(feature = "snmp")]
        let agent = match &fixed.agent {
            Some(settings) => {
                Some(crate::snmp::Agent::bind(settings).await.map_err(unusable("snmp.listen", settings.address))?)
            }
            None => None,
        };
        let listeners = Listeners {
            flows: Vec::new(),
            flows_tcp: tcp.iter().map(TcpReceiver::address).collect::<Result<_, _>>()?,
            rdr: rdr.iter().map(RdrReceiver::address).collect::<Result<_, _>>()?,
            nas: nas.as_ref().map(RequestSocket::address).transpose()?,
            coa: coa.as_ref().map(RequestSocket::address).transpose()?,
            http: http.as_ref().map(HttpListener::address).transpose()?,
            #[cfg(feature = "snmp")]
            snmp: agent.as_ref().map(crate::snmp::Agent::address),
            #[cfg(not(feature = "snmp"))]
            snmp: None,
        };

        let (store, restorer) = locked.open()?;
        if let Some(was_shadow) = restorer.is_shadow().filter(|was_shadow| *was_shadow != fixed.shadow.is_some()) {
            return Err(if was_shadow { DaemonError::WasShadow } else { DaemonError::WasLive });
        }
        let mut billing = BillingSockets::new(fixed.source_address);
        if let Some(file) = &fixed.shadow {
            billing
                .0
                .shadow(file.clone(), config.dictionary.clone())
                .map_err(|error| DaemonError::Shadow(file.clone(), error))?;
        }
        let socket = ControlSocket::bind(&fixed.places.control_socket)
            .map_err(unusable("gateway.control_socket", fixed.places.control_socket.display()))?;
        let (origin, unix) = (Instant::now(), unix_millis());
        let mut engine = restorer.finish(config.engine.clone(), unix, seed()?);
        let clock = Clock::new(origin, engine.now().time);
        let pipeline = Reports::prepare(config.reports.clone());
        engine.events_taken(pipeline.taken());
        start_list(&mut engine, &mut config);
        let (ingest, stop_receiving) =
            (Ingest::new(&engine, &config.routes, config.max_exporters), Arc::new(AtomicBool::new(false)));
        let mut receivers =
            tcp.into_iter().map(|tcp| tcp.spawn(&ingest, clock, &stop_receiving)).collect::<io::Result<Vec<_>>>()?;
        for udp in &udp {
            receivers.extend(udp.spawn(&ingest, clock, &stop_receiving)?);
        }
        let reports = pipeline.reports();
        let (committer, health) = committer::spawn(Box::new(store), reports.clone())?;
        let requests = nas.into_iter().chain(coa).collect();
        let links = watch::Sender::new(config.links.clone());
        let (driver, jobs) =
            Driver::spawn(engine, clock, committer, ingest.clone(), requests, billing, links.subscribe())?;
        let engine = jobs.clone();
        pipeline.spawn(move |taken| engine.try_send(job(move |engine| engine.events_taken(taken))).is_ok())?;
        let engine = jobs.clone();
        let rdr_intake =
            RdrIntake::new(&config.rdr_sources, Box::new(move |records| take_raw_records(&engine, records)));
        for rdr in rdr {
            receivers.push(rdr.spawn(&rdr_intake, &stop_receiving)?);
        }

        let ((reload, reloads), (dictionary, current)) = (mpsc::channel(16), watch::channel(config.dictionary.clone()));
        let admission = watch::Sender::new(config.admission.clone());
        let control = Arc::new(Control {
            jobs,
            reloads: reload,
            ingest,
            rdr: rdr_intake,
            reports,
            receivers: udp,
            listeners,
            store: health,
            state_dir: fixed.places.state_dir,
            dictionary: current,
            admission: admission.subscribe(),
            started: jiff::Timestamp::now(),
            notice,
            turnstile: None,
            readers: Default::default(),
        });
        let _ = tokio::time::timeout(SETTLING, reload::settle(&control)).await;
        let mut services = JoinSet::new();
        services.spawn(socket.serve(control.clone()));
        http.into_iter().for_each(|http| _ = services.spawn(http.serve(control.clone())));
        #[cfg(feature = "snmp")]
        {
            agent.into_iter().for_each(|agent| _ = services.spawn(agent.serve(control.clone())));
            services.spawn(crate::snmp::discover(control.clone()));
        }
        let flows: Vec<String> = control.receivers.iter().map(|udp| udp.view().address.to_string()).collect();
        info!(
            "flowtally {} is ready: flows on {}, commands on {}",
            env!("CARGO_PKG_VERSION"),
            flows.join(", "),
            fixed.places.control_socket.display()
        );
        Ok(Self { config, control, reloads, dictionary, links, admission, driver, receivers, stop_receiving, services })
    }

    pub fn control(&self) -> &Arc<Control> {
        &self.control
    }

    /// Reloads whenever `hangup` or a command asks for it, until `stop`.
    pub async fn serve(&mut self, mut hangup: impl AsyncFnMut(), stop: impl Future<Output = ()>) {
        let reloading = async {
            loop {
                tokio::select! {
                    () = hangup() => drop(self.reload(false).await),
                    Some(Reload { force, done }) = self.reloads.recv() => drop(done.send(self.reload(force).await)),
                }
            }
        };
        let housekeeping = async {
            loop {
                tokio::time::sleep(log::PERIOD).await;
                log::report_suppressed();
            }
        };
        tokio::select! { () = stop => (), () = reloading => (), () = housekeeping => () }
    }

    /// Reads the flows that have arrived, records the last of every session, and gives billing time to take it.
    pub async fn shut_down(mut self, hurry: impl Future<Output = ()>) -> Result<(), DaemonError> {
        info!("shutting down");
        self.services.shutdown().await;
        self.stop_receiving.store(true, Ordering::Relaxed);
        let receivers = self.receivers;
        let _ = tokio::task::spawn_blocking(|| receivers.into_iter().for_each(|thread| _ = thread.join())).await;
        let (wait, hurry) = (self.config.shutdown_wait, &mut std::pin::pin!(hurry));
        let mut is_hurried = false;
        let ended = self
            .driver
            .shut_down(wait, async {
                hurry.as_mut().await;
                is_hurried = true
            })
            .await;
        let Ended { left, committer } = ended.ok_or(DaemonError::Unsaved)?;
        if !is_hurried {
            tokio::select! { () = self.control.reports.shut_down(wait.max(LAST_RECORDS)) => (), () = hurry => () }
        }
        // SQLite folds its log into the store when the last connection closes, if that one can write.
        committer.close();
        log::report_suppressed();
        match left.ok_or(DaemonError::Unsaved)? {
            0 => info!("stopped; billing has every record"),
            left => info!("stopped; {left} records stay on disk for the next start"),
        }
        Ok(())
    }
}

/// A list that looks half-written leaves the bindings of the last run in force.
fn start_list(engine: &mut Engine, config: &mut Config) {
    match engine.plan_list(std::mem::take(&mut config.list), false) {
        Ok(plan) => engine.apply_list(plan),
        Err(refused) => error!("the subscribers of the last run stay in force: {refused}"),
    }
}

/// Returns once the engine has taken them.
fn take_raw_records(engine: &mpsc::Sender<Job>, records: Vec<(RawRecord, Option<RawUsage>)>) {
    let (done, taken) = oneshot::channel();
    let _ = engine.blocking_send(job(move |engine| {
        if let Err(error) = records.into_iter().try_for_each(|(record, usage)| engine.take_raw_record(record, usage)) {
            warn!("raw data records are ignored: {error}");
        }
        let _ = done.send(());
    }));
    let _ = taken.blocking_recv();
}

fn job(work: impl FnOnce(&mut Engine) + Send + 'static) -> Job {
    Box::new(|engine| {
        work(engine);
        None
    })
}

fn seed() -> io::Result<[u64; 4]> {
    let draw =
        || getrandom::u64().map_err(|error| io::Error::other(format!("the system gives no random numbers: {error}")));
    Ok([draw()?, draw()?, draw()?, draw()?])
}

fn unusable(setting: &'static str, place: impl ToString) -> impl FnOnce(io::Error) -> DaemonError {
    move |error| DaemonError::Listen { setting, place: place.to_string(), error }
}

/// Where threads share a core, flows come first: the kernel keeps them only for moments.
fn yield_to_receivers() {
    let _ = rustix::process::nice(5);
}
