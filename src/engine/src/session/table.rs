//! The bindings, by slot and by each thing that they are looked up by.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use foldhash::fast::FixedState;
use hashbrown::HashTable;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use types::{MeterKey, MeterSize, Name, PrefixTable, SessionId, SourceId, reserve_for};

use super::binding::{Binding, State};
use crate::meter::{AddressMap, Packed};

/// A binding's place in the table, and its key in the journal. It is used again after the binding ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Slot(pub u32);

pub struct Table {
    meter_size: MeterSize,
    slots: Vec<Option<Binding>>,
    free: Vec<Slot>,
    by_unit: AddressMap<Packed>,
    by_prefix: PrefixTable<Slot>,
    /// Short hashes with their slots, for each [`By`]. Many bindings may share a key.
    indexes: [BTreeSet<(u32, Slot)>; 3],
    /// The bindings that have a session id.
    by_session: HashTable<Slot>,
    hasher: FixedState,
    census: Census,
    /// Slots that changed since the last commit.
    unsaved: Vec<Slot>,
    /// By slot.
    marks: Vec<Unsaved>,
}

#[derive(Clone, Copy)]
enum By {
    User,
    NasSession,
    UniqueKey,
}

/// What a binding is indexed by.
#[derive(Clone, Copy, Default)]
struct Keys {
    session: Option<SessionId>,
    hashes: [Option<u32>; 3],
}

/// How much of a binding the next commit must hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unsaved {
    Nothing,
    Counters,
    Everything,
}

/// How many bindings there are of each kind.
#[derive(Clone, Copy, Debug, Default)]
pub struct Census {
    states: [usize; State::Closing as usize + 1],
    pub with_groups: usize,
}

impl Table {
    /// Nothing holds an address yet.
    pub fn new(meter_size: MeterSize, slots: Vec<Option<Binding>>, seed: u64) -> Self {
        let free =
            (0..slots.len()).rev().filter(|index| slots[*index].is_none()).map(|index| Slot(index as u32)).collect();
        let mut table = Self {
            meter_size,
            marks: vec![Unsaved::Nothing; slots.len()],
            slots,
            free,
            by_unit: AddressMap::default(),
            by_prefix: PrefixTable::default(),
            indexes: Default::default(),
            by_session: HashTable::new(),
            hasher: FixedState::with_seed(seed),
            census: Census::default(),
            unsaved: Vec::new(),
        };
        let mut entries: [Vec<(u32, Slot)>; 3] = Default::default();
        table.by_session = HashTable::with_capacity(table.len());
        for slot in (0..table.end()).map(Slot) {
            let Keys { session, hashes } = table.get(slot).map(|binding| table.keys(binding)).unwrap_or_default();
            table.reindex(slot, Keys::default(), Keys { session, ..Keys::default() });
            entries.iter_mut().zip(hashes).for_each(|(entries, hash)| entries.extend(hash.map(|hash| (hash, slot))));
        }
        table.indexes = entries.map(|mut entries| {
            entries.sort_unstable();
            entries.into_iter().collect()
        });
        table.slots.iter().flatten().for_each(|binding| table.census.count(binding, 1));
        table
    }

    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// Every slot in use is below this.
    pub fn end(&self) -> u32 {
        self.slots.len() as u32
    }

    pub fn census(&self) -> Census {
        self.census
    }

    pub fn get(&self, slot: Slot) -> Option<&Binding> {
        self.slots.get(slot.0 as usize)?.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &Binding)> {
        (0..).zip(&self.slots).filter_map(|(index, binding)| Some((Slot(index), binding.as_ref()?)))
    }

