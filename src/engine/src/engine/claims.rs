//! A NAS's or a lease's claim to an address: against its holders, and to the usage of the time that it covers.

use std::ops::Range;

use tracing::warn;
use types::{ExporterId, Name, Prefix, Time};

use super::Engine;
use crate::nas::SLACK;
use crate::ownership::{
    ChargeTarget, Claimant, NasClaim, Novelty, PastAssignment, Reach, Rival, Ruling, Share, Unheld,
};
use crate::portion::Portion;
use crate::session::{Claim, HeldAddress, Origin, Payer, Slot};

/// What the claims of one record have brought.
#[derive(Default)]
pub(super) struct Winnings {
    pub addresses: Vec<HeldAddress>,
    /// Usage that other sessions had for that time. It is in no term of the books until it is handed over.
    pub usage: Vec<Portion>,
}

impl Engine {
    /// Makes way for the claim, unless it yields. That of a session which is over has an end, `until`.
    pub(super) fn contest(&mut self, prefix: Prefix, claim: &NasClaim<'_>, until: Option<Time>, won: &mut Winnings) {
        let has_shared = self.share_with_earlier_holders(prefix, claim);
        let mut rivals = self.ownership.rivals(prefix, self.sessions.bindings());
        rivals.retain(|slot| until.is_none() || self.sessions[*slot].origin == Origin::Nas);
        let rulings: Vec<(Slot, Ruling)> =
            rivals.iter().map(|&slot| (slot, claim.against(self.rival(slot, prefix)))).collect();
        let has = |wanted: Ruling| rulings.iter().any(|(_, ruling)| *ruling == wanted);
        let Some(since) = self.beginning_of_claim(prefix, claim, until, &rulings) else { return };
        // A session may be told of after the next has begun, and has then had the address before that one.
        let yields = has(Ruling::Yield);
        let is_before_next = |until: Time| self.later_holders(prefix, claim.previous).any(|(next, _)| until <= next);
        if yields && !until.is_some_and(|until| claim.novelty != Novelty::Repeated || is_before_next(until)) {
            return;
        }

        let time = since..until.unwrap_or(Time::NEVER);
        self.withdraw(prefix, claim.user, &time, &mut won.usage);
        won.addresses.push(HeldAddress {
            prefix,
            since,
            is_shared: !yields && (has_shared || has(Ruling::Share) || has(Ruling::TakeBack)),
        });
        if !has(Ruling::Share) {
            self.ownership.past.give_way(prefix, &time, self.now.time);
        }
        if yields {
            return;
        }
        for &(rival, ruling) in &rulings {
            match ruling {
                Ruling::Share => self.share(rival, prefix, claim.user),
                _ => self.displace(rival, prefix, Claimant { user: claim.user, nas: Some(claim.nas.source) }, since),
            }
        }
    }

    /// Makes way for a lease that nothing outranks, and dates its claim.
    pub(super) fn claim_by_lease(&mut self, prefix: Prefix, claim: &mut Claim) -> Winnings {
        claim.since = self.ownership.reach_of_lease(prefix, claim.since);
        let time = claim.since..Time::NEVER;
        let mut won = Winnings::default();
        won.addresses.push(HeldAddress { prefix, since: claim.since, is_shared: false });
        self.withdraw(prefix, &claim.user, &time, &mut won.usage);
        self.ownership.past.give_way(prefix, &time, self.now.time);
        self.evict(&claim.addresses, Claimant { user: &claim.user, nas: None }, None, claim.since);
        won
    }

    /// The NASes' sessions that have taken `prefix` after `time`: when, and whose flows they have.
    pub(super) fn later_holders(&self, prefix: Prefix, time: Time) -> impl Iterator<Item = (Time, ExporterId)> {
        let present = self.ownership.holders_of(prefix).into_iter().map(|slot| &self.sessions[slot]);
        let present = present.filter_map(move |binding| Some((binding.held(prefix).since, binding.nas()?.exporter)));
        let earlier = self.ownership.past.of(prefix).iter().filter_map(|past| Some((past.from, past.exporter?)));
        present.chain(earlier).filter(move |(since, _)| time < *since)
    }

