//! `reconcile`: the gateway's sessions against billing's, over a period.
//!
//! Both sides become lists of sessions in billing's terms, Input and Output. Sessions with one id on both sides are
//! compared whole. Others, as in a shadow run, are compared by user and time.

mod compare;
mod detail;
mod files;
mod findings;
mod ledger;
mod ours;
mod radacct;
mod server;
mod show;
#[cfg(test)]
mod tests;
mod usage;
mod values;

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use analytics::report::{Calendar, When};
use clap::Args;
pub use compare::{Criteria, compare};
use compare::{DAY, EDGE};
use encoding_rs::Encoding;
use files::FileOptions;
#[cfg(any(test, fuzzing))]
pub use files::read_text;
use jiff::Timestamp;
use jiff::tz::TimeZone;
pub use ledger::Ledger;
use ledger::Session;
use storage::sql::DatabaseUrl;
use types::Stamp;
use usage::Tolerance;

use super::input::Input;
use crate::cli::Error;
use crate::cli::client::Client;
use crate::cli::output::{Output, plural};
use crate::cli::report::Range;
use crate::config::{Config, text};

const MAX_URL: u64 = 4096;

#[derive(Debug, Args)]
pub struct Options {
    /// Billing's records: detail files, radacct as CSV or SQLite, a postgres:// or mysql:// URL, or - for standard input
    #[arg(value_name = "BILLING", required_unless_present = "url_file")]
    billing: Vec<PathBuf>,
    /// A file that holds the URL, which keeps its password off the command line
    #[arg(long, value_name = "FILE")]
    url_file: Option<PathBuf>,
    /// The table in a database
    #[arg(long, value_name = "NAME", default_value = "radacct", value_parser = table)]
    table: String,
    /// The encoding of files without a byte-order mark, such as windows-1251 or utf-16le [default: UTF-8]
    #[arg(long, value_name = "NAME", value_parser = text::parse_encoding)]
    encoding: Option<&'static Encoding>,
    /// Take our side from these detail files of a shadow run, and not from the reports
    #[arg(long, value_name = "FILE", num_args = 1..)]
    shadow: Vec<PathBuf>,
    #[command(flatten)]
    range: Range,
    /// What a user's totals may differ by, such as 2% or 10MiB; may be repeated [default: 0 for sessions with one id
    /// on both sides, 1% for others]
    #[arg(long, value_name = "AMOUNT")]
    tolerance: Vec<Tolerance>,
    /// Only billing's rows of this NAS-IP-Address; may be repeated [default: ours, if billing has rows of them]
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',')]
    nas: Vec<IpAddr>,
    /// What Input means in billing's records [default: what accounting.swap_dir says]
    #[arg(long, value_name = "DIRECTION", conflicts_with = "shadow")]
    input: Option<Input>,
    /// The zone of billing's times that name none, such as UTC [default: that of the reports]
    #[arg(long, value_name = "ZONE", value_parser = |name: &str| TimeZone::get(name))]
    time_zone: Option<TimeZone>,
}

