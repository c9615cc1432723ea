//! Walking through a table in the order of its time, with one look for each period or day that has rows.

use std::ops::Range;

use analytics::report::{
    HoldingRecord, Metric, Record, ReportError, Schema, SessionRecord, StatementRecord, TotalRecord, UsageRecord, Value,
};
use rusqlite::{Connection, Statement, params_from_iter};
use types::Prefix;

use super::{Filter, Reader, clusters, group, text, values};
use crate::export::database;
use crate::export::lookup::{self, DAY};
use crate::export::sqlite::{Parameter, about, quoted};

/// In seconds. No billing period is longer, unless its billing day is changed again and again.
const LONGEST_PERIOD: i64 = 100 * DAY;

pub struct TableScan<'a> {
    schema: &'a Schema,
    times: Range<i64>,
    conditions: String,
    parameters: Vec<Value>,
    /// The column whose index finds the rows.
    lookup: Option<&'static str>,
    sort: String,
}

/// A scan that is under way.
struct Walk<'a> {
    reader: &'a Reader,
    connection: &'a Connection,
    scan: &'a TableScan<'a>,
    look: Statement<'a>,
}

impl Reader {
    pub(super) fn walk<R: Record, E: From<ReportError>>(
        &self,
        scan: &TableScan<'_>,
        mut each: impl FnMut(R) -> Result<(), E>,
    ) -> Result<(), E> {
        self.walk_while(scan, |record| each(record).map(|()| true))
    }

    /// When `each` returns false, the walk goes on with the next period or day.
    pub(super) fn walk_while<R: Record, E: From<ReportError>>(
        &self,
        scan: &TableScan<'_>,
        mut each: impl FnMut(R) -> Result<bool, E>,
    ) -> Result<(), E> {
        let Some(mut walk) = Walk::new(self, scan, &scan.sort)? else { return Ok(()) };
        let mut left = scan.times.clone();
        while let Some(slice) = walk.slice("min", &left)? {
            walk.look(slice, &mut each)?;
            left.start = (slice + 1).saturating_mul(scan.width());
        }
        Ok(())
    }

    /// The last `most` that are `wanted`, the latest first.
    pub(super) fn latest<R: Record>(
        &self,
        scan: &TableScan<'_>,
        most: usize,
        wanted: impl Fn(&R) -> bool,
    ) -> Result<Vec<R>, ReportError> {
        let mut found = Vec::new();
        let backwards = format!("{} DESC", scan.sort.replace(',', " DESC,"));
        let Some(mut walk) = Walk::new(self, scan, &backwards)? else { return Ok(found) };
        let mut left = scan.times.clone();
        while let Some(slice) = walk.slice("max", &left)?.filter(|_| found.len() < most) {
            walk.look(slice, |record| {
                found.extend(Some(record).filter(&wanted));
                Ok::<_, ReportError>(found.len() < most)
            })?;
            left.end = slice * scan.width();
        }
        Ok(found)
    }
}

impl<'a> Walk<'a> {
    /// `None` if there is no such table yet. An earlier release's lacks its indexes until the gateway has run.
    fn new(reader: &'a Reader, scan: &'a TableScan<'a>, sort: &str) -> Result<Option<Self>, ReportError> {
        let has_table = reader.kinds.iter().any(|kind| kind.name == scan.schema.name);
        let Some(connection) = reader.database.as_ref().filter(|_| has_table) else { return Ok(None) };
        let look = connection.prepare(&scan.sql(scan.lookup, sort));
        let look = look.or_else(|_| connection.prepare(&scan.sql(None, sort))).map_err(about(&reader.path))?;
        Ok(Some(Self { reader, connection, scan, look }))
    }

    /// The `min` or the `max` of the periods' starts, or of the days' numbers, that have rows in `times`.
    fn slice(&self, which: &str, times: &Range<i64>) -> Result<Option<i64>, ReportError> {
        let table = quoted(&self.scan.schema.name);
        let time = quoted(self.scan.schema.time());
        let sql = format!("SELECT {which}({time}) FROM {table} WHERE {time} >= ? AND {time} < ?");
        let statement = self.connection.prepare_cached(&sql);
        let found =
            statement.and_then(|mut own| own.query_row([times.start, times.end], |row| row.get::<_, Option<i64>>(0)));
        Ok(found.map_err(about(&self.reader.path))?.map(|time| time / self.scan.width()))
    }

    fn look<R: Record, E: From<ReportError>>(
        &mut self,
        slice: i64,
        mut each: impl FnMut(R) -> Result<bool, E>,
    ) -> Result<(), E> {
        let Self { reader: Reader { path, .. }, scan: TableScan { schema, parameters, .. }, .. } = *self;
        let slice = Value::Integer(slice.into());
        let parameters = params_from_iter([&slice].into_iter().chain(parameters).map(Parameter));
        let mut rows = self.look.query(parameters).map_err(about(path))?;
        while let Some(row) = rows.next().map_err(about(path))? {
            let record = R::from_values(values(row, &schema.columns).map_err(about(path))?);
            let damaged = || ReportError(format!("{}: a row of {} is damaged", path.display(), quoted(&schema.name)));
            if !each(record.ok_or_else(damaged)?)? {
                break;
            }
        }
        Ok(())
    }
}

