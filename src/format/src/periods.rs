//! What the state holds of billing periods, quotas and back-billing. A boundary is known by its time.

use serde::{Deserialize, Serialize};

use crate::{Name, Prefix, Usage};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Periods {
    pub open: Vec<Boundary>,
    /// The slots below this have closed the first of those.
    pub closed_slots: u32,
    pub last_closed: u64,
    /// When the latest period began, and the latest second that it has seen.
    pub since: u32,
    pub present: u32,
    pub stepped_over: Option<(u32, u32)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Boundary {
    pub at: u64,
    pub ends: u32,
    pub begins: u32,
    pub records: BoundaryRecords,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum BoundaryRecords {
    None,
    Interim,
    Split,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub package: Option<Name>,
    pub billing_day: Option<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Account {
    pub user: Name,
    pub totals: Vec<QuotaTotal>,
    pub standings: Vec<Standing>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct QuotaTotal {
    pub period: QuotaPeriod,
    pub start: u32,
    pub end: u32,
    pub upload: u64,
    pub download: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum QuotaPeriod {
    Billing,
    Day,
    Week,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    pub quota: String,
    pub period_start: u32,
    pub added: u64,
    pub notified: u8,
    pub is_exceeded: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Restriction {
    pub quota: String,
    pub source: Option<u16>,
    pub action: NasAction,
    pub undo: Option<NasAction>,
    pub is_confirmed: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum NasAction {
    /// With its attributes in wire form.
    Coa(Vec<u8>),
    Disconnect,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct UnbilledUsage {
    pub octets: u128,
    pub from: u64,
    pub to: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BackBill {
    pub made: u32,
    pub address: Prefix,
    pub user: Name,
    pub from: u32,
    pub to: u32,
    pub usage: Usage,
    pub free: u128,
    pub note: String,
}
