//! Everything that the API and the daemon can change in a running engine.
//!
//! Each command carries the [`Reply`] that takes its outcome. A refusal is sent at once. A success is sent after the
//! commit that holds it, unless the command says otherwise.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use analytics::report::RawRecord;
use analytics::traffic::{Enricher, InterfaceRule, Router};
use types::{Name, SourceId};

use crate::query::{self, Query, Reply};
use crate::{
    Action, BatchOutcome, ClaimRequest, ClaimView, Classifier, CommandError, CounterBatch, Engine, Key, LeaseNews,
    ListPlan, QuotaView, RawUsage, RecordView, Refused, Seq, SessionView, Settings, StartRequest,
};

/// What the engine's thread is sent.
pub enum Request {
    Command(Command),
    Query(Query),
}

pub enum Command {
    StartSession {
        request: StartRequest,
        reply: Reply<Result<SessionView, CommandError>>,
    },
    ActOnSessions {
        key: Key,
        action: Action,
        reply: Reply<Result<Vec<SessionView>, CommandError>>,
    },
    /// Answered with the number of sessions that it stopped.
    SwitchSource {
        name: String,
        on: bool,
        reply: Reply<Result<usize, CommandError>>,
    },
    AddCounters {
        batch: CounterBatch,
        reply: Reply<Result<BatchOutcome, CommandError>>,
    },
    Claim {
        request: ClaimRequest,
        reply: Reply<Result<ClaimView, CommandError>>,
    },
    TopUp {
        key: Key,
        quota: Option<String>,
        octets: u64,
        reply: Reply<Result<Vec<QuotaView>, CommandError>>,
    },
    /// Answered at once. It stops at the first record that is refused.
    AddRawRecords {
        records: Vec<(RawRecord, Option<RawUsage>)>,
        reply: Reply<Result<(), CommandError>>,
    },
    /// Sends one record now, or every parked one. Answered at once, with their number.
    RetryRecords {
        seq: Option<Seq>,
        reply: Reply<Result<usize, Refused>>,
    },
    DropRecord {
        seq: Seq,
        reply: Reply<Result<RecordView, Refused>>,
    },
    /// Answered in the very turn in which the settings take effect, so that the sockets and the data path can follow
    /// before anything is sent.
    Reload {
        settings: Box<Settings>,
        list: ListPlan,
        reply: Reply<DataPath>,
    },
    /// Answered at once. No other list may be under way.
    ApplyList {
        list: ListPlan,
        reply: Reply<()>,
    },
    TakeLeases(Vec<LeaseNews>),
    /// Logs the open traffic slices for the reports; with `sessions`, also the usage of the sessions if they are few,
    /// and in any case of those of `user`.
    FlushReports {
        sessions: bool,
        user: Option<Name>,
        reply: Reply<Result<(), CommandError>>,
    },
    /// Answered once all that came before it is committed.
    Commit(Reply<Result<(), CommandError>>),
    /// The reports have durably taken the events below `next`.
    EventsTaken {
        next: u64,
    },
    /// The kernel has dropped so many datagrams in the last while.
    NoteKernelDrops {
        datagrams: u64,
        within: Duration,
    },
    /// What an exporter has said of its interfaces over SNMP.
    SaveRouter {
        address: IpAddr,
        router: Router,
    },
}

/// What the receive threads need of the engine's present settings.
pub struct DataPath {
    pub classifier: Arc<Classifier>,
    pub enricher: Option<Arc<Enricher>>,
    pub interfaces: Vec<InterfaceRule>,
    /// By the source's name.
    pub source_ids: BTreeMap<String, SourceId>,
}

impl DataPath {
    pub fn of(engine: &Engine) -> Self {
        let names = engine.settings().sources.iter().map(|source| &source.name);
        let source_ids = names.filter_map(|name| Some((name.clone(), engine.source_id(name)?))).collect();
        let interfaces = engine.settings().traffic.interfaces.clone();
        Self { classifier: engine.classifier(), enricher: engine.enricher(), interfaces, source_ids }
    }
}

/// The outcome of a command that has succeeded. Send it once everything up to that command is committed.
#[must_use]
pub struct PendingReply(Reply<()>);

impl PendingReply {
    pub fn send(self) {
        self.0.send(())
    }
}

pub fn handle(engine: &mut Engine, request: Request) -> Option<PendingReply> {
    match request {
        Request::Command(command) => execute(engine, command),
        Request::Query(query) => {
            query::answer(engine, query);
            None
        }
    }
}

fn execute(engine: &mut Engine, command: Command) -> Option<PendingReply> {
    match command {
        Command::StartSession { request, reply } => after_commit(reply, engine.start_session(&request)),
        Command::ActOnSessions { key, action, reply } => after_commit(reply, engine.act(&key, action)),
        Command::SwitchSource { name, on, reply } => after_commit(reply, engine.switch_source(&name, on)),
        Command::AddCounters { batch, reply } => after_commit(reply, engine.add_counters(&batch)),
        Command::Claim { request, reply } => after_commit(reply, engine.claim(&request)),
        Command::TopUp { key, quota, octets, reply } => {
            after_commit(reply, engine.top_up(&key, quota.as_deref(), octets))
        }
        Command::AddRawRecords { records, reply } => {
            at_once(reply, records.into_iter().try_for_each(|(record, usage)| engine.take_raw_record(record, usage)))
        }
        Command::RetryRecords { seq, reply } => at_once(reply, engine.retry_records(seq)),
        Command::DropRecord { seq, reply } => after_commit(reply, engine.drop_record(seq)),
        Command::Reload { settings, list, reply } => {
            engine.reconfigure(*settings);
            engine.apply_list(list);
            at_once(reply, DataPath::of(engine))
        }
        Command::ApplyList { list, reply } => {
            engine.apply_list(list);
            at_once(reply, ())
        }
        Command::TakeLeases(news) => {
            engine.take_leases(news);
            None
        }
        Command::FlushReports { sessions, user, reply } => {
            engine.flush_reports(sessions, user.as_ref());
            after_commit(reply, Ok(()))
        }
        Command::Commit(reply) => after_commit(reply, Ok(())),
        Command::EventsTaken { next } => {
            engine.events_taken(next);
            None
        }
        Command::NoteKernelDrops { datagrams, within } => {
            engine.note_kernel_drops(datagrams, within);
            None
        }
        Command::SaveRouter { address, router } => {
            engine.save_router(address, router);
            None
        }
    }
}

fn at_once<T>(reply: Reply<T>, outcome: T) -> Option<PendingReply> {
    reply.send(outcome);
    None
}

fn after_commit<T, E>(reply: Reply<Result<T, E>>, outcome: Result<T, E>) -> Option<PendingReply>
where
    T: Send + 'static,
    E: Send + 'static,
{
    if outcome.is_err() {
        return at_once(reply, outcome);
    }
    Some(PendingReply(Reply::new(|()| reply.send(outcome))))
}
