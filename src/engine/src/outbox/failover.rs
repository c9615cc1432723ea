//! Noticing a dead server, probing for a live one, and returning to one of higher priority.
//!
//! Only an answered record shows that a server stores records: it may answer Status-Server while its database is
//! down. So real records are the probes, and Status-Server stands in only when there is nothing to send.

use std::net::SocketAddr;
use std::ops::Bound;
use std::time::Duration;

use radius::client::{self, Transmit, back_off, jittered};
use radius::{Attributes, Code};
use tracing::{info, warn};
use types::Time;

use super::delivery::TRIES;
use super::entry::{Entry, Flight, Stage};
use super::packet::Part;
use super::server::{Purpose, Request, Server};
use super::window::Lane;
use super::{Event, Outbox, OutboxSettings, Seq};

/// A server that dies within this many `revive_period`s of being returned to waits twice as long the next time, up
/// to this many.
const RELAPSE: u32 = 16;

/// The health of the server in use.
#[derive(Debug, Default)]
pub struct Health {
    /// Since when an answer is owed. A record that billing has passed over for others is not owed one.
    silent_since: Option<Time>,
    /// An answer that was owed has not come in time.
    suspect: bool,
    /// Its host says that nothing listens, so the silence is no record's fault.
    refused_at: Option<Time>,
    search: Option<Search>,
}

/// The server in use is dead. In each round, every server is sent the same record.
#[derive(Debug)]
struct Search {
    round: u32,
    turn: usize,
    next_at: Time,
    /// The record of the last round.
    cursor: Seq,
    /// The server in use has never had that record, and so gets it first: its silence may be the others' fault.
    untried: bool,
    /// When a record may jump its barrier, or a barrier its records, and to which server.
    jump: Option<(Time, usize)>,
}

impl Health {
    pub fn is_dead(&self) -> bool {
        self.search.is_some()
    }

    pub fn is_trusted(&self) -> bool {
        !self.suspect && !self.is_dead()
    }

    pub fn is_refused(&self) -> bool {
        self.refused_at.is_some()
    }

    pub fn probe_now(&mut self, now: Time) {
        if let Some(search) = &mut self.search {
            search.next_at = search.next_at.min(now);
        }
    }

    pub fn expect_answer(&mut self, since: Time) {
        self.silent_since.get_or_insert(since);
    }

    pub fn suspect(&mut self, since: Time) {
        self.expect_answer(since);
        self.suspect = true;
    }
}

impl Outbox {
    pub fn server_in_use(&self) -> Option<SocketAddr> {
        self.servers.get(self.current).map(|server| server.settings.address)
    }

    /// Begins with the server that another node was using. Those before it get their turn after `revive_period`.
    pub fn go_on_with(&mut self, server: Option<SocketAddr>, now: Time) {
        self.current = server.and_then(|address| self.server_at(address)).unwrap_or(0);
        for index in 0..self.current {
            self.postpone_revival(index, now);
        }
    }

    /// The server's host answered with "port unreachable".
    pub fn handle_refusal(&mut self, from: SocketAddr, now: Time) {
        if self.server_at(from) == Some(self.current) {
            self.health.suspect(now);
            self.health.refused_at = Some(now);
        }
    }

    pub(super) fn check_silence(&mut self, now: Time) {
        let OutboxSettings { dead_after, revive_period, .. } = self.settings;
        if self.health.is_dead() || self.health.silent_since.is_none_or(|since| now < since + dead_after) {
            return;
        }
        let server = &mut self.servers[self.current];
        let cause = match self.health.refused_at {
            Some(_) => "nothing listens on that port",
            None => "check that it runs, knows this gateway as a client, and has the same secret",
        };
        warn!(
            "the billing server {} has answered nothing for {dead_after:?}: {cause}; records are kept",
            server.settings.address
        );
        let relapsed = server.in_use_since.is_some_and(|since| now < since + dead_after + revive_period * RELAPSE);
        server.relapses = if relapsed { server.relapses + 1 } else { 0 };
        server.status.misleads |= server.in_use_since.is_some_and(|since| server.counts.last_answer < Some(since));
        server.down_since = Some(now);
        server.status.not_before = now;
        self.health.search =
            Some(Search { round: 0, turn: 0, next_at: now, cursor: Seq(0), jump: None, untried: false });
        for seq in self.tried() {
            self.retry_now(seq);
        }
    }

    pub(super) fn failover_deadline(&self) -> Option<Time> {
        let status = self.status_due().map(|(at, _)| at);
        let next = match &self.health.search {
            Some(search) => [search.jump.map(|(at, _)| at), self.has_sendable().then_some(search.next_at)],
            None => [self.health.silent_since.map(|since| since + self.settings.dead_after), None],
        };
        next.into_iter().chain([status]).flatten().min()
    }

