//! From format 1 to the present one. No other module knows format 1.

mod exporter;
mod layout;
mod nas;

use std::collections::{HashMap, HashSet};

use format::state::{self, Change, Kind, Session};
use format::{Damaged, Name, Prefix, SessionId};
use ipnet::IpNet;
use layout::State;
use types::Unbilled;

/// A NAS session's source and id.
type NasKey = (u16, Name);

/// Converts one state: first its manifest, then each row of its journal, and then each record of its outbox. Rows come
/// once, in order, and keep their numbers. The log of events and the digests have not changed.
#[derive(Default)]
pub struct Upgrade {
    /// By slot, as of the rows so far.
    session_of: HashMap<u32, SessionId>,
    nas_session_of: HashMap<u32, NasKey>,
    /// The same the other way round.
    open_sessions: HashSet<SessionId>,
    slot_of: HashMap<NasKey, u32>,
    sources_with_nas: HashSet<u16>,
}

impl Upgrade {
    pub fn manifest(&mut self, old: &[u8]) -> Result<Vec<u8>, Damaged> {
        let head: layout::Head = format::decode(old)?;
        let layout::Head { seen, acknowledged, pending, .. } = head;
        let unbilled = (0..).zip(head.unbilled).filter(|(_, octets)| *octets > 0).collect();
        let manifest = state::Manifest {
            now: head.now,
            created: head.created,
            baselines_since: head.baselines_since,
            nas_sessions_since: head.nas_sessions_since,
            books: state::Books { seen, acknowledged, pending, unbilled, claimed: 0 },
            stops: (0..).zip(head.stops).filter(|(_, count)| *count > 0).collect(),
            barrier_stamp: head.barrier_stamp,
            start_stamp: head.start_stamp,
            next_seq: head.next_seq,
            backlog: head.backlog,
            journal: head.journal,
            events: head.events,
            is_shadow: head.is_shadow,
            server: head.server,
            is_shutting_down: head.is_shutting_down,
            uptime: Default::default(),
            believed_unix_millis: head.now.unix_millis,
            metered_until: head.now.time,
            has_exited: head.is_shutting_down,
            periods: None,
        };
        Ok(manifest.encode())
    }

    pub fn journal_row(&mut self, old: &[u8]) -> Result<Vec<u8>, Damaged> {
        let mut row = Vec::with_capacity(old.len());
        for change in format::decode_all(old) {
            let change = self.change(change?, &mut row)?;
            format::append(&change, &mut row);
        }
        Ok(row)
    }

    pub fn record(&mut self, old: &[u8]) -> Result<Vec<u8>, Damaged> {
        let layout::Record { at, stamp, identity, body, parked } = format::decode(old)?;
        let body = match body {
            layout::Body::Barrier { on, bars_all } => state::Body::Barrier { on, bars_all },
            layout::Body::Session(report) => state::Body::Session(Box::new(self.report(*report))),
        };
        Ok(format::encode(&state::Record { at, stamp, identity, body, parked }))
    }

    /// A NAS's session was a part of its binding. The changes that it now needs of its own go into `row`.
    fn change(&mut self, old: layout::Change, row: &mut Vec<u8>) -> Result<Change, Damaged> {
        use layout::Change as Old;
        Ok(match old {
            Old::Bound { slot, binding } => {
                self.forget(slot, row);
                self.remember(slot, &binding, row);
                Change::Bound { slot, binding: Box::new(convert_binding(*binding)?) }
            }
            Old::Unbound { slot } => {
                self.forget(slot, row);
                Change::Unbound { slot }
            }
            Old::Counters { slot, usage, confirmed, waiting, idle, via } => {
                Change::Counters(state::SlotCounters { slot, usage, confirmed, waiting: some_seq(waiting), idle, via })
            }
            Old::Group { slot, group, usage } => Change::Group { slot, group, usage },
            Old::Clock(time) => Change::Clock(time),
            Old::Sources(names) => Change::Sources(names),
            Old::SourceAddresses(addresses) => Change::SourceAddresses(addresses),
            Old::Dialects(editions) => Change::Dialects(editions),
            Old::PastAssignments { prefix, at, past } => Change::PastAssignments {
                prefix: in_default_space(prefix),
                at,
                past: past.into_iter().map(convert_past).collect(),
            },
            Old::EndedNasSession { source, id, at, session } => {
                self.add_nas(source, row);
                nas::ended_session(source, &id, at, *session)
            }
            Old::FlowBaseline { flow, at, baseline } => Change::FlowBaseline { flow, at, baseline },
            Old::AddressBaseline { source, prefix, at, baseline } => {
                Change::AddressBaseline { source, prefix: in_default_space(prefix), at, baseline }
            }
            Old::Batch { source, id, at, checksum } => Change::Batch { source, id, at, checksum },
            Old::Templates { exporter, at, bytes } => {
                Change::Templates { exporter, at, bytes: exporter::convert(bytes) }
            }
            Old::Router { exporter, at, router } => Change::Router { exporter, at, router },
        })
    }

