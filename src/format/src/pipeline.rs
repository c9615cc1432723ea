//! `pipeline.db`: its one [`Manifest`], and the values in its key-value tables. A map is a list of pairs.
//!
//! Format 2 has added to the end of three of them. Where that is missing, the value is of format 1.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::events::{Boundary, Gap};
use crate::records::{Schema, Value};
use crate::traffic::Level;
use crate::{Groups, Name, RatedUsage, Usage};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub stages: Stages,
    pub queues: Queues,
}

/// It follows the [`Manifest`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ManifestEnd {
    /// Cycles that have ended at a boundary which is still open, each with the time of that.
    pub waiting: Vec<(u64, Cycle)>,
    pub statements: Statements,
    /// The last batch that a period's records have gone into.
    pub period_batch: i64,
    /// From when to when traffic slices were turned off.
    pub slices_off: Vec<(u32, u32)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Statements {
    pub length: PeriodLength,
    pub start_day: u8,
    /// Usage from before this has been summed up without statements.
    pub since: u32,
    pub closed_until: u32,
    pub closing: Vec<ClosingPeriod>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum PeriodLength {
    PartOfDay(Duration),
    Day,
    Week,
    Month,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClosingPeriod {
    pub boundary: Boundary,
    pub gaps: Vec<Gap>,
    pub closed: LogPosition,
    pub after: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stages {
    pub position: u64,
    pub gateway: String,
    pub top_count: u64,
    pub cycles: Cycles,
    pub buckets: Buckets,
    pub traffic: TrafficPeriods,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LogPosition {
    pub arrived: u32,
    pub row: u64,
    pub event: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cycles {
    pub newest: u64,
    pub last_cut: u32,
    pub open: Vec<Cycle>,
    pub closing: Vec<ClosingCycle>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cycle {
    pub id: u64,
    pub opened: LogPosition,
    pub start: u32,
    pub end: u32,
    pub period: (u32, u32),
    pub roles: Vec<Role>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClosingCycle {
    pub cycle: Cycle,
    pub arrived: u32,
    pub after: Option<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Role {
    Usage,
    Short,
    Long,
    Peak,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Buckets {
    pub layouts: Vec<(u64, BucketLayout)>,
    pub run: u32,
    pub shut_down: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BucketLayout {
    pub schema: Schema,
    pub keys: u64,
    pub open: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TrafficPeriods {
    pub open: Vec<((Level, u32), TrafficPeriod)>,
    pub opened: u64,
    pub anomalies: Anomalies,
    pub retention: [Duration; 4],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TrafficPeriod {
    pub end: u32,
    pub due: u32,
    pub parts: u8,
    pub opened: LogPosition,
    pub serial: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Anomalies {
    pub count: u64,
    pub last: u32,
    pub slices: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Queues {
    pub by_output: Vec<(String, Queue)>,
    pub latest: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Queue {
    pub waiting: u64,
    pub set_aside: u64,
    pub bytes: u64,
    pub written: u64,
    pub dropped: u64,
    /// Empty, or a [`CsvBookmark`].
    pub bookmark: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CsvBookmark {
    pub serial: u64,
    pub open: Vec<CsvFile>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CsvFile {
    pub path: PathBuf,
    pub final_name: String,
    pub kind: String,
    pub header: Vec<String>,
    pub opened: u32,
    pub bytes: u64,
    pub lines: u64,
}

/// In `Readings`, under the session's id.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LastReading {
    pub usage: Usage,
    pub groups: Groups,
    pub counted: u64,
    pub counted_groups: Vec<(Option<u16>, u64)>,
}

/// It follows a [`LastReading`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LastReadingEnd {
    pub free: Groups,
    /// By the time of the boundary that it passed after.
    pub later: Vec<(u64, RatedUsage)>,
}

/// A list of these follows a [`Subscriber`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OpenStatement {
    pub start: u32,
    pub end: u32,
    /// In the order in which they last had traffic.
    pub packages: Vec<(Option<Name>, RatedUsage)>,
}

/// In `Subscribers`, under the bytes of the user's name. `EscapedNames` has those that are not UTF-8 under their text.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subscriber {
    pub source: Option<String>,
    pub shares: Vec<Share>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Share {
    pub cycle: u64,
    pub package: Option<Name>,
    pub sessions: u64,
    pub groups: Vec<(Option<u16>, Tally)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub usage: Usage,
    pub sessions: u64,
}

/// In `Rankings`, under its [`Scope`]: the leaders by total, upload, download and sessions.
pub type Ranking = [Vec<Leader>; 4];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scope {
    pub package: Option<Name>,
    pub group: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Leader {
    pub user: Name,
    pub source: Option<String>,
    pub tally: Tally,
}

/// In `Buckets`, under the number of its layout and the values of its keys. `Deadlines` has no values: a key there is
/// the bucket's `run` and `due`, big-endian, and then its own key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bucket {
    pub opened: LogPosition,
    pub serial: u64,
    pub run: u32,
    pub due: u32,
    pub source: Option<String>,
    pub watched: Vec<Value>,
    pub sums: Vec<i128>,
    pub records: u64,
    pub has_warned: bool,
}

/// The key in `Traffic` of one part of an open period, whose value is its [`Cells`](crate::traffic::Cells).
pub fn traffic_key(level: &Level, start: u32, part: u8) -> Vec<u8> {
    [&crate::encode(level)[..], &start.to_be_bytes(), &[part]].concat()
}

/// The one row of the table `Clock`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClockHistory {
    pub uptime: crate::Uptime,
    pub passed: i64,
    /// Each is when it began, and the wall clock's offset from `passed`.
    pub stretches: Vec<(i64, i64)>,
}
