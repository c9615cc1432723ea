//! The one way to choose a time: the last day, week and so on, or two typed ends.

use std::ops::Range;

use maud::{Markup, html};
use serde::Deserialize;
use storage::export::Filter;
use types::Stamp;

use super::clock::{Clock, DAY, exact};
use super::pieces::{choices, link};
use crate::api::Failure;

pub const DATE: &str = "%Y-%m-%d";
pub const DATE_AND_TIME: &str = "%Y-%m-%dT%H:%M";

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Last {
    Day,
    Week,
    Month,
    Year,
    All,
}

/// A part of a page's address.
#[derive(Clone, Default, Deserialize)]
pub struct TimeRange {
    range: Option<Last>,
    from: Option<String>,
    to: Option<String>,
}

/// The controls on a page.
pub struct RangeControls<'a> {
    pub path: &'a str,
    /// The page's other parameters.
    pub kept: Vec<(&'a str, String)>,
    /// The first is the default.
    pub offered: &'a [Last],
}

impl Last {
    fn name(self) -> &'static str {
        ["Day", "Week", "Month", "Year", "All"][self as usize]
    }

    fn seconds(self) -> Option<u32> {
        [Some(DAY), Some(7 * DAY), Some(30 * DAY), Some(365 * DAY), None][self as usize]
    }
}

impl TimeRange {
    pub fn between(times: &Range<Stamp>) -> Self {
        Self { range: None, from: Some(exact(times.start)), to: Some(exact(times.end)) }
    }

    /// A typed day or month counts in full.
    pub fn resolve(&self, default: Last, clock: &Clock) -> Result<Filter, Failure> {
        let to = typed(&self.to).map(|text| clock.parse(text)).transpose()?.map(|when| when.end);
        let end = to.unwrap_or(Stamp(clock.now.0.saturating_add(1)));
        let from = match typed(&self.from) {
            Some(text) => Some(clock.parse(text)?.start),
            None => self.range.unwrap_or(default).seconds().map(|seconds| Stamp(end.0.saturating_sub(seconds))),
        };
        if from.is_some_and(|from| from >= end) {
            return Err(Failure::invalid("the range must begin before it ends, and before now"));
        }
        Ok(Filter { from, to, ..Filter::default() })
    }

    pub fn parameters(&self) -> Vec<(&'static str, String)> {
        let range = self.range.map(|last| last.name().to_lowercase());
        let all = [("range", range), ("from", self.from.clone()), ("to", self.to.clone())];
        all.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }
}

impl RangeControls<'_> {
    /// The fields hold the time that is `shown`, or else what was typed, so that it can be corrected.
    pub fn render(&self, chosen: &TimeRange, shown: Option<&Filter>, clock: &Clock) -> Markup {
        let is_typed = typed(&chosen.from).or(typed(&chosen.to)).is_some();
        let current = chosen.range.or(self.offered.first().copied()).filter(|_| !is_typed);
        let presets = self.offered.iter().map(|last| {
            let range = TimeRange { range: Some(*last), ..TimeRange::default() };
            let parameters = range.parameters().into_iter().chain(self.kept.clone());
            (last.name(), link(self.path, parameters), Some(*last) == current)
        });
        let value = |stamp: Option<Stamp>, text: &Option<String>| {
            stamp.map(|stamp| clock.format(stamp, DATE_AND_TIME)).or(text.clone()).unwrap_or_default()
        };
        let from = time_field("From", "from", &value(shown.and_then(|own| own.from), &chosen.from));
        let to = time_field("to", "to", &value(shown.and_then(|own| own.to), &chosen.to));
        html! { (choices("Last", presets)) (time_form(self.path, &self.kept, html! { (from) (to) })) }
    }
}

/// Without `autocomplete="off"`, a browser that goes back would put the later page's times into its fields.
pub fn time_form(path: &str, kept: &[(&str, String)], fields: Markup) -> Markup {
    html! {
        form.range action=(path) autocomplete="off" {
            @for (name, value) in kept { input type="hidden" name=(name) value=(value); }
            (fields)
            button { "Show" }
        }
    }
}

/// The browser's picker, unless that could not hold the value.
pub fn time_field(label: &str, name: &str, value: &str) -> Markup {
    let kind = match (jiff::civil::DateTime::strptime(DATE_AND_TIME, value), jiff::civil::Date::strptime(DATE, value)) {
        (_, Ok(_)) => "date",
        (Err(_), _) if !value.is_empty() => "text",
        _ => "datetime-local",
    };
    html! { label { (label) input type=(kind) name=(name) value=(types::escaped(value)); } }
}

fn typed(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.trim().is_empty())
}
