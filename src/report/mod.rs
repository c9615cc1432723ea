//! Records and reports: what the engine logs about usage, and the stages that turn that log into records.

mod calendar;
mod event;

pub use calendar::{Calendar, Period};
pub use event::{Event, Feed, Finished, FlowEvent, FlowField, Held, RawRecord, RawValue, Reading, Row};
