//! Questions to the report database, and to the periods that are still open. It needs no daemon.

mod clusters;
mod pages;
mod ranking;
mod scan;
mod search;
mod traffic;

use std::ops::Range;
use std::path::PathBuf;

use analytics::report::{
    BillingPeriods, Calendar, Column, Cycle, HoldingRecord, Metric, Record, ReportError, Role, Schema, Scope,
    SessionRecord, Stages, TopRecord, Type, UsageRecord, Value,
};
pub use clusters::{AskClusters, Query};
pub use pages::{Page, RowKey, StatementFilter};
use rusqlite::Connection;
pub use scan::TableScan;
pub use search::{Found, MAX_FOUND};
use types::{Name, Prefix, RatingGroup, Stamp};

use super::kv_tables::KvTables;
use super::pipeline::{self, PipelineManifest};
use super::retention::{self, Kept};
use super::sqlite::{self, about, quoted};
use super::{DATABASE, Location, database};
use crate::store;

/// It sees the reports as they were when it was opened.
pub struct Reader {
    /// If it is set, the questions go there.
    pub clusters: Option<AskClusters>,
    path: PathBuf,
    database: Option<Connection>,
    kinds: Vec<Schema>,
    pipeline: Option<(Connection, PipelineManifest)>,
    is_closing_period: bool,
}

/// `None` is any.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// Whatever overlaps the time from `from` up to `to`, which is not part of it.
    pub from: Option<Stamp>,
    pub to: Option<Stamp>,
    pub users: Option<Vec<String>>,
    pub package: Option<String>,
    pub group: Option<RatingGroup>,
}

format::storable_struct!(Filter => format::cluster::Filter { from, to, users, package, group });

impl Filter {
    pub fn overlapping(times: &Range<Stamp>) -> Self {
        Self { from: Some(times.start), to: Some(times.end), ..Self::default() }
    }

    pub fn overlaps(&self, start: Stamp, end: Stamp) -> bool {
        self.from.is_none_or(|from| from < end) && self.to.is_none_or(|to| start < to)
    }

    fn takes_usage(&self, record: &UsageRecord) -> bool {
        (self.package.is_none() || record.package == self.package)
            && self.group.is_none_or(|group| record.rating_group == Some(group))
    }
}

impl Reader {
    pub fn open(location: &Location) -> Result<Self, ReportError> {
        let off = || ReportError("the report database is off; set reports.enabled and reports.database to true".into());
        let path = location.database.clone().ok_or_else(off)?;
        let state = location.pipeline();
        let read_pipeline = || -> Result<_, ReportError> {
            let Some(connection) = pipeline::FORMAT.snapshot(&state)? else { return Ok(None) };
            KvTables(&connection).take_missing_as_empty()?;
            Ok(PipelineManifest::read(&connection)?.map(|manifest| (connection, manifest)))
        };
        let mut is_closing_period = false;
        let mut mark = Default::default();
        if let Some((connection, manifest)) = read_pipeline().map_err(about(&state))? {
            is_closing_period = manifest.is_moving_period(&connection).map_err(about(&state))?;
            mark = manifest.period_mark();
        }
        // In this order, a period that ends meanwhile is not seen twice.
        let database = database::FORMAT.snapshot(&path).map_err(about(&path))?;
        // A new file gets its tables a moment later.
        let kinds = database.as_ref().map(database::kinds).transpose().map_err(about(&path))?.unwrap_or_default();
        let database = database.filter(|_| !kinds.is_empty());
        let pipeline = read_pipeline().map_err(about(&state))?;
        is_closing_period |= pipeline.as_ref().is_some_and(|(_, manifest)| manifest.period_mark() != mark);
        Ok(Self { clusters: None, path, database, kinds, pipeline, is_closing_period })
    }

    /// Whether it may lack usage records or statements, because they are on their way from open to closed.
    pub fn is_closing_period(&self) -> bool {
        self.is_closing_period
    }

