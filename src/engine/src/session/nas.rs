//! RADIUS accounting from a NAS, which makes and ends bindings.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use ipnet::IpNet;
use radius::{Attribute, AttributeId, Attributes, Code, Packet, rfc2865, rfc2866, rfc2869};
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::{Addresses, MAX_ADDRESSES, Name, SessionId, SourceId, StopReason, Time, escaped};

use super::answers::{Port, reply};
use super::binding::{Details, NasSession, Origin, Stop};
use super::hands::Tenure;
use super::life::{Claim, Manner};
use super::nas_usage::NasReading;
use super::sources::RadiusCounts;
use super::table::Slot;
use super::{Engine, UsageFrom};
use crate::outbox::MAX_PASSED_ON;

/// Where the subscriber is connected. These and Class are always passed on.
pub const DESCRIBING: [u8; 5] = [
    rfc2865::CALLED_STATION_ID.number,
    rfc2865::CALLING_STATION_ID.number,
    rfc2865::NAS_PORT.number,
    rfc2865::NAS_PORT_TYPE.number,
    rfc2869::NAS_PORT_ID.number,
];

/// Acct-Delay-Time and Acct-Session-Time are whole seconds, so two times of one event differ by up to this.
const SLACK: Duration = Duration::from_secs(2);
/// A Start this soon after the Stop of a session that was never heard of has been overtaken by it.
const OVERTAKEN: Duration = Duration::from_secs(60);
/// A NAS may count a session's time from this long before it makes the Start.
const SETUP_SECONDS: u32 = 10;
/// No NAS keeps a record for longer. Some put their clock or their uptime into Acct-Delay-Time.
const MAX_DELAY: Duration = Duration::from_secs(7 * 86_400);
/// A Stop may seem this much older than its Start, which may have been resent without an Acct-Delay-Time.
const MAX_LEAD: Duration = Duration::from_secs(60);

/// A NAS session that is over here. It keeps late packets from reviving it, and its counters from being billed twice.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ended {
    pub at: Time,
    pub user: Name,
    pub addresses: Addresses,
    /// Our last session for it; `None` if its Stop was the first that was heard of it.
    pub session: Option<SessionId>,
    /// It was not the NAS's doing, so an Interim shows that the subscriber is still there.
    pub may_return: bool,
    pub own_start: Option<u32>,
    pub reading: Option<NasReading>,
}

/// A Start, Interim or Stop.
pub struct NasRecord<'a> {
    pub source: SourceId,
    pub status: u32,
    /// Arrival minus Acct-Delay-Time.
    pub at: Time,
    pub id: Name,
    pub user: Option<Name>,
    pub addresses: Addresses,
    pub attributes: &'a Attributes,
}

impl NasRecord<'_> {
    /// When its session began by the NAS's own clock, which no delay on the way can shift.
    pub fn own_start(&self) -> Option<u32> {
        let age = if self.status == rfc2866::START { 0 } else { self.attributes.get(rfc2866::ACCT_SESSION_TIME)? };
        self.attributes.get(rfc2869::EVENT_TIMESTAMP)?.checked_sub(age)
    }

    /// Whether it is of the session that ended, however late it seems to have `began` by its arrival.
    fn repeats(&self, ended: &Ended) -> bool {
        let same_start = self.own_start().zip(ended.own_start).is_some_and(|(own, known)| own.abs_diff(known) <= 1);
        let same_user = self.user.as_ref().is_none_or(|user| *user == ended.user);
        same_user && (same_start || ended.reading.is_some_and(|last| last.is_repeated_by(self)))
    }
}