    /// Within a row, the NAS session's next binding may come before the end of this one.
    fn forget(&mut self, slot: u32, row: &mut Vec<u8>) {
        if let Some(id) = self.session_of.remove(&slot) {
            self.open_sessions.remove(&id);
        }
        if let Some(key) = self.nas_session_of.remove(&slot).filter(|key| self.slot_of.get(key) == Some(&slot)) {
            self.slot_of.remove(&key);
            format::append(&Change::NasSession { nas: nas::unknown_nas(key.0), id: key.1, session: None }, row);
        }
    }

    fn remember(&mut self, slot: u32, binding: &layout::Binding, row: &mut Vec<u8>) {
        if !matches!(binding.state, State::Idle | State::Off | State::Rejected) {
            self.session_of.insert(slot, binding.session.id);
            self.open_sessions.insert(binding.session.id);
        }
        let Some(details) = binding.details.as_ref().filter(|_| binding.state != State::Closing) else { return };
        let Some((source, own)) = binding.source.zip(details.nas.as_ref()) else { return };
        let session = Some(Box::new(nas::open_session(slot, binding, own)));
        self.nas_session_of.insert(slot, (source, own.id.clone()));
        self.slot_of.insert((source, own.id.clone()), slot);
        self.add_nas(source, row);
        format::append(&Change::NasSession { nas: nas::unknown_nas(source), id: own.id.clone(), session }, row);
    }

    fn add_nas(&mut self, source: u16, row: &mut Vec<u8>) {
        if self.sources_with_nas.insert(source) {
            format::append(&Change::Nas { id: nas::unknown_nas(source), nas: state::Nas::default() }, row);
        }
    }

    fn report(&self, old: layout::Report) -> state::Report {
        state::Report {
            is_last: old.kind != Kind::Start && !self.open_sessions.contains(&old.id),
            kind: old.kind,
            id: old.id,
            user: old.user,
            addresses: old.addresses,
            passed_on: old.passed_on,
            authorized: old.authorized,
            package: old.package,
            nas_session_id: None,
            session_time: old.session_time,
            usage: old.usage,
            groups: old.groups,
            confirmed: old.confirmed,
        }
    }
}

fn convert_binding(old: layout::Binding) -> Result<state::Binding, Damaged> {
    let layout::Session { id, identity, started, stamp: start_stamp, usage, groups, confirmed, waiting } = old.session;
    let counters = state::Counters { started, usage, groups, confirmed, free: Default::default(), later: Vec::new() };
    let session = match (old.state, old.details.as_ref().and_then(|details| details.closing)) {
        (State::Idle, _) => Session::Idle,
        (State::Off, _) => Session::Off,
        (State::Rejected, _) => Session::Rejected,
        (State::Authorizing, _) => Session::Authorizing(counters),
        (State::Due, _) => Session::Due(counters),
        (State::Active, _) => Session::Active { counters, start_stamp },
        (State::Closing, Some(layout::Closing { stop, stamp, release_at })) => {
            Session::Closing { counters, start_stamp, stop, stop_stamp: stamp, release_at }
        }
        (State::Closing, None) => return Err(Damaged("a binding that has ended has no Stop".into())),
    };
    Ok(state::Binding {
        user: old.user,
        addresses: old.addresses,
        origin: old.origin,
        source: old.source,
        since: old.since,
        last_active: old.last_active,
        via: old.via,
        wants_groups: old.wants_groups,
        has_groups: old.has_groups,
        details: old.details.map(|details| convert_details(details, old.source.unwrap_or_default())).map(Box::new),
        session_id: id,
        identity,
        waiting: some_seq(waiting),
        session,
    })
}

fn convert_details(old: layout::Details, source: u16) -> state::Details {
    state::Details {
        package: old.package,
        nas: old.nas.map(|own| state::NasDetails {
            nas: nas::unknown_nas(source),
            // The NAS's next record corrects it.
            exporter: state::ExporterId { source, host: 0 },
            session_id: own.id,
            multi_session_id: None,
            passed_on: own.passed_on,
            counts_usage: own.reading.is_some(),
        }),
        grant: old.grant.map(|layout::Grant { asks_as, own_addresses, passed_on, accepted }| state::Grant {
            asks_as,
            own_addresses,
            passed_on,
            accepted,
            is_admitted: accepted,
        }),
        ask_again: old.ask_again,
        interim_interval: old.interim_interval,
        idle_timeout: old.idle_timeout,
        groups_by_billing: old.groups_by_billing,
        held: Vec::new(),
        restrictions: Vec::new(),
    }
}

/// It does not say under which name its holder was billed, nor whether by flows, so late flows stay unbilled.
fn convert_past(old: layout::PastAssignment) -> state::PastAssignment {
    let layout::PastAssignment { user, from, until, session, stop, service_off } = old;
    let reason = if service_off { Unbilled::ServiceOff } else { Unbilled::Late };
    let late_usage = state::LateUsage::Unbilled(reason.code());
    state::PastAssignment {
        user,
        from,
        until,
        last_record: None,
        session,
        stop,
        exporter: None,
        is_shared: false,
        late_usage,
    }
}

fn in_default_space(net: IpNet) -> Prefix {
    Prefix { net, space: None }
}

fn some_seq(seq: u64) -> Option<u64> {
    (seq > 0).then_some(seq)
}
