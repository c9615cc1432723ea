//! The engine's state, its inputs and its outputs.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use radius::Code;
use tracing::warn;
use types::{Networks, Now, Octets, SessionIds, SourceId, StopReason, Time, Unbilled};

use super::access::Access;
use super::answers::{Answer, Answers, Port};
use super::binding::{NO_RECORD, Stop};
use super::chores::Chores;
use super::deadlines::Deadlines;
use super::journal::{Head, Journal, Memory};
use super::sources::Sources;
use super::table::Table;
use super::traffic::Surveying;
use super::usage::Draining;
use super::{FirstFlow, Settings};
use crate::meter::{Classifier, Meters, RuleSet};
use crate::outbox::{Event, Outbox, Transmit};

/// How often the engine looks for first flows and for flows that need its attention.
const TICK: Duration = Duration::from_millis(100);

pub struct Engine {
    pub(super) settings: Settings,
    /// The time of the input that is being handled.
    pub(super) now: Now,
    pub(super) meters: Meters,
    pub(super) classifier: Arc<Classifier>,
    pub(super) sources: Sources,
    pub(super) table: Table,
    pub(super) ids: SessionIds,
    pub(super) outbox: Outbox,
    pub(super) access: Access,
    pub(super) answers: Answers,
    pub(super) deadlines: Deadlines,
    pub(super) chores: Chores,
    pub(super) draining: Draining,
    pub(super) surveying: Surveying,
    pub(super) head: Head,
    pub(super) memory: Memory,
    pub(super) journal: Journal,
    pub(super) diary: super::explain::Diary,
    pub(super) next_tick: Time,
}

impl Engine {
    pub fn meters(&self) -> Meters {
        self.meters.clone()
    }

    pub fn classifier(&self) -> Arc<Classifier> {
        self.classifier.clone()
    }

