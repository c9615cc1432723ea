//! The way of an export message into the meters, whichever socket it came by.

use std::cmp::Ordering;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use analytics::traffic::{Classes, Enricher, ExporterContext, InterfaceRule, InterfaceView, Notes, Router};
use dashmap::DashMap;
use engine::command::DataPath;
use engine::meter::{Batch, Classifier, Meters, Sorter};
use engine::session::Engine;
use flow::{Exporter, ExporterReport, ExporterSettings, Outcome, Sink, SourceRules, Transport};
use ipnet::IpNet;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::{PrefixTable, SourceId, Time};
use utoipa::ToSchema;

use super::Community;
use super::forward::Forwarder;
use super::trace::{Traced, Tracer};

/// At the bound, an exporter that has been silent this long makes room for a new one.
const STALE: Duration = Duration::from_secs(3600);

/// What the receive threads share. An exporter has a lock of its own, which only its own thread takes often.
pub struct Ingest {
    pub tracer: Tracer,
    pub forwarder: Forwarder,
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
    /// Whether its flows are sliced and forwarded.
    pub is_surveyed: bool,
    /// How its exporters are asked for their interfaces, and on which port.
    pub discovery: Option<(Community, u16)>,
    /// What its device profile rests on.
    pub evidence: Option<&'static str>,
}

struct Routing {
    classifier: Arc<Classifier>,
    survey: Option<Arc<Enricher>>,
    interfaces: Vec<InterfaceRule>,
    routes: PrefixTable<(SourceId, Route)>,
    max_exporters: usize,
}

struct Sender {
    exporter: Exporter,
    settings: Arc<ExporterSettings>,
    counts: FlowCounts,
    last_heard: Time,
    router: Router,
    /// Why it did not say when it was last asked.
    discovery_error: Option<String>,
    /// It is made anew for each survey, and when the router has changed.
    vantage: Option<ExporterContext>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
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

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ExporterView {
    #[schema(value_type = String)]
    pub address: IpAddr,
    pub counts: FlowCounts,
    /// These three are from SNMP.
    pub name: Option<String>,
    pub interfaces: Vec<InterfaceView>,
    pub snmp_error: Option<String>,
    #[serde(flatten)]
    pub report: ExporterReport,
}

/// What a message has to do with the data that waits for a template.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    /// All its flows wait.
    Whole,
    /// It has let some go.
    Released,
    Neither,
}

/// One thread's way in. It gathers messages, and then visits the meters once.
pub struct Intake {
    ingest: Arc<Ingest>,
    routing: Arc<Routing>,
    batch: Batch,
    notes: Notes,
    counts: FlowCounts,
}

impl Ingest {
    /// Exporters begin with the templates that the engine has kept.
    pub fn new(engine: &Engine, routes: &[Route], max_exporters: usize) -> Arc<Self> {
        let routing = Routing::new(&DataPath::of(engine), routes, max_exporters);
        let exporters = DashMap::default();
        for (address, packed) in engine.saved_exporters().take(max_exporters) {
            if let (Some((_, route)), Ok(saved)) = (routing.route(address), postcard::from_bytes(packed)) {
                let mut sender = Sender::new(route, engine.now().time);
                sender.exporter.restore(saved);
                exporters.insert(address, Arc::new(Mutex::new(sender)));
            }
        }
        for (address, router) in engine.saved_routers().take(max_exporters) {
            if let Some((_, route)) = routing.route(address).filter(|(_, route)| route.discovery.is_some()) {
                let new = || Arc::new(Mutex::new(Sender::new(route, engine.now().time)));
                exporters.entry(address).or_insert_with(new).lock().router = router.clone();
            }
        }
        let routing = Mutex::new(Arc::new(routing));
        Arc::new(Self {
            tracer: Tracer::default(),
            forwarder: Forwarder::default(),
            meters: engine.meters(),
            routing,
            exporters,
            counts: Mutex::default(),
            unsaved: DashMap::new(),
        })
    }

    /// Call it after the engine has its new settings.
    pub fn reconfigure(&self, data_path: &DataPath, routes: &[Route], max_exporters: usize) {
        let routing = Arc::new(Routing::new(data_path, routes, max_exporters));
        *self.routing.lock() = routing.clone();
        self.exporters.retain(|address, _| routing.route(*address).is_some());
    }

