//! Making the bindings follow what the NASes say of their sessions.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use radius::rfc2866;
use tracing::warn;
use types::{Addresses, ExporterId, Name, Prefix, StopReason, Time, Unbilled, Usage};

use super::Engine;
use super::addresses::Release;
use super::claims::Winnings;
use crate::answers::Received;
use crate::dhcp::hex_key;
use crate::events;
use crate::gaps::GapCause;
use crate::nas::{
    self, LateNews, NasId, NasMessage, NasName, NasRecord, NasRestart, News, Notice, Outcome, SLACK, SessionNews,
    Unusable,
};
use crate::ownership::{NasClaim, Novelty, PastAssignment};
use crate::session::{Binding, Claim, NasDetails, Origin, Payer, Slot, Stop, StopMode};
use crate::settings::UsageFrom;

impl Engine {
    pub(super) fn take_nas_request(&mut self, from: SocketAddr, datagram: &[u8], arrived: Time) -> Option<Bytes> {
        let request = match self.nas_server.receive(from, datagram, &self.sources, self.now.time) {
            Received::Dropped => return None,
            Received::Answered(answer) => return Some(answer),
            Received::New(request) => request,
        };
        let source = self.sources.settings(request.source)?.clone();
        let attributes = &request.packet.attributes;
        let name = NasName::of(attributes, from.ip());
        let understood = NasMessage::parse(attributes, &source, arrived)
            .and_then(|message| Ok((message, self.nas.nas(request.source, &name).ok_or(Unusable::Limit)?)));
        let outcome = match understood {
            Ok((NasMessage::Restart(restart), nas)) => self.take_nas_restart(nas, &name, restart),
            Ok((NasMessage::Session(record), nas)) => self.take_nas_record(&record, nas, &name),
            Err(cause) => {
                if source.usage == UsageFrom::Radius && cause != Unusable::OtherStatus && nas::has_counters(attributes)
                {
                    let lasted = attributes.get(rfc2866::ACCT_SESSION_TIME).unwrap_or(0);
                    self.note_gap(
                        GapCause::UnusableRecord,
                        request.source,
                        arrived - Duration::from_secs(lasted.into()),
                        arrived,
                    );
                }
                Outcome::Unusable(cause)
            }
        };
        Some(self.nas_server.answer(&request, outcome, &self.sources, self.now))
    }

    pub(super) fn follow_nas_notices(&mut self) {
        for notice in self.nas.take_notices() {
            match notice {
                Notice::Replaced(slot, stop) if stop.reason == StopReason::ChangeSessionId => {
                    self.end(slot, stop, StopMode::AtOnce)
                }
                // The record that replaces it may be about to claim some of its usage, so its Stop cannot go at once.
                Notice::Replaced(slot, stop) => {
                    let wait = self.settings.accounting.late_flow_wait.max(Duration::from_millis(1));
                    self.end(slot, stop, StopMode::Held(wait))
                }
                Notice::EndedBy { user, addresses, at } => {
                    for prefix in addresses.prefixes() {
                        self.correct_past(prefix, &self.listed_user(&user), at);
                    }
                }
                Notice::Gap { cause, source, from, to } => self.note_gap(cause, source, from, to),
            }
        }
    }

    fn take_nas_restart(&mut self, sender: NasId, name: &NasName, restart: NasRestart) -> Outcome {
        let (nas, is_alone) = self.nas.restarting(sender, name);
        if self.nas.is_stale_restart(nas, restart, self.now.time) {
            return Outcome::Stale;
        }
        self.nas.restart(nas.source, Some(nas), restart, self.now.time);
        self.restart_source(nas.source, (!is_alone).then_some(nas), restart, self.held_stop());
        Outcome::Used
    }

    fn take_nas_record(&mut self, record: &NasRecord<'_>, nas: NasId, name: &NasName) -> Outcome {
        let news = self.nas.take(record, nas, name, self.now.time);
        self.follow_nas_notices();
        match news {
            News::Session(news) => {
                let news = SessionNews { user: self.listed_user(&news.user), ..*news };
                let outcome = self.follow_session(&news, record);
                self.end_if_renamed(&news);
                outcome
            }
            News::Late(late) => {
                self.follow_late_record(LateNews { user: self.listed_user(&late.user), ..late }, record, nas);
                Outcome::Stale
            }
            News::Nothing => Outcome::Used,
        }
    }

    fn listed_user(&self, user: &Name) -> Name {
        self.dhcp_clients.named_by_nas(user).map_or(user, |client| &client.user).clone()
    }