enum Ignored {
    Unusable(&'static str),
    Stale,
}

impl Engine {
    pub(super) fn handle_nas_request(&mut self, from: SocketAddr, datagram: &[u8]) -> Option<Bytes> {
        let known = self.sources.at(from.ip()).and_then(|id| Some((id, self.sources.settings(id)?.secret.clone()?)));
        let Some((source, secret)) = known else {
            self.answers.unknown_nas += 1;
            warn!("ignored RADIUS accounting from {}: no [[source]] with a secret has that address", from.ip());
            return None;
        };
        let request = match Packet::parse(datagram) {
            Ok(request) if matches!(request.code, Code::AccountingRequest | Code::StatusServer) => request,
            other => {
                let cause =
                    other.map_or_else(|malformed| malformed.to_string(), |packet| format!("it is an {}", packet.code));
                warn!("dropped a packet from {from} (source {}) on the NAS port: {cause}", self.sources.name(source));
                self.nas_counts(source)?.malformed += 1;
                return None;
            }
        };
        if let Err(cause) = request.verify_request(&secret) {
            warn!("dropped RADIUS accounting from {from} (source {}): {cause}", self.sources.name(source));
            self.nas_counts(source)?.wrong_secret += 1;
            return None;
        }
        if let Some(answer) = self.answers.cached(Port::Nas, from, &request) {
            self.nas_counts(source)?.duplicates += 1;
            return Some(answer);
        }
        self.sources.get_mut(source)?.last_radius = Some(self.now.time);
        if request.code == Code::AccountingRequest {
            self.nas_counts(source)?.requests += 1;
            match self.take_nas_record(source, &request.attributes) {
                Ok(()) => {}
                Err(Ignored::Stale) => self.nas_counts(source)?.stale += 1,
                Err(Ignored::Unusable(cause)) => {
                    let name = |attribute| escaped(request.attributes.octets(attribute).unwrap_or(b"none"));
                    let (user, id) = (name(rfc2865::USER_NAME), name(rfc2866::ACCT_SESSION_ID));
                    warn!(
                        "a record from the source {} is answered and not used: {cause} (user {user}, session {id})",
                        self.sources.name(source)
                    );
                    self.nas_counts(source)?.unusable += 1;
                }
            }
        }
        let answer = reply(&request, Code::AccountingResponse, &Attributes::default(), &secret);
        self.answers.cache(Port::Nas, from, &request, &answer, self.now.time);
        Some(answer)
    }

    /// Notes the end of the binding's NAS session, if it has one.
    pub(super) fn remember_nas_session(&mut self, slot: Slot, stop: Stop) {
        let binding = &self.table[slot];
        let Some((source, nas)) = binding.source.zip(binding.nas_session()) else { return };
        let ended = Ended {
            at: stop.at,
            user: binding.login().clone(),
            addresses: binding.own_addresses(),
            session: Some(binding.session.id),
            may_return: !matches!(
                stop.reason,
                StopReason::UserRequest
                    | StopReason::NasSwitch
                    | StopReason::ChangeSessionId
                    | StopReason::TransferSessionId
                    | StopReason::DoubleSecondaryKey
                    | StopReason::SourceOnOff
            ),
            own_start: nas.own_start,
            reading: nas.reading,
        };
        self.memory.ended.put((source, nas.id.clone()), ended, self.now.time);
    }

    fn nas_counts(&mut self, source: SourceId) -> Option<&mut RadiusCounts> {
        self.sources.get_mut(source).map(|source| &mut source.radius)
    }

