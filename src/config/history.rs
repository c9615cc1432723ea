//! How long the report database keeps its rows, and the disk that this takes, in plain words.

use std::time::Duration;

use analytics::report::{Period, Role};
use storage::export::{DatabaseSettings, Target};
use types::{Stamp, plural, show_duration, size};

use super::Config;

const DAY: f64 = 86_400.0;
/// For how many subscribers the disk is stated if no list says.
const SUBSCRIBERS: usize = 10_000;
/// Bytes of a row with its indexes; `docs/reports.md` has the method.
const SESSION: f64 = 390.0;
const HOLDING: f64 = 180.0;
const USAGE: f64 = 125.0;
const STATEMENT: f64 = 250.0;
/// A subscriber with rating groups is taken to use this many, at most.
const GROUPS: u16 = 4;

impl Config {
    /// Nothing if the report database is off.
    pub(super) fn history_summary(&self) -> Vec<String> {
        let Some(database) = self.report_database() else { return Vec::new() };
        let shown = |retention: Duration| if retention.is_zero() { "ever".into() } else { show_duration(retention) };
        let [sessions, holdings, statements, usage] =
            ["sessions", "holdings", "statements", "usage"].map(|table| database.retention_of(table));
        let kept = format!(
            "Sessions are kept for {}, address history for {}, statements for {}, and usage for {}; other reports for {}.",
            shown(sessions),
            shown(holdings),
            shown(statements),
            shown(usage),
            shown(database.retention)
        );

        let groups = self.engine.rating_groups.count.clamp(1, GROUPS);
        let daily_bytes = [
            ("sessions", SESSION),
            ("holdings", HOLDING),
            ("usage", USAGE * f64::from(groups) * self.periods_a_day(Role::Usage)),
            ("totals", USAGE * self.periods_a_day(Role::Long)),
            ("statements", STATEMENT * self.times_a_day(self.engine.billing_periods.length)),
        ];
        let subscribers = self.list.as_ref().map(|list| list.rows).filter(|rows| *rows > 0).unwrap_or(SUBSCRIBERS);
        let mut in_all = 0.0;
        let mut yearly = 0.0;
        for (table, bytes) in daily_bytes.into_iter().filter(|(table, _)| self.reports.is_in_database(table)) {
            match database.retention_of(table) {
                Duration::ZERO => yearly += bytes * 365.0,
                retention => in_all += bytes * retention.as_secs_f64() / DAY,
            }
        }
        let of_all = |bytes: f64| size((bytes * subscribers as f64) as u64);
        let more = if yearly > 0.0 { format!(", and {} more each year", of_all(yearly)) } else { String::new() };
        let disk = format!(
            "That takes about {} of disk{more}, for {} with a session and an address a day each.",
            of_all(in_all),
            plural(subscribers, "subscriber")
        );
        vec![kept, disk]
    }

    fn report_database(&self) -> Option<&DatabaseSettings> {
        self.reports.outputs.iter().find_map(|output| match &output.target {
            Target::Database(database) => Some(database),
            _ => None,
        })
    }

    fn periods_a_day(&self, role: Role) -> f64 {
        let found = self.reports.stages.periods.iter().find(|(own, _)| *own == role);
        found.map_or(0.0, |(_, period)| self.times_a_day(*period))
    }

    fn times_a_day(&self, period: Period) -> f64 {
        let (start, end) = self.reports.stages.calendar.around(period, Stamp(1_800_000_000));
        DAY / f64::from(end.0 - start.0)
    }
}