pub fn run(options: &Options, settings: &Path, client: &Client, out: &mut Output) -> Result<(), Error> {
    let calendar = client.report_location()?.calendar().map_err(Error::Failed)?;
    let zone = options.time_zone.as_ref().unwrap_or(&calendar.0);
    let file_options = FileOptions { table: &options.table, encoding: options.encoding, zone };
    let now = values::stamp(Timestamp::now()).unwrap_or_default();
    let (from, to) = period(&options.range, now, &calendar)?;
    let day_before = |from: Stamp| Stamp(from.0.saturating_sub(DAY));

    // Ours are read first, so that billing has had the time to receive them.
    let mut reports = None;
    let ours = if options.shadow.is_empty() {
        let input = options.input.map_or_else(|| configured_input(settings), Ok)?;
        let (sessions, read) =
            ours::read(client, from.map(day_before), to.map(|to| Stamp(to.0.saturating_add(DAY))), input, now)?;
        reports = Some(read);
        sessions
    } else {
        let mut ledger = Ledger::new(from.map(day_before).unwrap_or_default());
        for path in &options.shadow {
            files::read(path, FileOptions { encoding: None, ..file_options }, &mut ledger)?;
        }
        ledger.into_sessions()
    };
    let none = || Error::failed("the gateway has no session to compare; `flowtally report sessions` shows what it has");
    let first = ours.iter().map(|session| Stamp(session.started.0.saturating_sub(EDGE))).min();
    let last = ours.iter().map(|session| Stamp(session.last().at.0.saturating_add(EDGE))).max();
    let from = from.or(first).ok_or_else(none)?;
    let to = to.or(last).unwrap_or(now);
    // A stamp may be rounded up, and `to` is not part of the period.
    let criteria = Criteria { from, to: to.min(Stamp(now.0.saturating_add(2))), ..Criteria::default() };
    let criteria = Criteria { tolerance: options.tolerance.clone(), nas: options.nas.clone(), ..criteria };

    let outcome = compare(&ours, &billing(options, file_options, day_before(from))?, &criteria);
    show::outcome(&outcome, &calendar.0, out)?;
    if let Some(reports) = reports {
        out.flush()?;
        reports.note_gaps(Some(criteria.from), Some(criteria.to));
        reports.note_retention("sessions", Some(criteria.from))?;
    }
    match outcome.findings.len() {
        0 => Ok(()),
        count => out.flush().and(Err(Error::failed(format!(
            "the gateway's sessions and billing's records differ: {}",
            plural(count, "finding")
        )))),
    }
}

fn billing(options: &Options, file_options: FileOptions<'_>, since: Stamp) -> Result<Vec<Session>, Error> {
    let mut ledger = Ledger::new(since);
    if let Some(path) = &options.url_file {
        let url = text::read(path, None, MAX_URL);
        query(
            &url.map_err(|error| Error::failed(format!("{} {error}", path.display())))?,
            &options.table,
            &mut ledger,
        )?;
    }
    for place in &options.billing {
        match place.to_str().filter(|text| text.contains("://")) {
            Some(url) => query(url, &options.table, &mut ledger)?,
            None => files::read(place, file_options, &mut ledger)?,
        }
    }
    Ok(ledger.into_sessions())
}

fn query(url: &str, table: &str, ledger: &mut Ledger) -> Result<(), Error> {
    let url = DatabaseUrl::parse(url).map_err(|cause| Error::failed(format!("billing's database: {cause}")))?;
    server::read(&url, table, ledger).map_err(|cause| Error::failed(format!("cannot read {table} at {url}: {cause}")))
}

fn configured_input(settings: &Path) -> Result<Input, Error> {
    let swap_dir = settings.exists() && Config::load(settings)?.engine.accounting.swap_dir;
    Ok(if swap_dir { Input::Upload } else { Input::Download })
}

fn period(range: &Range, now: Stamp, calendar: &Calendar) -> Result<(Option<Stamp>, Option<Stamp>), Error> {
    let parse = |text: &Option<String>| {
        text.as_ref()
            .or(range.on.as_ref())
            .map(|text| When::parse(text, now, calendar).map_err(Error::Failed))
            .transpose()
    };
    let from = parse(&range.from)?.map(|when| when.start);
    let to = parse(&range.to)?.map(|when| when.end);
    if from.is_some_and(|from| from >= to.unwrap_or(now).min(now)) {
        return Err(Error::failed(
            "the period is empty, or has not begun; name a day with --on, or --from before --to",
        ));
    }
    Ok((from, to))
}

/// It becomes part of a statement.
fn table(name: &str) -> Result<String, String> {
    let is_word = |word: &str| !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    name.split('.').all(is_word).then(|| name.into()).ok_or_else(|| "it may have letters, digits and _ alone".into())
}
