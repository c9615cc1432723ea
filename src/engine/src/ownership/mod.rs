//! Who holds which address, who held it lately, and the usage that nobody held.

mod past;
mod precedence;
mod split;
#[cfg(test)]
mod tests;
mod unheld;

use std::collections::BTreeMap;

use foldhash::HashMap;
pub use past::{LateUsage, MEMORY, PastAssignment, PastAssignments};
pub use precedence::{Claimant, FirstFlowClaim, NasClaim, Novelty, Rival, Ruling};
use smallvec::SmallVec;
pub use split::{ChargeTarget, Reach, Share};
use types::{AddressMap, Addresses, MeterKey, MeterSize, Packed, Prefix, PrefixTable, Time};
pub use unheld::{Unheld, UnheldUsage};

use crate::journal::Journaled;
use crate::session::{Binding, Bindings, Slot};

pub type Holders = SmallVec<[Slot; 2]>;

pub struct Ownership {
    meter_size: MeterSize,
    /// The holders of whole meters, and of all other prefixes.
    by_key: AddressMap<Packed>,
    by_prefix: PrefixTable<Slot>,
    /// The further holders of what several hold at once.
    sharers: BTreeMap<Prefix, Vec<Slot>>,
    /// How many parts are held of each whole meter that has any.
    parts: HashMap<Prefix, usize>,
    pub past: PastAssignments,
    pub unheld: UnheldUsage,
}

impl Ownership {
    /// Nobody holds an address yet.
    pub fn new(meter_size: MeterSize, past: PastAssignments, unheld: UnheldUsage) -> Self {
        Self {
            meter_size,
            by_key: AddressMap::default(),
            by_prefix: PrefixTable::default(),
            sharers: BTreeMap::new(),
            parts: HashMap::default(),
            past,
            unheld,
        }
    }

    /// Beside any who hold it already.
    pub fn assign(&mut self, prefix: Prefix, slot: Slot) {
        match self.holder_of(prefix) {
            Some(_) => self.sharers.entry(prefix).or_default().push(slot),
            None => self.set_holder(prefix, Some(slot)),
        }
        if let Some(whole) = self.meter_size.enclosing(prefix) {
            *self.parts.entry(whole).or_default() += 1;
        }
    }

    /// The binding must hold it.
    pub fn release(&mut self, prefix: Prefix, slot: Slot) {
        let mut others = self.holders_of(prefix).into_iter().filter(|other| *other != slot);
        self.set_holder(prefix, others.next());
        match others.collect::<Vec<Slot>>() {
            sharers if sharers.is_empty() => _ = self.sharers.remove(&prefix),
            sharers => _ = self.sharers.insert(prefix, sharers),
        }
        if let Some(whole) = self.meter_size.enclosing(prefix) {
            match self.held_parts(whole) {
                0 | 1 => _ = self.parts.remove(&whole),
                parts => _ = self.parts.insert(whole, parts - 1),
            }
        }
    }

    /// Prepares for many look-ups, which would each wait for memory. Returns the meters, which are to be looked up too.
    pub fn warm_prefixes(&self, prefixes: impl Iterator<Item = Prefix>) -> Vec<MeterKey> {
        let keys: Vec<MeterKey> = prefixes.filter_map(|prefix| self.meter_size.whole(prefix)).collect();
        self.by_key.warm(keys.iter().copied());
        keys
    }

    /// The first who holds exactly this.
    pub fn holder_of(&self, prefix: Prefix) -> Option<Slot> {
        match self.meter_size.whole(prefix) {
            Some(key) => self.by_key.get(key).map(Slot),
            None => self.by_prefix.get(prefix).copied(),
        }
    }

    pub fn holders_of(&self, prefix: Prefix) -> Holders {
        let sharers = self.sharers.get(&prefix).into_iter().flatten().copied();
        self.holder_of(prefix).into_iter().chain(sharers).collect()
    }

    /// Whose traffic a meter's is: the longest held prefix wins.
    #[inline]
    pub fn holder(&self, key: MeterKey) -> Option<Slot> {
        self.by_key.get(key).map(Slot).or_else(|| self.nearest_holders(key.prefix()).first().copied())
    }

