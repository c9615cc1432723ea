//! Keeping a binding's addresses, their ownership and their meters in step.

use smallvec::SmallVec;
use types::{Addresses, MAX_ADDRESSES, Name, Prefix, StopReason, Time};

use super::Engine;
use crate::events;
use crate::meter::{Assignment, Holder, package_number};
use crate::outbox::Seq;
use crate::ownership::{Claimant, PastAssignment};
use crate::session::{Binding, HeldAddress, Origin, Phase, Slot, Stop};

/// How a binding's hold on some addresses ends.
#[derive(Clone, Copy)]
pub(super) struct Release {
    pub at: Time,
    /// Its NAS's last word of them, if that leaves open when they went.
    pub last_record: Option<Time>,
    pub stop: Option<Seq>,
}

impl Engine {
    /// Takes `addresses` from whoever holds them, but for `except`.
    pub(super) fn evict(&mut self, addresses: &Addresses, claimant: Claimant<'_>, except: Option<Slot>, at: Time) {
        for prefix in addresses.prefixes() {
            let rivals = self.ownership.rivals(prefix, self.sessions.bindings());
            for rival in rivals.iter().filter(|_| except.is_none_or(|own| !rivals.contains(&own))) {
                self.displace(*rival, prefix, claimant, at);
            }
        }
    }

    /// A NAS's session goes on with its other addresses, unless its user has begun a new one. Any other binding ends.
    pub(super) fn displace(&mut self, slot: Slot, prefix: Prefix, claimant: Claimant<'_>, at: Time) {
        let binding = &self.sessions[slot];
        let (reason, mode) = claimant.displaces(binding, self.settings.accounting.late_flow_wait);
        let others: Addresses = binding.own_addresses().iter().filter(|own| own.prefix != prefix).collect();
        let goes_on = binding.origin == Origin::Nas
            && !(claimant.nas.is_some() && binding.is_user(claimant.user))
            && others.prefixes().any(|other| self.classifier.is_metered(other));
        if goes_on {
            let release = Release { at, last_record: Some(self.last_record(slot)), stop: None };
            self.change_addresses(slot, &others, &[], Some((reason, release)), Some(prefix));
        } else {
            self.end(slot, Stop::new(reason, at), mode);
        }
    }

    /// Gives a NAS's binding other addresses of its own, of which it has just `won` some. Those that an Accept has added
    /// stay, but for one that is `taken`. A `loss` splits its session, so that billing sees each address given back.
    pub(super) fn change_addresses(
        &mut self,
        slot: Slot,
        own: &Addresses,
        won: &[HeldAddress],
        loss: Option<(StopReason, Release)>,
        taken: Option<Prefix>,
    ) {
        self.flush(slot);
        let binding = &self.sessions[slot];
        let granted = binding.addresses.iter().skip(binding.own_addresses().len());
        let all: Addresses = own.iter().chain(granted.filter(|granted| Some(granted.prefix) != taken)).collect();
        let all: Addresses = all.iter().take(MAX_ADDRESSES).collect();
        let is_split = loss.is_some() && binding.has_session();
        if let Some((reason, release)) = loss {
            let stop = if is_split { self.stop_session_now(slot, reason) } else { None };
            self.give_up_addresses(slot, &all, Release { stop, ..release });
        }
        self.sessions.edit(slot, |binding| {
            binding.addresses = all;
            binding.note_held(won);
            if let Some(grant) = &mut binding.details_mut().grant {
                grant.own_addresses = own.len();
            }
        });
        self.take_addresses(slot);
        if is_split {
            self.open(slot, self.now.time);
        }
    }

    /// Gives a binding the user and the addresses of an Accept. Whoever holds those loses them.
    pub(super) fn reassign(&mut self, slot: Slot, user: Name, addresses: Addresses, last_stop: Option<Seq>) {
        let now = self.now.time;
        self.flush(slot);
        self.evict(&addresses, Claimant { user: &user, nas: None }, Some(slot), now);
        let binding = &self.sessions[slot];
        // An Accept that first names the subscriber behind an address brings no new holder.
        let has_new_holder = binding.user != user && binding.user != *binding.login();
        let kept = if has_new_holder { &Addresses::default() } else { &addresses };
        self.give_up_addresses_as(
            slot,
            binding.user.clone(),
            kept,
            Release { at: now, last_record: None, stop: last_stop },
        );
        let package = self.plans.package(&user).cloned();
        let is_renamed = self.sessions[slot].user != user;
        self.accounts.unlink(slot);
        self.review_quotas_of(&user);
        self.sessions.edit(slot, |binding| {
            if is_renamed && binding.origin != Origin::List {
                binding.details_mut().package = package;
            }
            binding.user = user;
            binding.addresses = addresses;
            if has_new_holder {
                binding.since = now;
                binding.details_mut().held.clear();
            }
        });
        self.take_addresses(slot);
        if is_renamed {
            self.update_meters(slot);
            self.enforce(slot);
        }
    }

