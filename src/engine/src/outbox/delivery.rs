//! Sending a record, and what its silence means.

use std::time::Duration;

use radius::Code;
use radius::client::{self, Transmit, back_off, jittered};
use tracing::{debug, warn};
use types::Time;

use super::entry::{Class, Entry, FirstTry, Flight, Stage};
use super::packet::{self, Part};
use super::server::{Purpose, Request, Sent, Try};
use super::window::Lane;
use super::{Kind, Outbox, Seq};

/// Unanswered tries before a record is parked, or a barrier dropped.
pub const TRIES: u32 = 5;
/// Retransmissions back off to this many timeouts, and those of a parked record to five minutes.
const BACK_OFF_CAP: u32 = 8;
const PARKED_CAP: Duration = Duration::from_secs(300);

impl Outbox {
    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit> {
        if let Some(probe) = self.poll_probe(now) {
            return Some(probe);
        }
        while let Some((seq, _)) = self.next_to_send(now).filter(|(seq, _)| self.has_unwanted_groups(*seq)) {
            self.pass_groups(seq, usize::MAX);
        }
        let (seq, lane) = self.next_to_send(now).filter(|_| self.servers[self.current].pace.ready_at() <= now)?;
        let entry = self.queue.entries.get(&seq)?;
        let has_news = entry.last_try.is_some_and(|last| self.servers[last.server].window.is_passed_over(last.serial));
        let part = match entry.next_part() {
            Part::Groups if entry.needs_witness() && (entry.parked || !has_news) && !self.health.is_refused() => {
                Part::Plain
            }
            part => part,
        };
        let may_revive = part == Part::Main && entry.first_try.is_none() && !entry.parked && !entry.is_barrier();
        match self.server_to_revive(now).filter(|_| may_revive) {
            _ if self.health.is_dead() => self.send(seq, part, self.current, (Purpose::Probe, lane), now),
            Some(server) => self.send(seq, part, server, (Purpose::Revive, Lane::InOrder), now),
            None => self.send(seq, part, self.current, (Purpose::Deliver, lane), now),
        }
    }

    pub fn poll_timeout(&self, now: Time) -> Option<Time> {
        let paced = self.next_to_send(now).map(|_| self.servers[self.current].pace.ready_at());
        let room =
            self.servers.get(self.current).filter(|_| self.has_sendable()).and_then(|own| own.window.poll_timeout(now));
        [paced, room, self.timers.first().map(|(at, _)| *at), self.failover_deadline()].into_iter().flatten().min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.now = now;
        self.check_silence(now);
        if let Some(server) = self.servers.get_mut(self.current) {
            server.window.handle_timeout(now);
        }
        while let Some(&(_, seq)) = self.timers.first().filter(|(at, _)| *at <= now) {
            match self.queue.entries.get(&seq).map(|entry| entry.flight) {
                Some(Flight::Out { retry_at, .. }) => match self.queued_until(seq).filter(|until| now < *until) {
                    Some(until) => self.set_flight(seq, Flight::Out { until, retry_at: retry_at.max(until) }),
                    None => self.time_out(seq, retry_at, now),
                },
                _ => self.stop_waiting(seq),
            }
        }
    }

    pub(super) fn has_sendable(&self) -> bool {
        !self.queue.ready.is_empty() || !self.queue.retries.is_empty()
    }

    pub(super) fn follow_ignored_classes(&mut self) {
        let server = self.servers.get(self.current);
        self.queue.ignored = Class::ALL.map(|class| server.is_some_and(|server| server.ignores(class)));
    }

    fn timeout_of(&self, index: usize) -> Duration {
        self.servers[index].window.measured_timeout().min(self.settings.dead_after / 2).max(self.settings.timeout)
    }

    /// While the server works through earlier requests, this one is in its queue, and another would only lengthen that.
    fn queued_until(&self, seq: Seq) -> Option<Time> {
        let last = self.queue.entries.get(&seq)?.last_try.filter(|last| last.purpose == Purpose::Deliver)?;
        let server = &self.servers[last.server];
        let answered =
            server.counts.last_answer.filter(|at| last.at < *at && !server.window.is_passed_over(last.serial))?;
        Some(answered + self.timeout_of(last.server))
    }

    fn has_unwanted_groups(&self, seq: Seq) -> bool {
        let dialect =
            |entry: &Entry| self.editions.dialect(&entry.record.identity, &self.servers[self.current].settings);
        let grouped = self.queue.entries.get(&seq).filter(|entry| entry.next_part() == Part::Groups);
        grouped.is_some_and(|entry| !dialect(entry).takes_groups(&self.settings.vocabulary))
    }

