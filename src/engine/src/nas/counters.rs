//! How much of a NAS session's own counters has been billed.

use std::cmp::Ordering;
use std::time::Duration;

use format::{state, storable_enum, storable_struct};
use types::Usage;

use super::vendors::{CounterReading, CounterSet};
use crate::counters::{Evidence, Restart, Step, WRAP, step};

const MAX_SETS: usize = 256;

/// In the NAS's own unit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NasCounters {
    baselines: Vec<(CounterSet, Usage)>,
    /// The session's time at the last readings. A later record may have had none, or only zeros.
    age: Option<u32>,
    /// What was billed by way of other counters, and must not be billed again when these show it.
    billed_ahead: Usage,
    /// The last counters and session time of a session that has stopped, while this may be a replay of that one.
    replay_of: Option<(Usage, Option<u32>)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Growth {
    pub usage: Usage,
    /// All the standard counters have fallen.
    pub began_anew: bool,
}

impl NasCounters {
    /// Nothing is billed while its counters could be those of `stopped` again.
    pub fn suspecting_replay_of(stopped: &Self, age: Option<u32>) -> Self {
        Self { replay_of: Some((stopped.total(), age)), ..Self::default() }
    }

    pub fn total(&self) -> Usage {
        sum(self.baselines.iter().map(|(_, usage)| *usage))
    }

    pub fn is_unread(&self) -> bool {
        self.baselines.is_empty()
    }

    pub fn may_be_replay(&self) -> bool {
        self.replay_of.is_some()
    }

    /// These counters include those of `part`, which have been billed.
    pub fn include(&mut self, part: &Self) {
        self.billed_ahead += part.total();
    }

    /// Whether the readings are the last ones again.
    pub fn are_repeated_by(&self, readings: &[CounterReading]) -> bool {
        !self.total().is_zero() && is_same(total(readings), self.total())
    }

    pub fn cover(&self, readings: &[CounterReading]) -> bool {
        !self.total().is_zero() && !self.total().has_fewer_octets_than(total(readings))
    }

    pub fn have_fallen_in(&self, readings: &[CounterReading]) -> bool {
        total(readings).has_fewer_octets_than(self.total())
    }

    /// Returns whether the readings are still those of a replay. A last one is, only if it is the same as then.
    pub fn check_replay(&mut self, readings: &[CounterReading], age: Option<u32>, is_last: bool) -> bool {
        let now = total(readings);
        self.replay_of = self.replay_of.filter(|&(then, age_then)| {
            if is_last {
                is_same(now, then) && age == age_then
            } else {
                !then.has_fewer_octets_than(now) && age <= age_then
            }
        });
        self.may_be_replay()
    }

    pub fn advance(
        &mut self,
        readings: &[CounterReading],
        order: Ordering,
        restart: Restart,
        age: Option<u32>,
    ) -> Growth {
        let is_overtaken = order == Ordering::Less && (age.is_none() || age <= self.age);
        if is_overtaken || total(readings).is_zero() {
            return Growth::default();
        }
        // Within one second of the session, a clock that has stepped must not make a reading seem the later one.
        let order = match self.age.zip(age) {
            Some((last, next)) if next > last => Ordering::Greater,
            Some((last, next)) if next == last && last > 0 => Ordering::Equal,
            _ => order.max(Ordering::Equal),
        };
        let seconds = |age: u32| Duration::from_secs(age.into());
        let ages = self.age.map(seconds).zip(age.map(seconds));
        self.age = age.max(self.age);
        self.follow_kind_of(readings);
        let mut growth = Growth::default();
        for &CounterReading { set, usage, has_32_bits } in readings {
            let Some(baseline) = self.baseline(set) else { continue };
            match step(baseline, usage, Evidence { order, restart, may_wrap: has_32_bits, ages }) {
                Step::Older => {}
                Step::Grew(usage) => growth.usage += usage,
                Step::BeganAnew => {
                    growth.usage += usage;
                    growth.began_anew |= set == CounterSet::Standard;
                }
            }
        }
        let billed_ahead = self.billed_ahead;
        self.billed_ahead = billed_ahead.growth_over(growth.usage);
        Growth { usage: growth.usage.growth_over(billed_ahead), ..growth }
    }

    /// Queues and the standard counters count the same traffic, so only one of the two kinds is kept.
    fn follow_kind_of(&mut self, readings: &[CounterReading]) {
        let is_queue = |set: CounterSet| matches!(set, CounterSet::Queue(_));
        let kinds = readings.first().zip(self.baselines.first());
        if kinds.is_some_and(|(new, (old, _))| is_queue(new.set) != is_queue(*old)) {
            self.billed_ahead += self.total();
            self.baselines.clear();
        }
    }

    fn baseline(&mut self, set: CounterSet) -> Option<&mut Usage> {
        if self.baselines.iter().all(|(own, _)| *own != set) && self.baselines.len() < MAX_SETS {
            self.baselines.reserve_exact(1);
            self.baselines.push((set, Usage::default()));
        }
        self.baselines.iter_mut().find(|(own, _)| *own == set).map(|(_, usage)| usage)
    }
}

fn total(readings: &[CounterReading]) -> Usage {
    sum(readings.iter().map(|reading| reading.usage))
}

fn sum(parts: impl Iterator<Item = Usage>) -> Usage {
    let mut sum = Usage::default();
    for part in parts {
        sum += part;
    }
    sum
}

/// A baseline counts on past 32 bits where its readings do not.
fn is_same(one: Usage, other: Usage) -> bool {
    let low_words = |usage: Usage| [usage.upload.octets % WRAP, usage.download.octets % WRAP];
    low_words(one) == low_words(other)
}

storable_struct!(NasCounters => state::NasCounters { baselines, age, billed_ahead, replay_of });
storable_enum!(CounterSet => state::CounterSet { Standard, Ipv6, Queue(number) });
