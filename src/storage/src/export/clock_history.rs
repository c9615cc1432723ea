//! What the wall clock has read, against the time that has really passed. Only what is old by both is purged.

use std::ops::RangeInclusive;
use std::time::Duration;

use format::{Damaged, Storable, pipeline as stored};
use types::{Stamp, Uptime};

/// All in milliseconds. The wall clock may be this far from where it was expected, and still be the same stretch.
const TOLERANCE: u64 = 60_000;
/// A step is noticed up to this much later.
const NOTICE: i64 = 300_000;
const SAVE_EVERY: i64 = 3_600_000;
const MAX_STRETCHES: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub struct ClockHistory {
    uptime: Uptime,
    /// The time that is known to have passed by then. It stands still while the machine is off.
    passed: i64,
    /// The last one goes on.
    stretches: Vec<Stretch>,
}

/// A time in which the wall clock was not set.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Stretch {
    from: i64,
    offset: i64,
}

/// The stamps of what may be purged.
#[derive(Debug, PartialEq, Eq)]
pub struct Expired {
    pub before: i64,
    /// What a clock that was behind has stamped only lately.
    pub except: Vec<RangeInclusive<i64>>,
}

impl ClockHistory {
    /// It takes the wall clock to have been right until it read `stamp`.
    pub fn new(stamp: Stamp) -> Self {
        Self { uptime: Uptime::default(), passed: 0, stretches: vec![Stretch { from: 0, offset: millis(stamp) }] }
    }

    /// Returns whether it should be saved.
    pub fn observe(&mut self, wall: Stamp, uptime: Uptime) -> bool {
        let before = self.passed;
        let passed = uptime.since(std::mem::replace(&mut self.uptime, uptime));
        self.passed += passed.unwrap_or_default().as_millis() as i64;
        let offset = millis(wall) - self.passed;
        let has_stepped = self.stretches.last().is_none_or(|last| last.offset.abs_diff(offset) > TOLERANCE);
        if has_stepped {
            self.stretches.push(Stretch { from: self.passed, offset });
        }
        if self.stretches.len() > MAX_STRETCHES {
            self.stretches.remove(0);
        }
        has_stepped || passed.is_none() || before / SAVE_EVERY != self.passed / SAVE_EVERY
    }

    pub fn expired(&self, retention: Duration, wall: Stamp) -> Expired {
        let retention = retention.as_millis() as i64;
        let since = self.passed - retention;
        let first = self.stretches.iter().rposition(|stretch| stretch.from <= since).unwrap_or(0);
        let recent = &self.stretches[first..];
        let read_then = recent.first().map_or(i64::MAX, |stretch| since + stretch.offset);
        let before = read_then.min(millis(wall) - retention) / 1000;
        let ends = recent.iter().skip(1).map(|next| next.from).chain([self.passed]);
        let readings = recent.iter().zip(ends).skip(1);
        let except =
            readings.map(|(own, end)| (own.from + own.offset - NOTICE) / 1000..=(end + own.offset + NOTICE) / 1000);
        Expired { before, except: except.filter(|stamps| *stamps.start() + NOTICE / 1000 < before).collect() }
    }
}

impl Expired {
    pub fn covers(&self, stamp: i64) -> bool {
        stamp < self.before && !self.except.iter().any(|stamps| stamps.contains(&stamp))
    }
}

impl Storable for ClockHistory {
    type Stored = stored::ClockHistory;

    fn to_stored(&self) -> Self::Stored {
        let stretches = self.stretches.iter().map(|own| (own.from, own.offset)).collect();
        stored::ClockHistory { uptime: self.uptime.into(), passed: self.passed, stretches }
    }

    fn from_stored(stored: Self::Stored) -> Result<Self, Damaged> {
        let stretches = stored.stretches.into_iter().map(|(from, offset)| Stretch { from, offset }).collect();
        Ok(Self { uptime: stored.uptime.into(), passed: stored.passed, stretches })
    }
}

fn millis(stamp: Stamp) -> i64 {
    i64::from(stamp.0) * 1000
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400;
    const BEGINNING: i64 = 1_800_000_000;

    /// Each reading is the true second, the boot, and by how much the wall clock is off.
    fn expired_after(readings: &[(i64, u128, i64)]) -> Expired {
        let mut history = ClockHistory::new(Stamp(BEGINNING as u32));
        let mut wall = Stamp(0);
        for (second, boot, error) in [(0, 1, 0)].iter().chain(readings) {
            wall = Stamp((BEGINNING + second + error) as u32);
            history.observe(wall, Uptime { boot: *boot, millis: *second as u64 * 1000 });
            history = ClockHistory::from_bytes(&history.to_bytes()).unwrap();
        }
        history.expired(Duration::from_secs(14 * DAY as u64), wall)
    }

    #[test]
    fn a_clock_that_is_ahead_purges_nothing_early_however_long_it_is_and_even_after_a_reboot() {
        assert_eq!(expired_after(&[(20 * DAY, 1, 0)]).before, BEGINNING + 6 * DAY);
        assert_eq!(expired_after(&[(20 * DAY, 1, 15 * DAY), (22 * DAY, 1, 15 * DAY)]).before, BEGINNING + 8 * DAY);
        assert_eq!(expired_after(&[(20 * DAY, 1, 0), (21 * DAY, 2, 400 * DAY)]).before, BEGINNING + 6 * DAY);
    }

    #[test]
    fn a_step_that_has_lasted_for_the_whole_retention_is_believed() {
        assert_eq!(expired_after(&[(DAY, 1, 400 * DAY), (16 * DAY, 1, 400 * DAY)]).before, BEGINNING + 402 * DAY);
    }

    #[test]
    fn what_a_clock_that_was_behind_has_stamped_is_kept_for_its_time_too() {
        let glitch = [(20 * DAY, 1, -400 * DAY), (20 * DAY + 6, 1, 0)];
        let stamped = BEGINNING - 380 * DAY;
        let soon = expired_after(&[&glitch[..], &[(21 * DAY, 1, 0)]].concat());
        assert_eq!([stamped, BEGINNING].map(|stamp| soon.covers(stamp)), [false, true]);
        assert!(expired_after(&[&glitch[..], &[(35 * DAY, 1, 0)]].concat()).covers(stamped));
    }
}
