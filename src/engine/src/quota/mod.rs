//! Quotas: what each user has used of theirs, and getting the NASes to act on those that are exceeded.

mod account;
mod accounts;
mod coa_client;
mod identify;
mod restriction;
#[cfg(test)]
mod tests;

pub use account::{Account, Present};
pub use accounts::{AccountId, Accounts};
use analytics::report::{BillingPeriods, Period};
pub use coa_client::{CoaClient, CoaRequestCounts, Order};
use format::{periods as stored, storable_enum};
pub use identify::{IDENTIFYING, identifying_attributes};
pub use restriction::{NasAction, Restriction, Step, next_step};
use serde::{Deserialize, Serialize};
use types::{Name, Stamp};
use utoipa::ToSchema;

#[derive(Clone, Debug, PartialEq)]
pub struct Quota {
    pub name: String,
    /// With none, it is for everybody.
    pub packages: Vec<Name>,
    pub volume: u64,
    pub counts: QuotaCounts,
    pub period: QuotaPeriod,
    /// In per cent, in rising order.
    pub notify_at: Vec<u8>,
    pub exceeded: Option<NasAction>,
    pub restored: Option<NasAction>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum QuotaCounts {
    #[default]
    Total,
    Download,
    Upload,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum QuotaPeriod {
    #[default]
    Billing,
    Day,
    Week,
}

impl QuotaPeriod {
    pub(crate) fn around(self, billing: &BillingPeriods, billing_day: Option<u8>, instant: Stamp) -> (Stamp, Stamp) {
        match self {
            Self::Billing => billing.around(billing_day, instant),
            Self::Day => billing.calendar.around(Period::Day, instant),
            Self::Week => billing.calendar.around(Period::Week, instant),
        }
    }
}

storable_enum!(QuotaPeriod => stored::QuotaPeriod { Billing, Day, Week });