    /// Who holds `prefix`, or else the longest one around it.
    pub fn nearest_holders(&self, prefix: Prefix) -> Holders {
        self.held_around(prefix).first().map(|held| self.holders_of(*held)).unwrap_or_default()
    }

    /// What is held of `prefix` and those around it, longest first.
    pub fn held_around(&self, prefix: Prefix) -> SmallVec<[Prefix; 2]> {
        let whole = self.meter_size.enclosing(prefix).unwrap_or(prefix);
        let mut held: SmallVec<[Prefix; 2]> = self.by_prefix.covering(prefix).map(|(around, _)| *around).collect();
        if self.meter_size.whole(whole).is_some_and(|key| self.by_key.get(key).is_some()) {
            held.insert(held.partition_point(|own| own.length() > whole.length()), whole);
        }
        held
    }

    /// Those of the binding's addresses that it holds, and the whole meters that have come with them.
    pub fn held_by(&self, slot: Slot, addresses: &Addresses) -> SmallVec<[Prefix; 2]> {
        let mut held = SmallVec::new();
        for prefix in addresses.prefixes().flat_map(|own| [Some(own), self.meter_size.enclosing(own)]).flatten() {
            if self.holders_of(prefix).contains(&slot) && !held.contains(&prefix) {
                held.push(prefix);
            }
        }
        held
    }

    /// Who holds `prefix` by a claim to it, and not only as the rest of a meter.
    pub fn rivals(&self, prefix: Prefix, bindings: &Bindings) -> Holders {
        self.holders_of(prefix).into_iter().filter(|slot| bindings[*slot].addresses.contains(prefix)).collect()
    }

    /// Whether the binding has the only addresses in a whole meter, and so is billed for all of it.
    pub fn is_alone_in(&self, whole: Prefix, slot: Slot, binding: &Binding) -> bool {
        let is_own_part =
            |part: &Prefix| *part != whole && whole.contains(*part) && self.holder_of(*part) == Some(slot);
        let is_neighbour = |past: &PastAssignment| binding.since < past.until && !binding.is_user(&past.user);
        self.held_parts(whole) == binding.addresses.prefixes().filter(is_own_part).count()
            && !self.past.within(whole).any(is_neighbour)
    }

    /// Whether a part of a whole meter is held, or has lately been.
    pub fn has_parts(&self, whole: Prefix) -> bool {
        self.held_parts(whole) > 0 || self.past.within(whole).next().is_some()
    }

    /// The addresses that several hold at once.
    pub fn shared(&self) -> impl ExactSizeIterator<Item = Prefix> {
        self.sharers.keys().copied()
    }

    /// Holders at other NASes whom this binding has displaced, and who may yet prove to hold the address too.
    pub fn doubts<'a>(
        &'a self,
        prefix: Prefix,
        binding: &'a Binding,
        now: Time,
    ) -> impl Iterator<Item = &'a PastAssignment> {
        let exporter = binding.nas().map(|nas| nas.exporter);
        let earlier = exporter.map_or(&[][..], |_| self.past.of(prefix)).iter();
        let is_open = move |past: &&PastAssignment| past.last_record.is_some() && now < past.until + MEMORY;
        earlier.filter(is_open).filter(move |past| past.exporter != exporter && !binding.is_user(&past.user))
    }

    pub fn has_unsaved(&self) -> bool {
        self.past.has_unsaved() || self.unheld.has_unsaved()
    }

    pub fn tables(&mut self) -> [&mut dyn Journaled; 2] {
        [self.past.table(), &mut self.unheld]
    }

    fn held_parts(&self, whole: Prefix) -> usize {
        self.parts.get(&whole).copied().unwrap_or(0)
    }

    fn set_holder(&mut self, prefix: Prefix, slot: Option<Slot>) {
        match (self.meter_size.whole(prefix), slot) {
            (Some(key), Some(slot)) => self.by_key.insert(key, slot.0),
            (Some(key), None) => self.by_key.remove(key),
            (None, Some(slot)) => self.by_prefix.insert(prefix, slot),
            (None, None) => _ = self.by_prefix.remove(prefix),
        }
    }
}
