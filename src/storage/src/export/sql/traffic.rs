//! The traffic that any number of gateways have written to one database.

use analytics::report::{Level, ReportError};
use analytics::traffic::Volume;
use types::Stamp;

use super::SqlOutput;
use crate::export::traffic::{Sums, TrafficQuery, TrafficTables};
use crate::sql::{Dialect, SqlValue};

/// Seconds after a period's end by which a running gateway has written its roll-up.
const ROLLING_UP: u32 = 3600;

impl TrafficTables for SqlOutput {
    fn kept_from(&self, _: Level, _: Stamp) -> Stamp {
        Stamp(0)
    }

    fn rolled_up_to(&self, now: Stamp) -> Stamp {
        Stamp(now.0.saturating_sub(ROLLING_UP))
    }

    fn sums(&mut self, level: Level, question: &TrafficQuery, each: Sums<'_>) -> Result<(), ReportError> {
        if self.columns(&level.schema().name)?.is_empty() {
            return Ok(());
        }
        let seconds = match self.dialect {
            Dialect::Postgres => "extract(epoch FROM period_start)::bigint",
            Dialect::MySql => "timestampdiff(SECOND, '1970-01-01', period_start)",
        };
        let (columns, rest) =
            question.sql(&self.table(&level.schema().name), seconds, |number, is_time| self.place(number, is_time));
        let columns: Vec<String> = columns.iter().map(|column| format!("concat({column}, '')")).collect();
        let times = [question.times.start, question.times.end].map(|time| SqlValue::Number(time.0.into()));
        let values = question.only.iter().map(|(_, value)| SqlValue::Text(value.clone()));
        let sql = format!("SELECT {} {rest}", columns.join(", "));
        for mut row in self.connection.run_built(&sql, times.into_iter().chain(values).collect())? {
            let names = row.split_off(3.min(row.len()));
            let numbers: Vec<u64> = row.iter().map_while(|text| text.parse().ok()).collect();
            let [time, inbound, outbound] = numbers[..] else {
                return Err(ReportError(format!("{row:?} are not three sums")));
            };
            each(Stamp(time as u32), names, Volume { inbound, outbound })?;
        }
        Ok(())
    }
}
