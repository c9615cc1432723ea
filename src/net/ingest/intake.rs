//! The way of an export message into the meters, whichever socket it came by.

use std::cmp::Ordering;
use std::net::IpAddr;
use std::sync::Arc;

use analytics::traffic::SampleBuffer;
use engine::{Batch, Sorter};
use flow::Transport;
use format::Storable;
use tracing::warn;
use types::Time;

use super::routing::Routing;
use super::{FlowCounts, Ingest};
use crate::net::trace::Traced;

/// What a message has to do with the data that waits for a template.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TemplateWait {
    /// All its flows wait.
    AllFlowsHeld,
    /// It has let some go.
    Released,
    Neither,
}

/// One thread's way in. It gathers messages, and then visits the meters once.
pub struct Intake {
    ingest: Arc<Ingest>,
    routing: Arc<Routing>,
    batch: Batch,
    notes: SampleBuffer,
    counts: FlowCounts,
}

impl Ingest {
    pub fn intake(self: &Arc<Self>) -> Intake {
        Intake {
            ingest: self.clone(),
            routing: self.routing.lock().clone(),
            batch: Batch::default(),
            notes: SampleBuffer::default(),
            counts: FlowCounts::default(),
        }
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

    pub fn add(&mut self, from: IpAddr, transport: Transport, message: &[u8], now: Time) -> TemplateWait {
        let from = from.to_canonical();
        let routing = &self.routing;
        self.counts.datagrams += 1;
        let Some((source, route)) = routing.route(from) else {
            self.admits(from);
            return TemplateWait::Neither;
        };
        let Some(state) = self.ingest.exporter(from, route, routing.max_exporters, now) else {
            warn!(
                "ignored flows from {from}: there are {} exporters already; raise limits.exporters",
                routing.max_exporters
            );
            self.counts.refused += 1;
            return TemplateWait::Neither;
        };
        let state = &mut *state.lock();
        state.reconfigure(routing, route);
        let held = state.exporter.held_sets();
        let input = (transport, message, now);
        let origin = (*source, &route.rules, from);
        let notes = &mut self.notes;
        let mut sorter = Sorter { classifier: &routing.classifier, from: origin, now, batch: &mut self.batch };
        let outcome = match &self.ingest.tracer {
            tracer if tracer.is_on() => {
                state.decode(input, origin, notes, &mut Traced { sorter, source: &route.name, tracer })
            }
            _ => state.decode(input, origin, notes, &mut sorter),
        };
        match outcome.malformed {
            Some(cause) => warn!("a message from {from} (source {}) is malformed: {cause}", route.name),
            None => self.batch.note_source(*source),
        }
        if outcome.lost > 0 {
            warn!(
                "the sequence numbers of {from} have a gap: flows were lost on the way; see `flowtally source show {}`",
                route.name
            );
        }
        while let Some(warning) = state.exporter.poll_warning() {
            warn!("the exporter {from} (source {}): {warning}", route.name);
        }
        if let Some(saved) = state.exporter.poll_saved() {
            self.ingest.unsaved.insert(from, saved.to_bytes());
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
        state.counts += FlowCounts { datagrams: 1, ..counts };
        state.last_heard = now;
        match state.exporter.held_sets().cmp(&held) {
            Ordering::Greater if outcome.records == 0 => TemplateWait::AllFlowsHeld,
            Ordering::Less => TemplateWait::Released,
            _ => TemplateWait::Neither,
        }
    }

    pub fn belongs_to(&self, ingest: &Arc<Ingest>) -> bool {
        Arc::ptr_eq(&self.ingest, ingest)
    }

    /// For a datagram that another node has committed, or that this one has had.
    pub fn count_repeated(&mut self) {
        self.counts += FlowCounts { datagrams: 1, repeated: 1, ..FlowCounts::default() };
    }

    /// For a TCP stream that cannot be cut into messages.
    pub fn count_malformed(&mut self) {
        self.counts.malformed += 1;
    }

    /// A TCP connection has ended.
    pub fn close(&mut self, from: IpAddr, transport: Transport) {
        if let Some(state) = self.ingest.exporters.get(&from.to_canonical()).map(|state| state.clone()) {
            state.lock().exporter.handle_close(transport);
        }
    }

    /// The counts follow the meters, so that whoever sees a record counted finds it metered.
    pub fn flush(&mut self, now: Time) {
        self.ingest.meters.lock().add(&mut self.batch, now);
        if let Some(enricher) = &self.routing.enricher {
            enricher.slices.add(&mut self.notes);
        }
        self.ingest.forwarder.send(&mut self.notes.forwarded);
        *self.ingest.counts.lock() += std::mem::take(&mut self.counts);
    }
}