    /// As the gateway last had them.
    pub fn billing_periods(&self, calendar: Calendar) -> BillingPeriods {
        match &self.pipeline {
            Some((_, manifest)) => manifest.stages.billing_periods(calendar),
            None => PipelineManifest::default().stages.billing_periods(calendar),
        }
    }

    /// The billing periods that end by then are closed.
    pub fn closed_until(&self) -> Stamp {
        self.pipeline.as_ref().map_or(Stamp(0), |(_, manifest)| manifest.stages.closed_until())
    }

    /// When the settings had the traffic slices off.
    pub fn slices_off(&self) -> &[Range<Stamp>] {
        self.pipeline.as_ref().map_or(&[], |(_, manifest)| &manifest.stages.slices_off.0)
    }

    /// Whether a gateway that has stopped left work that the report database does not show yet.
    pub fn is_behind(&self, location: &Location) -> bool {
        let manifest = self.pipeline.as_ref().map(|(_, manifest)| manifest.clone()).unwrap_or_default();
        let rows =
            store::open_events(&location.state_dir).ok().and_then(|mut log| log.read(manifest.stages.position, 1).ok());
        let is_queued = manifest.queues.by_output.get(DATABASE).is_some_and(|queue| queue.waiting > 0);
        is_queued || manifest.stages.is_closing() || rows.is_some_and(|rows| !rows.is_empty())
    }

    /// How far back a table of this node reaches.
    pub fn kept(&self, table: &str) -> Result<Kept, ReportError> {
        match self.database.as_ref().zip(self.kinds.iter().find(|schema| schema.name == table)) {
            Some((connection, schema)) => retention::read(connection, schema).map_err(about(&self.path)),
            None => Ok(Kept::default()),
        }
    }

    /// In the order of their Stops. `address` takes those whose addresses cover it.
    pub fn sessions<E: From<ReportError>>(
        &self,
        filter: &Filter,
        address: Option<Prefix>,
        mut each: impl FnMut(SessionRecord) -> Result<(), E>,
    ) -> Result<(), E> {
        if let Some(clusters) = &self.clusters {
            let all = clusters::gather(clusters, Query::Sessions(filter.clone(), address), |own: &SessionRecord| {
                own.stopped
            })?;
            return all.into_iter().try_for_each(|(session, _)| each(session));
        }
        let covers = |text: &str, address: Prefix| text.parse::<Prefix>().is_ok_and(|own| own.contains(address));
        self.walk(&TableScan::sessions(filter, address), |session: SessionRecord| {
            let fits = address.is_none_or(|address| session.addresses.split(' ').any(|own| covers(own, address)))
                && filter.group.is_none_or(|group| !session.rating_groups.get(group).is_zero());
            if fits { each(session) } else { Ok(()) }
        })
    }

    /// The last `most`, the latest first.
    pub fn latest_sessions(&self, filter: &Filter, most: usize) -> Result<Vec<SessionRecord>, ReportError> {
        if self.clusters.is_none() {
            return self.latest(&TableScan::sessions(filter, None), most, |_| true);
        }
        let mut all = Vec::new();
        self.sessions(filter, None, |session| {
            all.push(session);
            Ok::<_, ReportError>(())
        })?;
        Ok(all.into_iter().rev().take(most).collect())
    }

    /// By period and user. `each` also hears whether the record's period is still open.
    pub fn usage<E: From<ReportError>>(
        &self,
        filter: &Filter,
        mut each: impl FnMut(UsageRecord, bool) -> Result<(), E>,
    ) -> Result<(), E> {
        if let Some(clusters) = &self.clusters {
            let all = clusters::gather(clusters, Query::Usage(filter.clone()), |own: &UsageRecord| {
                (own.period_start, own.user.clone())
            })?;
            return all.into_iter().try_for_each(|(usage, is_open)| each(usage, is_open));
        }
        let scan = TableScan::usage(filter, self.period_at(UsageRecord::schema(), "1", filter.from)?);
        self.walk(&scan, |record| each(record, false))?;
        let users: Vec<Option<Name>> = match &filter.users {
            Some(users) => users.iter().flat_map(|user| Name::shown_as(user)).map(Some).collect(),
            None => vec![None],
        };
        for (kv, stages, cycle) in self.open_cycles(Role::Usage, filter) {
            for user in &users {
                let visit = |record| if filter.takes_usage(&record) { each(record, true) } else { Ok(()) };
                stages.open_usage(&kv, cycle, user.as_ref(), visit)?;
            }
        }
        Ok(())
    }

