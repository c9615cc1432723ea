//! The meters, which receive threads add to and the engine drains.

use std::collections::{BTreeMap, VecDeque};
use std::hint::black_box;
use std::mem;
use std::net::Ipv4Addr;
use std::ops::Bound;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use flow::Charge;
use ipnet::IpNet;
use types::{
    Books, Groups, MeterKey, MeterSize, Octets, PrefixTable, RatingGroup, SourceId, Time, Unbilled, Usage, reserve_for,
};

use super::cell::{CONTESTED, GROUPED, HELD, IN_USE, Label, Meter, QUEUED, seconds};
use super::fresh::FreshGroups;
use super::marks::Marks;
use super::pages::Flat;
use super::prefetch::prefetch;
use super::{AddressMap, Batch, Detail, Hands, Item, Overlap, RawMeter};

/// Charges that wait for the engine one by one, which looks ten times a second.
const MAX_ITEMS: usize = 262_144;
/// Rating-group counters in the meters. Past half of them, a meter gives its own up when it is read.
const MAX_GROUPS: usize = 32_000_000;
/// A loose meter goes after this long without traffic or a change of hands.
const KEEP: Duration = Duration::from_secs(3600);
const NO_SLOT: u32 = u32::MAX;
/// Charges whose meters are fetched together. Many more would push each other out of the TLB.
const STRIDE: usize = 32;

/// A receive thread takes the lock once per batch, and the engine for a bounded piece of work. Neither does I/O
/// while it has it.
#[derive(Clone)]
pub struct Meters(Arc<Mutex<Table>>);

pub struct Table {
    meter_size: MeterSize,
    slots: AddressMap<Flat>,
    meters: Vec<Meter>,
    labels: Vec<Label>,
    /// By slot, for the meters whose label has no address. It reaches no further than the last of them.
    units: Vec<MeterKey>,
    free: Vec<u32>,
    /// Meters that no binding names singly. They come with traffic, and may go again.
    loose: BTreeMap<MeterKey, u32>,
    max_loose: usize,
    /// Whether traffic for an address that nobody holds can make a binding, and whether one with rating groups.
    first_flow: Option<bool>,
    /// Bound prefixes of several units, for the meters that appear within them.
    wide: PrefixTable<Hands>,
    /// The first is never used.
    groups: Vec<FreshGroups>,
    free_groups: Vec<u32>,
    group_counters: usize,
    changed: Marks,
    /// Changed meters that nobody holds. They are drained at once, since they may start a session.
    strays: VecDeque<u32>,
    items: VecDeque<Item>,
    details: Vec<Detail>,
    details_dropped: u64,
    /// What the engine has yet to take over into its own books.
    set_aside: Books,
    unread: Octets,
    heard: Vec<SourceId>,
    overlap: Option<Overlap>,
    tidy_from: Bound<MeterKey>,
}

/// What a meter has counted since it was last read.
#[derive(Debug, PartialEq, Eq)]
pub struct Reading {
    pub unit: MeterKey,
    pub usage: Usage,
    pub groups: Groups,
    pub source: SourceId,
}

