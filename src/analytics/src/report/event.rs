//! What the engine logs for the reports.
//!
//! Events are committed with the usage that they tell of, so after any crash the log and the bills agree. Readings
//! are cumulative, as RADIUS records are: one that is logged twice adds nothing.

use std::net::Ipv4Addr;

use flow::rdr;
use format::{Damaged, Storable, events as stored, storable_enum, storable_struct};
use radius::Attributes;
use types::{
    Addresses, Groups, Name, Prefix, RatedUsage, RatingGroup, SessionId, Space, Stamp, StopReason, Time, Usage,
};

use super::{Calendar, Period};
use crate::traffic::PackedCells;

/// What the reports ask of the engine.
#[derive(Clone, Debug, PartialEq)]
pub struct ReadingSchedule {
    pub calendar: Calendar,
    /// The sessions are read whenever one of these ends.
    pub periods: Vec<Period>,
}

/// The events of one commit.
#[derive(Clone, Debug, PartialEq)]
pub struct EventRow {
    /// The next row's number is at least this. Numbers count bytes, so their difference is a backlog's size.
    pub next: u64,
    /// When they were committed.
    pub arrived: Stamp,
    pub events: Vec<Event>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// The usage that is logged from here to the next cut belongs to the periods in which this instant lies. Every
    /// session with usage has been read since the last cut. The log begins with one.
    Cut(Stamp),
    /// A session that goes on, shortly before a cut.
    Reading(Reading),
    /// A session's last reading. For a held Stop it comes when that is released.
    Finished(Reading, Finished),
    Held(Held),
    Flow(FlowEvent),
    Raw(RawRecord),
    /// The gateway shuts down cleanly.
    ShutDown,
    /// What the slices with these starts have gained. It comes at least each minute while there are slices.
    Traffic(Vec<(Stamp, PackedCells)>),
    /// It is a cut too, but the cycles that end here take late usage until the period is closed.
    PeriodEnded(Boundary),
    /// Every session has been read for the last time before this boundary.
    PeriodClosed(Boundary, Vec<Gap>),
    Quota(QuotaEvent),
}

/// An instant at which some subscribers' billing period, or that of a quota, ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Boundary {
    pub at: Time,
    /// What the wall clock read there, for the earlier period and for the later. They differ if it was set back.
    pub ends: Stamp,
    pub begins: Stamp,
}

/// A time from which usage may be missing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gap {
    pub from: Stamp,
    pub to: Stamp,
    pub cause: String,
    pub source: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QuotaEvent {
    pub change: QuotaChange,
    pub user: Name,
    pub quota: String,
    pub period: (Stamp, Stamp),
    pub volume: u64,
    pub used: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QuotaChange {
    /// In per cent.
    Threshold(u8),
    Exceeded,
    Restored,
}

/// Which billing periods a reading's usage belongs to.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Dating {
    /// The session's free traffic, which its other counters leave out.
    pub free: Groups,
    pub billing_day: Option<u8>,
    /// An instant in the period that takes the growth of what passed before the first of `later`.
    pub date: Stamp,
    /// One for each boundary that is open.
    pub later: Vec<LaterUsage>,
}