    /// The list has another user for the session's MAC address by now. Its next record binds it in that one's name.
    fn end_if_renamed(&mut self, news: &SessionNews) {
        let Some(slot) = news.binding.filter(|slot| self.nas.last_record(&news.key, *slot).is_some()) else { return };
        let is_mac = self.nas.user(&news.key).and_then(hex_key).is_some();
        if is_mac && !self.sessions[slot].is_user(&news.user) {
            self.end(slot, Stop::new(StopReason::ChangeSessionId, news.at), self.held_stop());
        }
    }

    fn follow_session(&mut self, news: &SessionNews, record: &NasRecord<'_>) -> Outcome {
        let source = news.key.nas.source;
        let address = news.addresses.prefixes().find(|prefix| self.classifier.is_metered(*prefix));
        let refusal = if address.is_none() && !news.addresses.is_empty() {
            Some((Unusable::OutsideNetworks, Unbilled::Filtered))
        } else {
            let is_full = news.binding.is_none() && self.check_capacity().is_err();
            is_full.then_some((Unusable::Limit, Unbilled::Limit))
        };
        if let Some((cause, reason)) = refusal {
            self.ledger.see(news.growth.usage.octets());
            self.ledger.leave_unbilled(reason, news.growth.usage.octets());
            if let Some(slot) = news.binding {
                self.end_without_address(slot, news);
            }
            return Outcome::Unusable(cause);
        }

        let slot = match (news.binding, news.stop) {
            (None, Some(stop)) if news.is_first && news.counts_usage => {
                Some(self.bind_whole_session(news, record, stop))
            }
            (None, Some(_)) => None,
            _ => self.claim_present(news, record),
        };
        let Some(slot) = slot else {
            if news.binding.is_none() {
                self.claim_past(news, record);
            }
            self.bill_late_counters(&news.user, record, news.key.nas, news.growth.usage);
            return if news.addresses.is_empty() { Outcome::Used } else { Outcome::Stale };
        };
        self.sessions.mark_active(slot, self.now.time);
        if news.growth.began_anew && self.sessions[slot].has_session() {
            warn!("the counters of {} fell at the source {}: it has rebooted", news.user, record.source.name);
            self.split_session(slot, StopReason::SourceReboot);
        }
        if news.growth.began_anew || news.seems_younger || record.status == nas::Status::Start {
            self.repeat_restrictions(slot);
        }
        self.take_nas_usage(source, address, news.growth.usage, (news.previous, news.at), slot);
        match news.stop {
            Some(stop) if self.sessions[slot].takes_flows() => self.end(slot, stop, self.held_stop()),
            Some(stop) => self.end(slot, stop, StopMode::AtOnce),
            None => {}
        }
        Outcome::Used
    }

    /// Gives the session a binding with those of its addresses that it can have, if there is anything to bill.
    fn claim_present(&mut self, news: &SessionNews, record: &NasRecord<'_>) -> Option<Slot> {
        let mut won = Winnings::default();
        let is_held = |engine: &Self, prefix| {
            news.binding.is_some_and(|slot| engine.ownership.holders_of(prefix).contains(&slot))
        };
        for prefix in news.addresses.prefixes() {
            match news.binding.filter(|_| is_held(self, prefix)) {
                Some(slot) => self.outlast_sharers(slot, prefix, &claim_to(prefix, news)),
                None if self.classifier.is_metered(prefix) => {
                    self.contest(prefix, &claim_to(prefix, news), None, &mut won)
                }
                None => {}
            }
        }
        let has = |prefix| is_held(self, prefix) || won.addresses.iter().any(|held| held.prefix == prefix);
        let own: Addresses =
            news.addresses.iter().filter(|own| has(own.prefix) || !self.classifier.is_metered(own.prefix)).collect();
        let has_nothing = !own.prefixes().any(has);
        let slot = match news.binding {
            Some(slot) if has_nothing && !news.counts_usage => {
                self.end_without_address(slot, news);
                return None;
            }
            Some(slot) => {
                self.follow_addresses(slot, news, &own, &won);
                slot
            }
            None if has_nothing && (!news.addresses.is_empty() || news.growth.usage.is_zero()) => return None,
            None => self.bind_nas_session(news, record, own, &won),
        };
        self.hand_over_winnings(won);
        Some(slot)
    }

    /// The session has no metered address left, whether or not its NAS has stopped it.
    fn end_without_address(&mut self, slot: Slot, news: &SessionNews) {
        let stop = news.stop.unwrap_or(Stop::new(StopReason::TransferSessionId, news.at));
        self.end(slot, stop, self.held_stop());
    }

