//! The table of bindings, with the indexes and counts that spare every caller a scan.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash};
use std::net::Ipv4Addr;
use std::ops::Index;

use foldhash::fast::FixedState;
use format::state::Change;
use format::{Growth, GrowthWriter};
use hashbrown::HashTable;
use smallvec::SmallVec;
use types::{Groups, Name, Octets, RatingGroup, SessionId, SourceId, Time, Unbilled, Usage, reserve_for, warm};

use super::shared_details::SharedDetails;
use super::{Binding, INDEXED_ATTRIBUTES, Origin, Phase};
use crate::journal::{Journaled, Row};

/// Entries that a start puts into a hash table in one short loop, which waits for their cache misses together.
const SESSIONS_AT_ONCE: usize = 1024;

/// A binding's place in the table, and its key in the journal. It is used again after the binding ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u32);

format::storable_newtype!(Slot => u32);

pub struct Bindings {
    slots: Vec<Option<Binding>>,
    free: Vec<Slot>,
    /// Short hashes, which many bindings may share.
    by_user: BTreeSet<(u32, Slot)>,
    /// Closing bindings are in neither of these two.
    by_attribute: BTreeSet<(u32, Slot)>,
    by_source: BTreeSet<(SourceId, Slot)>,
    /// The bindings that have a session, started or not.
    by_session: HashTable<Slot>,
    hasher: FixedState,
    census: Census,
    details: SharedDetails,
    /// The slots that have changed since the last commit, and for each slot how much.
    unsaved: Vec<Slot>,
    marks: Vec<Unsaved>,
    /// It goes first in the next row, so that a later change to the binding overrides it.
    growth: GrowthWriter,
    /// Likewise, by the boundary that it passed after.
    later_growth: BTreeMap<Time, GrowthWriter>,
    free_growth: BTreeMap<Option<Time>, GrowthWriter>,
    checkpoint_from: Option<u32>,
}

/// How much of a binding the next commit must hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Unsaved {
    Nothing,
    Counters,
    Everything,
}

/// Sums over all bindings.
#[derive(Debug, Default)]
pub struct Census {
    phases: [usize; Phase::Gathering as usize + 1],
    pub with_groups: usize,
    pub listed: usize,
    pub leased: usize,
    /// The octets in sessions that billing has yet to confirm.
    pub pending: Octets,
    /// Sessions, by their NAS-IP-Address and their source.
    sessions: BTreeMap<(Ipv4Addr, Option<SourceId>), usize>,
    /// By source, the bindings that neither the list nor a lease looks after.
    unlisted: BTreeMap<SourceId, usize>,
}

/// What a binding is indexed by.
#[derive(Clone, Default)]
struct Keys {
    session: Option<SessionId>,
    user: Option<u32>,
    source: Option<SourceId>,
    attributes: SmallVec<[u32; 4]>,
}

impl Bindings {
    pub(super) fn new(slots: Vec<Option<Binding>>, details: SharedDetails, seed: u64) -> Self {
        let free = (0..slots.len() as u32).rev().filter(|index| slots[*index as usize].is_none()).map(Slot).collect();
        let mut table = Self {
            marks: vec![Unsaved::Nothing; slots.len()],
            by_session: HashTable::with_capacity(slots.len()),
            slots,
            free,
            by_user: BTreeSet::new(),
            by_attribute: BTreeSet::new(),
            by_source: BTreeSet::new(),
            hasher: FixedState::with_seed(seed),
            census: Census::default(),
            details,
            unsaved: Vec::new(),
            growth: GrowthWriter::default(),
            later_growth: BTreeMap::new(),
            free_growth: BTreeMap::new(),
            checkpoint_from: None,
        };
        // A tree is built much faster, and more compactly, from all its entries at once.
        let mut by_user = Vec::with_capacity(table.len());
        let mut sessions = Vec::new();
        let mut by_attribute = Vec::new();
        let mut by_source = Vec::new();
        for slot in (0..table.end()).map(Slot) {
            let Some(binding) = &table.slots[slot.0 as usize] else { continue };
            table.census.count(binding, 1);
            let keys = table.keys(binding);
            by_user.extend(keys.user.map(|user| (user, slot)));
            by_attribute.extend(keys.attributes.iter().map(|hash| (*hash, slot)));
            by_source.extend(keys.source.map(|source| (source, slot)));
            sessions.extend(keys.session.map(|id| (table.hasher.hash_one(id), slot)));
            if sessions.len() == SESSIONS_AT_ONCE {
                table.index_sessions(sessions.drain(..));
            }
        }
        table.index_sessions(sessions);
        table.by_user = by_user.into_iter().collect();
        table.by_attribute = by_attribute.into_iter().collect();
        table.by_source = by_source.into_iter().collect();
        table
    }

    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// Every slot in use is below this.
    pub fn end(&self) -> u32 {
        self.slots.len() as u32
    }

