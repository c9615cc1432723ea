//! The head of the log: which records may go now, what must be written, and when to read more from disk.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use foldhash::HashMap;
use smallvec::SmallVec;
use types::{PrefixTable, SessionId, Time};

use super::entry::{Class, Entry, Flight, Stage};
use super::{Kind, Record, Seq, StoredRecord};

const PAGE_RECORDS: usize = 8192;
/// The most weight of records that billing ignores which takes no capacity.
const MAX_IGNORED: usize = 500_000;
/// In multiples of the capacity.
const MAX_LOOK_AHEAD: usize = 3;
/// About what a unit of [`Entry::weight`] takes on disk.
const BYTES_PER_WEIGHT: usize = 128;

pub struct Queue {
    pub next: Seq,
    pub entries: BTreeMap<Seq, Entry>,
    /// Records that may go now: those tried at most once, and the rest.
    pub ready: BTreeSet<Seq>,
    pub retries: BTreeSet<Seq>,
    /// Of `ready`, those of each class that have never been sent.
    untried: [BTreeSet<Seq>; Class::ALL.len()],
    /// The classes that the server in use ignores.
    pub ignored: [bool; Class::ALL.len()],
    pub barriers: BTreeSet<Seq>,
    /// Each session's records, in order.
    tracks: HashMap<SessionId, SmallVec<[Seq; 2]>>,
    /// The last Stop for each address.
    stops: PrefixTable<Seq>,
    capacity: usize,
    /// Capacity beyond that, while all that is in memory may be records that billing ignores.
    look_ahead: usize,
    load: Load,
    /// Where the part of the log that is not in memory begins, and how long it is.
    pub tail: Option<Seq>,
    tail_length: u64,
    /// Where the last run's records end, until all of them are read in. That run may have sent any of them.
    inherited: Option<Seq>,
    /// Changes that no commit holds: to entries, and to the tail.
    dirty: BTreeSet<Seq>,
    dirty_tail: BTreeMap<Seq, Record>,
    committing: Vec<Seq>,
}

/// Sums over the entries.
#[derive(Default)]
struct Load {
    /// Of those that billing has passed over, and of the others by class. What waits for late flows has none.
    passed_over_weight: usize,
    weights: [usize; Class::ALL.len()],
    /// Entries that are in the log on disk, and how many of those are parked.
    open: u64,
    parked: u64,
}

/// The outbox's part of a commit.
#[derive(Debug, Default)]
pub struct Writes {
    /// In order. `None` deletes.
    pub records: Vec<(Seq, Option<Vec<u8>>)>,
    /// To be read once the records are written.
    pub read: Option<PageRequest>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageRequest {
    pub from: Seq,
    /// The page ends with the record that reaches either.
    pub records: usize,
    pub bytes: usize,
}

#[derive(Debug, Default)]
pub struct Page {
    pub records: Vec<(Seq, StoredRecord)>,
    /// The log on disk goes on after these.
    pub more: bool,
}

impl Queue {
    pub fn new(next: Seq, backlog: u64, capacity: usize) -> Self {
        Self {
            next,
            entries: BTreeMap::new(),
            ready: BTreeSet::new(),
            retries: BTreeSet::new(),
            untried: Default::default(),
            ignored: Default::default(),
            barriers: BTreeSet::new(),
            tracks: HashMap::default(),
            stops: PrefixTable::default(),
            capacity,
            look_ahead: 0,
            load: Load::default(),
            tail: (backlog > 0).then_some(Seq(0)),
            tail_length: backlog,
            inherited: (backlog > 0).then_some(next),
            dirty: BTreeSet::new(),
            dirty_tail: BTreeMap::new(),
            committing: Vec::new(),
        }
    }

    pub fn set_capacity(&mut self, capacity: usize) {
        self.capacity = capacity;
    }

    /// Lets a few more records into memory, until [`look_no_further`](Self::look_no_further).
    pub fn look_further(&mut self) {
        self.look_ahead = (self.look_ahead + self.worth_reading()).min(MAX_LOOK_AHEAD * self.capacity);
    }

    pub fn look_no_further(&mut self) {
        self.look_ahead = 0;
    }

    pub fn len(&self) -> u64 {
        self.load.open + self.tail_length
    }

