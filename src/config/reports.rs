//! The settings for records: their periods, their outputs and routes, and raw data records.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use analytics::report::{
    self, AnomalyRecord, BillingPeriods, Formula, HoldingRecord, Level, RawKinds, Record, Role, Route, Schema,
    SessionRecord, built_in,
};
use flow::rdr::{self, is_plain_name};
use storage::export::{self, CsvSettings, DATABASE, DatabaseSettings, Location, OutputSettings, SqlSettings, Target};
use storage::sql::DatabaseUrl;

use super::assembler::Assembler;
use super::attributes::MAX_DICTIONARY_BYTES;
use super::document::{Document, suggestion};
use super::file::{self, File};
use super::{ConfigError, StatePaths, text};
use crate::net::RdrSource;

const MAX_OUTPUTS: usize = 64;
const MAX_ROUTES: usize = 1024;
const DAY: Duration = Duration::from_secs(86_400);
/// Unless `reports.retention` is set: what a bill may be disputed by, and all else.
const HISTORY_DAYS: [(&str, u32); 5] =
    [("sessions", 400), ("holdings", 400), ("statements", 400), ("quota_events", 400), ("usage", 100)];
const RETENTION_DAYS: u32 = 14;
const DEFAULT_PRIORITY: u8 = 5;
/// With the longest kind, a table's name then has the 63 bytes that PostgreSQL allows.
const MAX_PREFIX: usize = 24;

/// Where reports are read from. Like [`StatePaths::find`], it needs only these few settings to be readable.
pub fn location(document: &Document<'_>, places: &StatePaths) -> Location {
    let is_on = ["reports.enabled", "reports.database"].iter().all(|path| document.flag_at(path) != Some(false));
    let path = document.text_at("reports.database_path");
    let time_zone = document.text_at("reports.time_zone");
    locate(document, places, is_on, path.map(Path::new), time_zone.map(String::from))
}

fn locate(
    document: &Document<'_>,
    places: &StatePaths,
    is_on: bool,
    path: Option<&Path>,
    time_zone: Option<String>,
) -> Location {
    let path = path.map_or_else(|| places.state_dir.join("reports.db"), |path| document.resolve(path));
    Location { state_dir: places.state_dir.clone(), database: is_on.then_some(path), time_zone }
}

