//! Records and reports: what the engine logs about usage, and the stages that turn that log into records.
//!
//! [`Stages`] take the log a row at a time, keep what they must remember on [`KvStore`], and put their records into
//! [`Batches`], by route. All of it follows from the log alone, so the same log gives the same records and keys.
//!
//! A new kind of record is a `record!` in [`kinds`], and a stage that emits it. Outputs need no change.

mod aggregation;
mod anomalies;
mod batch;
mod buckets;
mod calendar;
mod cycles;
mod error;
mod event;
mod formula;
mod growth;
mod kinds;
mod kv_store;
mod ranking;
mod raw;
mod record;
mod routes;
mod stages;
mod statements;
mod subscribers;
mod traffic;
mod when;

pub use aggregation::{Aggregation, Extra, Input, Label, OnChange, Sum};
pub use anomalies::Threshold;
pub use batch::{Batch, Batches, QueuedBatch};
pub use calendar::{BillingPeriods, Calendar, Period};
pub use cycles::{Cycle, Role};
pub use error::ReportError;
pub use event::{
    Boundary, Dating, Event, EventRow, Finished, FlowEvent, FlowField, Gap, Held, LaterUsage, QuotaChange, QuotaEvent,
    RawRecord, Reading, ReadingSchedule,
};
pub use formula::Formula;
pub use kinds::{
    AnomalyRecord, HoldingRecord, QuotaRecord, SessionRecord, StatementRecord, TopRecord, TotalRecord, UsageRecord,
    built_in,
};
pub use kv_store::{KvStore, KvTable};
pub use ranking::{Metric, Scope};
pub use raw::RawKinds;
pub use record::{Column, Origin, Record, Schema, Type, Value};
pub use routes::Route;
pub use stages::{Settings, StageContext, Stages};
pub use statements::{PackageUsage, StatementGap, gaps_touching};
pub use traffic::{Level, TrafficSettings};
pub use when::When;