    /// One ranking for each cycle in the filter's time, or without a time the latest that has anybody in it.
    pub fn top<E: From<ReportError>>(
        &self,
        role: Role,
        metric: Metric,
        filter: &Filter,
        mut each: impl FnMut(TopRecord, bool) -> Result<(), E>,
    ) -> Result<(), E> {
        let Some(clusters) = &self.clusters else { return self.standings((role, metric, false), filter, each) };
        clusters::top(clusters, (role, metric, self.top_count()), filter)?
            .into_iter()
            .try_for_each(|(own, is_open)| each(own, is_open))
    }

    /// With `is_deep` it goes past the end of a ranking, for the cycles whose every subscriber is known.
    fn standings<E: From<ReportError>>(
        &self,
        (role, metric, is_deep): (Role, Metric, bool),
        filter: &Filter,
        mut each: impl FnMut(TopRecord, bool) -> Result<(), E>,
    ) -> Result<(), E> {
        let count = if is_deep { clusters::DEPTH } else { self.top_count() };
        let package = filter.package.as_ref().map(Name::new).transpose();
        let scope = Scope {
            package: package.map_err(|bad| ReportError(format!("no package is so named: {bad}")))?,
            group: filter.group,
        };
        let is_latest = filter.from.or(filter.to).is_none();
        let mut open = Vec::new();
        for (kv, stages, cycle) in self.open_cycles(role, filter) {
            let ranking = stages.open_top(&kv, (role, cycle), &scope, (metric, count))?;
            if is_latest && !ranking.is_empty() {
                open.clear();
            }
            open.extend(ranking);
        }
        if open.is_empty() || !is_latest {
            let schema = TopRecord::schema();
            let cycle = format!("cycle = '{}'", role.name());
            let first = self.period_at(schema, &cycle, if is_latest { Some(Stamp(u32::MAX)) } else { filter.from })?;
            let scan = TableScan::periods(schema, filter, first, "place")
                .and("cycle = ?", Some(Value::Text(role.name().into())))
                .and("metric = ?", Some(Value::Text(metric.name().into())))
                .and("package IS ?", Some(text(&filter.package).unwrap_or(Value::Null)))
                .and("rating_group IS ?", Some(group(filter).unwrap_or(Value::Null)));
            if is_deep && role == Role::Long && filter.group.is_none() {
                let scan = TableScan::totals(filter, first, metric);
                self.walk(&scan, |total| each(TopRecord::unplaced(total, metric, filter.package.clone()), false))?;
            } else {
                self.walk(&scan, |record| each(record, false))?;
            }
        }
        let is_wanted = |record: &TopRecord| filter.users.as_ref().is_none_or(|users| users.contains(&record.user));
        open.into_iter().filter(is_wanted).try_for_each(|record| each(record, true))
    }

    /// Who held `address`, or a prefix around it, in the filter's time and has given it up since.
    pub fn holdings(&self, address: Prefix, filter: &Filter) -> Result<Vec<HoldingRecord>, ReportError> {
        if let Some(clusters) = &self.clusters {
            let all = clusters::gather(clusters, Query::Holdings(address, filter.clone()), |own: &HoldingRecord| {
                own.held_until
            })?;
            return Ok(all.into_iter().map(|(holding, _)| holding).collect());
        }
        let mut found = Vec::new();
        self.walk(&TableScan::holdings(address, filter), |holding| {
            found.push(holding);
            Ok::<_, ReportError>(())
        })?;
        Ok(found)
    }

