//! What all pages have: the frame around them, and the pieces that they are made of.

use analytics::report::Calendar;
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, Render, html};
use types::{Octets, Stamp, count, escaped, show_duration, size};

use crate::api::{Control, Failure};
use crate::net::unix_stamp;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Section {
    Overview,
    Sessions,
    Traffic,
    Top,
}

pub const SECTIONS: [(Section, &str, &str); 4] = [
    (Section::Overview, "/", "Overview"),
    (Section::Sessions, "/sessions", "Sessions"),
    (Section::Traffic, "/traffic", "Traffic"),
    (Section::Top, "/top", "Top subscribers"),
];

/// A name that somebody else has chosen. It can neither hide characters nor reorder what stands beside it.
pub struct Text<'a>(pub &'a str);

impl Render for Text<'_> {
    fn render(&self) -> Markup {
        html! { bdi { (escaped(self.0)) } }
    }
}

pub fn page(control: &Control, section: Section, title: &str, content: Result<Markup, Failure>) -> Response {
    let status = content.as_ref().err().map_or(StatusCode::OK, |failure| failure.status);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (escaped(title)) " · flowtally" }
                link rel="icon" href="/icon.svg";
                link rel="stylesheet" href="/style.css";
                script src="/chart.js" defer {}
            }
            body {
                a.skip href="#content" { "Skip to the content" }
                header {
                    a.brand href="/" { img src="/icon.svg" alt="" width="24" height="24"; "flowtally" }
                    nav aria-label="Sections" {
                        @for (own, path, name) in SECTIONS {
                            a href=(path) aria-current=[(own == section).then_some("page")] { (name) }
                        }
                    }
                }
                @if let Some(notice) = control.notice { p.notice { (notice) } }
                main #content {
                    .heading {
                        h1 { (Text(title)) }
                        @if let Some(node) = control.node.as_ref().filter(|_| section != Section::Overview) {
                            @let choice = |all: bool| format!("/groups?all={all}&section={}", section as usize);
                            (choices("Cluster", [(node.cluster.name.as_str(), choice(false), !control.all_clusters), ("All", choice(true), control.all_clusters)]))
                        }
                    }
                    (content.unwrap_or_else(|failure| trouble(&failure)))
                }
            }
        }
    };
    (status, Html(page.into_string())).into_response()
}

pub fn trouble(failure: &Failure) -> Markup {
    let text = failure.to_string();
    let (first, rest) = text.split_at(text.chars().next().map_or(0, char::len_utf8));
    html! { p.empty.failing role="alert" { (Text(&(first.to_uppercase() + rest))) } }
}

pub fn card(title: &str, content: Markup) -> Markup {
    html! { section.card { h2 { (title) } (content) } }
}

/// A heading that begins with `>` is that of a column of numbers, and one that ends with `?` is left out on a phone.
/// `empty` stands in the place of no rows.
pub fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<Markup>>, empty: Markup) -> Markup {
    let rows: Vec<Vec<Markup>> = rows.into_iter().collect();
    let is_number = |heading: &str| heading.starts_with('>');
    html! {
        @if rows.is_empty() { p.empty { (empty) } } @else {
            .scroll tabindex="0" {
                table {
                    thead { tr { @for heading in headings { th.number[is_number(heading)].minor[heading.ends_with('?')] scope="col" { (heading.trim_matches(['>', '?'])) } } } }
                    tbody {
                        @for row in rows { tr { @for (cell, heading) in row.iter().zip(headings) { td.number[is_number(heading)].minor[heading.ends_with('?')] { (cell) } } } }
                    }
                }
            }
        }
    }
}

/// Links of which one is chosen.
pub fn choices<'a>(label: &str, all: impl IntoIterator<Item = (&'a str, String, bool)>) -> Markup {
    html! {
        nav.choices aria-label=(label) {
            span { (label) }
            div { @for (name, href, is_chosen) in all { a href=(href) aria-current=[is_chosen.then_some("true")] { (name) } } }
        }
    }
}

pub fn link<'a>(path: &str, parameters: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
    if query.is_empty() { path.into() } else { format!("{path}?{query}") }
}

pub fn user(name: &str) -> Markup {
    html! { a href=(link("/subscriber", [("user", name)])) { (Text(name)) } }
}

pub fn text(text: impl ToString) -> Markup {
    Text(&text.to_string()).render()
}

pub fn octets(octets: impl Into<Octets>) -> Markup {
    let octets = octets.into();
    html! { span title={ (count(octets.0)) " octets" } { (size(octets)) } }
}

/// `tone` is `ok`, `degraded`, `failing` or `plain`.
pub fn badge(tone: &str, text: &str) -> Markup {
    html! { span class={ "badge " (tone) } { (text.replace('_', " ")) } }
}

pub fn share(part: u64, whole: u64) -> Markup {
    html! { span.share aria-hidden="true" { span style=(format!("width: {:.1}%", 100.0 * part as f64 / whole.max(1) as f64)) {} } }
}

pub fn ago(time: Option<jiff::Timestamp>) -> Markup {
    let seconds = |time: jiff::Timestamp| (i64::from(unix_stamp().0) - time.as_second()).max(0).unsigned_abs();
    html! {
        @match time.map(|time| (time, seconds(time))) {
            None => "never",
            Some((time, 0..2)) => time datetime=(time) { "just now" },
            Some((time, seconds)) => time datetime=(time) { (show_duration(std::time::Duration::from_secs(seconds))) " ago" },
        }
    }
}

pub fn clock(calendar: &Calendar, stamp: Stamp, format: &str) -> String {
    jiff::Timestamp::from(stamp).to_zoned_datetime(calendar.0.clone()).strftime(format).to_string()
}