    fn take_nas_record(&mut self, source: SourceId, attributes: &Attributes) -> Result<(), Ignored> {
        let status =
            attributes.get(rfc2866::ACCT_STATUS_TYPE).ok_or(Ignored::Unusable("it has no Acct-Status-Type"))?;
        let mut delay = Duration::from_secs(attributes.get(rfc2866::ACCT_DELAY_TIME).unwrap_or(0).into());
        if delay > MAX_DELAY {
            self.warn_of_delay(source, std::mem::take(&mut delay), "is over a week");
        }
        let at = self.now.time - delay;
        match status {
            rfc2866::START | rfc2866::INTERIM_UPDATE | rfc2866::STOP => {}
            rfc2866::ACCOUNTING_ON | rfc2866::ACCOUNTING_OFF => {
                return self.take_nas_restart(source, status, at, delay);
            }
            _ => return Err(Ignored::Unusable("its Acct-Status-Type is not about a session")),
        }
        let addresses: Addresses = attributes.addresses().iter().take(MAX_ADDRESSES).collect();
        if addresses.is_empty() {
            return Err(Ignored::Unusable("it has no address"));
        }
        if !addresses.prefixes().any(|prefix| self.is_metered(prefix)) {
            return Err(Ignored::Unusable("it has no address within subscribers.networks"));
        }
        let id = attributes.name(rfc2866::ACCT_SESSION_ID).ok_or(Ignored::Unusable("it has no Acct-Session-Id"))?;
        let record =
            NasRecord { source, status, at, id, user: attributes.name(rfc2865::USER_NAME), addresses, attributes };
        let same_id: Vec<Slot> = self.table.by_nas_session(Some(source), &record.id).collect();
        let live = same_id.iter().copied().find(|slot| self.is_same_session(*slot, &record));
        match (status, live) {
            (rfc2866::STOP, Some(slot)) if at + MAX_LEAD < self.table[slot].since => {
                self.warn_of_delay(source, delay, "puts a Stop before its session's Start");
                self.stop_nas_session(slot, &NasRecord { at: self.now.time, ..record })
            }
            (rfc2866::STOP, Some(slot)) => self.stop_nas_session(slot, &record),
            (_, Some(slot)) => self.update_nas_session(slot, &record),
            (_, None) => return self.take_unknown_session(&record, &same_id),
        }
        Ok(())
    }

    fn warn_of_delay(&self, source: SourceId, delay: Duration, fault: &str) {
        warn!(
            "an Acct-Delay-Time of {} s from the source {} {fault}, and is taken as 0; check the device's clock",
            delay.as_secs(),
            self.sources.name(source)
        );
    }

    fn take_nas_restart(&mut self, source: SourceId, status: u32, at: Time, delay: Duration) -> Result<(), Ignored> {
        let on = status == rfc2866::ACCOUNTING_ON;
        let last = self.sources.get(source).and_then(|source| source.last_restart);
        if !delay.is_zero()
            && last.is_some_and(|(last, was_on)| at <= last + SLACK && (was_on == on || at + SLACK < last))
        {
            return Err(Ignored::Stale);
        }
        if !delay.is_zero() {
            self.correct_past_for_restart(source, at);
        }
        self.restart_source(source, on, at, Manner::Held);
        Ok(())
    }

    /// Later records have overtaken an On or Off. The sessions that they replaced had ended at it already.
    fn correct_past_for_restart(&mut self, source: SourceId, at: Time) {
        let cut_short = |ended: &Ended| {
            let mut known = ended.addresses.prefixes().flat_map(|prefix| self.tenures(prefix));
            let (_, tenure) = known.find(|(_, own)| Some(own.session) == ended.session && own.user == ended.user)?;
            (tenure.from + SLACK < at).then(|| (ended.addresses.clone(), Tenure { until: at, ..tenure.clone() }))
        };
        let replaced = self.memory.ended.iter().filter(|((own, _), ended)| *own == source && at + SLACK < ended.at);
        for (addresses, past) in replaced.filter_map(|(_, ended)| cut_short(ended)).collect::<Vec<_>>() {
            self.correct_past(&addresses, &past);
        }
    }

