//! A record's times, as ages before its message was exported.

use std::ops::Range;

use super::element::{self as ie, Element};
use super::header::Protocol;
use super::layout::{FieldSlots, Record, Slot};
use super::record::Age;

const HOUR: i64 = 3_600_000;
/// No device holds an ended flow this long, so such a time comes from a different clock than the header's.
const MAX_END_AGE: i64 = 24 * HOUR;
const MAX_DURATION: i64 = 366 * 24 * HOUR;
/// Stamps that are set, and too small to overflow in any unit.
const LIKELY: Range<u64> = 1..1 << 50;
/// Seconds from 1900, where NTP begins, to 1970.
const NTP_TO_UNIX: u32 = 2_208_988_800;

/// The exporter's time when it sent a message.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    /// Unix milliseconds.
    pub exported: u64,
    pub uptime: Option<u32>,
}

impl Clock {
    /// The uptime, which wraps, of an exporter that started at `boot`.
    pub fn uptime_since(self, boot: u64) -> u32 {
        self.exported.wrapping_sub(boot) as u32
    }
}

/// The times are there, but cannot be true.
#[derive(Clone, Copy, Debug)]
pub struct Unusable;

#[derive(Debug)]
pub struct TimePlan {
    start: TimeField,
    end: TimeField,
    boot: Slot,
    duration: Slot,
    duration_per_millisecond: u64,
}

#[derive(Clone, Copy, Debug)]
struct TimeField {
    unit: TimeUnit,
    slot: Slot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum TimeUnit {
    Milliseconds,
    Seconds,
    /// RFC 7011, section 6.1.9.
    Ntp,
    MicrosecondsBeforeExport,
    Uptime,
}

impl TimePlan {
    pub fn compile(protocol: Protocol, field_slots: &FieldSlots) -> Self {
        let start = [
            (ie::START_MILLISECONDS, TimeUnit::Milliseconds),
            (ie::START_MICROSECONDS, TimeUnit::Ntp),
            (ie::START_NANOSECONDS, TimeUnit::Ntp),
            (ie::START_DELTA, TimeUnit::MicrosecondsBeforeExport),
            (ie::START_SECONDS, TimeUnit::Seconds),
            (ie::START_UPTIME, TimeUnit::Uptime),
        ];
        let end = [
            (ie::END_MILLISECONDS, TimeUnit::Milliseconds),
            (ie::END_MICROSECONDS, TimeUnit::Ntp),
            (ie::END_NANOSECONDS, TimeUnit::Ntp),
            (ie::END_DELTA, TimeUnit::MicrosecondsBeforeExport),
            (ie::END_SECONDS, TimeUnit::Seconds),
            (ie::END_UPTIME, TimeUnit::Uptime),
            (ie::OBSERVED_MILLISECONDS, TimeUnit::Milliseconds),
            (ie::OBSERVED_SECONDS, TimeUnit::Seconds),
        ];
        Self {
            start: TimeField::first(field_slots, &start),
            end: TimeField::first(field_slots, &end),
            boot: if protocol == Protocol::Ipfix { field_slots.number(&[ie::BOOT_TIME]) } else { Slot::default() },
            duration: field_slots.number(&[ie::DURATION_MILLISECONDS, ie::DURATION_MICROSECONDS]),
            duration_per_millisecond: if field_slots.has_number(ie::DURATION_MILLISECONDS) { 1 } else { 1000 },
        }
    }

    #[inline(always)]
    pub fn age<'a>(&self, record: &impl Record<'a>, clock: Clock) -> Result<Option<Age>, Unusable> {
        let start = record.number(self.start.slot);
        let end = record.number(self.end.slot);
        let now = signed(clock.exported);
        let are_likely = LIKELY.contains(&start) && LIKELY.contains(&end);
        let (start, end) = match (self.start.unit, self.end.unit) {
            (TimeUnit::Milliseconds, TimeUnit::Milliseconds) if are_likely => (now - signed(start), now - signed(end)),
            (TimeUnit::Seconds, TimeUnit::Seconds) if are_likely => {
                (now - signed(start) * 1000, now - signed(end) * 1000)
            }
            (TimeUnit::Uptime, TimeUnit::Uptime) if start != 0 || end != 0 => {
                // With no uptime to count back from, the duration is known and the end is taken to be now.
                let uptime = self.uptime(record, clock).unwrap_or(end as u32);
                (before_uptime(uptime, start), before_uptime(uptime, end))
            }
            _ => match self.mixed(record, clock, start, end) {
                Some(ages) => ages,
                None => return Ok(None),
            },
        };
        to_age(start, end).map(Some)
    }