    /// An aggregation's flushed buckets that opened in the filter's time, added up by their keys. The largest by the
    /// sum `by`, or by the first sum, comes first.
    pub fn buckets<E: From<ReportError>>(
        &self,
        name: &str,
        by: Option<&str>,
        filter: &Filter,
        each: impl FnOnce(&[Column], &mut dyn Iterator<Item = Result<Vec<Value>, ReportError>>) -> Result<(), E>,
    ) -> Result<(), E> {
        if self.clusters.is_some() {
            return Err(ReportError("buckets are reported for one cluster at a time".into()).into());
        }
        let named = self.kinds.iter().filter_map(|schema| Some((schema.name.strip_prefix("bucket_")?, schema)));
        let Some((connection, (_, schema))) = self.database.as_ref().zip(named.clone().find(|(own, _)| *own == name))
        else {
            let known: Vec<&str> = named.map(|(name, _)| name).collect();
            return Err(ReportError(format!(
                "no bucket named {name:?} has been flushed yet; those with rows are {known:?}"
            ))
            .into());
        };
        let columns: Vec<Column> =
            schema.columns.iter().take_while(|column| column.name != "opened").cloned().collect();
        let (sums, keys): (Vec<&Column>, Vec<&Column>) = columns.iter().partition(|column| column.kind == Type::Amount);
        let Some(by) = sums.iter().find(|sum| by.is_none_or(|by| sum.name == by)) else {
            let known: Vec<&str> = sums.iter().map(|sum| sum.name.as_str()).collect();
            return Err(ReportError(format!("the sums of {name} are {}; name one of them", known.join(", "))).into());
        };
        let sum = |column: &&Column| format!("sum({})", quoted(&column.name));
        let keys = keys.iter().map(|column| quoted(&column.name)).collect::<Vec<_>>().join(", ");
        let table = quoted(&schema.name);
        let all = sums.iter().map(sum).collect::<Vec<_>>().join(", ");
        let by = sum(by);
        let sql = format!(
            "SELECT {keys}, {all} FROM {table} WHERE opened >= ? AND opened < ? GROUP BY {keys} ORDER BY {by} DESC, {keys}"
        );
        let mut statement = connection.prepare(&sql).map_err(about(&self.path))?;
        let times = (filter.from.map_or(0, |from| from.0), filter.to.map_or(u32::MAX, |to| to.0));
        let rows = statement.query_map(times, |row| values(row, &columns)).map_err(about(&self.path))?;
        each(&columns, &mut rows.map(|row| row.map_err(about(&self.path))))
    }

    fn top_count(&self) -> usize {
        self.pipeline.as_ref().map_or(0, |(_, manifest)| manifest.stages.top_count)
    }

    /// Each with its start.
    fn open_cycles<'a>(
        &'a self,
        role: Role,
        filter: &'a Filter,
    ) -> impl Iterator<Item = (KvTables<'a>, &'a Stages, &'a Cycle)> {
        self.pipeline.iter().flat_map(move |(connection, PipelineManifest { stages, .. })| {
            let wanted = stages.open_cycles(role).filter(|cycle| filter.overlaps(cycle.start, cycle.end));
            wanted.map(move |cycle| (KvTables(connection), stages, cycle))
        })
    }

    /// The start of the latest period that began by `instant`.
    fn period_at(&self, schema: &Schema, condition: &str, instant: Option<Stamp>) -> Result<i64, ReportError> {
        let Some((connection, instant)) = self.database.as_ref().zip(instant) else { return Ok(0) };
        let sql = format!(
            "SELECT coalesce((SELECT period_start FROM {} WHERE period_start <= ? AND {condition} ORDER BY 1 DESC LIMIT 1), 0)",
            quoted(&schema.name)
        );
        connection.query_row(&sql, [instant.0], |row| row.get(0)).map_err(about(&self.path))
    }
}

fn values(row: &rusqlite::Row<'_>, columns: &[Column]) -> rusqlite::Result<Vec<Value>> {
    columns.iter().enumerate().map(|(index, column)| Ok(sqlite::value(row.get_ref(index)?, column.kind))).collect()
}

fn text(text: &Option<String>) -> Option<Value> {
    text.clone().map(Value::Text)
}

fn group(filter: &Filter) -> Option<Value> {
    filter.group.map(|group| Value::Integer(group.0.into()))
}
