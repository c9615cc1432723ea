//! Work on many bindings at once: restart, server switch, shutdown, reload, and a source's On or Off.
//!
//! What concerns all bindings is done a chunk at a time, with commits in between, so that a million sessions need
//! no more memory than a thousand and commands are answered meanwhile.

use std::time::Duration;

use analytics::report::Event;
use tracing::info;
use types::{SourceId, StopReason, Time};

use super::Engine;
use super::binding::{Origin, State, Stop};
use super::life::Manner;
use super::list::ListPlan;
use super::table::Slot;

/// Bindings handled in one turn of the engine.
pub const CHUNK: usize = 2048;

#[derive(Default)]
pub struct Chores {
    sweep: Option<(Sweep, u32)>,
    /// The next slot to hold against new settings.
    review: Option<u32>,
    /// The next slot to read for the reports, before a cut.
    cut: Option<u32>,
    pub list: Option<ListPlan>,
    shutting_down: bool,
    handing_over: bool,
}

#[derive(Clone, Copy, Debug)]
enum Sweep {
    /// Each session rolls over, and the new ones stay due until the barrier is raised.
    Stopping(Stop),
    /// At shutdown without barriers: each session reports and goes on.
    Reporting,
    Starting,
}

impl Chores {
    pub fn roll_over_all(&mut self, stop: Stop) {
        if !self.shutting_down {
            self.sweep = Some((Sweep::Stopping(stop), 0));
        }
    }

    pub fn start_all(&mut self) {
        self.sweep = Some((Sweep::Starting, 0));
    }

    pub fn review_all(&mut self) {
        self.review = Some(0);
    }

    pub fn is_busy(&self) -> bool {
        self.sweep.is_some() || self.cut.is_some() || self.review.is_some() || self.list.is_some()
    }

    pub fn is_shutting_down(&self) -> bool {
        self.shutting_down
    }

    /// No flows come any longer, so nobody can be told to be idle.
    pub fn holds_timers(&self) -> bool {
        self.shutting_down || self.handing_over
    }

    pub fn lets_sessions_start(&self) -> bool {
        !self.shutting_down && !matches!(self.sweep, Some((Sweep::Stopping(_), _)))
    }
}

impl Engine {
    /// Whether a restart, a switch, a reload or a shutdown is still being worked through.
    pub fn has_chores(&self) -> bool {
        self.chores.is_busy()
    }

    pub fn is_applying_list(&self) -> bool {
        self.chores.list.is_some()
    }

    /// Begins to record the last Stops and Off, or with `on_off = false` the last Interims. Stop the flows first.
    pub fn shut_down(&mut self) {
        let sweep = match self.settings.accounting.on_off {
            true => Sweep::Stopping(Stop::new(StopReason::AdminReset, self.now.time)),
            false => Sweep::Reporting,
        };
        self.chores = Chores { sweep: Some((sweep, 0)), shutting_down: true, ..Chores::default() };
        self.draining.next_round = self.now.time;
    }

    /// The flows from now on are for the next node, and so are the sessions' timers.
    pub fn hand_over(&mut self) {
        self.chores.handing_over = true;
    }

    pub(super) fn do_chores(&mut self) {
        let cut_is_due = !self.chores.shutting_down && self.cut_deadline().is_some_and(|due| due <= self.now.time);
        if let Some(from) = self.chores.cut.or(cut_is_due.then_some(0)) {
            self.chores.cut = self.for_chunk(from, Self::log_reading);
            if self.chores.cut.is_none() {
                self.log_cut();
            }
        } else if let Some((sweep, from)) = self.chores.sweep {
            let next = self.for_chunk(from, |engine, slot| engine.sweep(sweep, slot));
            self.chores.sweep = next.map(|next| (sweep, next));
            if let (None, Sweep::Stopping(_)) = (next, sweep) {
                self.raise_barrier(None, !self.chores.shutting_down);
                self.chores.sweep = (!self.chores.shutting_down).then_some((Sweep::Starting, 0));
            }
            if next.is_none() && self.chores.shutting_down {
                self.log_slices();
                self.log(|_| Event::ShutDown);
            }
        } else if let Some(from) = self.chores.review {
            self.chores.review = self.for_chunk(from, Self::review);
        } else if let Some(plan) = self.chores.list.take() {
            self.chores.list = self.apply_some_of(plan);
        }
    }

