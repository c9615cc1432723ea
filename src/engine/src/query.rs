//! Everything that can be read from a running engine. Each query carries the [`Reply`] that takes its answer.

use std::time::Duration;

use jiff::Timestamp;
use radius::Attributes;
use types::{MeterKey, Prefix, Search};

use crate::{
    ClaimView, CommandError, Engine, EngineStatus, EventLogExtent, Explanation, GapView, Key, ListPlanner, Planning,
    QuotaView, RawView, RecordView, Seq, ServerView, SessionView, SourceView, StoredRecord, SubscriberView,
    UnbilledView,
};

/// Where an answer goes. It is called on the engine's thread, so it must not block.
pub struct Reply<T>(Box<dyn FnOnce(T) + Send>);

impl<T> Reply<T> {
    pub fn new(deliver: impl FnOnce(T) + Send + 'static) -> Self {
        Self(Box::new(deliver))
    }

    pub fn send(self, answer: T) {
        (self.0)(answer)
    }
}

/// A page of a listing, and the cursor of the next page if there is one.
pub type Paged<T> = (Vec<T>, Option<u32>);

pub enum Query {
    /// Shows that the engine's thread is alive.
    Ping(Reply<()>),
    Status(Reply<EngineStatus>),
    EventLog(Reply<EventLogExtent>),
    /// Whether work over many sessions is still under way.
    IsBusy(Reply<bool>),
    IsApplyingList(Reply<bool>),
    IsApplyingLeases(Reply<bool>),
    /// The addresses of the bindings that leases have made.
    ListLeased {
        from: u32,
        reply: Reply<Paged<Prefix>>,
    },
    NasIdentifier(Reply<String>),
    /// With `all`, the bindings without a session too.
    ListSessions {
        from: u32,
        all: bool,
        reply: Reply<Paged<SessionView>>,
    },
    ShowSessions {
        key: Key,
        reply: Reply<Result<Vec<SessionView>, CommandError>>,
    },
    SearchSessions {
        search: Search,
        from: u32,
        limit: usize,
        reply: Reply<Paged<SessionView>>,
    },
    /// By the user's name as it is shown.
    ShowSubscriber {
        user: String,
        reply: Reply<Option<SubscriberView>>,
    },
    Explain {
        key: Key,
        reply: Reply<Explanation>,
    },
    /// The addresses that the key names at present.
    Prefixes {
        key: Key,
        reply: Reply<Result<Vec<Prefix>, CommandError>>,
    },
    ListMeters {
        from: u32,
        reply: Reply<Paged<RawView>>,
    },
    ShowMeter {
        prefix: Prefix,
        reply: Reply<Result<RawView, CommandError>>,
    },
    /// The session and the meter of an address, as of one instant.
    ShowAddress {
        prefix: Prefix,
        reply: Reply<AddressView>,
    },
    ListRecords {
        from: Seq,
        limit: usize,
        reply: Reply<RecordPage>,
    },
    /// `on_disk` stands in for a record that is not in memory.
    ShowRecord {
        seq: Seq,
        on_disk: Option<Box<StoredRecord>>,
        reply: Reply<Option<(RecordView, Attributes)>>,
    },
    ListGaps(Reply<Vec<GapView>>),
    /// Each page comes with the meter that the next is `after`.
    ListUnbilled {
        from: Option<Timestamp>,
        to: Option<Timestamp>,
        after: Option<MeterKey>,
        reply: Reply<(Vec<UnbilledView>, Option<MeterKey>)>,
    },
    ListClaims(Reply<Vec<ClaimView>>),
    ListQuotas {
        from: u32,
        only_exceeded: bool,
        reply: Reply<Paged<QuotaView>>,
    },
    ShowQuotas {
        key: Key,
        reply: Reply<Result<Vec<QuotaView>, CommandError>>,
    },
    ListServers(Reply<Vec<ServerView>>),
    ListSources(Reply<Vec<SourceView>>),
    ShowSource {
        name: String,
        reply: Reply<Result<SourceView, CommandError>>,
    },
    LateFlowWait(Reply<Duration>),
    /// One step of comparing a subscriber list with the bindings.
    PlanList {
        planner: Box<ListPlanner>,
        reply: Reply<Planning>,
    },
}

pub struct AddressView {
    pub sessions: Vec<SessionView>,
    pub meter: Option<RawView>,
}

pub struct RecordPage {
    pub in_memory: Vec<RecordView>,
    /// The first record that is only on disk.
    pub first_on_disk: Option<Seq>,
}

pub fn answer(engine: &Engine, query: Query) {
    let view = engine.view();
    match query {
        Query::Ping(reply) => reply.send(()),
        Query::Status(reply) => reply.send(view.status()),
        Query::EventLog(reply) => reply.send(engine.event_log()),
        Query::IsBusy(reply) => reply.send(engine.is_busy()),
        Query::IsApplyingList(reply) => reply.send(engine.is_applying_list()),
        Query::IsApplyingLeases(reply) => reply.send(engine.is_applying_leases()),
        Query::ListLeased { from, reply } => reply.send(view.leased_prefixes(from)),
        Query::NasIdentifier(reply) => reply.send(engine.settings().nas_id.text()),
        Query::ListSessions { from, all, reply } => reply.send(view.sessions(from, all)),
        Query::ShowSessions { key, reply } => reply.send(view.show(&key)),
        Query::SearchSessions { search, from, limit, reply } => reply.send(view.search(&search, from, limit)),
        Query::ShowSubscriber { user, reply } => reply.send(view.subscriber(&user)),
        Query::Explain { key, reply } => reply.send(view.explain(&key)),
        Query::Prefixes { key, reply } => reply.send(view.present_prefixes(&key)),
        Query::ListMeters { from, reply } => reply.send(view.meters(from)),
        Query::ShowMeter { prefix, reply } => reply.send(view.meter(prefix)),
        Query::ShowAddress { prefix, reply } => {
            let sessions = view.show(&Key::Address(prefix)).unwrap_or_default();
            reply.send(AddressView { sessions, meter: view.meter(prefix).ok() });
        }
        Query::ListRecords { from, limit, reply } => {
            let in_memory = engine.outbox().records(from, limit, engine.now());
            reply.send(RecordPage { in_memory, first_on_disk: engine.outbox().tail() });
        }
        Query::ShowRecord { seq, on_disk, reply } => {
            reply.send(engine.outbox().show(seq, on_disk.map(|stored| *stored), engine.now()));
        }
        Query::ListServers(reply) => reply.send(engine.outbox().servers(engine.now())),
        Query::ListGaps(reply) => reply.send(view.gaps()),
        Query::ListUnbilled { from, to, after, reply } => reply.send(view.unbilled(from, to, after)),
        Query::ListClaims(reply) => reply.send(view.claims()),
        Query::ListQuotas { from, only_exceeded, reply } => reply.send(view.quota_page(from, only_exceeded)),
        Query::ShowQuotas { key, reply } => reply.send(view.quotas(&key)),
        Query::ListSources(reply) => reply.send(view.sources()),
        Query::ShowSource { name, reply } => reply.send(view.source(&name)),
        Query::LateFlowWait(reply) => reply.send(engine.settings().accounting.late_flow_wait),
        Query::PlanList { planner, reply } => reply.send(view.plan_list_step(planner)),
    }
}
