//! The rates that an exporter has announced, and which of them applies to a record.

use std::collections::{BTreeMap, BTreeSet};

use super::{Moment, RateInUse, RateOrigin, Refreshes, SamplingRate};
use crate::header::{Protocol, StreamKey, Transport};
use crate::stream::MAX_STREAMS;

/// A router announces a few samplers per line card, or one rate per interface.
pub const MAX_RATES: usize = 1024;

/// What an announced rate applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    All,
    Interface(u32),
    Sampler(u64),
    Selector(u64),
    Template(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announcement {
    pub stream: StreamKey,
    pub scope: Scope,
    /// Otherwise it may also serve domains that announce nothing, since options often come in a domain of their own.
    pub is_for_domain_alone: bool,
    pub rate: SamplingRate,
}

/// The ids in a record's fields 302 and 48.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Samplers {
    pub selector: Option<u64>,
    pub sampler: Option<u64>,
}

/// What a record offers to find its rate by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Selector {
    pub samplers: Samplers,
    pub template: u16,
    /// 0 if it names none.
    pub interface: u32,
    /// No template of the exporter names samplers, so the record may be from any of them.
    pub is_of_any_sampler: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedRate {
    pub announcement: Announcement,
    pub refreshes: Refreshes,
    /// The domains that have restarted since it was last announced.
    pub ended_in: Vec<u32>,
}

/// The rates that an exporter has announced in options records.
#[derive(Debug, Default)]
pub struct Rates {
    known: BTreeMap<(Scope, StreamKey), Known>,
    /// The domains that send flows, and not options alone.
    with_flows: BTreeSet<u32>,
    now: Moment,
}

#[derive(Debug)]
struct Known {
    saved: SavedRate,
    announced: Moment,
}

/// One search among the rates that `counts` lets pass.
struct Search<'r, F> {
    known: &'r BTreeMap<(Scope, StreamKey), Known>,
    stream: StreamKey,
    counts: F,
}

const FIRST_STREAM: StreamKey =
    StreamKey { transport: Transport::Udp { port: 0 }, protocol: Protocol::Netflow5, domain: 0 };

impl Samplers {
    /// Sampler 0 is how devices say that a flow was not sampled.
    pub fn named(self) -> Option<u64> {
        [self.selector, self.sampler].into_iter().flatten().find(|id| *id != 0)
    }

    pub fn scopes(self) -> impl Iterator<Item = Scope> {
        self.selector.map(Scope::Selector).into_iter().chain(self.sampler.map(Scope::Sampler))
    }

    /// Field 302 has replaced field 48, and a device may announce in one what its records name in the other.
    fn crossed(self) -> Self {
        Self { selector: self.sampler, sampler: self.selector }
    }
}

impl Rates {
    /// Call it for each message. Refreshes that came while the gateway was down do not count as missed.
    pub fn advance(&mut self, now: Moment) {
        if self.now.message == 0 {
            for known in self.known.values_mut() {
                known.announced = Moment { message: 0, ..now };
            }
        }
        self.now = now;
    }

    pub fn note_flows(&mut self, domain: u32) {
        if self.with_flows.len() < MAX_STREAMS {
            self.with_flows.insert(domain);
        }
    }

    /// Returns whether this is news. At the bound, the rate that has gone longest without a refresh makes room.
    pub fn announce(&mut self, announcement: Announcement) -> bool {
        let Some(known) = self.known.get_mut(&(announcement.scope, announcement.stream)) else {
            self.insert(SavedRate { announcement, refreshes: Refreshes::default(), ended_in: Vec::new() });
            return true;
        };
        let was_overdue = known.is_overdue(self.now);
        let Known { saved, announced } = known;
        let had_ended = !saved.ended_in.is_empty();
        // The time that a restart took is no pause between refreshes.
        let has_new_rhythm = !had_ended && saved.refreshes.note(*announced, self.now);
        let is_news = had_ended || was_overdue || has_new_rhythm || saved.announcement != announcement;
        saved.announcement = announcement;
        saved.ended_in.clear();
        *announced = self.now;
        is_news
    }

    /// A domain has restarted since message `last`. What was announced later came from the new run, by another stream.
    pub fn end(&mut self, domain: u32, last: u64) {
        for known in self.known.values_mut().filter(|known| known.announced.message <= last) {
            let ended_in = &mut known.saved.ended_in;
            if ended_in.len() < MAX_STREAMS && !ended_in.contains(&domain) {
                ended_in.push(domain);
            }
        }
    }

    /// It had not restarted after all.
    pub fn resume(&mut self, domain: u32) {
        for known in self.known.values_mut() {
            known.saved.ended_in.retain(|ended| *ended != domain);
        }
    }

    /// Returns whether there were any. Flows have waited for these in vain, and need not do so again.
    pub fn forget_ended(&mut self) -> bool {
        let before = self.known.len();
        self.known.retain(|(_, from), known| known.holds_in(from.domain, self.now));
        self.known.len() < before
    }

    /// An overdue rate is left out, as it would begin a new life when it is restored.
    pub fn saved(&self) -> Vec<SavedRate> {
        self.known.values().filter(|known| !known.is_overdue(self.now)).map(|known| known.saved.clone()).collect()
    }

