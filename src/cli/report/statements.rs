//! `report statement`, and the ranking of a billing period.

use analytics::report::{Column, Gap, Metric, Origin, Record, StatementRecord, TopRecord, Type, Value};
use engine::Explanation;
use storage::export::{Filter, StatementFilter};
use types::{Stamp, escaped};

use super::arguments::{FormatOptions, Range, Selection};
use super::rows::{EarlyExit, Rows};
use super::{PLACES, Periods, Reports, gaps, values_with_open, with_open};
use crate::api::{StatementView, add_gaps_if_open};
use crate::cli::Error;
use crate::cli::client::segment;
use crate::cli::output::{Output, count, note, plural, say, size};

/// With whether its period is open.
type Statement = (StatementRecord, bool);

impl Reports<'_> {
    pub(super) fn statement(
        &self,
        period: Option<String>,
        selection: &Selection,
        out: &mut Output,
    ) -> Result<(), Error> {
        let wanted = self.wanted_statements(period, selection)?;
        let gaps: Vec<Gap> = gaps::read(self.client)?.into_iter().map(Gap::from).collect();
        match &selection.user {
            Some(user) if !selection.form.csv => self.print_statement(self.statement_of(user, &wanted, &gaps)?, out)?,
            _ => self.list_statements(&wanted, &gaps, &selection.form, out)?,
        }
        self.note_retention("statements", wanted.filter.from)
    }

    pub(super) fn rank_statements(&self, metric: Metric, selection: &Selection, out: &mut Output) -> Result<(), Error> {
        if metric == Metric::Sessions {
            return Err(Error::failed("statements count no sessions; rank them by total, upload or download"));
        }
        let mut wanted = self.wanted_statements(selection.range.on.clone(), selection)?;
        let users = wanted.filter.users.take();
        let ranking = self.reader.rank_statements(&wanted, metric, usize::MAX)?;

        let form = FormatOptions { limit: None, ..selection.form };
        let headings = ["Period", ">Place", "User", ">Upload", ">Download", ">Total"];
        let mut rows = Rows::new(out, &self.calendar.0, &form, with_open::<TopRecord>(), &headings)?;
        let places = selection.form.limit.or((rows.is_table() && users.is_none()).then_some(PLACES));
        let cells = |(top, open): (TopRecord, bool)| {
            let volumes = [top.upload_octets, top.download_octets, top.figure(Metric::Total)].map(size);
            let own = [self.period(top.period_start, top.period_end, open), top.place.to_string(), top.user];
            [own, volumes].concat()
        };
        let mut shown = Periods::default();
        let placed = ranking.into_iter().take(places.unwrap_or(usize::MAX));
        let mut placed = placed.filter(|(top, _)| users.as_ref().is_none_or(|users| users.contains(&top.user)));
        let ended = placed.try_for_each(|(top, is_open)| {
            shown.add(top.period_start, top.period_end, is_open.then_some(top.origin.arrived));
            rows.add((top, is_open), cells, values_with_open)
        });
        self.finish_periods(rows, ended, shown.read_at, "Nobody has traffic in that billing period.")?;
        if let Some((from, to)) = shown.span {
            self.note_gaps(Some(from), Some(to));
        }
        self.note_retention("statements", wanted.filter.from)
    }

    fn wanted_statements(&self, period: Option<String>, selection: &Selection) -> Result<StatementFilter, Error> {
        if self.reader.is_closing_period() {
            let hint = if self.is_running { "try again, and see `flowtally output list`" } else { "start the gateway" };
            return Err(Error::failed(format!(
                "a period is being closed, and its statements are not all stored yet; {hint}"
            )));
        }
        let mut filter = self.filter(selection)?;
        let period = period.or_else(|| filter.from.or(filter.to).is_none().then(|| "now".into()));
        let is_named_period = period.is_some();
        if is_named_period {
            let Filter { from, to, .. } = self.range(&Range { from: None, to: None, on: period })?;
            filter = Filter { from, to, ..filter };
        }
        Ok(StatementFilter { filter: self.narrow_to_holders(filter, selection)?, is_named_period })
    }

    /// If the time holds several periods, it is their sum.
    fn statement_of(&self, user: &str, wanted: &StatementFilter, gaps: &[Gap]) -> Result<Statement, Error> {
        let mut sum: Option<Statement> = None;
        self.reader.statements(wanted, |mut statement, is_open| {
            add_gaps_if_open(&mut statement, is_open, gaps);
            match &mut sum {
                Some((sum, was_open)) => {
                    sum.add(statement);
                    *was_open |= is_open;
                }
                None => sum = Some((statement, is_open)),
            }
            Ok::<_, Error>(())
        })?;
        if let Some(sum) = sum {
            return Ok(sum);
        }
        note(format_args!("No traffic of {} is recorded for this period.", escaped(user)));
        let origin = Origin { source: None, arrived: self.now, gateway: String::new(), record_key: String::new() };
        let mut empty = StatementRecord::empty(user.into(), self.period_of(user, &wanted.filter), origin);
        add_gaps_if_open(&mut empty, true, gaps);
        let is_open = self.reader.closed_until() < empty.period_end;
        Ok((empty, is_open))
    }

    /// The first that begins in the filter's time, or else the one around it.
    fn period_of(&self, user: &str, filter: &Filter) -> (Stamp, Stamp) {
        let story = self.client.get(&format!("/v1/explain/{}", segment(&format!("user={user}"))));
        let billing_day = story.and_then(|story| story.parse::<Explanation>()).ok().and_then(|story| story.billing_day);
        let periods = self.reader.billing_periods(self.calendar.clone());
        let from = filter.from.or(filter.to.map(Stamp::second_before)).unwrap_or(self.now);
        match periods.around(billing_day, from) {
            (start, end) if start < from && filter.to.is_some_and(|to| end < to) => periods.around(billing_day, end),
            period => period,
        }
    }

    fn list_statements(
        &self,
        wanted: &StatementFilter,
        gaps: &[Gap],
        form: &FormatOptions,
        out: &mut Output,
    ) -> Result<(), Error> {
        let columns = StatementRecord::schema().columns.iter().cloned().chain([Column::new("closed", Type::Integer)]);
        let headings = ["Period", "User", "Package", ">Upload", ">Download", ">Total", ">Free", ">Gaps"];
        let mut rows = Rows::new(out, &self.calendar.0, form, columns.collect(), &headings)?;
        let cells = |(own, is_open): Statement| {
            let names =
                [self.period(own.period_start, own.period_end, is_open), own.user, own.package.unwrap_or_default()];
            let volumes = [own.upload_octets, own.download_octets, own.total_octets, own.free_octets].map(size);
            names.into_iter().chain(volumes).chain([count(own.gaps.len())]).collect()
        };
        let values = |(own, is_open): Statement| [own.into_values(), vec![Value::Integer((!is_open).into())]].concat();
        let mut read_at = None;
        let ended = self.reader.statements::<EarlyExit>(wanted, |mut statement, is_open| {
            add_gaps_if_open(&mut statement, is_open, gaps);
            read_at = read_at.or(is_open.then_some(statement.origin.arrived));
            rows.add_with_json((statement, is_open), cells, values, |(own, is_open)| StatementView::new(own, is_open))
        });
        self.finish_periods(rows, ended, read_at, "Nobody has traffic in that billing period.")
    }

    fn print_statement(&self, (record, is_open): Statement, out: &mut Output) -> Result<(), Error> {
        let period = self.period(record.period_start, record.period_end, is_open);
        let statement = StatementView::new(record, is_open);
        if out.is_json() {
            return out.json(&statement);
        }
        let exact = |octets: u64| format!("{} ({})", size(octets), plural(octets, "octet"));
        let gaps = statement.gaps.iter().map(|gap| {
            let source = gap.source.as_ref().map(|source| format!(", source {source}")).unwrap_or_default();
            ("Gap", format!("{} to {} ({}{source})", self.time(gap.from.into()), self.time(gap.to.into()), gap.cause))
        });
        let fields = [
            ("User", statement.user.clone()),
            ("Period", period),
            ("Package", statement.package.clone().unwrap_or_default()),
            ("Upload", exact(statement.upload_octets)),
            ("Download", exact(statement.download_octets)),
            ("Total", exact(statement.total_octets)),
            ("Free", if statement.free_octets > 0 { exact(statement.free_octets) } else { String::new() }),
        ];
        out.fields(fields.into_iter().chain(gaps))?;
        if statement.packages.len() > 1 {
            say!(out);
            let rows = statement.packages.into_iter().map(|own| {
                let [upload, download, free] = [own.upload_octets, own.download_octets, own.free_octets].map(count);
                [own.package.unwrap_or_else(|| "(none)".into()), upload, download, free]
            });
            out.table(["Package", ">Octets up", ">Octets down", ">Free octets"], rows)?;
        }
        if !statement.rating_groups.is_empty() {
            say!(out);
            let rows = statement.rating_groups.into_iter().map(|line| {
                let remark = if line.free { "free" } else { "" };
                [line.group.0.to_string(), count(line.upload.octets), count(line.download.octets), remark.into()]
            });
            out.table([">Rating group", ">Octets up", ">Octets down", ""], rows)?;
        }
        Ok(())
    }
}
