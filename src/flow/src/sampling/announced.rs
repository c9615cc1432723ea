//! The rates that an exporter has announced, and which of them applies to a record.

use std::collections::BTreeMap;

use super::{RateInUse, RateOrigin, SamplingRate};
use crate::header::{Protocol, StreamKey, Transport};

/// A router announces a few samplers per line card, or one rate per interface.
pub const MAX_RATES: usize = 1024;

/// What an announced rate applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Domain,
    Interface(u32),
    Sampler(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announcement {
    pub stream: StreamKey,
    pub scope: Scope,
    pub rate: SamplingRate,
}

/// What a record offers to find its rate by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Selector {
    pub samplers: [Option<u64>; 2],
    pub interface: Option<u32>,
}

/// The rates that an exporter has announced in options records.
#[derive(Debug, Default)]
pub struct Rates {
    known: BTreeMap<(Scope, StreamKey), Known>,
    announcements: u64,
}

#[derive(Clone, Copy, Debug)]
struct Known {
    rate: SamplingRate,
    /// Higher is more recent.
    order: u64,
}

const FIRST_STREAM: StreamKey =
    StreamKey { transport: Transport::Udp { port: 0 }, protocol: Protocol::Netflow5, domain: 0 };

impl Rates {
    /// Returns whether this changes a rate. At the bound, the rate that has gone longest without a refresh makes room.
    pub fn announce(&mut self, Announcement { stream, scope, rate }: Announcement) -> bool {
        self.announcements += 1;
        let before = self.known.insert((scope, stream), Known { rate, order: self.announcements });
        if self.known.len() > MAX_RATES
            && let Some((&oldest, _)) = self.known.iter().min_by_key(|(_, known)| known.order)
        {
            self.known.remove(&oldest);
        }
        before.is_none_or(|before| before.rate != rate)
    }

    /// The oldest first, so that announcing them in turn gives the same state.
    pub fn saved(&self) -> Vec<Announcement> {
        let mut all: Vec<_> = self.known.iter().collect();
        all.sort_by_key(|(_, known)| known.order);
        all.into_iter().map(|(&(scope, stream), known)| Announcement { stream, scope, rate: known.rate }).collect()
    }

    pub fn has_interfaces(&self) -> bool {
        let first = self.known.range((Scope::Interface(0), FIRST_STREAM)..).next();
        matches!(first, Some(((Scope::Interface(_), _), _)))
    }

    /// The most specific rate that fits.
    pub fn find(&self, stream: StreamKey, selector: Selector) -> RateInUse {
        let samplers = selector.samplers.into_iter().flatten().map(|id| (Scope::Sampler(id), RateOrigin::Sampler));
        let interface = selector.interface.map(|index| (Scope::Interface(index), RateOrigin::Interface));
        for (scope, origin) in samplers.chain(interface) {
            if let Some((_, rate)) = self.nearest(stream, scope) {
                return RateInUse::new(rate, origin);
            }
        }
        let named = selector.samplers != [None; 2];
        let general = self.nearest(stream, Scope::Domain);
        if let Some((_, rate)) = general.filter(|&(from, _)| from == stream) {
            return RateInUse::new(rate, RateOrigin::Domain);
        }
        // softflowd announces its one rate for an interface that its records need not name.
        if let Some(rate) = self.unanimous(|scope, from| from == stream && matches!(scope, Scope::Interface(_))) {
            return RateInUse::new(rate, RateOrigin::Domain);
        }
        match general {
            Some((from, rate)) if from.domain == stream.domain => RateInUse::new(rate, RateOrigin::Domain),
            Some((_, rate)) => RateInUse::new(rate, RateOrigin::Exporter),
            // Another sampler's rate says nothing about the one that a record names.
            None if named => RateInUse::UNANNOUNCED,
            None => self
                .unanimous(|_, from| from == stream)
                .or_else(|| self.unanimous(|_, _| true))
                .map_or(RateInUse::UNANNOUNCED, |rate| RateInUse::new(rate, RateOrigin::Exporter)),
        }
    }

    /// Options may come from another port or domain than the data. The stream's own win, then its domain's.
    fn nearest(&self, stream: StreamKey, scope: Scope) -> Option<(StreamKey, SamplingRate)> {
        self.known
            .range((scope, FIRST_STREAM)..)
            .take_while(|((found, _), _)| *found == scope)
            .max_by_key(|((_, from), known)| {
                (from.domain == stream.domain, from.transport == stream.transport, known.order)
            })
            .map(|(&(_, from), known)| (from, known.rate))
    }

    fn unanimous(&self, among: impl Fn(Scope, StreamKey) -> bool) -> Option<SamplingRate> {
        let mut rates = self.known.iter().filter(|((scope, from), _)| among(*scope, *from)).map(|(_, it)| it.rate);
        let first = rates.next()?;
        rates.all(|rate| rate == first).then_some(first)
    }
}