impl<'a> TableScan<'a> {
    pub fn sessions(filter: &Filter, address: Option<Prefix>) -> Self {
        Self::new(SessionRecord::schema(), filter.from.map_or(0, |from| from.0.into())..i64::MAX, "stopped, record_key")
            .and("stopped >= ?", filter.from.map(Value::Time))
            .and("started < ?", filter.to.map(Value::Time))
            .and("package = ?", text(&filter.package))
            .and("(instr(addresses, ?) OR instr(addresses, '/'))", text(&address.map(|address| address.to_string())))
            .among("user", filter.users.as_deref())
    }

    pub fn usage(filter: &Filter, first: i64) -> Self {
        Self::periods(UsageRecord::schema(), filter, first, "user, package, rating_group")
            .and("package = ?", text(&filter.package))
            .and("rating_group = ?", group(filter))
    }

    /// Subscribers' periods overlap, so all that have begun are looked at.
    pub(super) fn statements(filter: &Filter) -> Self {
        let first = filter.from.map_or(0, |from| i64::from(from.0) - LONGEST_PERIOD);
        Self::periods(StatementRecord::schema(), filter, first, "user")
    }

    /// The largest of each long cycle.
    pub(super) fn totals(filter: &Filter, first: i64, metric: Metric) -> Self {
        let figure =
            ["upload_octets + download_octets", "upload_octets", "download_octets", "sessions"][metric as usize];
        let scan = Self::periods(TotalRecord::schema(), filter, first, "").and("package = ?", text(&filter.package));
        Self {
            sort: format!("{figure} DESC LIMIT {}", clusters::DEPTH),
            conditions: format!("{} AND {figure} > 0", scan.conditions),
            ..scan
        }
    }

    /// Of `address`, and of the prefixes around it.
    pub fn holdings(address: Prefix, filter: &Filter) -> Self {
        let covering: Vec<String> =
            (0..=address.length()).map(|length| address.with_length(length).to_string()).collect();
        Self::all_holdings(filter).among("address", Some(&covering))
    }

    pub fn all_holdings(filter: &Filter) -> Self {
        let times = filter.from.map_or(0, |from| from.0.into())..i64::MAX;
        Self::new(HoldingRecord::schema(), times, "held_until, held_from")
            .and("held_until >= ?", filter.from.map(Value::Time))
            .and("held_from < ?", filter.to.map(Value::Time))
    }

    pub(super) fn periods(schema: &'a Schema, filter: &Filter, first: i64, sort: &'static str) -> Self {
        Self::new(schema, first..filter.to.map_or(i64::MAX, |to| to.0.into()), sort)
            .and("period_end > ?", filter.from.map(Value::Time))
            .among("user", filter.users.as_deref())
    }

    pub(super) fn sorted_by(self, sort: &str) -> Self {
        Self { sort: sort.into(), ..self }
    }

    pub(super) fn and(mut self, condition: &str, value: Option<Value>) -> Self {
        self.conditions.extend(value.iter().flat_map(|_| [" AND ", condition]));
        self.parameters.extend(value);
        self
    }

    pub fn among(mut self, column: &'static str, texts: Option<&[String]>) -> Self {
        let Some(texts) = texts else { return self };
        self.conditions += &format!(" AND {column} IN ({})", vec!["?"; texts.len()].join(", "));
        self.parameters.extend(texts.iter().cloned().map(Value::Text));
        Self { lookup: Some(column), ..self }
    }

    pub fn beginning_with(self, column: &'static str, start: &str) -> Self {
        let scan = self.and(&format!("{column} >= ?"), Some(Value::Text(start.into())));
        let scan = scan.and(&format!("{column} < ?"), Some(Value::Text(format!("{start}{}", char::MAX))));
        Self { lookup: Some(column), ..scan }
    }

    #[cfg(test)]
    pub fn statement(&self) -> String {
        self.sql(self.lookup, &self.sort)
    }

    fn new(schema: &'a Schema, times: Range<i64>, sort: &'static str) -> Self {
        Self { schema, times, conditions: String::new(), parameters: Vec::new(), lookup: None, sort: sort.into() }
    }

    /// Its first parameter is the period's start, or the day's number.
    fn sql(&self, lookup: Option<&str>, sort: &str) -> String {
        let Self { schema, conditions, .. } = self;
        let columns = database::columns(schema);
        let table = quoted(&schema.name);
        let time = quoted(schema.time());
        let slice = match (self.width(), lookup) {
            (1, _) => format!("WHERE {time} = ?1"),
            (_, Some(column)) => format!("INDEXED BY {} WHERE {time} / {DAY} = ?1", lookup::index(schema, column)),
            (_, None) => format!("WHERE {time} >= ?1 * {DAY} AND {time} < (?1 + 1) * {DAY}"),
        };
        format!("SELECT {columns} FROM {table} {slice}{conditions} ORDER BY {sort}")
    }

    fn width(&self) -> i64 {
        if self.schema.lookup.is_some() { DAY } else { 1 }
    }
}
