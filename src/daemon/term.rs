//! One engine, with the threads and sockets that live as long as it does.
//!
//! A standby's is empty and commits nowhere. It is there so that the API has one shape in both roles.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use analytics::report::RawRecord;
use engine::command::{Command, Request};
use engine::session::{RawUsage, Restorer, Settings};
use radius::Dictionary;
use storage::export::Reports;
use storage::store::{Nowhere, Place, Store};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tracing::warn;

use super::driver::{Driver, DriverHandle, Exited, Peers};
use super::seat::Seat;
use super::sockets::{Doors, Sockets, Threads};
use super::{DaemonError, ExitMode, committer, list, random, reload};
use crate::api::{Admission, Control, Listeners, Order, Readers, reply_channel};
use crate::config::Config;
use crate::net::{BillingSockets, Clock, Ingest, Links, RdrIntake, UdpReceiver, unix_millis};

/// Commands are taken once the restart and the list are worked through, or after this long.
const SETTLING: Duration = Duration::from_millis(200);

pub enum Beginning {
    Alone(Box<dyn Store>, Restorer, Doors),
    Standby,
    /// With its epoch, and whether the sessions go on.
    Active(Box<dyn Store>, Restorer, u64, bool),
}

/// What every term has of the daemon.
pub struct Lasting {
    pub reports: Reports,
    pub seat: Option<Arc<Seat>>,
    /// Why the files are not in force, if they were refused when last read.
    pub refused: watch::Sender<Option<String>>,
    receivers: Vec<Arc<UdpReceiver>>,
    listeners: Listeners,
    orders: mpsc::Sender<Order>,
    notice: Option<&'static str>,
    started: jiff::Timestamp,
    readers: Readers,
}

pub struct Term {
    pub control: Arc<Control>,
    pub clock: Clock,
    /// Of the lease, on an active node of a group.
    pub epoch: Option<u64>,
    pub links: watch::Sender<Arc<Links>>,
    pub dictionary: watch::Sender<Arc<Dictionary>>,
    pub admission: watch::Sender<Arc<Admission>>,
    driver: DriverHandle,
    streams: Threads,
    tasks: JoinSet<()>,
}

impl Lasting {
    pub fn new(
        sockets: &Sockets,
        reports: Reports,
        seat: Option<Arc<Seat>>,
        orders: mpsc::Sender<Order>,
        notice: Option<&'static str>,
    ) -> io::Result<Self> {
        let (receivers, listeners, started) = (sockets.udp.clone(), sockets.listeners()?, jiff::Timestamp::now());
        let refused = watch::Sender::new(None);
        Ok(Self { reports, seat, refused, receivers, listeners, orders, notice, started, readers: Readers::default() })
    }
}

