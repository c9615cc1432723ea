//! The meters, which receive threads add to and the engine drains.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::net::Ipv4Addr;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use flow::Charge;
use foldhash::HashSet;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;
use types::{
    AddressMap, Books, Flat, MeterKey, MeterSize, Octets, Prefix, PrefixTable, RatingGroup, SourceId, Space, Time,
    Unbilled, Usage, prefetch, reserve_for, warm,
};

use super::cell::{BY_SOURCE, CONTESTED, GROUPED, HELD, IN_USE, KNOWS_GROUPS, Label, Meter, TIMED, URGENT, seconds};
use super::copies::{Copies, Sighting};
use super::groups::UnreadGroups;
use super::inbox::{Inbox, MAX_SINGLE_CHARGES, Urgent};
use super::later::LaterUsage;
use super::marks::Marks;
use super::spans::Spans;
use super::unread::Unread;
use super::{Assignment, Batch, Detail, Overlap, RawMeter, Reading, Readings, SingleCharge};
use crate::session::Slot;
use crate::settings::RatingGroups;

/// A loose meter goes after this long without traffic or a reassignment.
const KEEP: Duration = Duration::from_secs(3600);
/// By how many charges a prefetch precedes the use of what it brings.
const AHEAD: usize = 16;

/// A receive thread takes the lock once per batch, and the engine for a bounded piece of work. Neither does I/O
/// while it has it.
#[derive(Clone)]
pub struct Meters(Arc<Mutex<MeterTable>>);

pub struct MeterTable {
    meter_size: MeterSize,
    /// Whole meters in which each address has a meter of its own instead.
    divided: HashSet<MeterKey>,
    slots: AddressMap<Flat>,
    meters: Vec<Meter>,
    labels: Vec<Label>,
    spans: Spans,
    later: LaterUsage,
    /// By slot, the number of its last holder's package. It is empty unless a rule names one.
    packages: Vec<u32>,
    /// By slot, for the meters whose label has no address. It reaches no further than the last of them.
    keys: Vec<MeterKey>,
    free: Vec<u32>,
    /// Meters that no binding names singly. They come with traffic, and may go again.
    loose: BTreeMap<MeterKey, u32>,
    max_loose: usize,
    /// Whether traffic for an address that nobody holds can make a binding.
    first_flow_binds: bool,
    /// If so, that traffic keeps its rating groups, for whoever comes to claim it.
    groups_are_on: bool,
    /// Every meter keeps its groups, since some are free.
    has_free_groups: bool,
    /// Bound prefixes of several keys, for the meters that appear within them.
    wide: PrefixTable<Assignment>,
    groups: UnreadGroups,
    changed: Marks,
    /// Changed meters that nobody holds. They are drained at once, since they may start a session.
    urgent: VecDeque<u32>,
    inbox: Inbox,
    copies: Copies,
    /// In the meters.
    unread: Octets,
    tidy_from: Bound<MeterKey>,
}

/// How much speaks for an address being a subscriber's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Unheld,
    /// Nobody holds it, but its first flow starts a session.
    Open,
    /// Somebody has held it lately, whose flows may still come.
    Released,
    Held,
}

impl Meters {
    pub fn new(meter_size: MeterSize) -> Self {
        Self(Arc::new(Mutex::new(MeterTable {
            meter_size,
            divided: HashSet::default(),
            slots: AddressMap::default(),
            meters: Vec::new(),
            labels: Vec::new(),
            spans: Spans::default(),
            later: LaterUsage::default(),
            packages: Vec::new(),
            keys: Vec::new(),
            free: Vec::new(),
            loose: BTreeMap::new(),
            max_loose: 0,
            first_flow_binds: false,
            groups_are_on: false,
            has_free_groups: false,
            wide: PrefixTable::default(),
            groups: UnreadGroups::default(),
            changed: Marks::default(),
            urgent: VecDeque::new(),
            inbox: Inbox::default(),
            copies: Copies::default(),
            unread: Octets(0),
            tidy_from: Bound::Unbounded,
        })))
    }

    /// Returns what was known of copies until now.
    pub fn replace_copies(&self, copies: Copies) -> Copies {
        mem::replace(&mut self.lock().copies, copies)
    }

    pub fn lock(&self) -> MutexGuard<'_, MeterTable> {
        self.0.lock()
    }
}

