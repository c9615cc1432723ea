//! The bands' colours. A name keeps its colour whatever the range and the selection are.

use analytics::report::Level;
use storage::export::Reader;
use storage::export::traffic::{Dimension, TrafficQuery};
use types::Stamp;

use crate::api::web::clock::{Clock, DAY};

/// The style sheet has this many for the largest names, then one for the rest, and then as many again for smaller names.
pub const COLOURS: usize = 9;
pub const OF_THE_REST: usize = COLOURS;

pub struct Colours {
    /// Of all traffic in the last month.
    largest: Vec<String>,
}

impl Colours {
    /// Without the month's traffic, every name counts as a smaller one.
    pub fn read(reader: &mut Reader, dimension: Dimension, clock: &Clock) -> Self {
        let first = Level::Day.around(&clock.calendar, Stamp(clock.now.0.saturating_sub(30 * DAY))).0;
        let month = TrafficQuery { times: first..clock.now, by: vec![dimension], only: Vec::new(), step: None };
        let month = reader.traffic(&month, &clock.calendar, clock.now).unwrap_or_default();
        let names = month.totals().into_iter().map(|(names, _)| names.concat());
        Self { largest: names.filter(|name| name != "other").take(COLOURS).collect() }
    }

    /// A smaller name's is picked by the name, and gives way only if the chart has `taken` it for another.
    pub fn of(&self, name: &str, taken: &[usize]) -> usize {
        let first = crc32fast::hash(name.as_bytes()) as usize % COLOURS;
        let mut smaller = (first..first + COLOURS).map(|index| OF_THE_REST + 1 + index % COLOURS);
        let own = self.largest.iter().position(|own| own == name);
        own.or_else(|| smaller.find(|colour| !taken.contains(colour))).unwrap_or(OF_THE_REST)
    }
}
