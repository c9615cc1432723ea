//! The boundaries of billing periods and of quotas' periods: when they come, and until when they take late flows.
//!
//! A boundary is open from its instant until `late_flow_wait` later. Meanwhile the meters and the sessions keep apart
//! what has passed after it. It is then closed slot by slot, and whatever comes later belongs to the next period.

use std::collections::VecDeque;
use std::iter::successors;
use std::ops::Range;
use std::time::Duration;

use analytics::report;
use format::{periods as stored, storable_enum, storable_struct};
use smallvec::SmallVec;
use types::{Now, Stamp, Time};

use crate::plans::Plans;
use crate::session::Slot;
use crate::settings::{BoundaryRecords, Settings};

/// With more, the oldest closes before its time. With twice as many, the present period goes on.
const MAX_OPEN: usize = 32;
/// Each makes its records for every session, so after a longer absence those in between are left out.
const MAX_MISSED: usize = 16;
/// A clock that is set back by no more leaves the present period open, since the one before it must not change.
const SMALL_STEP_BACK: u32 = 86_400;
/// A boundary that turns out to have passed so long before the last look has been stepped over.
const LEAST_STEP: Duration = Duration::from_secs(2);
/// The two clocks are not read at one instant.
const READING_ERROR_MILLIS: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Boundary {
    pub at: Time,
    /// What the wall clock read there, for the earlier period and for the later. They differ if it was set back.
    pub ends: Stamp,
    pub begins: Stamp,
    /// As the settings were then.
    pub records: BoundaryRecords,
}

/// Those that are open for one session, oldest first.
pub type OpenBoundaries = SmallVec<[Boundary; 2]>;

#[derive(Clone, Debug, Default)]
pub struct Periods {
    open: VecDeque<Boundary>,
    /// The slots below this have closed the first of those.
    closed_slots: u32,
    last_closed: Time,
    /// When the latest period began, and the latest second that it has seen.
    since: Stamp,
    present: Stamp,
    /// The first and the last boundary that the clock was last set forward over.
    stepped_over: Option<Range<Stamp>>,
}

/// Every boundary that the settings and the subscribers' billing days bring.
#[derive(Clone, Copy)]
pub struct Schedule<'a> {
    pub settings: &'a Settings,
    pub plans: &'a Plans,
}

/// The next boundary, which is worked out anew whenever the schedule changes.
#[derive(Clone, Copy, Debug)]
pub struct Upcoming {
    stamp: Stamp,
    /// The meters know it by this.
    pub at: Time,
    /// When the clock was last looked at.
    looked: Time,
}

impl Upcoming {
    fn follow(&mut self, now: Now) {
        let at = now.time_of(self.stamp);
        if at.millis().abs_diff(self.at.millis()) > READING_ERROR_MILLIS {
            self.at = at;
        }
    }
}

impl Schedule<'_> {
    /// The last boundary up to `instant`, and the next.
    pub fn around(self, instant: Stamp) -> (Stamp, Stamp) {
        let billing = &self.settings.billing_periods;
        let days = self.plans.billing_days().map(Some).chain([None]);
        let of_quotas = self.settings.quotas.iter().map(|quota| quota.period.around(billing, None, instant));
        let all = days.map(|day| billing.around(day, instant)).chain(of_quotas);
        all.fold((Stamp(0), Stamp(u32::MAX)), |(last, next), (start, end)| (last.max(start), next.min(end)))
    }
}

impl Periods {
    pub fn beginning(present: Stamp) -> Self {
        Self { present, ..Self::default() }
    }

    /// Call it at a start, with the last commit for `now`, and whenever the schedule changes.
    pub fn plan(&mut self, schedule: Schedule<'_>, now: Now) -> Upcoming {
        let (last, next) = schedule.around(self.present);
        self.since = self.since.max(last);
        Upcoming { stamp: next, at: now.time_of(next), looked: now.time }
    }

