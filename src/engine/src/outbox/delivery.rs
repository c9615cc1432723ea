//! Sending a record, and what its silence means.

use std::time::Duration;

use radius::Code;
use radius::client::{self, Transmit, back_off, jittered};
use tracing::{debug, warn};
use types::Time;

use super::entry::{Entry, FirstTry, Flight, Stage};
use super::packet::{self, Part};
use super::server::{Purpose, Request, Sent, Try};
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
        while let Some((seq, _)) = self.next_to_send().filter(|(seq, _)| self.has_unwanted_groups(*seq)) {
            self.pass_groups(seq, usize::MAX);
        }
        let (seq, purpose) = self.next_to_send().filter(|_| self.servers[self.current].pace.ready_at() <= now)?;
        let entry = self.queue.entries.get(&seq)?;
        let part = entry.next_part();
        let may_revive = part == Part::Main && entry.first_try.is_none() && !entry.parked && !entry.is_barrier();
        match self.server_to_revive(now).filter(|_| may_revive) {
            Some(server) => self.send(seq, part, server, Purpose::Revive, now),
            None => self.send(seq, part, self.current, purpose, now),
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let paced = self.next_to_send().map(|_| self.servers[self.current].pace.ready_at());
        [paced, self.timers.first().map(|(at, _)| *at), self.failover_deadline()].into_iter().flatten().min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.check_silence(now);
        while let Some(&(_, seq)) = self.timers.first().filter(|(at, _)| *at <= now) {
            match self.queue.entries.get(&seq).map(|entry| entry.flight) {
                Some(Flight::Out { retry_at, .. }) => self.time_out(seq, retry_at, now),
                _ => self.stop_waiting(seq),
            }
        }
    }

    fn has_unwanted_groups(&self, seq: Seq) -> bool {
        let dialect =
            |entry: &Entry| self.editions.dialect(&entry.record.identity, &self.servers[self.current].settings);
        let grouped = self.queue.entries.get(&seq).filter(|entry| entry.next_part() == Part::Groups);
        grouped.is_some_and(|entry| !dialect(entry).takes_groups(&self.settings.vocabulary))
    }

    fn next_to_send(&self) -> Option<(Seq, Purpose)> {
        let server = self.servers.get(self.current).filter(|server| server.has_window() && !self.health.is_dead())?;
        let retry =
            self.queue.retries.first().filter(|_| server.has_window_for_retry()).map(|seq| (*seq, Purpose::Retry));
        let first = self.queue.ready.first().map(|seq| (*seq, Purpose::Deliver));
        [first, retry].into_iter().flatten().min_by_key(|(seq, _)| *seq)
    }

    pub(super) fn send(&mut self, seq: Seq, part: Part, index: usize, purpose: Purpose, now: Time) -> Option<Transmit> {
        let entry = self.queue.entries.get(&seq)?;
        let server = self.servers.get_mut(index)?;
        let delay = entry.record.delay(now);
        let dialect = self.editions.dialect(&entry.record.identity, &server.settings);
        let vocabulary = &self.settings.vocabulary;
        let part = if part == Part::Groups && !dialect.takes_groups(vocabulary) { Part::Plain } else { part };
        let built = packet::build(&entry.record, part, delay, server.settings.max_attributes, vocabulary, dialect);
        let octets = entry.record.report().map_or(0, |report| report.usage.octets().0 as u64);
        let sent = Sent { seq, version: entry.version, part, groups: built.groups, octets, delay };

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
        server.retries_in_flight += usize::from(purpose == Purpose::Retry);
        debug!("sending {} to {}", entry.record, transmit.to);

        let timeout = self.settings.timeout;
        let counts = matches!(purpose, Purpose::Deliver | Purpose::Retry);
        let cap = if entry.parked { PARKED_CAP } else { timeout * BACK_OFF_CAP };
        let wait = jittered(if counts { back_off(timeout, entry.tries + 1, cap) } else { timeout }, &mut self.rng);
        let until = now + wait.min(timeout.mul_f64(1.1));
        if counts && part == Part::Main && !entry.is_overtaken(self.answers) {
            self.health.expect_answer(now);
        }
        if purpose == Purpose::Revive {
            self.postpone_revival(index, now);
        }
        let first = FirstTry { at: now, answers: self.answers };
        self.set_flight(seq, Flight::Out { until, retry_at: now + wait });
        self.queue.update(seq, |entry| {
            entry.first_try.get_or_insert(first);
            entry.last_try = Some(Try { server: index, identifier, purpose, sent, at: now });
        });
        Some(transmit)
    }

    /// Changes an entry's flight, with its timer and its room in the window.
    pub(super) fn set_flight(&mut self, seq: Seq, flight: Flight) {
        let Some(entry) = self.queue.entries.get(&seq) else { return };
        if let Some(deadline) = entry.flight.deadline() {
            self.timers.remove(&(deadline, seq));
        }
        if let (Flight::Out { .. }, Some(last)) = (entry.flight, entry.last_try) {
            let server = &mut self.servers[last.server];
            server.client.time_out(last.identifier);
            server.retries_in_flight -= usize::from(last.purpose == Purpose::Retry);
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
        if entry.answered.is_some()
            || last.server != self.current
            || !matches!(last.purpose, Purpose::Deliver | Purpose::Retry)
        {
            return;
        }
        self.servers[last.server].widen();
        if last.sent.part == Part::Groups {
            return self.lose_groups(last.sent);
        }
        let overtaken = entry.is_overtaken(self.answers);
        let long_enough = entry.first_try.is_some_and(|first| now.since(first.at) >= self.settings.dead_after);
        let refused = overtaken && long_enough && entry.tries + 1 >= TRIES && !entry.parked && self.health.is_trusted();
        if !overtaken {
            self.health.suspect(last.at);
        }
        self.queue.update(seq, |entry| entry.tries = entry.tries.saturating_add(1));
        if refused {
            self.park_or_drop(seq);
        }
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

    fn lose_groups(&mut self, sent: Sent) {
        let Some(entry) = self.queue.entries.get(&sent.seq).filter(|entry| entry.version == sent.version) else {
            return;
        };
        let lost = if entry.stage == Stage::Groups {
            // The next Interim or the Stop brings newer figures, and must not wait for these.
            let rest_is_useless = !self.health.is_trusted() || self.queue.siblings(sent.seq).next().is_some();
            if rest_is_useless { usize::MAX } else { sent.groups }
        } else if !self.health.is_trusted() {
            return;
        } else if entry.tries + 1 < self.settings.final_tries {
            return self.queue.update(sent.seq, |entry| entry.tries += 1);
        } else {
            sent.groups
        };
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
