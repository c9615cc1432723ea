//! The engine's end of the traffic slices: it tells the receive threads of packages, and takes what they have sliced.

use std::sync::Arc;
use std::time::Duration;

use analytics::report::Event;
use analytics::traffic::{Enricher, Key, Sample, Settings, Slices};
use flow::{Charge, Total};
use types::{Name, NetworksBySpace, Now, Prefix, Time};

/// The reports close slices by the time of the log, so it grows this often even without traffic.
const PULSE: Duration = Duration::from_secs(60);

pub struct TrafficSlices {
    slices: Slices,
    enricher: Option<Arc<Enricher>>,
    is_on: bool,
    next_pulse: Time,
}

impl TrafficSlices {
    pub fn new(now: Now) -> Self {
        Self { slices: Slices::new(now), enricher: None, is_on: false, next_pulse: now.time }
    }

    /// Call it before the bindings are reviewed, which tells of their packages.
    pub fn configure(&mut self, settings: &Settings, networks: NetworksBySpace) {
        if !settings.by_package {
            *self.slices.packages() = Default::default();
        }
        self.enricher = Enricher::new(settings, networks, &self.slices).map(Arc::new);
        self.is_on = settings.max_keys.is_some();
    }

    pub fn enricher(&self) -> Option<Arc<Enricher>> {
        self.enricher.clone()
    }

    /// The traffic of `prefix` since `from` is this package's.
    pub fn assign_package(&self, prefix: Prefix, package: Option<&Name>, from: Time, now: Time) {
        let package = package.map(|name| self.slices.lock().package(&name.text()));
        self.slices.packages().bind(prefix, package, from, now);
    }

    pub fn release_package(&self, prefix: Prefix, until: Time) {
        self.slices.packages().release(prefix, until);
    }

    pub fn forget_package(&self, prefix: Prefix) {
        self.slices.packages().expire(prefix);
    }

    /// Running totals, of which only the growth is traffic. Give that to [`add`](Self::add).
    pub fn take_totals(&self) -> Vec<(Key, Charge, Total)> {
        self.slices.lock().take_totals()
    }

    pub fn add(&self, key: Key, Charge { usage, start, end, .. }: Charge) {
        self.slices.lock().add(Sample { key, usage, start, end });
    }

    /// When [`poll_event`](Self::poll_event) has something.
    pub fn deadline(&self) -> Option<Time> {
        if self.slices.lock().is_empty() { self.is_on.then_some(self.next_pulse) } else { Some(Time::ZERO) }
    }

    pub fn poll_event(&mut self, now: Now) -> Option<Event> {
        let slices = self.slices.lock().drain(now);
        if slices.is_empty() && !(self.is_on && self.next_pulse <= now.time) {
            return None;
        }
        self.next_pulse = now.time + PULSE;
        Some(Event::Traffic(slices))
    }
}
