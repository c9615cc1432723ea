//! Traffic slices: gathered until their time is over, made into records, and rolled up to hours, days and months.
//!
//! Records add up. Traffic that comes for a period that has closed opens it again, and gives further records.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use format::record_key::Identity;
use format::{Storable, pipeline as stored, storable_enum, storable_struct};
use serde::{Deserialize, Serialize};
use types::Stamp;
use utoipa::ToSchema;

use super::anomalies::{Anomalies, Threshold};
use super::stages::LogPosition;
use super::{Calendar, Column, KvStore, KvTable, Period, ReportError, Schema, StageContext, Type, Value};
use crate::traffic::{Cells, Labels, PackedCells, SLICE};

/// Seconds that a slice waits for flows which are still in an exporter's cache.
const HOLD: u32 = 300;
/// What a period gains is stored as a part of its own, until there are this many to merge.
const MAX_PARTS: u8 = 16;
/// An open period keeps this many times the keys that it will in the end.
const SPARE: usize = 4;
const MAX_TIMES_OFF: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    #[serde(rename = "5m")]
    Slice,
    Hour,
    Day,
    Month,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TrafficSettings {
    pub is_on: bool,
    pub max_keys: usize,
    pub anomalies: Option<Threshold>,
    /// How long the report database keeps each level; zero is for ever.
    pub retention: [Duration; 4],
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TrafficPeriods {
    open: BTreeMap<(Level, Stamp), OpenPeriod>,
    opened: u64,
    pub anomalies: Anomalies,
    /// As the settings last had it, for readers that have none.
    pub retention: [Duration; 4],
}

/// The times in which the settings had the slices off, which would otherwise look like outages. The last may not be over.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SlicesOff(pub Vec<Range<Stamp>>);

#[derive(Clone, Copy, Debug, PartialEq)]
struct OpenPeriod {
    end: Stamp,
    due: Stamp,
    parts: u8,
    /// These two tell its records from all others.
    position: LogPosition,
    serial: u64,
}

storable_enum!(Level => format::traffic::Level { Slice, Hour, Day, Month });
storable_struct!(TrafficPeriods => stored::TrafficPeriods { open, opened, anomalies, retention });
storable_struct!(OpenPeriod => stored::TrafficPeriod { end, due, parts, position as opened, serial });

impl Level {
    pub const ALL: [Self; 4] = [Self::Slice, Self::Hour, Self::Day, Self::Month];

    pub fn name(self) -> &'static str {
        ["5m", "hour", "day", "month"][self as usize]
    }

    pub fn schema(self) -> &'static Arc<Schema> {
        static SCHEMAS: LazyLock<[Arc<Schema>; 4]> = LazyLock::new(|| {
            let times = ["period_start", "period_end"].map(|name| Column::new(name, Type::Time));
            let keys = ["customer", "peer", "application", "net"].map(|name| Column::new(name, Type::Text));
            let sums = ["in_octets", "out_octets"].map(|name| Column::new(name, Type::Amount));
            let columns = [&times[..], &keys, &sums].concat();
            Level::ALL
                .map(|own| Schema::new(&format!("traffic_{}", own.name()), columns.clone(), &["period_start"], None))
        });
        &SCHEMAS[self as usize]
    }

    /// The start and the end of its period around `instant`.
    pub fn around(self, calendar: &Calendar, instant: Stamp) -> (Stamp, Stamp) {
        let start = instant.0 - instant.0 % SLICE;
        match self {
            Self::Slice => (Stamp(start), Stamp(start.saturating_add(SLICE))),
            Self::Hour => calendar.around(Period::PartOfDay(Duration::from_secs(3600)), instant),
            Self::Day => calendar.around(Period::Day, instant),
            Self::Month => calendar.around(Period::Month, instant),
        }
    }

    pub fn coarser(self) -> Option<Self> {
        Self::ALL.get(self as usize + 1).copied()
    }

    pub fn finer(self) -> Option<Self> {
        Self::ALL.get((self as usize).checked_sub(1)?).copied()
    }
}

impl SlicesOff {
    const NOT_OVER: Stamp = Stamp(u32::MAX);

    pub fn are_on(&self) -> bool {
        self.0.last().is_none_or(|last| last.end != Self::NOT_OVER)
    }

    pub fn switch(&mut self, on: bool, now: Stamp) {
        match (self.are_on(), on, self.0.last_mut()) {
            (true, false, _) => self.0.push(now..Self::NOT_OVER),
            (false, true, Some(last)) => last.end = now,
            _ => {}
        }
        self.0.drain(..self.0.len().saturating_sub(MAX_TIMES_OFF));
    }
}

