//! A subscriber's present and ended sessions, each with how far billing has acknowledged it.

use analytics::report::SessionRecord;
use engine::{BindingState, GapCause, GapView, RecordState, RecordView, SessionView};
use maud::{Markup, html};
use types::{Groups, Octets, Stamp, StopReason, Usage, count, plural};

use super::Choice;
use super::history::{History, SESSIONS_IN_A_PAGE, times_of};
use crate::api::search::Presence;
use crate::api::web::clock::Clock;
use crate::api::web::notice::{Notice, Tone};
use crate::api::web::pieces::{
    self, address_links, badge, binding_state, card_with_actions, facts, link, octets, text,
};
use crate::api::web::search::session_ids;
use crate::api::web::table::Column::{Exact, Remark, Subject, Text};
use crate::api::web::table::Table;
use crate::api::wording::stop_reason;

/// In seconds: how far a Stop's time may lie before the gap that it leads into, or its record before its commit.
const SLACK: u32 = 60;

pub struct Sessions<'a> {
    pub choice: &'a Choice,
    /// Empty if the gateway could not be asked.
    pub presences: &'a [Presence],
    pub history: Option<&'a History>,
    pub gaps: &'a [GapView],
    pub clock: &'a Clock,
}

/// A present one, or one that has ended.
struct Session<'a> {
    id: &'a str,
    nas_session_id: Option<&'a str>,
    addresses: Markup,
    package: Option<&'a str>,
    nas: String,
    started: Stamp,
    end: Markup,
    upload: u64,
    download: u64,
    groups: Groups,
    delivery: Delivery<'a>,
}

enum Delivery<'a> {
    Acknowledged,
    /// The rest goes with the next record.
    Running {
        acknowledged: u64,
    },
    /// With the octets that billing lacks.
    InOutbox(&'a RecordView, Octets),
    Authorizing,
    /// It may be among the records that are only on disk.
    InBacklog,
    Dropped,
    NoStop,
    NoBilling,
    Shadow,
    Unknown,
}

impl<'a> Sessions<'a> {
    /// What a disputed bill most likely comes from, if there is any.
    pub fn notice(&self) -> Markup {
        let parked: Vec<&RecordView> = self.records().filter(|record| record.state == RecordState::Parked).collect();
        let Some(first) = parked.first() else { return html! {} };
        let lacking: Octets = parked.iter().map(|record| record.unacknowledged).sum();
        let body = html! {
            "Billing ignores " (plural(parked.len(), "record")) " of this subscriber, and so lacks " (plural(lacking.0, "octet"))
            ". " code { "flowtally outbox show " (first.id) } " may say why."
        };
        html! { (Notice::new(Tone::Degraded, body)) }
    }

    pub fn chosen(&self) -> Markup {
        let Some(id) = &self.choice.session else { return html! {} };
        let present = self.present().find(|own| own.id == id || own.nas_session_id == Some(id));
        let ended = self.history.and_then(|history| history.chosen_session.as_ref()).map(|own| self.of_record(own));
        let Some(session) = present.or(ended) else {
            return html! { (Notice::new(Tone::Plain, html! { "This subscriber has no session " (text(id)) "." })) };
        };
        let details = facts([
            ("NAS's id", session.nas_session_id.map(text)),
            ("Addresses", Some(session.addresses)),
            ("Package", session.package.map(text)),
            ("Sent as NAS", Some(text(session.nas))),
            ("Started", Some(self.clock.time(session.started))),
            ("Ended", Some(session.end)),
            ("Billing", Some(session.delivery.render())),
        ]);
        let all = [text("In all"), octets(session.download), octets(session.upload)];
        let groups = session.groups.iter().map(|(group, usage)| {
            [html! { "Rating group " (group.0) }, octets(usage.download.octets), octets(usage.upload.octets)]
        });
        let table =
            Table::new([Subject("Traffic"), Exact("Download"), Exact("Upload")], [all].into_iter().chain(groups));
        pieces::card(html! { "Session " code { (text(session.id)) } }, html! { .columns { (details) (table) } })
    }

