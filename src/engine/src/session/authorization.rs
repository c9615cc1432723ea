//! Asking billing about a binding, and doing what it says.

use std::net::SocketAddr;
use std::time::Duration;

use radius::{Attributes, Code, Vocabulary, rfc2865, rfc2866, rfc2869, rfc4372};
use tracing::{debug, warn};
use types::{Addresses, Groups, MAX_ADDRESSES, Name, StopReason, Unbilled};

use super::binding::{Grant, NO_RECORD, Origin, Session, State, Stop};
use super::life::Manner;
use super::nas::within_bounds;
use super::table::Slot;
use super::{Engine, NoAnswer};
use crate::outbox::Transmit;

/// RFC 2869 5.16.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(60);

/// What an Access-Accept or a CoA says about service 9, which is accounting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Off,
    On { rating_groups: bool },
}

/// The settings of a binding that billing may give.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub service: Option<Service>,
    pub interim_interval: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    pub session_timeout: Option<Duration>,
}

impl Policy {
    pub fn read(attributes: &Attributes, vocabulary: &Vocabulary) -> Self {
        let seconds = |attribute| attributes.get(attribute).map(|seconds: u32| Duration::from_secs(seconds.into()));
        let enabled =
            attributes.values(vocabulary.enable_service.id()).filter_map(service_9).filter_map(is_enabled).last();
        let profile = attributes.values(vocabulary.service_profile.id()).filter_map(service_9).last();
        Self {
            service: match (enabled, profile) {
                (Some(false), _) => Some(Service::Off),
                (None, None) => None,
                _ => Some(Service::On { rating_groups: profile.is_some_and(|name| name.eq_ignore_ascii_case(b"RG")) }),
            },
            interim_interval: seconds(rfc2869::ACCT_INTERIM_INTERVAL)
                .map(|own| if own.is_zero() { own } else { own.max(SHORTEST_INTERVAL) }),
            idle_timeout: seconds(rfc2865::IDLE_TIMEOUT),
            session_timeout: seconds(rfc2865::SESSION_TIMEOUT).filter(|timeout| !timeout.is_zero()),
        }
    }
}

/// What follows `9:` in one of the vendor's service attributes.
pub fn service_9(value: &[u8]) -> Option<&[u8]> {
    value.trim_ascii().strip_prefix(b"9:").map(<[u8]>::trim_ascii)
}

pub fn is_enabled(word: &[u8]) -> Option<bool> {
    match word.to_ascii_lowercase().as_slice() {
        b"on" | b"1" | b"enabled" => Some(true),
        b"off" | b"0" | b"disabled" => Some(false),
        _ => None,
    }
}

impl Engine {
    /// Sends an Access-Request for the binding. Under `auth_sync` its session first stops, for `reason`.
    pub(super) fn authorize(&mut self, slot: Slot, reason: StopReason, urgent: bool) {
        self.table.change(slot, |binding| {
            let (asks_as, own_addresses) = (binding.user.clone(), binding.addresses.len());
            binding.details_mut().grant.get_or_insert(Grant {
                asks_as,
                own_addresses,
                passed_on: Attributes::default(),
                accepted: false,
            });
        });
        let mut stop = None;
        if self.settings.accounting.auth_sync && self.table[slot].has_session() {
            stop = self.stop(slot, Stop::new(reason, self.now.time), Manner::AtOnce);
        }
        match self.table[slot].state {
            State::Authorizing if self.access.contains(slot) => return,
            State::Idle | State::Off | State::Rejected => {
                self.settle(slot);
                let last = self.table[slot].session.waiting;
                self.prepare_session(slot, State::Authorizing);
                // The next session has no record yet, so the field can hold the Stop that it waits for.
                self.table.count(slot).session.waiting = stop.unwrap_or(last);
                self.tell_meters(slot);
            }
            _ => {}
        }
        self.ask(slot, reason, urgent);
        self.schedule(slot);
    }

    /// Under `auth_sync` the request waits until billing has the last Stop for these addresses.
    pub(super) fn ask(&mut self, slot: Slot, reason: StopReason, urgent: bool) {
        let binding = &self.table[slot];
        let earlier = binding.addresses.prefixes().filter_map(|prefix| self.last_tenure(prefix)?.stop);
        let waits = self.settings.accounting.auth_sync && binding.state == State::Authorizing;
        let stops = earlier.chain([binding.session.waiting]).filter(|stop| waits && *stop != NO_RECORD);
        let stop = stops
            .map(|stop| (stop, self.outbox.is_unsettled(stop)))
            .max_by_key(|(stop, unsettled)| (*unsettled, *stop));
        self.access.ask(slot, reason, urgent, stop);
    }