    /// The binding takes those of its addresses that are metered, and free or shared. Where it has the only addresses
    /// in an IPv6 meter, it gets the rest of that too.
    pub(super) fn take_addresses(&mut self, slot: Slot) {
        let addresses = self.sessions[slot].addresses.clone();
        for prefix in addresses.prefixes() {
            if !self.classifier.is_metered(prefix) || self.ownership.holders_of(prefix).contains(&slot) {
                continue;
            }
            self.take_back_rest_of_meter(prefix, slot);
            if self.ownership.holder_of(prefix).is_none() || self.sessions[slot].held(prefix).is_shared {
                self.take_address(slot, prefix);
            }
        }
        let meter_size = self.settings.meter_size;
        for whole in addresses.prefixes().filter_map(|part| meter_size.enclosing(part)) {
            let is_free = self.ownership.holder_of(whole).is_none() && self.ownership.has_parts(whole);
            if is_free && self.ownership.is_alone_in(whole, slot, &self.sessions[slot]) {
                self.take_address(slot, whole);
            }
        }
        self.update_package(slot);
    }

    /// Releases what the binding holds beyond `kept`. Flush it first.
    pub(super) fn give_up_addresses(&mut self, slot: Slot, kept: &Addresses, release: Release) {
        self.give_up_addresses_as(slot, self.sessions[slot].login().clone(), kept, release);
    }

    /// Brings the meters up to date with what the binding needs of them.
    pub(super) fn update_meters(&mut self, slot: Slot) {
        for prefix in self.held_prefixes(slot) {
            let assignment = self.assignment(slot, prefix);
            self.meters.lock().assign(prefix, assignment);
        }
        self.update_package(slot);
    }

    /// The same after the past of `prefix` has changed. Flows from before its last change must be divided by time.
    pub(super) fn update_meter(&mut self, prefix: Prefix) {
        if let Some(whole) = self.settings.meter_size.enclosing(prefix) {
            self.review_division(whole);
        }
        let last_end = self.ownership.past.of(prefix).last().map(|last| last.until);
        let assignment = match (self.ownership.holder_of(prefix), last_end) {
            (Some(slot), Some(until)) => self.assignment(slot, prefix).after(Assignment::released(until)),
            (Some(slot), None) => self.assignment(slot, prefix),
            (None, Some(until)) => Assignment::released(until),
            (None, None) => return self.meters.lock().forget(prefix),
        };
        self.meters.lock().assign(prefix, assignment);
    }

    pub(super) fn forget_past(&mut self) {
        let now = self.now.time;
        while let Some((prefix, until)) = self.ownership.past.expire(now, self.settings.limits.sessions) {
            self.ownership.unheld.seal_before(prefix, until, now);
            self.update_meter(prefix);
            self.traffic.forget_package(prefix);
        }
        self.ownership.unheld.expire(now, self.settings.limits.meters);
    }

    pub(super) fn held_prefixes(&self, slot: Slot) -> SmallVec<[Prefix; 2]> {
        self.ownership.held_by(slot, &self.sessions[slot].addresses)
    }

    /// Whether a NAS's record or a lease may yet show that some of the binding's usage was somebody else's.
    pub(super) fn is_provisional(&self, binding: &Binding) -> bool {
        match binding.origin {
            Origin::Nas | Origin::Dhcp => true,
            Origin::FirstFlow => self.may_hear_of_claims_late(),
            Origin::List | Origin::Operator | Origin::Late => false,
        }
    }

    pub(super) fn may_hear_of_claims_late(&self) -> bool {
        self.sources.has_nases() || self.settings.follows_leases
    }

