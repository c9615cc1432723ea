//! The one way in which a page says that something is wrong, missing or worth knowing.

use maud::{Markup, Render, html};
use storage::export::{Filter, Reader};
use types::{Stamp, plural};

use super::clock::Clock;
use super::pieces::{prose, sentence};
use crate::api::Failure;
use crate::api::wording::gap_cause;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tone {
    Plain,
    Ok,
    Degraded,
    Failing,
}

pub struct Notice {
    tone: Tone,
    title: Option<String>,
    body: Markup,
}

impl Tone {
    pub fn class(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Ok => "ok",
            Self::Degraded => "degraded",
            Self::Failing => "failing",
        }
    }
}

impl Notice {
    pub fn new(tone: Tone, body: impl Render) -> Self {
        Self { tone, title: None, body: body.render() }
    }

    pub fn titled(self, title: &str) -> Self {
        Self { title: Some(title.into()), ..self }
    }

    pub fn of_failure(failure: &Failure) -> Self {
        Self::new(Tone::Failing, prose(&sentence(&failure.to_string())))
    }

    /// If the filter's time touches any of the gaps.
    pub fn of_gaps(gaps: &[engine::GapView], Filter { from, to, .. }: &Filter, clock: &Clock) -> Option<Self> {
        let touches = |gap: &&engine::GapView| gap.touches(*from, *to);
        let last = gaps.iter().rfind(touches)?;
        let body = html! {
            "Usage may be missing: this time touches " (plural(gaps.iter().filter(touches).count(), "gap")) ". "
            (gap_cause(last.cause)) " from " (clock.time(last.from)) " to " (clock.time(last.to)) ". "
            code { "flowtally report gaps" } " lists all."
        };
        Some(Self::new(Tone::Degraded, body))
    }

    /// If what is shown from `from` on reaches past what `table` keeps. `what` is in it.
    pub fn of_retention(reader: &Reader, table: &str, what: &str, from: Option<Stamp>, clock: &Clock) -> Option<Self> {
        let limit = reader.kept(table).ok()?.limit_passed_by(from, clock.now)?;
        let body = html! { (what) " from before " (clock.time(limit)) " are no longer kept; see " code { "reports.retention" } "." };
        Some(Self::new(Tone::Plain, body))
    }
}

impl Render for Notice {
    fn render(&self) -> Markup {
        let role = if self.tone == Tone::Failing {
            "alert"
        } else if self.title.is_some() {
            "status"
        } else {
            "note"
        };
        html! {
            div class={ "notice " (self.tone.class()) } role=(role) {
                @if let Some(title) = &self.title { h2 { (title) } }
                (self.body)
            }
        }
    }
}
