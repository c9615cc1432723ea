//! The traffic that was not billed, by reason and address, with what to do about it.

use std::cmp::Reverse;

use axum::extract::Query;
use axum::response::Response;
use engine::UnbilledView;
use maud::{Markup, Render, html};
use storage::export::Filter;
use types::{Unbilled, count, size, word};

use super::clock::Clock;
use super::frame::{self, Section};
use super::notice::{Notice, Tone};
use super::pieces::{address_links, card_with_actions, octets, prose, sentence};
use super::table::Column::{Exact, Remark, Subject, Text};
use super::table::Table;
use super::time_range::{Last, RangeControls, TimeRange};
use super::viewer::Viewer;
use crate::api::Failure;
use crate::api::extract::Options;
use crate::api::unbilled::{OfReason, summary};
use crate::api::wording::unbilled_cause;

pub async fn page(viewer: Viewer, range: Options<TimeRange>) -> Response {
    let content = async {
        let Query(range) = range?;
        let offered = &[Last::All, Last::Day, Last::Week, Last::Month];
        let controls = RangeControls { path: Section::Unbilled.path(), kept: Vec::new(), offered };
        let time = range.resolve(Last::All, &viewer.clock);
        let controls = controls.render(&range, time.as_ref().ok(), &viewer.clock);
        let reasons = match time {
            Ok(time) => reasons(&viewer, &time).await?,
            Err(failure) => Notice::of_failure(&failure).render(),
        };
        Ok(html! { .controls { (controls) } (reasons) })
    };
    frame::page(&viewer, Section::Unbilled, "Unbilled traffic", content.await)
}

pub fn reason_name(reason: Unbilled) -> String {
    word(reason).replace('_', " ")
}

async fn reasons(viewer: &Viewer, time: &Filter) -> Result<Markup, Failure> {
    let mut reasons: Vec<(Unbilled, OfReason)> = summary(viewer, time.from, time.to).await?.into_iter().collect();
    reasons.sort_by_key(|(_, own)| (own.largest.is_empty(), Reverse(own.octets), Reverse(own.booked)));
    let gaps = viewer.gaps().await?;
    Ok(html! {
        @if reasons.is_empty() { (Notice::new(Tone::Plain, "The books have no unbilled traffic.")) }
        @for (reason, own) in &reasons { div id=(word(reason)) { (reason_card(*reason, own, time, &viewer.clock)) } }
        @if let Some(notice) = Notice::of_gaps(&gaps, time, &viewer.clock) { (notice) }
    })
}

fn reason_card(reason: Unbilled, own: &OfReason, time: &Filter, clock: &Clock) -> Markup {
    let rows = own.largest.iter().map(|unbilled| {
        let UnbilledView { address, from, to, .. } = unbilled;
        let command = html! { code.command { (command(unbilled, clock)) } };
        [address_links([address]), octets(unbilled.octets), clock.time(*from), clock.time(*to), command]
    });
    let is_all_time = time.from.or(time.to).is_none();
    let none =
        if is_all_time { "No address is recorded for it." } else { "No address is recorded for it in this time." };
    let columns = [Subject("Address"), Exact("Traffic"), Text("From"), Text("To"), Remark("Command")];
    let content = html! {
        p { (sentence(unbilled_cause(reason))) " " (prose(remedy(reason))) }
        (Table::new(columns, rows).or(Notice::new(Tone::Plain, none)))
        @if own.addresses > own.largest.len() {
            (Notice::new(Tone::Plain, html! {
                "These are the largest " (own.largest.len()) " of " (count(own.addresses)) " addresses, which have "
                (size(own.octets)) " together. " code { "flowtally report unbilled" } " lists all."
            }))
        }
    };
    let booked = html! { span { (size(own.booked)) " in the books (" (count(own.booked.0)) " octets)" } };
    card_with_actions(sentence(&reason_name(reason)).trim_end_matches('.'), booked, content)
}

/// With its times, a claim takes just what the row shows.
fn command(UnbilledView { address, reason, from, to, claimable, .. }: &UnbilledView, clock: &Clock) -> String {
    let [from, to] = [from, to].map(|time| clock.format((*time).into(), "%Y-%m-%dT%H:%M:%S%:z"));
    match reason {
        _ if *claimable => {
            format!("flowtally claim --address {address} --from {from} --to {to} --user NAME --note TEXT")
        }
        Unbilled::Rejected | Unbilled::ServiceOff => format!("flowtally session reauth {address}"),
        _ => format!("flowtally explain {address}"),
    }
}

fn remedy(reason: Unbilled) -> &'static str {
    match reason {
        Unbilled::NoSession => {
            "A claim bills it to a user now. For what is to come, add the address to the list and run `flowtally reload`, \
             or have its NAS or DHCP server announce it."
        }
        Unbilled::Late => "It cannot be claimed. Shorten the router's active timeout.",
        Unbilled::Rejected | Unbilled::ServiceOff => {
            "It cannot be claimed. If that is wrong, correct the account in billing, and have billing asked again."
        }
        Unbilled::Filtered => {
            "If it should be billed, look at the source's settings with `flowtally source show NAME`."
        }
        Unbilled::Implausible => {
            "Check the source's counter fields and sampling rate with `flowtally source show NAME`."
        }
        Unbilled::Limit => "Raise that setting under [limits], and run `flowtally reload`.",
        Unbilled::Unreported => "With accounting.source_session_stop = true, every session gets its Stop.",
        Unbilled::Dropped => "The statements have it, and billing does not; `flowtally reconcile` shows the sessions.",
        Unbilled::NoBilling => "The statements have it. Add a [[billing.server]], and run `flowtally reload`.",
        Unbilled::Duplicate => "It was billed once, so there is nothing to do.",
        Unbilled::Free => "That is what the settings say, so there is nothing to do.",
    }
}