    pub fn ends_in_uptime(&self) -> bool {
        self.end.unit == TimeUnit::Uptime
    }

    /// The uptime at which the flow ended, unless the record says when that began.
    pub fn unanchored_end<'a>(&self, record: &impl Record<'a>) -> Option<u32> {
        let end = record.number(self.end.slot) as u32;
        (self.ends_in_uptime() && end != 0 && record.number(self.boot) == 0).then_some(end)
    }

    /// A number that is the same in every record of a flow.
    pub fn start_mark<'a>(&self, record: &impl Record<'a>, clock: Clock) -> u64 {
        let start = record.number(self.start.slot);
        match self.start.unit {
            TimeUnit::MicrosecondsBeforeExport => (clock.exported / 1000).wrapping_mul(1_000_000).wrapping_sub(start),
            _ => start,
        }
    }

    #[inline]
    fn uptime<'a>(&self, record: &impl Record<'a>, clock: Clock) -> Option<u32> {
        match record.number(self.boot) {
            0 => clock.uptime,
            boot => Some(clock.uptime_since(boot)),
        }
    }

    #[inline(never)]
    fn mixed<'a>(&self, record: &impl Record<'a>, clock: Clock, start: u64, end: u64) -> Option<(i64, i64)> {
        let clock = Clock { uptime: self.uptime(record, clock), ..clock };
        let duration = signed(record.number(self.duration) / self.duration_per_millisecond);
        match (self.start.unit.age(start, clock), self.end.unit.age(end, clock), self.duration.is_present()) {
            (Some(start), Some(end), _) => Some((start, end)),
            (Some(start), None, true) => Some((start, start - duration)),
            (Some(start), None, false) => Some((start, start.min(0))),
            (None, Some(end), _) => Some((end + duration, end)),
            (None, None, true) => Some((duration, 0)),
            (None, None, false) => None,
        }
    }
}

impl TimeField {
    fn first(field_slots: &FieldSlots, choices: &[(Element, TimeUnit)]) -> Self {
        let mut stamps = choices.iter().map(|&(element, unit)| Self { unit, slot: field_slots.number(&[element]) });
        stamps.find(|stamp| stamp.slot.is_present()).unwrap_or(Self { unit: TimeUnit::Seconds, slot: Slot::default() })
    }
}

impl TimeUnit {
    fn age(self, value: u64, clock: Clock) -> Option<i64> {
        match self {
            Self::MicrosecondsBeforeExport => Some(signed(value / 1000 + clock.exported % 1000)),
            // Devices fill a time that they do not keep with zeros.
            _ if value == 0 => None,
            Self::Milliseconds => Some(before(clock.exported, value)),
            Self::Seconds => Some(before(clock.exported, value.saturating_mul(1000))),
            Self::Uptime => clock.uptime.map(|uptime| before_uptime(uptime, value)),
            Self::Ntp => {
                // A signed 32-bit difference stays right when NTP's seconds wrap in 2036.
                let now = ((clock.exported / 1000) as u32).wrapping_add(NTP_TO_UNIX);
                let fraction = ((value & 0xffff_ffff) * 1000 + (1 << 31)) >> 32;
                Some(before_uptime(now, value >> 32) * 1000 + signed(clock.exported % 1000) - signed(fraction))
            }
        }
    }
}

#[inline]
fn to_age(start: i64, end: i64) -> Result<Age, Unusable> {
    let (duration, end) = match start - end {
        duration @ 0.. => (duration, end),
        // Some exporters swap the two times.
        swapped if swapped > -HOUR => (-swapped, start),
        _ => return Err(Unusable),
    };
    if end > MAX_END_AGE || duration > MAX_DURATION {
        return Err(Unusable);
    }
    // A flow stamped after its header has just ended, and keeps its duration.
    let end = end.max(0);
    Ok(Age { start: (end + duration) as u64, end: end as u64 })
}

#[inline]
fn before(now: u64, then: u64) -> i64 {
    signed(now) - signed(then)
}

/// Uptime wraps after 49.7 days.
#[inline]
fn before_uptime(now: u32, then: u64) -> i64 {
    now.wrapping_sub(then as u32).cast_signed().into()
}

/// Caps far beyond any real time, and low enough that sums and differences of a few cannot overflow.
#[inline]
fn signed(milliseconds: u64) -> i64 {
    milliseconds.min(1 << 60).cast_signed()
}