impl Term {
    /// `taken` is how far this node's reports have taken the log of events.
    pub fn start(
        config: &mut Config,
        lasting: &Lasting,
        beginning: Beginning,
        taken: u64,
    ) -> Result<Self, DaemonError> {
        let (fixed, is_standby) = (config.fixed.clone(), matches!(beginning, Beginning::Standby));
        let (store, restorer, doors, epoch, takes_over): (Box<dyn Store>, _, _, _, _) = match beginning {
            Beginning::Alone(store, restorer, doors) => (store, restorer, doors, None, false),
            Beginning::Standby => (Box::new(Nowhere), Restorer::empty(), Doors::default(), None, false),
            Beginning::Active(store, restorer, epoch, takes_over) => {
                (store, restorer, Doors::bind(&fixed)?, Some(epoch), takes_over)
            }
        };
        if let Some(was_shadow) = restorer.is_shadow().filter(|was_shadow| *was_shadow != fixed.shadow.is_some()) {
            return Err(if was_shadow { DaemonError::WasShadow } else { DaemonError::WasLive });
        }
        let (mut billing, replies) = BillingSockets::new(fixed.source_address);
        if let Some(file) = fixed.shadow.as_ref().filter(|_| !is_standby) {
            billing
                .shadow(file.clone(), config.dictionary.clone())
                .map_err(|error| DaemonError::Shadow(file.clone(), error))?;
        }
        let (is_new, settings, seed) = (
            restorer.is_shadow().is_none(),
            engine_settings(config, is_standby),
            [random()?, random()?, random()?, random()?],
        );
        let (origin, unix) = (Instant::now(), unix_millis());
        let mut engine =
            if takes_over { restorer.take_over(settings, unix, seed) } else { restorer.finish(settings, unix, seed) };
        let (clock, seat) = (Clock::new(origin, engine.now().time), lasting.seat.clone().zip(epoch));
        // In a group, the log waits for the other nodes' reports too.
        if seat.is_none() || taken > engine.event_log().next {
            engine.events_taken(taken);
        }
        // A standby's list may be older than the one that the active node was given.
        let list = (!is_standby).then(|| std::mem::take(&mut config.list));
        if let Some(list) = list.filter(|_| is_new || !takes_over) {
            lasting.refused.send_replace(list::start(&mut engine, list, config.list_fault.as_ref())?);
        }
        seat.iter().for_each(|(seat, _)| seat.relay.hand_templates(&mut engine));
        let ingest = Ingest::new(&engine, &config.routes, config.max_exporters);
        seat.iter().for_each(|(seat, _)| seat.relay.attach(ingest.clone(), (seat.clock.time(), clock.time())));

        let (listeners, Doors { tcp, rdr, nas, coa }) = (doors.beside(&lasting.listeners)?, doors);
        let (links, dictionary) =
            (watch::Sender::new(config.links.clone()), watch::Sender::new(config.dictionary.clone()));
        let (committer, health) = committer::spawn(store, lasting.reports.clone())?;
        let peers = Peers { ports: nas.into_iter().chain(coa).collect(), billing, replies, links: links.subscribe() };
        let (driver, requests) = Driver::spawn(engine, clock, committer, ingest.clone(), peers, seat)?;
        let (engine, admission) = (requests.clone(), watch::Sender::new(config.admission.clone()));
        let control = Arc::new(Control {
            requests,
            orders: lasting.orders.clone(),
            ingest,
            rdr: RdrIntake::new(&config.rdr_sources, Box::new(move |records| take_raw_records(&engine, records))),
            reports: lasting.reports.clone(),
            receivers: lasting.receivers.clone(),
            listeners,
            store: health,
            place: fixed.group.map_or(Place::Files(fixed.places.state_dir), Place::Group),
            node: lasting.seat.as_ref().map(|seat| seat.node(!is_standby)),
            dictionary: dictionary.subscribe(),
            admission: admission.subscribe(),
            refused: lasting.refused.subscribe(),
            started: lasting.started,
            notice: lasting.notice,
            turnstile: None,
            all_groups: false,
            readers: lasting.readers.clone(),
        });
        let (mut streams, mut tasks) = (Threads::default(), JoinSet::new());
        tcp.into_iter()
            .try_for_each(|tcp| streams.add(|stop| tcp.spawn_for_ipfix(&control.ingest, clock, stop).map(Some)))?;
        rdr.into_iter().try_for_each(|rdr| streams.add(|stop| rdr.spawn_for_rdr(&control.rdr, stop).map(Some)))?;
        #[cfg(feature = "snmp")]
        if !is_standby {
            tasks.spawn(crate::snmp::discover(control.clone(), clock));
        }
        if epoch.is_some() {
            tasks.spawn(crate::api::answer_letters(control.clone()));
        }
        Ok(Self { control, clock, epoch, links, dictionary, admission, driver, streams, tasks })
    }

    pub async fn settle(&self) {
        let _ = tokio::time::timeout(SETTLING, reload::settle(&self.control)).await;
    }

    /// `hurry` ends the wait for billing.
    pub async fn end(&mut self, ending: ExitMode, hurry: impl Future<Output = ()>) -> Option<Exited> {
        self.tasks.shutdown().await;
        self.streams.end().await;
        self.driver.exit(ending, hurry).await
    }
}

/// A standby's engine has nobody to send to, and nothing to log.
pub fn engine_settings(config: &Config, is_standby: bool) -> Settings {
    let mut settings = config.engine.clone();
    if is_standby {
        (settings.outbox.servers, settings.reports, settings.traffic) = Default::default();
    }
    settings
}

/// Returns once the engine has taken them.
fn take_raw_records(engine: &mpsc::Sender<Request>, records: Vec<(RawRecord, Option<RawUsage>)>) {
    let (reply, outcome) = reply_channel();
    let _ = engine.blocking_send(Request::Command(Command::AddRawRecords { records, reply }));
    if let Ok(Err(error)) = outcome.blocking_recv() {
        warn!("raw data records are ignored: {error}");
    }
}
