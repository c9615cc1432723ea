//! A NAS: its sessions come and go, it repeats each record until it is answered, and it reboots.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use super::gateway::Datagram;
use super::nas_record::{NasRecord, NasSession, Service};
use super::plan::NASES;
use super::{Event, Pool, World, trace};
use crate::oracle::{Content, Origin};
use crate::usage::Usage;
use crate::wire::{INTERIM, ON, START, STOP};
use crate::{Millis, SECOND};

const BOOT_TIME: Millis = 2 * SECOND;

#[derive(Default)]
pub struct Nas {
    /// Records of these kinds are lost on the way.
    pub blocked: Vec<u32>,
    pub(super) sessions: Vec<NasSession>,
    /// By a number that is never used again.
    pub(super) unanswered: BTreeMap<u64, NasRecord>,
    pub(super) booted: Millis,
    /// How far its clock is off, in seconds.
    pub(super) clock_error: i64,
    /// It begins anew after a reboot, but not before the gateway has heard of that.
    last_id: u32,
    /// Ids from before a crash that no On has followed.
    reusable_ids: Vec<u32>,
}

/// What becomes of a record.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fate {
    /// The NAS gives it up before it has arrived.
    pub is_lost: bool,
    pub lacks_addresses: bool,
    pub has_zeros: bool,
}

/// The address says which NAS it is.
impl World {
    pub fn connect(&mut self, address: Ipv4Addr, user: &str) {
        self.connect_with(address, user, Fate::default());
    }

    pub fn disconnect(&mut self, address: Ipv4Addr, growth: Usage) {
        self.disconnect_with(address, growth, Fate::default());
    }

    pub(super) fn connect_with(&mut self, address: Ipv4Addr, user: &str, fate: Fate) {
        assert!(self.session_on(address).is_none(), "{address} is in use");
        let index = self.plan.nas_of(address);
        let nas = &mut self.nases[index];
        let reused = nas.reusable_ids.pop();
        nas.last_id += u32::from(reused.is_none());
        let assignment = self.history.assign(address, user, Origin::Nas, self.now);
        let session = NasSession::new(reused.unwrap_or(nas.last_id), user, (address, assignment), self.now);
        nas.sessions.push(session.clone());
        // Nothing but its Start would tell it from the session that had its id.
        self.make_record(index, START, session, None, Fate { is_lost: fate.is_lost && reused.is_none(), ..fate });
    }

    pub(super) fn send_interim(&mut self, address: Ipv4Addr, growth: Usage, fate: Fate) {
        self.change_session(address, fate, |session| session.usage += growth);
    }

    pub(super) fn disconnect_with(&mut self, address: Ipv4Addr, growth: Usage, fate: Fate) {
        let index = self.plan.nas_of(address);
        let sessions = &mut self.nases[index].sessions;
        let mut session = sessions.remove(sessions.iter().position(|own| own.has(address)).expect("it has a session"));
        session.usage += growth;
        for (address, _) in &session.addresses {
            self.history.release(*address, self.now);
        }
        if let Some(service) = session.service.take() {
            self.make_record(index, STOP, session.clone(), Some(service), Fate::default());
        }
        self.make_record(index, STOP, session, None, fate);
    }

    /// The session on `address` gets `added` too.
    pub(super) fn add_address(&mut self, address: Ipv4Addr, added: Ipv4Addr, fate: Fate) {
        self.summary.count("addresses added to a session", 1);
        let user = self.session_on(address).expect("it has a session").user.clone();
        let assignment = self.history.assign(added, &user, Origin::Nas, self.now);
        self.change_session(address, fate, |session| {
            session.addresses.push((added, assignment));
            session.is_heard = false;
        });
    }

    pub(super) fn give_back_address(&mut self, address: Ipv4Addr) {
        self.summary.count("addresses given back by a session", 1);
        self.history.release(address, self.now);
        self.change_session(address, Fate::default(), |session| {
            session.addresses.retain(|(own, _)| *own != address);
            session.given_back = Some(address);
        });
    }

    /// The session's service starts, reports or stops.
    pub(super) fn run_service(&mut self, address: Ipv4Addr, stops: bool) {
        self.summary.count("records of services", 1);
        let new = Service { serial: self.next_serial(), began: self.now };
        let index = self.plan.nas_of(address);
        let session = self.nases[index].sessions.iter_mut().find(|own| own.has(address)).expect("it has a session");
        let (status, service) = match session.service {
            None => (START, new),
            Some(service) => (if stops { STOP } else { INTERIM }, service),
        };
        session.service = Some(service).filter(|_| status != STOP);
        let session = session.clone();
        self.make_record(index, status, session, Some(service), Fate::default());
    }

    /// It forgets its sessions and its unanswered records, so its On must make up for those.
    pub fn reboot_nas(&mut self, nas: usize) {
        self.summary.count("NAS reboots", 1);
        self.lose_sessions(nas);
        let number = self.next_serial();
        let booted = self.nases[nas].booted;
        self.nases[nas].unanswered.insert(number, NasRecord::on(booted, self.stamp_of(nas)));
        self.schedule(booted, Event::NasSends { nas, number });
    }