    /// The binding's authorization has run out, or its rejection is forgotten.
    pub(super) fn renew_authorization(&mut self, slot: Slot) {
        let binding = &self.table[slot];
        match (binding.state, binding.origin) {
            (State::Rejected, Origin::FirstFlow) => {
                self.end(slot, Stop::new(StopReason::LostService, self.now.time), Manner::AtOnce)
            }
            // Its next traffic asks again.
            (State::Rejected, _) => self.table.change(slot, |binding| binding.state = State::Idle),
            _ if self.settings.can_authorize() => self.authorize(slot, StopReason::SessionExpired, false),
            _ => self.table.change(slot, |binding| binding.details_mut().ask_again = None),
        }
    }

    pub(super) fn poll_access_request(&mut self) -> Option<Transmit> {
        let slot = self.access.poll_turn(self.now.time)?;
        let binding = &self.table[slot];
        let mut attributes = Attributes::default();
        attributes.add_name(rfc2865::USER_NAME, binding.login());
        attributes.add_addresses(&binding.own_addresses());
        attributes.add_octets(rfc2866::ACCT_SESSION_ID, &binding.session.id.digits()).expect("a session id is short");
        binding.session.nas.write(&mut attributes);
        attributes.add(rfc2865::SERVICE_TYPE, rfc2865::SERVICE_TYPE_FRAMED);
        attributes.add_vendor([(self.settings.outbox.vocabulary.service_type, 0)]);
        if let Some(nas) = binding.nas_session() {
            attributes.extend(&nas.passed_on.filtered(|number| super::nas::DESCRIBING.contains(&number)));
        }
        if !attributes.contains(rfc2865::NAS_PORT_TYPE) {
            attributes.add(rfc2865::NAS_PORT_TYPE, rfc2865::NAS_PORT_TYPE_VIRTUAL);
        }
        self.access.send(slot, &attributes, &self.settings, self.now.time)
    }

    pub(super) fn handle_access_reply(&mut self, from: SocketAddr, socket: u8, datagram: &[u8]) {
        let prefer_until = self.now.time + self.settings.outbox.revive_period;
        let Some((slot, reason, reply)) = self.access.handle_reply(from, socket, datagram, prefer_until) else {
            return;
        };
        debug!("{} for {}", reply.code, self.table[slot].login());
        if reply.code == Code::AccessAccept {
            self.access.counts.accepted += 1;
            self.accept(slot, reason, &reply.attributes);
        } else {
            // RFC 2865 4.4: a client that takes no challenges treats one as a reject.
            self.access.counts.rejected += 1;
            self.withhold(slot, StopReason::LostService, State::Rejected);
        }
        self.schedule(slot);
    }

    pub(super) fn time_out_authorizations(&mut self) {
        while let Some(slot) = self.access.poll_unanswered(self.settings.outbox.dead_after, self.now.time) {
            let policy =
                if self.settings.can_authorize() { self.settings.auth.on_no_answer } else { NoAnswer::Account };
            let outcome = match policy {
                NoAnswer::Retry => "it is asked again",
                NoAnswer::Account => "it is accounted anyway",
                NoAnswer::Stop => "it gets no session",
            };
            warn!(
                "the Access-Request for {} has no valid answer; {outcome}, by auth.on_no_answer",
                self.table[slot].login()
            );
            if policy == NoAnswer::Retry {
                continue;
            }
            self.access.cancel(slot);
            self.access.counts.unanswered += 1;
            if policy == NoAnswer::Stop {
                self.withhold(slot, StopReason::NoAuthResponse, State::Rejected);
            } else {
                let again = self.now.time + self.settings.auth.remember_rejects.max(SHORTEST_INTERVAL);
                self.table.change(slot, |binding| binding.details_mut().ask_again = Some(again));
                self.admit(slot);
            }
            self.schedule(slot);
        }
    }

    /// Turns accounting on or off, and the rating groups with it.
    pub(super) fn set_service(&mut self, slot: Slot, service: Service) {
        let Service::On { rating_groups } = service else {
            self.access.cancel(slot);
            return self.withhold(slot, StopReason::LostService, State::Off);
        };
        self.table.change(slot, |binding| {
            (binding.wants_groups, binding.details_mut().groups_by_billing) = (Some(rating_groups), true)
        });
        self.review_groups(slot);
    }

    /// Starts a session for a binding that has none.
    pub(super) fn admit(&mut self, slot: Slot) {
        if self.table[slot].has_session() {
            return;
        }
        self.settle(slot);
        let waited = self.table[slot].state == State::Authorizing;
        if waited {
            self.table.count(slot).session.waiting = NO_RECORD;
        } else {
            self.table.count(slot).last_active = self.now.time;
        }
        self.open(slot, self.now.time);
        if self.idle_check(&self.table[slot]).is_some_and(|idle| idle <= self.now.time) {
            // It was idle before it was asked about, and the new session gets its full time.
            self.table.count(slot).last_active = self.now.time;
        }
        if !self.table[slot].has_groups {
            self.table.change(slot, |binding| binding.session.groups = Groups::default());
        }
        self.tell_meters(slot);
    }

