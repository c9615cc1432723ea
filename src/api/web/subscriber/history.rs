//! What the reports have of one subscriber.

use std::collections::BTreeMap;
use std::ops::Range;

use analytics::report::{Gap, Origin, ReportError, SessionRecord, StatementRecord, When};
use storage::export::{Filter, Reader, StatementFilter};
use types::{Groups, Stamp, Usage};

use super::Choice;
use crate::api::web::clock::{Clock, DAY};
use crate::api::web::notice::Notice;
use crate::api::{StatementView, add_gaps_if_open};

pub const SESSIONS_IN_A_PAGE: usize = 50;
/// The usage is shown for this long at least, where billing periods are shorter than a week.
const LEAST_USAGE: u32 = 31 * DAY;

#[derive(Clone)]
pub struct Question {
    pub choice: Choice,
    pub period: Option<When>,
    pub billing_day: Option<u8>,
    pub gaps: Vec<Gap>,
    pub clock: Clock,
}

pub struct History {
    /// The earliest first.
    pub statements: Vec<StatementView>,
    /// That of the chosen period, which may have had no traffic.
    pub statement: StatementView,
    pub usage: Vec<UsagePeriod>,
    pub usage_times: Range<Stamp>,
    /// A page of those that began before the period's end, the latest first.
    pub sessions: Vec<SessionRecord>,
    pub has_older_sessions: bool,
    pub chosen_session: Option<SessionRecord>,
    pub is_closing_period: bool,
    /// In place of the chosen period's figures.
    pub purged_statement: Option<Notice>,
    pub purged_statements: Option<Notice>,
    pub purged_usage: Option<Notice>,
    pub purged_sessions: Option<Notice>,
}

pub struct UsagePeriod {
    pub times: Range<Stamp>,
    pub is_open: bool,
    pub usage: Usage,
    pub groups: Groups,
}

impl Question {
    pub fn answer(&self, reader: &Reader) -> Result<History, ReportError> {
        let chosen_session = self.chosen_session(reader)?;
        let statements = self.statements(reader)?;
        let of_session = chosen_session.as_ref().map(|own| own.started.max(own.stopped.second_before()));
        let wanted = self.period.or(of_session.map(|stamp| When { start: stamp, end: stamp }));
        let statement = self.chosen_statement(reader, &statements, wanted);
        let Range { start, end } = times_of(&statement);
        let is_missing = statement.closed && statements.iter().all(|own| own.period_start != statement.period_start);

        let is_short = end.0.saturating_sub(start.0) < 7 * DAY - 3600;
        let usage_times = match is_short {
            true => self.clock.day(Stamp(end.0.saturating_sub(LEAST_USAGE))).start..self.clock.day(start).end,
            false => start..end,
        };
        let skip = usize::from(self.choice.skip);
        let before = Filter { to: self.period.map(|_| end), ..self.filter() };
        let mut sessions = reader.latest_sessions(&before, skip + SESSIONS_IN_A_PAGE + 1)?;
        sessions.drain(..skip.min(sessions.len()));
        let has_older_sessions = sessions.len() > SESSIONS_IN_A_PAGE;
        sessions.truncate(SESSIONS_IN_A_PAGE);

        let purged = |table, what, from| Notice::of_retention(reader, table, what, from, &self.clock);
        Ok(History {
            usage: self.usage(reader, &usage_times)?,
            is_closing_period: reader.is_closing_period(),
            purged_statement: purged("statements", "Statements", Some(start)).filter(|_| is_missing),
            purged_statements: purged("statements", "Statements", None),
            purged_usage: purged("usage", "Usage records", Some(usage_times.start)),
            purged_sessions: purged("sessions", "Sessions", None),
            statements,
            statement,
            usage_times,
            sessions,
            has_older_sessions,
            chosen_session,
        })
    }

    fn filter(&self) -> Filter {
        Filter { users: Some(vec![self.choice.user.clone()]), ..Filter::default() }
    }

    fn chosen_session(&self, reader: &Reader) -> Result<Option<SessionRecord>, ReportError> {
        let Some(id) = &self.choice.session else { return Ok(None) };
        let found = reader.search(&format!("session={id}"), &Filter::default())?;
        Ok(found.sessions.into_iter().find(|session| session.user == self.choice.user))
    }

    fn statements(&self, reader: &Reader) -> Result<Vec<StatementView>, ReportError> {
        let mut all = Vec::new();
        reader.statements(&StatementFilter { filter: self.filter(), is_named_period: false }, |mut own, is_open| {
            add_gaps_if_open(&mut own, is_open, &self.gaps);
            all.push(StatementView::new(own, is_open));
            Ok::<_, ReportError>(())
        })?;
        Ok(all)
    }

    /// A month or a day stands for the last period with traffic that lies in it, or else for one that begins in it.
    fn chosen_statement(&self, reader: &Reader, all: &[StatementView], wanted: Option<When>) -> StatementView {
        let periods = reader.billing_periods(self.clock.calendar.clone());
        let instant =
            wanted.map_or(self.clock.now, |When { start, end }| match periods.around(self.billing_day, start) {
                (first, next) if first < start && next < end => next,
                _ => start,
            });
        let within = |own: &&StatementView| {
            wanted.is_none_or(|When { start, end }| start <= times_of(own).start && times_of(own).end <= end)
        };
        let found = all.iter().rfind(within).or_else(|| all.iter().find(|own| times_of(own).contains(&instant)));
        found.cloned().unwrap_or_else(|| {
            let origin = Origin { source: None, arrived: instant, gateway: String::new(), record_key: String::new() };
            let period = periods.around(self.billing_day, instant);
            let mut empty = StatementRecord::empty(self.choice.user.clone(), period, origin);
            add_gaps_if_open(&mut empty, true, &self.gaps);
            StatementView::new(empty, reader.closed_until() < period.1)
        })
    }

    fn usage(&self, reader: &Reader, times: &Range<Stamp>) -> Result<Vec<UsagePeriod>, ReportError> {
        let mut periods = BTreeMap::<(Stamp, Stamp), UsagePeriod>::new();
        reader.usage(
            &Filter { from: Some(times.start), to: Some(times.end), ..self.filter() },
            |record, is_open| {
                let period = periods.entry((record.period_start, record.period_end)).or_insert(UsagePeriod {
                    times: record.period_start..record.period_end,
                    is_open: false,
                    usage: Usage::default(),
                    groups: Groups::default(),
                });
                let usage = record.usage();
                period.is_open |= is_open;
                period.usage += usage;
                if let Some(group) = record.rating_group {
                    period.groups.add(group, usage);
                }
                Ok::<_, ReportError>(())
            },
        )?;
        Ok(periods.into_values().collect())
    }
}

pub fn times_of(statement: &StatementView) -> Range<Stamp> {
    statement.period_start.into()..statement.period_end.into()
}