    /// It sends no On, and uses its ids again. Without timestamps, a replay is all that a stopped session's could be.
    pub(super) fn crash_nas(&mut self, nas: usize) {
        self.summary.count("NAS crashes without an On", 1);
        let state = &mut self.nases[nas];
        let open = state.sessions.iter().map(|session| session.id);
        state.reusable_ids =
            if self.plan.habits.has_stamps { (1..=state.last_id).rev().collect() } else { open.collect() };
        self.lose_sessions(nas);
    }

    pub(super) fn session_on(&self, address: Ipv4Addr) -> Option<&NasSession> {
        self.nases[self.plan.nas_of(address)].sessions.iter().find(|session| session.has(address))
    }

    pub(super) fn send_nas_record(&mut self, nas: usize, number: u64) {
        let Some(record) = self.nases[nas].unanswered.get(&number).cloned() else { return };
        let wait = ((self.now - record.at) / 2).clamp(3 * SECOND, 30 * SECOND);
        if !self.nases[nas].blocked.contains(&record.status) {
            let bytes = record.packet(nas, &self.plan.habits, number, self.now);
            self.send(Event::AtGateway(Datagram::FromNas { nas, record, sent: self.now, bytes }));
        }
        self.schedule(self.now + wait, Event::NasSends { nas, number });
    }

    pub(super) fn note_nas_record(&mut self, nas: usize, record: &NasRecord, sent: Millis, arrived: Millis) {
        let delay = whole_seconds(sent - record.at);
        trace!(self, "gateway <- NAS {nas}: {record}, {delay} ms old");
        let dated = self.history.clocks.gateway_time(arrived) - delay;
        let Some(session) = &record.session else {
            let content = Content::NasOn { dated, is_delayed: delay > 0, is_silent: self.plan.is_on_silent(nas) };
            for address in self.plan.addresses_of(nas) {
                self.history.deliver(address, content.clone(), self.now);
            }
            return;
        };
        let since = dated - whole_seconds(record.at - session.began);
        let is_counted = NASES[nas].pool == Pool::CountingNas && record.service.is_none() && !record.fate.has_zeros;
        let counters = is_counted.then_some(session.usage);
        let has_address = !record.fate.lacks_addresses;
        for &(address, assignment) in &session.addresses {
            let content = match (record.status, record.service) {
                (_, Some(_)) => Content::ServiceRecord { assignment, dated },
                (STOP, None) => Content::NasStop { assignment, since, until: dated, counters, has_address },
                (status, None) => {
                    Content::Holds { assignment, since, dated, is_interim: status == INTERIM, counters, has_address }
                }
            };
            self.history.deliver(address, content, self.now);
        }
    }

    fn change_session(&mut self, address: Ipv4Addr, fate: Fate, change: impl FnOnce(&mut NasSession)) {
        let index = self.plan.nas_of(address);
        let session = self.nases[index].sessions.iter_mut().find(|own| own.has(address)).expect("it has a session");
        change(session);
        let session = session.clone();
        self.make_record(index, INTERIM, session, None, fate);
    }

    fn lose_sessions(&mut self, nas: usize) {
        trace!(self, "NAS {nas} goes down");
        let state = &mut self.nases[nas];
        for (address, _) in std::mem::take(&mut state.sessions).into_iter().flat_map(|session| session.addresses) {
            self.history.release(address, self.now);
        }
        state.booted = self.now + BOOT_TIME;
        state.unanswered.clear();
    }

    fn stamp_of(&self, nas: usize) -> Option<u64> {
        let stamp = (1_500_000_000 + self.now / SECOND).strict_add_signed(self.nases[nas].clock_error);
        self.plan.habits.has_stamps.then_some(stamp)
    }

    fn make_record(&mut self, nas: usize, status: u32, session: NasSession, service: Option<Service>, fate: Fate) {
        let record =
            NasRecord { status, at: self.now, stamp: self.stamp_of(nas), session: Some(session), service, fate };
        trace!(self, "NAS {nas} makes the {record}");
        self.summary.count("NAS records without an address", fate.lacks_addresses.into());
        self.summary.count("NAS records given up", fate.is_lost.into());
        if !fate.is_lost {
            let number = self.next_serial();
            self.nases[nas].unanswered.insert(number, record);
            self.send_nas_record(nas, number);
        }
    }
}

impl Nas {
    pub(super) fn reuses_ids(&self) -> bool {
        !self.reusable_ids.is_empty()
    }

    pub(super) fn take_answer(&mut self, number: u64) {
        let Some(record) = self.unanswered.remove(&number) else { return };
        if record.status == ON && self.sessions.is_empty() && self.unanswered.is_empty() {
            self.last_id = 0;
            self.reusable_ids.clear();
        }
        let Some(told) = record.session.filter(|_| record.service.is_none()) else { return };
        if let Some(session) = self.sessions.iter_mut().find(|own| (own.id, own.began) == (told.id, told.began)) {
            session.is_heard |= !record.fate.lacks_addresses && session.addresses == told.addresses;
            if !record.fate.has_zeros {
                session.heard_usage = session.heard_usage.max(told.usage);
            }
            if record.status == INTERIM {
                session.heard_at = session.heard_at.max(record.at);
            }
        }
    }
}

fn whole_seconds(span: Millis) -> i64 {
    (span - span % SECOND).cast_signed()
}
