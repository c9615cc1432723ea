//! `report …`. A running gateway is asked to catch up, and then the report is read from the files.

mod arguments;
mod gaps;
mod holders;
mod rows;
mod statements;
mod traffic;
mod unbilled;

use std::time::{Duration, Instant};

use analytics::report::{
    Calendar, Column, Metric, Record, ReportError, Role, SessionRecord, TopRecord, Type, UsageRecord, Value, When,
};
use arguments::{By, Cycle, FormatOptions, Selection};
pub use arguments::{Range, ReportCommand};
use format::Storable;
use jiff::Timestamp;
use rows::{EarlyExit, Rows};
use storage::export::{Filter, Reader};
use types::{Octets, RatingGroup, Stamp};

use super::Error;
use super::client::{Client, query};
use super::output::{Output, count, note, size};
use crate::api::{CaughtUp, ClusterRequest};
use crate::config::show_duration;
use crate::net::unix_stamp;

/// Of each ranking, in a table.
const PLACES: usize = 10;
const CLOSING_WAIT: Duration = Duration::from_secs(30);

pub struct Reports<'a> {
    pub reader: Reader,
    calendar: Calendar,
    client: &'a Client,
    is_running: bool,
    now: Stamp,
}

/// Those of a report's rows.
#[derive(Default)]
struct Periods {
    span: Option<(Stamp, Stamp)>,
    /// When the sessions were read for the last one, if it is open.
    read_at: Option<Stamp>,
}

pub fn run(client: &Client, command: ReportCommand, all_groups: bool, out: &mut Output) -> Result<(), Error> {
    let open = |cycles: bool, user: Option<&str>| {
        let reports = Reports::open(client, cycles, user)?;
        if all_groups { reports.of_all_clusters(client) } else { Ok(reports) }
    };
    let reports = || open(false, None);
    let with_cycles = |selection: &Selection| open(true, selection.user.as_deref());
    match command {
        ReportCommand::Statement { period, selection } => with_cycles(&selection)?.statement(period, &selection, out),
        ReportCommand::Sessions(selection) => reports()?.sessions(&selection, out),
        ReportCommand::Usage(selection) => with_cycles(&selection)?.usage(&selection, out),
        ReportCommand::Top { by, cycle, selection } => with_cycles(&selection)?.top(by, cycle, &selection, out),
        ReportCommand::Traffic(arguments) => reports()?.traffic(arguments, out),
        ReportCommand::Anomalies { range, form } => reports()?.anomalies(&range, &form, out),
        ReportCommand::Who { address, at, csv } => reports()?.who(address, at, csv, out),
        ReportCommand::Gaps | ReportCommand::Unbilled { .. } | ReportCommand::Claims(_) if all_groups => {
            Err(Error::failed("each cluster has its own gaps, unbilled traffic and claims; leave out --all-groups"))
        }
        ReportCommand::Gaps => gaps::run(client, out),
        ReportCommand::Unbilled { range, form } => unbilled::list(client, &range, &form, out),
        ReportCommand::Claims(form) => unbilled::list_claims(client, &form, out),
        ReportCommand::Buckets { name, by, range, form } => {
            reports()?.buckets(&name, by.as_deref(), &range, &form, out)
        }
    }
}