impl TrafficPeriods {
    pub(super) fn add(
        &mut self,
        (level, instant): (Level, Stamp),
        cells: &PackedCells,
        position: LogPosition,
        context: &mut StageContext<'_>,
    ) -> Result<(), ReportError> {
        let (start, end) = level.around(&context.settings.calendar, instant);
        let open = self.open.entry((level, start)).or_insert_with(|| {
            self.opened += 1;
            // A coarser period waits for the last of the finer ones.
            let due = Stamp(end.max(position.arrived).0.saturating_add(HOLD + level as u32));
            OpenPeriod { end, due, parts: 0, position, serial: self.opened }
        });
        context.kv.put(KvTable::Traffic, &key(level, start, open.parts), cells)?;
        open.parts += 1;
        if open.parts == MAX_PARTS {
            let merged = take(context.kv, level, start, MAX_PARTS, SPARE * context.settings.traffic.max_keys)?;
            context.kv.put(KvTable::Traffic, &key(level, start, 0), &merged)?;
            open.parts = 1;
        }
        Ok(())
    }

    /// Closes the periods that are due at `position`, and those that a wrong clock has opened; or all.
    pub(super) fn close(
        &mut self,
        all: bool,
        position: LogPosition,
        context: &mut StageContext<'_>,
    ) -> Result<(), ReportError> {
        let settings = context.settings;
        self.retention = settings.traffic.retention;
        let is_in_future = |start: Stamp| position.arrived.0.saturating_add(HOLD) < start.0;
        let next = |own: &Self| {
            let mut open = own.open.iter().map(|(key, open)| (*key, *open));
            open.find(|((_, start), open)| all || open.due <= position.arrived || is_in_future(*start))
        };
        while let Some(((level, start), open)) = next(self) {
            self.open.remove(&(level, start));
            let cells = take(context.kv, level, start, open.parts, settings.traffic.max_keys)?;
            for (index, (key, volume)) in cells.cells().iter().enumerate() {
                let names =
                    [cells.name(key.customer), &key.peer.to_string(), cells.name(key.application), key.net.name()];
                let values = ([start, open.end].map(Value::Time).into_iter())
                    .chain(names.map(|name| Value::Text(name.into())))
                    .chain([volume.inbound, volume.outbound].map(|octets| Value::Integer(octets.into())));
                let source = Some(cells.name(key.source).into());
                let identity = Identity::Traffic { serial: open.serial, index: index as u64 };
                let origin = open.position.origin(&settings.gateway, source, position.arrived, identity);
                context.batches.add(level.schema(), None, &origin.after(values));
            }
            // One that only a long flow has reached back into says nothing of its time.
            if level == Level::Slice
                && !all
                && !is_in_future(start)
                && open.position.arrived.0 < open.end.0.saturating_add(HOLD)
            {
                self.anomalies.detect(start, &cells, position, context)?;
            }
            if let Some(coarser) = level.coarser() {
                self.add((coarser, start), &cells, position, context)?;
            }
        }
        Ok(())
    }

    /// Gives `each` what the periods that are `wanted` hold and no record has yet.
    pub fn each_open(
        &self,
        kv: &dyn KvStore,
        wanted: impl Fn(Level, Stamp) -> bool,
        mut each: impl FnMut(Stamp, &PackedCells) -> Result<(), ReportError>,
    ) -> Result<(), ReportError> {
        for (&(level, start), open) in self.open.iter().filter(|((level, start), _)| wanted(*level, *start)) {
            for part in 0..open.parts {
                each(start, &kv.get(KvTable::Traffic, &key(level, start, part))?.unwrap_or_default())?;
            }
        }
        Ok(())
    }
}

/// Takes a period's parts out of their table, as one.
fn take(kv: &dyn KvStore, level: Level, start: Stamp, parts: u8, max_keys: usize) -> Result<PackedCells, ReportError> {
    let mut cells = Cells::default();
    let mut labels = Labels::default();
    for key in (0..parts).map(|part| key(level, start, part)) {
        cells.absorb(&kv.get(KvTable::Traffic, &key)?.unwrap_or_default(), &mut labels);
        kv.remove(KvTable::Traffic, &key)?;
    }
    Ok(cells.trimmed(max_keys).pack(&labels))
}

fn key(level: Level, start: Stamp, part: u8) -> Vec<u8> {
    stored::traffic_key(&level.to_stored(), start.0, part)
}
