//! The gateway and its sources at a glance. The JSON is part of the interface.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use types::{Books, Octets, SourceId, StopReason, Unbilled, show_prefix};
use utoipa::ToSchema;

use super::View;
use crate::auth::AccessCounts;
use crate::dyn_auth::CoaCounts;
use crate::nas::RadiusCounts;
use crate::operator::CommandError;
use crate::outbox::{OutboxCounts, ServerView};
use crate::session::Phase;
use crate::settings::{SourceSettings, UsageFrom};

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

impl View<'_> {
    pub fn status(&self) -> EngineStatus {
        let census = self.directory.bindings.census();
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
                with_rating_groups: census.with_groups,
            },
            books: (&self.books()).into(),
            meters: self.meters.lock().len(),
            snapshots: self.journal.checkpoints(),
            outbox: self.outbox.counts(self.now),
            servers: self.outbox.servers(self.now),
            stops: StopReason::ALL.into_iter().map(|reason| (reason, self.sessions.stops(reason))).collect(),
            authorization: self.auth.counts(),
            nas,
            unknown_nas_senders: self.nas_server.unknown_senders(),
            coa: self.dyn_auth.counts(),
        }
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
            nas_ip: sources.identity(Some(id)).ip,
            nas_id: sources.identity(Some(id)).id.text(),
            usage: settings.usage,
            bill: settings.rules.bill,
            silent: sources.is_silent(id, self.now.time),
            subscribers: activity.serves,
            last_flow: activity.last_flow.map(|time| self.now.timestamp(time)),
            last_radius: self.nas_server.last_request(id).map(|time| self.now.timestamp(time)),
            radius: self.nas_server.counts(id),
            baselines_only: activity.first_totals,
        }
    }
}
