//! The two clocks: a steady one for timers and durations, and the wall clock for what billing and people read.

use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Milliseconds on a clock that never steps and goes on across restarts. It starts out as Unix time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

/// Unix time in seconds, as in Event-Timestamp.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp(pub u32);

/// One instant on both clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    pub time: Time,
    pub unix_millis: u64,
}

impl Time {
    pub const ZERO: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    pub const fn from_millis(millis: u64) -> Self {
        Self(millis)
    }

    pub const fn millis(self) -> u64 {
        self.0
    }

    /// Zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis(duration)))
    }
}

impl Now {
    /// The instant at which the wall clock reads `unix_millis`, for a process that last ran at `self`.
    pub fn resumed(self, unix_millis: u64) -> Self {
        Self { time: self.time + Duration::from_millis(unix_millis.saturating_sub(self.unix_millis)), unix_millis }
    }

    /// What the wall clock, as it is set now, read at `time`.
    pub fn stamp(self, time: Time) -> Stamp {
        let seconds = self.unix_millis.saturating_add(time.0).saturating_sub(self.time.0) / 1000;
        Stamp(u32::try_from(seconds).unwrap_or(u32::MAX))
    }

    pub fn timestamp(self, time: Time) -> jiff::Timestamp {
        self.stamp(time).into()
    }
}

impl From<Stamp> for jiff::Timestamp {
    fn from(stamp: Stamp) -> Self {
        Self::from_second(stamp.0.into()).unwrap_or_default()
    }
}

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}
