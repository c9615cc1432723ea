//! How the NASes of one run behave, and what their subscribers do at random.
//!
//! In an exact run the NASes keep just enough order for the truth to be knowable in the end. Each such rule is here.

use std::net::Ipv4Addr;

use fastrand::Rng;

use super::nas::Fate;
use super::nas_record::{NasRecord, NasSession};
use super::plan::NASES;
use super::random::pick;
use super::{Pool, World};
use crate::oracle::DATING_ERROR;
use crate::usage::Usage;
use crate::wire::{START, STOP};
use crate::{Millis, SECOND};

/// A NAS's address rests for this long between reassignments: its times are too coarse to order closer ones.
pub const SHORTEST_ASSIGNMENT: Millis = 6 * SECOND;
const RESENDING: Millis = 60 * SECOND;

#[derive(Clone, Copy, Debug)]
pub struct Habits {
    /// Each source has two NASes behind it, which use the same ids.
    pub is_proxied: bool,
    pub services: Option<Services>,
    pub counters: Counters,
    /// In percent: records that the NAS gives up, Starts and Stops without an address, and Interims with zeros.
    pub lapses: u8,
    /// The rest are for exact runs only.
    pub has_stamps: bool,
    pub is_dual_stack: bool,
    pub towns: Option<Towns>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Services {
    Cisco,
    Juniper,
    MultiSessionId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counters {
    Gigawords,
    Wrapping,
    Huawei,
    Nokia,
}

/// Two NASes have one pool, and each exports its own flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Towns {
    InAddressSpaces,
    Undeclared,
}

impl Habits {
    pub const PLAIN: Self = Self {
        is_proxied: false,
        services: None,
        counters: Counters::Gigawords,
        lapses: 0,
        has_stamps: true,
        is_dual_stack: false,
        towns: None,
    };

    pub fn random(rng: &mut Rng, is_exact: bool) -> Self {
        Self {
            is_proxied: rng.bool(),
            services: pick(rng, [None, Some(Services::Cisco), Some(Services::Juniper), Some(Services::MultiSessionId)]),
            counters: pick(rng, [Counters::Gigawords, Counters::Wrapping, Counters::Huawei, Counters::Nokia]),
            lapses: pick(rng, [0, 15, 40]),
            has_stamps: !is_exact || rng.bool(),
            is_dual_stack: is_exact && rng.bool(),
            towns: is_exact.then(|| pick(rng, [Towns::InAddressSpaces, Towns::Undeclared, Towns::Undeclared])),
        }
    }
}

impl World {
    pub(super) fn move_any_subscriber(&mut self, pool: Pool, growth: Usage) {
        let address = self.any_address(pool);
        let choice = self.rng.u8(..8);
        let fate = Fate { is_lost: self.lapses(), lacks_addresses: self.lapses(), has_zeros: self.lapses() };
        let Some(session) = self.session_on(address).cloned() else { return self.connect_anybody(address, fate) };
        let nas = &self.nases[self.plan.nas_of(address)];
        let is_own_start = |record: &NasRecord| record.status == START && record.concerns(address);
        // The records of a session that has an earlier one's id must follow its Start.
        if !self.has_rested(address) || self.plan.is_exact && nas.unanswered.values().any(is_own_start) {
            return;
        }
        // No reading can show that 32 bits have gone round in full.
        let unheard = (session.usage + growth - session.heard_usage).octets;
        let is_too_much =
            self.plan.habits.counters == Counters::Wrapping && unheard.iter().any(|octets| *octets >= 1 << 32);
        let growth = if is_too_much { Usage::default() } else { growth };
        let may_change = session.addresses.iter().all(|(own, _)| self.may_pass_on(*own));
        let is_sure = !self.plan.is_exact || session.is_heard && !self.is_undeclared(address);
        let interim = Fate { lacks_addresses: false, ..fate };
        match choice {
            0 if self.plan.habits.services.is_some() && session.is_heard => {
                let stops = self.rng.bool();
                self.run_service(address, stops);
            }
            1 | 2 if self.plan.habits.is_dual_stack && self.plan.nas_of(address) == 0 && may_change => {
                let other = self.any_address(if Pool::Ipv6.has(address) { Pool::Nas } else { Pool::Ipv6 });
                if session.addresses.len() > 1 && session.is_heard {
                    self.give_back_address(address);
                } else if session.addresses.len() == 1 && session.is_heard && self.may_be_added(other) {
                    self.add_address(address, other, interim);
                }
            }
            5..8 if may_change => {
                let fate = Fate {
                    is_lost: fate.is_lost && is_sure,
                    lacks_addresses: fate.lacks_addresses && is_sure,
                    has_zeros: false,
                };
                self.disconnect_with(address, growth, fate);
                if fate.is_lost {
                    self.unreleased.extend(session.addresses.iter().map(|(own, _)| *own));
                }
                if choice > 5 && (!self.plan.is_exact || fate.is_lost) {
                    let fate = Fate { is_lost: self.lapses(), ..Fate::default() };
                    self.connect_user(address, fate);
                }
            }
            _ => self.send_interim(address, growth, interim),
        }
    }