    /// What has been announced since takes precedence.
    pub fn restore(&mut self, saved: SavedRate) {
        let Announcement { stream, scope, rate, .. } = saved.announcement;
        if rate.is_plausible() && !self.known.contains_key(&(scope, stream)) {
            self.insert(saved);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    pub fn has_interfaces(&self) -> bool {
        let first = self.known.range((Scope::Interface(0), FIRST_STREAM)..).next();
        matches!(first, Some(((Scope::Interface(_), _), _)))
    }

    /// Milliseconds.
    pub fn longest_pause(&self) -> u64 {
        self.known.values().map(|known| known.saved.refreshes.millis).max().unwrap_or(0)
    }

    /// The most specific rate that fits, and still holds. A domain with flows of its own speaks only for itself, whatever
    /// scope it names: each of a router's line cards may call itself the system.
    pub fn find(&self, stream: StreamKey, selector: Selector) -> Option<RateInUse> {
        let counts = |known: &Known| {
            let from = known.saved.announcement.stream.domain;
            known.holds_in(stream.domain, self.now) && (from == stream.domain || !self.with_flows.contains(&from))
        };
        Search { known: &self.known, stream, counts }.find(selector)
    }

    /// For a record that names a sampler which its own domain has not announced in time, and another one has.
    pub fn find_elsewhere(&self, stream: StreamKey, selector: Selector) -> Option<RateInUse> {
        let counts = |known: &Known| known.holds_in(stream.domain, self.now);
        let found = Search { known: &self.known, stream, counts }.find(selector)?;
        (found.origin == RateOrigin::Sampler).then_some(RateInUse::new(found.rate, RateOrigin::Exporter))
    }

    /// Whether a rate fits, even if it has ended.
    pub fn has_had(&self, stream: StreamKey, selector: Selector) -> bool {
        Search { known: &self.known, stream, counts: |_: &Known| true }.find(selector).is_some()
    }

    fn insert(&mut self, saved: SavedRate) {
        if self.known.len() >= MAX_RATES
            && let Some((&stalest, _)) = self.known.iter().min_by_key(|(_, known)| known.announced.message)
        {
            self.known.remove(&stalest);
        }
        let Announcement { stream, scope, .. } = saved.announcement;
        self.known.insert((scope, stream), Known { saved, announced: self.now });
    }
}

impl Known {
    fn is_overdue(&self, now: Moment) -> bool {
        self.saved.refreshes.are_overdue(self.announced, now)
    }

    fn holds_in(&self, domain: u32, now: Moment) -> bool {
        !self.saved.ended_in.contains(&domain) && !self.is_overdue(now)
    }
}

impl<F: Fn(&Known) -> bool> Search<'_, F> {
    fn find(&self, selector: Selector) -> Option<RateInUse> {
        let Selector { samplers, template, interface, is_of_any_sampler } = selector;
        let named = samplers.scopes().chain(samplers.crossed().scopes()).map(|scope| (scope, RateOrigin::Sampler));
        let placed =
            [(Scope::Template(template), RateOrigin::Template), (Scope::Interface(interface), RateOrigin::Interface)];
        for (scope, origin) in named.chain(placed) {
            if let Some(found) = self.nearest(scope) {
                return Some(RateInUse::new(found.rate, origin));
            }
        }
        let general = self.nearest(Scope::All);
        if let Some(own) = general.filter(|found| found.stream == self.stream) {
            return Some(RateInUse::new(own.rate, RateOrigin::Domain));
        }
        // softflowd announces its one rate for an interface that its records need not name.
        let is_own_interface = |it: &Announcement| it.stream == self.stream && matches!(it.scope, Scope::Interface(_));
        if interface == 0
            && let Some(rate) = self.unanimous(is_own_interface)
        {
            return Some(RateInUse::new(rate, RateOrigin::Domain));
        }
        if let Some(found) = general {
            let origin =
                if found.stream.domain == self.stream.domain { RateOrigin::Domain } else { RateOrigin::Exporter };
            return Some(RateInUse::new(found.rate, origin));
        }
        if !is_of_any_sampler {
            return None;
        }
        let is_sampler = |it: &Announcement| matches!(it.scope, Scope::Sampler(_) | Scope::Selector(_));
        let rate =
            self.unanimous(|it| is_sampler(it) && it.stream == self.stream).or_else(|| self.unanimous(is_sampler))?;
        Some(RateInUse::new(rate, RateOrigin::Exporter))
    }

    /// Options may come from another port or domain than the data. The stream's own win, then its domain's.
    fn nearest(&self, scope: Scope) -> Option<Announcement> {
        let of_scope = self.known.range((scope, FIRST_STREAM)..).take_while(|((found, _), _)| *found == scope);
        let nearest = of_scope.filter(|(_, known)| self.applies(known)).max_by_key(|((_, from), known)| {
            (from.domain == self.stream.domain, from.transport == self.stream.transport, known.announced.message)
        });
        nearest.map(|(_, known)| known.saved.announcement)
    }

    fn unanimous(&self, among: impl Fn(&Announcement) -> bool) -> Option<SamplingRate> {
        let candidates = self.known.values().filter(|known| among(&known.saved.announcement) && self.applies(known));
        let mut rates = candidates.map(|known| known.saved.announcement.rate);
        let first = rates.next()?;
        rates.all(|rate| rate == first).then_some(first)
    }

    fn applies(&self, known: &Known) -> bool {
        let Announcement { stream, is_for_domain_alone, .. } = known.saved.announcement;
        let is_own_domain = (stream.protocol, stream.domain) == (self.stream.protocol, self.stream.domain);
        (is_own_domain || !is_for_domain_alone) && (self.counts)(known)
    }
}