    fn give_up_addresses_as(&mut self, slot: Slot, user: Name, kept: &Addresses, release: Release) {
        let staying = self.ownership.held_by(slot, kept);
        let held = self.held_prefixes(slot);
        for &prefix in held.iter().filter(|prefix| !staying.contains(prefix)) {
            let binding = &self.sessions[slot];
            if binding.phase() == Phase::Rejected {
                self.release_without_trace(slot, prefix);
                continue;
            }
            let Release { at, last_record, stop } = release;
            let past =
                PastAssignment { user: user.clone(), last_record, stop, ..PastAssignment::of(binding, prefix, at) };
            if self.settings.meter_size.enclosing(prefix).is_none_or(|whole| !held.contains(&whole)) {
                self.events.log(|| events::held(binding, prefix, &past, &self.sources, self.now));
            }
            self.ownership.release(prefix, slot);
            self.traffic.release_package(prefix, past.until);
            self.ownership.past.remember(prefix, past, self.now.time);
            self.update_meter(prefix);
        }
    }

    /// The binding never really held it, so nothing is remembered.
    fn release_without_trace(&mut self, slot: Slot, prefix: Prefix) {
        self.ownership.release(prefix, slot);
        self.meters.lock().assign(prefix, Assignment { since: self.now.time, ..Assignment::default() });
        self.update_meter(prefix);
        self.traffic.release_package(prefix, self.now.time);
        self.traffic.forget_package(prefix);
    }

    /// Another subscriber turns up in a meter that somebody has had only for being alone in it.
    fn take_back_rest_of_meter(&mut self, prefix: Prefix, newcomer: Slot) {
        let whole = self.settings.meter_size.enclosing(prefix).unwrap_or(prefix);
        let holder = self.ownership.holder_of(whole).filter(|holder| *holder != newcomer);
        if let Some(holder) = holder.filter(|holder| !self.sessions[*holder].addresses.contains(whole)) {
            self.flush_prefix(whole);
            self.release_without_trace(holder, whole);
        }
    }

    fn take_address(&mut self, slot: Slot, prefix: Prefix) {
        let is_within_another = !self.ownership.held_around(prefix).is_empty();
        let whole = self.settings.meter_size.enclosing(prefix);
        if is_within_another {
            self.flush_prefix(prefix);
        }
        self.ownership.assign(prefix, slot);
        if let Some(whole) = whole {
            self.review_division(whole);
        }
        let contested = is_within_another || self.ownership.past.was_held(prefix);
        let assignment = Assignment { contested, ..self.assignment(slot, prefix) };
        self.meters.lock().assign(prefix, assignment);
    }

    /// Each address of an IPv6 meter is counted apart for as long as somebody has a part of it.
    fn review_division(&mut self, whole: Prefix) {
        let is_divided = self.ownership.has_parts(whole);
        if self.meters.lock().is_divided(whole) != is_divided {
            self.flush_prefix(whole);
            self.meters.lock().set_divided(whole, is_divided);
            self.update_meter(whole);
        }
    }

    fn assignment(&self, slot: Slot, prefix: Prefix) -> Assignment {
        let binding = &self.sessions[slot];
        let login = (binding.origin == Origin::FirstFlow).then(|| binding.login());
        let keeps_groups = binding.keeps_groups(self.settings.rating_groups.are_on());
        let held = binding.held(prefix);
        let was_shared = || self.ownership.past.of(prefix).iter().any(|past| past.is_shared);
        let is_shared = held.is_shared && (self.ownership.holders_of(prefix).len() > 1 || was_shared());
        let package = package_number(binding.package().filter(|_| self.classifier.asks_for_packages()));
        Assignment {
            holder: Some(Holder::new(slot, keeps_groups, self.is_provisional(binding), login).with_package(package)),
            since: held.since,
            contested: false,
            by_source: is_shared || self.ownership.doubts(prefix, binding, self.now.time).next().is_some(),
        }
    }

    fn update_package(&self, slot: Slot) {
        if !self.settings.traffic.by_package {
            return;
        }
        let binding = &self.sessions[slot];
        for prefix in self.held_prefixes(slot) {
            let others =
                self.ownership.past.around(prefix, self.now.time).filter(|(_, past)| past.user != binding.user);
            let from = others.map(|(_, past)| past.until).max().unwrap_or_default();
            self.traffic.assign_package(prefix, binding.package(), from, self.now.time);
        }
    }
}