    pub(super) fn poll_probe(&mut self, now: Time) -> Option<Transmit> {
        if let Some((_, server)) = self.status_due().filter(|(at, _)| *at <= now) {
            return self.send_status(server, now);
        }
        if let Some((_, server)) = self.health.search.as_mut()?.jump.take_if(|(at, _)| *at <= now) {
            let refused = self.health.refused_at.is_some_and(|at| now < at + self.settings.timeout);
            if let Some((seq, part)) = self.barrier_probe(server).filter(|_| !refused || server != self.current) {
                return self.send(seq, part, server, (Purpose::Probe, Lane::InOrder), now);
            }
        }
        let search = self.health.search.as_ref().filter(|search| search.next_at <= now)?;
        let Search { round, turn, .. } = *search;
        let seq = self.probe_record(search)?;
        let untried = if turn == 0 { self.is_untried(seq) } else { search.untried };
        let mut others = (0..self.servers.len()).filter(|index| *index != self.current);
        let server = turn.checked_sub(untried.into()).and_then(|turn| others.nth(turn)).unwrap_or(self.current);
        let ends_round = turn + 1 >= self.servers.len();
        let part = match self.queue.entries.get(&seq)?.next_part() {
            Part::Groups if round % 4 == 3 => Part::Plain,
            part => part,
        };
        let OutboxSettings { timeout, dead_after, .. } = self.settings;
        // Bad records and those behind them may fill the memory, with the first good one on disk.
        if ends_round && self.health.refused_at.is_none_or(|at| at + dead_after < now) {
            self.queue.look_further();
        }
        let pause = if ends_round { back_off(timeout, round + 1, dead_after / 3) } else { timeout };
        self.health.search = Some(Search {
            round: round.saturating_add(ends_round.into()),
            turn: if ends_round { 0 } else { turn + 1 },
            next_at: now + jittered(pause, &mut self.rng).max(timeout.mul_f64(1.1)),
            cursor: seq,
            untried,
            // Close behind the probe, so that a server which comes back almost always hears the records in order.
            // The server in use has the first go: if billing takes no barriers, a switch would only add another.
            jump: (round % 2 == 1 && (server == self.current || round > 4)).then_some((now + timeout / 4, server)),
        });
        self.send(seq, part, server, (Purpose::Probe, Lane::InOrder), now)
    }

    /// The server of higher priority whose turn it is to be tried with a record.
    pub(super) fn server_to_revive(&self, now: Time) -> Option<usize> {
        self.servers[..self.current].iter().position(|server| server.revive_at <= now)
    }

    pub(super) fn postpone_revival(&mut self, index: usize, now: Time) {
        let server = &mut self.servers[index];
        let period = self.settings.revive_period;
        server.revive_at = now + back_off(period, server.relapses + 1, period * RELAPSE);
        server.status.not_before = server.revive_at + self.settings.timeout;
    }

    pub(super) fn handle_status_answer(&mut self, index: usize, now: Time) {
        if index == self.current {
            self.servers[index].status.misleads |= self.health.is_dead();
        } else if index < self.current && self.servers[index].revive_at <= now {
            self.switch(index, true, now);
        } else if index > self.current {
            self.servers[index].down_since = None;
        }
    }

    /// Server `index` answered a record: the trial that might revive it, or the gateway's own barrier, or another.
    pub(super) fn handle_sign_of_life(&mut self, index: usize, revives: bool, was_barrier: bool, now: Time) {
        if index != self.current {
            if self.health.is_dead() || (revives && index < self.current) {
                self.switch(index, !was_barrier, now);
            }
            return;
        }
        self.servers[index].status.misleads = false;
        if !self.health.is_trusted() {
            self.last_doubt = now;
        }
        if self.health.is_dead() {
            info!("the billing server {} answers again", self.servers[index].settings.address);
            self.resume();
        }
        self.health = Health::default();
    }

    /// With `announce`, sessions are split. That is needless if the server has just taken the gateway's barrier.
    fn switch(&mut self, index: usize, announce: bool, now: Time) {
        let from = self.servers[self.current].settings.address;
        let to = self.servers[index].settings.address;
        info!("switching from the billing server {from} to {to}");
        for passed_over in 0..index {
            self.postpone_revival(passed_over, now);
        }
        for reserve in &mut self.servers[index + 1..] {
            // No record will go there to show that it is back.
            reserve.down_since = reserve.down_since.filter(|_| reserve.can_be_asked());
            reserve.status.not_before = now + self.settings.revive_period;
        }
        self.current = index;
        self.last_doubt = now;
        self.servers[index].in_use_since = Some(now);
        self.health = Health::default();
        self.resume();
        self.events.extend(announce.then_some(Event::Switched));
    }

