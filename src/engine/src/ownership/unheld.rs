//! The usage that nobody held, by meter and with its times, for a later claim to take. It is booked as `no_session`.

use std::time::Duration;

use format::state::{self, Change};
use format::{Damaged, Storable};
use types::{ExporterId, MeterKey, Prefix, Time};

use crate::journal::{Journaled, Row, StoredEntry};
use crate::portion::{Portion, Timeline};
use crate::recent::RecentMap;

const KEEP: Duration = Duration::from_secs(7 * 86_400);

#[derive(Default)]
pub struct UnheldUsage {
    meters: RecentMap<MeterKey, Timeline>,
    /// A scan adds to many meters all the time, so only what it adds is written.
    unsaved: Row,
}

impl UnheldUsage {
    pub fn within(&self, prefix: Prefix) -> impl Iterator<Item = (&MeterKey, &Timeline)> {
        self.meters.range(MeterKey::within(prefix))
    }

    pub fn add(&mut self, portion: Portion, now: Time) {
        self.unsaved.push(&change(portion.key, [&portion].into_iter(), true, now.millis()));
        self.add_saved(portion, now);
    }

    pub fn replace(&mut self, key: MeterKey, rest: Timeline, now: Time) {
        self.unsaved.push(&rest.change(&key, now.millis()));
        self.replace_saved(key, rest, now);
    }

    /// No claim may take what passed before `time`, since the holders until then are no longer known.
    pub fn forget_before(&mut self, prefix: Prefix, time: Time, now: Time) {
        let has_older = |(_, timeline): &(&MeterKey, &Timeline)| timeline.iter().any(|portion| portion.start < time);
        let older = self.within(prefix).filter(has_older).map(|(key, timeline)| (*key, timeline.clone()));
        for (key, mut timeline) in older.collect::<Vec<_>>() {
            timeline.take(&(Time::ZERO..time), |_| true);
            self.replace(key, timeline, now);
        }
    }

    pub fn expire(&mut self, now: Time, most: usize) {
        while let Some((key, at, _)) = self.meters.expire(now, KEEP, most) {
            self.unsaved.push(&Timeline::default().change(&key, at.millis()));
        }
    }

    pub fn restore(
        &mut self,
        key: MeterKey,
        stored: Vec<state::UnheldUsage>,
        is_added: bool,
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
            self.add_saved(portion, at);
        }
        Ok(())
    }

    pub fn has_unsaved(&self) -> bool {
        self.unsaved.len() > 0
    }

    fn add_saved(&mut self, portion: Portion, at: Time) {
        let key = portion.key;
        let mut timeline = self.meters.remove_saved(&key).unwrap_or_default();
        timeline.add(portion, Timeline::MAX_PORTIONS);
        self.meters.put_saved(key, timeline, at);
    }

    fn replace_saved(&mut self, key: MeterKey, timeline: Timeline, at: Time) {
        if timeline.len() == 0 {
            self.meters.remove_saved(&key);
        } else {
            self.meters.put_saved(key, timeline, at);
        }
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

impl StoredEntry<MeterKey> for Timeline {
    fn change(&self, key: &MeterKey, at: u64) -> Change {
        change(*key, self.iter(), false, at)
    }
}

fn change<'a>(key: MeterKey, portions: impl Iterator<Item = &'a Portion>, is_added: bool, at: u64) -> Change {
    let stored = |portion: &Portion| state::UnheldUsage {
        exporter: portion.exporter.to_stored(),
        start: portion.start.millis(),
        end: portion.end.millis(),
        usage: portion.usage.into(),
        groups: portion.groups.to_stored(),
    };
    Change::Unheld { meter: key.to_stored(), at, is_added, usage: portions.map(stored).collect() }
}