impl Assembler<'_> {
    pub(super) fn reports(
        &self,
        places: &StatePaths,
        billing_periods: &BillingPeriods,
        radius: &radius::Dictionary,
        rdr: &rdr::Dictionary,
    ) -> Result<export::Settings, ConfigError> {
        let File { reports, gateway, .. } = self.file;
        let is_on = reports.enabled && reports.database;
        let location =
            locate(self.document, places, is_on, reports.database_path.as_deref(), reports.time_zone.clone());
        let top = &reports.top;
        let raw = RawKinds::new(rdr);
        if let Some((schema, name)) = raw.schemas().find_map(|schema| Some((schema, schema.clash()?))) {
            let message = format!("{} would have two columns named {name}; rename the field", schema.name);
            return Err(self.document.error("rdr.dictionaries", message));
        }
        let cycles = [(Role::Short, Some(top.short.0)), (Role::Long, Some(top.long.0)), (Role::Peak, top.peak_hours.0)];
        let cycles = cycles.into_iter().filter_map(|(role, period)| Some((role, period.filter(|_| top.count.0 > 0)?)));
        let mut stages = report::Settings {
            gateway: gateway.nas_id.clone(),
            calendar: billing_periods.calendar.clone(),
            billing_periods: billing_periods.clone(),
            periods: [(Role::Usage, reports.usage_period.0)].into_iter().chain(cycles).collect(),
            top_count: top.count.0 as usize,
            top_by_package: top.by_package,
            aggregations: self.aggregations(radius, &raw)?,
            raw,
            traffic: self.slices(|_| None),
        };
        let buckets = stages.aggregations.iter().map(|aggregation| &aggregation.schema);
        let traffic = Level::ALL.map(Level::schema).into_iter().chain([AnomalyRecord::schema()]);
        let schemas: Vec<Arc<Schema>> =
            built_in().into_iter().chain(traffic).chain(stages.raw.schemas()).chain(buckets).cloned().collect();
        let kinds: Vec<&Schema> = schemas.iter().map(Arc::as_ref).collect();
        let mut retention = self.table_retention(&kinds)?;
        stages.traffic = self.slices(|table| retention.get(table).copied());
        retention.extend(Level::ALL.map(|level| level.schema().name.clone()).into_iter().zip(stages.traffic.retention));
        let outputs = self.outputs(&location, &stages, &kinds, retention)?;
        let routes = self.routes(&outputs, &kinds)?;
        Ok(export::Settings { enabled: reports.enabled, location, stages, routes, outputs })
    }

    pub(super) fn rdr_dictionary(&self) -> Result<rdr::Dictionary, ConfigError> {
        let mut dictionary = rdr::Dictionary::shipped();
        for (index, path) in self.file.rdr.dictionaries.iter().map(|path| self.document.resolve(path)).enumerate() {
            let text = text::read(&path, None, MAX_DICTIONARY_BYTES).map_err(|error| format!("it {error}"));
            text.and_then(|text| dictionary.load(&text)).map_err(|cause| {
                self.document.error(&format!("rdr.dictionaries[{index}]"), format!("{}: {cause}", path.display()))
            })?;
        }
        Ok(dictionary)
    }

    pub(super) fn rdr_sources(
        &self,
        routes: &[crate::net::Route],
        dictionary: &rdr::Dictionary,
    ) -> Result<Vec<RdrSource>, ConfigError> {
        let source = |(index, (source, route)): (usize, (&file::Source, &crate::net::Route))| {
            let usage_fields = |name: &String| {
                let names: Vec<&str> = dictionary.layouts().map(|layout| layout.name.as_str()).collect();
                let unknown = || format!("the RDR dictionary has no {name:?}; it has {}", names.join(", "));
                let usage_fields = dictionary.named(name).ok_or_else(unknown).and_then(rdr::Layout::usage_fields);
                usage_fields.map_err(|cause| self.document.error(&format!("source[{index}].rdr_usage"), cause))
            };
            let usage = source.rdr_usage.as_ref().map(usage_fields).transpose()?;
            Ok(RdrSource { name: route.name.clone(), address: route.address, usage })
        };
        self.file.source.iter().zip(routes).enumerate().map(source).collect()
    }

    /// A table's own name comes after that of its family, and so wins.
    fn table_retention(&self, kinds: &[&Schema]) -> Result<BTreeMap<String, Duration>, ConfigError> {
        let mut named: Vec<_> = self.file.reports.table_retention.iter().collect();
        let mut all = BTreeMap::new();
        if self.file.reports.retention.is_none() {
            all.extend(HISTORY_DAYS.map(|(table, days)| (table.into(), DAY * days)));
        }
        named.sort_by_key(|(name, _)| (*name != "all", kinds.iter().any(|kind| kind.name == **name)));
        for (name, retention) in named {
            let meant = self.kinds(&format!("reports.table_retention.{name}"), name, kinds)?;
            all.extend(meant.into_iter().map(|kind| (kind, retention.0)));
        }
        Ok(all)
    }

    fn outputs(
        &self,
        location: &Location,
        stages: &report::Settings,
        kinds: &[&Schema],
        table_retention: BTreeMap<String, Duration>,
    ) -> Result<Vec<Arc<OutputSettings>>, ConfigError> {
        let File { reports, output: outputs, .. } = self.file;
        self.require(
            outputs.len() <= MAX_OUTPUTS,
            "output",
            format_args!("there can be at most {MAX_OUTPUTS} outputs"),
        )?;
        let mut all = Vec::new();
        let max_queue = self.max_queue("reports.max_queue", reports.max_queue.0)?;
        for (index, output) in outputs.iter().enumerate() {
            let at = |key: &str| format!("output[{index}].{key}");
            let name = self.required(&at("name"), &output.name)?.clone();
            is_plain_name(&name).map_err(|cause| self.document.error(&at("name"), cause))?;
            self.require(name != DATABASE, &at("name"), "that is the report database's name; choose another")?;
            let max_queue =
                output.max_queue.as_ref().map_or(Ok(max_queue), |own| self.max_queue(&at("max_queue"), own.0))?;
            all.push(OutputSettings { name, max_queue, target: self.target(&at, output, stages, kinds)? });
        }
        self.distinct(all.iter().enumerate().map(|(index, own)| (format!("output[{index}].name"), &own.name)))?;
        let directories = outputs.iter().enumerate().filter_map(|(index, own)| Some((index, own.directory.as_ref()?)));
        self.distinct(
            directories.map(|(index, path)| (format!("output[{index}].directory"), self.document.resolve(path))),
        )?;
        let database = |path: &PathBuf| {
            let retention = reports.retention.as_ref().map_or(DAY * RETENTION_DAYS, |own| own.0);
            let settings = DatabaseSettings { path: path.clone(), retention, table_retention };
            OutputSettings { name: DATABASE.into(), max_queue, target: Target::Database(settings) }
        };
        Ok(location.database.as_ref().map(database).into_iter().chain(all).map(Arc::new).collect())
    }

    fn target(
        &self,
        at: &dyn Fn(&str) -> String,
        output: &file::Output,
        stages: &report::Settings,
        kinds: &[&Schema],
    ) -> Result<Target, ConfigError> {
        let file::Output { directory, columns, max_age, max_lines, gzip, retention, table_prefix, .. } = output;
        if let Some(url) = self.secret(&at("url"), &output.url, &output.url_file)? {
            let given = [
                ("directory", directory.is_some()),
                ("columns", !columns.is_empty()),
                ("max_age", max_age.is_some()),
                ("max_lines", max_lines.is_some()),
                ("gzip", gzip.is_some()),
                ("retention", retention.is_some()),
            ];
            for (key, is_given) in given {
                self.require(
                    !is_given,
                    &at(key),
                    "it is for CSV files, and this output has a url; remove one of them",
                )?;
            }
            let table_prefix = table_prefix.clone().unwrap_or_else(|| "flowtally_".into());
            let is_plain =
                table_prefix.is_empty() || table_prefix.len() <= MAX_PREFIX && is_plain_name(&table_prefix).is_ok();
            let rule = format_args!("it has up to {MAX_PREFIX} of a to z, 0 to 9 and _, beginning with a letter");
            self.require(is_plain, &at("table_prefix"), rule)?;
            let url = DatabaseUrl::parse(url.text()).map_err(|cause| self.document.error(&at("url"), cause))?;
            return Ok(Target::Sql(SqlSettings { url, table_prefix }));
        }
        let lacks =
            || self.document.error(&at("directory"), "an output needs a directory for CSV files, or a url for SQL");
        let directory = self.document.resolve(directory.as_ref().ok_or_else(lacks)?);
        self.require(table_prefix.is_none(), &at("table_prefix"), "it is for an output with a url; remove it")?;
        for (kind, formulas) in columns {
            let at = at(&format!("columns.{kind}"));
            let schema = kinds.iter().find(|own| own.name == *kind).ok_or_else(|| self.no_kind(&at, kind, kinds))?;
            self.require(!formulas.is_empty(), &at, "name at least one column, or leave the key out for all")?;
            let names = formulas.iter().enumerate().map(|(index, text)| {
                let at = format!("{at}[{index}]");
                let formula = Formula::parse(text, &schema.columns).map_err(|cause| self.document.error(&at, cause))?;
                Ok((at, formula.column.name))
            });
            self.distinct(names.collect::<Result<Vec<_>, ConfigError>>()?.into_iter())?;
        }
        Ok(Target::Csv(CsvSettings {
            directory,
            gateway: stages.gateway.clone(),
            zone: stages.calendar.0.clone(),
            columns: columns.clone(),
            max_age: self.at_least(
                &at("max_age"),
                max_age.as_ref().map_or(Duration::from_secs(3600), |age| age.0),
                1000,
            )?,
            max_lines: max_lines.map_or(1_000_000, |lines| lines.0 as u64),
            gzip: gzip.unwrap_or(false),
            retention: retention.as_ref().map_or(Duration::ZERO, |retention| retention.0),
        }))
    }

    fn routes(&self, outputs: &[Arc<OutputSettings>], kinds: &[&Schema]) -> Result<Vec<Route>, ConfigError> {
        let File { route: routes, reports, .. } = self.file;
        self.require(routes.len() <= MAX_ROUTES, "route", format_args!("there can be at most {MAX_ROUTES} routes"))?;
        let expand = |path: &str, names: &[String]| {
            let each =
                names.iter().enumerate().map(|(index, name)| self.kinds(&format!("{path}[{index}]"), name, kinds));
            each.collect::<Result<Vec<_>, _>>().map(|lists| lists.concat())
        };
        let mut all = Vec::new();
        let names = outputs.iter().map(|own| own.name.as_str()).collect::<Vec<_>>();
        for (index, route) in routes.iter().enumerate() {
            let at = |key: &str| format!("route[{index}].{key}");
            let is_empty = route.records.is_empty() && route.tags.is_empty();
            self.require(!is_empty, &at("records"), "a route needs records or tags, such as records = [\"usage\"]")?;
            self.require(
                !route.to.is_empty(),
                &at("to"),
                "a route needs the names of outputs, such as to = [\"finance\"]",
            )?;
            let kinds = expand(&at("records"), &route.records)?;
            let tags = route.tags.iter().map(|tag| tag.0 as u32);
            for output in &route.to {
                let is_known = names.contains(&output.as_str()) || output == DATABASE && !reports.enabled;
                self.require(
                    is_known,
                    &at("to"),
                    format_args!("there is no output {output:?}; the outputs are {names:?}"),
                )?;
                let kinds = kinds.clone();
                let tags = tags.clone().collect();
                let output = output.clone();
                all.push(Route { kinds, tags, output, priority: route.priority.0 as u8 });
            }
        }
        let mut left_out = expand("reports.skip", &reports.skip)?;
        left_out.extend(all.iter().filter(|route| route.output == DATABASE).flat_map(|route| route.kinds.clone()));
        for kind in kinds.iter().filter(|kind| names.contains(&DATABASE) && !left_out.contains(&kind.name)) {
            // Support waits for these two, and they must not queue behind a day's usage.
            let is_urgent = [SessionRecord::schema(), HoldingRecord::schema()].iter().any(|own| own.name == kind.name);
            let priority = DEFAULT_PRIORITY + u8::from(is_urgent) - u8::from(kind.name.starts_with("rdr_"));
            all.push(Route { kinds: vec![kind.name.clone()], tags: Vec::new(), output: DATABASE.into(), priority });
        }
        Ok(all)
    }

    /// One kind, or the family that `name` stands for.
    fn kinds(&self, path: &str, name: &str, kinds: &[&Schema]) -> Result<Vec<String>, ConfigError> {
        let family = [("all", ""), ("rdr", "rdr_"), ("buckets", "bucket_"), ("traffic", "traffic_")]
            .into_iter()
            .find(|(own, _)| *own == name);
        let is_meant = |kind: &&String| family.map_or(*kind == name, |(_, prefix)| kind.starts_with(prefix));
        let meant: Vec<String> = kinds.iter().map(|kind| &kind.name).filter(is_meant).cloned().collect();
        if meant.is_empty() && family.is_none() { Err(self.no_kind(path, name, kinds)) } else { Ok(meant) }
    }

    fn no_kind(&self, path: &str, name: &str, kinds: &[&Schema]) -> ConfigError {
        let names: Vec<&str> = kinds.iter().map(|kind| kind.name.as_str()).collect();
        let guess = suggestion(name, names.iter().copied());
        let message = format!("there are no records {name:?}; {guess}the kinds are {}", names.join(", "));
        self.document.error(path, message)
    }

    fn max_queue(&self, path: &str, bytes: u64) -> Result<u64, ConfigError> {
        self.require(bytes >= 128 << 10, path, "it must be at least 128KiB").map(|()| bytes)
    }
}
