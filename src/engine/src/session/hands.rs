//! Changes of hands: who holds an address, who held it within the last hour, and whose share of a flow is whose.

use std::cmp::Reverse;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use tracing::warn;
use types::{Addresses, MeterKey, Name, SessionId, Time, Unbilled, show_prefix};

use super::Engine;
use super::binding::{Binding, Origin, State};
use super::table::Slot;
use crate::meter::{Hands, Holder};
use crate::outbox::Seq;

/// How long an earlier holder is remembered, and how many for one address.
pub const MEMORY: Duration = Duration::from_secs(3600);
const MAX_TENURES: usize = 16;
pub const WARM: u32 = 128;

/// The time for which somebody held an address.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tenure {
    pub user: Name,
    pub from: Time,
    pub until: Time,
    /// The last session, which takes late flows for as long as its Stop is held.
    pub session: SessionId,
    pub stop: Option<Seq>,
    pub service_off: bool,
}

/// Who gets a share of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heir {
    Binding(Slot),
    Books(Unbilled),
}

/// A present or an earlier holder.
struct Holding<'a> {
    length: u8,
    from: Time,
    until: Time,
    user: &'a Name,
    heir: Heir,
}

impl Engine {
    /// Prepares for work on many prefixes, whose look-ups would each wait for memory.
    pub(super) fn warm(&self, prefixes: impl Iterator<Item = IpNet>) {
        let units: Vec<MeterKey> = prefixes.filter_map(|prefix| self.settings.meter_size.single(prefix)).collect();
        self.table.warm(&units);
        self.meters.lock().warm(&units);
    }

    /// The same for the addresses of the bindings from `slot` on, once for each stretch of slots.
    pub(super) fn warm_from(&self, slot: Slot) {
        if slot.0.is_multiple_of(WARM) {
            let bindings = (slot.0..slot.0.saturating_add(WARM)).filter_map(|slot| self.table.get(Slot(slot)));
            self.warm(bindings.flat_map(|binding| binding.addresses.prefixes()));
        }
    }

    /// Who holds the meter of `prefix` by an address that overlaps it. A neighbour within one IPv6 meter is no rival.
    pub(super) fn rival_for(&self, prefix: IpNet) -> Option<Slot> {
        let overlaps = |own: IpNet| own.contains(&prefix) || prefix.contains(&own);
        self.table.holder_of(prefix).filter(|slot| self.table[*slot].addresses.prefixes().any(overlaps))
    }

    /// Who holds the meter of `prefix` by another address in it.
    fn neighbour_of(&self, prefix: IpNet) -> Option<Slot> {
        let is_part_of_meter = self.settings.meter_size.widen(prefix) != prefix;
        is_part_of_meter.then(|| self.table.holder_of(prefix))?.filter(|_| self.rival_for(prefix).is_none())
    }

    /// Bindings are restored in the order of their slots, and a shared meter belongs to the one that came first.
    pub(super) fn take_addresses_back(&mut self, slot: Slot) {
        for prefix in self.table[slot].addresses.clone().prefixes() {
            if let Some(later) =
                self.neighbour_of(prefix).filter(|other| self.table[*other].since > self.table[slot].since)
            {
                self.table.let_go(prefix);
                self.warn_of_shared_meter(prefix, slot, later);
            }
        }
        self.take_addresses(slot);
    }

    fn warn_of_shared_meter(&self, prefix: IpNet, holder: Slot, other: Slot) {
        let (holder, other) = (&self.table[holder].user, &self.table[other].user);
        warn!(
            "{holder} and {other} have addresses in {}, which is one meter, and all its traffic is billed to {holder}; \
             raise subscribers.ipv6_prefix_length to tell them apart",
            show_prefix(self.settings.meter_size.widen(prefix))
        );
    }

    /// The binding takes those of its addresses that are metered and free.
    pub(super) fn take_addresses(&mut self, slot: Slot) {
        for prefix in self.table[slot].addresses.clone().prefixes() {
            if self.is_metered(prefix) && self.table.holder_of(prefix).is_none() {
                let prefix = self.settings.meter_size.widen(prefix);
                let around = self.table.holders(prefix).next().is_some();
                if around {
                    self.settle_prefix(prefix);
                }
                self.table.hold(prefix, slot);
                let contested = around || self.memory.held.covering(prefix).next().is_some();
                self.meters.lock().hand_over(prefix, Hands { contested, ..self.hands(&self.table[slot]) });
            } else if let Some(holder) = self.neighbour_of(prefix).filter(|holder| *holder != slot) {
                self.warn_of_shared_meter(prefix, holder, slot);
            }
        }
        self.tell_package(slot);
    }

