//! Work on many bindings: restart, server switch, shutdown, reload, and a large source's On or Off.
//!
//! It is done a chunk at a time, with commits in between, so that a million sessions need no more memory than a
//! thousand, and commands are answered meanwhile. This says which job is next, and where it stands.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use types::{SourceId, StopReason, Time};

use crate::dhcp::LeaseNews;
use crate::list::ListPlan;
use crate::nas::NasId;
use crate::session::{Binding, Bindings, Origin, Slot, Stop, StopMode};

/// Bindings handled in one turn of the engine.
pub const CHUNK: usize = 2048;

/// Each job has the slot at which it goes on. They are in order of precedence.
#[derive(Default)]
pub struct BulkJobs {
    source_restarts: VecDeque<(SourceRestart, u32)>,
    read_for_reports: Option<u32>,
    sweep: Option<(Job, u32)>,
    review: Option<u32>,
    list: Option<ListPlan>,
    leases: VecDeque<LeaseNews>,
    is_shutting_down: bool,
    is_handing_over: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    RestartSource(SourceRestart),
    /// Each session is read before a cut.
    ReadForReports,
    /// Each session is split, and the new ones stay due until the barrier is raised.
    StopAll(Stop),
    /// At a shutdown without barriers: each session reports and goes on.
    ReportAll,
    StartAll,
    /// Each binding is held against new settings.
    Review,
}

/// A source has started or stopped, so its sessions are over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourceRestart {
    pub source: SourceId,
    /// Which of its NASes, if it has several.
    pub nas: Option<NasId>,
    pub on: bool,
    pub at: Time,
    /// For the sessions that end with their bindings.
    pub mode: StopMode,
    /// The NAS-IP-Address under which billing is told of it, if that closes no other source's sessions.
    pub barrier: Option<Ipv4Addr>,
    /// Sessions that the barrier closes get a Stop all the same.
    pub always_stop: bool,
}

/// What a source's restart does to one of its bindings.
#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    Ends(Stop, StopMode),
    /// Its session stops, and the next starts behind the barrier.
    Splits(Stop, StopMode),
    Stays,
}

impl BulkJobs {
    /// The job to do a chunk of, and from which slot. Follow it with [`advance`](Self::advance).
    pub fn next(&self) -> Option<(Job, u32)> {
        let restart = self.source_restarts.front().map(|(restart, from)| (Job::RestartSource(*restart), *from));
        let reading = self.read_for_reports.map(|from| (Job::ReadForReports, from));
        restart.or(reading).or(self.sweep).or(self.review.map(|from| (Job::Review, from)))
    }

    /// `next` is `None` when the job is done. Sessions that it has held back are then started.
    pub fn advance(&mut self, job: Job, next: Option<u32>) {
        match job {
            Job::RestartSource(restart) => {
                self.source_restarts.pop_front();
                if let Some(next) = next {
                    self.source_restarts.push_front((restart, next));
                } else if matches!(self.sweep, None | Some((Job::StartAll, _))) {
                    self.start_all();
                }
            }
            Job::ReadForReports => self.read_for_reports = next,
            Job::Review => self.review = next,
            Job::StopAll(_) if next.is_none() => {
                self.sweep = None;
                self.start_all();
            }
            Job::StopAll(_) | Job::ReportAll | Job::StartAll => self.sweep = next.map(|next| (job, next)),
        }
    }

    pub fn restart_source(&mut self, restart: SourceRestart) {
        self.source_restarts.push_back((restart, 0));
    }

    pub fn read_for_reports(&mut self) {
        self.read_for_reports.get_or_insert(0);
    }

    pub fn split_all(&mut self, stop: Stop) {
        if !self.is_shutting_down {
            self.sweep = Some((Job::StopAll(stop), 0));
        }
    }

    pub fn start_all(&mut self) {
        if !self.is_shutting_down {
            self.sweep = Some((Job::StartAll, 0));
        }
    }

    pub fn review_all(&mut self) {
        self.review = Some(0);
    }

    /// A list comes after the jobs. Take it out to apply a chunk, and put it back if more is left.
    pub fn apply_list(&mut self, plan: ListPlan) {
        self.list = Some(plan);
    }

    pub fn take_list(&mut self) -> Option<ListPlan> {
        self.list.take()
    }

    /// Leases come after a list, which may name their clients. The next start reads those that a shutdown drops.
    pub fn add_leases(&mut self, news: Vec<LeaseNews>) {
        match self.leases.len() {
            _ if self.is_shutting_down => {}
            0 => self.leases = news.into(),
            _ => self.leases.extend(news),
        }
    }

    pub fn take_leases(&mut self, most: usize) -> Vec<LeaseNews> {
        if self.leases.len() <= most {
            return std::mem::take(&mut self.leases).into();
        }
        self.leases.drain(..most).collect()
    }