    /// It has the binding's NAS session id. It is the same session if the address is too, or only its IPv6 changes.
    fn is_same_session(&self, slot: Slot, record: &NasRecord<'_>) -> bool {
        let binding = &self.table[slot];
        let own = binding.own_addresses();
        let shares = |ipv4: bool| {
            own.prefixes().any(|prefix| prefix.addr().is_ipv4() == ipv4 && record.addresses.contains(prefix))
        };
        let has_ipv4 = |addresses: &Addresses| addresses.prefixes().any(|prefix| prefix.addr().is_ipv4());
        // A NAS that has rebooted unnoticed uses its ids again.
        let is_other_user =
            record.status == rfc2866::START && record.user.as_ref().is_some_and(|user| !binding.is_user(user));
        !is_other_user
            && match (has_ipv4(&own), has_ipv4(&record.addresses)) {
                (true, true) => shares(true),
                (false, false) => shares(false) || record.status == rfc2866::INTERIM_UPDATE,
                _ => shares(false) || record.status != rfc2866::STOP,
            }
    }

    fn update_nas_session(&mut self, slot: Slot, record: &NasRecord<'_>) {
        self.table.count(slot).last_active = self.now.time;
        if !self.take_nas_counters(slot, record) {
            return;
        }
        let (binding, now) = (&self.table[slot], self.now.time);
        let own = binding.own_addresses();
        let is_gone = |prefix: IpNet| prefix.addr().is_ipv6() && !record.addresses.contains(prefix);
        let is_new = |prefix: IpNet| !own.contains(prefix);
        let loses = record.status == rfc2866::INTERIM_UPDATE && own.prefixes().any(is_gone);
        if !loses && !record.addresses.prefixes().any(is_new) {
            // A neighbour may have left the meter that they shared.
            if own.prefixes().any(|prefix| self.is_metered(prefix) && self.table.holder_of(prefix).is_none()) {
                self.take_addresses(slot);
            }
            return;
        }
        let kept = own.iter().filter(|address| !loses || !is_gone(address.prefix));
        let own_now: Addresses = kept.chain(record.addresses.iter()).collect();
        let all: Addresses = own_now.iter().chain(binding.addresses.iter().skip(own.len())).collect();
        let (user, mut stop, rolls) = (binding.user.clone(), None, loses && binding.has_session());
        if rolls {
            let changed = record.addresses.prefixes().any(|prefix| prefix.addr().is_ipv6() && is_new(prefix));
            let reason = if changed { StopReason::ChangedIpv6Prefix } else { StopReason::MissingIpv6Prefix };
            stop = self.stop(slot, Stop::new(reason, now), Manner::AtOnce);
        }
        self.reshape(slot, user, all.iter().take(MAX_ADDRESSES).collect(), stop);
        self.table.change(slot, |binding| {
            binding.details_mut().grant.iter_mut().for_each(|grant| grant.own_addresses = own_now.len())
        });
        if rolls {
            self.open(slot, now);
        }
    }

    fn stop_nas_session(&mut self, slot: Slot, record: &NasRecord<'_>) {
        self.take_nas_counters(slot, record);
        let stop = match record.attributes.get(rfc2866::ACCT_TERMINATE_CAUSE) {
            Some(cause) => Stop { reason: StopReason::nearest(cause), cause, at: record.at },
            None => Stop::new(StopReason::Unspecified, record.at),
        };
        // Its own counters are final, so no late flow can add to them.
        let has_own_counters = self.table[slot].nas_session().is_some_and(|nas| nas.reading.is_some());
        self.end(slot, stop, if has_own_counters { Manner::AtOnce } else { Manner::Held });
        self.change_ended(record, |ended| ended.may_return = false);
    }

    pub(super) fn change_ended(&mut self, record: &NasRecord<'_>, change: impl FnOnce(&mut Ended)) {
        let key = (record.source, record.id.clone());
        if let Some(mut ended) = self.memory.ended.get(&key).cloned() {
            change(&mut ended);
            self.memory.ended.put(key, ended, self.now.time);
        }
    }

