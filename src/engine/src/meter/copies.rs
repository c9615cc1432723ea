//! Traffic that is reported from two points, be they two interfaces or two routers, is billed once.
//!
//! Points cut a connection into records at different times, and any record may be lost. So for each connection and
//! direction every point has a running sum, and only what raises the highest sum is billed.

mod budget;
mod handover;
mod recent;
mod sighting;
#[cfg(test)]
mod tests;

use std::hash::BuildHasher;

use budget::Budget;
use flow::Charge;
use foldhash::HashMap;
use foldhash::fast::FixedState;
use recent::Recent;
use sighting::{Kind, Span};
pub use sighting::{Observer, Sighting};
use smallvec::SmallVec;
use types::{ExporterId, Octets, Time, Traffic};

const MAX_PAIRS: usize = 65_536;
const MAX_VOTES: i8 = 16;
/// What two points on one path may differ by: lost packets, or the link headers that one of them counts.
const MAX_LOSS: u64 = 50;
const MAX_HEADER: u64 = 32;

#[derive(Default)]
pub struct Copies {
    recent: Recent,
    pub(super) budget: Budget,
    /// For two exporters, or one and itself: how often they gave a connection the same counters, less how often they
    /// did not. Below zero they share its packets, and are both billed.
    votes: HashMap<[ExporterId; 2], i8>,
}

/// All that one point has reported of one direction of a connection.
#[derive(Clone, Copy)]
struct Report {
    key: u64,
    octets: u64,
    /// It wraps.
    packets: u32,
    /// Of its first record: the low bits of the octets, or the packet's hash.
    first: u32,
    point: u32,
    span: Span,
    exporter: ExporterId,
    has_times: bool,
    is_sampled: bool,
    is_of_packets: bool,
}

impl Copies {
    #[inline(always)]
    pub(super) fn prefetch(&self, sighting: &Sighting) {
        self.recent.prefetch(sighting.connection);
    }

    /// The short way, for one direction of a connection that has not been seen. Otherwise it returns false.
    #[inline(always)]
    pub(super) fn note_if_new(&mut self, charge: &Charge, sighting: &Sighting, now: Time) -> bool {
        let (upload, download) = (charge.usage.upload, charge.usage.download);
        let traffic = Traffic { octets: upload.octets | download.octets, packets: upload.packets | download.packets };
        let report = Report::new(sighting, charge.exporter, upload.octets == 0, traffic);
        let is_new = ((upload.octets == 0) | (download.octets == 0)) && !self.recent.may_have(report.key);
        if is_new {
            self.recent.push(report, now);
        }
        is_new
    }

    /// Takes from `charge` what another point has reported, and returns that. `is_shared` leaves other exporters out.
    #[inline(never)]
    pub(super) fn compare(&mut self, charge: &mut Charge, sighting: &Sighting, is_shared: bool, now: Time) -> Octets {
        let before = charge.usage.octets();
        for (traffic, is_download) in [(&mut charge.usage.upload, false), (&mut charge.usage.download, true)] {
            if traffic.octets > 0 {
                let record = Report::new(sighting, charge.exporter, is_download, *traffic);
                *traffic = self.new_part(record, *traffic, is_shared, now);
            }
        }
        before - charge.usage.octets()
    }

    fn new_part(&mut self, record: Report, traffic: Traffic, is_shared: bool, now: Time) -> Traffic {
        let earlier = self.recent.take(record.key, record.point);
        let mut own = earlier.map_or(record, |earlier| earlier.followed_by(record));
        let others = self.recent.reports_of(record.key).filter(|other| !is_shared || other.exporter == record.exporter);
        let others: SmallVec<[Report; 2]> = others.copied().collect();
        let mut is_on_same_path = false;
        for other in &others {
            if earlier.is_none() {
                self.vote(&record, other);
            }
            is_on_same_path |= self.is_on_same_path(&record, &own, other);
        }

        let mut new = traffic;
        match others.iter().max_by_key(|other| other.octets) {
            Some(highest) if is_on_same_path => {
                self.recent.allow_growth();
                self.budget.alert(now);
                new = own.beyond(highest, traffic);
            }
            // This point never saw what the others have, so none of its later records can be a copy of that.
            Some(highest) if highest.octets > own.octets.saturating_sub(traffic.octets) => {
                own.octets = highest.octets.saturating_add(record.octets);
                own.packets = highest.packets.wrapping_add(record.packets);
            }
            _ => {}
        }
        self.recent.push(own, now);
        new
    }

