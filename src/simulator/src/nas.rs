//! A NAS: its subscribers come and go, it repeats each record until it is answered, and it reboots.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use super::oracle::TenureId;
use super::wire::{Fields, INTERIM, ON, SECRET, START};
use super::{Millis, Pair, SECOND};

#[derive(Default)]
pub struct Nas {
    pub sessions: BTreeMap<Ipv4Addr, NasSession>,
    /// By a number that is never used again.
    pub unanswered: BTreeMap<u64, NasRecord>,
    /// It begins anew after a reboot, but not before the gateway has heard of that: nothing would tell a session from
    /// an earlier one with the same id, user and address.
    pub next_id: u32,
    pub booted: Millis,
}

#[derive(Clone, Debug)]
pub struct NasSession {
    pub id: u32,
    pub user: String,
    pub address: Ipv4Addr,
    pub began: Millis,
    pub octets: Pair,
    pub tenure: TenureId,
}

#[derive(Clone, Debug)]
pub struct NasRecord {
    pub status: u32,
    pub at: Millis,
    /// `None` for an Accounting-On.
    pub session: Option<NasSession>,
    /// The tenures that it begins or ends, and so that the gateway cannot know before it has this record.
    pub changes: Vec<TenureId>,
}

impl NasRecord {
    /// With Acct-Delay-Time in whole seconds, as of `now`.
    pub fn packet(&self, number: u64, now: Millis) -> Vec<u8> {
        let mut fields =
            Fields::default().with_number(40, self.status.into()).with_number(41, (now - self.at) / SECOND);
        // Records that would otherwise be the same must not pass for duplicates.
        fields = fields.with(33, number.to_be_bytes()).with_number(55, 1_500_000_000 + self.at / SECOND);
        if let Some(NasSession { id, user, address, began, octets, .. }) = &self.session {
            fields = fields
                .with(44, format!("nas-{id}"))
                .with(1, user)
                .with(8, address.octets())
                .with(25, format!("class {id}"));
            if self.status != START {
                fields = fields.with_number(46, (self.at - began) / SECOND);
                fields = fields.with_number(42, octets[0]).with_number(52, octets[0] >> 32);
                fields = fields.with_number(43, octets[1]).with_number(53, octets[1] >> 32);
            }
        }
        fields.sign(4, number as u8, &[0; 16], SECRET)
    }

    /// The number of the record that an answer is for, which Proxy-State carries back.
    pub fn answered_by(answer: &[u8]) -> u64 {
        super::wire::Request::parse(answer).fields.number(33).expect("Proxy-State is echoed")
    }
}

impl std::fmt::Display for NasRecord {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self.status {
            ON => "On",
            START => "Start",
            INTERIM => "Interim",
            _ => "Stop",
        })?;
        self.session.iter().try_for_each(|NasSession { id, user, address, octets, .. }| {
            write!(f, " of {user} on {address}, nas-{id}, {octets:?}")
        })
    }
}
