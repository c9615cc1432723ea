//! A NAS: its subscribers come and go, it repeats each record until it is answered, and it reboots.

use std::collections::BTreeMap;
use std::fmt;
use std::net::Ipv4Addr;

use super::gateway::Datagram;
use super::plan::NASES;
use super::{Event, Pool, World, trace};
use crate::oracle::{AssignmentId, Content, Origin};
use crate::usage::Usage;
use crate::wire::{Fields, INTERIM, ON, Request, SECRET, START, STOP};
use crate::{Millis, SECOND};

pub const NAS_POOLS: [Pool; 2] = [Pool::Nas, Pool::CountingNas];
const BOOT_TIME: Millis = 2 * SECOND;

#[derive(Default)]
pub struct Nas {
    /// Records of these kinds are lost on the way.
    pub blocked: Vec<u32>,
    pub(super) sessions: BTreeMap<Ipv4Addr, NasSession>,
    /// By a number that is never used again.
    pub(super) unanswered: BTreeMap<u64, NasRecord>,
    pub(super) booted: Millis,
    /// It begins anew after a reboot, but not before the gateway has heard of that: nothing would tell a session from
    /// an earlier one with the same id, user and address.
    last_id: u32,
}

#[derive(Clone, Debug)]
pub struct NasSession {
    id: u32,
    user: String,
    address: Ipv4Addr,
    began: Millis,
    usage: Usage,
    assignment: AssignmentId,
}

#[derive(Clone, Debug)]
pub struct NasRecord {
    status: u32,
    at: Millis,
    /// `None` for an Accounting-On.
    session: Option<NasSession>,
}

/// The address's pool says which NAS it is.
impl World {
    pub fn connect(&mut self, address: Ipv4Addr, user: &str) {
        let nas = &mut self.nases[nas_of(address)];
        nas.last_id += 1;
        let assignment = self.history.assign(address, user, Origin::Nas, self.now);
        let session = NasSession {
            id: nas.last_id,
            user: user.into(),
            address,
            began: self.now,
            usage: Usage::default(),
            assignment,
        };
        assert!(nas.sessions.insert(address, session.clone()).is_none(), "{address} is in use");
        self.make_record(START, session);
    }

    pub fn send_interim(&mut self, address: Ipv4Addr, growth: Usage) {
        let session = self.nases[nas_of(address)].sessions.get_mut(&address).expect("it has a session");
        session.usage += growth;
        let session = session.clone();
        self.make_record(INTERIM, session);
    }

    pub fn disconnect(&mut self, address: Ipv4Addr, growth: Usage) {
        let mut session = self.nases[nas_of(address)].sessions.remove(&address).expect("it has a session");
        session.usage += growth;
        self.history.release(address, self.now);
        self.make_record(STOP, session);
    }

    /// It forgets its sessions and its unanswered records, so its On must make up for those.
    pub fn reboot_nas(&mut self, nas: usize) {
        trace!(self, "{} reboots", NASES[nas]);
        self.summary.count("NAS reboots", 1);
        let number = self.next_serial();
        let booted = self.now + BOOT_TIME;
        let state = &mut self.nases[nas];
        for address in std::mem::take(&mut state.sessions).into_keys() {
            self.history.release(address, self.now);
        }
        state.booted = booted;
        state.unanswered = [(number, NasRecord { status: ON, at: booted, session: None })].into();
        self.schedule(booted, Event::NasSends { nas, number });
    }

    pub(super) fn send_nas_record(&mut self, nas: usize, number: u64) {
        let Some(record) = self.nases[nas].unanswered.get(&number).cloned() else { return };
        let wait = ((self.now - record.at) / 2).clamp(3 * SECOND, 30 * SECOND);
        if !self.nases[nas].blocked.contains(&record.status) {
            let bytes = record.packet(number, self.now);
            self.send(Event::AtGateway(Datagram::FromNas { nas, record, sent: self.now, bytes }));
        }
        self.schedule(self.now + wait, Event::NasSends { nas, number });
    }