    pub fn card(&self) -> Markup {
        let skip = usize::from(self.choice.skip);
        let present: Vec<Session<'_>> = self.present().collect();
        let records = self.history.iter().flat_map(|history| &history.sessions);
        let ended = records.filter(|record| present.iter().all(|own| own.id != record.session_id));
        let ended: Vec<Session<'_>> = ended.map(|record| self.of_record(record)).collect();
        let until = self.choice.period.as_ref().and(self.history).map(|history| times_of(&history.statement).end);
        let present = present.into_iter().filter(|own| skip == 0 && until.is_none_or(|end| own.started < end));
        let rows = present.chain(ended).map(|session| {
            [
                session_ids(&self.choice.user, Some(session.id), session.nas_session_id),
                session.addresses,
                self.clock.time(session.started),
                session.end,
                octets(session.download),
                octets(session.upload),
                session.delivery.render(),
            ]
        });
        let first = [Subject("Session"), Text("Addresses"), Text("Started"), Text("Ended")];
        let table = Table::new([&first[..], &[Exact("Download"), Exact("Upload"), Remark("Billing")]].concat(), rows);

        let has_older = self.history.is_some_and(|history| history.has_older_sessions);
        let page = |skip: usize| {
            let period = self.choice.period.clone().map(|period| ("period", period));
            let parameters = [("user", self.choice.user.clone()), ("skip", skip.to_string())];
            link("/subscriber", parameters.into_iter().chain(period)) + "#sessions"
        };
        let steps = html! {
            @if has_older { a href=(page(skip + SESSIONS_IN_A_PAGE)) { "← Older" } }
            @if skip > 0 { a href=(page(skip.saturating_sub(SESSIONS_IN_A_PAGE))) { "Newer →" } }
        };
        let left_out: usize = self.presences.iter().map(|own| own.view.binding_count - own.view.bindings.len()).sum();
        let none = match until {
            Some(_) => html! { "No session within " code { "reports.retention" } " had begun by then." },
            None => html! { "No session is running, and none has ended within " code { "reports.retention" } "." },
        };
        let content = html! {
            (table.or(Notice::new(Tone::Plain, none)))
            @if left_out > 0 {
                (Notice::new(Tone::Plain, html! { (count(left_out)) " present ones are left out; " code { "flowtally session list" } " has all." }))
            }
            @if has_older { p.footnote { "There are " a href=(page(skip + SESSIONS_IN_A_PAGE)) { "older sessions" } "." } }
            @else if let Some(notice) = self.history.and_then(|history| history.purged_sessions.as_ref()) { (notice) }
        };
        let title = if self.choice.period.is_some() { "Sessions, up to that period's end" } else { "Sessions" };
        html! { #sessions { (card_with_actions(title, steps, content)) } }
    }

    fn records(&self) -> impl Iterator<Item = &'a RecordView> + use<'a> {
        self.presences.iter().flat_map(|own| &own.view.records)
    }

    /// A parked one if there is one, and else the last.
    fn record_of(&self, id: &str) -> Option<&'a RecordView> {
        let own = self.records().filter(|record| record.session_id.as_deref() == Some(id));
        own.max_by_key(|record| (record.state == RecordState::Parked, record.id))
    }

