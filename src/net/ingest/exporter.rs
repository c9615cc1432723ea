//! One exporter's decoder, counts and interfaces.

use std::net::IpAddr;
use std::sync::Arc;

use analytics::traffic::{ExporterContext, Router, SampleBuffer};
use flow::{Exporter, ExporterSettings, Outcome, Sink, SourceRules, Transport};
use types::{SourceId, Time};

use super::FlowCounts;
use super::routing::{Route, Routing};

/// What an exporter's flows can come of.
#[derive(Clone, Copy)]
pub enum Input<'a> {
    Message(Transport, &'a [u8]),
    /// A wait for a sampling rate is over.
    Timeout,
    /// Missing sequence numbers may be overdue.
    Tick,
    /// The gateway stops, so nothing can wait any longer.
    End,
}

pub struct ExporterState {
    pub exporter: Exporter,
    pub settings: Arc<ExporterSettings>,
    pub counts: FlowCounts,
    pub last_heard: Time,
    pub router: Router,
    /// Why it did not say when it was last asked.
    pub discovery_error: Option<String>,
    /// It is made anew for each enricher, and when the router has changed.
    pub context: Option<ExporterContext>,
}

impl ExporterState {
    pub fn new(route: &Route, now: Time) -> Self {
        let settings = route.exporter.clone();
        Self {
            exporter: Exporter::new(settings.clone()),
            settings,
            counts: FlowCounts::default(),
            last_heard: now,
            router: Router::default(),
            discovery_error: None,
            context: None,
        }
    }

    pub fn reconfigure(&mut self, routing: &Routing, route: &Route) {
        if !Arc::ptr_eq(&self.settings, &route.exporter) {
            self.settings = route.exporter.clone();
            self.exporter.reconfigure(route.exporter.clone());
        }
        match &routing.enricher {
            Some(enricher) if self.context.as_ref().is_some_and(|own| own.is_of(enricher)) => {}
            enricher => {
                self.context = enricher
                    .as_ref()
                    .map(|own| ExporterContext::new(own, &route.name, route.has_traffic_reports, &self.router))
            }
        }
    }

    /// Gives `sink` the flows that come of `input`, by way of the enricher if there is one.
    pub fn decode(
        &mut self,
        input: Input<'_>,
        now: Time,
        from: (SourceId, &SourceRules, IpAddr),
        notes: &mut SampleBuffer,
        sink: &mut impl Sink,
    ) -> Outcome {
        match &mut self.context {
            Some(own) => input.give_to(&mut self.exporter, now, &mut own.enriching_sink(from, now, notes, sink)),
            None => input.give_to(&mut self.exporter, now, sink),
        }
    }
}

impl Input<'_> {
    fn give_to(self, exporter: &mut Exporter, now: Time, sink: &mut impl Sink) -> Outcome {
        match self {
            Self::Message(transport, message) => exporter.handle_into(transport, message, now.millis(), sink),
            Self::Timeout => exporter.handle_timeout(now.millis(), sink),
            Self::Tick => {
                exporter.settle_losses(now.millis());
                Outcome::default()
            }
            Self::End => exporter.finish(now.millis(), sink),
        }
    }
}
