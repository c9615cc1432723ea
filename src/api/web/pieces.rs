//! The small parts that pages are made of.

use engine::BindingState;
use maud::{Markup, Render, html};
use types::{Octets, count, escaped, size};

use super::notice::Tone;

/// What somebody else may have chosen. It can neither hide characters nor reorder what stands beside it.
pub fn text(text: impl ToString) -> Markup {
    html! { bdi { (escaped(text.to_string())) } }
}

pub fn text_or_dash(own: Option<impl ToString>) -> Markup {
    own.map_or_else(|| html! { "–" }, text)
}

pub fn number(number: impl std::fmt::Display) -> Markup {
    html! { (count(number)) }
}

/// One of the product's messages, with its commands set apart.
pub fn prose(message: &str) -> Markup {
    let command = message.split_once("`flowtally ").and_then(|(before, rest)| Some((before, rest.split_once('`')?)));
    match command {
        Some((before, (command, rest))) => {
            html! { (escaped(before)) code { "flowtally " (escaped(command)) } (prose(rest)) }
        }
        None => html! { (escaped(message)) },
    }
}

/// With a capital and a full stop.
pub fn sentence(words: &str) -> String {
    let mut letters = words.chars();
    let first = letters.next().into_iter().flat_map(char::to_uppercase);
    first.chain(letters).chain((!words.ends_with('.')).then_some('.')).collect()
}

/// The size, and beneath it the exact number.
pub fn octets(octets: impl Into<Octets>) -> Markup {
    let octets = octets.into();
    html! { span.octets { (size(octets)) " " small { (count(octets.0)) } } }
}

pub fn percent(part: impl Into<Octets>, whole: impl Into<Octets>) -> String {
    match 100.0 * part.into().0 as f64 / whole.into().0.max(1) as f64 {
        percent if percent > 0.0 && percent < 0.1 => "<0.1%".into(),
        percent => format!("{percent:.1}%"),
    }
}

pub fn bar(part: u64, whole: u64) -> Markup {
    let width = (100.0 * part as f64 / whole.max(1) as f64).min(100.0);
    html! { span.bar aria-hidden="true" { span style=(format!("width: {width:.1}%")) {} } }
}

pub fn share(part: u64, whole: u64) -> Markup {
    html! { (percent(part, whole)) (bar(part, whole)) }
}

pub fn badge(tone: Tone, label: &str) -> Markup {
    html! { span class={ "badge " (tone.class()) } { (label) } }
}

pub fn binding_state(state: BindingState) -> Markup {
    match state {
        BindingState::Active => badge(Tone::Ok, "active"),
        BindingState::Idle => badge(Tone::Plain, "idle"),
        BindingState::Authorizing => badge(Tone::Plain, "authorizing"),
        BindingState::ServiceOff => badge(Tone::Degraded, "accounting off"),
        BindingState::Rejected => badge(Tone::Degraded, "rejected"),
        BindingState::Stopping => badge(Tone::Plain, "stopping"),
        BindingState::Stopped => badge(Tone::Plain, "stopped"),
    }
}

pub fn card(title: impl Render, content: impl Render) -> Markup {
    card_with_actions(title, html! {}, content)
}

pub fn card_with_actions(title: impl Render, actions: Markup, content: impl Render) -> Markup {
    html! { section.card { .heading { h2 { (title) } .actions { (actions) } } (content) } }
}

/// Names with their values. One without a value is left out.
pub fn facts<'a>(all: impl IntoIterator<Item = (&'a str, Option<Markup>)>) -> Markup {
    html! { dl.facts { @for (name, value) in all { @if let Some(value) = value { dt { (name) } dd { (value) } } } } }
}

/// The few numbers that a page is about.
pub fn figures<'a>(all: impl IntoIterator<Item = (&'a str, Markup)>) -> Markup {
    html! { dl.figures { @for (name, figure) in all { div { dt { (name) } dd { (figure) } } } } }
}

/// Links, each with whether it is the chosen one.
pub fn choices<'a>(label: &str, all: impl IntoIterator<Item = (&'a str, String, bool)>) -> Markup {
    html! {
        nav.choices aria-label=(label) {
            span { (label) }
            div { @for (name, href, is_chosen) in all { a href=(href) aria-current=[is_chosen.then_some("true")] { (name) } } }
        }
    }
}

pub fn link<'a, V: AsRef<str>>(path: &str, parameters: impl IntoIterator<Item = (&'a str, V)>) -> String {
    let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
    if query.is_empty() { path.into() } else { format!("{path}?{query}") }
}

pub fn user_link(user: &str) -> Markup {
    html! { a href=(link("/subscriber", [("user", user)])) { (text(user)) } }
}

pub fn session_link(user: &str, id: &str) -> Markup {
    html! { a href=(link("/subscriber", [("user", user), ("session", id)])) { code { (text(id)) } } }
}

pub fn address_links<A: AsRef<str>>(addresses: impl IntoIterator<Item = A>) -> Markup {
    html! {
        @for address in addresses {
            a.address href=(link("/sessions", [("q", &address)])) { (text(address.as_ref())) } " "
        }
    }
}
