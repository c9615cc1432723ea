//! Standard output: lines and tables for people, JSON for programs.

use std::fmt::{self, Display};
use std::io::{self, BufWriter, ErrorKind, Stdout, Write};
use std::time::Duration;

use comfy_table::{CellAlignment, Table, presets};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::Serialize;
use types::{Traffic, escaped, show_duration};
pub use types::{count, plural, size, word};

use super::Error;

/// Writes a line, or returns the error from the calling function.
macro_rules! say {
    ($out:expr) => { $out.line(format_args!(""))? };
    ($out:expr, $($text:tt)*) => { $out.line(format_args!($($text)*))? };
}
pub(crate) use say;

/// All text goes out [`printable`]. A user's own text must be [`escaped`] before, so that it cannot start a line.
pub struct Output {
    json: bool,
    stdout: BufWriter<Stdout>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, stdout: BufWriter::new(io::stdout()) }
    }

    pub fn is_json(&self) -> bool {
        self.json
    }

    pub fn line(&mut self, text: fmt::Arguments<'_>) -> Result<(), Error> {
        writeln!(self.stdout, "{}", printable(&text.to_string())).map_err(unwritable)
    }

    /// One value on one line.
    pub fn json(&mut self, value: &impl Serialize) -> Result<(), Error> {
        self.raw(&serde_json::to_vec(value).map_err(Error::failed)?)?;
        self.raw(b"\n")
    }

    /// One line of CSV.
    pub fn csv(&mut self, cells: impl IntoIterator<Item = String>) -> Result<(), Error> {
        let mut line = csv::WriterBuilder::new().buffer_capacity(512).from_writer(Vec::new());
        line.write_record(cells).map_err(Error::failed)?;
        self.raw(&line.into_inner().map_err(Error::failed)?)
    }

    pub fn raw(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.stdout.write_all(bytes).map_err(unwritable)
    }

    /// A column whose heading begins with `>` is set to the right.
    pub fn table<const N: usize>(
        &mut self,
        headings: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Result<(), Error> {
        self.wide_table(&headings.map(String::from), rows)
    }

    /// A [`table`](Self::table) whose columns are known only when it is printed.
    pub fn wide_table(
        &mut self,
        headings: &[String],
        rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>,
    ) -> Result<(), Error> {
        let mut table = plain_table(rows);
        table.set_header(headings.iter().map(|heading| heading.trim_start_matches('>')));
        for (column, heading) in table.column_iter_mut().zip(headings) {
            column.set_padding((0, 2));
            column.set_cell_alignment(if heading.starts_with('>') {
                CellAlignment::Right
            } else {
                CellAlignment::Left
            });
        }
        self.line(format_args!("{}", table.trim_fmt()))
    }

    /// Names with their values. Those without a value are left out.
    pub fn fields<'a>(&mut self, fields: impl IntoIterator<Item = (&'a str, String)>) -> Result<(), Error> {
        let mut table = plain_table(
            fields.into_iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| [name.into(), value]),
        );
        for column in table.column_iter_mut() {
            let _ = column.set_padding((0, 2));
        }
        self.line(format_args!("{}", table.trim_fmt()))
    }

    pub fn flush(&mut self) -> Result<(), Error> {
        self.stdout.flush().map_err(unwritable)
    }
}

/// A remark on standard error, which leaves the output fit for a program.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
}

pub fn report(error: &Error) {
    note(format_args!("error: {error}"));
}

/// Lines that cannot steer a terminal.
pub fn printable(text: &str) -> String {
    text.split('\n').map(escaped).collect::<Vec<String>>().join("\n")
}

pub fn traffic(traffic: Traffic) -> String {
    format!("{} ({}, {})", size(traffic.octets), plural(traffic.octets, "octet"), plural(traffic.packets, "packet"))
}

/// In the local time zone, with how long ago.
pub fn time(time: Timestamp) -> String {
    format!("{} ({})", time.to_zoned_datetime(TimeZone::system()).strftime("%Y-%m-%d %H:%M:%S %Z"), relative(time))
}

pub fn relative(time: Timestamp) -> String {
    let seconds = Timestamp::now().as_second() - time.as_second();
    let span = show_duration(Duration::from_secs(seconds.unsigned_abs()));
    // Stamps are whole seconds, and some are rounded up.
    if (-1..=0).contains(&seconds) {
        "just now".into()
    } else if seconds < 0 {
        format!("in {span}")
    } else {
        format!("{span} ago")
    }
}

pub fn or_never(time: Option<Timestamp>) -> String {
    time.map_or_else(|| "never".into(), relative)
}

/// The counts that are not zero, as "3 malformed, 1 repeated".
pub fn counts<'a>(named: impl IntoIterator<Item = (u64, &'a str)>) -> String {
    let parts: Vec<String> = named
        .into_iter()
        .filter(|(number, _)| *number > 0)
        .map(|(number, what)| format!("{} {what}", count(number)))
        .collect();
    parts.join(", ")
}

fn plain_table(rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>) -> Table {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows.into_iter().map(|row| row.into_iter().map(escaped)));
    table
}

fn unwritable(error: io::Error) -> Error {
    if error.kind() == ErrorKind::BrokenPipe {
        Error::ClosedPipe
    } else {
        Error::failed(format!("cannot write the output: {error}"))
    }
}