/// The receive threads' side.
impl MeterTable {
    /// Empties `batch` into the meters, and returns how much of it was copies.
    pub fn add(&mut self, batch: &mut Batch, now: Time) -> Octets {
        self.inbox.add_summary(batch);
        let second = seconds(now);
        self.find_meters(&batch.charges, &mut batch.slots);
        let mut copied = self.take_off_copies(batch, now);
        batch.regroup_charges();
        self.add_charges(&batch.charges, &batch.slots, second);
        batch.charges.clear();
        if self.inbox.has_overlap() {
            self.copies.budget.alert(now);
        }
        let singles = batch.singles.iter().filter(|(single, _)| single.sighting.is_some());
        batch.compares_from = self.copies.budget.spend(batch.sightings.len() + singles.count(), now);
        batch.sightings.clear();

        for (mut single, fields) in batch.singles.drain(..) {
            // Of a running total, only the growth can be compared.
            if let Some(sighting) = single.sighting.take_if(|_| single.total.is_none()) {
                copied += self.take_off_copy(&mut single.charge, &sighting, now);
                if single.charge.usage.is_zero() {
                    continue;
                }
            }
            if !fields.is_empty() {
                self.inbox.add_detail(Detail { charge: single.charge, fields });
            }
            let slot = self.slots.get(self.meter_of(single.charge.key));
            let expected = |slot: usize| {
                self.meters[slot].expects(&self.labels[slot], single.login.as_ref(), self.first_flow_binds)
            };
            if single.total.is_none() && slot.is_some_and(|slot| expected(slot as usize)) {
                for part in single.regrouping.parts(single.charge) {
                    self.add_charge(&part, slot, second);
                }
            } else {
                self.inbox.queue(single, MAX_SINGLE_CHARGES);
            }
        }
        copied
    }

    /// Books as `duplicate` what has been reported from another point already, and returns it. The rest stays in `charge`.
    pub fn take_off_copy(&mut self, charge: &mut Charge, sighting: &Sighting, now: Time) -> Octets {
        self.take_off_copy_at(self.slots.get(self.meter_of(charge.key)), charge, sighting, now)
    }

    #[inline(always)]
    fn take_off_copy_at(&mut self, slot: Option<u32>, charge: &mut Charge, sighting: &Sighting, now: Time) -> Octets {
        if self.copies.note_if_new(charge, sighting, now) {
            return Octets(0);
        }
        // Behind different exporters, a shared address is different subscribers'.
        let is_shared = slot.is_some_and(|slot| self.meters[slot as usize].flags & BY_SOURCE != 0);
        let copied = self.copies.compare(charge, sighting, is_shared, now);
        self.inbox.leave_unbilled(Unbilled::Duplicate, copied);
        copied
    }

    pub fn standing(&self, address: MeterKey) -> Standing {
        let flags = self.slots.get(self.meter_of(address)).map(|slot| self.meters[slot as usize].flags);
        let (is_held, was_held) = match flags {
            Some(flags) => (flags & HELD != 0, flags & CONTESTED != 0),
            None => {
                let around = self.assignment_around(address);
                (around.holder.is_some(), around.contested)
            }
        };
        match (is_held, was_held, self.first_flow_binds) {
            (true, _, _) => Standing::Held,
            (_, true, _) => Standing::Released,
            (_, _, true) => Standing::Open,
            _ => Standing::Unheld,
        }
    }

    /// The number of the package that the address's holder has, or that its last one had.
    pub fn package(&self, address: MeterKey) -> u32 {
        match self.slots.get(self.meter_of(address)) {
            Some(slot) => self.packages.get(slot as usize).copied().unwrap_or(0),
            None => self.assignment_around(address).holder.map_or(0, |holder| holder.package),
        }
    }

    /// A charge misses the cache for its slot, and then for its meter. Each of the two has a short loop of its own.
    #[inline(never)]
    fn find_meters(&self, charges: &[Charge], slots: &mut Vec<Option<u32>>) {
        slots.resize(charges.len(), None);
        for (index, (slot, charge)) in slots.iter_mut().zip(charges).enumerate() {
            if let Some(later) = charges.get(index + 2 * AHEAD) {
                self.slots.prefetch(self.meter_of(later.key));
            }
            *slot = self.slots.get(self.meter_of(charge.key));
        }
    }

