//! The engine's part in the survey of traffic: it logs the slices, and tells the receive threads of packages.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use analytics::report::Event;
use analytics::traffic::{Enricher, Router, Sample, Slices};
use flow::Charge;
use types::{Networks, Now, Time};

use super::Engine;
use super::table::Slot;

/// The reports close slices by the time of the log, so it grows this often even without traffic.
const PULSE: Duration = Duration::from_secs(60);

pub struct Surveying {
    pub slices: Slices,
    survey: Option<Arc<Enricher>>,
    next_pulse: Time,
}

impl Surveying {
    pub fn new(now: Now) -> Self {
        Self { slices: Slices::new(now), survey: None, next_pulse: now.time }
    }
}

impl Engine {
    pub fn survey(&self) -> Option<Arc<Enricher>> {
        self.surveying.survey.clone()
    }

    /// Keeps what a router has said, so that its classes hold from the first flow after a restart.
    pub fn save_router(&mut self, address: IpAddr, router: Router) {
        self.memory.routers.put(address, router, self.now.time);
    }

    pub fn saved_routers(&self) -> impl Iterator<Item = (IpAddr, &Router)> {
        self.memory.routers.iter().map(|(address, router)| (*address, router))
    }

    /// Call it before the bindings are reviewed, which tells of their packages.
    pub(super) fn configure_survey(&mut self) {
        let (settings, slices) = (&self.settings, &self.surveying.slices);
        if !settings.traffic.by_package {
            *slices.packages() = Default::default();
        }
        self.surveying.survey =
            Enricher::new(&settings.traffic, Networks::new(&settings.networks), slices).map(Arc::new);
    }

    pub(super) fn tell_package(&mut self, slot: Slot) {
        if !self.settings.traffic.by_package {
            return;
        }
        let (binding, slices) = (&self.table[slot], &self.surveying.slices);
        let package = binding.package().map(|name| slices.lock().package(&name.text()));
        for prefix in self.held_prefixes(slot) {
            let others = self.tenures(prefix).filter(|(_, tenure)| tenure.user != binding.user);
            let from = others.map(|(_, tenure)| tenure.until).max().unwrap_or_default();
            slices.packages().bind(prefix, package, from, self.now.time);
        }
    }

    /// Only the growth of a running total is traffic.
    pub(super) fn slice_totals(&mut self) {
        let totals = self.surveying.slices.lock().take_totals();
        for (key, charge, total) in totals {
            if let Ok(Some(Charge { usage, start, end, .. })) = self.growth(charge, total) {
                self.surveying.slices.lock().add(Sample { key, usage, start, end });
            }
        }
    }

    pub(super) fn has_slices_to_log(&self) -> bool {
        !self.surveying.slices.lock().is_empty()
    }

    pub(super) fn next_pulse(&self) -> Option<Time> {
        self.settings.traffic.max_keys.map(|_| self.surveying.next_pulse)
    }

    pub fn log_slices(&mut self) {
        let slices = self.surveying.slices.lock().drain(self.now);
        if !slices.is_empty() || self.next_pulse().is_some_and(|due| due <= self.now.time) {
            self.surveying.next_pulse = self.now.time + PULSE;
            self.log(|_| Event::Traffic(slices));
        }
    }
}
