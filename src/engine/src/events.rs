//! The log of events that the reports are made from. It is written in the same commits as the usage.

use std::time::Duration;

use analytics::report::{self, Dating, Event, FlowEvent, FlowField, Held, LaterUsage, Reading, ReadingSchedule};
use flow::Element;
use format::state;
use tracing::warn;
use types::{MeterKey, Name, Now, Prefix, Stamp, Time};

use crate::meter::Detail;
use crate::ownership::PastAssignment;
use crate::periods::{Boundary, Periods};
use crate::session::{Binding, Counters, Finished};
use crate::sources::Sources;

/// Events are dropped, and counted, while the reports lag by this many bytes or a failing disk has not taken that many.
const MAX_BACKLOG: u64 = 16 << 30;
const MAX_UNSAVED: usize = 256 << 20;
/// A clock that is set back by less does not open the last period again.
const CLOCK_JITTER: Duration = Duration::from_secs(60);

pub struct EventLog {
    extent: EventLogExtent,
    /// `None` while no report is wanted.
    feed: Option<ReadingSchedule>,
    last_cut: Option<Stamp>,
    next_cut: Option<Stamp>,
    /// Packed events that no commit holds.
    unsaved: Vec<u8>,
}

/// Rows are numbered by the bytes before them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EventLogExtent {
    /// The reports have taken the rows below this.
    pub first: u64,
    pub next: u64,
    pub dropped: u64,
}

impl EventLog {
    pub fn new(state::EventLogExtent { first, next, dropped, last_cut }: state::EventLogExtent) -> Self {
        let extent = EventLogExtent { first, next, dropped };
        Self { extent, feed: None, last_cut: last_cut.map(Stamp), next_cut: None, unsaved: Vec::new() }
    }

    /// A log that was off begins with a cut.
    pub fn configure(&mut self, feed: Option<ReadingSchedule>, now: Now) {
        self.feed = feed;
        match (&self.feed, self.last_cut) {
            (Some(feed), Some(last)) => self.next_cut = feed.next_cut(last),
            (Some(_), None) => self.cut(now),
            (None, _) => {
                self.last_cut = None;
                self.next_cut = None;
            }
        }
    }

    pub fn extent(&self) -> EventLogExtent {
        self.extent
    }

    pub fn stored_extent(&self) -> state::EventLogExtent {
        let EventLogExtent { first, next, dropped } = self.extent;
        state::EventLogExtent { first, next, dropped, last_cut: self.last_cut.map(|cut| cut.0) }
    }

    /// The reports have durably taken the rows below `next`. After a restore they are ahead of the log, whose numbers
    /// then skip forward.
    pub fn taken(&mut self, next: u64) {
        self.extent.first = self.extent.first.max(next);
        self.extent.next = self.extent.next.max(next);
    }

    /// The event is not made while the reports are off.
    pub fn log(&mut self, event: impl FnOnce() -> Event) {
        if self.feed.is_none() {
            return;
        }
        if self.extent.next - self.extent.first >= MAX_BACKLOG || self.unsaved.len() >= MAX_UNSAVED {
            warn!(
                "the reports lose records, because they or the store are too far behind; see `flowtally output list`"
            );
            self.extent.dropped += 1;
        } else {
            event().append_to(&mut self.unsaved);
        }
    }

    pub fn count_dropped(&mut self, events: u64) {
        self.extent.dropped += events;
    }

    /// When the next reading of all sessions is due.
    pub fn cut_deadline(&self, now: Now) -> Option<Time> {
        // Periods that a wrong clock has opened must not stay open until their time comes.
        if self.last_cut > Some(now.stamp(now.time + CLOCK_JITTER)) {
            return Some(now.time);
        }
        Some(now.time_of(self.next_cut?))
    }

    /// Every session has been read. A cut is never dropped.
    pub fn cut(&mut self, now: Now) {
        let Some(feed) = &self.feed else { return };
        let stamp = now.stamp(now.time);
        self.last_cut = Some(stamp);
        self.next_cut = feed.next_cut(stamp);
        Event::Cut(stamp).append_to(&mut self.unsaved);
    }

    /// It is a cut too. Neither it nor the closing is ever dropped.
    pub fn end_period(&mut self, boundary: Boundary) {
        let Some(feed) = &self.feed else { return };
        self.last_cut = Some(boundary.begins);
        self.next_cut = feed.next_cut(boundary.begins);
        Event::PeriodEnded(boundary.into()).append_to(&mut self.unsaved);
    }

    pub fn close_period(&mut self, boundary: Boundary, gaps: Vec<report::Gap>) {
        if self.feed.is_some() {
            Event::PeriodClosed(boundary.into(), gaps).append_to(&mut self.unsaved);
        }
    }

    pub fn unsaved_bytes(&self) -> usize {
        self.unsaved.len()
    }