    /// A source has started or stopped, so its sessions are over. Returns how many there were.
    ///
    /// It is done in one go, because the source's next Start may follow at once and must come after the barrier.
    pub(super) fn restart_source(&mut self, source: SourceId, on: bool, at: Time, manner: Manner) -> usize {
        let ip = self.sources.nas(Some(source)).ip;
        let shared = ip == self.settings.nas_ip
            || self.sources.configured().any(|(id, other, _)| id != source && other.nas.ip == ip)
            || self
                .table
                .iter()
                .any(|(_, other)| other.source != Some(source) && other.has_session() && other.session.nas.ip == ip);
        let passed_on = !shared && self.settings.accounting.on_off;
        let own =
            self.table.iter().filter(|(_, binding)| binding.source == Some(source) && binding.state != State::Closing);
        let own: Vec<Slot> = own.map(|(slot, _)| slot).collect();
        let (stop, mut sessions, mut again) = (Stop::new(StopReason::SourceOnOff, at), 0, Vec::new());
        for slot in own {
            let binding = &self.table[slot];
            let closed_by_barrier = passed_on && binding.session.nas.ip == ip;
            let silent = (closed_by_barrier && !self.settings.accounting.source_session_stop).then_some(Manner::Silent);
            let has_own_counters = binding.nas_session().is_some_and(|nas| nas.reading.is_some());
            // Acct-Delay-Time is in whole seconds.
            let began_afterwards = binding.since > at + Duration::from_secs(1);
            sessions += usize::from(binding.has_session());
            if matches!(binding.origin, Origin::Nas | Origin::FirstFlow) && !began_afterwards {
                self.end(slot, stop, silent.unwrap_or(if has_own_counters { Manner::AtOnce } else { manner }));
            } else if binding.has_session() {
                let manner = silent.filter(|_| !began_afterwards).unwrap_or(Manner::AtOnce);
                self.stop(slot, Stop { at: self.now.time, ..stop }, manner);
                again.push(slot);
            }
        }
        if passed_on {
            self.raise_barrier(Some(source), on);
        }
        again.into_iter().for_each(|slot| self.open(slot, self.now.time));
        self.sources.get_mut(source).into_iter().for_each(|source| source.last_restart = Some((at, on)));
        info!(
            "the source {} is {}: {sessions} sessions stopped",
            self.sources.name(source),
            if on { "on" } else { "off" }
        );
        sessions
    }

    /// Returns the slot at which the next chunk begins.
    fn for_chunk(&mut self, from: u32, mut work: impl FnMut(&mut Self, Slot)) -> Option<u32> {
        let next = from.saturating_add(CHUNK as u32);
        for slot in (from..next.min(self.table.end())).map(Slot) {
            self.warm_from(slot);
            if self.table.get(slot).is_some() {
                work(self, slot);
            }
        }
        (next < self.table.end()).then_some(next)
    }

    fn sweep(&mut self, sweep: Sweep, slot: Slot) {
        if self.chores.shutting_down {
            self.settle_and_wake(slot);
            if self.table[slot].state == State::Due && !self.table[slot].session.usage.is_zero() {
                self.announce(slot);
            }
        }
        let binding = &self.table[slot];
        match (sweep, binding.state) {
            (_, State::Closing) if self.chores.shutting_down => self.release_stop(slot),
            (Sweep::Stopping(stop), State::Active) => {
                self.stop(slot, stop, Manner::AtOnce);
                // It has had its room in the outbox, so the backlog's limit does not cost it the next session.
                self.prepare_session(slot, State::Due);
            }
            (Sweep::Reporting, State::Active) => self.send_interim(slot),
            (Sweep::Starting, State::Active) if binding.session.nas.billed != self.settings.has_billing() => {
                self.roll_over(slot, StopReason::Suspended);
            }
            (Sweep::Starting, State::Due) => {
                if binding.session.usage.is_zero() && binding.session.nas != *self.sources.nas(binding.source) {
                    self.prepare_session(slot, State::Due);
                }
                let now = self.now.time;
                self.table.change(slot, |binding| binding.session.started = now);
                self.announce(slot);
                self.schedule(slot);
            }
            _ => {}
        }
    }

    /// Holds a binding against the settings as they are now.
    fn review(&mut self, slot: Slot) {
        if self.table[slot].state == State::Closing {
            return;
        }
        self.take_addresses(slot);
        if self.held_prefixes(slot).iter().any(|prefix| self.is_metered(*prefix)) {
            self.review_groups(slot);
            self.schedule(slot);
        } else {
            self.end(slot, Stop::new(StopReason::AdminReset, self.now.time), Manner::AtOnce);
        }
    }
}
