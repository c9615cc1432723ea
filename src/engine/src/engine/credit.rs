//! The last step of usage: into a session, on its side of each open boundary, and into its user's quotas.

use std::ops::Range;

use smallvec::SmallVec;
use types::{Groups, Octets, RatedUsage, RatingGroup, SourceId, Time, Unbilled, Usage};

use super::Engine;
use crate::meter::Reading;
use crate::portion::Portion;
use crate::session::{Phase, Slot};

impl Engine {
    /// Gives usage that passed at `time` to the binding's session, or to the reason why it is not billed. Returns whether
    /// the session has it.
    ///
    /// What `groups` leave out is in group 0; but if there are none, the usage is in no group.
    pub(super) fn credit(&mut self, slot: Slot, usage: Usage, groups: &Groups, time: Time) -> bool {
        let used = RatedUsage::new(usage, groups, &self.settings.rating_groups.free);
        let free = used.free.total().octets();
        let refusal = self.credit_rated(slot, used, time).err();
        if refusal.is_none_or(|reason| reason == Unbilled::NoBilling) {
            self.ledger.leave_unbilled(Unbilled::Free, free);
            self.book_refusal(slot, refusal, usage.octets() - free);
        } else {
            self.book_refusal(slot, refusal, usage.octets());
        }
        refusal.is_none()
    }

    /// The same for usage whose free part is in the books already. The caller books a refusal.
    pub(super) fn credit_rated(&mut self, slot: Slot, mut used: RatedUsage, time: Time) -> Result<(), Unbilled> {
        if self.sessions[slot].phase() == Phase::Idle {
            self.wake(slot);
        }
        if !self.sessions[slot].keeps_groups(self.settings.rating_groups.are_on()) {
            used.groups = Groups::default();
        }
        let (since, date) = self.periods.place(slot, time);
        let credited = self.sessions.credit(slot, &used, since);
        // Until billing has answered, it is not known whose the usage is.
        if is_in_session(credited) && self.sessions[slot].phase() != Phase::Authorizing {
            self.count_for_quotas(slot, used.usage, date);
        }
        credited
    }

    /// For counters that name no rating groups, and have grown over `time`.
    pub(super) fn credit_counters(&mut self, slot: Slot, usage: Usage, (start, end): (Time, Time)) {
        let start = start.min(end);
        let groups = self.classifier.groups_of_counters(usage, (start, end), self.sessions[slot].package());
        let whole = Portion { key: Default::default(), usage, groups, exporter: Default::default(), start, end };
        for part in self.divide_at_boundaries(whole) {
            self.credit(slot, part.usage, &part.groups, part.start);
        }
    }

    /// For flows, whose usage a NAS's later record may yet show to be somebody else's.
    pub(super) fn credit_portion(&mut self, slot: Slot, portion: Portion) {
        for part in self.divide_at_boundaries(portion) {
            let is_credited = self.credit_flows(slot, part.usage, &part.groups, part.exporter.source, part.start);
            if is_credited && self.is_provisional(&self.sessions[slot]) {
                self.note_untold(slot, part);
            }
        }
    }

    pub(super) fn credit_flows(
        &mut self,
        slot: Slot,
        usage: Usage,
        groups: &Groups,
        source: SourceId,
        time: Time,
    ) -> bool {
        if !self.sessions[slot].is_closing() {
            self.sessions.mark_active(slot, self.now.time);
            self.route_via(slot, Some(source));
        }
        if self.sessions[slot].takes_flows() {
            return self.credit(slot, usage, groups, time);
        }
        self.leave_unbilled_for(slot, Unbilled::Filtered, usage.octets());
        false
    }

    /// The short way for a reading that changes nothing but a session's counters. Returns false for any other.
    #[inline(always)]
    pub(super) fn credit_usual_reading(
        &mut self,
        slot: Slot,
        reading: &Reading,
        groups: &[(RatingGroup, Usage)],
    ) -> bool {
        let Reading { key, usage, exporter, span, since, .. } = *reading;
        debug_assert_eq!(self.ownership.holder(key), Some(slot));
        let free = &self.settings.rating_groups.free;
        if !free.is_empty() && groups.iter().any(|(group, _)| free.contains(group)) {
            return false;
        }
        let via = self.sessions[slot].via;
        let (since, date) = self.periods.place(slot, since);
        let Some(credited) = self.sessions.credit_usual(slot, usage, groups, exporter.source, since, self.now.time)
        else {
            return false;
        };
        if via != self.sessions[slot].via {
            self.sources.reroute(via, self.sessions[slot].via);
        }
        if is_in_session(credited) {
            self.count_for_quotas(slot, usage, date);
        }
        self.book_refusal(slot, credited.err(), usage.octets());
        if let (Ok(()), Some((start, end))) = (credited, span)
            && self.is_provisional(&self.sessions[slot])
        {
            let groups = groups.iter().copied().collect();
            self.note_untold(slot, Portion { key, usage, groups, exporter, start, end });
        }
        true
    }

    /// Takes the `wanted` usage in `time` out of the session again, as far as nobody has been told of it.
    pub(super) fn withdraw_untold(
        &mut self,
        slot: Slot,
        time: &Range<Time>,
        wanted: impl Fn(&Portion) -> bool,
    ) -> Vec<Portion> {
        let taken = self.sessions.take_untold(slot, time, wanted);
        for portion in &taken {
            let used = RatedUsage::new(portion.usage, &portion.groups, &self.settings.rating_groups.free);
            let (since, date) = self.periods.place(slot, portion.start);
            self.sessions.debit(slot, &used, since);
            self.ledger.reclaim(Unbilled::Free, used.free.total().octets());
            if self.sessions[slot].phase() != Phase::Authorizing {
                self.uncount_for_quotas(slot, used.usage, date);
            }
        }
        if !taken.is_empty() {
            self.log_if_emptied(slot);
        }
        taken
    }

    pub(super) fn note_untold(&mut self, slot: Slot, portion: Portion) {
        let boundaries: SmallVec<[Time; 2]> = self.periods.open().map(|boundary| boundary.at).collect();
        self.sessions.note_untold(slot, portion, &boundaries);
    }

    pub(super) fn divide_at_boundaries(&self, portion: Portion) -> SmallVec<[Portion; 2]> {
        portion.divide(self.periods.open().map(|boundary| boundary.at))
    }

    #[inline(always)]
    pub(super) fn book_refusal(&mut self, slot: Slot, refusal: Option<Unbilled>, octets: Octets) {
        match refusal {
            None => {}
            Some(Unbilled::NoBilling) => self.ledger.leave_unbilled(Unbilled::NoBilling, octets),
            Some(reason) => self.leave_unbilled_for(slot, reason, octets),
        }
    }
}

/// Without a billing server, a session still counts its usage.
#[inline(always)]
fn is_in_session(credited: Result<(), Unbilled>) -> bool {
    matches!(credited, Ok(()) | Err(Unbilled::NoBilling))
}