/// What passed after the boundary at `since`, and before the next.
#[derive(Clone, Debug, PartialEq)]
pub struct LaterUsage {
    pub since: Time,
    pub date: Stamp,
    pub used: RatedUsage,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Reading {
    pub session: SessionId,
    pub user: Name,
    pub package: Option<Name>,
    /// The source of its binding, or else the one that its traffic came from.
    pub source: Option<String>,
    pub started: Stamp,
    pub usage: Usage,
    /// They hold less than `usage` if the session has not had rating groups all along.
    pub groups: Groups,
    /// From the NAS or the Access-Accept.
    pub passed_on: Attributes,
    /// `None` dates all of it by its commit.
    pub dating: Option<Dating>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Finished {
    pub addresses: Addresses,
    pub nas_ip: Ipv4Addr,
    pub nas_id: Name,
    pub nas_session: Option<Name>,
    pub stopped: Stamp,
    pub session_time: u32,
    pub reason: StopReason,
    /// Acct-Terminate-Cause.
    pub cause: u32,
    /// False if there is no billing server, or if an Accounting-On or Off closed it in the place of a Stop.
    pub has_stop: bool,
}

/// Somebody has given up an address or a prefix.
#[derive(Clone, Debug, PartialEq)]
pub struct Held {
    pub prefix: Prefix,
    pub user: Name,
    pub source: Option<String>,
    pub from: Stamp,
    pub until: Stamp,
}

/// A subscriber's side of a flow that has one of the fields which aggregation asks for.
#[derive(Clone, Debug, PartialEq)]
pub struct FlowEvent {
    pub source: String,
    pub address: Prefix,
    pub user: Option<Name>,
    pub group: RatingGroup,
    pub usage: Usage,
    pub fields: Vec<FlowField>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct FlowField {
    pub enterprise: u32,
    pub number: u16,
    /// As exported, up to 255 bytes.
    pub value: Vec<u8>,
}

/// A Cisco SCE raw data record.
#[derive(Clone, Debug, PartialEq)]
pub struct RawRecord {
    pub source: String,
    pub tag: u32,
    pub values: Vec<rdr::Value>,
}

impl Storable for Event {
    type Stored = stored::Event;

    fn to_stored(&self) -> stored::Event {
        match self {
            Self::Cut(stamp) => stored::Event::Cut(stamp.0),
            Self::Reading(reading) => reading.to_event(None),
            Self::Finished(reading, finished) => reading.to_event(Some(finished)),
            Self::Held(held) => held.to_event(),
            Self::Flow(flow) => flow.to_event(),
            Self::Raw(raw) => stored::Event::Raw(raw.to_stored()),
            Self::ShutDown => stored::Event::ShutDown,
            Self::Traffic(slices) => stored::Event::Traffic(slices.to_stored()),
            Self::PeriodEnded(boundary) => stored::Event::PeriodEnded(boundary.to_stored()),
            Self::PeriodClosed(boundary, gaps) => stored::Event::PeriodClosed(boundary.to_stored(), gaps.to_stored()),
            Self::Quota(event) => stored::Event::Quota(event.to_stored()),
        }
    }

    fn from_stored(stored: stored::Event) -> Result<Self, Damaged> {
        Ok(match stored {
            stored::Event::Cut(stamp) => Self::Cut(Stamp(stamp)),
            stored::Event::Reading(reading) => Self::Reading(Reading::from_stored(reading)?),
            stored::Event::Finished(reading, finished) => {
                Self::Finished(Reading::from_stored(reading)?, Finished::from_stored(finished)?)
            }
            stored::Event::Held(held) => Self::Held(Held::from_event(None, held)?),
            stored::Event::HeldInSpace(space, held) => Self::Held(Held::from_event(Some(space), held)?),
            stored::Event::Flow(flow) => Self::Flow(FlowEvent::from_event(None, flow)?),
            stored::Event::FlowInSpace(space, flow) => Self::Flow(FlowEvent::from_event(Some(space), flow)?),
            stored::Event::Raw(raw) => Self::Raw(RawRecord::from_stored(raw)?),
            stored::Event::ShutDown => Self::ShutDown,
            stored::Event::Traffic(slices) => Self::Traffic(Storable::from_stored(slices)?),
            stored::Event::DatedReading(reading, dating, finished) => {
                let reading = Reading { dating: Some(Dating::from_stored(dating)?), ..Reading::from_stored(reading)? };
                match finished {
                    Some(finished) => Self::Finished(reading, Finished::from_stored(finished)?),
                    None => Self::Reading(reading),
                }
            }
            stored::Event::PeriodEnded(boundary) => Self::PeriodEnded(Boundary::from_stored(boundary)?),
            stored::Event::PeriodClosed(boundary, gaps) => {
                Self::PeriodClosed(Boundary::from_stored(boundary)?, Storable::from_stored(gaps)?)
            }
            stored::Event::Quota(event) => Self::Quota(QuotaEvent::from_stored(event)?),
        })
    }
}

impl Reading {
    fn to_event(&self, finished: Option<&Finished>) -> stored::Event {
        let reading = self.to_stored();
        match (&self.dating, finished.map(Finished::to_stored)) {
            (Some(dating), finished) => stored::Event::DatedReading(reading, dating.to_stored(), finished),
            (None, Some(finished)) => stored::Event::Finished(reading, finished),
            (None, None) => stored::Event::Reading(reading),
        }
    }
}

impl Held {
    fn to_event(&self) -> stored::Event {
        let Self { prefix, user, source, from, until } = self;
        let held = stored::Held {
            prefix: prefix.net,
            user: user.into(),
            source: source.clone(),
            from: from.0,
            until: until.0,
        };
        match prefix.space.to_stored() {
            Some(space) => stored::Event::HeldInSpace(space, held),
            None => stored::Event::Held(held),
        }
    }

    fn from_event(space: Option<String>, held: stored::Held) -> Result<Self, Damaged> {
        let stored::Held { prefix, user, source, from, until } = held;
        let prefix = Prefix::new(Space::from_stored(space)?, prefix);
        Ok(Self { prefix, user: user.try_into()?, source, from: Stamp(from), until: Stamp(until) })
    }
}

impl FlowEvent {
    fn to_event(&self) -> stored::Event {
        let flow = stored::Flow {
            source: self.source.clone(),
            address: self.address.net.addr(),
            user: self.user.to_stored(),
            group: self.group.0,
            usage: self.usage.into(),
            fields: self.fields.to_stored(),
        };
        match self.address.space.to_stored() {
            Some(space) => stored::Event::FlowInSpace(space, flow),
            None => stored::Event::Flow(flow),
        }
    }

    fn from_event(space: Option<String>, flow: stored::Flow) -> Result<Self, Damaged> {
        Ok(Self {
            source: flow.source,
            address: Prefix::new(Space::from_stored(space)?, flow.address),
            user: Storable::from_stored(flow.user)?,
            group: RatingGroup(flow.group),
            usage: flow.usage.into(),
            fields: Storable::from_stored(flow.fields)?,
        })
    }
}

storable_struct!(Finished => stored::Finished {
    addresses, nas_ip, nas_id, nas_session, stopped, session_time, reason, cause, has_stop
});
storable_struct!(Boundary => stored::Boundary { at, ends, begins });
storable_struct!(Gap => stored::Gap { from, to, cause, source });
storable_struct!(QuotaEvent => stored::QuotaEvent { change, user, quota, period, volume, used });
storable_enum!(QuotaChange => stored::QuotaChange { Threshold(percent), Exceeded, Restored });
storable_struct!(Dating => stored::Dating { free, billing_day, date, later });
storable_struct!(LaterUsage => stored::LaterUsage { since, date, used });
storable_struct!(FlowField => stored::FlowField { enterprise, number, value });
storable_struct!(RawRecord => stored::RawRecord { source, tag, values });

impl Storable for Reading {
    type Stored = stored::Reading;

    fn to_stored(&self) -> stored::Reading {
        stored::Reading {
            session: self.session.into(),
            user: self.user.to_stored(),
            package: self.package.to_stored(),
            source: self.source.clone(),
            started: self.started.0,
            usage: self.usage.into(),
            groups: self.groups.to_stored(),
            passed_on: self.passed_on.wire().into(),
        }
    }

    fn from_stored(stored: stored::Reading) -> Result<Self, Damaged> {
        let broken = || Damaged("a stored RADIUS attribute has a broken length".into());
        Ok(Self {
            session: stored.session.into(),
            user: stored.user.try_into()?,
            package: Storable::from_stored(stored.package)?,
            source: stored.source,
            started: Stamp(stored.started),
            usage: stored.usage.into(),
            groups: stored.groups.into(),
            passed_on: Attributes::parse(&stored.passed_on).ok_or_else(broken)?,
            dating: None,
        })
    }
}

impl Event {
    /// Adds it to a row that [`EventRow::header`] has begun.
    pub fn append_to(&self, row: &mut Vec<u8>) {
        self.append_bytes(row);
    }
}

impl ReadingSchedule {
    pub fn next_cut(&self, last: Stamp) -> Option<Stamp> {
        self.periods.iter().map(|period| self.calendar.around(*period, last).1).min()
    }
}

impl EventRow {
    /// The bytes that a row begins with. Its events follow.
    pub fn header(arrived: Stamp) -> Vec<u8> {
        arrived.to_bytes()
    }

    pub fn decode(number: u64, data: &[u8]) -> Result<Self, Damaged> {
        let (arrived, rest) = format::take(data)?;
        let events = format::decode_all(rest).map(|stored| Event::from_stored(stored?)).collect::<Result<_, _>>()?;
        Ok(Self { next: number + data.len() as u64, arrived: Stamp(arrived), events })
    }
}
