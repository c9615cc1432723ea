//! The raw level: which subscriber address a flow belongs to, and the counters of each address.
//!
//! Receive threads sort flows into a [`Batch`] and add that to the [`Meters`]; the
//! engine drains them.

mod cell;
mod classify;
mod copies;
mod groups;
mod inbox;
mod later;
mod marks;
mod plain;
mod readings;
mod rules;
mod schedule;
mod spans;
mod subscriber;
mod table;
#[cfg(test)]
mod tests;
mod unread;

pub use cell::{Assignment, Holder, Overlap, RawMeter};
pub use classify::{Batch, Classifier, Detail, SingleCharge, Sorter, Verdict};
pub use copies::Copies;
pub use inbox::MAX_SINGLE_CHARGES;
pub use readings::{Reading, Readings};
pub use rules::{Circumstances, Rule, RuleSet, package_number};
pub use schedule::{Regrouping, RuleSchedule};
pub use table::Meters;
