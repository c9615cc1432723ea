//! The gateway's two clocks, against true time.
//!
//! Its wall clock steps when the world says so. Its own time runs with true time, unless it starts on another machine
//! or after a reboot, and the wall clock has stepped since its last commit. It may then lose its downtime, or gain up to
//! a week.

use std::ops::RangeInclusive;

use types::Uptime;

use crate::{DAY, Millis, SECOND};

/// Milliseconds by the gateway's own clock, which starts out equal to true time.
pub type GatewayTime = i64;

/// The wall clock at the start of the simulation.
const BEGINNING: i64 = 1_800_000_000_000;

const MOST_GAINED: i64 = 7 * DAY.cast_signed();

pub struct Clocks {
    periods: Vec<Period>,
    /// When the machine last was another.
    booted: Millis,
}

/// A time in which neither clock jumps.
#[derive(Clone, Copy, Default)]
struct Period {
    from: Millis,
    wall_error: i64,
    own_error: i64,
}

pub fn true_unix_millis(now: Millis) -> u64 {
    BEGINNING.cast_unsigned() + now
}

impl Default for Clocks {
    fn default() -> Self {
        Self { periods: vec![Period::default()], booted: 0 }
    }
}

impl Clocks {
    pub fn step_wall_clock(&mut self, now: Millis, step: i64) {
        let last = self.at(now);
        self.periods.push(Period { from: now, wall_error: last.wall_error + step, ..last });
    }

    pub fn has_stepped(&self) -> bool {
        self.periods.len() > 1
    }

    pub fn reboot(&mut self, now: Millis) {
        self.booted = now;
    }

    pub fn uptime(&self, now: Millis) -> Uptime {
        Uptime { boot: u128::from(self.booted) + 1, millis: now - self.booted }
    }

    /// The gateway has started, and its own clock reads `time`. Its last commit began at `last_commit`.
    pub fn restart(&mut self, now: Millis, time: GatewayTime, last_commit: Millis) {
        let last = self.at(now);
        let jump = time - self.gateway_time(now);
        let since_commit = self.periods.iter().filter(|period| period.from >= last_commit).copied();
        let before_commit = self.at(last_commit.saturating_sub(1));
        let downtime = (now - last_commit).cast_signed();
        // A start that has committed nothing leaves no trace, so the next takes its jump back.
        let is_explained = since_commit.chain([before_commit]).any(|then| {
            let step = last.wall_error - then.wall_error;
            let gain = jump + last.own_error - then.own_error;
            let is_in_doubt = step != 0 && self.booted >= last_commit;
            gain == 0 || is_in_doubt && (step.min(0) - downtime..=step.clamp(0, MOST_GAINED)).contains(&gain)
        });
        assert!(is_explained, "the gateway's time has jumped by {jump} ms at a restart, and no clock step explains it");
        if jump != 0 {
            self.periods.push(Period { from: now, own_error: last.own_error + jump, ..last });
        }
    }

    pub fn unix_millis(&self, now: Millis) -> u64 {
        (BEGINNING + now.cast_signed() + self.at(now).wall_error).cast_unsigned()
    }

    pub fn gateway_time(&self, now: Millis) -> GatewayTime {
        now.cast_signed() + self.at(now).own_error
    }

    pub fn has_gateway_time_jumped(&self, within: RangeInclusive<Millis>) -> bool {
        self.periods.windows(2).any(|pair| pair[0].own_error != pair[1].own_error && within.contains(&pair[1].from))
    }

    /// In one step, or in several.
    pub fn last_set_back_over_a_day(&self) -> Option<Millis> {
        let mut highest = i64::MIN;
        let mut last = None;
        for pair in self.periods.windows(2) {
            highest = highest.max(pair[0].wall_error);
            if pair[1].wall_error < pair[0].wall_error.min(highest - DAY.cast_signed()) {
                last = Some(pair[1].from);
            }
        }
        last
    }

    /// The stamp of `event`, by each setting of the wall clock from then until `now`.
    pub fn stamps_of(&self, event: GatewayTime, now: Millis) -> impl Iterator<Item = u64> {
        let since_event = move |(period, until): &(Period, Millis)| {
            until.cast_signed() + period.own_error + SECOND.cast_signed() >= event
        };
        let stamp = move |(period, _): (Period, Millis)| seconds(event - period.own_error + period.wall_error);
        self.with_ends(now).filter(since_event).map(stamp)
    }

    /// The highest stamp that the wall clock has shown in each of its settings.
    pub fn highest_stamps(&self, now: Millis) -> impl Iterator<Item = u64> {
        self.with_ends(now).map(|(period, until)| seconds(until.cast_signed() + period.wall_error))
    }

    fn with_ends(&self, now: Millis) -> impl Iterator<Item = (Period, Millis)> {
        let ends = self.periods.iter().skip(1).map(|next| next.from).chain([now]);
        self.periods.iter().copied().zip(ends)
    }

    fn at(&self, time: Millis) -> Period {
        *self.periods.iter().rfind(|period| period.from <= time).expect("the first period begins at 0")
    }
}

fn seconds(since_beginning: i64) -> u64 {
    (BEGINNING + since_beginning).cast_unsigned() / SECOND
}
