//! Questions about traffic. Each stretch of a range is answered from the coarsest records that fit into it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::str::FromStr;

use analytics::report::{Calendar, Level, ReportError};
use analytics::traffic::{SLICE, Volume};
use format::{cluster as stored, storable_enum, storable_struct};
use serde::{Deserialize, Serialize};
use types::Stamp;
use utoipa::ToSchema;

/// A quarter of a year in slices.
const MAX_STEPS: usize = 27_000;
/// Steps times rows.
const MAX_FIGURES: usize = 10_000_000;
const MAX_ROWS: usize = 500_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Dimension {
    Customer,
    #[serde(alias = "as")]
    Peer,
    Application,
    Net,
    Source,
    Gateway,
}

#[derive(Clone, Debug)]
pub struct TrafficQuery {
    pub times: Range<Stamp>,
    pub by: Vec<Dimension>,
    pub only: Vec<(Dimension, String)>,
    /// Without it, the range is one step.
    pub step: Option<Level>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Series {
    /// Each step's start, and then the end of the last. They are the question's times, widened to whole periods.
    pub edges: Vec<Stamp>,
    /// By the values of the question's dimensions, a volume for each step.
    pub rows: BTreeMap<Vec<String>, Vec<Volume>>,
}

storable_enum!(Dimension => stored::Dimension { Customer, Peer, Application, Net, Source, Gateway });
storable_struct!(TrafficQuery => stored::TrafficQuery { times, by, only, step });
storable_struct!(Series => stored::Series { edges, rows });

/// Where the records are.
pub trait TrafficTables {
    /// The time before which a level's records may have been purged.
    fn kept_from(&self, level: Level, now: Stamp) -> Stamp;

    /// The time up to which every level has all that the slices have.
    fn rolled_up_to(&self, now: Stamp) -> Stamp;

    /// Gives `each` what the level has within the question's times, as a time, the dimensions' values and a volume.
    fn sums(&mut self, level: Level, question: &TrafficQuery, each: Sums<'_>) -> Result<(), ReportError>;
}

pub type Sums<'a> = &'a mut dyn FnMut(Stamp, Vec<String>, Volume) -> Result<(), ReportError>;

impl Dimension {
    pub const ALL: [Self; 6] = [Self::Customer, Self::Peer, Self::Application, Self::Net, Self::Source, Self::Gateway];

    /// That of its column.
    pub fn name(self) -> &'static str {
        ["customer", "peer", "application", "net", "source", "gateway"][self as usize]
    }

    /// A value as the records have it.
    pub fn value(self, typed: &str) -> String {
        let number = typed.trim_start_matches(['A', 'a', 'S', 's', ' ']).parse::<u32>().ok();
        number.filter(|_| self == Self::Peer).map_or_else(|| typed.into(), |number| format!("AS{number}"))
    }
}

impl FromStr for Dimension {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = match text.trim() {
            "as" | "AS" => "peer",
            "app" => "application",
            name => name,
        };
        let unknown = || format!("{text:?} is not one of {}", Self::ALL.map(Self::name).join(", "));
        Self::ALL.into_iter().find(|own| own.name() == name).ok_or_else(unknown)
    }
}

impl TrafficQuery {
    pub fn answer(
        &self,
        tables: &mut dyn TrafficTables,
        calendar: &Calendar,
        now: Stamp,
    ) -> Result<Series, ReportError> {
        let edges = self.edges(tables, calendar, now)?;
        let mut rows = BTreeMap::<Vec<String>, Vec<Volume>>::new();
        let steps = edges.len() - 1;
        let most = MAX_ROWS.min(MAX_FIGURES / steps);
        let mut add = |time: Stamp, names: Vec<String>, volume: Volume| {
            if rows.len() >= most && !rows.contains_key(&names) {
                return Err(ReportError(format!(
                    "the answer has more than {most} rows; group by less, or select more"
                )));
            }
            let step = edges.partition_point(|edge| *edge <= time).clamp(1, steps) - 1;
            rows.entry(names).or_insert_with(|| vec![Volume::default(); steps])[step] += volume;
            Ok(())
        };
        let mut left = vec![(self.step.unwrap_or(Level::Month), edges[0]..edges[steps])];
        let rolled_up = tables.rolled_up_to(now);
        while let Some((level, times)) = left.pop() {
            let mut whole = times.clone();
            if let Some(finer) = level.finer() {
                whole = up(level, calendar, times.start)..level.around(calendar, times.end.min(rolled_up)).0;
                let rest =
                    if whole.is_empty() { vec![times] } else { vec![times.start..whole.start, whole.end..times.end] };
                left.extend(rest.into_iter().filter(|rest| !rest.is_empty()).map(|rest| (finer, rest)));
            }
            if !whole.is_empty() {
                tables.sums(level, &Self { times: whole, ..self.clone() }, &mut add)?;
            }
        }
        Ok(Series { edges, rows })
    }

