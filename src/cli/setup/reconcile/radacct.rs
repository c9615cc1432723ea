//! FreeRADIUS's table `radacct`: what its columns mean, and the table as CSV or in SQLite.

use std::borrow::Cow;
use std::path::Path;

use jiff::tz::TimeZone;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};
use types::Stamp;

use super::ledger::{Ending, Entry, Identity, Ledger, Volume};
use super::values;
use crate::config::text::{Header, LineFaults, plain_name, quoted};

const REQUIRED: [&str; 6] =
    ["acctsessionid", "username", "acctstarttime", "acctstoptime", "acctinputoctets", "acctoutputoctets"];
const OPTIONAL: [&str; 7] = [
    "acctuniqueid",
    "nasipaddress",
    "acctupdatetime",
    "acctsessiontime",
    "acctterminatecause",
    "acctinputgigawords",
    "acctoutputgigawords",
];
const WAIT_FOR_WRITER: std::time::Duration = std::time::Duration::from_secs(10);

/// Where each known column stands.
pub struct Columns(Vec<(&'static str, usize)>);

impl Columns {
    pub fn find(names: &[impl AsRef<str>]) -> Result<Self, String> {
        let mut found = Vec::new();
        for (index, name) in names.iter().map(|name| plain_name(name.as_ref())).enumerate() {
            let Some(known) = REQUIRED.into_iter().chain(OPTIONAL).find(|known| *known == name) else { continue };
            if found.iter().any(|(earlier, _)| *earlier == known) {
                return Err(format!("there are two columns {known}; remove one"));
            }
            found.push((known, index));
        }
        let missing: Vec<&str> = REQUIRED.into_iter().filter(|name| found.iter().all(|own| own.0 != *name)).collect();
        if missing.is_empty() {
            Ok(Self(found))
        } else {
            Err(format!("these columns are missing: {}", missing.join(", ")))
        }
    }

    pub fn entry(&self, cells: &[impl AsRef<str>], zone: &TimeZone) -> Result<Entry, String> {
        let text = |name: &str| {
            let cell = self.0.iter().find(|(own, _)| *own == name).and_then(|(_, index)| cells.get(*index));
            cell.map_or("", AsRef::as_ref)
        };
        let value = |name: &str| Some(text(name)).filter(|text| !values::is_null(text));
        let wrong = |name: &str, cause: &str| format!("{name} {} {cause}", quoted(text(name)));
        let time =
            |name: &str| value(name).map(|text| values::time(text, zone).map_err(|why| wrong(name, why))).transpose();
        let count = |name: &str| value(name).map_or(Ok(0), values::count).map_err(|why| wrong(name, why));
        let octets =
            |low: &str, high: &str| Ok::<u64, String>(count(high)?.saturating_mul(1 << 32).saturating_add(count(low)?));

        let stopped = time("acctstoptime")?;
        let updated = time("acctupdatetime")?;
        let lasted = u32::try_from(count("acctsessiontime")?).unwrap_or(u32::MAX);
        let counted_back = stopped.or(updated).map(|end| Stamp(end.0.saturating_sub(lasted)));
        let started = time("acctstarttime")?.or(counted_back).ok_or("the row has no time")?;
        // PostgreSQL may show an address with its length.
        let nas = value("nasipaddress").map(|text| text.trim_end_matches("/32").parse());
        Ok(Entry {
            identity: Identity {
                id: value("acctsessionid").ok_or("the row has no acctsessionid")?.into(),
                user: text("username").into(),
                nas: nas.transpose().map_err(|_| wrong("nasipaddress", "is not an address"))?,
                unique: value("acctuniqueid").unwrap_or_default().into(),
            },
            started,
            at: stopped.or(updated).unwrap_or(Stamp(started.0.saturating_add(lasted))),
            volume: Some(Volume {
                input: octets("acctinputoctets", "acctinputgigawords")?,
                output: octets("acctoutputoctets", "acctoutputgigawords")?,
            }),
            ending: stopped.map(|_| Ending::of(text("acctterminatecause"))),
        })
    }
}

/// Takes the tables that `psql` and `mysql` print, too.
pub fn read_csv(text: &str, zone: &TimeZone, ledger: &mut Ledger) -> Result<(), LineFaults> {
    let names_some =
        |names: &[Cow<'_, str>]| names.iter().filter(|name| REQUIRED.contains(&&*plain_name(name))).count() > 1;
    let header = Header::find(text, |names| Columns::find(names).is_ok()).or_else(|| Header::find(text, names_some));
    let Some(Header { line, names, mut body }) = header else {
        let message = format!("it is no detail file, and no line names radacct's columns: {}", REQUIRED.join(", "));
        return Err(LineFaults::one(None, message));
    };
    let columns = Columns::find(&names).map_err(|cause| LineFaults::one(Some(line), cause))?;
    let needed = columns.0.iter().map(|(_, index)| index + 1).max().unwrap_or(0);
    let mut faults = LineFaults::default();
    let mut cells = Vec::new();
    while !body.rest().is_empty() {
        let line = body.line();
        cells.clear();
        let read = body.read_row(|cell| cells.push(cell)).map_err(|error| error.to_string());
        let width = cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
        let entry = match read {
            Err(cause) => Err(cause),
            Ok(()) if width <= 1 && cells.first().is_none_or(|cell| is_decoration(cell)) || cells == names => continue,
            Ok(()) if cells.len() < needed || width > names.len() => {
                Err(format!("it has {} cells, and the header has {}", cells.len(), names.len()))
            }
            Ok(()) => columns.entry(&cells, zone),
        };
        match entry {
            Ok(entry) => ledger.add(entry),
            Err(cause) => faults.add_at(line, cause),
        }
    }
    faults.or(())
}

pub fn read_sqlite(path: &Path, table: &str, zone: &TimeZone, ledger: &mut Ledger) -> Result<(), String> {
    let failed = |error: rusqlite::Error| error.to_string();
    let database = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(failed)?;
    database.busy_timeout(WAIT_FOR_WRITER).map_err(failed)?;
    let mut statement = database.prepare(&format!("SELECT * FROM {table}")).map_err(failed)?;
    let columns = Columns::find(&statement.column_names().collect::<Vec<&str>>())?;
    let width = statement.column_count();
    let mut rows = statement.query([]).map_err(failed)?;
    while let Some(row) = rows.next().map_err(failed)? {
        let cell = |index: usize| match row.get_ref(index) {
            Ok(ValueRef::Integer(number)) => number.to_string().into(),
            Ok(ValueRef::Real(number)) => number.to_string().into(),
            Ok(ValueRef::Text(bytes) | ValueRef::Blob(bytes)) => String::from_utf8_lossy(bytes),
            Ok(ValueRef::Null) | Err(_) => "".into(),
        };
        let cells: Vec<Cow<'_, str>> = (0..width).map(cell).collect();
        ledger.add(columns.entry(&cells, zone).map_err(|cause| format!("row {}: {cause}", cell(0)))?);
    }
    Ok(())
}

/// The name behind the `=XX` that FreeRADIUS writes for a character outside its `safe_characters`.
pub fn unescaped(user: &str) -> Option<String> {
    let encoded = user.replace('%', "%25").replace('=', "%");
    percent_encoding::percent_decode_str(&encoded).decode_utf8().ok().map(String::from)
}

/// An empty row, a comment, a rule, or the count of rows below a table.
fn is_decoration(cell: &str) -> bool {
    cell.starts_with('#') || cell.chars().all(|c| "+- ".contains(c)) || cell.ends_with(" rows)") || cell == "(1 row)"
}
