//! Billing's answer to a record, and how a record leaves the log.

use std::net::SocketAddr;

use radius::client::{BadReply, Reply};
use tracing::{info, warn};
use types::{Octets, Time, Unbilled};

use super::entry::{Entry, Flight, Stage};
use super::packet::Part;
use super::server::{Purpose, Request, Sent};
use super::{Event, Kind, Outbox, Seq};

impl Outbox {
    /// Whether `address` is a server's accounting port.
    pub fn talks_to(&self, address: SocketAddr) -> bool {
        self.server_at(address).is_some()
    }

    pub fn handle_reply(&mut self, from: SocketAddr, socket: u8, datagram: &[u8], now: Time) {
        let Some(index) = self.server_at(from) else { return };
        let server = &mut self.servers[index];
        let Reply { identifier, tag: request, .. } = match server.client.handle_reply(socket, datagram) {
            Ok(reply) => reply,
            Err(cause) => {
                server.counts.bad_replies += 1;
                if cause != BadReply::Unsolicited {
                    warn!("dropped a reply from the billing server {from}: {cause}");
                }
                return;
            }
        };
        let Request::Record(sent) = request else { return self.handle_status_answer(index, now) };
        server.counts.answered += 1;
        server.counts.last_answer = Some(now);
        server.down_since = None;
        server.passed_over[sent.class as usize] = 0;
        self.answers += 1;

        let entry = self.queue.entries.get(&sent.seq).filter(|entry| entry.stage != Stage::Done);
        let is_out = entry.is_some_and(|entry| matches!(entry.flight, Flight::Out { .. }));
        let latest =
            entry.and_then(|entry| entry.last_try).filter(|last| (last.server, last.identifier) == (index, identifier));
        let took = |since: Time| now.since(since).min(self.settings.dead_after);
        match (latest, entry.and_then(|entry| entry.first_try)) {
            (Some(last), _) if is_out => {
                server.window.handle_answer(last.serial, took(last.at), self.settings.timeout, now)
            }
            (Some(last), _) => server.window.handle_late_answer(took(last.at)),
            (None, Some(first)) => server.window.handle_late_answer(took(first.at)),
            (None, None) => {}
        }
        let is_on = entry.is_some_and(|entry| entry.record.bars_all());
        let waits_for_latest = latest.is_none() && entry.is_some_and(|entry| entry.flight != Flight::Idle);
        if waits_for_latest {
            self.confirm(sent);
            self.queue.update(sent.seq, |entry| entry.answered = Some(sent));
        } else if entry.is_some() {
            self.acknowledge(sent);
        }
        self.handle_sign_of_life(
            index,
            latest.is_some_and(|last| is_out && last.purpose == Purpose::Revive),
            is_on,
            now,
        );
        self.follow_ignored_classes();
    }

    pub(super) fn server_at(&self, address: SocketAddr) -> Option<usize> {
        self.servers.iter().position(|server| server.settings.address == address)
    }

    /// Every answered packet of a session confirms the counters that it carried.
    fn confirm(&mut self, sent: Sent) {
        let report = self.queue.entries.get(&sent.seq).and_then(|entry| entry.record.report());
        let Some(report) = report.filter(|report| report.confirmed < sent.octets) else { return };
        let was_pending = Octets::from(if report.is_last { sent.octets - report.confirmed } else { 0 });
        self.pending -= was_pending;
        self.events.push_back(Event::Confirmed { session: report.id, total: sent.octets, was_pending });
        self.queue.rewrite(sent.seq, |entry| {
            if let Some(report) = entry.record.report_mut() {
                report.confirmed = sent.octets;
            }
        });
    }

