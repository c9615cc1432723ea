//! What the tracker makes of a NAS's record, for the engine to act on.

use types::{Addresses, Name, SourceId, Time, Usage};

use super::counters::Growth;
use super::open::SessionKey;
use crate::gaps::GapCause;
use crate::session::{Slot, Stop};

/// What a record says.
#[derive(Debug, PartialEq, Eq)]
pub enum News {
    Session(Box<SessionNews>),
    Late(LateNews),
    /// It has been overtaken, or is of a service that bears on nothing.
    Nothing,
}

/// Of a subscriber's session that was open, or is new. A service's record gives news of its parent.
#[derive(Debug, PartialEq, Eq)]
pub struct SessionNews {
    pub key: SessionKey,
    pub user: Name,
    pub binding: Option<Slot>,
    /// All that it has now, and those of them that it did not have before.
    pub addresses: Addresses,
    pub added: Addresses,
    pub is_first: bool,
    /// It implies a later beginning than the record before did, as the next session under the same id would.
    pub seems_younger: bool,
    /// Its record before this one, or else its beginning.
    pub previous: Time,
    pub at: Time,
    /// Up to when its session time shows that it has lived.
    pub alive_until: Option<Time>,
    pub counts_usage: bool,
    pub growth: Growth,
    pub stop: Option<Stop>,
}

/// Of a session that had ended.
#[derive(Debug, PartialEq, Eq)]
pub struct LateNews {
    pub user: Name,
    /// What its counters hold beyond what was billed.
    pub usage: Usage,
    /// If it is its Stop.
    pub ended_at: Option<Time>,
}

/// What has followed on the side, for [`super::NasTracker::take_notices`].
#[derive(Debug, PartialEq, Eq)]
pub enum Notice {
    /// The binding's session has given way to another.
    Replaced(Slot, Stop),
    /// A session that we had taken for ended did end by `at`.
    EndedBy {
        user: Name,
        addresses: Addresses,
        at: Time,
    },
    Gap {
        cause: GapCause,
        source: SourceId,
        from: Time,
        to: Time,
    },
}
