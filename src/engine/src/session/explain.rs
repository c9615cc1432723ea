//! What happened to an address or a user, as far as the engine remembers.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use types::{Addresses, MeterKey, Name, Octets, SessionId, Time, Unbilled, Usage, reserve_for, show_prefix};

use super::binding::{NO_RECORD, State};
use super::hands::Tenure;
use super::recent::Recent;
use super::table::Slot;
use super::{CommandError, Engine, FirstFlow, Key, RawView, SessionView, UsageFrom};
use crate::outbox::RecordView;

/// Addresses with unbilled traffic, and ended sessions, of which the latest are remembered. None of it is stored.
const MAX_REMEMBERED: usize = 20_000;
const MAX_ADDRESSES: usize = 32;
const MAX_RECORDS: usize = 16;

#[derive(Default)]
pub struct Diary {
    unbilled: Recent<(IpNet, Unbilled), Octets>,
    /// When billing last acknowledged a record: in seconds for each slot's session, and for sessions that are over.
    acknowledged: Vec<u32>,
    finished: Recent<SessionId, ()>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub addresses: Vec<AddressStory>,
    pub bindings: Vec<BindingStory>,
    /// Its records that billing has not acknowledged, of those in memory.
    pub outbox: Vec<RecordView>,
    pub on_first_flow: FirstFlow,
    pub has_billing: bool,
    /// Whatever is said of billing is then said of the shadow run's file.
    pub is_shadow: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddressStory {
    pub address: String,
    pub in_networks: bool,
    pub meter: Option<RawView>,
    /// The sources whose flows for it are set aside, each with the setting that says so.
    pub not_billed_from: BTreeMap<String, String>,
    pub earlier_holders: Vec<EarlierHolder>,
    /// Since the gateway started.
    pub unbilled: BTreeMap<Unbilled, Octets>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EarlierHolder {
    pub user: String,
    pub from: Timestamp,
    pub until: Timestamp,
    pub session_id: Option<String>,
    pub stop_acknowledged: Option<Timestamp>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BindingStory {
    pub session: SessionView,
    pub held_since: Timestamp,
    pub authorization: Authorization,
    /// When an Access-Request is sent again, at the earliest.
    pub asks_again: Option<Timestamp>,
    /// Since the gateway started.
    pub last_acknowledged: Option<Timestamp>,
    pub waits_for_billing: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Authorization {
    NotAsked,
    Pending,
    Accepted,
    ServiceOff,
    Rejected,
    /// It is accounted because no server answered.
    Unanswered,
}

impl Diary {
    pub fn note_unbilled(&mut self, prefix: IpNet, reason: Unbilled, octets: Octets, now: Time) {
        if octets > Octets(0) {
            let before = self.unbilled.get(&(prefix, reason)).copied().unwrap_or_default();
            self.unbilled.put_saved((prefix, reason), before + octets, now);
            self.unbilled.expire_all(now, Duration::MAX, MAX_REMEMBERED);
        }
    }

    pub fn note_acknowledged(&mut self, slot: Option<Slot>, session: SessionId, now: Time) {
        let Some(Slot(index)) = slot else {
            self.finished.put_saved(session, (), now);
            self.finished.expire_all(now, Duration::MAX, MAX_REMEMBERED);
            return;
        };
        reserve_for(&mut self.acknowledged, 1);
        self.acknowledged.resize(self.acknowledged.len().max(index as usize + 1), 0);
        self.acknowledged[index as usize] = (now.millis() / 1000) as u32;
    }
}

impl Engine {
    pub fn explain(&mut self, key: &Key) -> Explanation {
        let slots = self.find(key).unwrap_or_default();
        slots.iter().for_each(|slot| self.settle_and_wake(*slot));
        let prefixes = self.prefixes_of(key);
        let concerns = |user: &Name, id: SessionId, addresses: &Addresses| match key {
            Key::User(wanted) => user == wanted,
            Key::Session(wanted) => id.digits() == wanted.bytes(),
            Key::Address(wanted) => addresses.prefixes().any(|own| own.contains(wanted)),
        };
        Explanation {
            addresses: prefixes.into_iter().map(|prefix| self.address_story(prefix)).collect(),
            bindings: slots.into_iter().take(MAX_ADDRESSES).map(|slot| self.binding_story(slot)).collect(),
            outbox: self.outbox.find(
                |report| concerns(&report.user, report.id, &report.addresses),
                MAX_RECORDS,
                self.now,
            ),
            on_first_flow: self.settings.on_first_flow,
            has_billing: self.settings.has_billing(),
            is_shadow: self.settings.is_shadow,
        }
    }

    /// The addresses that `key` names or holds now. A user need hold none yet.
    pub fn present_prefixes(&self, key: &Key) -> Result<Vec<IpNet>, CommandError> {
        let slots = match key {
            Key::Address(prefix) => return Ok(vec![self.settings.meter_size.widen(*prefix)]),
            Key::User(_) => self.find(key).unwrap_or_default(),
            Key::Session(_) => self.find(key)?,
        };
        let held = slots.into_iter().flat_map(|slot| self.table[slot].addresses.prefixes());
        Ok(held.map(|prefix| self.settings.meter_size.widen(prefix)).take(MAX_ADDRESSES).collect())
    }

    /// The addresses that `key` names, holds, or has held within the last hour.
    fn prefixes_of(&self, key: &Key) -> Vec<IpNet> {
        let held = self.present_prefixes(key).unwrap_or_default().into_iter();
        let was_its = |tenure: &Tenure| match key {
            Key::Session(id) => tenure.session.digits() == id.bytes(),
            key => *key == Key::User(tenure.user.clone()),
        };
        let earlier =
            self.memory.tenures.iter().filter(|(_, tenures)| tenures.iter().any(was_its)).map(|(prefix, _)| *prefix);
        let all: Addresses = held.chain(earlier).take(MAX_ADDRESSES).collect();
        all.prefixes().collect()
    }

    /// Books usage as seen and not billed, and remembers where.
    pub(super) fn leave_unbilled_at(&mut self, unit: MeterKey, reason: Unbilled, usage: Usage) {
        self.leave_unbilled(reason, usage);
        self.diary.note_unbilled(self.settings.meter_size.prefix(unit), reason, usage.octets(), self.now.time);
    }

    /// A binding's pending octets turn out not to be billable.
    pub(super) fn write_off(&mut self, slot: Slot, reason: Unbilled, octets: Octets) {
        self.head.books.write_off(reason, octets);
        self.note_unbilled(slot, reason, octets);
    }

    /// Remembers what a binding's own state keeps from being billed, under its first address.
    pub(super) fn note_unbilled(&mut self, slot: Slot, reason: Unbilled, octets: Octets) {
        if let Some(first) = self.table[slot].addresses.prefixes().next() {
            self.diary.note_unbilled(self.settings.meter_size.widen(first), reason, octets, self.now.time);
        }
    }

    fn address_story(&mut self, prefix: IpNet) -> AddressStory {
        let not_billed_from = self.sources.configured().filter_map(|(_, source, settings)| {
            let setting = match (settings.rules.bill, settings.usage, settings.rules.bills(prefix.addr())) {
                (false, ..) => "bill = false",
                (_, UsageFrom::Radius, _) => "usage = \"radius\"",
                (.., false) => "networks",
                _ => return None,
            };
            Some((source.name.clone(), setting.into()))
        });
        let earlier_holders = self.tenures(prefix).map(|(_, tenure)| EarlierHolder {
            user: tenure.user.text(),
            from: self.now.timestamp(tenure.from),
            until: self.now.timestamp(tenure.until),
            session_id: (tenure.session != SessionId::default()).then(|| tenure.session.to_string()),
            stop_acknowledged: self.diary.finished.time_of(&tenure.session).map(|time| self.now.timestamp(time)),
        });
        let mut unbilled = BTreeMap::<Unbilled, Octets>::new();
        for ((_, reason), octets) in
            self.diary.unbilled.iter().filter(|((own, _), _)| own.contains(&prefix) || prefix.contains(own))
        {
            *unbilled.entry(*reason).or_default() += *octets;
        }
        AddressStory {
            address: show_prefix(prefix),
            in_networks: self.classifier.networks.overlaps(&prefix),
            meter: self.raw_meter(prefix).ok(),
            not_billed_from: not_billed_from.collect(),
            earlier_holders: earlier_holders.collect(),
            unbilled,
        }
    }

    fn binding_story(&self, slot: Slot) -> BindingStory {
        let binding = &self.table[slot];
        let authorization = match (binding.state, binding.grant()) {
            (State::Off, _) => Authorization::ServiceOff,
            (State::Rejected, _) => Authorization::Rejected,
            _ if self.access.contains(slot) => Authorization::Pending,
            (_, Some(grant)) if grant.accepted => Authorization::Accepted,
            (_, Some(_)) => Authorization::Unanswered,
            (_, None) => Authorization::NotAsked,
        };
        // The slot's entry may be that of an earlier session.
        let acknowledged =
            self.diary.acknowledged.get(slot.0 as usize).map(|second| Time::from_millis(u64::from(*second) * 1000));
        let acknowledged = acknowledged
            .filter(|time| binding.has_session() && *time + Duration::from_secs(1) > binding.session.started);
        BindingStory {
            session: self.session_view(slot, true),
            held_since: self.now.timestamp(binding.since),
            authorization,
            asks_again: binding.ask_again().map(|time| self.now.timestamp(time)),
            last_acknowledged: acknowledged.map(|time| self.now.timestamp(time)),
            waits_for_billing: binding.session.waiting != NO_RECORD,
        }
    }
}
