//! A report's rows as a table, CSV or JSON. The last two are printed as they come, however many there are.

use std::io::{self, IsTerminal};
use std::rc::Rc;

use analytics::report::{Column, SessionRecord, Value};
use jiff::tz::TimeZone;
use serde::Serialize;
use serde_json::{Map, json};
use types::escaped;

use super::arguments::FormatOptions;
use crate::cli::Error;
use crate::cli::client::TABLE_ROWS;
use crate::cli::output::{Output, note, plural};

pub struct Rows<'a> {
    out: &'a mut Output,
    zone: &'a TimeZone,
    columns: Rc<[Column]>,
    shape: Shape,
    limit: Option<usize>,
    count: usize,
}

enum Shape {
    Table(Vec<String>, Vec<Vec<String>>),
    Csv { is_terminal: bool },
    Json,
}

/// Why a report ends early.
pub enum EarlyExit {
    Enough,
    Failed(Box<Error>),
}

impl<'a> Rows<'a> {
    /// `headings` are the table's, and `columns` those of CSV and JSON.
    pub fn new(
        out: &'a mut Output,
        zone: &'a TimeZone,
        form: &FormatOptions,
        columns: Vec<Column>,
        headings: &[&str],
    ) -> Result<Self, Error> {
        let shape = match (form.csv, out.is_json()) {
            (true, true) => return Err(Error::failed("--csv and --json exclude each other; give one of them")),
            (true, false) => Shape::Csv { is_terminal: io::stdout().is_terminal() },
            (false, true) => Shape::Json,
            (false, false) => Shape::Table(headings.iter().map(|heading| heading.to_string()).collect(), Vec::new()),
        };
        if form.csv {
            out.csv(columns.iter().map(|column| column.name.clone()))?;
        }
        Ok(Self { out, zone, columns: columns.into(), shape, limit: form.limit, count: 0 })
    }

    pub fn is_table(&self) -> bool {
        matches!(self.shape, Shape::Table(..))
    }

    /// `cells` are the row in a table, and `values` in CSV and JSON.
    pub fn add<R>(
        &mut self,
        row: R,
        cells: impl FnOnce(R) -> Vec<String>,
        values: impl Fn(R) -> Vec<Value>,
    ) -> Result<(), EarlyExit> {
        let columns = self.columns.clone();
        self.add_with_json(row, cells, &values, |row| object(&columns, values(row)))
    }

    /// For a row that has a shape of its own in JSON.
    pub fn add_with_json<R, J: Serialize>(
        &mut self,
        row: R,
        cells: impl FnOnce(R) -> Vec<String>,
        values: impl FnOnce(R) -> Vec<Value>,
        json: impl FnOnce(R) -> J,
    ) -> Result<(), EarlyExit> {
        if Some(self.count) == self.limit.or(self.is_table().then_some(TABLE_ROWS)) {
            return Err(EarlyExit::Enough);
        }
        self.count += 1;
        match &mut self.shape {
            Shape::Table(_, rows) => rows.push(cells(row)),
            Shape::Csv { is_terminal } => {
                let cells = values(row).into_iter().map(|value| value.cell(self.zone));
                self.out.csv(cells.map(|cell| if *is_terminal { escaped(cell) } else { cell }))?
            }
            Shape::Json => {
                self.out.raw(if self.count == 1 { b"[\n" } else { b",\n" })?;
                self.out.raw(&serde_json::to_vec(&json(row)).map_err(Error::failed)?)?
            }
        }
        Ok(())
    }

    /// `if_empty` is what a person is told in the place of an empty table.
    pub fn finish(self, ended: Result<(), EarlyExit>, if_empty: &str) -> Result<(), Error> {
        let is_cut = match ended {
            Err(EarlyExit::Failed(error)) => return Err(*error),
            ended => ended.is_err() && self.limit.is_none(),
        };
        match self.shape {
            Shape::Table(..) if self.count == 0 => self.out.line(format_args!("{if_empty}"))?,
            Shape::Table(headings, rows) => self.out.wide_table(&headings, rows)?,
            Shape::Csv { .. } => {}
            Shape::Json => self.out.raw(if self.count == 0 { b"[]\n" } else { b"\n]\n" })?,
        }
        self.out.flush()?;
        if is_cut {
            note(format_args!(
                "These are the first {}; --limit, --csv or --json shows more.",
                plural(self.count, "row")
            ));
        }
        Ok(())
    }
}

impl<E: Into<Error>> From<E> for EarlyExit {
    fn from(error: E) -> Self {
        Self::Failed(Box::new(error.into()))
    }
}

/// Counters, addresses and rating groups take the form that they have in `session show`.
fn object(columns: &[Column], values: Vec<Value>) -> Map<String, serde_json::Value> {
    let mut object = Map::new();
    for (Column { name, .. }, value) in columns.iter().zip(values) {
        let counter = name.split_once('_').filter(|(way, unit)| {
            ["upload", "download"].contains(way)
                && ["octets", "packets"].contains(unit)
                && columns.iter().all(|own| own.name != *way)
        });
        let value = match (name.as_str(), value) {
            ("rating_groups", value) => {
                let groups = SessionRecord::groups_in(value).iter().collect::<Vec<_>>().into_iter();
                groups
                    .map(|(group, usage)| json!({"group": group, "upload": usage.upload, "download": usage.download}))
                    .collect()
            }
            ("addresses", Value::Text(text)) => text.split_whitespace().collect(),
            ("open" | "has_stop", Value::Integer(number)) => (number != 0).into(),
            (_, Value::Null) => serde_json::Value::Null,
            (_, Value::Integer(number)) => serde_json::to_value(number).unwrap_or_else(|_| number.to_string().into()),
            (_, other) => other.to_string().into(),
        };
        match counter {
            Some((way, unit)) => object.entry(way).or_insert(json!({}))[unit] = value,
            None => _ = object.insert(name.clone(), value),
        }
    }
    object
}