    pub fn insert(&mut self, binding: Binding) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| {
            reserve_for(&mut self.slots, 1);
            self.slots.push(None);
            self.marks.push(Unsaved::Nothing);
            Slot(self.end() - 1)
        });
        let keys = self.keys(&binding);
        self.census.count(&binding, 1);
        self.slots[slot.0 as usize] = Some(binding);
        self.reindex(slot, Keys::default(), keys);
        self.mark(slot, Unsaved::Everything);
        slot
    }

    /// It must hold no address any longer.
    pub fn remove(&mut self, slot: Slot) {
        let Some(binding) = self.slots[slot.0 as usize].take() else { return };
        self.reindex(slot, self.keys(&binding), Keys::default());
        self.census.count(&binding, -1);
        self.free.push(slot);
        self.mark(slot, Unsaved::Everything);
    }

    /// Changes anything about a binding, and keeps the indexes, the census and the journal in step.
    pub fn change<T>(&mut self, slot: Slot, change: impl FnOnce(&mut Binding) -> T) -> T {
        let (before, mut census) = (self.keys(&self[slot]), self.census);
        census.count(&self[slot], -1);
        let result = change(&mut self[slot]);
        census.count(&self[slot], 1);
        self.census = census;
        self.reindex(slot, before, self.keys(&self[slot]));
        self.mark(slot, Unsaved::Everything);
        result
    }

    /// For what changes with traffic and acknowledgements: usage, `confirmed`, `waiting`, `last_active` and `via`.
    pub fn count(&mut self, slot: Slot) -> &mut Binding {
        self.mark(slot, Unsaved::Counters);
        &mut self[slot]
    }

    pub fn unsaved(&self) -> usize {
        self.unsaved.len()
    }

    /// Gives `save` each slot that has changed, with its binding if it has one.
    pub fn save(&mut self, mut save: impl FnMut(Slot, Option<&Binding>, Unsaved)) {
        for slot in std::mem::take(&mut self.unsaved) {
            let unsaved = std::mem::replace(&mut self.marks[slot.0 as usize], Unsaved::Nothing);
            save(slot, self.get(slot), unsaved);
        }
    }

    pub fn hold(&mut self, prefix: IpNet, slot: Slot) {
        match self.meter_size.single(prefix) {
            Some(unit) => self.by_unit.insert(unit, slot.0),
            None => self.by_prefix.insert(prefix, slot),
        }
    }

    pub fn let_go(&mut self, prefix: IpNet) {
        match self.meter_size.single(prefix) {
            Some(unit) => self.by_unit.remove(unit),
            None => _ = self.by_prefix.remove(&prefix),
        }
    }

    pub fn warm(&self, units: &[MeterKey]) {
        self.by_unit.warm(units);
    }

    /// Who has bound exactly this.
    pub fn holder_of(&self, prefix: IpNet) -> Option<Slot> {
        match self.meter_size.single(prefix) {
            Some(unit) => self.by_unit.get(unit).map(Slot),
            None => self.by_prefix.get(&prefix).copied(),
        }
    }

    /// Whose traffic a unit's is: the longest bound prefix wins.
    #[inline]
    pub fn holder(&self, unit: MeterKey) -> Option<Slot> {
        let around = || self.by_prefix.covering(self.meter_size.prefix(unit)).next().map(|(_, slot)| *slot);
        self.by_unit.get(unit).map(Slot).or_else(around)
    }

    /// Who has bound `prefix` or one around it, longest first, with the length.
    pub fn holders(&self, prefix: IpNet) -> impl Iterator<Item = (u8, Slot)> {
        let prefix = self.meter_size.widen(prefix);
        let single = self.meter_size.single(prefix).and_then(|unit| self.by_unit.get(unit));
        let around = self.by_prefix.covering(prefix).map(|(around, slot)| (around.prefix_len(), *slot));
        single.map(|slot| (prefix.prefix_len(), Slot(slot))).into_iter().chain(around)
    }

    /// It finds a session whose Stop is held, too.
    pub fn by_session(&self, id: SessionId) -> Option<Slot> {
        self.by_session.find(self.hasher.hash_one(id), |slot| self[*slot].session.id == id).copied()
    }

    pub fn by_user(&self, user: &Name) -> impl Iterator<Item = Slot> {
        self.find(By::User, self.hash(user)).filter(move |slot| self[*slot].user == *user)
    }

    /// With no `source`, the session may be any NAS's.
    pub fn by_nas_session(&self, source: Option<SourceId>, id: &Name) -> impl Iterator<Item = Slot> {
        self.find(By::NasSession, self.hash(id)).filter(move |slot| {
            let binding = &self[*slot];
            binding.nas_session().is_some_and(|nas| nas.id == *id) && (source.is_none() || binding.source == source)
        })
    }

    pub fn by_unique_key(&self, key: &Name) -> impl Iterator<Item = Slot> {
        let has_key =
            move |slot: &Slot| self[*slot].nas_session().is_some_and(|nas| nas.unique_key.as_ref() == Some(key));
        self.find(By::UniqueKey, self.hash(key)).filter(has_key)
    }

    fn find(&self, by: By, key: u32) -> impl Iterator<Item = Slot> {
        self.indexes[by as usize].range((key, Slot(0))..=(key, Slot(u32::MAX))).map(|(_, slot)| *slot)
    }

    fn keys(&self, binding: &Binding) -> Keys {
        let live = Some(binding).filter(|binding| binding.state != State::Closing);
        let nas = live.and_then(Binding::nas_session);
        let hashes = [
            live.map(|binding| self.hash(&binding.user)),
            nas.map(|nas| self.hash(&nas.id)),
            nas.and_then(|nas| nas.unique_key.as_ref()).map(|key| self.hash(key)),
        ];
        let session =
            Some(binding.session.id).filter(|id| binding.state.has_session_id() && *id != SessionId::default());
        Keys { session, hashes }
    }

    fn hash(&self, name: &Name) -> u32 {
        self.hasher.hash_one(name) as u32
    }

    /// The slot must already hold what `after` was taken from.
    fn reindex(&mut self, slot: Slot, before: Keys, after: Keys) {
        if before.session != after.session {
            let (slots, hasher) = (&self.slots, &self.hasher);
            if let Some(Ok(entry)) =
                before.session.map(|id| self.by_session.find_entry(hasher.hash_one(id), |own| *own == slot))
            {
                entry.remove();
            }
            let rehash =
                |slot: &Slot| slots[slot.0 as usize].as_ref().map_or(0, |binding| hasher.hash_one(binding.session.id));
            after
                .session
                .into_iter()
                .for_each(|id| _ = self.by_session.insert_unique(hasher.hash_one(id), slot, rehash));
        }
        for ((index, before), after) in self.indexes.iter_mut().zip(before.hashes).zip(after.hashes) {
            if before != after {
                before.into_iter().for_each(|key| _ = index.remove(&(key, slot)));
                index.extend(after.map(|key| (key, slot)));
            }
        }
    }

    fn mark(&mut self, slot: Slot, unsaved: Unsaved) {
        let before = self.marks[slot.0 as usize];
        self.marks[slot.0 as usize] = before.max(unsaved);
        if before == Unsaved::Nothing {
            self.unsaved.push(slot);
        }
    }
}

impl Index<Slot> for Table {
    type Output = Binding;

    fn index(&self, slot: Slot) -> &Binding {
        self.get(slot).expect("the slot is in use")
    }
}

/// For the fields that are not stored. The others go through [`Table::change`] or [`Table::count`].
impl IndexMut<Slot> for Table {
    fn index_mut(&mut self, slot: Slot) -> &mut Binding {
        self.slots[slot.0 as usize].as_mut().expect("the slot is in use")
    }
}

impl Census {
    pub fn of(&self, state: State) -> usize {
        self.states[state as usize]
    }

    fn count(&mut self, binding: &Binding, step: isize) {
        let state = &mut self.states[binding.state as usize];
        *state = state.wrapping_add_signed(step);
        if binding.has_groups && binding.state != State::Closing {
            self.with_groups = self.with_groups.wrapping_add_signed(step);
        }
    }
}
