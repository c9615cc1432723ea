//! How much a user used in a period. Where a session crosses the period's edge, that is known only within bounds.

use std::iter::Sum;
use std::ops::Add;
use std::str::FromStr;

use serde::Serialize;
use types::Stamp;

use super::ledger::{Session, Volume};

/// In octets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Bounds {
    pub least: u64,
    pub most: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Usage {
    pub input: Bounds,
    pub output: Bounds,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tolerance {
    Percent(f64),
    Octets(u64),
}

impl Usage {
    pub fn whole(session: &Session) -> Self {
        Self::from_to(session.last().volume, session.last().volume)
    }

    /// Nothing after the session's last reading counts.
    pub fn between(session: &Session, from: Stamp, to: Stamp) -> Self {
        let before = Self::until(session, from);
        let after = Self::until(session, to.max(from));
        let growth = |before: Bounds, after: Bounds| Bounds {
            least: after.least.saturating_sub(before.most),
            most: after.most.saturating_sub(before.least),
        };
        Self { input: growth(before.input, after.input), output: growth(before.output, after.output) }
    }

    pub fn swapped(self) -> Self {
        Self { input: self.output, output: self.input }
    }

    /// By how much Input and Output differ at least.
    pub fn gaps(self, other: Self) -> [u64; 2] {
        let gap = |a: Bounds, b: Bounds| a.least.saturating_sub(b.most).max(b.least.saturating_sub(a.most));
        [gap(self.input, other.input), gap(self.output, other.output)]
    }

    /// The most that Input and Output can be.
    pub fn most(self) -> [u64; 2] {
        [self.input.most, self.output.most]
    }

    /// Whether an error of a tenth could hide between the bounds.
    pub fn is_vague(self) -> bool {
        [self.input, self.output].iter().any(|way| way.most.saturating_sub(way.least) > way.most / 10)
    }

    fn until(session: &Session, time: Stamp) -> Self {
        if time <= session.started {
            return Self::default();
        }
        let before = session.readings.iter().rfind(|reading| reading.at <= time);
        let after = session.readings.iter().find(|reading| reading.at >= time).copied().unwrap_or(session.last());
        let least = before.map(|reading| reading.volume).unwrap_or_default();
        Self::from_to(least, if before.is_some_and(|reading| reading.at == time) { least } else { after.volume })
    }

    fn from_to(least: Volume, most: Volume) -> Self {
        let bounds = |least: u64, most: u64| Bounds { least: least.min(most), most };
        Self { input: bounds(least.input, most.input), output: bounds(least.output, most.output) }
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let add = |a: Bounds, b: Bounds| Bounds {
            least: a.least.saturating_add(b.least),
            most: a.most.saturating_add(b.most),
        };
        Self { input: add(self.input, other.input), output: add(self.output, other.output) }
    }
}

impl Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), Add::add)
    }
}

impl Tolerance {
    pub fn of(self, octets: u64) -> u64 {
        match self {
            Self::Percent(percent) => (octets as f64 * percent / 100.0) as u64,
            Self::Octets(allowed) => allowed,
        }
    }
}

impl FromStr for Tolerance {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let tolerance = match text.trim().strip_suffix('%') {
            Some(percent) => percent.trim().parse().ok().filter(|own| (0.0..=100.0).contains(own)).map(Self::Percent),
            // A bare fraction is more likely a share than a part of an octet.
            None if text.parse::<f64>().is_ok() => text.parse().ok().map(Self::Octets),
            None => text.parse::<bytesize::ByteSize>().ok().map(|size| Self::Octets(size.as_u64())),
        };
        tolerance.ok_or("write a share such as 0.5%, or a size such as 10MiB")
    }
}
