//! The way of an export message into the meters, whichever socket it came by.

use std::net::IpAddr;
use std::sync::Arc;

use analytics::traffic::SampleBuffer;
use engine::{Batch, Sorter};
use flow::{Exporter, GapCause, Lost, Outcome, Transport};
use format::Storable;
use tracing::warn;
use types::Time;

use super::exporter::Input;
use super::routing::Routing;
use super::{FlowCounts, Ingest};
use crate::net::trace::Traced;

/// What a message has to do with the data that waits for a template or a sampling rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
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

    pub fn add(&mut self, from: IpAddr, transport: Transport, message: &[u8], now: Time) -> Wait {
        self.take(from.to_canonical(), Input::Message(transport, message), now)
    }

    pub(super) fn take(&mut self, from: IpAddr, input: Input<'_>, now: Time) -> Wait {
        let is_message = matches!(input, Input::Message(..));
        let routing = &self.routing;
        self.counts.datagrams += u64::from(is_message);
        let Some((source, route)) = routing.route(from) else {
            self.admits(from);
            return Wait::Neither;
        };
        let Some(state) = self.ingest.exporter(from, route, routing.max_exporters, now) else {
            warn!(
                "ignored flows from {from}: there are {} exporters already; raise limits.exporters",
                routing.max_exporters
            );
            self.counts.refused += 1;
            return Wait::Neither;
        };
        let state = &mut *state.lock();
        state.reconfigure(routing, route);
        let origin = (*source, &route.rules, from);
        let extent = self.batch.extent();
        let notes = &mut self.notes;
        let meters = &self.ingest.meters;
        let mut sorter = Sorter { classifier: &routing.classifier, meters, from: origin, now, batch: &mut self.batch };
        let outcome = match &self.ingest.tracer {
            tracer if tracer.is_on() => {
                state.decode(input, now, origin, notes, &mut Traced { sorter, source: &route.name, tracer })
            }
            _ => state.decode(input, now, origin, notes, &mut sorter),
        };
        if is_message && outcome.malformed.is_none() {
            self.batch.note_source(*source);
        }
        log(&outcome, &mut state.exporter, from, &route.name);
        let mut lost = Lost::default();
        while let Some(gap) = state.exporter.poll_gap() {
            if gap.cause == GapCause::Sequence {
                lost += gap.lost;
            }
            self.batch.note_gap(*source, gap);
        }
        if let Some(saved) = state.exporter.poll_saved() {
            self.ingest.unsaved.insert(from, saved.to_bytes());
        }
        if let Some(due) = state.exporter.poll_timeout() {
            self.ingest.timeouts.insert(from, Time::from_millis(due));
        }
        let counts = FlowCounts {
            records: outcome.records.into(),
            malformed: outcome.malformed.is_some().into(),
            repeated: outcome.repeated.into(),
            sequence_gaps: (outcome.lost > 0).into(),
            lost_records: lost.records,
            lost_datagrams: lost.datagrams,
            metered_datagrams: (self.batch.extent() != extent).into(),
            refused: outcome.refused.into(),
            unusable: outcome.unusable.into(),
            outside_networks: self.batch.take_outside().0.try_into().unwrap_or(u64::MAX),
            ..FlowCounts::default()
        };
        self.counts += counts;
        state.counts += FlowCounts { datagrams: is_message.into(), ..counts };
        if is_message {
            state.last_heard = now;
        }
        match outcome {
            Outcome { released: true, .. } => Wait::Released,
            Outcome { held: true, records: 0, .. } => Wait::AllFlowsHeld,
            _ => Wait::Neither,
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

fn log(outcome: &Outcome, exporter: &mut Exporter, from: IpAddr, source: &str) {
    if let Some(cause) = outcome.malformed {
        warn!("a message from {from} (source {source}) is malformed: {cause}");
    }
    if outcome.lost > 0 {
        warn!(
            "the sequence numbers of {from} have a gap: flows were lost on the way; see `flowtally source show {source}`"
        );
    }
    while let Some(warning) = exporter.poll_warning() {
        warn!("the exporter {from} (source {source}): {warning}");
    }
}
