//! Whether a record is billed now, or waits for a rate that is to be expected.

use std::collections::BTreeMap;

use super::announced::MAX_RATES;
use super::{RateInUse, Rates, Samplers, Selector};
use crate::header::StreamKey;

/// Milliseconds. Within these, a wait lasts for two of the exporter's refreshes.
pub const SHORTEST_WAIT: u64 = 60_000;
const LONGEST_WAIT: u64 = 30 * 60_000;
const WAIT_FOR_NEXT_DATAGRAM: u64 = 1_000;

/// A wait that is over stays here, so that a rate which never comes delays only the first flows.
#[derive(Debug, Default)]
pub struct RateWaits(BTreeMap<(StreamKey, Samplers), Wait>);

#[derive(Debug)]
struct Wait {
    until: u64,
    /// Of the record that began it.
    selector: Selector,
}

/// Finds the rates for the records of one set.
pub struct RateFinder<'a> {
    /// From the settings or the message's header. It overrides all others.
    pub fixed: Option<RateInUse>,
    pub rates: &'a Rates,
    /// `None` if nothing may wait any longer.
    pub waits: Option<&'a mut RateWaits>,
    pub stream: StreamKey,
    pub now: u64,
    /// The exporter has a template for rates, and has not used it yet.
    pub is_promised: bool,
    /// Other data still waits for its template, and may be a rate whose template is in the next datagram.
    pub may_follow: bool,
    /// If the set has waited, the records that did. The others have been read.
    pub only: Option<&'a [Selector]>,
    /// The records that have to wait now, and when the first of their waits ends.
    pub waiting: Vec<Selector>,
    pub until: u64,
    /// Some record is left unscaled, though a rate was expected.
    pub has_given_up: bool,
}

impl RateWaits {
    /// Ends the waits whose rate has come.
    pub fn update(&mut self, rates: &Rates) {
        self.0.retain(|(stream, _), wait| rates.find(*stream, wait.selector).is_none());
    }

    pub fn forget(&mut self, stream: StreamKey) {
        self.0.retain(|(own, _), _| *own != stream);
    }

    /// For a wait that an earlier process has begun.
    pub fn resume(&mut self, stream: StreamKey, selector: Selector, until: u64) {
        self.0.entry((stream, selector.samplers)).or_insert(Wait { until, selector });
    }

    /// `None` at the bound.
    fn until(&mut self, stream: StreamKey, selector: Selector, rates: &Rates, now: u64) -> Option<u64> {
        let key = (stream, selector.samplers);
        if self.0.len() < MAX_RATES {
            let length = || rates.longest_pause().saturating_mul(2).clamp(SHORTEST_WAIT, LONGEST_WAIT);
            self.0.entry(key).or_insert_with(|| Wait { until: now + length(), selector });
        }
        self.0.get(&key).map(|wait| wait.until)
    }
}

impl RateFinder<'_> {
    /// `None` for a record that is not to be read now.
    pub fn find(&mut self, selector: Selector) -> Option<RateInUse> {
        if self.only.is_some_and(|only| !only.contains(&selector)) {
            return None;
        }
        let is_named = selector.samplers.named().is_some();
        if self.rates.is_empty() && !(is_named || self.is_promised || self.may_follow) {
            return self.fixed.or(Some(RateInUse::UNANNOUNCED));
        }
        if let Some(rate) = self.fixed.or_else(|| self.rates.find(self.stream, selector)) {
            return Some(rate);
        }
        let is_expected = is_named || self.is_promised || self.rates.has_had(self.stream, selector);
        let Some(until) = self.wait_until(selector, is_expected) else {
            let borrowed = self.rates.find_elsewhere(self.stream, selector);
            self.has_given_up |= is_expected && borrowed.is_none();
            return borrowed.or(Some(RateInUse::UNANNOUNCED));
        };
        if !self.waiting.contains(&selector) {
            self.waiting.push(selector);
        }
        self.until = self.until.min(until);
        None
    }

    fn wait_until(&mut self, selector: Selector, is_expected: bool) -> Option<u64> {
        let waits = self.waits.as_mut()?;
        if !is_expected {
            return self.may_follow.then_some(self.now + WAIT_FOR_NEXT_DATAGRAM);
        }
        waits.until(self.stream, selector, self.rates, self.now).filter(|until| self.now < *until)
    }
}
