//! Who holds which address, and who held it within the last hour.

mod precedence;
mod split;
#[cfg(test)]
mod tests;

use std::time::Duration;

use format::state::{self, Change};
use format::{Storable, storable_struct};
use ipnet::IpNet;
pub use precedence::{Claimant, FirstFlowClaim};
use smallvec::SmallVec;
pub use split::{ChargeTarget, Portion};
use types::{Addresses, MeterKey, MeterSize, Name, PrefixTable, SessionId, Time};

use crate::journal::{Journaled, StoredEntry};
use crate::meter::{AddressMap, Packed};
use crate::outbox::Seq;
use crate::recent::RecentMap;
use crate::session::{Binding, Bindings, Phase, Slot};

/// How long an earlier holder is remembered, and how many for one address.
pub const MEMORY: Duration = Duration::from_secs(3600);
const MAX_PAST: usize = 16;

/// It takes any prefix for the meter that it lies in.
pub struct Ownership {
    meter_size: MeterSize,
    /// The holders of single meters, and of wider prefixes.
    by_key: AddressMap<Packed>,
    by_prefix: PrefixTable<Slot>,
    past: PastAssignments,
    /// The keys of `past`, for look-up by address.
    past_index: PrefixTable<()>,
    /// [`MEMORY`], or longer if Stops are held for longer.
    memory: Duration,
}

/// For each prefix, in the order in which they ended.
pub type PastAssignments = RecentMap<IpNet, Vec<PastAssignment>>;

/// The time for which somebody held an address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PastAssignment {
    pub user: Name,
    pub from: Time,
    pub until: Time,
    /// The last session, which takes late flows for as long as its Stop is held.
    pub session: SessionId,
    pub stop: Option<Seq>,
    pub service_off: bool,
}

impl Ownership {
    /// Nobody holds an address yet.
    pub fn new(meter_size: MeterSize, past: PastAssignments) -> Self {
        let mut past_index = PrefixTable::default();
        for (prefix, _) in past.iter() {
            past_index.insert(*prefix, ());
        }
        Self {
            meter_size,
            by_key: AddressMap::default(),
            by_prefix: PrefixTable::default(),
            past,
            past_index,
            memory: MEMORY,
        }
    }

    pub fn set_late_flow_wait(&mut self, wait: Duration) {
        self.memory = MEMORY.max(wait);
    }

    pub fn memory(&self) -> Duration {
        self.memory
    }

    pub fn assign(&mut self, prefix: IpNet, slot: Slot) {
        match self.meter_size.single(prefix) {
            Some(key) => self.by_key.insert(key, slot.0),
            None => self.by_prefix.insert(prefix, slot),
        }
    }

    pub fn release(&mut self, prefix: IpNet) {
        match self.meter_size.single(prefix) {
            Some(key) => self.by_key.remove(key),
            None => _ = self.by_prefix.remove(&prefix),
        }
    }

    /// Prepares for many look-ups, which would each wait for memory.
    pub fn warm(&self, keys: &[MeterKey]) {
        self.by_key.warm(keys);
    }

    /// The same for prefixes. Returns their meters, which are about to be looked up too.
    pub fn warm_prefixes(&self, prefixes: impl Iterator<Item = IpNet>) -> Vec<MeterKey> {
        let keys: Vec<MeterKey> = prefixes.filter_map(|prefix| self.meter_size.single(prefix)).collect();
        self.warm(&keys);
        keys
    }

    /// Who holds exactly this.
    pub fn holder_of(&self, prefix: IpNet) -> Option<Slot> {
        match self.meter_size.single(prefix) {
            Some(key) => self.by_key.get(key).map(Slot),
            None => self.by_prefix.get(&prefix).copied(),
        }
    }

    /// Whose traffic a meter's is: the longest held prefix wins.
    #[inline]
    pub fn holder(&self, key: MeterKey) -> Option<Slot> {
        let around = || self.by_prefix.covering(self.meter_size.prefix(key)).next().map(|(_, slot)| *slot);
        self.by_key.get(key).map(Slot).or_else(around)
    }

    /// Who holds `prefix`, or else the longest one around it.
    pub fn nearest_holder(&self, prefix: IpNet) -> Option<Slot> {
        self.holders(prefix).next().map(|(_, slot)| slot)
    }

    /// Those of the binding's addresses that it holds, each as its meter.
    pub fn held_by(&self, slot: Slot, addresses: &Addresses) -> SmallVec<[IpNet; 2]> {
        let mut held = SmallVec::new();
        for prefix in addresses.prefixes().map(|prefix| self.meter_size.widen(prefix)) {
            if self.holder_of(prefix) == Some(slot) && !held.contains(&prefix) {
                held.push(prefix);
            }
        }
        held
    }

