//! The one search, over the present and the past.

use std::cmp::Reverse;

use analytics::report::{HoldingRecord, SessionRecord, When};
use axum::extract::Query;
use axum::response::Response;
use engine::{BindingState, SessionView};
use maud::{Markup, Render, html};
use serde::Deserialize;
use storage::export::{Filter, Found, MAX_FOUND};
use types::{AddressPattern, Prefix, Search, Stamp};

use super::clock::{Clock, exact};
use super::frame::{self, Section};
use super::notice::{Notice, Tone};
use super::pieces::{
    address_links, badge, binding_state, card, link, octets, session_link, text, text_or_dash, user_link,
};
use super::table::Column::{Exact, Subject, Text};
use super::table::Table;
use super::viewer::Viewer;
use crate::api::extract::Options;
use crate::api::{Failure, search};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Typed {
    q: String,
}

/// What has been typed, without the time that may follow an address.
struct Question {
    text: String,
    time: Filter,
}

/// Somebody who has held an address. `until` is `None` if they still do.
struct Holder {
    user: String,
    addresses: Vec<String>,
    from: Stamp,
    until: Option<Stamp>,
    source: Option<String>,
}

pub async fn page(viewer: Viewer, typed: Options<Typed>) -> Response {
    let Query(Typed { q }) = typed.unwrap_or_default();
    let typed = q.trim();
    let results = if typed.is_empty() { all_sessions(&viewer).await } else { results(&viewer, typed).await };
    let content = html! {
        (frame::search_form(typed, typed.is_empty()))
        p.footnote {
            "Part of a name; our session id or the NAS's; a prefix or the start of an address; or an address with a time, as in "
            code { "100.64.0.7 yesterday 18:30" } "."
        }
        (results.unwrap_or_else(|failure| Notice::of_failure(&failure).render()))
    };
    frame::page(&viewer, Section::Search, "Search", Ok(content))
}

async fn all_sessions(viewer: &Viewer) -> Result<Markup, Failure> {
    let sessions = search::by_text(viewer, "").await?;
    let none = html! {
        "There are no sessions. They begin with " code { "subscribers.list" } ", " code { "[[dhcp]]" } ", "
        code { "subscribers.on_first_flow" } ", a NAS's accounting, or " code { "flowtally session start" } "."
    };
    Ok(if sessions.is_empty() {
        Notice::new(Tone::Plain, none).render()
    } else {
        present_card(&sessions, &viewer.clock)
    })
}

async fn results(viewer: &Viewer, typed: &str) -> Result<Markup, Failure> {
    let Question { text: wanted, time } = Question::new(typed, &viewer.clock)?;
    let search = Search::new(&wanted);
    let table = if search.address.is_some() { "holdings" } else { "sessions" };
    let (present, is_fresh) = tokio::join!(search::by_text(viewer, &wanted), viewer.refresh_reports_now(false, None));
    let mut present = present?;
    let has_more_present = present.len() > MAX_FOUND;
    present.retain(|session| time.to.is_none_or(|to| session.held_since.is_some_and(|since| Stamp::from(since) < to)));

    let read = {
        let (wanted, time, clock) = (wanted.clone(), time.clone(), viewer.clock.clone());
        viewer.read_reports(move |reader, _, _| {
            Ok((reader.search(&wanted, &time)?, Notice::of_retention(reader, table, "Records", time.from, &clock)))
        })
    };
    let read = read.await;
    let is_behind = read.is_ok() && !is_fresh;
    let (past, limit) = read.unwrap_or_else(|failure| {
        let body = html! { "Only the present was searched: " (text(failure)) "." };
        (Found::default(), Some(Notice::new(Tone::Degraded, body)))
    });
    let holders = holders(&present, past.holdings, search.address.as_ref());
    if time.from.is_some() {
        present.clear();
    }
    let mut earlier = past.users;
    earlier.retain(|user| present.iter().all(|session| session.user != *user) && time.from.is_none());
    let is_empty = present.is_empty() && holders.is_empty() && past.sessions.is_empty() && earlier.is_empty();

    let clock = &viewer.clock;
    Ok(html! {
        @if is_behind {
            (Notice::new(Tone::Degraded, "The reports are behind, so what has ended lately may be missing. Reload this page."))
            @if is_empty { (Notice::new(Tone::Plain, "Nothing is found so far.")) }
        } @else if is_empty {
            (nothing_found(viewer, &wanted, &search, &time).await)
        }
        @if !present.is_empty() { (present_card(&present, clock)) }
        @if !past.sessions.is_empty() { (card("Ended sessions with that id", past_sessions(&past.sessions, clock))) }
        @if !holders.is_empty() { (holders_card(&holders, has_more_present || past.has_more_holdings, &time, clock)) }
        @if !earlier.is_empty() { (earlier_users(&earlier, has_more_present)) }
        @if let Some(limit) = limit { (limit) }
    })
}