    /// `place` writes the parameter with this number, from 1, of a time or else of a text. The times come first.
    pub(super) fn sql(
        &self,
        table: &str,
        seconds: &str,
        place: impl Fn(usize, bool) -> String,
    ) -> (Vec<String>, String) {
        let keys: Vec<&str> =
            self.step.map(|_| "period_start").into_iter().chain(self.by.iter().map(|own| own.name())).collect();
        let conditions = self
            .only
            .iter()
            .zip(3..)
            .map(|((own, _), number)| format!(" AND {} = {}", own.name(), place(number, false)));
        let mut rest =
            format!("FROM {table} WHERE period_start >= {} AND period_start < {}", place(1, true), place(2, true));
        rest.extend(conditions);
        rest += &if keys.is_empty() { " HAVING count(*) > 0".into() } else { format!(" GROUP BY {}", keys.join(", ")) };
        let first = [if self.step.is_some() { seconds } else { "0" }, "sum(in_octets)", "sum(out_octets)"];
        (first.into_iter().chain(self.by.iter().map(|own| own.name())).map(String::from).collect(), rest)
    }

    /// An end of the range that the finer levels no longer reach is moved out to a period that a coarser one has.
    fn edges(&self, tables: &dyn TrafficTables, calendar: &Calendar, now: Stamp) -> Result<Vec<Stamp>, ReportError> {
        let Range { start, end } = self.times;
        let Some(step) = self.step else {
            let finest = |edge: Stamp| {
                let reaches = |own: &Level| {
                    own.coarser().is_none_or(|next| tables.kept_from(*own, now) <= next.around(calendar, edge).0)
                };
                Level::ALL.into_iter().find(reaches).unwrap_or(Level::Month)
            };
            return Ok(vec![finest(start).around(calendar, start).0, up(finest(end), calendar, end)]);
        };
        let mut edges = vec![step.around(calendar, start).0];
        let kept = tables.kept_from(step, now);
        if start < kept {
            let name = &step.schema().name;
            let kept = calendar.0.to_datetime(kept.into()).strftime("%Y-%m-%d %H:%M");
            return Err(ReportError(format!("{name} is kept only from {kept}; take a longer step, or a later time")));
        }
        while let Some(&last) = edges.last().filter(|last| **last < end && **last <= now || edges.len() == 1) {
            if edges.len() > MAX_STEPS {
                let name = step.name();
                return Err(ReportError(format!(
                    "that is more than {MAX_STEPS} steps of {name}; take a longer step, or less time"
                )));
            }
            edges.push(step.around(calendar, last).1);
        }
        Ok(edges)
    }
}

impl Series {
    /// Each row's sum, the largest first.
    pub fn totals(&self) -> Vec<(&[String], Volume)> {
        let mut totals: Vec<(&[String], Volume)> =
            self.rows.iter().map(|(names, steps)| (&names[..], sum(steps))).collect();
        totals.sort_by_key(|(_, volume)| std::cmp::Reverse(volume.total()));
        totals
    }
}

pub fn sum(steps: &[Volume]) -> Volume {
    let mut sum = Volume::default();
    for volume in steps {
        sum += *volume;
    }
    sum
}

/// The highest rates in and out, in bits a second, once the highest 5% of the slices are left out.
pub fn percentile_95(slices: &[Volume]) -> [u64; 2] {
    let directions: [fn(&Volume) -> u64; 2] = [|volume| volume.inbound, |volume| volume.outbound];
    directions.map(|direction| {
        let mut octets: Vec<u64> = slices.iter().map(direction).collect();
        octets.sort_unstable_by(|a, b| b.cmp(a));
        octets.get(slices.len() / 20).map_or(0, |octets| octets.saturating_mul(8) / u64::from(SLICE))
    })
}

/// The first start of a period from `instant` on.
fn up(level: Level, calendar: &Calendar, instant: Stamp) -> Stamp {
    let (start, end) = level.around(calendar, instant);
    if start == instant { start } else { end }
}