    /// A charge that is all a copy is left with no usage.
    #[inline(never)]
    fn take_off_copies(&mut self, Batch { charges, slots, sightings, .. }: &mut Batch, now: Time) -> Octets {
        let mut copied = Octets(0);
        for (row, (index, sighting)) in sightings.iter().enumerate() {
            if let Some((index, later)) = sightings.get(row + AHEAD) {
                self.copies.prefetch(later);
                if let Some(slot) = slots[*index] {
                    prefetch(&self.meters[slot as usize]);
                }
            }
            copied += self.take_off_copy_at(slots[*index], &mut charges[*index], sighting, now);
        }
        copied
    }

    #[inline(never)]
    fn add_charges(&mut self, charges: &[Charge], slots: &[Option<u32>], second: u32) {
        for (index, (charge, slot)) in charges.iter().zip(slots).enumerate() {
            if let Some(&Some(later)) = slots.get(index + 2 * AHEAD) {
                prefetch(&self.meters[later as usize]);
                self.changed.prefetch(later);
                self.spans.prefetch(later);
                self.later.prefetch(later);
            }
            if let Some(&Some(next)) = slots.get(index + AHEAD)
                && let Some(place) = self.meters[next as usize].groups
            {
                self.groups.prefetch(place);
            }
            if !charge.usage.is_zero() {
                self.add_charge(charge, *slot, second);
            }
        }
    }

    #[inline(always)]
    fn add_charge(&mut self, charge: &Charge, slot: Option<u32>, second: u32) {
        let alone = || SingleCharge::of(*charge);
        let Some(slot) = slot.or_else(|| self.loose_slot(self.meter_of(charge.key))) else {
            return match (self.assignment_around(charge.key), self.first_flow_binds) {
                (Assignment { holder: None, contested: false, .. }, false) => {
                    self.inbox.leave_unbilled(Unbilled::NoSession, charge.usage.octets())
                }
                (Assignment { holder: None, .. }, _) => self.inbox.queue(alone(), MAX_SINGLE_CHARGES / 2),
                _ => self.inbox.queue(alone(), MAX_SINGLE_CHARGES),
            };
        };
        let meter = &mut self.meters[slot as usize];
        let keeps_groups = if meter.flags & HELD == 0 { self.groups_are_on } else { meter.flags & GROUPED != 0 };
        let grouped = keeps_groups | self.has_free_groups;
        let contested = meter.flags & (CONTESTED | BY_SOURCE) != 0
            && (meter.flags & BY_SOURCE != 0 || charge.start.millis() < u64::from(meter.since) * 1000);
        let added = Unread::of(charge.usage).and_then(|more| Some((more, meter.unread.checked_add(more)?)));
        let Some((more, sum)) = added.filter(|_| !(contested || grouped && self.groups.is_full())) else {
            return self.inbox.queue(alone(), MAX_SINGLE_CHARGES);
        };
        if meter.flags & TIMED != 0 && !self.spans.widen(slot, charge, meter, second) {
            return self.inbox.queue(alone(), MAX_SINGLE_CHARGES);
        }
        meter.unread = sum;
        meter.host = charge.exporter.host;
        if let Some(other) = meter.note_flow(charge.exporter.source, second) {
            self.inbox.note_overlap(Overlap { key: charge.key, sources: [other, charge.exporter.source] });
        }
        self.unread += charge.usage.octets();
        if meter.flags & HELD != 0 {
            self.changed.mark(slot);
        } else if meter.flags & URGENT == 0 {
            meter.flags |= URGENT;
            self.urgent.push_back(slot);
        }
        if grouped {
            meter.flags |= KNOWS_GROUPS;
            self.groups.add(&mut meter.groups, charge.group, more);
        }
        self.later.add(slot, charge, grouped);
    }

    #[cold]
    fn loose_slot(&mut self, key: MeterKey) -> Option<u32> {
        if let Some(slot) = self.slots.get(key) {
            return Some(slot);
        }
        let slot = (self.loose.len() < self.max_loose).then(|| self.create(key))?;
        self.loose.insert(key, slot);
        Some(slot)
    }