    fn follow_addresses(&mut self, slot: Slot, news: &SessionNews, own: &Addresses, won: &Winnings) {
        let exporter = self.exporter_of(news.key.nas);
        if self.sessions[slot].nas().is_some_and(|own| (own.nas, own.exporter) != (news.key.nas, exporter)) {
            self.sessions.edit(slot, |binding| binding.move_to_nas(news.key.nas, exporter));
        }
        let before = self.sessions[slot].own_addresses();
        let lost: Addresses = before.iter().filter(|address| !own.contains(address.prefix)).collect();
        if lost.is_empty() && own.len() == before.len() && won.addresses.is_empty() {
            // A neighbour may have left the meter that they shared.
            return self.take_addresses(slot);
        }
        let reason = if lost.prefixes().any(Prefix::is_ipv4) {
            StopReason::TransferSessionId
        } else if won.addresses.iter().all(|held| held.prefix.is_ipv4()) {
            StopReason::MissingIpv6Prefix
        } else {
            StopReason::ChangedIpv6Prefix
        };
        let release = Release { at: news.at, last_record: Some(news.previous), stop: None };
        self.change_addresses(slot, own, &won.addresses, (!lost.is_empty()).then_some((reason, release)), None);
        if !lost.is_empty() {
            self.repeat_restrictions(slot);
        }
    }

    fn bind_nas_session(&mut self, news: &SessionNews, record: &NasRecord<'_>, own: Addresses, won: &Winnings) -> Slot {
        let since = won.addresses.iter().map(|held| held.since).min().unwrap_or(news.previous);
        let mut claim = Claim { addresses: own, since, ..self.nas_claim(news, record) };
        claim.details.held =
            won.addresses.iter().copied().filter(|held| held.is_shared || held.since != since).collect();
        claim.details.restrictions = self.nas.restrictions(&news.key).to_vec();
        let slot = self.bind(claim);
        let unique_key =
            self.settings.pass_on.unique_key.and_then(|id| Name::new(record.attributes.values(id).next()?).ok());
        for other in self.nas.bind(&news.key, slot, unique_key) {
            self.end(other, Stop::new(StopReason::DoubleSecondaryKey, news.at), self.held_stop());
        }
        self.open(slot, news.at);
        self.repeat_restrictions(slot);
        slot
    }

    /// A Stop with counters tells all about its session. It takes no address from whoever has that by now.
    fn bind_whole_session(&mut self, news: &SessionNews, record: &NasRecord<'_>, stop: Stop) -> Slot {
        let free = news.addresses.iter().filter(|address| self.ownership.holder_of(address.prefix).is_none());
        let slot = self.bind(Claim { addresses: free.collect(), ..self.nas_claim(news, record) });
        self.open(slot, stop.at);
        slot
    }

    /// A session without a binding has had its addresses up to its record, or until a session that has overtaken it.
    fn claim_past(&mut self, news: &SessionNews, record: &NasRecord<'_>) {
        let mut won = Winnings::default();
        let mut ends = Vec::new();
        for prefix in news.addresses.prefixes() {
            if let Some(stop) = news.stop.filter(|_| !news.is_first) {
                self.correct_past(prefix, &news.user, stop.at);
            }
            let Some(until) = self.end_of_past_claim(prefix, news) else { continue };
            self.contest(prefix, &claim_to(prefix, news), Some(until), &mut won);
            ends.resize(won.addresses.len(), until);
        }
        let mut claim = self.nas_claim(news, record);
        claim.details.held = won.addresses.clone();
        let binding = self.unbound(claim);
        for (held, until) in won.addresses.iter().zip(ends) {
            let past = PastAssignment::of(&binding, held.prefix, until);
            self.events.log(|| events::held(&binding, held.prefix, &past, &self.sources, self.now));
            self.ownership.past.remember(held.prefix, past, self.now.time);
            self.update_meter(held.prefix);
        }
        self.hand_over_winnings(won);
        if news.stop.is_some() {
            self.hasten_late_session(&news.user);
        }
    }

    /// `None` if the record says nothing new of the time for which its session had the address.
    fn end_of_past_claim(&self, prefix: Prefix, news: &SessionNews) -> Option<Time> {
        // Another NAS may have given out the address at the same time, which only the session's time can show.
        let exporter = self.exporter_of(news.key.nas);
        let is_successor = |(since, theirs): &(Time, ExporterId)| {
            *theirs == exporter || news.alive_until.is_none_or(|alive| alive <= *since + SLACK)
        };
        let next = self.later_holders(prefix, news.previous).filter(is_successor).map(|(since, _)| since).min();
        let until = match news.stop {
            Some(stop) => next.map_or(stop.at, |next| next.min(stop.at)),
            None => next?.min(news.at),
        };
        let is_known =
            |past: &PastAssignment| past.user == news.user && past.from <= news.previous && until <= past.until;
        let is_news = !self.ownership.past.of(prefix).iter().any(is_known);
        (is_news && self.classifier.is_metered(prefix)).then_some(until)
    }

