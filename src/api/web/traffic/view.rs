//! What the traffic page's address says: the time, the selection, and what the chart is stacked by.

use analytics::report::{Level, ReportError};
use maud::{Markup, html};
use serde::Deserialize;
use storage::export::Filter;
use storage::export::traffic::{Dimension, TrafficQuery, TrafficTables};
use types::Stamp;

use crate::api::web::clock::{Clock, DAY};
use crate::api::web::frame::Section;
use crate::api::web::pieces::{choices, link, text};
use crate::api::web::time_range::{Last, RangeControls, TimeRange};

pub const DIMENSIONS: [(Dimension, &str); 4] = [
    (Dimension::Application, "Application"),
    (Dimension::Customer, "Customer"),
    (Dimension::Peer, "Peer"),
    (Dimension::Net, "Net"),
];
/// The finest level that has no more steps than this draws the chart.
const MAX_STEPS: u32 = 800;

#[derive(Clone, Default, Deserialize)]
pub struct View {
    #[serde(flatten)]
    pub times: TimeRange,
    pub step: Option<Level>,
    pub stack: Option<Dimension>,
    pub customer: Option<String>,
    pub peer: Option<String>,
    pub application: Option<String>,
    pub net: Option<String>,
}

impl View {
    pub fn question(&self, tables: &dyn TrafficTables, clock: &Clock) -> Result<TrafficQuery, ReportError> {
        let Filter { from, to, .. } =
            self.times.resolve(Last::Day, clock).map_err(|cause| ReportError(cause.to_string()))?;
        let start = from.unwrap_or_default();
        let end = to.unwrap_or(Stamp(clock.now.0.saturating_add(1)));
        let fits = |(level, seconds): &(Level, u32)| {
            (end.0 - start.0) / seconds <= MAX_STEPS && tables.kept_from(*level, clock.now) <= start
        };
        let finest = [(Level::Slice, 300), (Level::Hour, 3600), (Level::Day, DAY)].into_iter().find(fits);
        Ok(TrafficQuery {
            times: start..end,
            by: vec![self.stack()],
            only: self.selection().into_iter().map(|(dimension, name)| (dimension, dimension.value(name))).collect(),
            step: self.step.or(finest.map(|(level, _)| level)).or(Some(Level::Month)),
        })
    }

    /// Without a choice it is the first dimension that is not down to one value.
    pub fn stack(&self) -> Dimension {
        let open = DIMENSIONS.into_iter().map(|(own, _)| own).find(|own| self.chosen(*own).is_none());
        self.stack.or(open).unwrap_or(Dimension::Application)
    }

    pub fn selection(&self) -> Vec<(Dimension, &str)> {
        DIMENSIONS.into_iter().filter_map(|(own, _)| Some((own, self.chosen(own)?))).collect()
    }

    /// The page that has only this name. `other` is many.
    pub fn deeper(&self, dimension: Dimension, name: &str) -> Option<String> {
        (name != "other").then(|| self.narrowed(dimension, Some(name)).chart_href())
    }

    pub fn narrowed(&self, dimension: Dimension, name: Option<&str>) -> Self {
        let mut view = Self { stack: self.stack.filter(|own| *own != dimension), ..self.clone() };
        let name = name.map(String::from);
        match dimension {
            Dimension::Customer => view.customer = name,
            Dimension::Peer => view.peer = name,
            Dimension::Application => view.application = name,
            Dimension::Net => view.net = name,
            Dimension::Source | Dimension::Gateway => {}
        }
        view
    }

    pub fn href(&self, path: &str) -> String {
        let step = self.step.map(|step| ("step", step.name().to_string()));
        link(path, self.times.parameters().into_iter().chain(step).chain(self.other_parameters()))
    }

    /// The chart has the focus there, so that the keys go on from where they were.
    pub fn chart_href(&self) -> String {
        self.href(Section::Traffic.path()) + "#plot"
    }

    pub fn controls(&self, shown: Option<&Filter>, clock: &Clock) -> Markup {
        let offered = &[Last::Day, Last::Week, Last::Month, Last::Year];
        let range = RangeControls { path: Section::Traffic.path(), kept: self.other_parameters(), offered };
        let stacks = DIMENSIONS
            .map(|(own, name)| (name, Self { stack: Some(own), ..self.clone() }.chart_href(), own == self.stack()));
        html! {
            .controls { (range.render(&self.times, shown, clock)) (choices("Stack by", stacks)) }
            @if !self.selection().is_empty() {
                nav.filters aria-label="Selection" {
                    span { "Only" }
                    @for (dimension, name) in self.selection() {
                        a href=(self.narrowed(dimension, None).chart_href()) title="Remove this selection" {
                            (dimension.name()) " " b { (text(name)) } span aria-hidden="true" { " ✕" }
                        }
                    }
                }
            }
        }
    }

    fn chosen(&self, dimension: Dimension) -> Option<&str> {
        match dimension {
            Dimension::Customer => self.customer.as_deref(),
            Dimension::Peer => self.peer.as_deref(),
            Dimension::Application => self.application.as_deref(),
            Dimension::Net => self.net.as_deref(),
            Dimension::Source | Dimension::Gateway => None,
        }
    }

    fn other_parameters(&self) -> Vec<(&'static str, String)> {
        let stack = self.stack.map(|own| ("stack", own.name().into()));
        stack.into_iter().chain(self.selection().into_iter().map(|(own, name)| (own.name(), name.into()))).collect()
    }
}