impl Question {
    fn new(typed: &str, clock: &Clock) -> Result<Self, Failure> {
        let with_time = typed.split_once(char::is_whitespace).map(|(first, rest)| (first.trim_end_matches(','), rest));
        let Some((address, when)) = with_time.filter(|(first, _)| Prefix::parse_in_any_space(first).is_ok()) else {
            return Ok(Self { text: typed.into(), time: Filter::default() });
        };
        let when = ["@ ", "on "].iter().find_map(|word| when.trim().strip_prefix(word)).unwrap_or(when);
        let (from, to) = When::range([None, None, Some(when)], clock.now, &clock.calendar).map_err(Failure::invalid)?;
        if from > Some(clock.now) {
            return Err(Failure::invalid(format!("{:?} has yet to come", when.trim())));
        }
        Ok(Self { text: address.into(), time: Filter { from, to, ..Filter::default() } })
    }
}

/// The latest first. A binding that is stopping has given up its addresses, and has its record.
fn holders(present: &[SessionView], past: Vec<HoldingRecord>, pattern: Option<&AddressPattern>) -> Vec<Holder> {
    let Some(pattern) = pattern else { return Vec::new() };
    let fits = |address: &&String| Prefix::parse_in_any_space(address).is_ok_and(|own| pattern.matches(own));
    let present = present.iter().filter(|session| session.state != BindingState::Stopping).filter_map(|session| {
        Some(Holder {
            user: session.user.clone(),
            addresses: session.addresses.iter().filter(fits).cloned().collect(),
            from: session.held_since?.into(),
            until: None,
            source: session.source.clone(),
        })
    });
    let past = past.into_iter().map(|HoldingRecord { address, user, held_from, held_until, origin }| Holder {
        user,
        addresses: vec![address],
        from: held_from,
        until: Some(held_until),
        source: origin.source,
    });
    let mut all: Vec<Holder> = present.take(MAX_FOUND).chain(past).collect();
    all.sort_by_key(|own| Reverse((own.until.is_none(), own.until, own.from)));
    all
}

async fn nothing_found(viewer: &Viewer, wanted: &str, search: &Search, time: &Filter) -> Notice {
    if let Some(user) = &search.user
        && search::subscriber(viewer, user).await.is_ok_and(|all| all.iter().any(|own| own.view.is_known))
    {
        return Notice::new(Tone::Plain, html! { (user_link(user)) " is on the list, and has had no session." });
    }
    let body = html! {
        @match (&search.address, time.from) {
            (Some(_), Some(_)) => {
                "Nobody is known to have held " (text(wanted)) " at that time. See "
                a href=(link(Section::Search.path(), [("q", wanted)])) { "all its holders" } ", and "
                a href=(Section::Unbilled.path()) { "the unbilled traffic" } "."
            }
            (Some(AddressPattern::Prefix(_)), None) => {
                "Nobody holds " (text(wanted)) ", and nobody is known to have held it. Any traffic that it had is "
                a href=(Section::Unbilled.path()) { "unbilled" } ", unless " code { "flowtally report claims" } " lists it."
            }
            _ => { "“" (text(wanted)) "” is unknown: no subscriber, address or session, present or past, goes by it." }
        }
    };
    Notice::new(Tone::Plain, body)
}