    pub fn census(&self) -> &Census {
        &self.census
    }

    pub fn get(&self, slot: Slot) -> Option<&Binding> {
        self.slots.get(slot.0 as usize)?.as_ref()
    }

    /// The bindings in `count` slots from `from` on, and the slot at which to go on.
    pub fn page(&self, from: u32, count: u32) -> (impl Iterator<Item = (Slot, &Binding)>, Option<u32>) {
        let next = from.saturating_add(count);
        let slots = (from..next.min(self.end())).map(Slot);
        (slots.filter_map(|slot| Some((slot, self.get(slot)?))), (next < self.end()).then_some(next))
    }

    /// It finds a session whose Stop is held, too.
    pub fn by_session(&self, id: SessionId) -> Option<Slot> {
        self.by_session.find(self.hasher.hash_one(id), |slot| self[*slot].session_id == id).copied()
    }

    /// Those that may have one of the [`INDEXED_ATTRIBUTES`] with this value.
    pub fn by_attribute(&self, number: u8, value: &[u8]) -> impl Iterator<Item = Slot> + use<'_> {
        let hash = self.hash((number, value));
        self.by_attribute.range((hash, Slot(0))..=(hash, Slot(u32::MAX))).map(|(_, slot)| *slot)
    }

    /// Closing ones too.
    pub fn by_user(&self, user: &Name) -> impl Iterator<Item = Slot> {
        let hash = self.hash(user);
        let slots = self.by_user.range((hash, Slot(0))..=(hash, Slot(u32::MAX))).map(|(_, slot)| *slot);
        slots.filter(move |slot| self[*slot].user == *user)
    }

    /// In order, from the slot `from` on.
    pub fn by_source(&self, source: SourceId, from: u32) -> impl Iterator<Item = Slot> {
        self.by_source.range((source, Slot(from))..=(source, Slot(u32::MAX))).map(|(_, slot)| *slot)
    }

    /// The bindings that have a session, started or not, in no order.
    pub fn with_counters(&self) -> impl Iterator<Item = Slot> {
        self.by_session.iter().copied()
    }

    /// Touches these bindings, so that the processor waits for many cache misses at once.
    #[inline(never)]
    pub fn warm(&self, slots: impl Iterator<Item = Slot> + Clone) {
        let entries = slots.filter_map(|slot| self.slots.get(slot.0 as usize));
        warm(entries.clone(), |entry| entry.as_ref().map_or(0, |binding| binding.last_active.millis()));
        if self.census.with_groups > 0 {
            let grouped = entries.flatten().filter(|binding| binding.has_groups).filter_map(Binding::counters);
            warm(grouped, |counters| counters.groups.touch());
        }
    }

    pub fn unsaved(&self) -> usize {
        self.unsaved.len()
    }

    pub fn unsaved_growth_bytes(&self) -> usize {
        let others = self.later_growth.values().chain(self.free_growth.values());
        self.growth.len() + others.map(GrowthWriter::len).sum::<usize>()
    }

    pub(super) fn insert(&mut self, mut binding: Binding) -> Slot {
        self.details.share(&mut binding.details);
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

    pub(super) fn remove(&mut self, slot: Slot) {
        let Some(binding) = self.slots[slot.0 as usize].take() else { return };
        self.reindex(slot, self.keys(&binding), Keys::default());
        self.census.count(&binding, -1);
        self.free.push(slot);
        self.mark(slot, Unsaved::Everything);
    }

    /// Changes anything about a binding, and keeps the indexes, the census and the journal in step.
    pub(super) fn change<T>(&mut self, slot: Slot, change: impl FnOnce(&mut Binding) -> T) -> T {
        let before = self.keys(&self[slot]);
        let binding = in_use(&mut self.slots, slot);
        self.census.count(binding, -1);
        let result = change(binding);
        self.details.share(&mut binding.details);
        self.census.count(binding, 1);
        self.reindex(slot, before, self.keys(&self[slot]));
        self.mark(slot, Unsaved::Everything);
        result
    }

    /// The cheap way for what traffic and acknowledgements change: usage, `confirmed`, `waiting`, `last_active`, `via`.
    #[inline]
    pub(super) fn count<T>(&mut self, slot: Slot, change: impl FnOnce(&mut Binding) -> T) -> T {
        self.mark(slot, Unsaved::Counters);
        let binding = in_use(&mut self.slots, slot);
        self.census.pending -= binding.session.pending();
        let result = change(binding);
        self.census.pending += binding.session.pending();
        result
    }

    /// Notes that usage which has just been credited passed after the boundary at `since`.
    pub(super) fn note_later(&mut self, slot: Slot, since: Time, usage: Usage, groups: &[(RatingGroup, Usage)]) {
        let Some(counters) = in_use(&mut self.slots, slot).session.counters_mut() else { return };
        let later = counters.later_mut(since);
        let growth = self.later_growth.entry(since).or_default();
        later.usage += usage;
        if groups.is_empty() {
            growth.push(Growth { slot: slot.0, group: None, via: None, usage: usage.into() });
        }
        for &(group, usage) in groups {
            later.groups.add(group, usage);
            growth.push(Growth { slot: slot.0, group: Some(group.0), via: None, usage: usage.into() });
        }
    }

    pub(super) fn add_free(&mut self, slot: Slot, free: &Groups, since: Option<Time>) {
        let Some(counters) = in_use(&mut self.slots, slot).session.counters_mut() else { return };
        counters.add_free(free, since);
        for (group, usage) in free.iter() {
            let growth = Growth { slot: slot.0, group: Some(group.0), via: None, usage: usage.into() };
            self.free_growth.entry(since).or_default().push(growth);
        }
    }

    /// The journal need not hear of it, since a start takes no notice of closed boundaries.
    pub(super) fn forget_boundaries_until(&mut self, slot: Slot, closed: Time) {
        if let Some(counters) = in_use(&mut self.slots, slot).session.counters_mut() {
            counters.forget_boundaries_until(closed);
        }
    }

    pub(super) fn add_to_groups(&mut self, slot: Slot, groups: &Groups) {
        let Some(counters) = in_use(&mut self.slots, slot).session.counters_mut() else { return };
        for (group, usage) in groups.iter() {
            counters.groups.add(group, usage);
            self.growth.push(Growth { slot: slot.0, group: Some(group.0), via: None, usage: usage.into() });
        }
    }

    /// The cheapest way, for which the journal gets only the growth. `groups` are none, or add up to `usage`.
    #[inline(always)]
    pub(super) fn grow(
        &mut self,
        slot: Slot,
        usage: Usage,
        groups: &[(RatingGroup, Usage)],
        source: SourceId,
        now: Time,
    ) -> Result<(), Unbilled> {
        let binding = in_use(&mut self.slots, slot);
        binding.session.add(usage, binding.identity.billed)?;
        binding.last_active = now;
        let mut via = (binding.via.replace(source) != Some(source)).then_some(source.0);
        if binding.identity.billed {
            self.census.pending += usage.octets();
        }
        match binding.session.counters_mut() {
            Some(counters) if !groups.is_empty() => {
                for &(group, usage) in groups {
                    counters.groups.add(group, usage);
                    let via = via.take();
                    self.growth.push(Growth { slot: slot.0, group: Some(group.0), via, usage: usage.into() });
                }
            }
            _ => self.growth.push(Growth { slot: slot.0, group: None, via, usage: usage.into() }),
        }
        Ok(())
    }

    fn keys(&self, binding: &Binding) -> Keys {
        let is_live = !binding.is_closing();
        let has_id = binding.counters().is_some() && binding.session_id != SessionId::default();
        let mut attributes = SmallVec::new();
        if is_live && (binding.nas().is_some() || binding.grant().is_some()) {
            let identifiers = binding.identifiers();
            attributes.extend(
                identifiers.iter().filter(|(own, _)| INDEXED_ATTRIBUTES.contains(own)).map(|own| self.hash(own)),
            );
        }
        Keys {
            attributes,
            session: has_id.then_some(binding.session_id),
            user: Some(self.hash(&binding.user)),
            source: binding.source.filter(|_| is_live),
        }
    }

    fn hash(&self, key: impl Hash) -> u32 {
        self.hasher.hash_one(key) as u32
    }

    /// The slot must already hold what `after` was taken from.
    fn reindex(&mut self, slot: Slot, before: Keys, after: Keys) {
        move_entry(&mut self.by_user, slot, before.user, after.user);
        move_entry(&mut self.by_source, slot, before.source, after.source);
        if before.attributes != after.attributes {
            for hash in before.attributes {
                self.by_attribute.remove(&(hash, slot));
            }
            self.by_attribute.extend(after.attributes.into_iter().map(|hash| (hash, slot)));
        }
        if before.session == after.session {
            return;
        }
        if let Some(id) = before.session
            && let Ok(entry) = self.by_session.find_entry(self.hasher.hash_one(id), |own| *own == slot)
        {
            entry.remove();
        }
        self.index_sessions(after.session.map(|id| (self.hasher.hash_one(id), slot)));
    }

    /// Makes room for so many sessions in all. An index that grows step by step visits every binding each time.
    pub fn reserve(&mut self, sessions: usize) {
        let Self { slots, hasher, by_session, .. } = self;
        by_session.reserve(sessions.saturating_sub(by_session.len()), |slot| session_hash(slots, hasher, *slot));
    }

    /// Each comes with the hash of its id.
    fn index_sessions(&mut self, sessions: impl IntoIterator<Item = (u64, Slot)>) {
        let Self { slots, hasher, by_session, .. } = self;
        for (hash, slot) in sessions {
            by_session.insert_unique(hash, slot, |slot| session_hash(slots, hasher, *slot));
        }
    }

    fn mark(&mut self, slot: Slot, unsaved: Unsaved) {
        let mark = &mut self.marks[slot.0 as usize];
        if *mark == Unsaved::Nothing {
            self.unsaved.push(slot);
        }
        *mark = unsaved.max(*mark);
    }
}

