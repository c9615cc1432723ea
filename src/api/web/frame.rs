//! What stands around every page.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};
use types::escaped;

use super::notice::{Notice, Tone};
use super::pieces::{choices, link, text};
use super::viewer::Viewer;
use crate::api::Failure;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Section {
    Overview,
    Search,
    Unbilled,
    Traffic,
    Top,
}

impl Section {
    pub const ALL: [Self; 5] = [Self::Overview, Self::Search, Self::Unbilled, Self::Traffic, Self::Top];

    pub fn path(self) -> &'static str {
        match self {
            Self::Overview => "/",
            Self::Search => "/sessions",
            Self::Unbilled => "/unbilled",
            Self::Traffic => "/traffic",
            Self::Top => "/top",
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Overview => "Overview",
            Self::Search => "Search",
            Self::Unbilled => "Unbilled",
            Self::Traffic => "Traffic",
            Self::Top => "Top",
        }
    }
}

pub fn page(viewer: &Viewer, section: Section, title: &str, content: Result<Markup, Failure>) -> Response {
    let status = content.as_ref().err().map_or(StatusCode::OK, |failure| failure.status);
    let main = html! {
        @if let Some(notice) = viewer.notice { (Notice::new(Tone::Plain, notice)) }
        .heading {
            h1 { (text(title)) }
            @if section != Section::Overview { (cluster_switch(viewer)) }
        }
        (content.unwrap_or_else(|failure| html! { (Notice::of_failure(&failure)) }))
        p.footnote { "Times are in " (viewer.clock.zone()) ". A number beneath a size is its exact octets." }
    };
    let has_own_search = viewer.uri.path() == Section::Search.path();
    (status, document(title, Some(section), !has_own_search, main)).into_response()
}

/// For a request that reaches no page.
pub fn refusal(failure: &Failure) -> Response {
    let title = match failure.status {
        StatusCode::UNAUTHORIZED => "A token is needed",
        StatusCode::NOT_FOUND => "No such page",
        status => status.canonical_reason().unwrap_or("Refused"),
    };
    let main = html! { .heading { h1 { (title) } } (Notice::of_failure(failure)) };
    (failure.status, document(title, None, true, main)).into_response()
}

pub fn search_form(typed: &str, has_focus: bool) -> Markup {
    let hint = "Name, address or session id";
    html! {
        form.search role="search" action=(Section::Search.path()) autocomplete="off" {
            input type="search" name="q" value=(typed) aria-label=(hint) placeholder=(hint) autofocus[has_focus];
            button { "Search" }
        }
    }
}

fn document(title: &str, section: Option<Section>, has_search: bool, main: Markup) -> Html<String> {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (escaped(title)) " · flowtally" }
                link rel="icon" href="/icon.svg";
                link rel="stylesheet" href="/style.css";
                script src="/page.js" defer {}
                script src="/chart.js" defer {}
            }
            body {
                a.skip href="#content" { "Skip to the content" }
                header {
                    a.brand href="/" { img src="/icon.svg" alt="" width="24" height="24"; "flowtally" }
                    nav aria-label="Sections" {
                        @for own in Section::ALL {
                            a href=(own.path()) aria-current=[(Some(own) == section).then_some("page")] { (own.name()) }
                        }
                    }
                    @if has_search { (search_form("", false)) }
                }
                main #content { (main) }
            }
        }
    };
    Html(page.into_string())
}

fn cluster_switch(viewer: &Viewer) -> Markup {
    let Some(node) = &viewer.node else { return html! {} };
    let back = viewer.uri.path_and_query().map_or("/", |own| own.as_str());
    let choice = |name, all: bool| {
        (name, link("/groups", [("all", all.to_string().as_str()), ("back", back)]), all == viewer.all_clusters)
    };
    choices("Cluster", [choice(node.cluster.name.as_str(), false), choice("All", true)])
}
