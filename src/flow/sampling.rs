//! Sampling rates: how they are encoded, who announced them, and which one applies to a record.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::element as ie;
use super::header::{Protocol, StreamKey, Transport};
use super::layout::{Places, Record, Slot};
use super::settings::Sampling;

/// A router announces a few samplers per line card, or one rate per interface.
pub const MAX_RATES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RateInUse {
    pub rate: u32,
    pub origin: RateOrigin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RateOrigin {
    Setting,
    Record,
    Header,
    Sampler,
    Interface,
    Domain,
    /// Announced for another domain, or for samplers that the record does not name.
    Exporter,
    Unannounced,
}

impl RateInUse {
    pub(super) const UNANNOUNCED: Self = Self { rate: 1, origin: RateOrigin::Unannounced };

    /// A rate of 0 means that nothing is left out.
    pub(super) fn new(rate: u32, origin: RateOrigin) -> Self {
        Self { rate: rate.max(1), origin }
    }

    pub(super) fn from_setting(sampling: Sampling) -> Option<Self> {
        match sampling {
            Sampling::Announced => None,
            Sampling::Off => Some(Self::new(1, RateOrigin::Setting)),
            Sampling::Rate(rate) => Some(Self::new(rate, RateOrigin::Setting)),
        }
    }
}

impl fmt::Display for RateInUse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = match self.origin {
            RateOrigin::Setting => "from the `sampling` setting",
            RateOrigin::Record => "given in the record",
            RateOrigin::Header => "given in the header",
            RateOrigin::Sampler => "announced for the record's sampler",
            RateOrigin::Interface => "announced for the record's interface",
            RateOrigin::Domain => "announced for the domain",
            RateOrigin::Exporter => "announced elsewhere by this exporter",
            RateOrigin::Unannounced => "as none was announced",
        };
        write!(f, "1:{}, {origin}", self.rate)
    }
}

/// The fields of a data or options template that state a rate, or name a sampler.
#[derive(Debug)]
pub struct RatePlan {
    size: Slot,
    population: Slot,
    intervals: [Slot; 2],
    packet_interval: Slot,
    packet_space: Slot,
    probability: Slot,
    samplers: [Slot; 2],
    pub states_rate: bool,
}

impl RatePlan {
    pub fn compile(places: &Places) -> Self {
        let slot = |element| places.number(&[element]);
        let sufficient = [ie::SAMPLING_INTERVAL, ie::SAMPLER_INTERVAL, ie::PACKET_INTERVAL, ie::SAMPLING_PROBABILITY];
        Self {
            size: slot(ie::SAMPLING_SIZE),
            population: slot(ie::SAMPLING_POPULATION),
            intervals: [ie::SAMPLING_INTERVAL, ie::SAMPLER_INTERVAL].map(slot),
            packet_interval: slot(ie::PACKET_INTERVAL),
            packet_space: slot(ie::PACKET_SPACE),
            probability: slot(ie::SAMPLING_PROBABILITY),
            samplers: [ie::SELECTOR_ID, ie::SAMPLER_ID].map(slot),
            states_rate: places.number(&sufficient).is_present() || places.has_number(ie::SAMPLING_POPULATION),
        }
    }

    /// Rounded to a whole number, and at least 1. RFC 5477, section 8.2.
    pub fn rate<'a>(&self, record: &impl Record<'a>) -> u32 {
        let ratio = |all: u64, taken: u64| all.saturating_add(taken / 2).checked_div(taken).filter(|&rate| rate > 0);
        let rate = ratio(record.number(self.population), record.number(self.size).max(1))
            .or_else(|| self.intervals.iter().map(|&slot| record.number(slot)).find(|&rate| rate > 0))
            .or_else(|| match record.number(self.packet_interval) {
                taken if self.packet_space.is_present() => {
                    ratio(taken.saturating_add(record.number(self.packet_space)), taken)
                }
                // Without the space, the interval can only be meant as in `samplingInterval`.
                interval => ratio(interval, 1),
            })
            .or_else(|| inverse(record.bytes(self.probability)));
        u32::try_from(rate.unwrap_or(1)).unwrap_or(u32::MAX)
    }

    pub fn names_sampler(&self) -> bool {
        self.samplers.iter().any(|slot| slot.is_present())
    }

    pub fn samplers<'a>(&self, record: &impl Record<'a>) -> [Option<u64>; 2] {
        self.samplers.map(|slot| slot.is_present().then(|| record.number(slot)))
    }
}

fn inverse(probability: &[u8]) -> Option<u64> {
    let probability = match <[u8; 4]>::try_from(probability) {
        Ok(single) => f32::from_be_bytes(single).into(),
        Err(_) => f64::from_be_bytes(probability.try_into().ok()?),
    };
    (probability > 0.0 && probability <= 1.0).then(|| probability.recip().round() as u64)
}

/// What an announced rate applies to. Part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Scope {
    Domain,
    Interface(u32),
    Sampler(u64),
}

/// Part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announcement {
    pub stream: StreamKey,
    pub scope: Scope,
    pub rate: u32,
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
    rate: u32,
    /// Higher is more recent.
    order: u64,
}

const FIRST_STREAM: StreamKey =
    StreamKey { transport: Transport::Udp { port: 0 }, protocol: Protocol::Netflow5, domain: 0 };

impl Rates {
    /// Returns whether this is news. At the bound, the rate that has gone longest without a refresh makes room.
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
    fn nearest(&self, stream: StreamKey, scope: Scope) -> Option<(StreamKey, u32)> {
        self.known
            .range((scope, FIRST_STREAM)..)
            .take_while(|((found, _), _)| *found == scope)
            .max_by_key(|((_, from), known)| {
                (from.domain == stream.domain, from.transport == stream.transport, known.order)
            })
            .map(|(&(_, from), known)| (from, known.rate))
    }

    fn unanimous(&self, among: impl Fn(Scope, StreamKey) -> bool) -> Option<u32> {
        let mut rates = self.known.iter().filter(|((scope, from), _)| among(*scope, *from)).map(|(_, it)| it.rate);
        let first = rates.next()?;
        rates.all(|rate| rate == first).then_some(first)
    }
}