    /// A dead server gets only bypasses here: it may be alive, and ignore all that the search tries.
    fn next_to_send(&self, now: Time) -> Option<(Seq, Lane)> {
        let server = self.servers.get(self.current)?;
        let offer = |seq: Option<Seq>, lane| seq.filter(|_| server.has_room(lane, now)).map(|seq| (seq, lane));
        let bypass =
            Class::ALL.into_iter().find_map(|class| offer(self.queue.newest_untried(class), Lane::Bypass(class)));
        if self.health.is_dead() {
            return bypass.filter(|_| !self.health.is_refused());
        }
        let first = offer(self.queue.ready.first().copied(), Lane::InOrder);
        let retry = offer(self.queue.retries.first().copied(), Lane::Retry);
        match (first, retry) {
            _ if bypass.is_some_and(|(seq, _)| first.is_none_or(|(first, _)| first != seq)) => bypass,
            // They take turns, so that retries cannot use up the server's rate.
            (Some(first), Some(retry)) if retry.0 < first.0 && server.window.last_lane() != Lane::Retry => Some(retry),
            _ => first.or(retry),
        }
    }

    pub(super) fn send(
        &mut self,
        seq: Seq,
        part: Part,
        index: usize,
        (purpose, lane): (Purpose, Lane),
        now: Time,
    ) -> Option<Transmit> {
        let entry = self.queue.entries.get(&seq)?;
        let server = self.servers.get_mut(index)?;
        let delay = entry.record.delay(now);
        let dialect = self.editions.dialect(&entry.record.identity, &server.settings);
        let vocabulary = &self.settings.vocabulary;
        let part = if part == Part::Groups && !dialect.takes_groups(vocabulary) { Part::Plain } else { part };
        let built = packet::build(&entry.record, part, delay, server.settings.max_attributes, vocabulary, dialect);
        let octets = entry.record.report().map_or(0, |report| report.usage.octets().0 as u64);
        let sent =
            Sent { seq, version: entry.version, part, class: entry.class(part), groups: built.groups, octets, delay };

        // The tag holds Acct-Delay-Time, since a packet with a new one needs a new identifier (RFC 2866 4.1).
        let request = client::Request {
            code: Code::AccountingRequest,
            attributes: built.attributes,
            password: None,
            tag: Request::Record(sent),
        };
        let last_try = entry.last_try.filter(|last| last.server == index).map(|last| last.identifier);
        let (identifier, transmit) = server.client.send(request, last_try)?;
        server.pace.spend(server.settings.max_rate, now);
        server.counts.sent += 1;
        let serial = server.window.send(lane, now);
        debug!("sending {} to {}", entry.record, transmit.to);

        let counts = purpose == Purpose::Deliver;
        let timeout = if counts { self.timeout_of(index) } else { self.settings.timeout };
        let cap = if entry.parked { PARKED_CAP } else { self.settings.timeout * BACK_OFF_CAP };
        let wait = jittered(if counts { back_off(timeout, entry.tries + 1, cap) } else { timeout }, &mut self.rng);
        let until = now + wait.min(timeout.mul_f64(1.1));
        if counts && self.is_owed_an_answer(entry, sent) {
            self.health.expect_answer(now);
        }
        if purpose == Purpose::Revive {
            self.postpone_revival(index, now);
        }
        let first = FirstTry { at: now, answers: self.answers };
        self.set_flight(seq, Flight::Out { until, retry_at: now + wait });
        self.queue.update(seq, |entry| {
            entry.first_try.get_or_insert(first);
            entry.last_try = Some(Try { server: index, identifier, serial, purpose, sent, at: now });
        });
        Some(transmit)
    }

    /// Changes an entry's flight, with its timer and its room in the window.
    pub(super) fn set_flight(&mut self, seq: Seq, flight: Flight) {
        let Some(entry) = self.queue.entries.get(&seq) else { return };
        if let Some(deadline) = entry.flight.deadline() {
            self.timers.remove(&(deadline, seq));
        }
        if let (Flight::Out { .. }, Some(last), false) =
            (entry.flight, entry.last_try, matches!(flight, Flight::Out { .. }))
        {
            let server = &mut self.servers[last.server];
            server.client.time_out(last.identifier);
            server.window.remove(last.serial);
        }
        self.timers.extend(flight.deadline().map(|deadline| (deadline, seq)));
        self.queue.update(seq, |entry| entry.flight = flight);
    }

    /// Ends a record's back-off.
    pub(super) fn retry_now(&mut self, seq: Seq) {
        if self.queue.entries.get(&seq).is_some_and(|entry| matches!(entry.flight, Flight::BackingOff { .. })) {
            self.stop_waiting(seq);
        }
    }

    /// Gives up on every try, because the servers are about to be renumbered.
    pub(super) fn abandon_tries(&mut self) {
        while let Some(&(_, seq)) = self.timers.first() {
            self.stop_waiting(seq);
        }
        for entry in self.queue.entries.values_mut() {
            entry.last_try = None;
        }
    }

    /// Waits no longer for the last try, in flight or not.
    pub(super) fn stop_waiting(&mut self, seq: Seq) {
        self.set_flight(seq, Flight::Idle);
        if let Some(sent) = self.queue.entries.get(&seq).and_then(|entry| entry.answered) {
            self.acknowledge(sent);
        }
    }

