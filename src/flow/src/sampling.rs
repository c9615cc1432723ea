//! Sampling rates, and where the one in use came from.

pub(super) mod announced;
mod fields;
mod rate;
mod refreshes;
pub(super) mod waits;

use std::fmt;

pub use announced::{Announcement, Rates, Samplers, SavedRate, Scope, Selector};
pub use fields::{Implausible, RatePlan};
pub use rate::SamplingRate;
pub use refreshes::{Moment, Refreshes};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
pub use waits::{RateFinder, RateWaits};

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
    Template,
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
            RateOrigin::Template => "announced for the template",
            RateOrigin::Interface => "announced for the record's interface",
            RateOrigin::Domain => "announced for the domain",
            RateOrigin::Exporter => "announced elsewhere by this exporter",
            RateOrigin::Unannounced => "as no announced rate applies",
        };
        write!(f, "{}, {origin}", self.rate)
    }
}
