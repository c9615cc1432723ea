//! How a subscriber stands now: bindings, quotas, claims, and what `explain` says.

use engine::{ClaimView, Origin, QuotaCounts, QuotaView, SessionView};
use jiff::Timestamp;
use maud::{Markup, html};

use crate::api::search::Presence;
use crate::api::web::clock::Clock;
use crate::api::web::notice::{Notice, Tone};
use crate::api::web::pieces::{self, address_links, badge, binding_state, facts, figures, octets, prose, share, text};
use crate::api::web::table::Column::{Exact, Remark, Subject, Text};
use crate::api::web::table::Table;
use crate::api::{Story, restriction};

/// The table of sessions has the rest.
const MAX_BINDINGS: usize = 4;

pub fn card(presences: &[Presence], clock: &Clock) -> Markup {
    let bindings = presences.iter().flat_map(|own| own.view.bindings.iter().map(|binding| (binding, &own.cluster)));
    let count: usize = presences.iter().map(|own| own.view.binding_count).sum();
    let now = html! {
        @for (own, cluster) in bindings.take(MAX_BINDINGS) { (binding(own, cluster.as_deref(), clock)) }
        @if count == 0 { (Notice::new(Tone::Plain, "This subscriber has no address and no session now.")) }
        @if count > MAX_BINDINGS { (Notice::new(Tone::Plain, html! { "And " (count - MAX_BINDINGS) " more; see the sessions below." })) }
    };
    html! {
        @if !presences.is_empty() { (pieces::card("Now", now)) }
        @for own in presences.iter().flat_map(|own| &own.view.explanation.quotas) { (quota(own, clock)) }
    }
}

pub fn claims(presences: &[Presence], clock: &Clock) -> Markup {
    let claims: Vec<&ClaimView> = presences.iter().flat_map(|own| &own.view.claims).collect();
    let rows = claims.iter().map(|claim| {
        let [made, from, to] = [claim.made, claim.from, claim.to].map(|time| clock.time(time));
        [address_links([&claim.address]), from, to, octets(claim.octets), made, text(&claim.note)]
    });
    let columns = [Subject("Address"), Text("From"), Text("To"), Exact("Traffic"), Text("Billed"), Remark("Note")];
    let table = Table::new(columns, rows).scrolling();
    html! { @if !claims.is_empty() { (pieces::card("Latest claims: traffic that an operator has billed afterwards", table)) } }
}

pub fn explanation(presences: &[Presence], user: &str, clock: &Clock) -> Markup {
    let time = |time: Timestamp| clock.format(time.into(), "%Y-%m-%d %H:%M:%S");
    let known = presences.iter().filter(|own| own.view.is_known).collect::<Vec<_>>();
    let told = if known.is_empty() { presences.iter().take(1).collect() } else { known };
    let stories =
        told.iter().map(|own| Story { explanation: &own.view.explanation, time: &time, listed_user: &|_| None });
    let paragraphs: Vec<String> =
        stories.flat_map(|story| story.paragraphs(user)).map(|lines| lines.join(" ")).collect();
    html! {
        @if !paragraphs.is_empty() {
            (pieces::card(html! { "What " code { "explain" } " says" }, html! { @for own in &paragraphs { p { (prose(own)) } } }))
        }
    }
}

fn binding(binding: &SessionView, cluster: Option<&str>, clock: &Clock) -> Markup {
    let origin = match binding.origin {
        Origin::List => "the list",
        Origin::Dhcp => "a DHCP lease",
        Origin::Nas => "its NAS",
        Origin::Operator => "an operator",
        Origin::FirstFlow => "its first flow",
        Origin::Late => "flows that came after a Stop",
    };
    facts([
        ("State", Some(binding_state(binding.state))),
        ("Addresses", Some(address_links(&binding.addresses))),
        ("Named by", Some(text(origin))),
        ("Package", binding.package.as_ref().map(text)),
        ("Source", binding.source.as_ref().map(text)),
        ("Cluster", cluster.map(text)),
        ("Last active", Some(clock.ago(binding.last_active))),
    ])
}

fn quota(quota: &QuotaView, clock: &Clock) -> Markup {
    let used = match quota.counts {
        QuotaCounts::Total => "Used",
        QuotaCounts::Download => "Downloaded",
        QuotaCounts::Upload => "Uploaded",
    };
    let title = html! { "Quota " (text(&quota.name)) @if quota.exceeded { " " (badge(Tone::Degraded, "exceeded")) } };
    let sums = [(used, quota.used), ("Volume", quota.volume)];
    let added = Some(("Of which added", quota.added)).filter(|(_, added)| *added > 0);
    let content = html! {
        (figures(sums.into_iter().chain(added).map(|(name, sum)| (name, octets(sum)))))
        p { (share(quota.used, quota.volume)) }
        p.footnote { "It begins anew at " (clock.time(quota.period_end)) "." }
        @for session in &quota.sessions {
            (Notice::new(if session.problem.is_some() { Tone::Degraded } else { Tone::Plain }, text(restriction(session))))
        }
    };
    pieces::card(title, content)
}
