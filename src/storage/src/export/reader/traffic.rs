//! Traffic in the report database, and in the periods that are still open.

use analytics::report::{AnomalyRecord, Calendar, Level, Record, ReportError, Value};
use analytics::traffic::{PackedCells, Volume};
use rusqlite::params_from_iter;
use types::Stamp;

use super::{Filter, Query, Reader, TableScan, clusters};
use crate::export::kv_tables::KvTables;
use crate::export::sqlite::{Parameter, about, quoted};
use crate::export::traffic::{Dimension, Series, Sums, TrafficQuery, TrafficTables};

impl Reader {
    pub fn traffic(&mut self, question: &TrafficQuery, calendar: &Calendar, now: Stamp) -> Result<Series, ReportError> {
        match &self.clusters {
            Some(clusters) => clusters::traffic(clusters, question),
            None => question.answer(self, calendar, now),
        }
    }

    /// In the order of time.
    pub fn anomalies<E: From<ReportError>>(
        &self,
        filter: &Filter,
        mut each: impl FnMut(AnomalyRecord) -> Result<(), E>,
    ) -> Result<(), E> {
        if let Some(clusters) = &self.clusters {
            let all =
                clusters::gather(clusters, Query::Anomalies(filter.clone()), |own: &AnomalyRecord| own.period_start)?;
            return all.into_iter().try_for_each(|(anomaly, _)| each(anomaly));
        }
        let schema = AnomalyRecord::schema();
        if self.kinds.iter().all(|kind| kind.name != schema.name) {
            return Ok(());
        }
        let first = self.period_at(schema, "1", filter.from)?;
        self.walk(&TableScan::periods(schema, filter, first, "dimension, name, direction"), each)
    }

    fn recorded_sums(&self, level: Level, question: &TrafficQuery, each: Sums<'_>) -> Result<(), ReportError> {
        let table = &level.schema().name;
        let failed = about(&self.path);
        let has_table = self.kinds.iter().any(|kind| kind.name == *table);
        let Some(connection) = self.database.as_ref().filter(|_| has_table) else { return Ok(()) };
        let (columns, rest) = question.sql(&quoted(table), "period_start", |number, _| format!("?{number}"));
        let mut statement = connection.prepare(&format!("SELECT {} {rest}", columns.join(", "))).map_err(&failed)?;
        let times = [question.times.start, question.times.end].map(Value::Time);
        let values = question.only.iter().map(|(_, value)| Value::Text(value.clone()));
        let parameters: Vec<Value> = times.into_iter().chain(values).collect();
        let rows = statement.query_map(params_from_iter(parameters.iter().map(Parameter)), |row| {
            let octets = |index| row.get::<_, i64>(index).map(i64::cast_unsigned);
            let names = (3..columns.len()).map(|index| row.get(index)).collect::<Result<Vec<String>, _>>()?;
            Ok((Stamp(row.get(0)?), names, Volume { inbound: octets(1)?, outbound: octets(2)? }))
        });
        for row in rows.map_err(&failed)? {
            let (time, names, volume) = row.map_err(&failed)?;
            each(time, names, volume)?;
        }
        Ok(())
    }
}

impl TrafficTables for Reader {
    fn kept_from(&self, level: Level, now: Stamp) -> Stamp {
        let retention =
            self.pipeline.as_ref().map(|(_, manifest)| manifest.stages.traffic.retention[level as usize].as_secs());
        Stamp(
            retention
                .filter(|seconds| *seconds > 0)
                .map_or(0, |seconds| u64::from(now.0).saturating_sub(seconds) as u32),
        )
    }

    /// What a level lacks is in an open period of its own, or of a finer level.
    fn rolled_up_to(&self, _: Stamp) -> Stamp {
        Stamp(u32::MAX)
    }

    fn sums(&mut self, level: Level, question: &TrafficQuery, each: Sums<'_>) -> Result<(), ReportError> {
        self.recorded_sums(level, question, each)?;
        let Some((connection, manifest)) = &self.pipeline else { return Ok(()) };
        let add = |start: Stamp, cells: &PackedCells| {
            for (key, volume) in cells.cells() {
                let value = |dimension: &Dimension| match dimension {
                    Dimension::Customer => cells.name(key.customer).into(),
                    Dimension::Peer => key.peer.to_string(),
                    Dimension::Application => cells.name(key.application).into(),
                    Dimension::Net => key.net.name().into(),
                    Dimension::Source => cells.name(key.source).into(),
                    Dimension::Gateway => manifest.stages.gateway.clone(),
                };
                let is_wanted = question.only.iter().all(|(dimension, wanted)| value(dimension) == *wanted);
                if is_wanted {
                    each(start, question.by.iter().map(value).collect(), *volume)?;
                }
            }
            Ok(())
        };
        manifest.stages.traffic.each_open(
            &KvTables(connection),
            |own, start| own <= level && question.times.contains(&start),
            add,
        )
    }
}