    fn present(&self) -> impl Iterator<Item = Session<'a>> {
        let all = self.presences.iter().flat_map(|own| own.view.bindings.iter().map(move |binding| (binding, own)));
        all.filter_map(|(binding, presence)| self.of_binding(binding, presence))
    }

    fn of_binding(&self, binding: &'a SessionView, presence: &Presence) -> Option<Session<'a>> {
        let id = binding.session_id.as_deref()?;
        let explanation = &presence.view.explanation;
        let total = binding.upload.octets.saturating_add(binding.download.octets);
        let delivery = match self.record_of(id) {
            _ if explanation.is_shadow => Delivery::Shadow,
            _ if !explanation.has_billing => Delivery::NoBilling,
            Some(record) => Delivery::InOutbox(record, total.saturating_sub(binding.acknowledged).into()),
            None if binding.state == BindingState::Authorizing => Delivery::Authorizing,
            None if presence.view.backlog_since.is_some() && binding.state == BindingState::Stopping => {
                Delivery::InBacklog
            }
            None if total > 0 && binding.acknowledged == total => Delivery::Acknowledged,
            None => Delivery::Running { acknowledged: binding.acknowledged },
        };
        let groups = binding.rating_groups.iter().flatten();
        Some(Session {
            id,
            nas_session_id: binding.nas_session_id.as_deref(),
            addresses: address_links(&binding.addresses),
            package: binding.package.as_deref(),
            nas: format!("{} ({})", binding.nas_id, binding.nas_ip),
            started: binding.started?.into(),
            end: binding_state(binding.state),
            upload: binding.upload.octets,
            download: binding.download.octets,
            groups: groups.map(|own| (own.group, Usage { upload: own.upload, download: own.download })).collect(),
            delivery,
        })
    }

    fn of_record(&self, record: &'a SessionRecord) -> Session<'a> {
        Session {
            id: &record.session_id,
            nas_session_id: record.nas_session_id.as_deref(),
            addresses: address_links(record.addresses.split_whitespace()),
            package: record.package.as_deref(),
            nas: format!("{} ({})", record.nas_id, record.nas_ip),
            started: record.started,
            end: html! { (self.clock.time(record.stopped)) " " small { (self.reason(record)) } },
            upload: record.upload_octets,
            download: record.download_octets,
            groups: record.rating_groups.clone(),
            delivery: self.delivery_of_ended(record),
        }
    }

    /// A Stop stays in the outbox until billing takes it or an operator drops it.
    fn delivery_of_ended(&self, record: &SessionRecord) -> Delivery<'a> {
        let views = || self.presences.iter().map(|own| &own.view);
        let committed = Stamp(record.origin.arrived.0.saturating_add(SLACK));
        match self.record_of(&record.session_id) {
            _ if self.presences.is_empty() => Delivery::Unknown,
            _ if views().all(|own| own.explanation.is_shadow) => Delivery::Shadow,
            Some(waiting) => Delivery::InOutbox(waiting, waiting.unacknowledged),
            None if views().any(|own| own.dropped_stops.contains(&record.session_id)) => Delivery::Dropped,
            None if !record.has_stop && views().all(|own| !own.explanation.has_billing) => Delivery::NoBilling,
            None if !record.has_stop => Delivery::NoStop,
            None if views().filter_map(|own| own.backlog_since).any(|since| Stamp::from(since) <= committed) => {
                Delivery::InBacklog
            }
            None => Delivery::Acknowledged,
        }
    }

    /// A crash's Stop has the time of the last commit, and is made at the next start. A shutdown's is the run's last.
    fn reason(&self, record: &'a SessionRecord) -> &'a str {
        let Ok(reason) = record.reason.parse::<StopReason>() else { return &record.reason };
        if reason == StopReason::Unspecified && record.addresses.is_empty() && record.nas_session_id.is_none() {
            return "It carries late flows, or a claim";
        }
        let outages = self.gaps.iter().filter(|gap| gap.cause == GapCause::Down);
        // After an Accounting-On, a Stop's time may be a little ahead of the clock.
        let (ended, made) = (record.stopped.min(record.origin.arrived).0, record.origin.arrived.0);
        let went_down = outages
            .map(|gap| (Stamp::from(gap.from).0, Stamp::from(gap.to).0))
            .any(|(from, to)| (from.saturating_sub(SLACK)..=to).contains(&ended) && from <= made.saturating_add(2));
        stop_reason(reason, went_down)
    }
}

impl Delivery<'_> {
    fn render(&self) -> Markup {
        let (tone, label, remark) = match self {
            Self::Acknowledged => (Tone::Ok, "acknowledged", html! {}),
            Self::Running { acknowledged } => {
                (Tone::Plain, "running", html! { "Billing has " (plural(acknowledged, "octet")) " so far" })
            }
            Self::InOutbox(record, lacking) => {
                let lacks = html! { "Billing lacks " (plural(lacking.0, "octet")) };
                match record.state {
                    RecordState::Parked => {
                        (Tone::Failing, "parked", html! { "Its " (record.kind) " is ignored. " (lacks) })
                    }
                    RecordState::Held => (Tone::Plain, "held for late flows", lacks),
                    _ => (Tone::Degraded, "waiting", html! { "Its " (record.kind) " has no answer yet. " (lacks) }),
                }
            }
            Self::Authorizing => (Tone::Plain, "not sent", html! { "It waits for an Access-Accept" }),
            Self::InBacklog => (Tone::Degraded, "in the backlog", html! { "Billing may not have its Stop yet" }),
            Self::Dropped => (Tone::Failing, "dropped", html! { "An operator gave up on its Stop" }),
            Self::NoStop => (Tone::Degraded, "no Stop", html! { "Billing has its last Interim-Update, or nothing" }),
            Self::NoBilling => (Tone::Plain, "not sent", html! { "There is no billing server" }),
            Self::Shadow => (Tone::Plain, "not sent", html! { "This is a shadow run" }),
            Self::Unknown => (Tone::Degraded, "not known", html! { "The gateway could not be asked" }),
        };
        html! { (badge(tone, label)) " " small { (remark) } }
    }
}
