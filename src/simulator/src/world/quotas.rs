//! The NASes' CoA ports, top-ups, and whether in the end just those are throttled who should be.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use engine::command::{Command, Request};
use engine::query::Reply;
use engine::{Key, QuotaView, Transmit};
use flowtally::internals::Inputs;

use super::gateway::Datagram;
use super::plan::NASES;
use super::{Event, Pool, World, trace};
use crate::usage::Usage;
use crate::wire::{self, Fields, SECRET};
use crate::{MINUTE, Millis, SECOND};

const COA_ACK: u8 = 44;
const COA_NAK: u8 = 45;

#[derive(Default)]
pub struct CoaPorts {
    refuse_until: Millis,
    /// By a request's header, when it came and its answer. The network's copy of one is not carried out again.
    answers: BTreeMap<Vec<u8>, (Millis, u8)>,
    /// The users whose sessions somebody has ended at the gateway, though the NAS goes on with them.
    disowned: BTreeSet<String>,
}

impl World {
    pub fn refuse_coa(&mut self, span: Millis) {
        trace!(self, "the NASes refuse CoA for {} s", span / SECOND);
        self.coa_ports.refuse_until = self.now + span;
    }

    pub fn top_up(&mut self, user: &str, octets: u64) {
        trace!(self, "{user} buys {octets} octets");
        let command = Command::TopUp { key: key_of(user), quota: None, octets, reply: Reply::new(drop) };
        self.turn(Inputs { commands: vec![Request::Command(command)], ..Inputs::default() });
    }

    pub(super) fn note_disowned(&mut self, user: &str) {
        self.coa_ports.disowned.insert(user.into());
    }

    pub(super) fn reach_coa_port(&mut self, request: Transmit) {
        let parsed = wire::Request::parse(&request.packet);
        let repeat = self.coa_ports.answers.get(&parsed.header).filter(|(at, _)| self.now < at + SECOND).copied();
        let (_, code) = repeat.unwrap_or_else(|| (self.now, self.carry_out_coa(&request, &parsed)));
        self.coa_ports.answers.insert(parsed.header.clone(), (self.now, code));
        let bytes = parsed.reply(code, &Fields::default(), SECRET);
        self.send(Event::AtGateway(Datagram::CoaReply { request, bytes }));
    }

    /// Call it once the faults have ended. Each session that the gateway has must be as its user's quota says.
    pub(super) fn check_throttling(&mut self) {
        let Some(volume) = self.plan.tariff.quota else { return };
        self.coa_ports.refuse_until = 0;
        self.pass(MINUTE);
        if let Some(period) = self.plan.tariff.period {
            // Not just as a new period's requests are under way.
            self.pass((period + 20 * SECOND - self.history.clocks.unix_millis(self.now) % period) % period);
        }
        let nases = self.nases.iter().zip(&NASES).filter(|(_, own)| matches!(own.pool, Pool::Nas | Pool::CountingNas));
        let sessions: Vec<_> = nases.flat_map(|(nas, _)| nas.sessions.clone()).collect();
        for session in sessions {
            let known = self.engine().view().show(&key_of(&session.user)).unwrap_or_default();
            let address = self.plan.typed(session.addresses[0].0);
            if !known
                .iter()
                .any(|own| own.nas_session_id == Some(session.wire_id()) && own.addresses.contains(&address))
            {
                continue;
            }
            let quota = self.quota_of(&session.user).expect("the quota is for everybody");
            assert_eq!((quota.volume - quota.added, quota.exceeded), (volume, quota.used >= quota.volume), "{quota:?}");
            let is_excused = session.is_throttled && self.coa_ports.disowned.contains(&session.user);
            assert!(session.is_throttled == quota.exceeded || is_excused, "{session:?} against {quota:?}");
            self.summary.count(if quota.exceeded { "sessions rightly throttled" } else { "sessions rightly free" }, 1);
        }
    }

    /// In a run within one period, a quota has counted just what is billed.
    pub(super) fn check_quota_totals(&mut self, bills: &BTreeMap<String, Usage>) {
        if self.plan.tariff.quota.is_none() || self.plan.tariff.period.is_some() || self.history.clocks.has_stepped() {
            return;
        }
        for (user, bill) in bills {
            assert_eq!(self.quota_of(user).map(|quota| quota.used), Some(bill.total_octets()), "the quota of {user}");
        }
        self.summary.count("seeds whose quotas equal billing's totals", 1);
    }

    fn quota_of(&self, user: &str) -> Option<QuotaView> {
        self.engine().view().quotas(&key_of(user)).ok()?.pop()
    }

    fn carry_out_coa(&mut self, request: &Transmit, parsed: &wire::Request) -> u8 {
        let filter = parsed.fields.text(11);
        // A proxy passes a request that names no NAS on to all of them.
        let is_meant = |own: Ipv4Addr| parsed.fields.number(4).is_none() || parsed.address(4) == own;
        let behind = self.nases.iter_mut().zip(&NASES);
        let behind = behind.filter(|(_, own)| request.to.ip() == own.sender && is_meant(own.own_address));
        let sessions = behind.flat_map(|(nas, _)| &mut nas.sessions);
        let mut code = COA_NAK;
        for session in sessions.filter(|own| own.wire_id() == parsed.session() && own.user == parsed.user()) {
            if self.coa_ports.refuse_until <= self.now {
                self.summary.count("sessions restored", u64::from(session.is_throttled && filter == "full"));
                session.is_throttled = filter == "slow";
                code = COA_ACK;
            }
        }
        trace!(
            self,
            "{} <- gateway: {filter} for {} of {}, answered {code}",
            request.to,
            parsed.session(),
            parsed.user()
        );
        code
    }
}

fn key_of(user: &str) -> Key {
    format!("user={user}").parse().unwrap()
}