    /// Only the first records of a connection can be compared, and only if they are exact or the very same packet.
    fn vote(&mut self, record: &Report, other: &Report) {
        if record.is_sampled || other.is_sampled {
            return;
        }
        let timing = record.span.against(other.span, record.has_times && other.has_times);
        let is_whole_flow = !record.is_of_packets && !other.is_of_packets && other.octets == u64::from(other.first);
        let vote = if record.first == other.first && timing.begin_together() {
            1
        } else if is_whole_flow && timing.coincide() {
            if record.is_like(other) { 1 } else { -1 }
        } else {
            return;
        };
        if self.votes.len() >= MAX_PAIRS {
            self.votes.clear();
        }
        let votes = self.votes.entry(record.pair_with(other)).or_default();
        *votes = (*votes + vote).clamp(-MAX_VOTES, MAX_VOTES);
    }

    /// `own` includes `record`. The less the counters show, the more the times must.
    fn is_on_same_path(&self, record: &Report, own: &Report, other: &Report) -> bool {
        let have_times = record.has_times && other.has_times;
        let [by_our_clock, by_theirs] = record.span.against(other.span, have_times).overlaps();
        let is_equal = (own.octets, own.packets) == (other.octets, other.packets);
        let votes = self.votes.get(&record.pair_with(other)).copied().unwrap_or(0);
        let is_likely = if record.is_of_packets && other.is_of_packets {
            // Links that share a connection each carry other packets of it, so only the very same one proves a path.
            false
        } else {
            let is_estimate = record.is_sampled || other.is_sampled;
            is_equal || is_estimate || votes == 0 && have_times && by_our_clock && by_theirs
        };
        (votes > 0 || is_likely) && (by_our_clock || by_theirs)
    }
}

impl Report {
    #[inline(always)]
    fn new(sighting: &Sighting, exporter: ExporterId, is_download: bool, traffic: Traffic) -> Self {
        let Sighting { connection, point, span, has_times, kind, is_aggregate } = *sighting;
        // An aggregate can only be the copy of one with the same counters.
        let connection = if is_aggregate {
            FixedState::default().hash_one((connection, traffic.octets, traffic.packets))
        } else {
            connection
        };
        Self {
            key: connection & !1 | u64::from(is_download),
            octets: traffic.octets,
            packets: traffic.packets as u32,
            first: if let Kind::Packet(hash) = kind { hash } else { traffic.octets as u32 },
            point,
            span,
            exporter,
            has_times,
            is_sampled: kind == Kind::Sampled,
            is_of_packets: matches!(kind, Kind::Packet(_)),
        }
    }

    fn followed_by(self, record: Self) -> Self {
        Self {
            octets: self.octets.saturating_add(record.octets),
            packets: self.packets.wrapping_add(record.packets),
            first: self.first,
            span: record.span.join(self.span),
            ..record
        }
    }

    /// The part of its last record, which had `traffic`, by which it exceeds `other`.
    fn beyond(&self, other: &Self, traffic: Traffic) -> Traffic {
        let packets = self.packets.wrapping_sub(other.packets).cast_signed();
        match self.octets.saturating_sub(other.octets) {
            0 => Traffic::default(),
            octets if octets >= traffic.octets => traffic,
            octets => Traffic { octets, packets: u64::try_from(packets).unwrap_or(0).min(traffic.packets) },
        }
    }

    fn is_like(&self, other: &Self) -> bool {
        let difference = self.octets.abs_diff(other.octets);
        difference <= self.octets / MAX_LOSS
            || self.packets == other.packets && difference <= u64::from(self.packets) * MAX_HEADER
    }

    fn pair_with(&self, other: &Self) -> [ExporterId; 2] {
        [self.exporter.min(other.exporter), self.exporter.max(other.exporter)]
    }
}