    pub fn parked(&self) -> u64 {
        self.load.parked
    }

    pub fn is_drained(&self) -> bool {
        self.tail.is_none() && self.entries.len() as u64 == self.load.parked
    }

    pub fn newest_untried(&self, class: Class) -> Option<Seq> {
        self.untried[class as usize].last().copied()
    }

    pub fn push(&mut self, record: Record, now: Time) -> Seq {
        let seq = self.next;
        self.next = seq.next();
        if self.tail.is_none() && self.free_capacity() > 0 {
            self.admit(seq, Entry { waiting_since: now, ..Entry::new(record, false, false) });
        } else {
            self.tail.get_or_insert(seq);
            self.tail_length += 1;
            self.dirty_tail.insert(seq, record);
        }
        seq
    }

    pub fn replace(&mut self, seq: Seq, record: Record, now: Time) {
        if !self.entries.contains_key(&seq) {
            debug_assert!(self.tail.is_some_and(|tail| tail <= seq), "record {seq} is not waiting");
            self.dirty_tail.insert(seq, record);
            return;
        }
        self.rewrite(seq, |entry| {
            if entry.is_held() {
                entry.waiting_since = now;
            }
            if record.kind() == entry.record.kind() {
                entry.version = entry.version.wrapping_add(1);
            } else {
                // Billing may well take the Stop of a session whose Interims it refused.
                entry.move_on();
                entry.unpark();
            }
            entry.record = record;
        });
        self.note_stop(seq);
        self.park_if_behind_parked(seq);
    }

    /// Changes what the disk holds of an entry. It is not sent again before that is committed.
    pub fn rewrite(&mut self, seq: Seq, change: impl FnOnce(&mut Entry)) {
        self.update(seq, |entry| {
            change(entry);
            entry.saved = false;
        });
        self.dirty.insert(seq);
    }

    /// Changes an entry, and keeps the counts and the ready sets in step.
    pub fn update(&mut self, seq: Seq, change: impl FnOnce(&mut Entry)) {
        let Some(entry) = self.entries.get_mut(&seq) else { return };
        self.load.remove(entry);
        change(entry);
        self.load.add(entry);
        self.review_track(seq);
    }

    /// The other records of the same session.
    pub fn siblings(&self, seq: Seq) -> impl Iterator<Item = (Seq, &Entry)> {
        let report = self.entries.get(&seq).and_then(|entry| entry.record.report());
        let track = report.and_then(|report| self.tracks.get(&report.id)).into_iter().flatten();
        track.filter(move |other| **other != seq).filter_map(|other| Some((*other, self.entries.get(other)?)))
    }

    pub fn has_writes(&self) -> bool {
        self.unwritten() > 0 || self.page_request().is_some()
    }

    pub fn unwritten(&self) -> usize {
        self.dirty.len() + self.dirty_tail.len()
    }

    pub fn poll_writes(&mut self) -> Writes {
        self.committing = mem::take(&mut self.dirty).into_iter().collect();
        let in_memory = self.committing.iter().filter_map(|seq| {
            let entry = self.entries.get(seq)?;
            Some((*seq, (entry.stage == Stage::Open).then(|| entry.record.encode(entry.parked))))
        });
        let tail = mem::take(&mut self.dirty_tail).into_iter().map(|(seq, record)| (seq, Some(record.encode(false))));
        Writes { records: in_memory.chain(tail).collect(), read: self.page_request() }
    }

    /// Returns the Stops that nothing waits for any longer.
    pub fn handle_committed(&mut self, page: Option<Page>) -> Vec<Seq> {
        let mut settled = Vec::new();
        for seq in mem::take(&mut self.committing) {
            let Some(entry) = self.entries.get_mut(&seq).filter(|_| !self.dirty.contains(&seq)) else { continue };
            entry.saved = true;
            let done = entry.stage == Stage::Done;
            if (done || entry.parked) && entry.record.kind().is_some_and(Kind::is_stop) {
                settled.push(seq);
            }
            if done || entry.parked {
                self.release(seq);
            }
            if done { self.remove(seq) } else { self.review_track(seq) }
        }
        if let Some(page) = page {
            self.read_in(page);
        }
        settled
    }

