//! The way of an export message into the meters, whichever socket it came by.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use dashmap::DashMap;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::trace::{Traced, Tracer};
use crate::flow::{Exporter, ExporterReport, ExporterSettings, Transport};
use crate::meter::{Batch, Classifier, Meters, PrefixTable, Sorter, SourceId, SourceRules, Time};
use crate::session::Engine;

/// At the bound, an exporter that has been silent this long makes room for a new one.
const STALE: Duration = Duration::from_secs(3600);

/// What the receive threads share. An exporter has a lock of its own, which only its own thread takes often.
pub struct Ingest {
    pub tracer: Tracer,
    meters: Meters,
    routing: Mutex<Arc<Routing>>,
    exporters: DashMap<IpAddr, Arc<Mutex<Sender>>, foldhash::fast::RandomState>,
    counts: Mutex<FlowCounts>,
    /// Exporters whose templates have changed.
    unsaved: DashMap<IpAddr, Vec<u8>>,
}

/// A source, as the data path needs it.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub name: String,
    pub address: IpNet,
    pub rules: SourceRules,
    pub exporter: Arc<ExporterSettings>,
    /// What its device profile rests on.
    pub evidence: Option<&'static str>,
}

struct Routing {
    classifier: Arc<Classifier>,
    routes: PrefixTable<(SourceId, Route)>,
    max_exporters: usize,
}

