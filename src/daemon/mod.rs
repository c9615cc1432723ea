//! The running gateway: its threads, its signals, reload and shutdown.
//!
//! Receive threads fill the meters. One thread drives the engine ([`driver`]), one commits ([`committer`]), and the
//! caller's serves the control socket and reloads. The reports have threads of their own, which nothing waits for.
//!
//! A gateway by itself has one [`term`]. A node of a group has a [`seat`] in it, and a term for each change of role.

mod committer;
mod driver;
mod event_loop;
mod following;
mod list;
pub mod log;
mod reload;
mod roles;
mod seat;
mod service;
mod sockets;
mod term;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use analytics::report::Fault;
use engine::command::Command;
pub use event_loop::{EventLoop, ExitMode, Host, Inputs, Outcome};
use seat::Seat;
use sockets::{Doors, Sockets, Threads};
use storage::export::Reports;
use storage::store::{self, Locked, StateDirectory, StateError};
use term::{Beginning, Lasting, Term};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tracing::{error, info, warn};

use crate::api::{Control, Order};
use crate::config::{Config, ConfigError};

/// The least time that the reports get at shutdown.
const LAST_RECORDS: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum DaemonError {
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    List(#[from] ConfigError),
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
    #[error("{} holds a state, which store.url would leave behind; move it with `flowtally state migrate --to postgres`", .0.display())]
    Unmigrated(std::path::PathBuf),
}

pub struct Daemon {
    config: Config,
    lasting: Lasting,
    term: Term,
    /// The present term's, for the listeners.
    controls: watch::Sender<Arc<Control>>,
    orders: mpsc::Receiver<Order>,
    udp: Threads,
    /// The control socket, HTTP and SNMP.
    services: JoinSet<()>,
    /// A gateway by itself leaves this to its store.
    _directory: Option<Locked>,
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
    let controls = daemon.controls.subscribe();
    let served = tokio::select! {
        served = daemon.serve(async || _ = hangup.recv().await, ordered_to_stop()) => served,
        () = service::feed_watchdog(&controls) => Ok(()),
    };
    service::stopping();
    served.and(daemon.shut_down(ordered_to_stop()).await)
}

impl Daemon {
    /// Returns once flows are received and commands are taken. `notice` is for the dashboard to show.
    pub async fn start(mut config: Config, notice: Option<&'static str>) -> Result<Self, DaemonError> {
        config.warnings.iter().for_each(|warning| warn!("{warning}"));
        let (fixed, (order, orders)) = (config.fixed.clone(), mpsc::channel(16));
        let locked = StateDirectory::lock(&fixed.places.state_dir)?;
        if fixed.group.is_some() && locked.has_state() {
            return Err(DaemonError::Unmigrated(fixed.places.state_dir));
        }
        // The kernel keeps the flows that arrive while the state is read.
        let (sockets, doors) = (Sockets::bind(&fixed).await?, Doors::bind(&fixed)?);
        let (mut udp, mut directory) = (Threads::default(), None);
        let (seat, beginning) = match &fixed.group {
            None => {
                let (store, restorer) = locked.open()?;
                (None, Beginning::Alone(Box::new(store), restorer, doors))
            }
            Some(group) => {
                let seat = Seat::new(group, &config)?;
                for receiver in &sockets.udp {
                    udp.add(|stop| receiver.spawn_for_group(&seat.relay, seat.clock, stop))?;
                }
                drop(doors);
                seat.join(config.claims()).await?;
                directory = Some(locked);
                (Some(seat), Beginning::Standby)
            }
        };
        let (state_dir, follower) = (fixed.places.state_dir.clone(), seat.clone());
        let pipeline = Reports::prepare(config.reports.clone(), move || match &follower {
            Some(seat) => Ok(following::events(seat)),
            None => store::open_events(&state_dir).map_err(|error| Fault(error.to_string())),
        });
        let lasting = Lasting::new(&sockets, pipeline.reports(), seat, order, notice)?;
        let term = Term::start(&mut config, &lasting, beginning, pipeline.taken())?;
        let controls = watch::Sender::new(term.control.clone());
        match &lasting.seat {
            Some(seat) => seat.spawn(pipeline, controls.subscribe())?,
            None => {
                for receiver in &sockets.udp {
                    udp.add(|stop| receiver.spawn(&term.control.ingest, term.clock, stop))?;
                }
                let control = term.control.clone();
                pipeline.spawn(move |next| control.try_send(Command::EventsTaken { next }))?;
            }
        }
        let mut daemon =
            Self { config, lasting, term, controls, orders, udp, services: JoinSet::new(), _directory: directory };
        daemon.take_first_role().await?;
        // A standby applies no list, so nothing has been said of it yet.
        if let Some(fault) = daemon.config.list_fault.as_ref().filter(|_| daemon.lasting.refused.borrow().is_none()) {
            let cause = fault.to_string().replace('\n', " ");
            error!("this node has no list of its own: {cause}");
            daemon.lasting.refused.send_replace(Some(cause));
        }
        daemon.term.settle().await;
        let flows: Vec<String> = sockets.udp.iter().map(|udp| udp.view().address.to_string()).collect();
        sockets.serve(&mut daemon.services, &daemon.controls);
        let (version, socket) = (env!("CARGO_PKG_VERSION"), fixed.places.control_socket.display());
        info!("flowtally {version} is ready: flows on {}, commands on {socket}", flows.join(", "));
        Ok(daemon)
    }

    pub fn control(&self) -> &Arc<Control> {
        &self.term.control
    }

    /// Reloads whenever `hangup` or a command asks for it, and follows the lease, until `stop`.
    pub async fn serve(
        &mut self,
        mut hangup: impl AsyncFnMut(),
        stop: impl Future<Output = ()>,
    ) -> Result<(), DaemonError> {
        let (mut stop, mut housekeeping, seat) =
            (std::pin::pin!(stop), tokio::time::interval(log::PERIOD), self.lasting.seat.clone());
        loop {
            let role_changes = async {
                match &seat {
                    Some(seat) => seat.leaves(self.term.epoch).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                () = &mut stop => return Ok(()),
                changed = role_changes => match changed {
                    Ok(()) => self.follow_lease().await?,
                    Err(error) => return Err(error.into()),
                },
                () = hangup() => drop(self.reload(false).await),
                Some(order) = self.orders.recv() => match order {
                    Order::Reload { force, done } => drop(done.send(self.reload(force).await)),
                    Order::HandOver { to, done } => self.hand_over_on_order(to.as_deref(), done).await?,
                },
                _ = housekeeping.tick() => log::report_suppressed(),
            }
        }
    }

    /// Hands over if a standby is ready. Otherwise it reads the flows that have arrived, records the last of every
    /// session, and gives billing time to take it.
    pub async fn shut_down(mut self, hurry: impl Future<Output = ()>) -> Result<(), DaemonError> {
        info!("shutting down");
        self.services.shutdown().await;
        self.udp.end().await;
        let (wait, seat) = (self.config.shutdown_wait, self.lasting.seat.as_ref());
        let is_standby = seat.is_some() && self.term.epoch.is_none();
        seat.iter().for_each(|seat| seat.withdraw());
        let successor = seat.filter(|_| !is_standby).and_then(|seat| seat.successor(None).ok());
        let ending = match successor {
            _ if is_standby => ExitMode::Abort,
            Some(_) => ExitMode::HandOver,
            None => ExitMode::ShutDown(wait),
        };
        let (hurry, mut is_hurried) = (&mut std::pin::pin!(hurry), false);
        let hurried = async {
            hurry.as_mut().await;
            is_hurried = true
        };
        let mut ended = self.term.end(ending, hurried).await;
        if let Some(seat) = seat {
            seat.leave(successor.as_ref().map(|node| node.id)).await;
        }
        if !is_hurried {
            let reports = self.lasting.reports.shut_down(wait.max(LAST_RECORDS));
            let taken = tokio::select! { taken = reports => taken, () = hurry => None };
            if let Some((ended, taken)) = ended.as_mut().zip(taken) {
                ended.trim_events(taken).await;
            }
        }
        log::report_suppressed();
        // SQLite folds its log into the store when the last connection closes, if that one can write.
        match (ended.and_then(driver::Exited::close), successor) {
            _ if is_standby => info!("stopped"),
            (_, Some(node)) => info!("stopped; the node {} takes over", node.name),
            (None, None) => return Err(DaemonError::Unsaved),
            (Some(0), None) => info!("stopped; billing has every record"),
            (Some(left), None) => info!("stopped; {left} records stay on disk for the next start"),
        }
        Ok(())
    }
}

fn random() -> io::Result<u64> {
    getrandom::u64().map_err(|error| io::Error::other(format!("the system gives no random numbers: {error}")))
}

/// Where threads share a core, flows come first: the kernel keeps them only for moments.
fn yield_to_receivers() {
    let _ = rustix::process::nice(5);
}