    /// A Start, an Interim that recovers its session, or a record that comes too late. `same_id` are the bindings
    /// that have its session id on other addresses.
    fn take_unknown_session(&mut self, record: &NasRecord<'_>, same_id: &[Slot]) -> Result<(), Ignored> {
        let overlaps = |ended: &&Ended| ended.addresses.prefixes().any(|prefix| record.addresses.contains(prefix));
        let ended = self.memory.ended.get(&(record.source, record.id.clone())).filter(overlaps).cloned();
        let age = record.attributes.get(rfc2866::ACCT_SESSION_TIME).filter(|_| record.status != rfc2866::START);
        let began = record.at - Duration::from_secs(age.unwrap_or(0).into());
        let mut holders = record.addresses.prefixes().filter_map(|prefix| self.rival_for(prefix));
        let superseded =
            holders.any(|slot| self.table[slot].origin == Origin::Nas && began + SLACK < self.table[slot].since);
        // Ids begin anew after a reboot, so the session that ended under this id may be another one.
        let same_life = ended.as_ref().filter(|ended| {
            record.repeats(ended) || record.status != rfc2866::START && (age.is_none() || began < ended.at + SLACK)
        });
        let is_late = match (&ended, record.status) {
            (Some(ended), rfc2866::START) if same_life.is_some() && ended.at + SLACK < self.now.time => true,
            (Some(ended), rfc2866::START) if ended.session.is_none() && !self.reuses_id(record, ended) => {
                record.at < ended.at + OVERTAKEN
            }
            (Some(ended), rfc2866::START) => record.at < ended.at && record.at < self.now.time,
            (Some(ended), rfc2866::INTERIM_UPDATE) => !ended.may_return && same_life.is_some(),
            (_, status) => status == rfc2866::STOP,
        };
        let earlier = same_life.and_then(|ended| ended.reading).or_else(|| {
            same_id
                .iter()
                .find_map(|slot| self.table[*slot].nas_session()?.reading)
                .filter(|_| record.status != rfc2866::START)
        });
        let counts_itself =
            self.sources.settings(record.source).is_some_and(|source| source.usage == UsageFrom::Radius);
        let reading = counts_itself.then(|| self.first_reading(record, earlier, age.map(|_| began)));
        // It brings all that billing needs to know, whoever holds the address by now.
        let only_its_stop =
            record.status == rfc2866::STOP && counts_itself && same_life.is_none() && same_id.is_empty();
        if (is_late || superseded) && !only_its_stop {
            if record.status == rfc2866::STOP && same_id.is_empty() {
                let session = same_life.and_then(|ended| ended.session).unwrap_or_default();
                let user = same_life.map(|ended| &ended.user).or(record.user.as_ref()).unwrap_or(&record.id).clone();
                self.correct_past(
                    &record.addresses,
                    &Tenure { user, from: began, until: record.at, session, stop: None, service_off: false },
                );
            }
            self.take_late_record(record, same_life.cloned(), reading.filter(|_| same_id.is_empty()));
            return Err(Ignored::Stale);
        }
        if !self.has_room_for_binding() {
            return Err(Ignored::Unusable("a limit is reached"));
        }
        let slot = self.bind_nas_session(record, same_id, began, reading);
        self.open(slot, record.at);
        if only_its_stop {
            self.stop_nas_session(slot, record)
        } else {
            _ = self.take_nas_counters(slot, record)
        }
        Ok(())
    }

    /// Whether a Start shows that it is not of the session that ended under its id.
    fn reuses_id(&self, start: &NasRecord<'_>, ended: &Ended) -> bool {
        let restart = self.sources.get(start.source).and_then(|source| source.last_restart);
        let is_named = ended.user != start.id;
        is_named && start.user.as_ref().is_some_and(|user| *user != ended.user)
            || start.own_start().zip(ended.own_start).is_some_and(|(own, known)| own.abs_diff(known) > SETUP_SECONDS)
            || restart.is_some_and(|(at, _)| (ended.at..=start.at).contains(&at))
    }

