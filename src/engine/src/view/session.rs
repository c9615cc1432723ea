//! Sessions and meters as operators and programs see them. The JSON is part of the interface.

use std::net::Ipv4Addr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use types::{Groups, Name, Octets, Prefix, RatedUsage, Traffic, Usage};
use utoipa::ToSchema;

use super::View;
use crate::counters::GroupCounters;
use crate::directory::Key;
use crate::meter::{RawMeter, Readings};
use crate::operator::{self, CommandError};
use crate::session::{Binding, Counters, Origin, Phase, Slot};

/// Slots looked at for one page of a list, and of a search.
const PAGE: u32 = 256;
pub(super) const SEARCH_PAGE: u32 = 64 * PAGE;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct SessionView {
    pub session_id: Option<String>,
    pub user: String,
    pub addresses: Vec<String>,
    pub state: BindingState,
    pub upload: Traffic,
    pub download: Traffic,
    /// Upload and download leave them out.
    #[serde(default)]
    pub free_octets: Octets,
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
    /// Where another node has answered, the cluster that has the session.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    /// In a search, since when it has held the address that was asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub held_since: Option<Timestamp>,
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
    /// Its Stop is held for late flows, or it gathers those that came later still.
    Stopping,
    Stopped,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct RawView {
    pub address: String,
    pub upload: Traffic,
    pub download: Traffic,
    /// When its address was last reassigned.
    pub since: Option<Timestamp>,
    pub holder: Option<String>,
    pub last_flow: Option<Timestamp>,
    pub source: Option<String>,
}

impl View<'_> {
    /// The sessions that `key` names, with their rating groups.
    pub fn show(&self, key: &Key) -> Result<Vec<SessionView>, CommandError> {
        let found = operator::find(key, self.directory)?;
        let slots = operator::select(&found, self.directory, Binding::has_session)?;
        Ok(slots.into_iter().map(|slot| self.session(slot)).collect())
    }

    /// A page of the sessions, or with `all` of the bindings, and where the next page begins.
    pub fn sessions(&self, from: u32, all: bool) -> (Vec<SessionView>, Option<u32>) {
        let (bindings, next) = self.directory.bindings.page(from, PAGE);
        let wanted: Vec<(Slot, &Binding)> = bindings.filter(|(_, binding)| all || binding.has_session()).collect();
        let prefixes = wanted.iter().flat_map(|(_, binding)| binding.addresses.prefixes());
        let keys = self.directory.ownership.warm_prefixes(prefixes);
        self.meters.lock().warm(&keys);
        (wanted.into_iter().map(|(slot, _)| self.list_entry(slot)).collect(), next)
    }

    /// A page of the addresses that leases have bound, and where the next page begins.
    pub fn leased_prefixes(&self, from: u32) -> (Vec<Prefix>, Option<u32>) {
        if self.directory.bindings.census().leased == 0 {
            return (Vec::new(), None);
        }
        let (bindings, next) = self.directory.bindings.page(from, SEARCH_PAGE);
        (bindings.filter_map(|(_, binding)| binding.leased_prefix()).collect(), next)
    }

    /// A page of the meters, and where the next page begins.
    pub fn meters(&self, from: u32) -> (Vec<RawView>, Option<u32>) {
        let (page, next) = self.meters.lock().raw_page(from as usize, PAGE as usize);
        (page.into_iter().map(|meter| self.raw_view(meter)).collect(), next.map(|next| next as u32))
    }

    pub fn meter(&self, prefix: Prefix) -> Result<RawView, CommandError> {
        let shown = prefix.to_string();
        let meter = self.meters.lock().single(prefix);
        let Some(key) = meter else {
            return Err(CommandError::Invalid(format!("{shown} spans several meters; name one address")));
        };
        let Some(meter) = self.meters.lock().raw(key) else {
            let is_inside = self.classifier.networks.contains(prefix.space, prefix.net.addr());
            let why = if is_inside { "no flow has named it lately" } else { "it lies outside subscribers.networks" };
            return Err(CommandError::NotFound(format!("{shown} has no meter: {why}")));
        };
        Ok(self.raw_view(meter))
    }

    /// It counts what still lies in the session's meters, and leaves it there.
    pub(crate) fn session(&self, slot: Slot) -> SessionView {
        let binding = &self.directory.bindings[slot];
        let counters = binding.counters();
        let mut used = counters.map(Counters::total).unwrap_or_default();
        let unread = self.unread(slot);
        if counters.is_some() && binding.takes_flows() {
            let keeps_groups = binding.keeps_groups(self.settings.rating_groups.are_on());
            for (reading, groups) in unread.iter() {
                let groups = groups.iter().copied().collect();
                let more = RatedUsage::new(reading.usage, &groups, &self.settings.rating_groups.free);
                used += &RatedUsage { groups: if keeps_groups { more.groups } else { Groups::default() }, ..more };
            }
        }
        let RatedUsage { usage, groups, free } = used;
        let groups = groups.iter().map(|(group, Usage { upload, download })| GroupCounters { group, upload, download });
        let details = binding.details();
        let timestamp = |time| self.now.timestamp(time);
        SessionView {
            session_id: counters.map(|_| binding.session_id().to_string()),
            user: binding.user.text(),
            addresses: binding.addresses.shown(),
            state: binding.phase().into(),
            upload: usage.upload,
            download: usage.download,
            free_octets: free.total().octets(),
            acknowledged: counters.filter(|_| binding.identity().billed).map_or(0, |counters| counters.confirmed),
            started: counters.map(|counters| timestamp(counters.started.min(self.now.time))),
            last_active: timestamp(if unread.is_empty() { binding.last_active } else { self.now.time }),
            origin: binding.origin,
            source: binding.source.map(|source| self.directory.sources.name(source).into()),
            nas_ip: binding.identity().ip,
            nas_id: binding.identity().id.text(),
            nas_session_id: binding.nas().map(|nas| nas.session_id.text()),
            package: binding.package().map(Name::text),
            has_rating_groups: binding.has_groups,
            interim_interval: details.interim_interval.map(|interval| interval.as_secs()),
            idle_timeout: details.idle_timeout.map(|timeout| timeout.as_secs()),
            authorized_until: details.ask_again.filter(|_| binding.phase() != Phase::Rejected).map(timestamp),
            group: None,
            held_since: None,
            rating_groups: Some(groups.collect()),
        }
    }

    /// What the binding's meters have counted since they were last read.
    pub(super) fn unread(&self, slot: Slot) -> Readings {
        let ownership = self.directory.ownership;
        let mut readings = Readings::default();
        for prefix in ownership.held_by(slot, &self.directory.bindings[slot].addresses) {
            self.meters.lock().peek(prefix, &mut readings);
        }
        readings.retain(|reading| ownership.holder(reading.key) == Some(slot));
        readings
    }

    pub(super) fn list_entry(&self, slot: Slot) -> SessionView {
        SessionView { rating_groups: None, ..self.session(slot) }
    }

    fn raw_view(&self, meter: RawMeter) -> RawView {
        let holder = self.directory.ownership.holder(meter.key);
        RawView {
            address: meter.key.prefix().to_string(),
            upload: meter.usage.upload,
            download: meter.usage.download,
            since: meter.since.map(|time| self.now.timestamp(time)),
            holder: holder.map(|slot| self.directory.bindings[slot].user.text()),
            last_flow: meter.last_flow.map(|(time, _)| self.now.timestamp(time)),
            source: meter.last_flow.map(|(_, source)| self.directory.sources.name(source).into()),
        }
    }
}

impl From<Phase> for BindingState {
    fn from(phase: Phase) -> Self {
        match phase {
            Phase::Active | Phase::Due => Self::Active,
            Phase::Idle => Self::Idle,
            Phase::Authorizing => Self::Authorizing,
            Phase::Off => Self::ServiceOff,
            Phase::Rejected => Self::Rejected,
            Phase::Closing | Phase::Gathering => Self::Stopping,
        }
    }
}
