//! The exporters that the receive threads share, and the sources that they belong to.

mod exporter;
mod handover;
mod intake;
mod routing;
mod views;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use analytics::traffic::Classes;
#[cfg(any(test, feature = "snmp"))]
use analytics::traffic::Router;
use dashmap::DashMap;
use engine::command::DataPath;
use engine::{Engine, Meters};
use exporter::{ExporterState, Input};
use flow::{SavedExporter, SavedSequence};
use format::Storable;
pub use handover::FlowState;
pub use intake::{Intake, Wait};
use parking_lot::Mutex;
pub use routing::Route;
use routing::Routing;
use tracing::warn;
use types::Time;
pub use views::{ExporterView, FlowCounts};

#[cfg(feature = "snmp")]
use super::Community;
use super::forward::Forwarder;
use super::trace::Tracer;

/// At the bound, an exporter that has been silent this long makes room for a new one.
const STALE: Duration = Duration::from_secs(3600);

/// What the receive threads share. An exporter has a lock of its own, which only its own thread takes often.
pub struct Ingest {
    pub tracer: Tracer,
    pub forwarder: Forwarder,
    meters: Meters,
    routing: Mutex<Arc<Routing>>,
    exporters: DashMap<IpAddr, Arc<Mutex<ExporterState>>, foldhash::fast::RandomState>,
    counts: Mutex<FlowCounts>,
    /// Exporters whose templates have changed.
    unsaved: DashMap<IpAddr, Vec<u8>>,
    /// Exporters whose flows wait for a sampling rate, and until when.
    timeouts: DashMap<IpAddr, Time>,
}

/// Templates can be learnt again, so those that cannot be read do not stop a start.
pub(super) fn decode_templates(exporter: IpAddr, packed: &[u8]) -> Option<SavedExporter> {
    let decoded = SavedExporter::from_bytes(packed).inspect_err(|cause| {
        warn!(
            "the stored templates and sampling rates of the exporter {exporter} are unreadable ({cause}). Its flows \
             may be lost or not scaled until it sends them again; have it do so now."
        )
    });
    decoded.ok()
}

impl Ingest {
    /// Exporters begin with the templates that the engine has kept.
    pub fn new(engine: &Engine, routes: &[Route], max_exporters: usize) -> Arc<Self> {
        let routing = Routing::new(&DataPath::of(engine), routes, max_exporters);
        let exporters = DashMap::default();
        let state_of = |address, route| {
            let new = || Arc::new(Mutex::new(ExporterState::new(route, engine.now().time)));
            exporters.entry(address).or_insert_with(new)
        };
        for (address, packed) in engine.saved_exporters().take(max_exporters) {
            let Some((_, route)) = routing.route(address) else { continue };
            if let Some(saved) = decode_templates(address, packed) {
                state_of(address, route).lock().exporter.restore(saved);
            }
        }
        for (address, router) in engine.saved_routers().take(max_exporters) {
            if let Some((_, route)) = routing.route(address).filter(|(_, route)| route.discovery.is_some()) {
                state_of(address, route).lock().router = router.clone();
            }
        }
        for (address, packed) in engine.saved_sequences().take(max_exporters) {
            let Some((_, route)) = routing.route(address) else { continue };
            if let Ok(sequences) = Vec::<SavedSequence>::from_bytes(packed) {
                state_of(address, route).lock().exporter.restore_sequences(sequences);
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
            timeouts: DashMap::new(),
        })
    }

    /// Call it after the engine has its new settings.
    pub fn reconfigure(&self, data_path: &DataPath, routes: &[Route], max_exporters: usize) {
        let routing = Arc::new(Routing::new(data_path, routes, max_exporters));
        *self.routing.lock() = routing.clone();
        self.exporters.retain(|address, _| routing.route(*address).is_some());
    }

    /// Hands the engine the templates that have changed, for its next commit.
    pub fn save_templates(&self, engine: &mut Engine) {
        self.unsaved.retain(|address, packed| {
            engine.save_exporter(*address, std::mem::take(packed));
            false
        });
    }

    /// Likewise how far each exporter's messages have come, so that a crash leaves a gap that covers the rest.
    pub fn save_progress(&self, engine: &mut Engine) {
        let mut waiting = Vec::new();
        for (address, state) in self.exporters_where(|_| true) {
            let exporter = &mut state.lock().exporter;
            waiting.extend(exporter.waiting_since());
            if let Some(sequences) = exporter.poll_sequences() {
                engine.save_sequences(address, sequences.to_bytes());
            }
        }
        engine.note_waiting_data(waiting.into_iter().min().map(Time::from_millis));
    }

    /// Makes gaps of the sequence numbers that are missing for good.
    pub fn settle_losses(self: &Arc<Self>, now: Time) {
        self.release(self.exporters.iter().map(|entry| *entry.key()).collect(), Input::Tick, now);
    }