    /// The binding gives up the addresses that `chosen` picks. Settle it first.
    pub(super) fn give_up_addresses(&mut self, slot: Slot, chosen: impl Fn(IpNet) -> bool, tenure: Option<&Tenure>) {
        for prefix in self.held_prefixes(slot).into_iter().filter(|prefix| chosen(*prefix)) {
            self.table.let_go(prefix);
            let since = tenure.map_or(self.now.time, |tenure| tenure.until);
            self.surveying.slices.packages().release(prefix, since);
            let mut meters = self.meters.lock();
            meters.hand_over(prefix, Hands { holder: None, since, contested: tenure.is_some() });
            let Some(tenure) = tenure else {
                meters.forget(prefix);
                self.surveying.slices.packages().expire(prefix);
                continue;
            };
            drop(meters);
            self.log_held(slot, prefix, tenure);
            self.revise_tenures(prefix, |tenures| tenures.push(tenure.clone()));
        }
    }

    /// A Stop has come after the address passed on. It tells when its session really ended, or that there was one.
    pub(super) fn correct_past(&mut self, addresses: &Addresses, past: &Tenure) {
        if let Some(slot) = self
            .table
            .by_session(past.session)
            .filter(|slot| self.table[*slot].closing().is_some_and(|closing| past.until < closing.stop.at))
        {
            let stamp = self.now.stamp(past.until);
            self.table.change(slot, |binding| {
                binding
                    .details_mut()
                    .closing
                    .iter_mut()
                    .for_each(|closing| (closing.stop.at, closing.stamp) = (past.until, stamp))
            });
        }
        for prefix in addresses.prefixes().filter(|prefix| self.is_metered(*prefix)).collect::<Vec<IpNet>>() {
            let is_neighbours = self.neighbour_of(prefix).is_some_and(|slot| self.table[slot].since <= past.from);
            let prefix = self.settings.meter_size.widen(prefix);
            self.revise_tenures(prefix, |tenures| {
                match tenures.iter_mut().rfind(|known| {
                    known.user == past.user
                        && known.session == past.session
                        && known.from <= past.until
                        && past.from <= known.until
                }) {
                    Some(known) => known.until = known.until.min(past.until),
                    None if past.session == SessionId::default() && !is_neighbours => tenures.push(past.clone()),
                    None => {}
                }
            });
            let hands = self
                .table
                .holder_of(prefix)
                .map_or(Hands { since: past.until, ..Hands::default() }, |slot| self.hands(&self.table[slot]));
            self.meters.lock().hand_over(prefix, Hands { contested: true, ..hands });
        }
    }

    fn revise_tenures(&mut self, prefix: IpNet, revise: impl FnOnce(&mut Vec<Tenure>)) {
        let mut tenures = self.memory.tenures.get(&prefix).cloned().unwrap_or_default();
        tenures.retain(|earlier| self.now.time < earlier.until + MEMORY);
        revise(&mut tenures);
        tenures.sort_by_key(|tenure| tenure.until);
        tenures.drain(..tenures.len().saturating_sub(MAX_TENURES));
        self.memory.tenures.put(prefix, tenures, self.now.time);
        self.memory.held.insert(prefix, ());
    }

    /// Gives a binding another user or other addresses. Whoever holds those loses them.
    pub(super) fn reshape(&mut self, slot: Slot, user: Name, addresses: Addresses, stop: Option<Seq>) {
        let now = self.now.time;
        self.settle(slot);
        self.evict(&addresses, &user, Some(slot), now);
        let binding = &self.table[slot];
        // An Accept that first names the subscriber behind an address is no change of hands.
        let changes_hands = binding.user != user && binding.user != *binding.login();
        let tenure = self.tenure(slot, binding.user.clone(), now, stop);
        let size = self.settings.meter_size;
        let goes = |held: IpNet| changes_hands || !addresses.prefixes().any(|prefix| size.widen(prefix) == held);
        self.give_up_addresses(slot, goes, Some(&tenure));
        self.table.change(slot, |binding| {
            (binding.user, binding.addresses) = (user, addresses);
            binding.since = if changes_hands { now } else { binding.since };
        });
        self.take_addresses(slot);
    }

    pub(super) fn tenure(&self, slot: Slot, user: Name, until: Time, stop: Option<Seq>) -> Tenure {
        let binding = &self.table[slot];
        Tenure {
            user,
            from: binding.since,
            until,
            session: binding.session.id,
            stop,
            service_off: binding.state == State::Off,
        }
    }

    /// Brings the meters up to date with what the binding needs of them.
    pub(super) fn tell_meters(&mut self, slot: Slot) {
        let hands = self.hands(&self.table[slot]);
        for prefix in self.held_prefixes(slot) {
            self.meters.lock().hand_over(prefix, hands);
        }
        self.tell_package(slot);
    }

    pub(super) fn held_prefixes(&self, slot: Slot) -> SmallVec<[IpNet; 2]> {
        let mut held = SmallVec::new();
        for prefix in self.table[slot].addresses.prefixes().map(|prefix| self.settings.meter_size.widen(prefix)) {
            if self.table.holder_of(prefix) == Some(slot) && !held.contains(&prefix) {
                held.push(prefix);
            }
        }
        held
    }

