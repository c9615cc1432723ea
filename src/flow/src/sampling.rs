//! Sampling rates: how a record states one, and where the one in use came from.

pub(super) mod announced;
mod rate;

use std::fmt;

pub use announced::{Announcement, Rates, Scope, Selector};
pub use rate::SamplingRate;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::element as ie;
use super::layout::{FieldSlots, Record, Slot};
use super::settings::Sampling;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RateInUse {
    #[schema(value_type = f64)]
    pub rate: SamplingRate,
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
    pub(super) const UNANNOUNCED: Self = Self { rate: SamplingRate::UNSAMPLED, origin: RateOrigin::Unannounced };

    pub(super) fn new(rate: SamplingRate, origin: RateOrigin) -> Self {
        Self { rate, origin }
    }

    pub(super) fn one_in(population: u32, origin: RateOrigin) -> Self {
        Self { rate: SamplingRate::one_in(population), origin }
    }

    pub(super) fn from_setting(sampling: Sampling) -> Option<Self> {
        match sampling {
            Sampling::Announced => None,
            Sampling::Off => Some(Self::one_in(1, RateOrigin::Setting)),
            Sampling::Rate(rate) => Some(Self::one_in(rate, RateOrigin::Setting)),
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
        write!(f, "{}, {origin}", self.rate)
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
    pub fn compile(field_slots: &FieldSlots) -> Self {
        let slot = |element| field_slots.number(&[element]);
        let sufficient = [ie::SAMPLING_INTERVAL, ie::SAMPLER_INTERVAL, ie::PACKET_INTERVAL, ie::SAMPLING_PROBABILITY];
        Self {
            size: slot(ie::SAMPLING_SIZE),
            population: slot(ie::SAMPLING_POPULATION),
            intervals: [ie::SAMPLING_INTERVAL, ie::SAMPLER_INTERVAL].map(slot),
            packet_interval: slot(ie::PACKET_INTERVAL),
            packet_space: slot(ie::PACKET_SPACE),
            probability: slot(ie::SAMPLING_PROBABILITY),
            samplers: [ie::SELECTOR_ID, ie::SAMPLER_ID].map(slot),
            states_rate: field_slots.number(&sufficient).is_present()
                || field_slots.has_number(ie::SAMPLING_POPULATION),
        }
    }

    /// RFC 5477, section 8.2.
    pub fn rate<'a>(&self, record: &impl Record<'a>) -> SamplingRate {
        SamplingRate::new(record.number(self.size).max(1), record.number(self.population))
            .or_else(|| self.intervals.iter().find_map(|&slot| SamplingRate::new(1, record.number(slot))))
            .or_else(|| match record.number(self.packet_interval) {
                taken if self.packet_space.is_present() => {
                    SamplingRate::new(taken, taken.saturating_add(record.number(self.packet_space)))
                }
                // Without the space, the interval can only be meant as in `samplingInterval`.
                interval => SamplingRate::new(1, interval),
            })
            .or_else(|| inverse(record.bytes(self.probability)))
            .unwrap_or_default()
    }

    pub fn names_sampler(&self) -> bool {
        self.samplers.iter().any(|slot| slot.is_present())
    }

    pub fn samplers<'a>(&self, record: &impl Record<'a>) -> [Option<u64>; 2] {
        self.samplers.map(|slot| slot.is_present().then(|| record.number(slot)))
    }
}

fn inverse(probability: &[u8]) -> Option<SamplingRate> {
    let probability = match <[u8; 4]>::try_from(probability) {
        Ok(single) => f32::from_be_bytes(single).into(),
        Err(_) => f64::from_be_bytes(probability.try_into().ok()?),
    };
    (probability > 0.0 && probability <= 1.0).then(|| SamplingRate::from_factor(probability.recip()))
}