    fn create(&mut self, key: MeterKey) -> u32 {
        let meter = Meter { flags: IN_USE, ..Meter::default() };
        let address = key.ipv4().filter(|_| key.space() == Space::DEFAULT).unwrap_or(0);
        let label = Label { address, ..Label::default() };
        let slot = self.free.pop().unwrap_or_else(|| {
            reserve_for(&mut self.meters, 1);
            reserve_for(&mut self.labels, 1);
            self.meters.push(meter);
            self.labels.push(label);
            self.meters.len() as u32 - 1
        });
        self.meters[slot as usize] = meter;
        self.labels[slot as usize] = label;
        if label.address == 0 {
            self.keys.resize(self.keys.len().max(slot as usize + 1), key);
            self.keys[slot as usize] = key;
        }
        self.slots.insert(key, slot);
        self.set_package(slot, 0);
        self.reassign(slot, self.assignment_around(key));
        slot
    }

    fn reassign(&mut self, slot: u32, assignment: Assignment) {
        let meter = &self.meters[slot as usize];
        if !meter.unread.is_zero() && meter.loses_holder(&self.labels[slot as usize], assignment) {
            self.queue_unread(slot, assignment.since - Duration::from_millis(1));
        }
        self.meters[slot as usize].reassign(&mut self.labels[slot as usize], assignment);
        if let Some(holder) = assignment.holder {
            self.set_package(slot, holder.package);
        }
    }

    /// Flows that have come since the engine read the meter must not wait in it for the next holder. Those whose times
    /// it has not kept are dated at `last_held`.
    #[cold]
    fn queue_unread(&mut self, slot: u32, last_held: Time) {
        let mut readings = Readings::default();
        self.empty(slot, &mut readings);
        for (&Reading { key, usage, exporter, span, .. }, groups) in readings.iter() {
            let (start, end) = span.unwrap_or((last_held, last_held));
            let ungrouped = [(RatingGroup(0), usage)];
            for &(group, usage) in if groups.is_empty() { &ungrouped } else { groups } {
                self.inbox.queue(SingleCharge::of(Charge { key, usage, group, exporter, start, end }), usize::MAX);
            }
        }
    }

    fn set_package(&mut self, slot: u32, package: u32) {
        if package != 0 && self.packages.len() <= slot as usize {
            self.packages.resize(slot as usize + 1, 0);
        }
        if let Some(own) = self.packages.get_mut(slot as usize) {
            *own = package;
        }
    }

    /// The holder of the longest bound prefix around `key`, and the last reassignment in any of them.
    fn assignment_around(&self, key: MeterKey) -> Assignment {
        self.wide.covering(key.prefix()).fold(Assignment::default(), |all, (_, assignment)| all.or(*assignment))
    }
}

/// The engine's side.
impl MeterTable {
    pub fn configure(&mut self, max_loose: usize, first_flow_binds: bool, groups: &RatingGroups) {
        self.max_loose = max_loose;
        self.first_flow_binds = first_flow_binds;
        self.groups_are_on = groups.are_on();
        self.has_free_groups = !groups.free.is_empty();
    }

    /// Those that are open, and the next. What passes after each is kept apart.
    pub fn set_boundaries(&mut self, boundaries: &[Time]) {
        self.later.set_boundaries(boundaries);
    }

    /// The meter that counts an address.
    #[inline(always)]
    pub fn meter_of(&self, address: MeterKey) -> MeterKey {
        let whole = self.meter_size.around(address);
        if address.ipv4().is_none() && self.divided.contains(&whole) { address } else { whole }
    }

    /// The meter that counts all of `prefix`; `None` if it spans several.
    pub fn single(&self, prefix: Prefix) -> Option<MeterKey> {
        let meter = self.meter_of(MeterKey::new(prefix.space, prefix.net.addr()));
        (meter.prefix().length() <= prefix.length()).then_some(meter)
    }

    pub fn is_divided(&self, whole: Prefix) -> bool {
        self.divided.contains(&whole.into())
    }

    /// Gives each address in a whole meter one of its own, or ends that. Read it first, and assign it afterwards.
    pub fn set_divided(&mut self, whole: Prefix, is_divided: bool) {
        if self.wide.get(whole).is_some() || self.slots.get(whole.into()).is_some() {
            self.assign(whole, Assignment::default());
            self.forget(whole);
        }
        _ = if is_divided { self.divided.insert(whole.into()) } else { self.divided.remove(&whole.into()) };
    }