impl<'a> Reports<'a> {
    /// With `cycles`, it has the active sessions too if they are few or `user`'s, and waits for a period that is closing.
    pub fn open(client: &'a Client, cycles: bool, user: Option<&str>) -> Result<Self, Error> {
        let path = format!("/v1/reports/catch-up?cycles={cycles}&{}", query([("user", &user.map(String::from))]));
        let deadline = Instant::now() + CLOSING_WAIT;
        loop {
            let (location, caught_up) = match client.post(&path, "") {
                Ok(answer) => answer.parse().map(|CaughtUp { location, complete }| (location, Some(complete)))?,
                Err(Error::NoGateway(_)) => (client.report_location()?, None),
                Err(error) => return Err(error),
            };
            if caught_up.is_none() && !location.state_dir.exists() {
                let directory = location.state_dir.display();
                return Err(Error::failed(format!(
                    "no gateway has run in {directory}; name its settings with -c FILE"
                )));
            }
            let reader = Reader::open(&location)?;
            if cycles && caught_up.is_some() && reader.is_closing_period() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(100));
                continue;
            }
            let calendar = location.calendar().map_err(Error::Failed)?;
            match caught_up {
                Some(false) => note("The latest records may be missing; `flowtally output list` shows why."),
                None if reader.is_behind(&location) => {
                    note("The latest records are missing until the gateway runs again.")
                }
                _ => {}
            }
            return Ok(Self { reader, calendar, client, is_running: caught_up.is_some(), now: unix_stamp() });
        }
    }

    fn of_all_clusters(mut self, client: &Client) -> Result<Self, Error> {
        let client = client.try_clone()?;
        self.reader.clusters = Some(Box::new(move |query| {
            let answer = client
                .post("/internal/cluster-rpc", ClusterRequest::Reports(query).to_bytes())
                .map_err(|error| ReportError(error.to_string()))?;
            Ok(format::decode(answer.bytes())?)
        }));
        Ok(self)
    }

    fn sessions(&self, selection: &Selection, out: &mut Output) -> Result<(), Error> {
        let filter = self.filter(selection)?;
        let columns = SessionRecord::schema().columns.clone();
        let headings = ["User", "Addresses", "Started", ">Lasted", ">Upload", ">Download", "Reason", "Session"];
        let mut rows = Rows::new(out, &self.calendar.0, &selection.form, columns, &headings)?;
        let cells = |session: SessionRecord| {
            let SessionRecord { user, addresses, reason, session_id, .. } = session;
            let upload = size(session.upload_octets);
            let download = size(session.download_octets);
            let lasted = show_duration(Duration::from_secs(session.session_time));
            vec![user, addresses, self.time(session.started), lasted, upload, download, reason, session_id]
        };
        let ended =
            self.reader.sessions(&filter, selection.address, |session| rows.add(session, cells, Record::into_values));
        rows.finish(ended, "No such session has ended; `session list` shows the active ones.")?;
        self.note_limits("sessions", &filter)
    }

    fn usage(&self, selection: &Selection, out: &mut Output) -> Result<(), Error> {
        let filter = self.filter_by_holders(selection)?;
        let headings = ["Period", "User", "Package", ">Rating group", ">Upload", ">Download", ">Total", ">Sessions"];
        let mut rows = Rows::new(out, &self.calendar.0, &selection.form, with_open::<UsageRecord>(), &headings)?;
        let cells = |(usage, open): (UsageRecord, bool)| {
            let group = usage.rating_group.map(|group| group.0.to_string()).unwrap_or_default();
            let period = self.period(usage.period_start, usage.period_end, open);
            let volumes = volumes(usage.upload_octets, usage.download_octets, usage.sessions);
            [[period, usage.user, usage.package.unwrap_or_default(), group], volumes].concat()
        };
        let mut shown = Periods::default();
        let ended = self.reader.usage(&filter, |usage, open| {
            shown.add(usage.period_start, usage.period_end, open.then_some(usage.origin.arrived));
            rows.add((usage, open), cells, values_with_open)
        });
        self.finish_periods(rows, ended, shown.read_at, "No such usage is recorded.")?;
        let (from, to) = shown.span.unzip();
        self.note_gaps(
            filter.from.map(|own| from.unwrap_or(own).min(own)),
            filter.to.map(|own| to.unwrap_or(own).max(own)),
        );
        self.note_retention("usage", filter.from)
    }

    fn top(&self, by: By, cycle: Cycle, selection: &Selection, out: &mut Output) -> Result<(), Error> {
        let metric = match by {
            By::Total => Metric::Total,
            By::Upload => Metric::Upload,
            By::Download => Metric::Download,
            By::Sessions => Metric::Sessions,
        };
        let role = match cycle {
            Cycle::Long => Role::Long,
            Cycle::Short => Role::Short,
            Cycle::Peak => Role::Peak,
            Cycle::Period => return self.rank_statements(metric, selection, out),
        };
        let filter = self.filter_by_holders(selection)?;
        let form = FormatOptions { limit: None, ..selection.form };
        let headings = ["Period", ">Place", "User", ">Upload", ">Download", ">Total", ">Sessions"];
        let mut rows = Rows::new(out, &self.calendar.0, &form, with_open::<TopRecord>(), &headings)?;
        let places = selection.form.limit.or((rows.is_table() && filter.users.is_none()).then_some(PLACES));
        let cells = |(top, open): (TopRecord, bool)| {
            let own = [self.period(top.period_start, top.period_end, open), top.place.to_string(), top.user];
            own.into_iter().chain(volumes(top.upload_octets, top.download_octets, top.sessions)).collect()
        };
        let mut shown = Periods::default();
        let ended = self.reader.top(role, metric, &filter, |top, open| {
            shown.add(top.period_start, top.period_end, open.then_some(top.origin.arrived));
            let is_shown = places.is_none_or(|places| top.place as usize <= places);
            if is_shown { rows.add((top, open), cells, values_with_open) } else { Ok(()) }
        });
        let if_empty = match filter.package {
            Some(_) => {
                "There is no such ranking; cycles that have ended have one per package under reports.top.by_package."
            }
            None => "There is no such ranking.",
        };
        self.finish_periods(rows, ended, shown.read_at, if_empty)?;
        if let Some((from, to)) = shown.span {
            self.note_gaps(Some(from), Some(to));
        }
        let is_latest = filter.from.or(filter.to).is_none();
        if is_latest { Ok(()) } else { self.note_retention("top", filter.from) }
    }

    fn buckets(
        &self,
        name: &str,
        by: Option<&str>,
        range: &Range,
        form: &FormatOptions,
        out: &mut Output,
    ) -> Result<(), Error> {
        let filter = self.range(range)?;
        self.reader.buckets(name, by, &filter, |columns, found| {
            let heading =
                |column: &Column| format!("{}{}", if column.kind == Type::Amount { ">" } else { "" }, column.name);
            let headings: Vec<String> = columns.iter().map(heading).collect();
            let headings: Vec<&str> = headings.iter().map(String::as_str).collect();
            let mut rows = Rows::new(out, &self.calendar.0, form, columns.into(), &headings)?;
            let cell = |(value, column): (Value, &Column)| match (value, column.kind) {
                (Value::Integer(sum @ 0..), Type::Amount) => count(sum),
                (Value::Time(stamp), _) => self.time(stamp),
                (value, _) => value.to_string(),
            };
            let cells = |row: Vec<Value>| row.into_iter().zip(columns).map(cell).collect();
            let ended = found.map(|row| rows.add(row?, cells, |row| row)).find(Result::is_err).unwrap_or(Ok(()));
            rows.finish(ended, "No bucket that opened in that time has been flushed.")
        })?;
        self.note_limits(&format!("bucket_{name}"), &filter)
    }

    fn note_limits(&self, table: &str, filter: &Filter) -> Result<(), Error> {
        self.note_gaps(filter.from, filter.to);
        self.note_retention(table, filter.from)
    }

    fn filter(&self, selection: &Selection) -> Result<Filter, Error> {
        let Selection { user, package, group, range, .. } = selection;
        let users = user.clone().map(|user| vec![user]);
        let package = package.clone();
        Ok(Filter { users, package, group: group.map(RatingGroup), ..self.range(range)? })
    }

    fn range(&self, Range { from, to, on }: &Range) -> Result<Filter, Error> {
        let times = [from, to, on].map(Option::as_deref);
        let (from, to) = When::range(times, self.now, &self.calendar).map_err(Error::Failed)?;
        match from.zip(to).filter(|(from, to)| from >= to) {
            Some((from, to)) => {
                Err(Error::failed(format!("--from ({}) must be before --to ({})", self.time(from), self.time(to))))
            }
            None => Ok(Filter { from, to, ..Filter::default() }),
        }
    }

    fn finish_periods(
        &self,
        rows: Rows<'_>,
        ended: Result<(), EarlyExit>,
        read_at: Option<Stamp>,
        if_empty: &str,
    ) -> Result<(), Error> {
        let read_at = read_at.filter(|_| rows.is_table());
        rows.finish(ended, &format!("{if_empty} Active sessions are read when a cycle or a period ends."))?;
        if let Some(time) = &read_at {
            note(format_args!("For the open period, active sessions were last read at {} or later.", self.time(*time)));
        }
        Ok(())
    }

    fn time(&self, stamp: Stamp) -> String {
        local(stamp.into(), &self.calendar)
    }

    /// As short as it can be: a day is its date.
    fn period(&self, start: Stamp, end: Stamp, open: bool) -> String {
        let [from, to] = [start, end].map(|stamp| self.calendar.0.to_datetime(stamp.into()));
        let clock = if from.second() == 0 && to.second() == 0 { "%H:%M" } else { "%H:%M:%S" };
        let first = from.date();
        let last = self.calendar.0.to_datetime(Stamp(end.0.saturating_sub(1)).into()).date();
        let text = match ([from, to].iter().all(|own| own.time() == jiff::civil::Time::midnight()), first == last) {
            (true, true) => first.to_string(),
            (true, false) => format!("{first} to {last}"),
            (false, true) => format!("{first} {} to {}", from.strftime(clock), to.strftime(clock)),
            (false, false) => format!("{first} {} to {} {}", from.strftime(clock), to.date(), to.strftime(clock)),
        };
        if open { format!("{text} (open)") } else { text }
    }
}

impl Periods {
    fn add(&mut self, start: Stamp, end: Stamp, read_at: Option<Stamp>) {
        let (from, to) = self.span.unwrap_or((start, end));
        *self = Self { span: Some((from.min(start), to.max(end))), read_at };
    }
}

fn local(time: Timestamp, calendar: &Calendar) -> String {
    time.to_zoned_datetime(calendar.0.clone()).strftime("%Y-%m-%d %H:%M:%S %Z").to_string()
}

fn volumes(upload: u64, download: u64, sessions: u64) -> [String; 4] {
    [size(upload), size(download), size(Octets(u128::from(upload) + u128::from(download))), count(sessions)]
}

fn with_open<R: Record>() -> Vec<Column> {
    R::schema().columns.iter().cloned().chain([Column::new("open", Type::Integer)]).collect()
}

fn values_with_open<R: Record>((record, open): (R, bool)) -> Vec<Value> {
    record.into_values().into_iter().chain([Value::Integer(open.into())]).collect()
}