    pub fn intake(self: &Arc<Self>) -> Intake {
        Intake {
            ingest: self.clone(),
            routing: self.routing.lock().clone(),
            batch: Batch::default(),
            notes: Notes::default(),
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
        *self.counts.lock()
    }

    pub fn route(&self, source: &str) -> Option<Route> {
        self.routing.lock().routes.values().map(|(_, route)| route).find(|route| route.name == source).cloned()
    }

    /// What `look` makes of each exporter of a source, in order of address.
    fn look_at<T>(&self, source: &str, look: impl Fn(IpAddr, &Sender) -> T) -> Vec<T> {
        let routing = self.routing.lock().clone();
        let own = self
            .exporters
            .iter()
            .filter(|entry| routing.route(*entry.key()).is_some_and(|(_, route)| route.name == source));
        let mut own: Vec<(IpAddr, Arc<Mutex<Sender>>)> =
            own.map(|entry| (*entry.key(), entry.value().clone())).collect();
        own.sort_by_key(|(address, _)| *address);
        own.iter().map(|(address, sender)| look(*address, &sender.lock())).collect()
    }

    pub fn source_counts(&self, source: &str) -> FlowCounts {
        let mut sum = FlowCounts::default();
        for counts in self.look_at(source, |_, sender| sender.counts) {
            sum += counts;
        }
        sum
    }

    /// The names that its exporters have given over SNMP.
    pub fn routers(&self, source: &str) -> Vec<String> {
        self.look_at(source, |_, sender| sender.router.name.clone())
    }

    pub fn exporters(&self, source: &str) -> Vec<ExporterView> {
        let routing = self.routing.lock().clone();
        self.look_at(source, |address, sender| ExporterView {
            address,
            counts: sender.counts,
            name: Some(sender.router.name.clone()).filter(|name| !name.is_empty()),
            interfaces: Classes::new(&routing.interfaces, source, &sender.router).view(&sender.router),
            snmp_error: sender.discovery_error.clone(),
            report: sender.exporter.report(),
        })
    }

    /// The exporters to ask for their interfaces: those that have been heard, and those that a source names singly.
    #[cfg(feature = "snmp")]
    pub fn discoverable(&self) -> Vec<(IpAddr, (Community, u16))> {
        let routing = self.routing.lock().clone();
        let named = routing
            .routes
            .values()
            .map(|(_, route)| route.address)
            .filter(|own| own.prefix_len() == own.max_prefix_len());
        let all: std::collections::BTreeSet<IpAddr> =
            self.exporters.iter().map(|entry| *entry.key()).chain(named.map(|own| own.addr())).collect();
        all.into_iter().filter_map(|address| Some((address, routing.route(address)?.1.discovery.clone()?))).collect()
    }

    /// Takes up what an exporter has said of itself, or why it has not. Returns the router if it has changed.
    #[cfg(any(test, feature = "snmp"))]
    pub fn learn(&self, address: IpAddr, said: Result<Router, String>, now: Time) -> Option<Router> {
        let routing = self.routing.lock().clone();
        let sender = self.sender(address, &routing.route(address)?.1, routing.max_exporters, now)?;
        let sender = &mut *sender.lock();
        sender.discovery_error = said.as_ref().err().cloned();
        let router = said.ok().filter(|router| *router != sender.router)?;
        sender.router = router.clone();
        sender.vantage = None;
        Some(router)
    }

    fn sender(&self, address: IpAddr, route: &Route, most: usize, now: Time) -> Option<Arc<Mutex<Sender>>> {
        if let Some(known) = self.exporters.get(&address) {
            return Some(known.clone());
        }
        if self.exporters.len() >= most {
            self.exporters.retain(|_, sender| sender.try_lock().is_none_or(|sender| now < sender.last_heard + STALE));
        }
        let new = || Arc::new(Mutex::new(Sender::new(route, now)));
        if self.exporters.len() >= most {
            return None;
        }
        Some(self.exporters.entry(address).or_insert_with(new).clone())
    }
}

impl Intake {
    /// Takes up settings that have changed. Call it before each batch.
    pub fn refresh(&mut self) {
        self.routing = self.ingest.routing.lock().clone();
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

    pub fn add(&mut self, from: IpAddr, transport: Transport, message: &[u8], now: Time) -> Holding {
        let from = from.to_canonical();
        let routing = &self.routing;
        self.counts.datagrams += 1;
        let Some((source, route)) = routing.route(from) else {
            self.admits(from);
            return Holding::Neither;
        };
        let Some(sender) = self.ingest.sender(from, route, routing.max_exporters, now) else {
            warn!(
                "ignored flows from {from}: there are {} exporters already; raise limits.exporters",
                routing.max_exporters
            );
            self.counts.refused += 1;
            return Holding::Neither;
        };
        let sender = &mut *sender.lock();
        sender.reconfigure(routing, route);
        let held = sender.exporter.held_sets();
        let input = (transport, message, now);
        let origin = (*source, &route.rules, from);
        let notes = &mut self.notes;
        let mut sorter = Sorter { classifier: &routing.classifier, from: origin, now, batch: &mut self.batch };
        let outcome = match &self.ingest.tracer {
            tracer if tracer.is_on() => {
                sender.decode(input, origin, notes, &mut Traced { sorter, source: &route.name, tracer })
            }
            _ => sender.decode(input, origin, notes, &mut sorter),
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
        match sender.exporter.held_sets().cmp(&held) {
            Ordering::Greater if outcome.records == 0 => Holding::Whole,
            Ordering::Less => Holding::Released,
            _ => Holding::Neither,
        }
    }

    pub(super) fn leads_to(&self, ingest: &Arc<Ingest>) -> bool {
        Arc::ptr_eq(&self.ingest, ingest)
    }

    /// For a datagram that another node has committed, or that this one has had.
    pub(super) fn count_repeated(&mut self) {
        self.counts += FlowCounts { datagrams: 1, repeated: 1, ..FlowCounts::default() };
    }

    /// For a TCP stream that cannot be cut into messages.
    pub fn count_malformed(&mut self) {
        self.counts.malformed += 1;
    }

    /// A TCP connection has ended.
    pub fn close(&mut self, from: IpAddr, transport: Transport) {
        if let Some(sender) = self.ingest.exporters.get(&from.to_canonical()).map(|sender| sender.clone()) {
            sender.lock().exporter.handle_close(transport);
        }
    }

    /// The counts follow the meters, so that whoever sees a record counted finds it metered.
    pub fn flush(&mut self, now: Time) {
        self.ingest.meters.lock().add(&mut self.batch, now);
        if let Some(survey) = &self.routing.survey {
            survey.slices.add(&mut self.notes);
        }
        self.ingest.forwarder.send(&mut self.notes.forwarded);
        *self.ingest.counts.lock() += std::mem::take(&mut self.counts);
    }
}

impl Routing {
    fn new(data_path: &DataPath, wanted: &[Route], max_exporters: usize) -> Self {
        let mut routes = PrefixTable::default();
        for route in wanted {
            if let Some(id) = data_path.source_ids.get(&route.name) {
                routes.insert(route.address, (*id, route.clone()));
            }
        }
        Self {
            classifier: data_path.classifier.clone(),
            survey: data_path.enricher.clone(),
            interfaces: data_path.interfaces.clone(),
            routes,
            max_exporters,
        }
    }

    fn route(&self, address: IpAddr) -> Option<&(SourceId, Route)> {
        self.routes.covering(address.to_canonical().into()).next().map(|(_, route)| route)
    }
}

impl Sender {
    fn new(route: &Route, now: Time) -> Self {
        let settings = route.exporter.clone();
        Self {
            exporter: Exporter::new(settings.clone()),
            settings,
            counts: FlowCounts::default(),
            last_heard: now,
            router: Router::default(),
            discovery_error: None,
            vantage: None,
        }
    }

    fn reconfigure(&mut self, routing: &Routing, route: &Route) {
        if !Arc::ptr_eq(&self.settings, &route.exporter) {
            self.settings = route.exporter.clone();
            self.exporter.reconfigure(route.exporter.clone());
        }
        match &routing.survey {
            Some(survey) if self.vantage.as_ref().is_some_and(|own| own.is_of(survey)) => {}
            survey => {
                self.vantage =
                    survey.as_ref().map(|own| ExporterContext::new(own, &route.name, route.is_surveyed, &self.router))
            }
        }
    }

    /// Gives `sink` the flows of a message, by way of the survey if there is one.
    fn decode(
        &mut self,
        (transport, message, now): (Transport, &[u8], Time),
        from: (SourceId, &SourceRules, IpAddr),
        notes: &mut Notes,
        sink: &mut impl Sink,
    ) -> Outcome {
        match &mut self.vantage {
            Some(own) => {
                self.exporter.handle_into(transport, message, now.millis(), &mut own.surveyor(from, now, notes, sink))
            }
            None => self.exporter.handle_into(transport, message, now.millis(), sink),
        }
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