    /// Those who share one of the binding's addresses and have long been silent hold it no longer.
    pub(super) fn outlast_sharers(&mut self, slot: Slot, prefix: Prefix, claim: &NasClaim<'_>) {
        for other in self.ownership.holders_of(prefix).into_iter().filter(|other| *other != slot) {
            let rival = self.rival(other, prefix);
            if claim.has_outlasted(rival) {
                let last_record = rival.last_record;
                self.displace(other, prefix, Claimant { user: claim.user, nas: Some(claim.nas.source) }, last_record);
                self.claim_unheld(prefix);
            }
        }
    }

    /// Call it once the winner holds the addresses, or is known to have held them.
    pub(super) fn hand_over_winnings(&mut self, won: Winnings) {
        for portion in won.usage {
            for share in self.ownership.split(&portion, Reach::Exact, self.sessions.bindings(), self.now.time) {
                self.charge(share);
            }
        }
        for HeldAddress { prefix, .. } in won.addresses {
            let rest_of_meter = self.settings.meter_size.enclosing(prefix);
            self.claim_unheld(
                rest_of_meter.filter(|whole| self.ownership.holder_of(*whole).is_some()).unwrap_or(prefix),
            );
        }
    }

    /// The user's NAS says that a session which we had ended was over by `at`, perhaps earlier than we thought.
    pub(super) fn correct_past(&mut self, prefix: Prefix, user: &Name, at: Time) {
        for prefix in [Some(prefix), self.settings.meter_size.enclosing(prefix)].into_iter().flatten() {
            if let Some(past) = self.ownership.past.end_by(prefix, user, at, self.now.time) {
                self.sessions.backdate_stop(past.session, past.until, self.now);
                self.update_meter(prefix);
                self.claim_unheld(prefix);
            }
        }
    }

    /// Whether the session has flows from a NAS whose own subscriber may prove to hold the address too. Nobody is told
    /// of its usage then, unless it must be, so that those flows can still move.
    pub(super) fn is_in_doubt(&self, slot: Slot) -> bool {
        let doubted = self.doubted_exporters(slot);
        !doubted.is_empty() && self.sessions.untold(slot).any(|portion| doubted.contains(&portion.exporter))
    }

    /// Its Stop cannot wait that long, so those flows are gathered as late ones are.
    pub(super) fn defer_doubted_flows(&mut self, slot: Slot) {
        let doubted = self.doubted_exporters(slot);
        if doubted.is_empty() {
            return;
        }
        let payer = Box::new(Payer::of(&self.sessions[slot]));
        let is_doubted = |portion: &Portion| doubted.contains(&portion.exporter);
        for portion in self.withdraw_untold(slot, &(Time::ZERO..Time::NEVER), is_doubted) {
            self.charge(Share { target: ChargeTarget::Late(payer.clone()), portion });
        }
    }

    fn doubted_exporters(&self, slot: Slot) -> Vec<ExporterId> {
        let binding = &self.sessions[slot];
        let doubts = |prefix| self.ownership.doubts(prefix, binding, self.now.time);
        binding.addresses.prefixes().flat_map(doubts).filter_map(|past| past.exporter).collect()
    }

    /// The last word of the binding's NAS; or its beginning, if it has none.
    pub(super) fn last_record(&self, slot: Slot) -> Time {
        let binding = &self.sessions[slot];
        binding.nas().and_then(|nas| self.nas.last_record(&nas.key(), slot)).unwrap_or(binding.since)
    }

    /// `None` if it covers no time, or if the address has passed to others since the record was made.
    fn beginning_of_claim(
        &self,
        prefix: Prefix,
        claim: &NasClaim<'_>,
        until: Option<Time>,
        rulings: &[(Slot, Ruling)],
    ) -> Option<Time> {
        let earlier = self.ownership.past.of(prefix);
        let made = claim.alive_until.filter(|_| claim.novelty == Novelty::Repeated).unwrap_or(claim.at);
        if until.is_none()
            && earlier
                .iter()
                .any(|past| past.user != *claim.user && past.exporter.is_some() && made + SLACK < past.from)
        {
            return None;
        }
        let before = earlier.iter().filter(|past| until.is_none() || past.from <= claim.previous + SLACK);
        let is_displaced = |(slot, ruling): &&(Slot, Ruling)| {
            let rival = &self.sessions[*slot];
            matches!(ruling, Ruling::Displace | Ruling::TakeBack)
                && rival.origin == Origin::Nas
                && !rival.is_user(claim.user)
        };
        let last_records = rulings.iter().filter(is_displaced).map(|(slot, _)| self.last_record(*slot));
        let since = last_records.fold(claim.since(prefix, before), Time::max);
        Some(since).filter(|since| until.is_none_or(|until| *since < until))
    }