    pub fn source_id(&self, name: &str) -> Option<SourceId> {
        self.sources.named(name)
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn now(&self) -> Now {
        self.now
    }

    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    /// Acts on the outbox, and then on what follows from that.
    pub fn with_outbox<T>(&mut self, act: impl FnOnce(&mut Outbox, Now) -> T) -> T {
        let result = act(&mut self.outbox, self.now);
        self.follow_outbox();
        result
    }

    /// Sets the clock, and takes in the flows that may bear on what comes next. Call it before any other input.
    pub fn advance(&mut self, now: Now) {
        self.now = Now { time: now.time.max(self.now.time), ..now };
        self.take_urgent_usage();
    }

    /// Does a bounded share of whatever is due.
    pub fn handle_timeout(&mut self) {
        let now = self.now.time;
        if self.next_tick <= now {
            self.next_tick = now + TICK;
            self.meters.lock().tidy(now);
            self.forget_old();
            self.answers.expire(now);
        }
        self.drain_meters();
        self.outbox.handle_timeout(now);
        self.follow_outbox();
        self.time_out_authorizations();
        if self.has_room_for_work() {
            self.do_chores();
            if !self.chores.holds_timers() {
                self.meet_deadlines();
            }
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) or a poll next has something to do, if no flow comes.
    pub fn poll_timeout(&self) -> Option<Time> {
        let work = [
            self.chores.is_busy().then_some(self.now.time),
            self.deadlines.next().filter(|_| !self.chores.holds_timers()),
            self.cut_deadline().filter(|_| !self.chores.is_shutting_down()),
        ];
        let others =
            [self.drain_deadline(), self.commit_deadline(), self.outbox.poll_timeout(), self.access.poll_timeout()];
        work.into_iter().filter(|_| self.has_room_for_work()).chain(others).flatten().min()
    }

    /// When to look at the meters at the latest, since receive threads wake nobody.
    pub fn next_tick(&self) -> Time {
        self.next_tick
    }

    /// A request for a billing server.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.poll_access_request().or_else(|| self.outbox.poll_transmit(self.now.time))
    }

    /// A datagram on a socket that [`poll_transmit`](Self::poll_transmit) named.
    pub fn handle_reply(&mut self, from: SocketAddr, socket: u8, datagram: &[u8]) {
        // A server may take both kinds of request on one port.
        let is_access_reply =
            datagram.first().is_some_and(|code| *code != Code::AccountingResponse as u8) && self.access.talks_to(from);
        if self.outbox.talks_to(from) && !is_access_reply {
            self.with_outbox(|outbox, now| outbox.handle_reply(from, socket, datagram, now.time));
        } else {
            self.handle_access_reply(from, socket, datagram);
        }
    }

    /// The host at `from` said that nothing listens there.
    pub fn handle_refusal(&mut self, from: SocketAddr) {
        self.outbox.handle_refusal(from, self.now.time);
    }

    /// A datagram from a NAS or a CoA client. `local` is the address that it was sent to, and that answers.
    pub fn handle_request(&mut self, port: Port, from: SocketAddr, local: Option<IpAddr>, datagram: &[u8]) {
        let answer = match port {
            _ if self.answers.is_full() || self.chores.is_shutting_down() => None,
            Port::Nas => self.handle_nas_request(from, datagram),
            Port::Coa => self.handle_coa_request(from, datagram),
        };
        if let Some(packet) = answer {
            let commit = self.commit_soon();
            self.answers.push(commit, Answer { port, to: from, local, packet });
        }
    }

    /// An answer whose request is committed.
    pub fn poll_answer(&mut self) -> Option<Answer> {
        self.answers.poll(self.journal.committed)
    }

    /// No session stops because of it, unless its network is gone or billing comes or goes.
    pub fn reconfigure(&mut self, settings: Settings) {
        let before = std::mem::replace(&mut self.settings, settings);
        let after = &self.settings;
        self.outbox.reconfigure(after.outbox.clone());
        self.sources.reconfigure(after, self.outbox.editions().present(), self.now.time);
        self.warn_of_removed_sources();
        self.access.reconfigure(&after.outbox.servers, self.now.time);
        self.journal.sources_changed = true;
        self.draining.next_round = self.draining.next_round.min(self.now.time + after.commit_interval);
        let billing_changed = before.has_billing() != after.has_billing();
        if (&before.networks, &before.rating_groups) != (&after.networks, &after.rating_groups) {
            self.classifier = classifier(after);
        }
        if (&before.networks, &before.rating_groups, before.accounting, before.traffic.by_package)
            != (&after.networks, &after.rating_groups, after.accounting, after.traffic.by_package)
        {
            self.chores.review_all();
        }
        self.configure_meters();
        self.configure_survey();
        self.plan_cut();
        if billing_changed {
            self.chores.roll_over_all(Stop::new(StopReason::Suspended, self.now.time));
        }
        self.follow_outbox();
    }

    pub(super) fn configure_meters(&self) {
        let groups = &self.settings.rating_groups;
        let first_flow = match self.settings.on_first_flow {
            FirstFlow::Ignore => None,
            FirstFlow::Start => Some(groups.are_on() && groups.default),
            FirstFlow::Authorize => Some(groups.are_on()),
        };
        self.meters.lock().configure(self.settings.limits.meters, first_flow);
    }

    /// Work that makes records waits while the store is behind, so that memory stays bounded.
    fn has_room_for_work(&self) -> bool {
        self.outbox.unwritten() < super::chores::CHUNK
            && self.table.unsaved() < 16 * super::chores::CHUNK
            && self.journal.events.len() < 4 * super::journal::MANY_BYTES
    }

    pub(super) fn follow_outbox(&mut self) {
        while let Some(event) = self.outbox.poll_event() {
            match event {
                Event::Acknowledged { session } => {
                    self.diary.note_acknowledged(self.table.by_session(session), session, self.now.time)
                }
                Event::Confirmed { session, total, growth } => {
                    self.head.books.acknowledge(growth);
                    if let Some(slot) = self.table.by_session(session) {
                        self.table.count(slot).session.confirmed = total;
                    }
                }
                Event::Gone { session, seq, unconfirmed, by_operator } => match self.table.by_session(session) {
                    // Its counters are cumulative, so its next record carries those octets again.
                    Some(slot) if self.table[slot].session.waiting == seq => {
                        self.table.count(slot).session.waiting = NO_RECORD
                    }
                    Some(_) => {}
                    None if unconfirmed == Octets(0) => {}
                    None => self
                        .head
                        .books
                        .write_off(if by_operator { Unbilled::Dropped } else { Unbilled::Unreported }, unconfirmed),
                },
                Event::StopSettled { seq } => {
                    self.access.stop_settled(seq, self.settings.accounting.auth_sync_delay, self.now.time)
                }
                Event::Switched if self.settings.accounting.on_off => {
                    self.chores.roll_over_all(Stop::new(StopReason::Suspended, self.now.time));
                }
                Event::Switched => {}
                Event::Crossed { session } => {
                    if let Some(slot) = self.table.by_session(session).filter(|slot| self.table[*slot].has_session()) {
                        warn!(
                            "billing answered session {session} ahead of an unanswered Accounting-On; it starts anew"
                        );
                        self.roll_over(slot, StopReason::Suspended);
                    }
                }
            }
        }
    }
}

pub(super) fn classifier(settings: &Settings) -> Arc<Classifier> {
    let groups = &settings.rating_groups;
    Arc::new(Classifier {
        networks: Networks::new(&settings.networks),
        meter_size: settings.meter_size,
        group_count: if groups.are_on() { groups.count } else { 0 },
        rules: RuleSet::new(&groups.rules),
    })
}