    pub(super) fn restart_any_nas(&mut self) {
        let nas = self.rng.usize(..NASES.len());
        let addresses = self.plan.addresses_of(nas);
        let state = &self.nases[nas];
        let is_known = state.unanswered.is_empty() && state.sessions.iter().all(|session| session.is_heard);
        let may_end = |address: &Ipv4Addr| self.has_rested(*address) && self.may_pass_on(*address);
        if addresses.is_empty() || !addresses.iter().all(may_end) || self.plan.is_exact && !is_known {
            return;
        }
        // Without timestamps, a Start under a young session's id may be its own, sent again.
        let is_old = |session: &NasSession| self.plan.habits.has_stamps || session.began + RESENDING < self.now;
        let may_crash = self.plan.is_exact && !self.is_undeclared(addresses[0]) && state.sessions.iter().all(is_old);
        if may_crash && self.rng.bool() {
            self.unreleased.extend(addresses);
            self.crash_nas(nas);
        } else {
            self.reboot_nas(nas);
        }
    }

    pub(super) fn step_any_nas_clock(&mut self) {
        self.summary.count("steps of a NAS's clock", 1);
        let nas = self.rng.usize(..NASES.len());
        // No two settings are alike, or two sessions with one id might begin at the same time by it.
        let hours = (self.next_serial() % 10_000).cast_signed();
        self.nases[nas].clock_error = hours * 3600 * pick(&mut self.rng, [-1, 1]);
    }

    /// A flow from well within the time of one of an address's holders, present or past.
    pub(super) fn export_held_flow(&mut self, usage: Usage, group: u16) {
        let pool = pick(&mut self.rng, [Pool::Nas, Pool::Nas, Pool::Ipv6, Pool::Town, Pool::Twin, Pool::Dhcp]);
        let address = self.any_address(pool);
        let times = self.history.held_times(address);
        let Some(time) = times.len().checked_sub(pick(&mut self.rng, [1, 1, 1, 2, 3])).map(|index| &times[index])
        else {
            return;
        };
        let until = time.end.min(self.kea.expiry(address).unwrap_or(Millis::MAX));
        let (first, last) = (time.start + DATING_ERROR, until.saturating_sub(DATING_ERROR).min(self.now));
        // A session that is over must take no other's flows before its end is heard of.
        let is_ending = |record: &NasRecord| record.concerns_end_of(address);
        let is_over = || pool != Pool::Dhcp && self.nases[self.plan.nas_of(address)].unanswered.values().any(is_ending);
        if first >= last || is_over() {
            return;
        }
        let end = if self.rng.bool() { last } else { self.rng.u64(first..=last) };
        let start = if self.rng.bool() { end } else { self.rng.u64(first..=end) };
        self.last_flows.insert(address, self.now);
        self.export(address, usage, group, [self.now - start, self.now - end]);
    }

    /// Whether the gateway has been told of every holder, so that no usage is yet to move. A crash would tell billing.
    pub(super) fn is_all_known(&self) -> bool {
        let is_settled = |address| !self.is_in_doubt(address);
        self.nases.iter().all(|nas| nas.unanswered.is_empty() && nas.sessions.iter().all(|session| session.is_heard))
            && self.plan.addresses_of(2).into_iter().all(is_settled)
    }

    /// At the end of an exact run, each session says once more what it holds.
    pub(super) fn report_all_sessions(&mut self) {
        self.pass(SHORTEST_ASSIGNMENT);
        let sessions = self.nases.iter().flat_map(|nas| &nas.sessions);
        for address in sessions.map(|session| session.addresses[0].0).collect::<Vec<Ipv4Addr>>() {
            self.send_interim(address, Usage::default(), Fate::default());
        }
    }

    fn connect_anybody(&mut self, address: Ipv4Addr, fate: Fate) {
        if self.has_rested(address) && self.may_pass_on(address) && !Pool::Ipv6.has(address) {
            self.connect_user(address, Fate { has_zeros: false, ..fate });
        }
    }