    fn rival(&self, slot: Slot, prefix: Prefix) -> Rival<'_> {
        let binding = &self.sessions[slot];
        let holders = self.ownership.holders_of(prefix).len();
        Rival { binding, held: binding.held(prefix), last_record: self.last_record(slot), holders }
    }

    /// Other NASes' sessions may have come and gone since this one's last record. Returns whether any have.
    fn share_with_earlier_holders(&mut self, prefix: Prefix, claim: &NasClaim<'_>) -> bool {
        let Some(alive) = claim.alive_until.filter(|_| claim.novelty == Novelty::Repeated) else { return false };
        let exporter = self.exporter_of(claim.nas);
        let has_overlapped = |past: &PastAssignment| {
            past.user != *claim.user
                && past.exporter.is_some_and(|theirs| theirs != exporter)
                && claim.previous < past.until
                && past.from + SLACK < alive
        };
        self.ownership.past.mark_shared(prefix, has_overlapped, self.now.time)
    }

    fn share(&mut self, slot: Slot, prefix: Prefix, newcomer: &Name) {
        warn!(
            "{} and {newcomer} both hold {prefix}. Each is billed for the flows that its own NAS exports, and other \
             flows are not billed; make each NAS a source with an address_space of its own",
            self.sessions[slot].user
        );
        let held = HeldAddress { is_shared: true, ..self.sessions[slot].held(prefix) };
        self.sessions.edit(slot, |binding| binding.note_held(&[held]));
    }

    /// Takes the usage of `prefix` in `time` out of other users' sessions, as far as nobody has been told of it.
    fn withdraw(&mut self, prefix: Prefix, user: &Name, time: &Range<Time>, taken: &mut Vec<Portion>) {
        let held = self.ownership.held_around(prefix);
        if !held.is_empty() {
            self.flush_prefix(prefix);
        }
        let bindings = self.sessions.bindings();
        let present = held.iter().flat_map(|held| self.ownership.holders_of(*held));
        // Late flows may have gone into any session of an earlier holder.
        let earlier =
            self.ownership.past.around(prefix, self.now.time).flat_map(|(_, past)| {
                bindings.by_session(past.session).into_iter().chain(bindings.by_user(&past.user))
            });
        let others: Vec<Slot> = present.chain(earlier).filter(|slot| !bindings[*slot].is_user(user)).collect();
        for slot in others {
            taken.extend(self.withdraw_untold(slot, time, |portion| prefix.contains(portion.key.prefix())));
        }
    }

    /// Bills what nobody held of `prefix`, as far as its time has a holder by now.
    fn claim_unheld(&mut self, prefix: Prefix) {
        let now = self.now.time;
        let mut changes = Vec::new();
        for (key, Unheld { timeline, sealed_until }) in self.ownership.unheld.within(prefix) {
            let mut sealed = timeline.clone();
            let open = sealed.take(&(*sealed_until..Time::NEVER), |_| true);
            let split = |portion| self.ownership.split(portion, Reach::Exact, self.sessions.bindings(), now);
            let (rest, claimed): (Vec<Share>, Vec<Share>) =
                open.iter().flat_map(split).partition(|share| share.target == ChargeTarget::Nobody);
            if !claimed.is_empty() {
                let timeline = sealed.iter().cloned().chain(rest.into_iter().map(|share| share.portion)).collect();
                changes.push((*key, Unheld { timeline, sealed_until: *sealed_until }, claimed));
            }
        }
        for (key, rest, claimed) in changes {
            self.ownership.unheld.replace(key, rest, now);
            for share in claimed {
                self.ledger.claim(share.portion.usage.octets());
                self.charge(share);
            }
        }
    }
}
