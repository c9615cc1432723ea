//! The raw level: which subscriber address a flow belongs to, and the counters of each address.
//!
//! Receive threads sort flows into a [`Batch`] and add that to the [`Meters`]; the
//! engine drains them.

mod address_map;
mod cell;
mod classify;
mod copies;
mod marks;
mod pages;
mod plain;
mod prefetch;
mod readings;
mod rules;
mod spans;
mod subscriber;
mod table;
#[cfg(test)]
mod tests;
mod unread;

pub use address_map::AddressMap;
pub use cell::{Assignment, Holder, Overlap, RawMeter};
pub use classify::{Batch, Classifier, Detail, SingleCharge, Sorter, Verdict};
pub use copies::Copies;
pub use pages::Packed;
pub use readings::{Reading, Readings};
pub use rules::{Rule, RuleSet};
pub use table::{MAX_SINGLE_CHARGES, Meters};
