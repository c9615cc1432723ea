//! What is kept of each exporter, so that its first flow after a restart is understood.

use std::net::IpAddr;
use std::time::Duration;

use analytics::traffic::Router;
use format::state::Change;
use types::Time;

use crate::journal::{Journaled, StoredEntry};
use crate::recent::RecentMap;

const MAX_EXPORTERS: usize = 16_384;

/// Templates and sampling rates, as the flow decoder packs them.
pub struct Templates(pub Vec<u8>);

/// How far its messages have been metered, packed likewise. They change with each commit, and so are kept apart.
pub struct Sequences(pub Vec<u8>);

#[derive(Default)]
pub struct Devices {
    templates: RecentMap<IpAddr, Templates>,
    sequences: RecentMap<IpAddr, Sequences>,
    routers: RecentMap<IpAddr, Router>,
}

impl Devices {
    pub fn save_templates(&mut self, exporter: IpAddr, packed: Vec<u8>, now: Time) {
        self.templates.put(exporter, Templates(packed), now);
        self.templates.expire_all(now, Duration::MAX, MAX_EXPORTERS);
    }

    pub fn save_sequences(&mut self, exporter: IpAddr, packed: Vec<u8>, now: Time) {
        self.sequences.put(exporter, Sequences(packed), now);
        self.sequences.expire_all(now, Duration::MAX, MAX_EXPORTERS);
    }

    pub fn save_router(&mut self, exporter: IpAddr, router: Router, now: Time) {
        self.routers.put(exporter, router, now);
        self.routers.expire_all(now, Duration::MAX, MAX_EXPORTERS);
    }

    pub fn restore_templates(&mut self, exporter: IpAddr, packed: Vec<u8>, at: Time) {
        self.templates.put_saved(exporter, Templates(packed), at);
    }

    pub fn restore_sequences(&mut self, exporter: IpAddr, packed: Vec<u8>, at: Time) {
        self.sequences.put_saved(exporter, Sequences(packed), at);
    }

    pub fn restore_router(&mut self, exporter: IpAddr, router: Router, at: Time) {
        self.routers.put_saved(exporter, router, at);
    }

    pub fn templates(&self) -> impl Iterator<Item = (IpAddr, &[u8])> {
        self.templates.iter().map(|(address, packed)| (*address, packed.0.as_slice()))
    }

    pub fn sequences(&self) -> impl Iterator<Item = (IpAddr, &[u8])> {
        self.sequences.iter().map(|(address, packed)| (*address, packed.0.as_slice()))
    }

    pub fn routers(&self) -> impl Iterator<Item = (IpAddr, &Router)> {
        self.routers.iter().map(|(address, router)| (*address, router))
    }

    pub fn has_unsaved(&self) -> bool {
        self.templates.has_unsaved() || self.sequences.has_unsaved() || self.routers.has_unsaved()
    }

    pub fn tables(&mut self) -> [&mut dyn Journaled; 3] {
        [&mut self.templates, &mut self.sequences, &mut self.routers]
    }
}

impl StoredEntry<IpAddr> for Templates {
    fn change(&self, exporter: &IpAddr, at: u64) -> Change {
        Change::Templates { exporter: *exporter, at, bytes: self.0.clone() }
    }
}

impl StoredEntry<IpAddr> for Sequences {
    fn change(&self, exporter: &IpAddr, at: u64) -> Change {
        Change::Sequences { exporter: *exporter, at, bytes: self.0.clone() }
    }
}

impl StoredEntry<IpAddr> for Router {
    fn change(&self, exporter: &IpAddr, at: u64) -> Change {
        Change::Router { exporter: *exporter, at, router: self.into() }
    }
}