    pub fn is_engine_behind(&self) -> bool {
        self.meters.lock().is_engine_behind()
    }

    pub fn is_timeout_due(&self, now: Time) -> bool {
        self.timeouts.iter().any(|until| *until <= now)
    }

    /// Meters the flows whose wait for a sampling rate is over. Returns the exporters that had any.
    pub fn handle_timeouts(self: &Arc<Self>, now: Time) -> Vec<IpAddr> {
        let mut due = Vec::new();
        self.timeouts.retain(|address, until| {
            if *until <= now {
                due.push(*address);
            }
            *until > now
        });
        self.release(due, Input::Timeout, now)
    }

    /// The same for all flows that wait. Call it once no more can arrive.
    pub fn finish(self: &Arc<Self>, now: Time) -> Vec<IpAddr> {
        let all = self.exporters.iter().map(|entry| *entry.key()).collect();
        self.release(all, Input::End, now)
    }

    fn release(self: &Arc<Self>, mut exporters: Vec<IpAddr>, input: Input<'_>, now: Time) -> Vec<IpAddr> {
        if !exporters.is_empty() {
            exporters.sort_unstable();
            let mut intake = self.intake();
            exporters.retain(|address| {
                self.exporters.contains_key(address) && intake.take(*address, input, now) == Wait::Released
            });
            intake.flush(now);
        }
        exporters
    }

    pub fn counts(&self) -> FlowCounts {
        *self.counts.lock()
    }

    pub fn route(&self, source: &str) -> Option<Route> {
        self.routing.lock().routes.values().map(|(_, route)| route).find(|route| route.name == source).cloned()
    }

    /// What `view` makes of each exporter of a source, in order of address.
    fn map_exporters<T>(&self, source: &str, view: impl Fn(IpAddr, &ExporterState) -> T) -> Vec<T> {
        let routing = self.routing.lock().clone();
        let is_own = |address| routing.route(address).is_some_and(|(_, route)| route.name == source);
        let own = self.exporters_where(is_own).into_iter();
        own.map(|(address, state)| view(address, &state.lock())).collect()
    }

    pub fn source_counts(&self, source: &str) -> FlowCounts {
        let mut sum = FlowCounts::default();
        for counts in self.map_exporters(source, |_, state| state.counts) {
            sum += counts;
        }
        sum
    }

    /// The names that its exporters have given over SNMP.
    pub fn routers(&self, source: &str) -> Vec<String> {
        self.map_exporters(source, |_, state| state.router.name.clone())
    }

    pub fn exporters(&self, source: &str) -> Vec<ExporterView> {
        let routing = self.routing.lock().clone();
        self.map_exporters(source, |address, state| ExporterView {
            address,
            counts: state.counts,
            name: Some(state.router.name.clone()).filter(|name| !name.is_empty()),
            interfaces: Classes::new(&routing.interfaces, source, &state.router).view(&state.router),
            snmp_error: state.discovery_error.clone(),
            report: state.exporter.report(),
        })
    }

    /// The exporters to ask for their interfaces: those that have sent flows, and those that a source names singly.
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

    /// Records the result of SNMP discovery. Returns the router if it has changed.
    #[cfg(any(test, feature = "snmp"))]
    pub fn update_router(&self, address: IpAddr, answer: Result<Router, String>, now: Time) -> Option<Router> {
        let routing = self.routing.lock().clone();
        let state = self.exporter(address, &routing.route(address)?.1, routing.max_exporters, now)?;
        let state = &mut *state.lock();
        state.discovery_error = answer.as_ref().err().cloned();
        let router = answer.ok().filter(|router| *router != state.router)?;
        state.router = router.clone();
        state.context = None;
        Some(router)
    }

    /// In order of address.
    fn exporters_where(&self, is_wanted: impl Fn(IpAddr) -> bool) -> Vec<(IpAddr, Arc<Mutex<ExporterState>>)> {
        let wanted = self.exporters.iter().filter(|entry| is_wanted(*entry.key()));
        let mut all: Vec<_> = wanted.map(|entry| (*entry.key(), entry.value().clone())).collect();
        all.sort_by_key(|(address, _)| *address);
        all
    }

    fn exporter(
        &self,
        address: IpAddr,
        route: &Route,
        max_exporters: usize,
        now: Time,
    ) -> Option<Arc<Mutex<ExporterState>>> {
        if let Some(known) = self.exporters.get(&address) {
            return Some(known.clone());
        }
        if self.exporters.len() >= max_exporters {
            self.exporters.retain(|_, state| state.try_lock().is_none_or(|state| now < state.last_heard + STALE));
        }
        let new = || Arc::new(Mutex::new(ExporterState::new(route, now)));
        if self.exporters.len() >= max_exporters {
            return None;
        }
        Some(self.exporters.entry(address).or_insert_with(new).clone())
    }
}