    /// Records who holds `prefix`. Read it first: what its meters hold belongs to the holder before.
    pub fn assign(&mut self, prefix: Prefix, assignment: Assignment) {
        if let Some(key) = self.single(prefix) {
            let slot = self.slots.get(key).unwrap_or_else(|| self.create(key));
            match assignment.holder {
                Some(_) => _ = self.loose.remove(&key),
                None => _ = self.loose.insert(key, slot),
            }
            return self.reassign(slot, assignment.or(self.assignment_around(key)));
        }
        self.wide.insert(prefix, self.wide.get(prefix).map_or(assignment, |before| assignment.after(*before)));
        for slot in self.slots_within(prefix) {
            self.reassign(slot, self.assignment_around(self.key(slot as usize)));
        }
    }

    /// Drops what is known about a prefix that nobody has held for a long time.
    pub fn forget(&mut self, prefix: Prefix) {
        if self.wide.get(prefix).is_some_and(|assignment| assignment.holder.is_none()) {
            self.wide.remove(prefix);
        }
    }

    /// Reads the meters within `prefix`, but for those that a binding names singly within a wider one.
    pub fn read_prefix(&mut self, prefix: Prefix, readings: &mut Readings) {
        for slot in self.slots_within(prefix) {
            self.read(slot, readings);
        }
    }

    /// What [`read_prefix`](Self::read_prefix) would give. It changes nothing.
    pub fn peek(&self, prefix: Prefix, readings: &mut Readings) {
        for slot in self.slots_within(prefix) {
            self.peek_at(slot, readings);
        }
    }

    pub fn warm(&self, keys: &[MeterKey]) {
        self.slots.warm(keys.iter().copied());
    }

    /// Whether so many flows wait for the engine that a replay should pause.
    pub fn is_engine_behind(&self) -> bool {
        self.inbox.is_filling_up()
    }

    pub fn changed(&self) -> usize {
        self.changed.len()
    }

    /// Returns false when a round of all changed meters is over.
    pub fn read_changed(&mut self, most: usize, readings: &mut Readings) -> bool {
        let mut slots = Vec::with_capacity(2 * most);
        let has_more = self.changed.take(most, &mut slots);
        warm(slots.iter().map(|slot| &self.labels[*slot as usize]), |label| label.slot.into());
        let meters = slots.iter().map(|slot| &self.meters[*slot as usize]);
        warm(meters.clone(), |meter| meter.flags.into());
        self.groups.warm(meters.filter_map(|meter| meter.groups));
        for slot in slots {
            self.read(slot, readings);
        }
        has_more
    }

    /// Takes up to `most` single charges, and `with_meters` reads as many of the meters that may start a session.
    /// Without, those gather all their flows for a holder who is about to come.
    pub fn take_urgent(&mut self, most: usize, with_meters: bool, readings: &mut Readings) -> Urgent {
        self.spans.gathers_unheld = !with_meters;
        for _ in 0..if with_meters { most } else { 0 } {
            let Some(slot) = self.urgent.pop_front() else { break };
            self.meters[slot as usize].flags &= !URGENT;
            self.read(slot, readings);
        }
        let urgent = self.inbox.take(most);
        Urgent { has_more: with_meters && (urgent.has_more || !self.urgent.is_empty()), ..urgent }
    }

    /// Adds usage that reached the engine by another way to the raw counters.
    pub fn note(&mut self, key: MeterKey, usage: Usage, source: SourceId, now: Time) {
        if let Some(slot) = self.loose_slot(self.meter_of(key)) {
            self.labels[slot as usize].note(usage);
            let meter = &mut self.meters[slot as usize];
            let source_of_unread = meter.source;
            let other = meter.note_flow(source, seconds(now));
            if !meter.unread.is_zero() {
                meter.source = source_of_unread;
            }
            if let Some(other) = other {
                self.inbox.note_overlap(Overlap { key, sources: [other, source] });
            }
        }
    }

    pub fn take_books(&mut self) -> Books {
        self.inbox.take_books()
    }

    /// The octets that lie in the meters, or wait singly for the engine.
    pub fn unread(&self) -> Octets {
        self.unread + self.inbox.queued()
    }

    /// What the engine's ledger lacks.
    pub fn books(&self) -> Books {
        let mut books = self.inbox.books().clone();
        books.pending = self.unread();
        books
    }

