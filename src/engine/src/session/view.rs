//! Snapshots of the engine for operators and programs. Their JSON is part of the interface.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use types::{Books, Name, Octets, StopReason, Traffic, Unbilled, Usage, show_prefix};
use utoipa::ToSchema;

use super::access::AccessCounts;
use super::answers::CoaCounts;
use super::binding::{Origin, State};
use super::counters::GroupCounters;
use super::sources::RadiusCounts;
use super::table::Slot;
use super::{CommandError, Engine, UsageFrom};
use crate::meter::RawMeter;
use crate::outbox::{OutboxCounts, ServerView};

/// Slots looked at for one page of a list.
const PAGE: u32 = 256;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct EngineStatus {
    /// Records go to a file, and none to billing.
    pub shadow_run: bool,
    pub sessions: SessionCounts,
    pub meters: usize,
    /// How often the journal has been folded since this start.
    pub snapshots: u64,
    pub outbox: OutboxCounts,
    pub servers: Vec<ServerView>,
    pub books: BooksView,
    /// Stops by reason, since the state directory was made.
    pub stops: BTreeMap<StopReason, u64>,
    pub authorization: AccessCounts,
    pub nas: RadiusCounts,
    pub unknown_nas_senders: u64,
    pub coa: CoaCounts,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct SessionCounts {
    pub active: usize,
    pub idle: usize,
    pub authorizing: usize,
    pub service_off: usize,
    pub rejected: usize,
    pub held_stops: usize,
    pub with_rating_groups: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct BooksView {
    pub seen: Octets,
    pub acknowledged: Octets,
    pub pending: Octets,
    pub unbilled: BTreeMap<Unbilled, Octets>,
    pub balanced: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct SessionView {
    pub session_id: Option<String>,
    pub user: String,
    pub addresses: Vec<String>,
    pub state: BindingState,
    pub upload: Traffic,
    pub download: Traffic,
    /// The octets that billing has confirmed.
    pub acknowledged: u64,
    pub started: Option<Timestamp>,
    pub last_active: Timestamp,
    pub origin: Origin,
    pub source: Option<String>,
    #[schema(value_type = String)]
    pub nas_ip: Ipv4Addr,
    pub nas_id: String,
    pub nas_session_id: Option<String>,
    pub package: Option<String>,
    pub has_rating_groups: bool,
    /// In seconds, where billing has set them for this binding; 0 is none.
    pub interim_interval: Option<u64>,
    pub idle_timeout: Option<u64>,
    pub authorized_until: Option<Timestamp>,
    /// Where another node has answered, the group of nodes that has the session.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    /// Left out of lists.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rating_groups: Option<Vec<GroupCounters>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum BindingState {
    Active,
    Idle,
    Authorizing,
    ServiceOff,
    Rejected,
    /// Its Stop is held for late flows.
    Stopping,
    Stopped,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct RawView {
    pub address: String,
    pub upload: Traffic,
    pub download: Traffic,
    /// When it last changed hands.
    pub since: Option<Timestamp>,
    pub holder: Option<String>,
    pub last_flow: Option<Timestamp>,
    pub source: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct SourceView {
    pub name: String,
    pub address: String,
    #[schema(value_type = String)]
    pub nas_ip: Ipv4Addr,
    pub nas_id: String,
    pub usage: UsageFrom,
    pub bill: bool,
    /// No flow for `source_silence`.
    pub silent: bool,
    /// Bindings whose traffic last came from it.
    pub subscribers: usize,
    pub last_flow: Option<Timestamp>,
    pub last_radius: Option<Timestamp>,
    pub radius: RadiusCounts,
    /// Running totals of flows that began before the gateway could hear of them, which only set their baseline.
    pub baselines_only: u64,
}

impl From<&Books> for BooksView {
    fn from(books: &Books) -> Self {
        let Books { seen, acknowledged, pending, .. } = *books;
        let unbilled = Unbilled::ALL.into_iter().map(|reason| (reason, books.unbilled(reason))).collect();
        Self { seen, acknowledged, pending, unbilled, balanced: books.are_balanced() }
    }
}

impl Engine {
    pub fn status(&self) -> EngineStatus {
        let (census, mut books) = (self.table.census(), self.head.books.clone());
        let meters = self.meters.lock();
        books += &meters.books();
        let meters = { meters }.len();
        let mut nas = RadiusCounts::default();
        self.sources.configured().for_each(|(_, source, _)| nas += source.radius);
        EngineStatus {
            shadow_run: self.settings.is_shadow,
            sessions: SessionCounts {
                active: census.of(State::Active) + census.of(State::Due),
                idle: census.of(State::Idle),
                authorizing: census.of(State::Authorizing),
                service_off: census.of(State::Off),
                rejected: census.of(State::Rejected),
                held_stops: census.of(State::Closing),
                with_rating_groups: census.with_groups,
            },
            meters,
            snapshots: self.journal.snapshots,
            outbox: self.outbox.counts(self.now),
            servers: self.outbox.servers(self.now),
            books: (&books).into(),
            stops: StopReason::ALL.into_iter().zip(self.head.stops).collect(),
            authorization: self.access.counts,
            nas,
            unknown_nas_senders: self.answers.unknown_nas,
            coa: self.answers.coa,
        }
    }

    /// A page of the sessions, or with `all` of the bindings, and where the next page begins.
    pub fn sessions(&mut self, from: u32, all: bool) -> (Vec<SessionView>, Option<u32>) {
        let next = from.saturating_add(PAGE);
        let mut page = Vec::new();
        for slot in (from..next.min(self.table.end())).map(Slot) {
            self.warm_from(slot);
            if self.table.get(slot).is_some_and(|binding| all || binding.has_session()) {
                page.push(self.glance(slot));
            }
        }
        (page, (next < self.table.end()).then_some(next))
    }

    /// Up to `most` bindings from `from` on that have `part` in their user's name, and where the search goes on.
    pub fn search(&mut self, part: &str, from: u32, most: usize) -> (Vec<SessionView>, Option<u32>) {
        let (next, part) = (from.saturating_add(64 * PAGE), part.as_bytes());
        let has_part =
            |user: &Name| part.is_empty() || user.bytes().windows(part.len()).any(|own| own.eq_ignore_ascii_case(part));
        let slots = (from..next.min(self.table.end())).map(Slot);
        let found: Vec<Slot> =
            slots.filter(|slot| self.table.get(*slot).is_some_and(|own| has_part(&own.user))).take(most).collect();
        found.iter().for_each(|slot| self.settle(*slot));
        (
            found.into_iter().map(|slot| self.session_view(slot, false)).collect(),
            (next < self.table.end()).then_some(next),
        )
    }

    /// A page of the meters, and where the next page begins.
    pub fn raw_meters(&self, from: u32) -> (Vec<RawView>, Option<u32>) {
        let (page, next) = self.meters.lock().raw_page(from as usize, PAGE as usize);
        (page.into_iter().map(|meter| self.raw_view(meter)).collect(), next.map(|next| next as u32))
    }

    pub fn raw_meter(&self, prefix: IpNet) -> Result<RawView, CommandError> {
        let shown = show_prefix(prefix);
        let unit = self.settings.meter_size.single(prefix);
        let unit =
            unit.ok_or_else(|| CommandError::Invalid(format!("{shown} spans several meters; name one address")))?;
        let meter = self.meters.lock().raw(unit).ok_or_else(|| {
            let why = if self.classifier.networks.contains(prefix.addr()) {
                "no flow has named it lately"
            } else {
                "it lies outside subscribers.networks"
            };
            CommandError::NotFound(format!("{shown} has no meter: {why}"))
        })?;
        Ok(self.raw_view(meter))
    }

    pub fn source_views(&self) -> Vec<SourceView> {
        let views = self.sources.configured().map(|(_, source, settings)| SourceView {
            name: source.name.clone(),
            address: show_prefix(settings.address),
            nas_ip: source.nas.ip,
            nas_id: source.nas.id.text(),
            usage: settings.usage,
            bill: settings.rules.bill,
            silent: self.sources.is_silent(source, self.now.time),
            subscribers: source.serves,
            last_flow: source.last_flow.map(|time| self.now.timestamp(time)),
            last_radius: source.last_radius.map(|time| self.now.timestamp(time)),
            radius: source.radius,
            baselines_only: source.baselines,
        });
        views.collect()
    }

    pub fn source_view(&self, name: &str) -> Result<SourceView, CommandError> {
        self.source_views()
            .into_iter()
            .find(|source| source.name == name)
            .ok_or_else(|| CommandError::NoSource(name.into()))
    }

    pub fn late_flow_wait(&self) -> std::time::Duration {
        self.settings.accounting.late_flow_wait
    }

    /// Leaves the usage in the meters where it can. Moving it would make each long list write every session to disk.
    fn glance(&mut self, slot: Slot) -> SessionView {
        let binding = &self.table[slot];
        let takes_flows = binding.has_session() && binding.nas_session().is_none_or(|nas| nas.reading.is_none());
        let with_unread = |sum: Usage, prefix| {
            sum.checked_add(self.meters.lock().unread_at(self.settings.meter_size.single(prefix)?))
        };
        match self.held_prefixes(slot).into_iter().try_fold(binding.session.usage, with_unread).filter(|_| takes_flows)
        {
            Some(usage) if usage == binding.session.usage => self.session_view(slot, false),
            Some(Usage { upload, download }) => {
                let last_active = self.now.timestamp(self.now.time);
                SessionView { upload, download, last_active, ..self.session_view(slot, false) }
            }
            None => {
                self.settle(slot);
                self.session_view(slot, false)
            }
        }
    }

    pub(super) fn session_view(&self, slot: Slot, with_groups: bool) -> SessionView {
        let binding = &self.table[slot];
        let state = match binding.state {
            State::Active | State::Due => BindingState::Active,
            State::Idle => BindingState::Idle,
            State::Authorizing => BindingState::Authorizing,
            State::Off => BindingState::ServiceOff,
            State::Rejected => BindingState::Rejected,
            State::Closing => BindingState::Stopping,
        };
        let session = Some(&binding.session).filter(|_| binding.state.has_session_id());
        let usage = session.map(|session| session.usage).unwrap_or_default();
        let groups = binding.session.groups.iter().map(|(group, usage)| GroupCounters {
            group,
            upload: usage.upload,
            download: usage.download,
        });
        SessionView {
            session_id: session.map(|session| session.id.to_string()),
            user: binding.user.text(),
            addresses: binding.addresses.shown(),
            state,
            upload: usage.upload,
            download: usage.download,
            acknowledged: session.filter(|session| session.nas.billed).map_or(0, |session| session.confirmed),
            started: session.map(|session| self.now.timestamp(session.started)),
            last_active: self.now.timestamp(binding.last_active),
            origin: binding.origin,
            source: binding.source.map(|source| self.sources.name(source).into()),
            nas_ip: binding.session.nas.ip,
            nas_id: binding.session.nas.id.text(),
            nas_session_id: binding.nas_session().map(|nas| nas.id.text()),
            package: binding.package().map(Name::text),
            has_rating_groups: binding.has_groups,
            interim_interval: binding
                .details
                .as_ref()
                .and_then(|details| details.interim_interval)
                .map(|own| own.as_secs()),
            idle_timeout: binding.details.as_ref().and_then(|details| details.idle_timeout).map(|own| own.as_secs()),
            authorized_until: binding
                .ask_again()
                .filter(|_| binding.state != State::Rejected)
                .map(|time| self.now.timestamp(time)),
            group: None,
            rating_groups: with_groups.then(|| groups.collect()),
        }
    }

    fn raw_view(&self, meter: RawMeter) -> RawView {
        RawView {
            address: show_prefix(self.settings.meter_size.prefix(meter.unit)),
            upload: meter.usage.upload,
            download: meter.usage.download,
            since: meter.since.map(|time| self.now.timestamp(time)),
            holder: self.table.holder(meter.unit).map(|slot| self.table[slot].user.text()),
            last_flow: meter.last_flow.map(|(time, _)| self.now.timestamp(time)),
            source: meter.last_flow.map(|(_, source)| self.sources.name(source).into()),
        }
    }
}
