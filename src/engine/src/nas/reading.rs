//! A NAS's own running totals, with the clocks that say which of two readings is the newer.

use std::cmp::Ordering;

use radius::{Attribute, rfc2866, rfc2869};
use types::{Time, Traffic, Usage};

use super::NasRecord;
use crate::counters::{Evidence, Restart, Step, WRAP, step};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NasReading {
    pub usage: Usage,
    pub has_gigawords: bool,
    pub stamp: Option<u32>,
    pub session_time: Option<u32>,
    pub at: Time,
}

impl NasReading {
    /// `None` if the record has no counters. For a NAS, input is upload (RFC 2866 5.3).
    pub fn of(record: &NasRecord<'_>) -> Option<Self> {
        let attributes = record.attributes;
        if !attributes.contains(rfc2866::ACCT_INPUT_OCTETS) && !attributes.contains(rfc2866::ACCT_OUTPUT_OCTETS) {
            return None;
        }
        let number = |attribute: Attribute<u32>| u64::from(attributes.get(attribute).unwrap_or(0));
        let upload = Traffic {
            octets: number(rfc2869::ACCT_INPUT_GIGAWORDS) * WRAP + number(rfc2866::ACCT_INPUT_OCTETS),
            packets: number(rfc2866::ACCT_INPUT_PACKETS),
        };
        let download = Traffic {
            octets: number(rfc2869::ACCT_OUTPUT_GIGAWORDS) * WRAP + number(rfc2866::ACCT_OUTPUT_OCTETS),
            packets: number(rfc2866::ACCT_OUTPUT_PACKETS),
        };
        Some(Self {
            usage: Usage { upload, download },
            has_gigawords: attributes.contains(rfc2869::ACCT_INPUT_GIGAWORDS)
                || attributes.contains(rfc2869::ACCT_OUTPUT_GIGAWORDS),
            stamp: attributes.get(rfc2869::EVENT_TIMESTAMP),
            session_time: attributes.get(rfc2866::ACCT_SESSION_TIME),
            at: record.at,
        })
    }

    pub fn is_repeated_by(&self, record: &NasRecord<'_>) -> bool {
        let content = |reading: &Self| (reading.usage, reading.stamp, reading.session_time);
        !self.usage.is_zero() && Self::of(record).is_some_and(|reading| content(&reading) == content(self))
    }

    /// Moves on to `next`, unless that is older.
    pub fn advance(&mut self, next: Self) -> Step {
        let order = next.order(self);
        let time_fell = next.session_time.zip(self.session_time).is_some_and(|(next, last)| next < last);
        let has_rebooted = order == Ordering::Greater && time_fell && next.usage.has_fewer_octets_than(self.usage);
        let restart = if has_rebooted { Restart::Stated } else { Restart::Possible };
        let may_wrap = !self.has_gigawords && !next.has_gigawords;
        let step = step(&mut self.usage, next.usage, Evidence { order, restart, may_wrap });
        if step != Step::Older {
            *self = Self { usage: self.usage, ..next };
        }
        step
    }

    /// By the NAS's own clocks where it gives them, and otherwise by arrival.
    fn order(&self, last: &Self) -> Ordering {
        let by_stamp = self.stamp.zip(last.stamp).map(|(own, last)| own.cmp(&last));
        let by_session_time = self.session_time.zip(last.session_time).map(|(own, last)| own.cmp(&last));
        if by_stamp.is_none() && by_session_time.is_none() {
            return self.at.cmp(&last.at);
        }
        by_stamp.unwrap_or(Ordering::Equal).then(by_session_time.unwrap_or(Ordering::Equal))
    }
}
