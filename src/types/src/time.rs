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

/// How long the machine has run. Unlike [`Time`], it tells a process how long it was away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Uptime {
    /// Different at each boot of each machine, and 0 if that is not known.
    pub boot: u128,
    pub millis: u64,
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
    /// What the wall clock, as it is set now, read at `time`.
    pub fn stamp(self, time: Time) -> Stamp {
        let seconds = self.unix_millis.saturating_add(time.0).saturating_sub(self.time.0) / 1000;
        Stamp(u32::try_from(seconds).unwrap_or(u32::MAX))
    }

    /// When the wall clock, as it is set now, reads `stamp`.
    pub fn time_of(self, stamp: Stamp) -> Time {
        self.time_of_millis(u64::from(stamp.0) * 1000)
    }

    pub fn time_of_millis(self, unix_millis: u64) -> Time {
        Time(self.time.0.saturating_add(unix_millis).saturating_sub(self.unix_millis))
    }

    /// How many milliseconds the wall clock is ahead of the steady one.
    pub fn offset(self) -> i64 {
        self.unix_millis.wrapping_sub(self.time.0).cast_signed()
    }

    pub fn timestamp(self, time: Time) -> jiff::Timestamp {
        self.stamp(time).into()
    }
}

impl Uptime {
    /// `None` across a reboot, or between two machines.
    pub fn since(self, earlier: Self) -> Option<Duration> {
        let millis = self.millis.checked_sub(earlier.millis).filter(|_| self.boot == earlier.boot && self.boot != 0)?;
        Some(Duration::from_millis(millis))
    }
}

impl Add<Duration> for Uptime {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self { millis: self.millis.saturating_add(millis(duration)), ..self }
    }
}

impl Stamp {
    pub fn second_before(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

/// One that lies outside 1970 to 2106 becomes the nearest.
impl From<jiff::Timestamp> for Stamp {
    fn from(time: jiff::Timestamp) -> Self {
        Self(time.as_second().clamp(0, u32::MAX.into()) as u32)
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