    pub(super) fn acknowledge(&mut self, sent: Sent) {
        let seq = sent.seq;
        self.confirm(sent);
        self.set_flight(seq, Flight::Idle);
        self.queue.update(seq, |entry| entry.answered = None);
        self.finish_parked_before(seq);

        let Some(entry) = self.queue.entries.get(&seq) else { return };
        self.events.extend(entry.record.report().map(|report| Event::Acknowledged { session: report.id }));
        if entry.parked {
            info!("billing took {}, which was parked", entry.record);
        }
        let crossed = entry.barriers_ahead > 0;
        let has_groups = entry.record.report().is_some_and(|report| !report.groups.is_empty());
        match sent.part {
            _ if entry.version != sent.version => self.queue.rewrite(seq, |entry| {
                entry.forget_tries();
                entry.unpark();
            }),
            Part::Plain => self.queue.update(seq, |entry| {
                entry.forget_tries();
                entry.has_witness = true;
            }),
            Part::Groups => self.pass_groups(seq, sent.groups),
            Part::Main if entry.is_barrier() => self.pass_barrier(seq),
            Part::Main if has_groups => self.leave_log(seq, Stage::Groups, Unbilled::Unreported),
            Part::Main => self.finish(seq),
        }
        if crossed {
            self.note_crossing(seq);
        }
    }

    /// The barrier has closed the rows before it. A Stop still corrects one; a Start or Interim would do harm.
    fn pass_barrier(&mut self, seq: Seq) {
        let Some(barrier) = self.queue.entries.get(&seq) else { return };
        let before = self.queue.entries.range(..seq).filter(|(_, entry)| barrier.record.bars(&entry.record));
        let before: Vec<(Seq, Option<Kind>, bool)> =
            before.map(|(seq, entry)| (*seq, entry.record.kind(), entry.parked)).collect();
        let mut in_the_wake: Vec<(Seq, Time)> = Vec::new();
        for (earlier, kind, parked) in before {
            if let Some(Flight::Out { until, .. }) = self.queue.entries.get(&earlier).map(|entry| entry.flight)
                && !kind.is_some_and(Kind::is_stop)
            {
                in_the_wake.extend(self.queue.siblings(earlier).map(|(later, _)| (later, until)));
            }
            match kind {
                Some(Kind::Stop { .. }) if parked => {}
                Some(Kind::Stop { .. })
                    if self.queue.entries.get(&earlier).is_some_and(Entry::has_other_packet_out) => {}
                Some(Kind::Stop { .. }) => self.stop_waiting(earlier),
                _ => self.finish(earlier),
            }
        }
        // A try that is given up may still be on its way, and must not overtake the rest of its session.
        for (later, until) in in_the_wake {
            if self.queue.entries.get(&later).is_some_and(|entry| entry.stage != Stage::Done) {
                self.set_flight(later, Flight::BackingOff { until });
            }
        }
        self.finish(seq);
    }

    /// A record was answered ahead of its barrier, which gets its tries afresh.
    fn note_crossing(&mut self, seq: Seq) {
        let report = self.queue.entries.get(&seq).and_then(|entry| entry.record.report());
        self.events.extend(report.map(|report| Event::Crossed { session: report.id }));
        for barrier in self.queue.barriers.range(..seq).copied().collect::<Vec<Seq>>() {
            self.queue.update(barrier, |barrier| barrier.tries = 0);
        }
    }

    /// A session's later record says all that its parked ones did.
    pub(super) fn finish_parked_before(&mut self, seq: Seq) {
        let parked = self.queue.siblings(seq).filter(|(other, entry)| *other < seq && entry.parked);
        for earlier in parked.map(|(earlier, _)| earlier).collect::<Vec<Seq>>() {
            self.finish(earlier);
        }
    }

    pub(super) fn finish(&mut self, seq: Seq) {
        self.leave_log(seq, Stage::Done, Unbilled::Unreported);
    }

    /// What is still pending in the record is lost for `reason`.
    pub(super) fn leave_log(&mut self, seq: Seq, stage: Stage, reason: Unbilled) {
        let Some(entry) = self.queue.entries.get(&seq) else { return };
        if let Some(report) = entry.record.report().filter(|_| entry.stage == Stage::Open) {
            self.events.push_back(Event::Left { session: report.id, seq });
            let octets = entry.record.pending();
            self.pending -= octets;
            self.events.extend((octets > Octets(0)).then_some(Event::Lost { reason, octets }));
        }
        self.set_flight(seq, Flight::Idle);
        self.queue.rewrite(seq, |entry| {
            entry.move_on();
            entry.stage = stage;
            entry.parked = false;
            entry.answered = None;
        });
    }
}
