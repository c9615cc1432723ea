//! What an Accounting-Request says.

use std::time::Duration;

use radius::{Attributes, rfc2865, rfc2866, rfc2869};
use tracing::warn;
use types::{Addresses, MAX_ADDRESSES, Name, SourceId, StopReason, Time};

use crate::session::Stop;

/// Acct-Delay-Time and Acct-Session-Time are whole seconds, so two times of one event differ by up to this.
pub const SLACK: Duration = Duration::from_secs(2);
/// No NAS keeps a record for longer. Some put their clock or their uptime into Acct-Delay-Time.
const MAX_DELAY: Duration = Duration::from_secs(7 * 86_400);

pub enum NasMessage<'a> {
    Restart(NasRestart),
    Session(NasRecord<'a>),
}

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
    pub source: SourceId,
    pub status: Status,
    /// Arrival minus Acct-Delay-Time.
    pub at: Time,
    pub id: Name,
    pub user: Option<Name>,
    pub addresses: Addresses,
    pub attributes: &'a Attributes,
}

/// Why a record is answered and not used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("it has no Acct-Status-Type")]
    NoStatus,
    #[error("its Acct-Status-Type is not about a session")]
    OtherStatus,
    #[error("it has no address")]
    NoAddress,
    #[error("it has no address within subscribers.networks")]
    OutsideNetworks,
    #[error("it has no Acct-Session-Id")]
    NoSessionId,
    #[error("a limit is reached")]
    Limit,
}

impl<'a> NasMessage<'a> {
    pub fn parse(attributes: &'a Attributes, source: SourceId, source_name: &str, now: Time) -> Result<Self, Unusable> {
        let status = attributes.get(rfc2866::ACCT_STATUS_TYPE).ok_or(Unusable::NoStatus)?;
        let mut delay = Duration::from_secs(attributes.get(rfc2866::ACCT_DELAY_TIME).unwrap_or(0).into());
        if delay > MAX_DELAY {
            warn_of_delay(source_name, std::mem::take(&mut delay), "is over a week");
        }
        let at = now - delay;
        let status = match status {
            rfc2866::START => Status::Start,
            rfc2866::INTERIM_UPDATE => Status::Interim,
            rfc2866::STOP => Status::Stop,
            rfc2866::ACCOUNTING_ON => return Ok(Self::Restart(NasRestart { on: true, at })),
            rfc2866::ACCOUNTING_OFF => return Ok(Self::Restart(NasRestart { on: false, at })),
            _ => return Err(Unusable::OtherStatus),
        };
        let addresses: Addresses = attributes.addresses().iter().take(MAX_ADDRESSES).collect();
        if addresses.is_empty() {
            return Err(Unusable::NoAddress);
        }
        let id = attributes.name(rfc2866::ACCT_SESSION_ID).ok_or(Unusable::NoSessionId)?;
        let user = attributes.name(rfc2865::USER_NAME);
        Ok(Self::Session(NasRecord { source, status, at, id, user, addresses, attributes }))
    }
}

impl NasRecord<'_> {
    /// How long its session has lasted. A Start's Acct-Session-Time means nothing.
    pub fn age(&self) -> Option<Duration> {
        let seconds = self.attributes.get(rfc2866::ACCT_SESSION_TIME).filter(|_| self.status != Status::Start)?;
        Some(Duration::from_secs(seconds.into()))
    }

    /// When its session began, at the latest.
    pub fn began(&self) -> Time {
        self.at - self.age().unwrap_or_default()
    }

    /// When its session began by the NAS's own clock, which no delay on the way can shift.
    pub fn own_start(&self) -> Option<u32> {
        let age = if self.status == Status::Start { 0 } else { self.attributes.get(rfc2866::ACCT_SESSION_TIME)? };
        self.attributes.get(rfc2869::EVENT_TIMESTAMP)?.checked_sub(age)
    }

    pub fn stop(&self, at: Time) -> Stop {
        match self.attributes.get(rfc2866::ACCT_TERMINATE_CAUSE) {
            Some(cause) => Stop { reason: StopReason::nearest(cause), cause, at },
            None => Stop::new(StopReason::Unspecified, at),
        }
    }
}

pub fn warn_of_delay(source_name: &str, delay: Duration, fault: &str) {
    warn!(
        "an Acct-Delay-Time of {} s from the source {source_name} {fault}, and is taken as 0; check the device's clock",
        delay.as_secs()
    );
}