    /// Opens the next boundary that the clock has reached, if there is one.
    pub fn advance(&mut self, upcoming: &mut Upcoming, schedule: Schedule<'_>, now: Now) -> Option<Boundary> {
        let stamp = now.stamp(now.time);
        upcoming.follow(now);
        let boundary = if self.open.len() >= 2 * MAX_OPEN {
            None
        } else if upcoming.at <= now.time {
            Some(self.reach(upcoming, schedule, now))
        } else if self.is_wrongly_ahead_of(stamp) {
            let ends = Stamp(self.present.0.saturating_add(1));
            (self.since, upcoming.stamp) = schedule.around(stamp);
            self.present = stamp;
            self.stepped_over = None;
            Some(self.open_at(now.time, ends, stamp, schedule))
        } else {
            self.present = self.present.max(stamp.min(upcoming.stamp.second_before()));
            None
        };
        if boundary.is_none() {
            upcoming.looked = now.time;
        }
        boundary
    }

    /// An instant in the latest period.
    pub fn present(&self) -> Stamp {
        self.present
    }

    /// The last boundary that is closed for a session.
    pub fn closed_until(&self, slot: Slot) -> Time {
        self.open.front().filter(|_| slot.0 < self.closed_slots).map_or(self.last_closed, |closing| closing.at)
    }

    /// Whether a period was cut short by a step of the clock that may yet be undone.
    pub fn was_stepped_out_of(&self, start: Stamp, end: Stamp) -> bool {
        self.stepped_over.as_ref().is_some_and(|over| start < over.start && (over.start..=over.end).contains(&end))
    }

    pub fn open(&self) -> impl Iterator<Item = &Boundary> + Clone {
        self.open.iter()
    }

    pub fn open_for(&self, slot: Slot) -> OpenBoundaries {
        self.open.iter().skip(usize::from(slot.0 < self.closed_slots)).copied().collect()
    }

    /// Those that are open for usage which is in no session yet.
    pub fn open_for_newcomers(&self) -> OpenBoundaries {
        self.open_for(Slot(0))
    }

    /// For usage of a session at `time`: the open boundary that it passed after, and an instant in its periods.
    #[inline]
    pub fn place(&self, slot: Slot, time: Time) -> (Option<Time>, Stamp) {
        if self.open.is_empty() {
            return (None, self.present);
        }
        let open = self.open_for(slot);
        let passed = open.partition_point(|boundary| boundary.at <= time);
        (open[..passed].last().map(|last| last.at), self.date_before(open.get(passed)))
    }

    /// An instant in the periods that last until `boundary`, or in the latest.
    pub fn date_before(&self, boundary: Option<&Boundary>) -> Stamp {
        boundary.map_or(self.present, |boundary| boundary.ends.second_before())
    }

    /// When the oldest boundary is to be closed.
    pub fn closing_time(&self, late_flow_wait: Duration) -> Option<Time> {
        let is_urgent = self.open.len() > MAX_OPEN || self.closed_slots > 0;
        self.open.front().map(|first| if is_urgent { first.at } else { first.at + late_flow_wait })
    }

    pub fn next_to_close(&self) -> Slot {
        Slot(self.closed_slots)
    }

    pub fn close_next_slot(&mut self) {
        self.closed_slots += 1;
    }

    /// Every slot has closed the oldest boundary.
    pub fn finish_closing(&mut self) -> Option<Boundary> {
        let closed = self.open.pop_front()?;
        self.closed_slots = 0;
        self.last_closed = closed.at;
        Some(closed)
    }

    /// Of boundaries that the clock has been stepped over, or of very many that have passed unseen, only the first and
    /// those that still take late flows are opened.
    fn reach(&mut self, upcoming: &mut Upcoming, schedule: Schedule<'_>, now: Now) -> Boundary {
        let Upcoming { stamp, at, looked } = *upcoming;
        let is_stepped_over = at + LEAST_STEP < looked;
        let wait = if is_stepped_over { Duration::ZERO } else { schedule.settings.accounting.late_flow_wait };
        let (resumes, _) = schedule.around(now.stamp(now.time - wait));
        if is_stepped_over && self.stepped_over.as_ref().is_none_or(|over| over.end != stamp) {
            self.stepped_over = Some(stamp..resumes);
        }
        let after = |boundary: Stamp| schedule.around(boundary).1;
        let next = after(stamp);
        let mut missed = successors(Some(next), |last| Some(after(*last))).take_while(|own| *own < resumes);
        let skips = is_stepped_over || missed.nth(MAX_MISSED).is_some();
        upcoming.stamp = if skips { next.max(resumes) } else { next };
        self.since = stamp;
        self.present = stamp;
        self.open_at(if is_stepped_over { now.time } else { at }, stamp, stamp, schedule)
    }

