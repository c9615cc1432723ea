//! A subscriber's page, on which a disputed bill is settled.

mod history;
mod present;
mod sessions;
mod statement;
mod usage;

use axum::extract::Query;
use axum::response::Response;
use engine::GapView;
use maud::{Markup, html};
use serde::Deserialize;
use types::Name;

use self::history::{History, Question};
use self::sessions::Sessions;
use super::download;
use super::frame::{self, Section};
use super::notice::{Notice, Tone};
use super::pieces::{link, text};
use super::viewer::Viewer;
use crate::api::Failure;
use crate::api::extract::Options;
use crate::api::search::{self, Presence};

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Choice {
    user: String,
    /// A month, a date or a time. Without it the period is that of `session`, or the latest.
    period: Option<String>,
    session: Option<String>,
    /// So many of the latest sessions are left out.
    skip: u16,
}

/// The gateway and its reports can each fail without the other.
struct Subscriber {
    presences: Result<Vec<Presence>, Failure>,
    history: Result<History, Failure>,
    gaps: Vec<GapView>,
}

pub async fn page(viewer: Viewer, choice: Options<Choice>) -> Response {
    let title = choice.as_ref().ok().map(|choice| choice.user.clone()).filter(|user| !user.is_empty());
    let content = async {
        let Query(choice) = choice?;
        Ok(Subscriber::read(&viewer, &choice).await?.render(&viewer, &choice))
    };
    frame::page(&viewer, Section::Search, title.as_deref().unwrap_or("Subscriber"), content.await)
}

/// The statement that the page shows.
pub async fn csv(viewer: Viewer, choice: Options<Choice>) -> Response {
    let download = async {
        let Query(choice) = choice?;
        let subscriber = Subscriber::read(&viewer, &choice).await?;
        if subscriber.is_unknown() {
            return Err(Failure::invalid(format!("the subscriber {} is unknown", choice.user)));
        }
        let is_behind = subscriber.is_behind();
        let history = subscriber.history?;
        if history.purged_statement.is_some() {
            return Err(Failure::invalid("that period's statement is no longer kept; see reports.retention"));
        }
        if history.is_closing_period || is_behind && !history.statement.closed {
            return Err(Failure::unavailable("the reports are behind, so the statement might lack usage; try again"));
        }
        Ok(statement::download(&history, &viewer.clock))
    };
    download::respond(download.await, &viewer.clock)
}

impl Subscriber {
    async fn read(viewer: &Viewer, choice: &Choice) -> Result<Self, Failure> {
        if Name::shown_as(&choice.user).next().is_none() {
            return Err(Failure::invalid("that is no user's name; search for one above"));
        }
        let period = choice.period.as_deref().map(|typed| viewer.clock.parse(typed)).transpose()?;
        let presences = search::subscriber(viewer, &choice.user).await;
        let gaps = viewer.gaps().await.unwrap_or_default();
        let question = Question {
            choice: choice.clone(),
            period,
            billing_day: presences.iter().flatten().find_map(|own| own.view.explanation.billing_day),
            gaps: gaps.iter().cloned().map(Into::into).collect(),
            clock: viewer.clock.clone(),
        };
        let read = |question: Question| viewer.read_reports(move |reader, _, _| question.answer(reader));
        let mut history = read(question.clone()).await;
        if history.as_ref().is_ok_and(|history| history.is_closing_period) {
            viewer.refresh_reports_now(true, None).await;
            history = read(question).await;
        }
        Ok(Self { presences, history, gaps })
    }

    fn is_behind(&self) -> bool {
        !self.presences.as_ref().is_ok_and(|all| all.iter().all(|own| own.are_reports_fresh))
    }

    fn is_unknown(&self) -> bool {
        self.presences.as_ref().is_ok_and(|all| all.iter().all(|own| !own.view.is_known))
            && self.history.as_ref().is_ok_and(|own| own.statements.is_empty() && own.sessions.is_empty())
            && !self.is_behind()
    }

    fn render(&self, viewer: &Viewer, choice: &Choice) -> Markup {
        if self.is_unknown() && choice.skip == 0 {
            return unknown(&choice.user);
        }
        let clock = &viewer.clock;
        let presences = self.presences.as_deref().unwrap_or_default();
        let history = self.history.as_ref().ok();
        let sessions = Sessions { choice, presences, history, gaps: &self.gaps, clock };
        html! {
            @for failure in [self.presences.as_ref().err(), self.history.as_ref().err()].into_iter().flatten() {
                (Notice::of_failure(failure))
            }
            @for notice in history.map(|own| self.limits(viewer, own)).unwrap_or_default() { (notice) }
            .unprinted { (sessions.notice()) (sessions.chosen()) }
            .columns {
                @if let Some(history) = history { (statement::card(history, self.is_behind(), clock)) }
                .unprinted { (present::card(presences, clock)) }
            }
            @if let Some(history) = history { (usage::card(history, clock)) }
            .unprinted {
                (sessions.card())
                (present::claims(presences, clock))
                (present::explanation(presences, &choice.user, clock))
                @if let Some(history) = history { (statement::all(history, clock)) }
            }
        }
    }

    /// Why the figures from the reports may be less than the truth.
    fn limits(&self, viewer: &Viewer, history: &History) -> Vec<Notice> {
        let mut notices = Vec::new();
        if history.is_closing_period {
            let body = "A period is being closed, and its figures may be missing for a few minutes. Reload this page.";
            notices.push(Notice::new(Tone::Degraded, body));
        } else if self.is_behind() {
            let body = html! {
                "The reports are behind, so the statement, the usage and the ended sessions may lack the latest traffic. \
                 Reload this page; if that does not help, see " code { "flowtally output list" } "."
            };
            notices.push(Notice::new(Tone::Degraded, body));
        }
        let settings = viewer.reports.settings();
        for table in ["statements", "usage", "sessions"].into_iter().filter(|table| !settings.is_in_database(table)) {
            let body = html! { "Past " code { (table) } " are not kept, because of " code { "reports.skip" } "." };
            notices.push(Notice::new(Tone::Degraded, body));
        }
        notices
    }
}

fn unknown(user: &str) -> Markup {
    let body = html! {
        "Nobody named “" (text(user)) "” is on the list or has a session, and the reports have none within "
        code { "reports.retention" } ". "
        a href=(link(Section::Search.path(), [("q", user)])) { "Search for names like it" } "."
    };
    html! { (Notice::new(Tone::Plain, body).titled("This subscriber is unknown")) }
}