    fn time_out(&mut self, seq: Seq, retry_at: Time, now: Time) {
        // While the server is dead, the search for a live one sets the pace.
        self.set_flight(seq, Flight::BackingOff { until: if self.health.is_dead() { now } else { retry_at } });
        let Some((entry, last)) = self.queue.entries.get(&seq).and_then(|entry| Some((entry, entry.last_try?))) else {
            return;
        };
        self.servers[last.server].counts.timeouts += 1;
        if entry.answered.is_some() || last.server != self.current || last.purpose != Purpose::Deliver {
            return;
        }
        self.servers[last.server].window.widen();
        let is_overtaken = entry.is_overtaken(self.answers);
        let is_newly_passed_over = is_overtaken && !entry.is_passed_over;
        let has_tried_enough = entry.tries + 1 >= TRIES
            && entry.first_try.is_some_and(|first| now.since(first.at) >= self.settings.dead_after);
        // With only an ignored kind left to send, nothing would ever overtake it, and all that follows would wait.
        let is_ignored = is_overtaken || self.servers[self.current].ignores(last.sent.class);
        let is_refused = is_ignored && has_tried_enough && !entry.parked && self.health.is_trusted();
        if self.is_owed_an_answer(entry, last.sent) {
            self.health.suspect(last.at);
        }
        if is_newly_passed_over {
            self.note_passed_over(last.sent.class, now);
        }
        self.queue.update(seq, |entry| {
            entry.tries = entry.tries.saturating_add(1);
            entry.is_passed_over |= is_overtaken;
        });
        let are_groups_refused = last.sent.part == Part::Groups && self.time_out_groups(last);
        if is_refused && !are_groups_refused {
            self.park_or_drop(seq);
        }
    }

    /// Whether silence would tell against the server, rather than against the record.
    fn is_owed_an_answer(&self, entry: &Entry, sent: Sent) -> bool {
        let may_be_refused = sent.part == Part::Groups && (entry.stage == Stage::Groups || entry.has_witness);
        !may_be_refused && !entry.is_overtaken(self.answers) && !self.servers[self.current].ignores(sent.class)
    }

    fn note_passed_over(&mut self, class: Class, now: Time) {
        let server = &mut self.servers[self.current];
        server.passed_over[class as usize] = server.passed_over[class as usize].saturating_add(1);
        if class != Class::Groups && !server.ignores(class) {
            self.last_doubt = now;
        }
        self.follow_ignored_classes();
    }

    /// Billing answers others and not this one, so nothing waits for it any longer.
    fn park_or_drop(&mut self, seq: Seq) {
        let Some(entry) = self.queue.entries.get(&seq) else { return };
        if entry.is_barrier() {
            warn!(
                "dropped {}: billing answers other records and not this one; if it never takes these, set accounting.on_off = false",
                entry.record
            );
            self.barriers_dropped += 1;
            self.finish(seq);
        } else {
            warn!(
                "parked {}: billing answers other records and not this one; see its log, and `flowtally outbox show {seq}`",
                entry.record
            );
            self.queue.rewrite(seq, |entry| entry.parked = true);
        }
    }

    /// Returns whether the send counts against them. Those before a Stop outlast an outage.
    fn time_out_groups(&mut self, Try { sent, serial, at, .. }: Try) -> bool {
        let Some(entry) = self.queue.entries.get(&sent.seq).filter(|entry| entry.version == sent.version) else {
            return false;
        };
        if entry.stage == Stage::Groups {
            // The next Interim or the Stop brings newer figures, and must not wait for these.
            let rest_is_useless = !self.health.is_trusted() || self.queue.siblings(sent.seq).next().is_some();
            self.lose_groups(sent, if rest_is_useless { usize::MAX } else { sent.groups });
            return true;
        }
        let has_answered_others = self.servers[self.current].window.is_passed_over(serial) && self.last_doubt <= at;
        if !self.health.is_trusted() || !has_answered_others && !entry.has_witness {
            return false;
        }
        if entry.refusals + 1 < self.settings.final_tries {
            self.queue.update(sent.seq, |entry| entry.refusals += 1);
        } else {
            self.lose_groups(sent, sent.groups);
        }
        true
    }

    fn lose_groups(&mut self, sent: Sent, lost: usize) {
        let Some(entry) = self.queue.entries.get(&sent.seq) else { return };
        warn!("billing did not answer a rating-group packet with {}; its totals are billed regardless", entry.record);
        self.groups_lost += 1;
        self.set_flight(sent.seq, Flight::Idle);
        self.pass_groups(sent.seq, lost);
    }

    /// The first `count` of a record's rating groups are not sent again.
    pub(super) fn pass_groups(&mut self, seq: Seq, count: usize) {
        let stop_follows = self.queue.siblings(seq).any(|(_, next)| next.record.kind().is_some_and(Kind::is_stop));
        let pass = |entry: &mut Entry| {
            entry.move_on();
            if let Some(report) = entry.record.report_mut() {
                report.groups.remove_first(count);
            }
        };
        match self.queue.entries.get(&seq).and_then(|entry| Some((entry.stage, entry.record.report()?.groups.len()))) {
            Some((Stage::Groups, left)) if left <= count || stop_follows => self.finish(seq),
            Some((Stage::Groups, _)) => self.queue.update(seq, pass),
            _ => self.queue.rewrite(seq, pass),
        }
    }
}