    /// Who holds the meter of `prefix` by an address that overlaps it. A neighbour within one IPv6 meter is no rival.
    pub fn rival(&self, prefix: IpNet, bindings: &Bindings) -> Option<Slot> {
        let overlaps = |own: IpNet| own.contains(&prefix) || prefix.contains(&own);
        self.holder_of(prefix).filter(|slot| bindings[*slot].addresses.prefixes().any(overlaps))
    }

    /// Who holds the meter of `prefix` by another address in it.
    pub fn neighbour(&self, prefix: IpNet, bindings: &Bindings) -> Option<Slot> {
        let is_part_of_meter = self.meter_size.widen(prefix) != prefix;
        if is_part_of_meter && self.rival(prefix, bindings).is_none() { self.holder_of(prefix) } else { None }
    }

    /// Whether somebody has lately given up `prefix`, or one around it.
    pub fn was_held(&self, prefix: IpNet) -> bool {
        self.past_index.covering(prefix).next().is_some()
    }

    /// The earlier holders of `prefix` and of those around it, each with the length of what it held.
    pub fn past(&self, prefix: IpNet, now: Time) -> impl Iterator<Item = (u8, &PastAssignment)> {
        let lists = self.past_index.covering(prefix).filter_map(|(held, ())| Some((held, self.past.get(held)?)));
        let all = lists.flat_map(|(held, list)| list.iter().map(|past| (held.prefix_len(), past)));
        all.filter(move |(_, past)| now < past.until + self.memory)
    }

    /// The last to give up `prefix`, or one around it.
    pub fn last(&self, prefix: IpNet, now: Time) -> Option<&PastAssignment> {
        self.past(self.meter_size.widen(prefix), now).map(|(_, past)| past).max_by_key(|past| past.until)
    }

    pub fn all_past(&self) -> impl Iterator<Item = (IpNet, &[PastAssignment])> {
        self.past.iter().map(|(prefix, list)| (*prefix, list.as_slice()))
    }

    pub fn remember(&mut self, prefix: IpNet, past: PastAssignment, now: Time) {
        self.revise(prefix, now, |list| list.push(past));
    }

    /// A Stop has come after the address passed on. It tells when its session really ended, or that there was one.
    pub fn correct(&mut self, prefix: IpNet, stated: &PastAssignment, bindings: &Bindings, now: Time) {
        let neighbour = self.neighbour(prefix, bindings);
        let was_neighbours = neighbour.is_some_and(|slot| bindings[slot].since <= stated.from);
        let is_same = |known: &&mut PastAssignment| {
            (&known.user, known.session) == (&stated.user, stated.session)
                && known.from <= stated.until
                && stated.from <= known.until
        };
        self.revise(self.meter_size.widen(prefix), now, |list| match list.iter_mut().rfind(is_same) {
            Some(known) => known.until = known.until.min(stated.until),
            None if stated.session == SessionId::default() && !was_neighbours => list.push(stated.clone()),
            None => {}
        });
    }

    /// Forgets the past of one prefix, if any is too old or there are more than `most`, and returns it.
    pub fn expire(&mut self, now: Time, most: usize) -> Option<IpNet> {
        let (prefix, _) = self.past.expire(now, self.memory, most)?;
        self.past_index.remove(&prefix);
        Some(prefix)
    }

    pub fn has_unsaved(&self) -> bool {
        self.past.has_unsaved()
    }

    pub fn table(&mut self) -> &mut dyn Journaled {
        &mut self.past
    }

    /// Who holds `prefix` or one around it, longest first, with the length.
    fn holders(&self, prefix: IpNet) -> impl Iterator<Item = (u8, Slot)> {
        let prefix = self.meter_size.widen(prefix);
        let single = self.meter_size.single(prefix).and_then(|key| self.by_key.get(key));
        let around = self.by_prefix.covering(prefix).map(|(around, slot)| (around.prefix_len(), *slot));
        single.map(|slot| (prefix.prefix_len(), Slot(slot))).into_iter().chain(around)
    }

    fn revise(&mut self, prefix: IpNet, now: Time, revise: impl FnOnce(&mut Vec<PastAssignment>)) {
        let mut list = self.past.get(&prefix).cloned().unwrap_or_default();
        list.retain(|earlier| now < earlier.until + MEMORY);
        revise(&mut list);
        list.sort_by_key(|past| past.until);
        list.drain(..list.len().saturating_sub(MAX_PAST));
        self.past.put(prefix, list, now);
        self.past_index.insert(prefix, ());
    }
}

impl PastAssignment {
    pub fn of(binding: &Binding, user: &Name, until: Time, stop: Option<Seq>) -> Self {
        let service_off = binding.phase() == Phase::Off;
        Self { user: user.clone(), from: binding.since, until, session: binding.session_id(), stop, service_off }
    }
}

impl StoredEntry<IpNet> for Vec<PastAssignment> {
    fn change(&self, prefix: &IpNet, at: u64) -> Change {
        Change::PastAssignments { prefix: *prefix, at, past: self.to_stored() }
    }
}

storable_struct!(PastAssignment => state::PastAssignment { user, from, until, session, stop, service_off });