    pub(super) fn note_nas_record(&mut self, nas: usize, record: &NasRecord, sent: Millis) {
        let delay = whole_seconds(sent - record.at);
        trace!(self, "gateway <- {}: {record}, {delay} ms old", NASES[nas]);
        let dated = self.history.clocks.gateway_time(self.now) - delay;
        let Some(session) = &record.session else {
            let content = Content::NasOn { dated, is_delayed: delay > 0, is_silent: self.plan.is_on_silent(nas) };
            for host in 1..=Pool::SIZE {
                self.history.deliver(NAS_POOLS[nas].address(host), content.clone(), self.now);
            }
            return;
        };
        let assignment = session.assignment;
        let since = dated - whole_seconds(record.at - session.began);
        let counters = (NAS_POOLS[nas] == Pool::CountingNas).then_some(session.usage);
        let content = match record.status {
            STOP => Content::NasStop { assignment, since, until: dated, counters },
            status => Content::Holds { assignment, since, is_interim: status == INTERIM, counters },
        };
        self.history.deliver(session.address, content, self.now);
    }

    fn make_record(&mut self, status: u32, session: NasSession) {
        let nas = nas_of(session.address);
        let number = self.next_serial();
        let record = NasRecord { status, at: self.now, session: Some(session) };
        trace!(self, "{} makes the {record}", NASES[nas]);
        self.nases[nas].unanswered.insert(number, record);
        self.send_nas_record(nas, number);
    }
}

impl Nas {
    pub(super) fn take_answer(&mut self, number: u64) {
        let is_on = self.unanswered.remove(&number).is_some_and(|record| record.status == ON);
        if is_on && self.sessions.is_empty() && self.unanswered.is_empty() {
            self.last_id = 0;
        }
    }
}

impl NasRecord {
    /// The number of the record that an answer is for, which Proxy-State carries back.
    pub fn answered_by(answer: &[u8]) -> u64 {
        Request::parse(answer).fields.number(33).expect("Proxy-State is echoed")
    }

    /// With Acct-Delay-Time in whole seconds, as of `now`.
    fn packet(&self, number: u64, now: Millis) -> Vec<u8> {
        let mut fields =
            Fields::default().with_number(40, self.status.into()).with_number(41, (now - self.at) / SECOND);
        // Records that would otherwise be the same must not pass for duplicates.
        fields = fields.with(33, number.to_be_bytes()).with_number(55, 1_500_000_000 + self.at / SECOND);
        if let Some(NasSession { id, user, address, began, usage: Usage { octets, packets }, .. }) = &self.session {
            fields = fields.with(44, format!("nas-{id}")).with(1, user).with(8, address.octets());
            fields = fields.with(25, format!("class {id}"));
            if self.status != START {
                fields = fields.with_number(46, (self.at - began) / SECOND);
                fields = fields.with_number(42, octets[0]).with_number(52, octets[0] >> 32);
                fields = fields.with_number(43, octets[1]).with_number(53, octets[1] >> 32);
                fields = fields.with_number(47, packets[0]).with_number(48, packets[1]);
            }
        }
        fields.sign(4, number as u8, &[0; 16], SECRET)
    }
}

impl fmt::Display for NasRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(NasSession { id, user, address, usage, .. }) = &self.session else { return f.write_str("On") };
        let kind = match self.status {
            START => "Start",
            INTERIM => "Interim",
            _ => "Stop",
        };
        write!(f, "{kind} of {user} on {address}, nas-{id}, {:?}", usage.octets)
    }
}

fn nas_of(address: Ipv4Addr) -> usize {
    NAS_POOLS.iter().position(|pool| pool.has(address)).expect("a NAS assigns the address")
}

fn whole_seconds(span: Millis) -> i64 {
    (span - span % SECOND).cast_signed()
}