    fn follow_late_record(&mut self, late: LateNews, record: &NasRecord<'_>, nas: NasId) {
        if let Some(at) = late.ended_at {
            for prefix in record.addresses.prefixes().chain(record.routes.prefixes()) {
                self.correct_past(prefix, &late.user, at);
            }
        }
        self.bill_late_counters(&late.user, record, nas, late.usage);
    }

    /// Into the session's own Stop while that is held, and otherwise as late flows are.
    fn bill_late_counters(&mut self, user: &Name, record: &NasRecord<'_>, nas: NasId, usage: Usage) {
        let address = record.addresses.prefixes().find(|prefix| self.classifier.is_metered(*prefix));
        if address.is_none() && !record.addresses.is_empty() {
            self.ledger.see(usage.octets());
            return self.ledger.leave_unbilled(Unbilled::Filtered, usage.octets());
        }
        if !self.admit_usage(nas.source, address, usage) {
            return;
        }
        let bindings = self.sessions.bindings();
        let is_own =
            |binding: &Binding| binding.is_closing() && binding.nas().is_some_and(|own| own.session_id == record.id);
        let own = bindings.by_user(user).find(|slot| is_own(&bindings[*slot]));
        let mut claim = Claim::new(user.clone(), Addresses::default(), Origin::Nas, Some(nas.source), self.now.time);
        claim.details.nas = Some(self.nas_details(nas, &record.id, record, true));
        match own.or_else(|| self.late_session(&Payer::of(&self.unbound(claim)))) {
            Some(slot) => self.credit_counters(slot, usage, (self.now.time, self.now.time)),
            None => self.ledger.leave_unbilled(Unbilled::Limit, usage.octets()),
        }
        self.hasten_late_session(user);
    }

    fn nas_claim(&self, news: &SessionNews, record: &NasRecord<'_>) -> Claim {
        let SessionNews { key, user, addresses, previous, counts_usage, .. } = news;
        let mut claim = Claim::new(user.clone(), addresses.clone(), Origin::Nas, Some(key.nas.source), *previous);
        claim.details.nas = Some(self.nas_details(key.nas, &key.id, record, *counts_usage));
        if let Some(client) = record.user.as_ref().and_then(|user| self.dhcp_clients.named_by_nas(user)) {
            claim.details.package = client.package.clone();
            claim.wants_groups = client.rating_groups;
        }
        claim
    }

    fn nas_details(&self, nas: NasId, id: &Name, record: &NasRecord<'_>, counts_usage: bool) -> NasDetails {
        NasDetails {
            nas,
            exporter: self.exporter_of(nas),
            session_id: id.clone(),
            multi_session_id: record.attributes.name(rfc2866::ACCT_MULTI_SESSION_ID),
            passed_on: nas::select(record.attributes, &self.settings.pass_on.attributes),
            counts_usage,
        }
    }

    /// The binding that a claim would make, for a session that is over before it has had one.
    pub(super) fn unbound(&self, mut claim: Claim) -> Binding {
        claim.details.package = claim.details.package.or_else(|| self.plans.package(&claim.user).cloned());
        let identity = self.sources.identity(claim.source).clone();
        let mut binding = Binding::new(claim, identity, self.now.time);
        binding.has_groups = self.settings.rating_groups.are_on() && self.settings.rating_groups.default;
        binding
    }

    /// A NAS behind a proxy may export its flows by itself, from the address that it calls its own.
    pub(super) fn exporter_of(&self, nas: NasId) -> ExporterId {
        let Some(name) = self.nas.name(nas) else { return self.sources.exporter(nas.source) };
        let by_address = |address| Some(ExporterId::new(self.sources.at(address)?, address));
        let own = name.address.filter(|own| *own != Ipv4Addr::LOCALHOST && *own != Ipv6Addr::LOCALHOST);
        (own.and_then(by_address))
            .or_else(|| name.sender.map(|sender| ExporterId::new(nas.source, sender)))
            .unwrap_or_else(|| self.sources.exporter(nas.source))
    }
}

fn claim_to(prefix: Prefix, news: &SessionNews) -> NasClaim<'_> {
    let novelty = match (news.is_first, news.added.contains(prefix)) {
        (true, _) => Novelty::NewSession,
        (false, true) => Novelty::NewAddress,
        (false, false) => Novelty::Repeated,
    };
    let SessionNews { previous, at, alive_until, .. } = *news;
    NasClaim { user: &news.user, nas: news.key.nas, novelty, previous, at, alive_until, is_over: news.stop.is_some() }
}