    /// Records that billing ignores have capacity of their own, so that they hold up nothing.
    fn free_capacity(&self) -> usize {
        let mut ignored = self.load.passed_over_weight;
        let mut taken = 0;
        for (weight, is_ignored) in self.load.weights.into_iter().zip(self.ignored) {
            *if is_ignored { &mut ignored } else { &mut taken } += weight;
        }
        (self.capacity + self.look_ahead).saturating_sub(taken + ignored.saturating_sub(MAX_IGNORED))
    }

    fn page_request(&self) -> Option<PageRequest> {
        let from = self.tail?;
        let records = self.free_capacity().min(PAGE_RECORDS);
        (records >= self.worth_reading()).then_some(PageRequest { from, records, bytes: records * BYTES_PER_WEIGHT })
    }

    fn worth_reading(&self) -> usize {
        (self.capacity / 8).clamp(1, PAGE_RECORDS)
    }

    fn read_in(&mut self, page: Page) {
        for (seq, StoredRecord { record, parked }) in page.records {
            self.tail = Some(seq.next());
            self.tail_length = self.tail_length.saturating_sub(1);
            match self.dirty_tail.remove(&seq) {
                Some(newer) => self.admit(seq, Entry::new(newer, false, false)),
                None => self.admit(seq, Entry::new(record, parked, true)),
            }
        }
        if !page.more && self.dirty_tail.len() <= self.free_capacity() {
            self.tail = None;
            self.tail_length = 0;
            for (seq, record) in mem::take(&mut self.dirty_tail) {
                self.admit(seq, Entry::new(record, false, false));
            }
        }
        if self.inherited.take_if(|end| self.tail.is_none_or(|tail| tail >= *end)).is_some() {
            let parked = self.entries.iter().filter(|(_, entry)| entry.parked).map(|(seq, _)| *seq);
            for seq in parked.collect::<Vec<Seq>>() {
                self.review_track(seq);
            }
        }
    }

    fn admit(&mut self, seq: Seq, mut entry: Entry) {
        for earlier in self.awaited_by(&entry.record) {
            if let Some(earlier) = self.entries.get_mut(&earlier).filter(|earlier| !earlier.released) {
                earlier.followers.push(seq);
                entry.waits_for += 1;
                entry.barriers_ahead += u32::from(earlier.is_barrier());
                // Everything waits for the gateway's own barrier, and may as well do so on disk.
                entry.is_behind_held |= earlier.waits_for_late_flows() && !earlier.record.bars_all();
            }
        }
        match entry.record.report() {
            Some(report) => self.tracks.entry(report.id).or_default().push(seq),
            None => _ = self.barriers.insert(seq),
        }
        if !entry.saved {
            self.dirty.insert(seq);
        }
        self.load.add(&entry);
        self.entries.insert(seq, entry);
        self.note_stop(seq);
        self.review_track(seq);
        self.park_if_behind_parked(seq);
    }

    /// The earlier records that must be done before `record` may go. One may be named twice.
    fn awaited_by(&self, record: &Record) -> SmallVec<[Seq; 4]> {
        let Some(report) = record.report() else {
            return self
                .entries
                .iter()
                .filter(|(_, earlier)| record.bars(&earlier.record))
                .map(|(seq, _)| *seq)
                .collect();
        };
        let bars = |seq: &&Seq| self.entries.get(seq).is_some_and(|barrier| barrier.record.bars(record));
        let mut awaited: SmallVec<[Seq; 4]> = self.barriers.iter().rev().find(bars).into_iter().copied().collect();
        awaited.extend(self.tracks.get(&report.id).into_iter().flatten().copied());
        // Not only a Start may be the first to name an address: a session can gain one.
        let stops = report.addresses.prefixes().flat_map(|prefix| self.stops.covering(prefix));
        awaited.extend(stops.map(|(_, stop)| *stop));
        awaited
    }

    fn note_stop(&mut self, seq: Seq) {
        let report = self.entries.get(&seq).and_then(|entry| entry.record.report());
        for prefix in
            report.filter(|report| report.kind.is_stop()).into_iter().flat_map(|stop| stop.addresses.prefixes())
        {
            self.stops.insert(prefix, self.stops.get(prefix).map_or(seq, |other| seq.max(*other)));
        }
    }

