//! What happened to an address or a user, as far as the engine remembers.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use types::{Addresses, MAX_ADDRESSES, MeterKey, Name, Octets, Prefix, SessionId, Time, Unbilled, reserve_for};

use super::{QuotaView, RawView, RestrictionView, SessionView, View};
use crate::directory::{Directory, Key};
use crate::operator::{self, CommandError};
use crate::outbox::{RecordView, Report};
use crate::ownership::PastAssignment;
use crate::recent::RecentMap;
use crate::session::{Phase, Slot};
use crate::settings::{FirstFlow, SourceSettings, UsageFrom};

const MAX_RECORDS: usize = 16;
const MAX_FINISHED: usize = 20_000;

/// When billing last acknowledged a record of each session. It is not stored.
#[derive(Default)]
pub struct Acknowledgements {
    /// In seconds.
    by_slot: Vec<u32>,
    finished: RecentMap<SessionId, ()>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub addresses: Vec<AddressStory>,
    pub bindings: Vec<BindingStory>,
    /// Its records that billing has not acknowledged, of those in memory.
    pub outbox: Vec<RecordView>,
    pub quotas: Vec<QuotaView>,
    /// The user's own, from the list.
    pub billing_day: Option<u8>,
    /// The list's file, or its database. That is for the engine's caller to fill in.
    pub list: Option<String>,
    #[serde(default)]
    pub is_list_a_query: bool,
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
    /// The same address, where it has a holder in another space.
    pub held_in_other_spaces: Vec<String>,
    pub unbilled: BTreeMap<Unbilled, Octets>,
    /// The engine keeps no leases, and leaves this to its caller.
    pub lease: Option<LeaseView>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeaseView {
    pub address: Prefix,
    /// The name of its `[[dhcp]]`.
    pub server: String,
    pub dhcp_id: String,
    pub since: Timestamp,
    /// `None` is never.
    pub expires: Option<Timestamp>,
    /// Of the list's row that has this `dhcp_id`.
    pub list_line: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EarlierHolder {
    pub user: String,
    pub from: Timestamp,
    pub until: Timestamp,
    pub session_id: Option<String>,
    pub stop_acknowledged: Option<Timestamp>,
    /// The user's late usage that waits for a session of its own.
    pub gathered: Octets,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BindingStory {
    pub session: SessionView,
    pub held_since: Timestamp,
    /// Of the list's row that has made it. Like `lease`, it is for the engine's caller to fill in.
    pub list_line: Option<u32>,
    pub lease: Option<LeaseView>,
    /// The MAC address under which its NAS knows the user.
    pub nas_user: Option<String>,
    pub authorization: Authorization,
    /// When an Access-Request is sent again, at the earliest.
    pub asks_again: Option<Timestamp>,
    /// Since the gateway started.
    pub last_acknowledged: Option<Timestamp>,
    pub waits_for_billing: bool,
    pub disobeyed: Option<RestrictionView>,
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

impl Acknowledgements {
    /// `slot` is `None` for a session that is over.
    pub fn note(&mut self, slot: Option<Slot>, session: SessionId, now: Time) {
        let Some(Slot(index)) = slot else {
            self.finished.put_saved(session, (), now);
            self.finished.expire_all(now, Duration::MAX, MAX_FINISHED);
            return;
        };
        reserve_for(&mut self.by_slot, 1);
        self.by_slot.resize(self.by_slot.len().max(index as usize + 1), 0);
        self.by_slot[index as usize] = (now.millis() / 1000) as u32;
    }

    /// The slot's entry may be that of a session before the one that `started`.
    fn of_session(&self, slot: Slot, started: Time) -> Option<Time> {
        let time = Time::from_millis(u64::from(*self.by_slot.get(slot.0 as usize)?) * 1000);
        (time + Duration::from_secs(1) > started).then_some(time)
    }
}

impl View<'_> {
    pub fn explain(&self, key: &Key) -> Explanation {
        let concerns = |report: &Report| match key {
            Key::User(user) => report.user == *user,
            Key::Session(id) => report.id.digits() == id.bytes(),
            Key::Address(wanted) => report.addresses.prefixes().any(|own| own.contains(*wanted)),
        };
        let slots = self.directory.find(key).into_iter().take(MAX_ADDRESSES);
        let user = self.user_of(key).ok();
        Explanation {
            quotas: user.as_ref().map(|user| self.quotas_of(user)).unwrap_or_default(),
            billing_day: user.and_then(|user| self.plans.billing_day(&user)),
            addresses: self.recent_prefixes(key).prefixes().map(|prefix| self.address_story(prefix)).collect(),
            bindings: slots.map(|slot| self.binding_story(slot)).collect(),
            outbox: self.outbox.find(concerns, MAX_RECORDS, self.now),
            list: None,
            is_list_a_query: false,
            on_first_flow: self.settings.on_first_flow,
            has_billing: self.settings.has_billing(),
            is_shadow: self.settings.is_shadow,
        }
    }

    /// The addresses that `key` names or holds now. A user need hold none yet.
    pub fn present_prefixes(&self, key: &Key) -> Result<Vec<Prefix>, CommandError> {
        let slots = match key {
            Key::Address(prefix) => {
                let meter = self.meters.lock().single(*prefix);
                return Ok(vec![meter.map_or(*prefix, MeterKey::prefix)]);
            }
            Key::User(_) => self.directory.find(key),
            Key::Session(_) => operator::find(key, self.directory)?,
        };
        let Directory { bindings, ownership, .. } = self.directory;
        let all_of = |slot: Slot| {
            let own = &bindings[slot].addresses;
            own.prefixes().chain(ownership.held_by(slot, own).into_iter().filter(|whole| !own.contains(*whole)))
        };
        Ok(slots.into_iter().flat_map(all_of).take(MAX_ADDRESSES).collect())
    }

    /// The addresses that `key` names, holds, or has held within the last hour.
    fn recent_prefixes(&self, key: &Key) -> Addresses {
        let present = self.present_prefixes(key).unwrap_or_default();
        if matches!(key, Key::Address(_)) {
            return present.into_iter().collect();
        }
        let was_its = |past: &PastAssignment| match key {
            Key::Session(id) => past.session.digits() == id.bytes(),
            other => *other == Key::User(past.user.clone()),
        };
        let earlier = self.directory.ownership.past.all().filter(|(_, list)| list.iter().any(was_its));
        present.into_iter().chain(earlier.map(|(prefix, _)| prefix)).take(MAX_ADDRESSES).collect()
    }

    fn address_story(&self, prefix: Prefix) -> AddressStory {
        let not_billed_from =
            self.directory.sources.configured().filter_map(|(_, settings)| {
                Some((settings.name.clone(), setting_that_excludes(prefix, settings)?.into()))
            });
        let earlier_holders =
            self.directory.ownership.past.around(prefix, self.now.time).map(|(_, past)| EarlierHolder {
                user: past.user.text(),
                gathered: self.gathered_for(&past.user),
                from: self.now.timestamp(past.from),
                until: self.now.timestamp(past.until),
                session_id: (past.session != SessionId::default()).then(|| past.session.to_string()),
                stop_acknowledged: self
                    .acknowledgements
                    .finished
                    .time_of(&past.session)
                    .map(|at| self.now.timestamp(at)),
            });
        AddressStory {
            address: prefix.to_string(),
            in_networks: self.classifier.networks.overlaps(prefix),
            meter: self.meter(prefix).ok(),
            not_billed_from: not_billed_from.collect(),
            earlier_holders: earlier_holders.collect(),
            held_in_other_spaces: self.directory.held_in_other_spaces(prefix).iter().map(Prefix::to_string).collect(),
            unbilled: self.unbilled_at(prefix),
            lease: None,
        }
    }

    fn gathered_for(&self, user: &Name) -> Octets {
        let bindings = self.directory.bindings;
        let gathering = bindings.by_user(user).map(|slot| &bindings[slot]).find(|own| own.phase() == Phase::Gathering);
        gathering.and_then(|own| own.counters()).map(|counters| counters.usage.octets()).unwrap_or_default()
    }

    /// With what still lies in the meters of a holder who is not billed for it.
    fn unbilled_at(&self, prefix: Prefix) -> BTreeMap<Unbilled, Octets> {
        let mut unbilled = self.ledger.unbilled_at(prefix);
        let unheld = self.directory.ownership.unheld.octets_within(prefix);
        if unheld > Octets(0) {
            *unbilled.entry(Unbilled::NoSession).or_default() += unheld;
        }
        let Some(&slot) = self.directory.ownership.nearest_holders(prefix).first() else { return unbilled };
        let binding = &self.directory.bindings[slot];
        let reason = match binding.phase() {
            _ if !binding.takes_flows() => Unbilled::Filtered,
            Phase::Off => Unbilled::ServiceOff,
            Phase::Rejected => Unbilled::Rejected,
            _ => return unbilled,
        };
        for (reading, _) in self.unread(slot).iter().filter(|(reading, _)| prefix.contains(reading.key.prefix())) {
            *unbilled.entry(reason).or_default() += reading.usage.octets();
        }
        unbilled
    }

    fn binding_story(&self, slot: Slot) -> BindingStory {
        let binding = &self.directory.bindings[slot];
        let authorization = match (binding.phase(), binding.grant()) {
            (Phase::Off, _) => Authorization::ServiceOff,
            (Phase::Rejected, _) => Authorization::Rejected,
            _ if self.auth.is_asking(slot) => Authorization::Pending,
            (_, Some(grant)) if grant.accepted => Authorization::Accepted,
            (_, Some(_)) => Authorization::Unanswered,
            (_, None) => Authorization::NotAsked,
        };
        let session = binding.counters().filter(|_| binding.has_session());
        let acknowledged = session.and_then(|counters| self.acknowledgements.of_session(slot, counters.started));
        BindingStory {
            session: self.session(slot),
            held_since: self.now.timestamp(binding.since),
            list_line: None,
            lease: None,
            nas_user: self.directory.nas_user(binding).filter(|name| !binding.is_user(name)).map(Name::text),
            authorization,
            asks_again: binding.details().ask_again.map(|time| self.now.timestamp(time)),
            last_acknowledged: acknowledged.map(|time| self.now.timestamp(time)),
            waits_for_billing: binding.waiting().is_some(),
            disobeyed: self.disobeyed_restriction(slot),
        }
    }
}

fn setting_that_excludes(prefix: Prefix, source: &SourceSettings) -> Option<&'static str> {
    if source.rules.space != prefix.space {
        Some("address_space")
    } else if !source.rules.bill {
        Some("bill = false")
    } else if source.usage == UsageFrom::Radius {
        Some("usage = \"radius\"")
    } else {
        (!source.rules.bills(prefix.net.addr())).then_some("networks")
    }
}
