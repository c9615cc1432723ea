//! The gateway and its sources at a glance. The JSON is part of the interface.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use types::{Books, Octets, SourceId, StopReason, Unbilled, show_prefix};
use utoipa::ToSchema;

use super::{QuotaStatus, View};
use crate::auth::AccessCounts;
use crate::directory::Directory;
use crate::dyn_auth::CoaCounts;
use crate::gaps::GapView;
use crate::nas::{RadiusCounts, UnusableRecord};
use crate::operator::CommandError;
use crate::outbox::{OutboxCounts, ServerView};
use crate::session::Phase;
use crate::settings::{SourceSettings, UsageFrom};

const LATEST_GAPS: usize = 20;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct EngineStatus {
    /// Records go to a file, and none to billing.
    pub shadow_run: bool,
    pub sessions: SessionCounts,
    pub meters: usize,
    /// How often the journal has had a checkpoint since this start.
    pub snapshots: u64,
    pub outbox: OutboxCounts,
    pub servers: Vec<ServerView>,
    pub books: BooksView,
    /// The latest times for which usage may be missing from the books.
    #[serde(default)]
    pub gaps: Vec<GapView>,
    pub shared_addresses: Option<SharedAddresses>,
    /// Stops by reason, since the state directory was made.
    pub stops: BTreeMap<StopReason, u64>,
    pub authorization: AccessCounts,
    /// How long ago an Access-Request last went unanswered, if none has been answered since.
    pub authorization_failed_ms: Option<u64>,
    /// How long ago the wall clock was last set, if that was since this start or just before it.
    pub clock_stepped_ms: Option<u64>,
    pub nas: RadiusCounts,
    pub unknown_nas_senders: u64,
    pub coa: CoaCounts,
    #[serde(default)]
    pub quotas: QuotaStatus,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct SessionCounts {
    pub active: usize,
    pub idle: usize,
    pub authorizing: usize,
    pub service_off: usize,
    pub rejected: usize,
    pub held_stops: usize,
    /// Short sessions that gather late usage, and have yet to be sent.
    #[serde(default)]
    pub late: usize,
    pub with_rating_groups: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct BooksView {
    pub seen: Octets,
    pub acknowledged: Octets,
    pub pending: Octets,
    pub unbilled: BTreeMap<Unbilled, Octets>,
    pub balanced: bool,
    /// What has left `no_session` again, because a NAS or an operator has named its holder.
    #[serde(default)]
    pub claimed: Octets,
}

/// Addresses that several subscribers hold at once, in one address space.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct SharedAddresses {
    pub count: usize,
    /// One of them, and the sources of its holders.
    pub address: String,
    pub sources: Vec<String>,
}

/// A NAS that has sent accounting by way of a source.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct NasView {
    pub name: String,
    /// As it sees them, with their services.
    pub sessions: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct SourceView {
    pub name: String,
    pub address: String,
    #[serde(default)]
    pub address_space: String,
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
    #[serde(default)]
    pub unusable_records: Vec<UnusableRecord>,
    #[serde(default)]
    pub nases: Vec<NasView>,
    /// Running totals of flows that began before the gateway could hear of them, which only set their baseline.
    pub baselines_only: u64,
}

impl From<&Books> for BooksView {
    fn from(books: &Books) -> Self {
        let Books { seen, acknowledged, pending, .. } = *books;
        let unbilled = Unbilled::ALL.into_iter().map(|reason| (reason, books.unbilled(reason))).collect();
        Self { seen, acknowledged, pending, unbilled, balanced: books.are_balanced(), claimed: Octets(0) }
    }
}

impl View<'_> {
    pub fn status(&self) -> EngineStatus {
        let census = self.directory.bindings.census();
        let millis_ago = |time| self.now.time.since(time).as_millis() as u64;
        let mut nas = RadiusCounts::default();
        for (source, _) in self.directory.sources.configured() {
            nas += self.nas_server.counts(source);
        }
        EngineStatus {
            shadow_run: self.settings.is_shadow,
            sessions: SessionCounts {
                active: census.of(Phase::Active) + census.of(Phase::Due),
                idle: census.of(Phase::Idle),
                authorizing: census.of(Phase::Authorizing),
                service_off: census.of(Phase::Off),
                rejected: census.of(Phase::Rejected),
                held_stops: census.of(Phase::Closing),
                late: census.of(Phase::Gathering),
                with_rating_groups: census.with_groups,
            },
            books: BooksView { claimed: self.ledger.claimed(), ..(&self.books()).into() },
            gaps: self.latest_gaps(LATEST_GAPS),
            shared_addresses: self.shared_addresses(),
            meters: self.meters.lock().len(),
            snapshots: self.journal.checkpoints(),
            outbox: self.outbox.counts(self.now),
            servers: self.outbox.servers(self.now),
            stops: StopReason::ALL.into_iter().map(|reason| (reason, self.sessions.stops(reason))).collect(),
            authorization: self.auth.counts(),
            authorization_failed_ms: self.auth.last_unanswered().map(millis_ago),
            clock_stepped_ms: self.clock_stepped.map(millis_ago),
            nas,
            unknown_nas_senders: self.nas_server.unknown_senders(),
            coa: self.dyn_auth.counts(),
            quotas: self.quota_status(),
        }
    }

    pub fn gaps(&self) -> Vec<GapView> {
        self.latest_gaps(usize::MAX)
    }

    pub fn sources(&self) -> Vec<SourceView> {
        self.directory.sources.configured().map(|(id, settings)| self.source_view(id, settings)).collect()
    }

    pub fn source(&self, name: &str) -> Result<SourceView, CommandError> {
        let found = self.directory.sources.configured().find(|(_, settings)| settings.name == name);
        found.map(|(id, settings)| self.source_view(id, settings)).ok_or_else(|| CommandError::NoSource(name.into()))
    }

    /// The sources that were just removed and still have bindings, with how many. The list looks after its own.
    pub fn left_behind(&self) -> Vec<(String, usize)> {
        let sources = self.directory.sources;
        let census = self.directory.bindings.census();
        let counts = sources.removed().iter().map(|id| (sources.name(*id).into(), census.unlisted_of(*id)));
        counts.filter(|(_, bindings)| *bindings > 0).collect()
    }

    fn latest_gaps(&self, most: usize) -> Vec<GapView> {
        self.gaps.latest(most, |source| self.directory.sources.name(source).into())
    }

    fn shared_addresses(&self) -> Option<SharedAddresses> {
        let Directory { ownership, bindings, sources, .. } = self.directory;
        let first = ownership.shared().next()?;
        let holders = ownership.holders_of(first).into_iter().filter_map(|slot| bindings[slot].source);
        let sources = holders.map(|source| sources.name(source).into()).collect();
        Some(SharedAddresses { count: ownership.shared().len(), address: first.to_string(), sources })
    }

    fn books(&self) -> Books {
        let mut books = self.ledger.books(self.directory.bindings.census().pending + self.outbox.pending());
        books += &self.meters.lock().books();
        books
    }

    fn source_view(&self, id: SourceId, settings: &SourceSettings) -> SourceView {
        let sources = self.directory.sources;
        let activity = sources.activity(id);
        SourceView {
            name: settings.name.clone(),
            address: show_prefix(settings.address),
            address_space: settings.rules.space.name().into(),
            nas_ip: sources.identity(Some(id)).ip,
            nas_id: sources.identity(Some(id)).id.text(),
            usage: settings.usage,
            bill: settings.rules.bill,
            silent: sources.is_silent(id, self.now.time),
            subscribers: activity.serves,
            last_flow: activity.last_flow.map(|time| self.now.timestamp(time)),
            last_radius: self.nas_server.last_request(id).map(|time| self.now.timestamp(time)),
            radius: self.nas_server.counts(id),
            unusable_records: self.nas_server.unusable(id),
            nases: self
                .directory
                .nas
                .nases(id)
                .map(|(name, sessions)| NasView { name: name.to_string(), sessions })
                .collect(),
            baselines_only: activity.first_totals,
        }
    }
}
