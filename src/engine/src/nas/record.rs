//! What an Accounting-Request says.

use std::time::Duration;

use radius::{Attributes, rfc2865, rfc2866, rfc2869};
use tracing::warn;
use types::{Addresses, Name, StopReason, Time};

use super::vendors::{self, CounterReading, Parent};
use crate::session::Stop;
use crate::settings::{SourceSettings, UsageFrom, UserFrom};

/// Acct-Delay-Time and Acct-Session-Time are whole seconds, so two times of one event differ by up to this.
pub const SLACK: Duration = Duration::from_secs(2);
/// No NAS keeps a record for longer. Some put their clock or their uptime into Acct-Delay-Time.
pub const MAX_DELAY: Duration = Duration::from_secs(7 * 86_400);

pub enum NasMessage<'a> {
    Restart(NasRestart),
    Session(Box<NasRecord<'a>>),
}

/// A bill rests on these, so a record is not used with one of them misread.
const FOUR_BYTES: [u8; 5] = [
    rfc2865::FRAMED_IP_ADDRESS.number,
    rfc2866::ACCT_INPUT_OCTETS.number,
    rfc2866::ACCT_OUTPUT_OCTETS.number,
    rfc2869::ACCT_INPUT_GIGAWORDS.number,
    rfc2869::ACCT_OUTPUT_GIGAWORDS.number,
];

/// Accounting-On or Accounting-Off.
#[derive(Clone, Copy, Debug)]
pub struct NasRestart {
    pub on: bool,
    pub at: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Start,
    Interim,
    Stop,
}

pub struct NasRecord<'a> {
    pub status: Status,
    pub id: Name,
    pub user: Option<Name>,
    pub parent: Parent,
    pub clocks: Clocks,
    pub arrived: Time,
    pub addresses: Addresses,
    pub routes: Addresses,
    /// A Start's mean nothing, and are left out.
    pub counters: Vec<CounterReading>,
    pub attributes: &'a Attributes,
    pub source: &'a SourceSettings,
}

/// When a record was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Clocks {
    /// Its arrival minus Acct-Delay-Time.
    pub at: Time,
    /// Acct-Session-Time, which is 0 for a Start.
    pub age: Option<u32>,
    /// Event-Timestamp. A NAS's clock may be zero after a boot, and may be set back.
    pub stamp: Option<u32>,
}

/// Why a record is answered and not used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Unusable {
    #[error("it has no Acct-Status-Type")]
    NoStatus,
    #[error("its Acct-Status-Type is not about a session")]
    OtherStatus,
    #[error("it has no address within subscribers.networks, or the networks of its address space")]
    OutsideNetworks,
    #[error("it has no Acct-Session-Id")]
    NoSessionId,
    #[error("one of its counters or its Framed-IP-Address does not have four bytes")]
    WrongLength,
    #[error("a limit is reached")]
    Limit,
}

impl<'a> NasMessage<'a> {
    pub fn parse(attributes: &'a Attributes, source: &'a SourceSettings, arrived: Time) -> Result<Self, Unusable> {
        let status = attributes.get(rfc2866::ACCT_STATUS_TYPE).ok_or(Unusable::NoStatus)?;
        let mut delay = Duration::from_secs(attributes.get(rfc2866::ACCT_DELAY_TIME).unwrap_or(0).into());
        if delay > MAX_DELAY {
            warn_of_delay(&source.name, std::mem::take(&mut delay), "is over a week");
        }
        let at = arrived - delay;
        let session_time = attributes.get(rfc2866::ACCT_SESSION_TIME);
        let (status, age) = match status {
            rfc2866::START => (Status::Start, Some(0)),
            rfc2866::INTERIM_UPDATE => (Status::Interim, session_time),
            // Some NASes send nothing but zeros in a Stop.
            rfc2866::STOP => (Status::Stop, session_time.filter(|age| *age > 0 || vendors::has_counters(attributes))),
            rfc2866::ACCOUNTING_ON => return Ok(Self::Restart(NasRestart { on: true, at })),
            rfc2866::ACCOUNTING_OFF => return Ok(Self::Restart(NasRestart { on: false, at })),
            _ => return Err(Unusable::OtherStatus),
        };
        let id = attributes.name(rfc2866::ACCT_SESSION_ID).ok_or(Unusable::NoSessionId)?;
        if attributes.iter().any(|(number, value)| FOUR_BYTES.contains(&number) && value.len() != 4) {
            return Err(Unusable::WrongLength);
        }
        let counters = vendors::counters(attributes, source.records.ipv6_counters);
        Ok(Self::Session(Box::new(NasRecord {
            status,
            user: user(attributes, source.records.user_from),
            parent: Parent::of(attributes, &id),
            id,
            clocks: Clocks { at, age, stamp: attributes.get(rfc2869::EVENT_TIMESTAMP) },
            arrived,
            addresses: attributes.framed_addresses(source.rules.space),
            routes: attributes.routes(source.rules.space),
            counters: if status == Status::Start { Vec::new() } else { counters },
            attributes,
            source,
        })))
    }
}

/// Whether two times that records imply may be those of one event.
pub fn is_same_time(one: Time, other: Time) -> bool {
    one.max(other) <= one.min(other) + SLACK
}

impl NasRecord<'_> {
    pub fn counts_usage(&self) -> bool {
        self.source.usage == UsageFrom::Radius
    }

    pub fn stop(&self, at: Time) -> Stop {
        match self.attributes.get(rfc2866::ACCT_TERMINATE_CAUSE) {
            Some(cause) => Stop { reason: StopReason::nearest(cause), cause, at },
            None => Stop::new(StopReason::Unspecified, at),
        }
    }
}

impl Clocks {
    /// When its session began, at the latest.
    pub fn began(self) -> Time {
        self.at - self.lasted().unwrap_or_default()
    }

    pub fn lasted(self) -> Option<Duration> {
        self.age.map(|age| Duration::from_secs(age.into()))
    }

    /// When its session began by the NAS's own clock, which no delay on the way can shift.
    pub fn own_start(self) -> Option<u32> {
        self.stamp?.checked_sub(self.age?)
    }
}

pub fn warn_of_delay(source_name: &str, delay: Duration, fault: &str) {
    warn!(
        "an Acct-Delay-Time of {} s from the source {source_name} {fault}, and is taken as 0; check the device's clock",
        delay.as_secs()
    );
}

fn user(attributes: &Attributes, from: Option<UserFrom>) -> Option<Name> {
    match from {
        None => attributes.name(rfc2865::USER_NAME),
        Some(UserFrom::Text(id)) => Name::new(attributes.values(id).next()?).ok(),
        Some(UserFrom::Integer(id)) => Name::new(attributes.integer(id)?.to_string()).ok(),
    }
}
