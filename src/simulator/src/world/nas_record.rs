//! A NAS's session, and the records that it makes of it in each vendor's manner.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use super::habits::{Counters, Habits, Services};
use super::nas::Fate;
use super::plan::{NASES, on_wire};
use crate::oracle::AssignmentId;
use crate::usage::Usage;
use crate::wire::{Fields, INTERIM, ON, Request, SECRET, START};
use crate::{Millis, SECOND};

const CISCO: u32 = 9;
const HUAWEI: u32 = 2011;
const JUNIPER: u32 = 4874;
const NOKIA: u32 = 6527;

#[derive(Clone, Debug)]
pub struct NasSession {
    pub id: u32,
    pub user: String,
    pub addresses: Vec<(Ipv4Addr, AssignmentId)>,
    pub given_back: Option<Ipv4Addr>,
    pub began: Millis,
    pub usage: Usage,
    pub service: Option<Service>,
    /// What the gateway has answered: a record with all these addresses, these counters, and an Interim of this time.
    pub is_heard: bool,
    pub heard_usage: Usage,
    pub heard_at: Millis,
    /// A quota's CoA has slowed it down.
    pub is_throttled: bool,
}

/// It counts a third of what its parent does.
#[derive(Clone, Copy, Debug)]
pub struct Service {
    pub serial: u64,
    pub began: Millis,
}

#[derive(Clone, Debug)]
pub struct NasRecord {
    pub status: u32,
    pub at: Millis,
    pub stamp: Option<u64>,
    /// `None` for an Accounting-On.
    pub session: Option<NasSession>,
    /// If the record is that of the session's service.
    pub service: Option<Service>,
    pub fate: Fate,
}

impl NasSession {
    pub fn new(id: u32, user: &str, address: (Ipv4Addr, AssignmentId), now: Millis) -> Self {
        Self {
            id,
            user: user.into(),
            addresses: vec![address],
            given_back: None,
            began: now,
            usage: Usage::default(),
            service: None,
            is_heard: false,
            heard_usage: Usage::default(),
            heard_at: 0,
            is_throttled: false,
        }
    }

    pub fn wire_id(&self) -> String {
        format!("nas-{}", self.id)
    }

    pub fn has(&self, address: Ipv4Addr) -> bool {
        self.addresses.iter().any(|(own, _)| *own == address)
    }
}

impl NasRecord {
    pub fn on(at: Millis, stamp: Option<u64>) -> Self {
        Self { status: ON, at, stamp, session: None, service: None, fate: Fate::default() }
    }

    /// The number of the record that an answer is for, which Proxy-State carries back.
    pub fn answered_by(answer: &[u8]) -> u64 {
        Request::parse(answer).fields.number(33).expect("Proxy-State is echoed")
    }

    /// With Acct-Delay-Time in whole seconds, as of `now`.
    pub fn packet(&self, nas: usize, habits: &Habits, number: u64, now: Millis) -> Vec<u8> {
        let mut fields =
            Fields::default().with_number(40, self.status.into()).with_number(41, (now - self.at) / SECOND);
        // Records that would otherwise be the same must not pass for duplicates.
        fields = fields.with(33, number.to_be_bytes());
        if let Some(stamp) = self.stamp {
            fields = fields.with_number(55, stamp);
        }
        if habits.is_proxied {
            fields = fields.with(4, NASES[nas].own_address.octets());
        }
        if let Some(session) = &self.session {
            fields = self.describe(session, habits, fields);
        }
        fields.sign(4, number as u8, &[0; 16], SECRET)
    }

    fn describe(&self, session: &NasSession, habits: &Habits, mut fields: Fields) -> Fields {
        let id = session.wire_id();
        fields = fields.with(1, &session.user).with(25, format!("class {}", session.id));
        fields = match self.service.map(|service| format!("{id}:{}", service.serial)).zip(habits.services) {
            None => fields.with(44, id),
            Some((own, Services::Cisco)) => {
                fields.with(44, own).with_vendors(CISCO, 1, format!("parent-session-id={id}"))
            }
            Some((own, Services::Juniper)) => fields.with(44, own).with_vendors(JUNIPER, 83, "boost"),
            Some((own, Services::MultiSessionId)) => fields.with(44, own).with(50, id),
        };
        if !self.fate.lacks_addresses && (self.service.is_none() || !habits.is_dual_stack) {
            for (address, _) in &session.addresses {
                fields = match (on_wire(*address), habits.counters) {
                    (IpAddr::V4(address), _) => fields.with(8, address.octets()),
                    (IpAddr::V6(address), Counters::Nokia) => fields.with_vendors(NOKIA, 99, address.octets()),
                    (IpAddr::V6(address), Counters::Huawei) => fields.with_vendors(HUAWEI, 158, address.octets()),
                    (IpAddr::V6(address), _) => fields.with(168, address.octets()),
                };
            }
        }
        if self.status == START {
            return fields;
        }
        let (began, usage) = match self.service {
            Some(service) => (service.began, session.usage.fraction(1, 3)),
            None => (session.began, if self.fate.has_zeros { Usage::default() } else { session.usage }),
        };
        with_counters(fields.with_number(46, (self.at - began) / SECOND), usage, habits.counters)
    }
}

fn with_counters(mut fields: Fields, usage: Usage, counters: Counters) -> Fields {
    let half = usage.fraction(1, 2);
    let standard = |fields: Fields, Usage { octets, packets }: Usage| {
        fields
            .with_number(42, octets[0])
            .with_number(43, octets[1])
            .with_number(47, packets[0])
            .with_number(48, packets[1])
    };
    let with_gigawords = |fields, usage: Usage| {
        standard(fields, usage).with_number(52, usage.octets[0] >> 32).with_number(53, usage.octets[1] >> 32)
    };
    match counters {
        Counters::Gigawords => with_gigawords(fields, usage),
        Counters::Wrapping => standard(fields, usage),
        Counters::Huawei => {
            let values = half.counters().into_iter().chain(half.octets.map(|octets| octets >> 32));
            for (number, value) in (144..).zip(values) {
                fields = fields.with_vendors(HUAWEI, number, (value as u32).to_be_bytes());
            }
            with_gigawords(fields, usage - half)
        }
        // Two queues, and one application's counters.
        Counters::Nokia => {
            for (queue, part) in [([0, 1], half), ([0x80, 2], usage - half), ([0x50, 1], half)] {
                for (number, count) in [19, 21, 23, 25].into_iter().zip(part.counters()) {
                    fields = fields.with_vendors(NOKIA, number, [&queue[..], &count.to_be_bytes()].concat());
                }
            }
            fields
        }
    }
}

impl fmt::Display for NasRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(NasSession { id, user, addresses, usage, .. }) = &self.session else { return f.write_str("On") };
        let kind = match self.status {
            START => "Start",
            INTERIM => "Interim",
            _ => "Stop",
        };
        let addresses: Vec<Ipv4Addr> = addresses.iter().map(|(address, _)| *address).collect();
        write!(f, "{kind} of {user} on {addresses:?}, nas-{id}, {:?}", usage.octets)?;
        let Fate { is_lost, lacks_addresses, has_zeros } = self.fate;
        let remarks = [
            (self.service.is_some(), "a service's"),
            (is_lost, "lost"),
            (lacks_addresses, "bare"),
            (has_zeros, "zeros"),
        ];
        remarks.into_iter().filter(|(holds, _)| *holds).try_for_each(|(_, remark)| write!(f, ", {remark}"))
    }
}