    fn release(&mut self, seq: Seq) {
        let Some(entry) = self.entries.get_mut(&seq) else { return };
        entry.released = true;
        let barrier = u32::from(entry.is_barrier());
        for follower in mem::take(&mut entry.followers) {
            self.update(follower, |follower| {
                follower.waits_for -= 1;
                follower.barriers_ahead -= barrier;
            });
            self.park_if_behind_parked(follower);
        }
    }

    /// It must take no capacity, and hold up no Stop, while it waits for a record that billing ignores.
    fn park_if_behind_parked(&mut self, seq: Seq) {
        let Some(entry) = self.entries.get(&seq).filter(|entry| !entry.parked) else { return };
        if self.siblings(seq).any(|(other, sibling)| other < seq && sibling.parked && entry.stays_behind(sibling)) {
            self.rewrite(seq, |entry| entry.parked = true);
        }
    }

    fn remove(&mut self, seq: Seq) {
        let Some(entry) = self.entries.remove(&seq) else { return };
        self.load.remove(&entry);
        let Some(report) = entry.record.report() else {
            self.barriers.remove(&seq);
            return;
        };
        for prefix in report.addresses.prefixes() {
            if self.stops.get(prefix) == Some(&seq) {
                self.stops.remove(prefix);
            }
        }
        let track = self.tracks.entry(report.id).or_default();
        track.retain(|other| *other != seq);
        match track.first().copied() {
            Some(sibling) => self.review_track(sibling),
            None => _ = self.tracks.remove(&report.id),
        }
    }

    fn review_track(&mut self, seq: Seq) {
        let siblings: SmallVec<[Seq; 2]> = self.siblings(seq).map(|(sibling, _)| sibling).collect();
        for seq in siblings.into_iter().chain([seq]) {
            let Some(entry) = self.entries.get(&seq) else { continue };
            // A parked record holds up nothing, but one request is in flight, and a Start never follows a later record.
            let in_the_way = |(other, sibling): (Seq, &Entry)| {
                matches!(sibling.flight, Flight::Out { .. })
                    || if other > seq {
                        entry.parked && !sibling.stays_behind(entry)
                    } else {
                        entry.stays_behind(sibling)
                    }
            };
            let is_ever_followed = matches!(entry.record.kind(), Some(Kind::Start | Kind::BoundaryInterim));
            let may_be_overtaken = entry.parked && self.inherited.is_some() && is_ever_followed;
            let may_go =
                entry.is_sendable() && entry.waits_for == 0 && !may_be_overtaken && !self.siblings(seq).any(in_the_way);
            let is_retry = entry.parked || entry.tries > 1;
            let untried_as = (may_go && !is_retry && entry.first_try.is_none()).then(|| entry.class(entry.next_part()));
            let untried = self.untried.iter_mut().zip(Class::ALL.map(|class| untried_as == Some(class)));
            let sets = [(&mut self.ready, may_go && !is_retry), (&mut self.retries, may_go && is_retry)];
            for (set, belongs) in sets.into_iter().chain(untried) {
                _ = if belongs { set.insert(seq) } else { set.remove(&seq) };
            }
        }
    }
}

impl Load {
    fn add(&mut self, entry: &Entry) {
        if let Some(weight) = self.weight_of(entry) {
            *weight += entry.weight();
        }
        self.open += u64::from(entry.stage == Stage::Open);
        self.parked += u64::from(entry.parked);
    }

    fn remove(&mut self, entry: &Entry) {
        if let Some(weight) = self.weight_of(entry) {
            *weight -= entry.weight();
        }
        self.open -= u64::from(entry.stage == Stage::Open);
        self.parked -= u64::from(entry.parked);
    }

    /// The sum that the entry counts in. Held Stops are bounded by the sessions, which are in memory anyway.
    fn weight_of(&mut self, entry: &Entry) -> Option<&mut usize> {
        if entry.waits_for_late_flows() {
            None
        } else if entry.parked || entry.is_passed_over {
            Some(&mut self.passed_over_weight)
        } else {
            Some(&mut self.weights[entry.class(entry.next_part()) as usize])
        }
    }
}