    fn bind_nas_session(
        &mut self,
        record: &NasRecord<'_>,
        same_id: &[Slot],
        began: Time,
        reading: Option<NasReading>,
    ) -> Slot {
        let by_address = || record.addresses.prefixes().next().map(Name::of_prefix);
        let user = record.user.clone().or_else(by_address).unwrap_or_else(|| record.id.clone());
        let key = self.settings.pass_on.unique_key.and_then(|id| Name::new(record.attributes.values(id).next()?).ok());
        let moves = record.status != rfc2866::START && !same_id.is_empty();
        let since = if moves { record.at } else { began };

        let is_over = record.status == rfc2866::STOP;
        for prefix in record.addresses.prefixes().filter(|_| !is_over) {
            let Some(slot) = self.rival_for(prefix) else { continue };
            let holder = &self.table[slot];
            let reason = match (holder.origin, holder.source == Some(record.source), holder.is_user(&user)) {
                (Origin::Nas, false, _) => StopReason::NasSwitch,
                (Origin::Nas, true, true) => StopReason::ChangeSessionId,
                _ => StopReason::UserRequest,
            };
            let manner = if holder.is_user(&user) { Manner::AtOnce } else { Manner::Held };
            self.end(slot, Stop::new(reason, since), manner);
        }
        while let Some(slot) = { self.table.by_nas_session(Some(record.source), &record.id).next() } {
            self.end(slot, Stop::new(StopReason::TransferSessionId, record.at), Manner::Held);
        }
        while let Some(slot) = key.as_ref().filter(|_| !is_over).and_then(|key| self.table.by_unique_key(key).next()) {
            self.end(slot, Stop::new(StopReason::DoubleSecondaryKey, record.at), Manner::Held);
        }

        let mut passed_on =
            record.attributes.filtered(|number| number == rfc2865::CLASS.number || DESCRIBING.contains(&number));
        self.settings.pass_on.attributes.iter().for_each(|id| passed_on.copy_from(record.attributes, *id));
        let passed_on = within_bounds(&passed_on, &Attributes::default());
        let nas =
            NasSession { id: record.id.clone(), own_start: record.own_start(), unique_key: key, passed_on, reading };
        self.bind(Claim {
            user,
            addresses: record.addresses.clone(),
            origin: Origin::Nas,
            source: Some(record.source),
            since,
            wants_groups: None,
            details: Some(Box::new(Details { nas: Some(nas), ..Details::default() })),
        })
    }
}

pub fn is_always_passed_on(id: AttributeId) -> bool {
    id.vendor == 0
        && u8::try_from(id.number).is_ok_and(|number| number == rfc2865::CLASS.number || DESCRIBING.contains(&number))
}

/// Whether an attribute is one that the gateway writes itself, or that belongs to one packet alone.
pub fn is_gateways_own(id: AttributeId) -> bool {
    // Identity and addresses, Vendor-Specific as a whole, Proxy-State, the counters and times, the authenticator.
    matches!(
        (id.vendor, id.number),
        (0, 1..=4 | 8 | 22 | 26 | 32 | 33 | 40..=44 | 46..=49 | 52 | 53 | 55 | 80 | 95 | 97 | 99 | 123 | 168)
    )
}

/// As many of `attributes` as every packet of a session has room for, beside `others`. None is ever cut.
pub fn within_bounds(attributes: &Attributes, others: &Attributes) -> Attributes {
    let (bytes, count) =
        (MAX_PASSED_ON.0.saturating_sub(others.wire().len()), MAX_PASSED_ON.1.saturating_sub(others.count()));
    let mut kept = Attributes::default();
    for (index, (number, value)) in attributes.iter().enumerate() {
        if index >= count
            || kept.wire().len() + 2 + value.len() > bytes
            || kept.add_octets(Attribute::new(number), value).is_err()
        {
            warn!(
                "attributes past {} bytes or {} in number are not passed on to billing",
                MAX_PASSED_ON.0, MAX_PASSED_ON.1
            );
            break;
        }
    }
    kept
}