    pub fn has_leases(&self) -> bool {
        !self.leases.is_empty()
    }

    /// Drops every job but the sources' restarts, which have been acted on in part.
    pub fn shut_down(&mut self, with_barriers: bool, now: Time) {
        let job = if with_barriers { Job::StopAll(Stop::new(StopReason::AdminReset, now)) } else { Job::ReportAll };
        let source_restarts = std::mem::take(&mut self.source_restarts);
        *self = Self { source_restarts, sweep: Some((job, 0)), is_shutting_down: true, ..Self::default() };
    }

    pub fn hand_over(&mut self) {
        self.is_handing_over = true;
    }

    pub fn is_busy(&self) -> bool {
        self.next().is_some() || self.list.is_some() || self.has_leases()
    }

    pub fn is_applying_list(&self) -> bool {
        self.list.is_some()
    }

    pub fn is_restarting_source(&self) -> bool {
        !self.source_restarts.is_empty()
    }

    pub fn is_shutting_down(&self) -> bool {
        self.is_shutting_down
    }

    /// No flows come any longer, so nobody can be told to be idle.
    pub fn holds_timers(&self) -> bool {
        self.is_shutting_down || self.is_handing_over
    }

    /// A Start must not pass a barrier that is about to be raised.
    pub fn holds_starts(&self) -> bool {
        self.is_shutting_down || self.is_restarting_source() || matches!(self.sweep, Some((Job::StopAll(_), _)))
    }
}

impl Job {
    /// The slots of its next chunk, which need not be in use, and where the chunk after that begins.
    pub fn chunk(self, from: u32, bindings: &Bindings) -> (Vec<Slot>, Option<u32>) {
        if let Self::RestartSource(restart) = self {
            let mut own = bindings.by_source(restart.source, from);
            let slots = own.by_ref().take(CHUNK).collect();
            return (slots, own.next().map(|next| next.0));
        }
        let next = from.saturating_add(CHUNK as u32);
        ((from..next.min(bindings.end())).map(Slot).collect(), (next < bindings.end()).then_some(next))
    }
}

impl SourceRestart {
    /// The source's own bindings end. Those of the list, leases and operators stay, and so do any that began afterwards.
    pub fn fate(&self, binding: &Binding, now: Time) -> Fate {
        let is_silent = self.barrier == Some(binding.identity().ip) && !self.always_stop;
        // Acct-Delay-Time is in whole seconds.
        let began_before = binding.since <= self.at + Duration::from_secs(1);
        let mode = if is_silent && began_before { StopMode::Silent } else { StopMode::AtOnce };
        if self.nas.is_some() && !(began_before && binding.nas().map(|own| own.nas) == self.nas) {
            Fate::Stays
        } else if began_before && matches!(binding.origin, Origin::Nas | Origin::FirstFlow) {
            let awaits_flows = mode == StopMode::AtOnce && binding.takes_flows();
            Fate::Ends(Stop::new(StopReason::SourceOnOff, self.at), if awaits_flows { self.mode } else { mode })
        } else if binding.has_session() {
            Fate::Splits(Stop::new(StopReason::SourceOnOff, now), mode)
        } else {
            Fate::Stays
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at;

    const RESTART: SourceRestart = SourceRestart {
        source: SourceId(0),
        nas: None,
        on: true,
        at: Time::ZERO,
        mode: StopMode::AtOnce,
        barrier: None,
        always_stop: true,
    };

    /// Each job in the order in which it is done, with whether Starts were held meanwhile. Each takes two chunks.
    fn run(jobs: &mut BulkJobs) -> Vec<(Job, bool)> {
        let mut done = Vec::new();
        while let Some((job, from)) = jobs.next() {
            if from > 0 {
                done.push((job, jobs.holds_starts()));
            }
            jobs.advance(job, (from == 0).then_some(1));
        }
        done
    }

    #[test]
    fn starts_are_held_until_everything_has_stopped_and_are_then_made() {
        let mut jobs = BulkJobs::default();
        let stop = Stop::new(StopReason::Suspended, at(0));
        jobs.review_all();
        jobs.split_all(stop);
        jobs.restart_source(RESTART);
        let expected = [
            (Job::RestartSource(RESTART), true),
            (Job::StopAll(stop), true),
            (Job::StartAll, false),
            (Job::Review, false),
        ];
        assert_eq!(run(&mut jobs), expected);
    }

    #[test]
    fn a_shutdown_finishes_a_sources_restart_drops_the_rest_and_starts_nothing() {
        let mut jobs = BulkJobs::default();
        jobs.review_all();
        jobs.restart_source(RESTART);
        jobs.shut_down(false, at(0));
        jobs.split_all(Stop::new(StopReason::Suspended, at(0)));
        assert_eq!(run(&mut jobs), [(Job::RestartSource(RESTART), true), (Job::ReportAll, true)]);
    }
}