    /// Looks at some loose meters, and drops those that are not needed: idle ones, or any when there are many.
    pub fn tidy(&mut self, now: Time) {
        let crowded = self.loose.len() > self.max_loose / 4 * 3;
        let stale = seconds(now - KEEP);
        let turn = self.loose.range((self.tidy_from, Bound::Unbounded)).take(if crowded { 8192 } else { 256 });
        let turn: Vec<(MeterKey, u32)> = turn.map(|(key, slot)| (*key, *slot)).collect();
        self.tidy_from = turn.last().map_or(Bound::Unbounded, |(key, _)| Bound::Excluded(*key));
        for (key, slot) in turn {
            let meter = &self.meters[slot as usize];
            let remembers =
                meter.flags & CONTESTED != 0 && meter.since > stale.max(seconds(self.assignment_around(key).since));
            let is_queued = meter.flags & URGENT != 0 || self.changed.contains(slot);
            if !is_queued && !remembers && (crowded || meter.last_flow.max(meter.since) < stale) {
                self.groups.release(&mut self.meters[slot as usize].groups);
                self.meters[slot as usize].flags = 0;
                self.slots.remove(key);
                self.loose.remove(&key);
                self.free.push(slot);
            }
        }
    }

    pub fn len(&self) -> usize {
        self.meters.len() - self.free.len()
    }

    pub fn raw(&self, key: MeterKey) -> Option<RawMeter> {
        self.slots.get(key).map(|slot| self.raw_at(slot as usize))
    }

    /// The meters in `count` slots from `first` on, and the slot at which to go on.
    pub fn raw_page(&self, first: usize, count: usize) -> (Vec<RawMeter>, Option<usize>) {
        let page = (first..self.meters.len()).take(count).filter(|slot| self.meters[*slot].flags & IN_USE != 0);
        (
            page.map(|slot| self.raw_at(slot)).collect(),
            first.checked_add(count).filter(|next| *next < self.meters.len()),
        )
    }

    fn raw_at(&self, slot: usize) -> RawMeter {
        self.meters[slot].raw(&self.labels[slot], self.key(slot))
    }

    #[inline(always)]
    fn key(&self, slot: usize) -> MeterKey {
        match self.labels[slot].address {
            0 => self.keys[slot],
            address => MeterKey::new(Space::DEFAULT, Ipv4Addr::from_bits(address).into()),
        }
    }

    fn slots_within(&self, prefix: Prefix) -> SmallVec<[u32; 1]> {
        match self.single(prefix) {
            Some(key) => self.slots.get(key).into_iter().collect(),
            None => self.loose.range(MeterKey::within(prefix)).map(|(_, slot)| *slot).collect(),
        }
    }

    #[inline(always)]
    fn peek_at(&self, slot: u32, readings: &mut Readings) {
        let meter = &self.meters[slot as usize];
        if meter.unread.is_zero() {
            return;
        }
        let reading = Reading {
            key: self.key(slot as usize),
            holder: (meter.flags & (HELD | BY_SOURCE) == HELD).then(|| Slot(self.labels[slot as usize].slot)),
            usage: meter.unread.usage(),
            exporter: meter.exporter(),
            span: self.spans.get(slot),
            since: Time::ZERO,
        };
        readings.push(reading, |groups| {
            if meter.flags & KNOWS_GROUPS != 0 {
                self.groups.divide(meter.groups, meter.unread, groups);
            }
        });
        if self.later.is_in_use() {
            let pieces = self.later.pieces(slot, meter.flags & KNOWS_GROUPS != 0);
            readings.divide_last(pieces, |time| self.later.boundary_after(time));
        }
    }

    #[inline(always)]
    fn read(&mut self, slot: u32, readings: &mut Readings) {
        let usage = self.empty(slot, readings);
        self.labels[slot as usize].note(usage);
    }

    #[inline(always)]
    fn empty(&mut self, slot: u32, readings: &mut Readings) -> Usage {
        self.peek_at(slot, readings);
        let meter = &mut self.meters[slot as usize];
        let usage = mem::take(&mut meter.unread).usage();
        meter.flags &= !KNOWS_GROUPS;
        self.unread -= usage.octets();
        self.spans.clear(slot);
        if self.later.is_in_use() {
            self.later.clear(slot);
        }
        let keeps_groups = meter.flags & GROUPED != 0 || self.has_free_groups;
        match meter.groups {
            Some(place) if keeps_groups && !self.groups.is_crowded() => self.groups.clear(place),
            _ => self.groups.release(&mut meter.groups),
        }
        usage
    }
}

#[cfg(test)]
mod tests;