fn present_card(sessions: &[SessionView], clock: &Clock) -> Markup {
    let rows = sessions.iter().take(MAX_FOUND).map(|session| {
        [
            html! { (user_link(&session.user)) @if let Some(cluster) = &session.group { " " small { "in " (text(cluster)) } } },
            address_links(&session.addresses),
            binding_state(session.state),
            session_ids(&session.user, session.session_id.as_deref(), session.nas_session_id.as_deref()),
            session.started.map_or_else(|| text("–"), |time| clock.time(time)),
            octets(session.download.octets),
            octets(session.upload.octets),
        ]
    });
    let columns = [Subject("User"), Text("Addresses"), Text("State"), Text("Session"), Text("Started")];
    let table = Table::new([&columns[..], &[Exact("Download"), Exact("Upload")]].concat(), rows);
    card("Now", html! { (table) @if sessions.len() > MAX_FOUND { (cut_short()) } })
}

fn past_sessions(sessions: &[SessionRecord], clock: &Clock) -> Markup {
    let rows = sessions.iter().take(MAX_FOUND).map(|session| {
        [
            user_link(&session.user),
            address_links(session.addresses.split_whitespace()),
            session_ids(&session.user, Some(&session.session_id), session.nas_session_id.as_deref()),
            clock.time(session.started),
            clock.time(session.stopped),
            octets(session.download_octets),
            octets(session.upload_octets),
        ]
    });
    let columns = [Subject("User"), Text("Addresses"), Text("Session"), Text("Started"), Text("Ended")];
    let table = Table::new([&columns[..], &[Exact("Download"), Exact("Upload")]].concat(), rows);
    html! { (table) @if sessions.len() > MAX_FOUND { (Notice::new(Tone::Plain, html! { "These are the latest " (MAX_FOUND) "." })) } }
}

fn holders_card(holders: &[Holder], has_more: bool, time: &Filter, clock: &Clock) -> Markup {
    let rows = holders.iter().map(|Holder { user, addresses, from, until, source }| {
        let instant = time.from.map(|asked| asked.max(*from)).or(*until).unwrap_or(clock.now);
        let page = link("/subscriber", [("user", user.clone()), ("period", exact(instant))]);
        [
            html! { a href=(page) { (text(user)) } },
            address_links(addresses),
            clock.time(*from),
            until.map_or_else(|| badge(Tone::Ok, "now"), |until| clock.time(until)),
            text_or_dash(source.as_ref()),
        ]
    });
    let table = Table::new([Subject("User"), Text("Address"), Text("From"), Text("Until"), Text("Source")], rows);
    let title = match time.from.zip(time.to) {
        Some((from, to)) if to.0 - from.0 == 1 => html! { "Who held it at " (clock.time(from)) },
        Some((from, to)) => html! { "Who held it in " (clock.period(&(from..to))) },
        None => html! { "Who held it, the latest first" },
    };
    let more = "There are more. Type a whole address, with a date after it.";
    card(title, html! { (table) @if has_more { (Notice::new(Tone::Plain, more)) } })
}

/// `may_be_present` if the search has not seen all that are.
fn earlier_users(users: &[String], may_be_present: bool) -> Markup {
    let title = if may_be_present { "More subscribers" } else { "Subscribers without a session now" };
    let table = Table::new([Subject("User")], users.iter().take(MAX_FOUND).map(|user| [user_link(user)]));
    card(title, html! { (table) @if users.len() > MAX_FOUND { (cut_short()) } })
}

pub fn session_ids(user: &str, ours: Option<&str>, at_nas: Option<&str>) -> Markup {
    html! {
        (ours.map_or_else(|| text("–"), |id| session_link(user, id)))
        @if let Some(id) = at_nas { " " small { "NAS: " (text(id)) } }
    }
}

fn cut_short() -> Notice {
    Notice::new(Tone::Plain, html! { "These are the first " (MAX_FOUND) ". Type more to narrow them down." })
}