    /// The backlog starts to drain. Tries that an outage ate are not held against a record.
    fn resume(&mut self) {
        let server = &mut self.servers[self.current];
        server.down_since = None;
        server.window.start_slowly();
        self.queue.look_no_further();
        for seq in self.tried() {
            self.queue
                .update(seq, |entry| entry.tries = entry.tries.min(if entry.parked { u32::MAX } else { TRIES - 2 }));
            self.retry_now(seq);
        }
    }

    fn tried(&self) -> Vec<Seq> {
        self.queue.entries.iter().filter(|(_, entry)| entry.first_try.is_some()).map(|(seq, _)| *seq).collect()
    }

    /// Records take turns, so that bad ones cannot hide a live server. Every third round is the newest one's.
    fn probe_record(&self, search: &Search) -> Option<Seq> {
        let sets = [&self.queue.ready, &self.queue.retries];
        let from = |bound: Bound<Seq>| {
            sets.iter().filter_map(|set| set.range((bound, Bound::Unbounded)).next().copied()).min()
        };
        let newest = self
            .queue
            .ready
            .last()
            .copied()
            .filter(|last| search.turn == 0 && search.round % 3 == 2 && self.is_untried(*last));
        newest
            .or_else(|| {
                from(if search.turn == 0 { Bound::Excluded(search.cursor) } else { Bound::Included(search.cursor) })
            })
            .or_else(|| from(Bound::Unbounded))
    }

    fn is_untried(&self, seq: Seq) -> bool {
        self.queue.entries.get(&seq).is_some_and(|entry| entry.first_try.is_none())
    }

    /// A barrier that only unanswered records hold up, or a record that only an unanswered barrier does. Billing may
    /// refuse both the barrier and what precedes it, so a barrier that has jumped in vain takes turns with what follows.
    ///
    /// Another server gets only a record that has been tried: its answer to a new one would not tell against the server
    /// in use, and each switch brings the next barrier.
    fn barrier_probe(&mut self, server: usize) -> Option<(Seq, Part)> {
        let mut barriers = self.queue.barriers.iter().filter_map(|seq| Some((*seq, self.queue.entries.get(seq)?)));
        let (seq, barrier) = barriers.find(|(_, barrier)| barrier.stage == Stage::Open)?;
        if barrier.waits_for > 0 {
            let not_their_fault = |(earlier, entry): (&Seq, &Entry)| {
                barrier.record.bars(&entry.record)
                    && (entry.is_held()
                        || !entry.saved
                        || self.queue.ready.contains(earlier) && entry.first_try.is_none())
            };
            let may_jump = barrier.is_sendable() && !self.queue.entries.range(..seq).any(not_their_fault);
            if barrier.first_try.is_none() || self.rng.bool() {
                return may_jump.then_some((seq, Part::Main));
            }
        }
        let behind = self.queue.entries.range(seq..).filter(|(_, entry)| {
            entry.is_sendable()
                && (server == self.current || entry.first_try.is_some())
                && !entry.is_barrier()
                && entry.barriers_ahead > 0
                && entry.waits_for == entry.barriers_ahead
        });
        let behind: Vec<(Seq, &Entry)> = behind.map(|(seq, entry)| (*seq, entry)).take(16).collect();
        let (seq, entry) =
            self.rng.choice(behind).filter(|_| barrier.flight != Flight::Idle || barrier.first_try.is_some())?;
        Some((seq, if entry.next_part() == Part::Groups { Part::Plain } else { Part::Main }))
    }

    /// Status-Server goes to a server that might be revived or is marked dead, and once to one that has just died, to
    /// learn whether its answer means anything.
    fn status_due(&self) -> Option<(Time, usize)> {
        let is_wanted = |(index, server): &(usize, &Server)| match self.health.is_dead() {
            true => *index == self.current && self.servers.len() > 1,
            false => *index < self.current || *index > self.current && server.down_since.is_some(),
        };
        let askable = self.servers.iter().enumerate().filter(is_wanted).filter(|(_, server)| server.can_be_asked());
        askable.map(|(index, server)| (server.status.not_before, index)).filter(|(at, _)| *at != Time::NEVER).min()
    }

    /// RFC 5997: it is never retransmitted, so it holds no room in the window.
    fn send_status(&mut self, index: usize, now: Time) -> Option<Transmit> {
        let server = &mut self.servers[index];
        server.status.not_before = if index == self.current {
            Time::NEVER
        } else {
            now + self.settings.revive_period.max(Duration::from_secs(1))
        };
        let request = client::Request {
            code: Code::StatusServer,
            attributes: Attributes::default(),
            password: None,
            tag: Request::Status,
        };
        let (identifier, transmit) = server.client.send(request, None)?;
        server.client.time_out(identifier);
        Some(transmit)
    }
}
