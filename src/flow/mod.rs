//! Flow export protocols, decoded into [`Flow`] records.

mod record;

pub use record::{Age, Counters, Counting, End, Flow, Orientation};