    fn accept(&mut self, slot: Slot, reason: StopReason, reply: &Attributes) {
        let (vocabulary, binding) = (&self.settings.outbox.vocabulary, &self.table[slot]);
        let policy = Policy::read(reply, vocabulary);
        // RFC 4372 2.1: a single NUL asks for an identity, and is none.
        let names = reply.values(vocabulary.user_name.id()).chain(reply.all_octets(rfc4372::CHARGEABLE_USER_IDENTITY));
        let name = names.chain(reply.all_octets(rfc2865::USER_NAME)).find(|name| *name != [0]);
        let user = name.and_then(|name| Name::new(name).ok()).unwrap_or_else(|| binding.login().clone());
        let further = reply.addresses();
        let addresses: Addresses = binding.own_addresses().iter().chain(further.iter()).collect();
        let addresses: Addresses = addresses.iter().take(MAX_ADDRESSES).collect();
        let echoed = [rfc2865::CLASS.number, rfc4372::CHARGEABLE_USER_IDENTITY.number];
        let beside = binding.nas_session().map(|nas| nas.passed_on.clone()).unwrap_or_default();
        let passed_on = within_bounds(&reply.filtered(|number| echoed.contains(&number)), &beside);

        let same_addresses = binding.addresses.prefixes().all(|prefix| addresses.contains(prefix));
        let unchanged =
            user == binding.user && same_addresses && binding.grant().is_some_and(|grant| grant.passed_on == passed_on);
        let service = policy.service.or((!self.settings.auth.default_service).then_some(Service::Off));
        let mut stop = None;
        if binding.has_session() && (!unchanged || service == Some(Service::Off)) {
            let reason = match reason {
                _ if service == Some(Service::Off) => StopReason::LostService,
                StopReason::CoaReauth => reason,
                _ => StopReason::Callback,
            };
            stop = self.stop(slot, Stop::new(reason, self.now.time), Manner::AtOnce);
            self.prepare_session(slot, State::Authorizing);
        }
        self.absorb_pending(slot, &addresses);
        self.reshape(slot, user, addresses, stop);
        let life = policy.session_timeout.unwrap_or(self.settings.auth.lifetime);
        let ask_again = (!life.is_zero()).then(|| self.now.time + life);
        self.table.change(slot, |binding| {
            let details = binding.details_mut();
            (details.interim_interval, details.idle_timeout, details.ask_again) =
                (policy.interim_interval, policy.idle_timeout, ask_again);
            details.grant.iter_mut().for_each(|grant| (grant.passed_on, grant.accepted) = (passed_on.clone(), true));
        });
        service.into_iter().for_each(|service| self.set_service(slot, service));
        if service != Some(Service::Off) {
            self.admit(slot);
        }
    }

    /// The subscriber's other addresses may be waiting for answers of their own. Their traffic joins this session.
    fn absorb_pending(&mut self, slot: Slot, addresses: &Addresses) {
        for prefix in addresses.prefixes() {
            let waits = |other: &Slot| {
                *other != slot
                    && (self.table[*other].state, self.table[*other].origin) == (State::Authorizing, Origin::FirstFlow)
            };
            let Some(other) = self.table.holder_of(prefix).filter(waits) else { continue };
            self.settle(other);
            let taken =
                |session: &mut Session| (std::mem::take(&mut session.usage), std::mem::take(&mut session.groups));
            let (usage, groups) = self.table.change(other, |binding| taken(&mut binding.session));
            // It is booked again as it is credited.
            self.head.books.seen -= usage.octets();
            self.head.books.pending -= usage.octets();
            self.credit(slot, usage, &groups);
            self.table.change(other, |binding| binding.state = State::Rejected);
            self.end(other, Stop::new(StopReason::UserRequest, self.now.time), Manner::AtOnce);
        }
    }

    /// Leaves the binding without a session, in the state `Off` or `Rejected`.
    fn withhold(&mut self, slot: Slot, reason: StopReason, state: State) {
        self.settle(slot);
        let binding = &self.table[slot];
        if binding.state == State::Authorizing {
            let unbilled = if state == State::Off { Unbilled::ServiceOff } else { Unbilled::Rejected };
            self.write_off(slot, unbilled, binding.session.usage.octets() - binding.session.confirmed.into());
        } else {
            self.stop(slot, Stop::new(reason, self.now.time), Manner::AtOnce);
        }
        let forget_at = self.now.time + self.settings.auth.remember_rejects;
        self.table.change(slot, |binding| {
            (binding.state, binding.session.groups) = (state, Groups::default());
            if state == State::Rejected {
                binding.details_mut().ask_again = Some(forget_at);
                binding.has_groups = false;
            }
        });
        self.tell_meters(slot);
    }
}