    fn connect_user(&mut self, address: Ipv4Addr, fate: Fate) {
        if self.plan.is_exact && !self.may_connect(address) {
            return;
        }
        let user = self.any_user(NASES[self.plan.nas_of(address)].pool);
        // With one user, id and beginning, two NASes' sessions pass for that of one NAS which has changed its name.
        let nas = self.plan.nas_of(address);
        let is_namesake = |(other, at): &(usize, Millis)| *other != nas && self.now < at + SHORTEST_ASSIGNMENT;
        if self.last_logins.get(&user).is_some_and(is_namesake) {
            return;
        }
        self.last_logins.insert(user.clone(), (nas, self.now));
        self.summary.count("addresses held by two NASes", self.twin_session(address).is_some().into());
        self.taken_over.remove(&address);
        self.taken_over.extend(self.unreleased.take(&address));
        // A Start under the earlier holder's id ends that one, and so must say whose its latest flows are.
        let may_end_holder = self.taken_over.contains(&address) && self.nases[nas].reuses_ids();
        let fate = Fate { lacks_addresses: fate.lacks_addresses && !may_end_holder, ..fate };
        self.connect_with(address, &user, if self.is_undeclared(address) { Fate::default() } else { fate });
    }

    fn lapses(&mut self) -> bool {
        self.rng.u8(..100) < self.plan.habits.lapses
    }

    fn has_rested(&self, address: Ipv4Addr) -> bool {
        let alike = self.plan.alike(address).into_iter().filter(|_| self.is_undeclared(address)).chain([address]);
        let last_change = |own| self.nases[self.plan.nas_of(own)].booted.max(self.history.last_change(own));
        alike.map(last_change).all(|last| last + SHORTEST_ASSIGNMENT <= self.now)
    }

    /// In an exact run, the gateway hears all that a NAS has to say of an address before that changes again.
    fn may_pass_on(&self, address: Ipv4Addr) -> bool {
        let alike = || self.plan.alike(address).into_iter().chain([address]);
        let is_unanswered = |own| {
            self.nases[self.plan.nas_of(own)]
                .unanswered
                .values()
                .any(|record| record.concerns_end_of(own) || record.concerns(own))
        };
        !self.plan.is_exact
            || self.has_rested(address)
                && !alike().any(is_unanswered)
                && !alike().any(|own| self.has_recent_flow(own))
                && !self.is_in_doubt(address)
    }

    pub(super) fn has_recent_flow(&self, address: Ipv4Addr) -> bool {
        self.last_flows.get(&address).is_some_and(|last| self.now < last + DATING_ERROR)
    }

    /// While a session's flows may go to a holder whose end is unknown, no other Start may end that one and tell billing.
    fn may_connect(&self, address: Ipv4Addr) -> bool {
        let nas = &self.nases[self.plan.nas_of(address)];
        let is_mistaken = |session: &NasSession| !session.is_heard && self.taken_over.contains(&session.addresses[0].0);
        !nas.sessions.iter().any(is_mistaken) && (nas.unanswered.is_empty() || !self.unreleased.contains(&address))
    }

    /// An added address is claimed from its session's last record on, and so its last holder's end must be known.
    fn may_be_added(&self, address: Ipv4Addr) -> bool {
        self.plan.nas_of(address) == 0
            && self.session_on(address).is_none()
            && !self.unreleased.contains(&address)
            && self.may_pass_on(address)
    }

    fn is_undeclared(&self, address: Ipv4Addr) -> bool {
        self.plan.habits.towns == Some(Towns::Undeclared) && self.plan.alike(address).is_some()
    }

    /// The other town's session on the same address.
    fn twin_session(&self, address: Ipv4Addr) -> Option<&NasSession> {
        self.session_on(self.plan.alike(address)?)
    }

    /// Whether both towns have the address, and the first has yet to show that it still does.
    fn is_in_doubt(&self, address: Ipv4Addr) -> bool {
        let Some((one, other)) = self.session_on(address).zip(self.twin_session(address)) else { return false };
        let (first, second) = if one.began < other.began { (one, other) } else { (other, one) };
        self.is_undeclared(address) && first.heard_at < second.began + SHORTEST_ASSIGNMENT
    }
}

impl NasRecord {
    fn concerns(&self, address: Ipv4Addr) -> bool {
        self.session.as_ref().is_some_and(|session| session.has(address))
    }

    /// Whether it may say that somebody has given up the address.
    fn concerns_end_of(&self, address: Ipv4Addr) -> bool {
        let gives_back = self.session.as_ref().is_none_or(|session| session.given_back == Some(address));
        gives_back || self.status == STOP && self.concerns(address)
    }
}
