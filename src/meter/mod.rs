//! The raw level: which subscriber address a flow belongs to, and the counters of each address.
//!
//! Receive threads sort flows into a [`Batch`] and add that to the [`Meters`]; the
//! engine drains them. The quantities that the levels above share are defined here too.

mod address_map;
mod books;
mod cell;
mod classify;
mod fresh;
mod groups;
mod marks;
mod name;
mod pages;
mod plain;
mod prefetch;
mod prefix;
mod room;
mod rules;
mod table;
#[cfg(test)]
mod tests;
mod time;
mod usage;
mod words;

pub use address_map::AddressMap;
pub use books::{Books, Octets, Unbilled};
pub use cell::{Hands, Holder, Overlap, RawMeter};
pub use classify::{
    Batch, Charge, Classifier, Detail, Item, Sorter, SourceId, SourceRules, Total, Verdict, flow_times,
};
pub use groups::{Groups, RatingGroup};
pub use name::{Name, escaped};
pub use pages::Packed;
pub use prefix::{Networks, PrefixTable, Unit, UnitSize, parse_prefix, show_prefix};
pub use room::make_room;
pub use rules::{Rule, RuleSet};
pub use table::{Meters, Reading};
pub use time::{Now, Stamp, Time};
pub use usage::{Traffic, Usage};
pub use words::{TIME_UNITS, count, plural, show_duration, show_rate, size, word};