fn session_hash(slots: &[Option<Binding>], hasher: &FixedState, slot: Slot) -> u64 {
    slots[slot.0 as usize].as_ref().map_or(0, |own| hasher.hash_one(own.session_id))
}

impl Journaled for Bindings {
    fn save_changes(&mut self, row: &mut Row, now: Time) {
        if !self.growth.is_empty() {
            row.push(&Change::Growth(std::mem::take(&mut self.growth).finish()));
        }
        for (since, growth) in std::mem::take(&mut self.later_growth) {
            row.push(&Change::LaterGrowth { since: since.millis(), growth: growth.finish() });
        }
        for (since, growth) in std::mem::take(&mut self.free_growth) {
            row.push(&Change::FreeGrowth { since: since.map(Time::millis), growth: growth.finish() });
        }
        for slot in std::mem::take(&mut self.unsaved) {
            let unsaved = std::mem::replace(&mut self.marks[slot.0 as usize], Unsaved::Nothing);
            row.push(&match self.get(slot) {
                None => Change::Unbound { slot: slot.0 },
                Some(binding) if unsaved == Unsaved::Counters => binding.stored_counters(slot, now),
                Some(binding) => binding.stored(slot),
            });
        }
    }

    fn begin_checkpoint(&mut self) {
        self.checkpoint_from = Some(0);
    }

