//! What the receive threads leave for the engine beside the meters. Each kind has a bound.

use std::collections::VecDeque;
use std::mem;

use flow::Gap;
use types::{Books, Octets, SourceId, Unbilled};

use super::{Batch, Detail, Overlap, SingleCharge};

/// Charges that wait for the engine one by one, which looks ten times a second.
pub const MAX_SINGLE_CHARGES: usize = 262_144;
const MAX_GAPS: usize = 4096;

#[derive(Default)]
pub struct Inbox {
    /// What has been seen, and what has been set aside, since the engine last took these over.
    books: Books,
    singles: VecDeque<SingleCharge>,
    /// In `singles`, without the running totals, whose growth is not known yet.
    queued: Octets,
    details: Vec<Detail>,
    details_dropped: u64,
    gaps: Vec<(SourceId, Gap)>,
    active_sources: Vec<SourceId>,
    overlap: Option<Overlap>,
}

/// What the engine must attend to without waiting for the next round.
pub struct Urgent {
    pub books: Books,
    pub active_sources: Vec<SourceId>,
    pub overlap: Option<Overlap>,
    pub charges: Vec<SingleCharge>,
    pub details: Vec<Detail>,
    pub details_dropped: u64,
    pub gaps: Vec<(SourceId, Gap)>,
    pub has_more: bool,
}

impl Inbox {
    /// Takes the batch's books, sources and gaps, and leaves its charges.
    pub fn add_summary(&mut self, batch: &mut Batch) {
        self.books += &mem::take(&mut batch.books);
        for source in batch.active_sources.drain(..) {
            if !self.active_sources.contains(&source) {
                self.active_sources.push(source);
            }
        }
        self.gaps.extend(batch.gaps.drain(..).take(MAX_GAPS - self.gaps.len()));
    }

    pub fn add_detail(&mut self, detail: Detail) {
        if self.details.len() < MAX_SINGLE_CHARGES {
            self.details.push(detail);
        } else {
            self.details_dropped += 1;
        }
    }

    /// Books it as `limit` if `bound` charges wait already.
    #[cold]
    pub fn queue(&mut self, single: SingleCharge, bound: usize) {
        let octets = single.charge.usage.octets();
        if self.singles.len() >= bound {
            if single.total.is_some() {
                self.books.seen += octets;
            }
            return self.books.leave_unbilled(Unbilled::Limit, octets);
        }
        if single.total.is_none() {
            self.queued += octets;
        }
        self.singles.push_back(single);
    }

    pub fn leave_unbilled(&mut self, reason: Unbilled, octets: Octets) {
        self.books.leave_unbilled(reason, octets);
    }

    pub fn note_overlap(&mut self, overlap: Overlap) {
        self.overlap = Some(overlap);
    }

    pub fn has_overlap(&self) -> bool {
        self.overlap.is_some()
    }

    pub fn is_filling_up(&self) -> bool {
        self.singles.len().max(self.details.len()) > MAX_SINGLE_CHARGES / 4
    }

    pub fn queued(&self) -> Octets {
        self.queued
    }

    pub fn books(&self) -> &Books {
        &self.books
    }

    pub fn take_books(&mut self) -> Books {
        mem::take(&mut self.books)
    }

    /// Up to `most` single charges, and all of the rest.
    pub fn take(&mut self, most: usize) -> Urgent {
        let charges: Vec<SingleCharge> = self.singles.drain(..most.min(self.singles.len())).collect();
        self.queued -= charges.iter().filter(|own| own.total.is_none()).map(|own| own.charge.usage.octets()).sum();
        Urgent {
            books: self.take_books(),
            active_sources: mem::take(&mut self.active_sources),
            overlap: self.overlap.take(),
            charges,
            details: mem::take(&mut self.details),
            details_dropped: mem::take(&mut self.details_dropped),
            gaps: mem::take(&mut self.gaps),
            has_more: !self.singles.is_empty(),
        }
    }
}