struct Sender {
    exporter: Exporter,
    settings: Arc<ExporterSettings>,
    counts: FlowCounts,
    last_heard: Time,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowCounts {
    pub datagrams: u64,
    pub records: u64,
    pub malformed: u64,
    /// Byte for byte the same as a recent datagram.
    pub repeated: u64,
    /// Datagrams from an address that no source has.
    pub unknown_senders: u64,
    /// Datagrams that showed a gap in their exporter's sequence.
    pub sequence_gaps: u64,
    /// Exporters, templates and held data that met a bound.
    pub refused: u64,
    /// Datagrams that found the socket's receive buffer full.
    pub kernel_drops: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExporterView {
    pub address: IpAddr,
    pub counts: FlowCounts,
    #[serde(flatten)]
    pub report: ExporterReport,
}

/// One thread's way in. It gathers messages, and then visits the meters once.
pub struct Intake {
    ingest: Arc<Ingest>,
    routing: Arc<Routing>,
    batch: Batch,
    counts: FlowCounts,
}

impl Ingest {
    /// Exporters begin with the templates that the engine has kept.
    pub fn new(engine: &Engine, routes: &[Route], max_exporters: usize) -> Arc<Self> {
        let routing = Routing::new(engine, routes, max_exporters);
        let exporters = DashMap::default();
        for (address, packed) in engine.saved_exporters().take(max_exporters) {
            if let (Some((_, route)), Ok(saved)) = (routing.route(address), postcard::from_bytes(packed)) {
                let mut sender = Sender::new(route, engine.now().time);
                sender.exporter.restore(saved);
                exporters.insert(address, Arc::new(Mutex::new(sender)));
            }
        }
        let routing = Mutex::new(Arc::new(routing));
        Arc::new(Self {
            tracer: Tracer::default(),
            meters: engine.meters(),
            routing,
            exporters,
            counts: Mutex::default(),
            unsaved: DashMap::new(),
        })
    }

    /// Call it after the engine has its new settings.
    pub fn reconfigure(&self, engine: &Engine, routes: &[Route], max_exporters: usize) {
        let routing = Arc::new(Routing::new(engine, routes, max_exporters));
        *lock(&self.routing) = routing.clone();
        self.exporters.retain(|address, _| routing.route(*address).is_some());
    }

    pub fn intake(self: &Arc<Self>) -> Intake {
        Intake {
            ingest: self.clone(),
            routing: lock(&self.routing).clone(),
            batch: Batch::default(),
            counts: FlowCounts::default(),
        }
    }

    /// Hands the engine the templates that have changed, for its next commit.
    pub fn save_templates(&self, engine: &mut Engine) {
        self.unsaved.retain(|address, packed| {
            engine.save_exporter(*address, std::mem::take(packed));
            false
        });
    }

    pub fn counts(&self) -> FlowCounts {
        *lock(&self.counts)
    }

    pub fn route(&self, source: &str) -> Option<Route> {
        lock(&self.routing).routes.values().map(|(_, route)| route).find(|route| route.name == source).cloned()
    }

    /// What `look` makes of each exporter of a source, in order of address.
    fn look_at<T>(&self, source: &str, look: impl Fn(IpAddr, &Sender) -> T) -> Vec<T> {
        let routing = lock(&self.routing).clone();
        let own = self
            .exporters
            .iter()
            .filter(|entry| routing.route(*entry.key()).is_some_and(|(_, route)| route.name == source));
        let mut own: Vec<(IpAddr, Arc<Mutex<Sender>>)> =
            own.map(|entry| (*entry.key(), entry.value().clone())).collect();
        own.sort_by_key(|(address, _)| *address);
        own.iter().map(|(address, sender)| look(*address, &lock(sender))).collect()
    }

    pub fn source_counts(&self, source: &str) -> FlowCounts {
        let mut sum = FlowCounts::default();
        self.look_at(source, |_, sender| sender.counts).into_iter().for_each(|counts| sum += counts);
        sum
    }

    pub fn exporters(&self, source: &str) -> Vec<ExporterView> {
        self.look_at(source, |address, sender| ExporterView {
            address,
            counts: sender.counts,
            report: sender.exporter.report(),
        })
    }

    fn sender(&self, address: IpAddr, route: &Route, most: usize, now: Time) -> Option<Arc<Mutex<Sender>>> {
        if let Some(known) = self.exporters.get(&address) {
            return Some(known.clone());
        }
        if self.exporters.len() >= most {
            self.exporters.retain(|_, sender| sender.try_lock().map_or(true, |sender| now < sender.last_heard + STALE));
        }
        let new = || Arc::new(Mutex::new(Sender::new(route, now)));
        (self.exporters.len() < most).then(|| self.exporters.entry(address).or_insert_with(new).clone())
    }
}

impl Intake {
    /// Takes up settings that have changed. Call it before each batch.
    pub fn refresh(&mut self) {
        self.routing = lock(&self.ingest.routing).clone();
    }

    /// Counts and logs a sender that no source covers.
    pub fn admits(&mut self, from: IpAddr) -> bool {
        let known = self.routing.route(from).is_some();
        if !known {
            warn!("ignored flows from {from}: no [[source]] has that address");
            self.counts.unknown_senders += 1;
        }
        known
    }

    pub fn add(&mut self, from: IpAddr, transport: Transport, message: &[u8], now: Time) {
        let (from, routing) = (from.to_canonical(), &self.routing);
        self.counts.datagrams += 1;
        let Some((source, route)) = routing.route(from) else {
            self.admits(from);
            return;
        };
        let Some(sender) = self.ingest.sender(from, route, routing.max_exporters, now) else {
            warn!(
                "ignored flows from {from}: there are {} exporters already; raise limits.exporters",
                routing.max_exporters
            );
            self.counts.refused += 1;
            return;
        };
        let sender = &mut *lock(&sender);
        if !Arc::ptr_eq(&sender.settings, &route.exporter) {
            sender.settings = route.exporter.clone();
            sender.exporter.reconfigure(route.exporter.clone());
        }
        let mut sorter = Sorter {
            classifier: &routing.classifier,
            from: (*source, &route.rules, from),
            now,
            batch: &mut self.batch,
        };
        let outcome = match &self.ingest.tracer {
            tracer if tracer.is_on() => sender.exporter.handle_into(
                transport,
                message,
                now.millis(),
                &mut Traced { sorter, source: &route.name, tracer },
            ),
            _ => sender.exporter.handle_into(transport, message, now.millis(), &mut sorter),
        };
        match outcome.malformed {
            Some(cause) => warn!("a message from {from} (source {}) is malformed: {cause}", route.name),
            None => self.batch.hear(*source),
        }
        if outcome.lost > 0 {
            warn!(
                "the sequence numbers of {from} have a gap: flows were lost on the way; see `flowtally source show {}`",
                route.name
            );
        }
        while let Some(warning) = sender.exporter.poll_warning() {
            warn!("the exporter {from} (source {}): {warning}", route.name);
        }
        if let Some(packed) = sender.exporter.poll_saved().and_then(|saved| postcard::to_stdvec(&saved).ok()) {
            self.ingest.unsaved.insert(from, packed);
        }
        let counts = FlowCounts {
            records: outcome.records.into(),
            malformed: outcome.malformed.is_some().into(),
            repeated: outcome.repeated.into(),
            sequence_gaps: (outcome.lost > 0).into(),
            refused: outcome.refused.into(),
            ..FlowCounts::default()
        };
        self.counts += counts;
        sender.counts += FlowCounts { datagrams: 1, ..counts };
        sender.last_heard = now;
    }

    /// For a TCP stream that cannot be cut into messages.
    pub fn count_malformed(&mut self) {
        self.counts.malformed += 1;
    }

    /// A TCP connection has ended.
    pub fn close(&mut self, from: IpAddr, transport: Transport) {
        if let Some(sender) = self.ingest.exporters.get(&from.to_canonical()).map(|sender| sender.clone()) {
            lock(&sender).exporter.handle_close(transport);
        }
    }

    /// The counts follow the meters, so that whoever sees a record counted finds it metered.
    pub fn flush(&mut self, now: Time) {
        self.ingest.meters.lock().add(&mut self.batch, now);
        *lock(&self.ingest.counts) += std::mem::take(&mut self.counts);
    }
}

impl Routing {
    fn new(engine: &Engine, wanted: &[Route], max_exporters: usize) -> Self {
        let mut routes = PrefixTable::default();
        for route in wanted {
            engine.source_id(&route.name).into_iter().for_each(|id| routes.insert(route.address, (id, route.clone())));
        }
        Self { classifier: engine.classifier(), routes, max_exporters }
    }

    fn route(&self, address: IpAddr) -> Option<&(SourceId, Route)> {
        self.routes.covering(address.to_canonical().into()).next().map(|(_, route)| route)
    }
}

impl Sender {
    fn new(route: &Route, now: Time) -> Self {
        let settings = route.exporter.clone();
        Self { exporter: Exporter::new(settings.clone()), settings, counts: FlowCounts::default(), last_heard: now }
    }
}

impl std::ops::AddAssign for FlowCounts {
    fn add_assign(&mut self, other: Self) {
        self.datagrams += other.datagrams;
        self.records += other.records;
        self.malformed += other.malformed;
        self.repeated += other.repeated;
        self.unknown_senders += other.unknown_senders;
        self.sequence_gaps += other.sequence_gaps;
        self.refused += other.refused;
        self.kernel_drops += other.kernel_drops;
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