    fn is_wrongly_ahead_of(&self, stamp: Stamp) -> bool {
        let was_skipped = self.stepped_over.as_ref().is_some_and(|over| !over.is_empty() && stamp < over.end);
        was_skipped || stamp.0.saturating_add(SMALL_STEP_BACK) < self.since.0
    }

    fn open_at(&mut self, at: Time, ends: Stamp, begins: Stamp, schedule: Schedule<'_>) -> Boundary {
        let last = self.open.back().map_or(self.last_closed, |last| last.at);
        let at = at.max(last + Duration::from_millis(1));
        let boundary = Boundary { at, ends, begins, records: schedule.settings.boundary_records };
        self.open.push_back(boundary);
        boundary
    }
}

impl From<Boundary> for report::Boundary {
    fn from(Boundary { at, ends, begins, .. }: Boundary) -> Self {
        Self { at, ends, begins }
    }
}

storable_struct!(Periods => stored::Periods { open, closed_slots, last_closed, since, present, stepped_over });
storable_struct!(Boundary => stored::Boundary { at, ends, begins, records });
storable_enum!(BoundaryRecords => stored::BoundaryRecords { None, Interim, Split });

#[cfg(test)]
mod tests {
    use analytics::report::Period;

    use super::*;
    use crate::testing::{at, now, settings};

    /// With periods of 100 s, in which the tests' beginning is a boundary.
    struct Clock {
        settings: Settings,
        periods: Periods,
        upcoming: Upcoming,
    }

    impl Clock {
        fn new() -> Self {
            let mut settings = settings();
            settings.billing_periods.length = Period::PartOfDay(Duration::from_secs(100));
            let mut periods = Periods::beginning(now(10).stamp(at(10)));
            let upcoming = periods.plan(Schedule { settings: &settings, plans: &Plans::default() }, now(10));
            Self { settings, periods, upcoming }
        }

        /// The wall clock's seconds at the boundaries that open when it is `error` ahead at `second`.
        fn look(&mut self, second: u64, error: i64) -> Vec<i64> {
            let now = Now { unix_millis: at(second).millis().strict_add_signed(error * 1000), time: at(second) };
            let schedule = Schedule { settings: &self.settings, plans: &Plans::default() };
            let opened = std::iter::from_fn(|| self.periods.advance(&mut self.upcoming, schedule, now));
            opened.map(|boundary| i64::from(boundary.begins.0) - (at(0).millis() / 1000).cast_signed()).collect()
        }
    }

    #[test]
    fn after_an_absence_every_boundary_opens() {
        assert_eq!(Clock::new().look(550, 0), [100, 200, 300, 400, 500]);
    }

    #[test]
    fn after_a_long_absence_the_first_boundary_opens_and_those_that_take_late_flows() {
        let mut clock = Clock::new();
        assert_eq!(clock.look(99, 0), [0; 0]);
        assert_eq!(clock.look(3050, 0), [100, 2900, 3000]);
        assert_eq!(clock.periods.open().map(|own| own.at).collect::<Vec<_>>(), [100, 2900, 3000].map(at));
    }

    #[test]
    fn a_clock_that_is_set_back_opens_no_period_again_that_has_been_lived_through() {
        let mut clock = Clock::new();
        assert_eq!(clock.look(110, 0), [100]);
        assert_eq!([clock.look(120, -60), clock.look(200, -60), clock.look(260, -60)], [vec![], vec![], vec![200]]);
    }

    #[test]
    fn a_period_that_a_wrong_clock_has_opened_ends_when_that_is_set_right() {
        let mut clock = Clock::new();
        assert_eq!(clock.look(20, 3600), [100, 3600]);
        assert_eq!([clock.look(130, 0), clock.look(131, 0), clock.look(200, 0)], [vec![130], vec![], vec![200]]);
        assert_eq!([clock.look(210, 200_000), clock.look(220, 0)], [vec![300, 200_200], vec![220]]);
    }
}
