//! The usage that nobody held, by meter and with its times, for a later claim to take. It is booked as `no_session`.

use std::ops::Bound;
use std::time::Duration;

use format::state::{self, Change};
use format::{Damaged, Storable};
use types::{ExporterId, MeterKey, Octets, Prefix, Time};

use crate::journal::{Journaled, Row, StoredEntry};
use crate::portion::{Portion, Timeline};
use crate::recent::RecentMap;

/// From its last traffic: long enough to be noticed at the end of the next month.
const KEEP: Duration = Duration::from_secs(62 * 86_400);

#[derive(Default)]
pub struct UnheldUsage {
    meters: RecentMap<MeterKey, Unheld>,
    /// A scan adds to many meters all the time, so only what it adds is written.
    unsaved: Row,
}

#[derive(Clone, Default)]
pub struct Unheld {
    pub timeline: Timeline,
    /// Only an operator may claim what passed before this, since the holders until then are no longer known.
    pub sealed_until: Time,
}

impl UnheldUsage {
    pub fn within(&self, prefix: Prefix) -> impl Iterator<Item = (&MeterKey, &Unheld)> {
        self.meters.range(MeterKey::within(prefix))
    }

    pub fn after(&self, key: Option<MeterKey>) -> impl Iterator<Item = (&MeterKey, &Unheld)> {
        self.meters.range((key.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
    }

    pub fn octets_within(&self, prefix: Prefix) -> Octets {
        self.within(prefix).flat_map(|(_, unheld)| unheld.timeline.iter()).map(|portion| portion.usage.octets()).sum()
    }

    pub fn add(&mut self, portion: Portion, now: Time) {
        let sealed_until = self.meters.get(&portion.key).map_or(Time::ZERO, |unheld| unheld.sealed_until);
        self.unsaved.push(&change(portion.key, [&portion].into_iter(), true, sealed_until, now.millis()));
        self.add_saved(portion, sealed_until, now);
    }

    pub fn replace(&mut self, key: MeterKey, rest: Unheld, now: Time) {
        self.unsaved.push(&rest.change(&key, now.millis()));
        if rest.timeline.len() == 0 {
            self.meters.remove_saved(&key);
        } else {
            self.meters.put_saved(key, rest, now);
        }
    }

    pub fn seal_before(&mut self, prefix: Prefix, time: Time, now: Time) {
        let has_older = |(_, own): &(&MeterKey, &Unheld)| own.timeline.iter().any(|portion| portion.start < time);
        let older = self.within(prefix).filter(has_older).map(|(key, unheld)| (*key, unheld.clone()));
        for (key, unheld) in older.collect::<Vec<_>>() {
            self.replace(key, Unheld { sealed_until: unheld.sealed_until.max(time), ..unheld }, now);
        }
    }

    pub fn expire(&mut self, now: Time, most: usize) {
        while let Some((key, at, _)) = self.meters.expire(now, KEEP, most) {
            self.unsaved.push(&Unheld::default().change(&key, at.millis()));
        }
    }

    pub fn restore(
        &mut self,
        key: MeterKey,
        stored: Vec<state::UnheldUsage>,
        is_added: bool,
        sealed_until: Time,
        at: Time,
    ) -> Result<(), Damaged> {
        if !is_added {
            self.meters.remove_saved(&key);
        }
        for state::UnheldUsage { exporter, start, end, usage, groups } in stored {
            if end < start {
                return Err(Damaged(format!("usage of {} ends before it begins", key.prefix())));
            }
            let [start, end] = [start, end].map(Time::from_millis);
            let exporter = ExporterId::from_stored(exporter)?;
            let portion = Portion { key, usage: usage.into(), groups: groups.into(), exporter, start, end };
            self.add_saved(portion, sealed_until, at);
        }
        Ok(())
    }

    pub fn has_unsaved(&self) -> bool {
        self.unsaved.len() > 0
    }

    fn add_saved(&mut self, portion: Portion, sealed_until: Time, at: Time) {
        let key = portion.key;
        let mut timeline = self.meters.remove_saved(&key).unwrap_or_default().timeline;
        timeline.add(portion, Timeline::MAX_PORTIONS);
        self.meters.put_saved(key, Unheld { timeline, sealed_until }, at);
    }
}

impl Journaled for UnheldUsage {
    fn save_changes(&mut self, row: &mut Row, _now: Time) {
        row.append(&mut self.unsaved);
    }

    fn begin_checkpoint(&mut self) {
        self.meters.begin_checkpoint();
    }

    fn continue_checkpoint(&mut self, row: &mut Row, up_to: usize) -> bool {
        self.meters.continue_checkpoint(row, up_to)
    }
}

impl StoredEntry<MeterKey> for Unheld {
    fn change(&self, key: &MeterKey, at: u64) -> Change {
        change(*key, self.timeline.iter(), false, self.sealed_until, at)
    }
}

fn change<'a>(
    key: MeterKey,
    portions: impl Iterator<Item = &'a Portion>,
    is_added: bool,
    sealed_until: Time,
    at: u64,
) -> Change {
    let stored = |portion: &Portion| state::UnheldUsage {
        exporter: portion.exporter.to_stored(),
        start: portion.start.millis(),
        end: portion.end.millis(),
        usage: portion.usage.into(),
        groups: portion.groups.to_stored(),
    };
    let sealed_until = sealed_until.millis();
    Change::Unheld { meter: key.to_stored(), at, is_added, sealed_until, usage: portions.map(stored).collect() }
}
