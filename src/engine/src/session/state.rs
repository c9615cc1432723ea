//! One subscriber's state machine.
//!
//! ```text
//!  Idle ──traffic──► Authorizing ──Accept──► Due ──Start──► Active ──Stop──► Idle
//!    └──────────────────────────────────────► ┘                └──held Stop──► Closing
//!  Off and Rejected are where billing's word leaves a binding, from any of the first four.
//!  Gathering ──► Due ──Start, Stop──► Idle, for usage that comes when the binding is gone.
//! ```

use std::time::Duration;

use types::{Octets, Stamp, StopReason, Time, Unbilled, Usage};

use super::Counters;
use crate::outbox::Kind;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Session {
    /// No session; traffic starts one.
    #[default]
    Idle,
    /// The session has its id and collects traffic, and starts when billing accepts.
    Authorizing(Counters),
    /// The session collects traffic, and its Start waits to be recorded behind a barrier.
    Due(Counters),
    /// With the Event-Timestamp of its Start. No later record has an earlier one.
    Active(Counters, Stamp),
    /// Service 9 is off.
    Off,
    /// Billing refused it, which is remembered until the binding's `ask_again`.
    Rejected,
    /// The binding has ended, and its Stop collects late flows.
    Closing(Box<HeldStop>),
    /// It collects late usage, and is to start and stop at the time that it has as `started`.
    Gathering(Counters),
}

/// A [`Session`]'s variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Idle,
    Authorizing,
    Due,
    Active,
    Off,
    Rejected,
    Closing,
    Gathering,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HeldStop {
    pub counters: Counters,
    pub start_stamp: Stamp,
    pub stop: Stop,
    pub stamp: Stamp,
    pub release_at: Time,
}

/// Why and when a session stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stop {
    pub reason: StopReason,
    /// Acct-Terminate-Cause.
    pub cause: u32,
    pub at: Time,
}

/// How the end of a session is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopMode {
    AtOnce,
    /// The Stop waits this long for late flows.
    Held(Duration),
    /// There is no Stop: a barrier closes the session.
    Silent,
}

/// A session that is over, for the reports.
#[derive(Debug, PartialEq, Eq)]
pub struct Finished {
    pub counters: Counters,
    pub start_stamp: Stamp,
    pub stop: Stop,
    pub stop_stamp: Stamp,
    pub has_stop: bool,
}

impl Session {
    pub fn phase(&self) -> Phase {
        match self {
            Self::Idle => Phase::Idle,
            Self::Authorizing(_) => Phase::Authorizing,
            Self::Due(_) => Phase::Due,
            Self::Active(..) => Phase::Active,
            Self::Off => Phase::Off,
            Self::Rejected => Phase::Rejected,
            Self::Closing(_) => Phase::Closing,
            Self::Gathering(_) => Phase::Gathering,
        }
    }

    pub fn counters(&self) -> Option<&Counters> {
        match self {
            Self::Authorizing(counters)
            | Self::Due(counters)
            | Self::Active(counters, _)
            | Self::Gathering(counters) => Some(counters),
            Self::Closing(held) => Some(&held.counters),
            Self::Idle | Self::Off | Self::Rejected => None,
        }
    }

    pub fn start_stamp(&self) -> Option<Stamp> {
        match self {
            Self::Active(_, stamp) => Some(*stamp),
            Self::Closing(held) => Some(held.start_stamp),
            _ => None,
        }
    }

    pub fn held_stop(&self) -> Option<&HeldStop> {
        match self {
            Self::Closing(held) => Some(held),
            _ => None,
        }
    }

    /// When the last records of a binding that is closing go.
    pub fn release_at(&self) -> Option<Time> {
        match self {
            Self::Closing(held) => Some(held.release_at),
            Self::Gathering(counters) => Some(counters.started),
            _ => None,
        }
    }

    /// The octets that billing has yet to confirm.
    pub fn pending(&self) -> Octets {
        self.counters().map_or(Octets(0), |counters| counters.usage.octets() - counters.confirmed.into())
    }

    pub(super) fn counters_mut(&mut self) -> Option<&mut Counters> {
        match self {
            Self::Authorizing(counters)
            | Self::Due(counters)
            | Self::Active(counters, _)
            | Self::Gathering(counters) => Some(counters),
            Self::Closing(held) => Some(&mut held.counters),
            Self::Idle | Self::Off | Self::Rejected => None,
        }
    }

    pub(super) fn into_counters(mut self) -> Option<Counters> {
        self.counters_mut().map(std::mem::take)
    }

    #[inline(always)]
    pub(super) fn add(&mut self, usage: Usage, is_billed: bool) -> Result<(), Unbilled> {
        let refusal = match self {
            Self::Off => Unbilled::ServiceOff,
            Self::Rejected => Unbilled::Rejected,
            // Only a limit keeps traffic from starting a session.
            _ => Unbilled::Limit,
        };
        let counters = self.counters_mut().ok_or(refusal)?;
        counters.usage = counters.usage.checked_add(usage).ok_or(Unbilled::Limit)?;
        if !is_billed {
            counters.confirmed = counters.usage.octets().0 as u64;
        }
        Ok(())
    }

    pub(super) fn start(&mut self, stamp: Stamp) {
        if let Self::Due(counters) = self {
            *self = Self::Active(std::mem::take(counters), stamp);
        }
    }

    pub(super) fn hold_stop(&mut self, stop: Stop, stamp: Stamp, release_at: Time) {
        if let Self::Active(counters, start_stamp) = self {
            let counters = std::mem::take(counters);
            *self = Self::Closing(Box::new(HeldStop { counters, start_stamp: *start_stamp, stop, stamp, release_at }));
        }
    }

    pub(super) fn backdate_stop(&mut self, at: Time, stamp: Stamp) {
        if let Self::Closing(held) = self {
            held.stop.at = at;
            held.stamp = stamp;
        }
    }
}

impl Stop {
    pub fn new(reason: StopReason, at: Time) -> Self {
        Self { reason, cause: reason.cause(), at }
    }

    pub(super) fn kind(self, held: bool) -> Kind {
        Kind::Stop { reason: self.reason, cause: self.cause, held }
    }
}
