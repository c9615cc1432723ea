//! The records that wait for billing.

use std::fmt;
use std::net::Ipv4Addr;
use std::sync::Arc;

use radius::Attributes;
use serde::{Deserialize, Serialize};
use types::{Addresses, Groups, Name, Octets, SessionId, Stamp, StopReason, Time, Usage};

/// A record's place in the log. The first is 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Seq(pub u64);

/// As whom a session speaks to billing. It is fixed when the session starts, whatever a reload changes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NasIdentity {
    pub ip: Ipv4Addr,
    pub id: Name,
    /// Input is upload.
    pub swap_dir: bool,
    /// There was a billing server when the session started.
    pub billed: bool,
    /// Of the servers' dialects.
    pub edition: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// When the event happened, for Acct-Delay-Time and for Event-Timestamp.
    pub at: Time,
    pub stamp: Stamp,
    pub identity: Arc<NasIdentity>,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Barrier(Barrier),
    Session(Box<Report>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Barrier {
    /// Accounting-On, or else Off.
    pub on: bool,
    /// The gateway's own, which bars every session. A source's bars those with its NAS-IP-Address.
    pub bars_all: bool,
}

/// Everything that billing is told about a session at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub kind: Kind,
    pub id: SessionId,
    pub user: Name,
    pub addresses: Addresses,
    /// From the NAS or the Access-Accept: Class, station ids and the like.
    pub passed_on: Attributes,
    pub authorized: bool,
    pub package: Option<Name>,
    pub nas_session_id: Option<Name>,
    pub session_time: u32,
    pub usage: Usage,
    /// Those not yet sent.
    pub groups: Groups,
    /// How many of the octets in `usage` billing has confirmed already.
    pub confirmed: u64,
    /// Its session is over, so what billing has not confirmed is pending here, and no longer there.
    pub is_last: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Start,
    Interim,
    /// With the totals at the end of a billing period. No later Interim replaces it or passes it.
    BoundaryInterim,
    /// A held Stop keeps its place while late flows come in, and is then replaced by the final one.
    Stop {
        reason: StopReason,
        cause: u32,
        held: bool,
    },
}

/// A record as the store keeps it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredRecord {
    pub record: Record,
    pub parked: bool,
}

impl Record {
    pub fn report(&self) -> Option<&Report> {
        match &self.body {
            Body::Session(report) => Some(report),
            Body::Barrier(_) => None,
        }
    }

    pub(super) fn report_mut(&mut self) -> Option<&mut Report> {
        match &mut self.body {
            Body::Session(report) => Some(report),
            Body::Barrier(_) => None,
        }
    }

    pub fn into_last(mut self) -> Self {
        if let Some(report) = self.report_mut() {
            report.is_last = true;
        }
        self
    }

    /// Its share of the books' `pending`.
    pub fn pending(&self) -> Octets {
        self.report().filter(|report| report.is_last).map_or(Octets(0), Report::unconfirmed)
    }

    /// `None` for a barrier.
    pub fn kind(&self) -> Option<Kind> {
        self.report().map(|report| report.kind)
    }

    /// Acct-Delay-Time.
    pub(super) fn delay(&self, now: Time) -> u32 {
        u32::try_from(now.since(self.at).as_secs()).unwrap_or(u32::MAX)
    }

    pub fn name(&self) -> &'static str {
        match (&self.body, self.kind()) {
            (Body::Barrier(Barrier { on: true, .. }), _) => "Accounting-On",
            (_, None) => "Accounting-Off",
            (_, Some(Kind::Start)) => "Start",
            (_, Some(Kind::Interim | Kind::BoundaryInterim)) => "Interim-Update",
            (_, Some(Kind::Stop { .. })) => "Stop",
        }
    }

    /// Whether it is the gateway's own barrier.
    pub(super) fn bars_all(&self) -> bool {
        matches!(self.body, Body::Barrier(Barrier { bars_all: true, .. }))
    }

    /// Whether one of the two is a barrier that the other may not cross.
    pub(super) fn bars(&self, other: &Self) -> bool {
        let bars = |barrier: &Self, other: &Self| match barrier.body {
            Body::Barrier(Barrier { bars_all, .. }) => bars_all || barrier.identity.ip == other.identity.ip,
            Body::Session(_) => false,
        };
        bars(self, other) || bars(other, self)
    }
}

impl Report {
    pub fn unconfirmed(&self) -> Octets {
        self.usage.octets() - self.confirmed.into()
    }
}

impl Kind {
    pub fn is_stop(self) -> bool {
        matches!(self, Self::Stop { .. })
    }
}

impl Seq {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl fmt::Display for Seq {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.report() {
            Some(report) => write!(f, "the {} of {} (session {})", self.name(), report.user, report.id),
            None => write!(f, "the {} of {}", self.name(), self.identity.id),
        }
    }
}