    /// The last to give up `prefix`, or one around it.
    pub(super) fn last_tenure(&self, prefix: IpNet) -> Option<&Tenure> {
        self.tenures(self.settings.meter_size.widen(prefix)).map(|(_, tenure)| tenure).max_by_key(|tenure| tenure.until)
    }

    /// Splits the time from `start` to `end` among the holders of `unit`: each heir, and when its share ends.
    pub(super) fn heirs(
        &self,
        unit: MeterKey,
        start: Time,
        end: Time,
        login: Option<&Name>,
    ) -> SmallVec<[(Heir, Time); 2]> {
        let holdings = self.holdings(unit);
        if let Some(named) =
            holdings.iter().filter(|holding| Some(holding.user) == login).max_by_key(|holding| holding.until)
        {
            return [(named.heir, end)].into_iter().collect();
        }
        let mut cuts: SmallVec<[Time; 8]> = holdings.iter().flat_map(|holding| [holding.from, holding.until]).collect();
        cuts.retain(|cut| start < *cut && *cut < end);
        cuts.push(end);
        cuts.sort_unstable();
        let mut from = start;
        let nameless = (holdings.len() > 1).then(|| Name::of_prefix(self.settings.meter_size.prefix(unit)));
        let share = |until: Time| (heir_at(&holdings, std::mem::replace(&mut from, until), nameless.as_ref()), until);
        cuts.into_iter().map(share).collect()
    }

    pub(super) fn hands(&self, binding: &Binding) -> Hands {
        let groups =
            binding.has_groups || (binding.state == State::Authorizing && self.settings.rating_groups.are_on());
        let login = (binding.origin == Origin::FirstFlow).then(|| binding.login());
        Hands { holder: Some(Holder::new(groups, login)), since: binding.since, contested: false }
    }

    pub(super) fn tenures(&self, prefix: IpNet) -> impl Iterator<Item = (u8, &Tenure)> {
        let lists =
            self.memory.held.covering(prefix).filter_map(|(held, ())| Some((held, self.memory.tenures.get(held)?)));
        let all = lists.flat_map(|(held, tenures)| tenures.iter().map(|tenure| (held.prefix_len(), tenure)));
        all.filter(|(_, tenure)| self.now.time < tenure.until + MEMORY.max(self.settings.accounting.late_flow_wait))
    }

    fn holdings(&self, unit: MeterKey) -> SmallVec<[Holding<'_>; 4]> {
        let prefix = self.settings.meter_size.prefix(unit);
        let present = self.table.holders(prefix).map(|(length, slot)| {
            let binding = &self.table[slot];
            Holding {
                length,
                from: binding.since,
                until: Time::NEVER,
                user: binding.login(),
                heir: Heir::Binding(slot),
            }
        });
        let holder = self.table.holder(unit);
        let earlier = self.tenures(prefix).map(|(length, tenure)| {
            let came_back = holder.filter(|slot| self.table[*slot].is_user(&tenure.user));
            // The same user may have held it under several sessions, of which only the last has its Stop held.
            let closing = || {
                let own =
                    self.tenures(prefix).filter(|(_, other)| other.user == tenure.user && other.until >= tenure.until);
                own.filter_map(|(_, own)| self.table.by_session(own.session))
                    .find(|slot| self.table[*slot].state == State::Closing)
            };
            // It may have given up this address and kept others.
            let kept_others =
                || self.table.by_session(tenure.session).filter(|slot| self.table[*slot].is_user(&tenure.user));
            let gone = Heir::Books(if tenure.service_off { Unbilled::ServiceOff } else { Unbilled::Late });
            let heir = came_back.or_else(closing).or_else(kept_others).map_or(gone, Heir::Binding);
            Holding { length, from: tenure.from, until: tenure.until, user: &tenure.user, heir }
        });
        present.chain(earlier).collect()
    }
}

/// Holdings overlap when news of a session comes late. One that is `nameless` only stood in for want of that news.
fn heir_at(holdings: &[Holding<'_>], time: Time, nameless: Option<&Name>) -> Heir {
    let covering = holdings.iter().filter(|holding| (holding.from..holding.until).contains(&time));
    let rank = |holding: &&Holding<'_>| (holding.length, Some(holding.user) != nameless, Reverse(holding.until));
    if let Some(holding) = covering.max_by_key(rank) {
        return holding.heir;
    }
    let before = holdings.iter().filter(|holding| holding.until <= time).max_by_key(|holding| holding.until);
    let after = holdings.iter().filter(|holding| holding.from > time).min_by_key(|holding| holding.from);
    match (before, after) {
        (None, Some(first)) => first.heir,
        (Some(before), Some(after))
            if before.user == after.user || (before.heir == after.heir && matches!(after.heir, Heir::Binding(_))) =>
        {
            after.heir
        }
        _ => Heir::Books(Unbilled::NoSession),
    }
}