impl Meters {
    pub fn new(meter_size: MeterSize) -> Self {
        Self(Arc::new(Mutex::new(Table {
            meter_size,
            slots: AddressMap::default(),
            meters: Vec::new(),
            labels: Vec::new(),
            units: Vec::new(),
            free: Vec::new(),
            loose: BTreeMap::new(),
            max_loose: 0,
            first_flow: None,
            wide: PrefixTable::default(),
            groups: vec![FreshGroups::default()],
            free_groups: Vec::new(),
            group_counters: 0,
            changed: Marks::default(),
            strays: VecDeque::new(),
            items: VecDeque::new(),
            details: Vec::new(),
            details_dropped: 0,
            set_aside: Books::default(),
            unread: Octets(0),
            heard: Vec::new(),
            overlap: None,
            tidy_from: Bound::Unbounded,
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The receive threads' side.
impl Table {
    /// Empties `batch` into the meters.
    pub fn add(&mut self, batch: &mut Batch, now: Time) {
        self.set_aside += &mem::take(&mut batch.set_aside);
        for source in batch.heard.drain(..) {
            if !self.heard.contains(&source) {
                self.heard.push(source);
            }
        }
        let second = seconds(now);
        self.add_charges(&batch.charges, second);
        batch.charges.clear();
        let room = batch.details.len().min(MAX_ITEMS - self.details.len());
        self.details_dropped += (batch.details.len() - room) as u64;
        self.details.extend(batch.details.drain(..).take(room));

        for item in batch.items.drain(..) {
            let slot = self.slots.get(item.charge.unit);
            let expected = |slot: usize| {
                self.meters[slot].expects(&self.labels[slot], item.login.as_ref(), self.first_flow.is_some())
            };
            if item.total.is_none() && slot.is_some_and(|slot| expected(slot as usize)) {
                self.add_charge(&item.charge, slot, second);
            } else {
                self.itemize(item, MAX_ITEMS);
            }
        }
    }

    /// A charge misses the cache twice: for its slot, and then for its meter. So while one stride is added, the meters
    /// of the next are on their way, and the slots of the one after that.
    fn add_charges(&mut self, charges: &[Charge], second: u32) {
        let stride = |number: usize| charges.chunks(STRIDE).nth(number).unwrap_or_default();
        let mut slots = self.slots_of(stride(0));
        for number in 0..charges.len().div_ceil(STRIDE) {
            let (next, after_next) = (self.slots_of(stride(number + 1)), stride(number + 2));
            let touched = slots.iter().filter_map(|slot| self.meters.get(*slot as usize));
            if touched.fold(0, |any, meter| any | meter.groups) != 0 {
                self.warm_groups(stride(number), &slots);
            }
            for (row, (charge, (slot, next))) in stride(number).iter().zip(slots.iter().zip(&next)).enumerate() {
                after_next.get(row).into_iter().for_each(|charge| self.slots.prefetch(charge.unit));
                self.meters.get(*next as usize).into_iter().for_each(prefetch);
                self.add_charge(charge, Some(*slot).filter(|slot| *slot != NO_SLOT), second);
            }
            slots = next;
        }
    }

    #[inline(always)]
    fn slots_of(&self, charges: &[Charge]) -> [u32; STRIDE] {
        let mut slots = [NO_SLOT; STRIDE];
        for (slot, charge) in slots.iter_mut().zip(charges) {
            *slot = self.slots.get(charge.unit).unwrap_or(NO_SLOT);
        }
        slots
    }

    /// Brings the charges' rating-group counters into the processor's cache.
    fn warm_groups(&self, charges: &[Charge], slots: &[u32; STRIDE]) {
        let (mut wanted, mut count) = ([(0, RatingGroup(0)); STRIDE], 0);
        for (charge, slot) in charges.iter().zip(slots) {
            let place = self.meters.get(*slot as usize).map_or(0, |meter| meter.groups);
            wanted[count] = (place, charge.group);
            count += usize::from(place != 0);
        }
        let wanted = || wanted[..count].iter().map(|&(place, group)| (&self.groups[place as usize], group));
        black_box(wanted().fold(0, |sum, (groups, _)| sum ^ groups.len()));
        black_box(wanted().fold(0, |sum, (groups, group)| sum ^ groups.place(group)));
    }

    #[inline(always)]
    fn add_charge(&mut self, charge: &Charge, slot: Option<u32>, second: u32) {
        let alone = || Item { charge: *charge, login: None, total: None };
        let Some(slot) = slot.or_else(|| self.loose_slot(charge.unit)) else {
            return match (self.hands_around(charge.unit), self.first_flow) {
                (Hands { holder: None, contested: false, .. }, None) => self.refuse(charge, Unbilled::NoSession),
                (Hands { holder: None, .. }, _) => self.itemize(alone(), MAX_ITEMS / 2),
                _ => self.itemize(alone(), MAX_ITEMS),
            };
        };
        let meter = &mut self.meters[slot as usize];
        let grouped = if meter.flags & HELD == 0 { self.first_flow == Some(true) } else { meter.flags & GROUPED != 0 };
        let contested = meter.flags & CONTESTED != 0 && charge.start.millis() < u64::from(meter.since) * 1000;
        let sum = meter.fresh.checked_add(charge.usage);
        let Some(sum) = sum.filter(|_| !contested && (!grouped || self.group_counters < MAX_GROUPS)) else {
            return self.itemize(alone(), MAX_ITEMS);
        };
        meter.fresh = sum;
        if let Some(other) = meter.hear(charge.source, second) {
            self.overlap = Some(Overlap { unit: charge.unit, sources: [other, charge.source] });
        }
        self.unread += charge.usage.octets();
        if meter.flags & QUEUED == 0 {
            meter.flags |= QUEUED;
            if meter.flags & HELD == 0 { self.strays.push_back(slot) } else { self.changed.mark(slot) }
        }
        if grouped {
            if meter.groups == 0 {
                meter.groups = self.free_groups.pop().unwrap_or_else(|| {
                    self.groups.push(FreshGroups::default());
                    self.groups.len() as u32 - 1
                });
            }
            let groups = &mut self.groups[meter.groups as usize];
            self.group_counters -= groups.len();
            groups.add(charge.group, charge.usage);
            self.group_counters += groups.len();
        }
    }

    #[cold]
    fn itemize(&mut self, item: Item, bound: usize) {
        if self.items.len() >= bound {
            return self.refuse(&item.charge, Unbilled::Limit);
        }
        if item.total.is_none() {
            self.unread += item.charge.usage.octets();
        }
        self.items.push_back(item);
    }

    fn refuse(&mut self, charge: &Charge, reason: Unbilled) {
        self.set_aside.seen += charge.usage.octets();
        self.set_aside.leave_unbilled(reason, charge.usage.octets());
    }

    #[cold]
    fn loose_slot(&mut self, unit: MeterKey) -> Option<u32> {
        if let Some(slot) = self.slots.get(unit) {
            return Some(slot);
        }
        let slot = (self.loose.len() < self.max_loose).then(|| self.create(unit))?;
        self.loose.insert(unit, slot);
        Some(slot)
    }

    fn create(&mut self, unit: MeterKey) -> u32 {
        let (mut meter, mut label) = (
            Meter { flags: IN_USE, ..Meter::default() },
            Label { address: unit.ipv4().unwrap_or(0), ..Label::default() },
        );
        meter.change_hands(&mut label, self.hands_around(unit));
        let slot = self.free.pop().unwrap_or_else(|| {
            reserve_for(&mut self.meters, 1);
            reserve_for(&mut self.labels, 1);
            self.meters.push(meter);
            self.labels.push(label);
            self.meters.len() as u32 - 1
        });
        (self.meters[slot as usize], self.labels[slot as usize]) = (meter, label);
        if label.address == 0 {
            self.units.resize(self.units.len().max(slot as usize + 1), unit);
            self.units[slot as usize] = unit;
        }
        self.slots.insert(unit, slot);
        slot
    }

    /// The holder of the longest bound prefix around `unit`, and the last change of hands in any of them.
    fn hands_around(&self, unit: MeterKey) -> Hands {
        self.wide.covering(self.meter_size.prefix(unit)).fold(Hands::default(), |all, (_, hands)| all.or(*hands))
    }
}

/// The engine's side.
impl Table {
    pub fn configure(&mut self, max_loose: usize, first_flow: Option<bool>) {
        (self.max_loose, self.first_flow) = (max_loose, first_flow);
    }

    /// Records who holds `prefix`. Read it first: what its meters hold belongs to the holder before.
    pub fn hand_over(&mut self, prefix: IpNet, hands: Hands) {
        if let Some(unit) = self.meter_size.single(prefix) {
            let slot = self.slots.get(unit).unwrap_or_else(|| self.create(unit));
            match hands.holder {
                Some(_) => _ = self.loose.remove(&unit),
                None => _ = self.loose.insert(unit, slot),
            }
            let hands = hands.or(self.hands_around(unit));
            return self.meters[slot as usize].change_hands(&mut self.labels[slot as usize], hands);
        }
        self.wide.insert(prefix, self.wide.get(&prefix).map_or(hands, |before| hands.after(*before)));
        for (unit, slot) in self.loose.range(MeterKey::within(&prefix)) {
            let hands = self.hands_around(*unit);
            self.meters[*slot as usize].change_hands(&mut self.labels[*slot as usize], hands);
        }
    }

    /// Drops what is known about a prefix that nobody has held for a long time.
    pub fn forget(&mut self, prefix: IpNet) {
        if self.wide.get(&prefix).is_some_and(|hands| hands.holder.is_none()) {
            self.wide.remove(&prefix);
        }
    }

    /// Reads the meters within `prefix`, but for those that a binding names singly within a wider one.
    pub fn read_prefix(&mut self, prefix: IpNet, readings: &mut Vec<Reading>) {
        match self.meter_size.single(prefix) {
            Some(unit) => readings.extend(self.slots.get(unit).and_then(|slot| self.read(slot))),
            None => {
                let slots: Vec<u32> = self.loose.range(MeterKey::within(&prefix)).map(|(_, slot)| *slot).collect();
                readings.extend(slots.into_iter().filter_map(|slot| self.read(slot)));
            }
        }
    }

    pub fn warm(&self, units: &[MeterKey]) {
        self.slots.warm(units);
    }

    pub fn changed(&self) -> usize {
        self.changed.len()
    }

    pub fn has_urgent_work(&self) -> bool {
        !self.strays.is_empty() || !self.items.is_empty()
    }

    /// Returns false when a round of all changed meters is over.
    pub fn read_changed(&mut self, most: usize, readings: &mut Vec<Reading>) -> bool {
        (0..most).all(|_| self.changed.pop().map(|slot| readings.extend(self.read_queued(slot))).is_some())
    }

    pub fn read_strays(&mut self, most: usize, readings: &mut Vec<Reading>) {
        for _ in 0..most.min(self.strays.len()) {
            readings.extend(self.strays.pop_front().and_then(|slot| self.read_queued(slot)));
        }
    }

    /// With how many there was no room for.
    pub fn take_details(&mut self) -> (Vec<Detail>, u64) {
        (mem::take(&mut self.details), mem::take(&mut self.details_dropped))
    }

    pub fn take_items(&mut self, most: usize) -> Vec<Item> {
        let items: Vec<Item> = self.items.drain(..most.min(self.items.len())).collect();
        self.unread -= items.iter().filter(|item| item.total.is_none()).map(|item| item.charge.usage.octets()).sum();
        items
    }

    /// Adds usage that reached the engine by another way to the raw counters.
    pub fn note(&mut self, unit: MeterKey, usage: Usage, source: SourceId, now: Time) {
        if let Some(slot) = self.loose_slot(unit) {
            self.labels[slot as usize].note(usage);
            let other = self.meters[slot as usize].hear(source, seconds(now));
            self.overlap = other.map(|other| Overlap { unit, sources: [other, source] }).or(self.overlap);
        }
    }

    pub fn take_set_aside(&mut self) -> Books {
        mem::take(&mut self.set_aside)
    }

    /// The books of what the engine has not taken yet.
    pub fn books(&self) -> Books {
        let mut books = self.set_aside.clone();
        books.seen += self.unread;
        books.pending += self.unread;
        books
    }

    pub fn take_heard(&mut self) -> Vec<SourceId> {
        mem::take(&mut self.heard)
    }

    pub fn take_overlap(&mut self) -> Option<Overlap> {
        self.overlap.take()
    }

    /// Looks at some loose meters, and drops those that are not needed: idle ones, or any when room is short.
    pub fn tidy(&mut self, now: Time) {
        let crowded = self.loose.len() > self.max_loose / 4 * 3;
        let stale = seconds(now - KEEP);
        let turn = self.loose.range((self.tidy_from, Bound::Unbounded)).take(if crowded { 8192 } else { 256 });
        let turn: Vec<(MeterKey, u32)> = turn.map(|(unit, slot)| (*unit, *slot)).collect();
        self.tidy_from = turn.last().map_or(Bound::Unbounded, |(unit, _)| Bound::Excluded(*unit));
        for (unit, slot) in turn {
            let meter = &self.meters[slot as usize];
            let remembers =
                meter.flags & CONTESTED != 0 && meter.since > stale.max(seconds(self.hands_around(unit).since));
            if meter.flags & QUEUED == 0 && !remembers && (crowded || meter.last_flow.max(meter.since) < stale) {
                self.give_up_groups(slot);
                self.meters[slot as usize].flags = 0;
                self.slots.remove(unit);
                self.loose.remove(&unit);
                self.free.push(slot);
            }
        }
    }

    pub fn len(&self) -> usize {
        self.meters.len() - self.free.len()
    }

    /// What a reading of `unit` would give.
    pub fn unread_at(&self, unit: MeterKey) -> Usage {
        self.slots.get(unit).map(|slot| self.meters[slot as usize].fresh.usage()).unwrap_or_default()
    }

    pub fn raw(&self, unit: MeterKey) -> Option<RawMeter> {
        self.slots.get(unit).map(|slot| self.raw_at(slot as usize))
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
        self.meters[slot].raw(&self.labels[slot], self.unit(slot))
    }

    fn unit(&self, slot: usize) -> MeterKey {
        match self.labels[slot].address {
            0 => self.units[slot],
            address => self.meter_size.unit(Ipv4Addr::from_bits(address).into()),
        }
    }

    fn read_queued(&mut self, slot: u32) -> Option<Reading> {
        self.meters[slot as usize].flags &= !QUEUED;
        self.read(slot)
    }

    fn read(&mut self, slot: u32) -> Option<Reading> {
        let unit = self.unit(slot as usize);
        let (meter, label) = (&mut self.meters[slot as usize], &mut self.labels[slot as usize]);
        let usage = Some(mem::take(&mut meter.fresh).usage()).filter(|usage| !usage.is_zero())?;
        label.note(usage);
        self.unread -= usage.octets();
        let groups = if meter.groups == 0 { Groups::default() } else { self.groups[meter.groups as usize].take() };
        let reading = Reading { unit, usage, groups, source: SourceId(meter.source) };
        if meter.groups != 0 && (meter.flags & GROUPED == 0 || self.group_counters > MAX_GROUPS / 2) {
            self.give_up_groups(slot);
        }
        Some(reading)
    }

    fn give_up_groups(&mut self, slot: u32) {
        if let place @ 1.. = mem::take(&mut self.meters[slot as usize].groups) {
            self.group_counters -= mem::take(&mut self.groups[place as usize]).len();
            self.free_groups.push(place);
        }
    }
}