    /// The next row, with its number.
    pub fn next_row(&mut self, now: Now) -> Option<(u64, Vec<u8>)> {
        if self.unsaved.is_empty() {
            return None;
        }
        let mut row = report::EventRow::header(now.stamp(now.time));
        row.extend(std::mem::take(&mut self.unsaved));
        let number = self.extent.next;
        self.extent.next += row.len() as u64;
        Some((number, row))
    }
}

/// Which periods the usage in `counters` belongs to, for a session to which `open` are.
pub fn dating(counters: &Counters, open: &[Boundary], periods: &Periods, billing_day: Option<u8>) -> Dating {
    let later =
        open.iter().enumerate().zip(counters.parts(open).into_iter().skip(1)).map(|((index, boundary), used)| {
            LaterUsage { since: boundary.at, date: periods.date_before(open.get(index + 1)), used }
        });
    Dating { free: counters.free(), billing_day, date: periods.date_before(open.first()), later: later.collect() }
}

/// A session that goes on.
pub fn reading(binding: &Binding, counters: &Counters, dating: Dating, sources: &Sources, now: Now) -> Event {
    let started = binding.session().start_stamp().unwrap_or_else(|| now.stamp(counters.started));
    Event::Reading(reading_of(binding, counters, dating, started, sources))
}

pub fn finished(binding: &Binding, session: &Finished, dating: Dating, sources: &Sources) -> Event {
    let finished = report::Finished {
        addresses: binding.addresses.clone(),
        nas_ip: binding.identity().ip,
        nas_id: binding.identity().id.clone(),
        nas_session: binding.nas().map(|nas| nas.session_id.clone()),
        stopped: session.stop_stamp,
        session_time: session.counters.seconds_until(session.stop.at),
        reason: session.stop.reason,
        cause: session.stop.cause,
        has_stop: session.has_stop,
    };
    Event::Finished(reading_of(binding, &session.counters, dating, session.start_stamp, sources), finished)
}

pub fn held(binding: &Binding, prefix: Prefix, past: &PastAssignment, sources: &Sources, now: Now) -> Event {
    let source = source_of(binding, sources);
    Event::Held(Held {
        prefix,
        user: binding.user.clone(),
        source,
        from: now.stamp(past.from),
        until: now.stamp(past.until),
    })
}

pub fn flow(Detail { charge, fields }: Detail, meter: MeterKey, user: Option<Name>, sources: &Sources) -> Event {
    let field = |(Element { enterprise, number }, value)| FlowField { enterprise, number, value };
    Event::Flow(FlowEvent {
        source: sources.name(charge.exporter.source).into(),
        address: Prefix::new(meter.space(), meter.address()),
        user,
        group: charge.group,
        usage: charge.usage,
        fields: fields.into_iter().map(field).collect(),
    })
}

fn reading_of(binding: &Binding, counters: &Counters, dating: Dating, started: Stamp, sources: &Sources) -> Reading {
    Reading {
        session: binding.session_id(),
        user: binding.user.clone(),
        package: binding.package().cloned(),
        source: source_of(binding, sources),
        started,
        usage: counters.usage,
        groups: counters.groups.clone(),
        passed_on: binding.passed_on(),
        dating: Some(dating),
    }
}

fn source_of(binding: &Binding, sources: &Sources) -> Option<String> {
    binding.source.or(binding.via).map(|source| sources.name(source).into())
}

#[cfg(test)]
mod tests {
    use analytics::report::{Calendar, EventRow, Period};

    use super::*;
    use crate::testing::now;

    fn daily() -> Option<ReadingSchedule> {
        Some(ReadingSchedule { calendar: Calendar(jiff::tz::TimeZone::UTC), periods: vec![Period::Day] })
    }

    #[test]
    fn the_log_begins_with_a_cut_and_its_rows_are_numbered_by_bytes() {
        let mut log = EventLog::new(Default::default());
        log.log(|| panic!("no event is made while the reports are off"));
        log.configure(daily(), now(0));
        log.log(|| Event::ShutDown);
        let (number, row) = log.next_row(now(1)).unwrap();
        assert_eq!(
            EventRow::decode(number, &row).unwrap().events,
            [Event::Cut(now(0).stamp(now(0).time)), Event::ShutDown]
        );
        assert_eq!((number, log.extent().next, log.next_row(now(2))), (0, row.len() as u64, None));
    }

    #[test]
    fn events_are_dropped_and_counted_while_the_reports_are_too_far_behind_but_a_cut_is_not() {
        let mut log = EventLog::new(state::EventLogExtent { next: MAX_BACKLOG, ..Default::default() });
        log.configure(daily(), now(0));
        log.log(|| Event::ShutDown);
        let (number, row) = log.next_row(now(0)).unwrap();
        assert_eq!((EventRow::decode(number, &row).unwrap().events.len(), log.extent().dropped), (1, 1));
    }
}