    fn continue_checkpoint(&mut self, row: &mut Row, up_to: usize) -> bool {
        let Some(from) = self.checkpoint_from.take() else { return true };
        for slot in (from..self.end()).map(Slot) {
            if row.len() >= up_to {
                self.checkpoint_from = Some(slot.0);
                return false;
            }
            if let Some(binding) = self.get(slot) {
                row.push(&binding.stored(slot));
            }
        }
        true
    }
}

impl Index<Slot> for Bindings {
    type Output = Binding;

    fn index(&self, slot: Slot) -> &Binding {
        self.get(slot).expect("the slot is in use")
    }
}

impl Census {
    pub fn of(&self, phase: Phase) -> usize {
        self.phases[phase as usize]
    }

    pub fn sessions_of(&self, source: SourceId) -> usize {
        self.sessions.iter().filter(|((_, own), _)| *own == Some(source)).map(|(_, count)| count).sum()
    }

    /// Whether a session that is not `source`'s speaks to billing under this NAS-IP-Address.
    pub fn is_shared(&self, nas_ip: Ipv4Addr, source: SourceId) -> bool {
        self.sessions.iter().any(|((ip, own), count)| *ip == nas_ip && *own != Some(source) && *count > 0)
    }

    pub fn unlisted_of(&self, source: SourceId) -> usize {
        self.unlisted.get(&source).copied().unwrap_or(0)
    }

    /// `step` is 1 for a binding that comes, and -1 for one that goes.
    fn count(&mut self, binding: &Binding, step: isize) {
        let add = |count: &mut usize| *count = count.wrapping_add_signed(step);
        add(&mut self.phases[binding.phase() as usize]);
        if step > 0 {
            self.pending += binding.session.pending();
        } else {
            self.pending -= binding.session.pending();
        }
        if binding.is_closing() {
            return;
        }
        if binding.has_groups {
            add(&mut self.with_groups);
        }
        if binding.has_session() {
            add(self.sessions.entry((binding.identity.ip, binding.source)).or_default());
        }
        match (binding.origin, binding.source) {
            (Origin::List, _) => add(&mut self.listed),
            (Origin::Dhcp, _) => add(&mut self.leased),
            (_, Some(source)) => add(self.unlisted.entry(source).or_default()),
            (_, None) => {}
        }
    }
}

fn in_use(slots: &mut [Option<Binding>], slot: Slot) -> &mut Binding {
    slots[slot.0 as usize].as_mut().expect("the slot is in use")
}

fn move_entry<K: Ord + Copy>(index: &mut BTreeSet<(K, Slot)>, slot: Slot, before: Option<K>, after: Option<K>) {
    if before == after {
        return;
    }
    if let Some(key) = before {
        index.remove(&(key, slot));
    }
    if let Some(key) = after {
        index.insert((key, slot));
    }
}
