//! `report traffic` and `report anomalies`.

use analytics::report::{AnomalyRecord, Column, Level, Record, Type, Value};
use storage::export::traffic::TrafficTables;
use storage::export::{Target, shared_traffic};
use types::show_rate;

use super::Reports;
use super::arguments::{FormatOptions, Range, TrafficArguments};
use super::rows::Rows;
use crate::api::{TrafficOptions, TrafficReport};
use crate::cli::Error;
use crate::cli::output::{Output, note, size};
use crate::config::Config;
use types::Stamp;

impl Reports<'_> {
    pub(super) fn traffic(mut self, arguments: TrafficArguments, out: &mut Output) -> Result<(), Error> {
        let TrafficArguments { by, step, range, customer, peer, application, net, source, gateway, output, form } =
            arguments;
        let from = range.from.or(range.on.clone());
        let to = range.to.or(range.on);
        let options =
            TrafficOptions { from, to, by: Some(by), step, customer, peer, application, net, source, gateway };
        let question = options.question(&self.calendar, self.now)?;
        let mut shared = output.map(|name| self.shared(&name)).transpose()?;
        let report = TrafficReport::new(&question, |question| match &mut shared {
            Some(shared) => question.answer(&mut **shared, &self.calendar, self.now),
            None => self.reader.traffic(question, &self.calendar, self.now),
        })?;

        let columns = report.columns();
        let headings: Vec<String> = columns.iter().map(heading).collect();
        let mut rows = Rows::new(
            out,
            &self.calendar.0,
            &form,
            columns.clone(),
            &headings.iter().map(String::as_str).collect::<Vec<_>>(),
        )?;
        let cell = |(value, column): (Value, &Column)| match value {
            Value::Integer(rate) if column.name.ends_with("p95") => show_rate(rate as u64),
            Value::Integer(octets) => size(octets as u64),
            Value::Time(stamp) => self.time(stamp),
            other => other.to_string(),
        };
        let cells = |values: Vec<Value>| values.into_iter().zip(&columns).map(cell).collect();
        let ended = report.rows.iter().try_for_each(|row| rows.add(report.values(row), cells, |values| values));
        let is_table = rows.is_table();
        rows.finish(ended, "No such traffic is recorded. Slices are kept while traffic.enabled is true.")?;
        if is_table && !report.rows.is_empty() {
            let [from, to] = [report.from, report.to].map(|time| self.time(Stamp::from(time)));
            note(format_args!("From {from} to {to}. In is towards the customer."));
        }
        if let Some(remark) = &report.remark {
            note(remark);
        }
        self.note_gaps(Some(Stamp::from(report.from)), Some(Stamp::from(report.to)));
        // Coarser rows stand in for those that are purged.
        self.note_retention(&Level::Month.schema().name, Some(Stamp::from(report.from)))
    }

    pub(super) fn anomalies(&self, range: &Range, form: &FormatOptions, out: &mut Output) -> Result<(), Error> {
        let filter = self.range(range)?;
        let headings = ["Slice", "Of", "Name", "Direction", ">Rate", ">Usual"];
        let mut rows = Rows::new(out, &self.calendar.0, form, AnomalyRecord::schema().columns.clone(), &headings)?;
        let cells = |own: AnomalyRecord| {
            vec![
                self.time(own.period_start),
                own.dimension,
                own.name,
                own.direction,
                show_rate(own.rate),
                show_rate(own.usual_rate),
            ]
        };
        let ended = self.reader.anomalies(&filter, |anomaly| rows.add(anomaly, cells, Record::into_values));
        rows.finish(ended, "No anomaly is recorded.")?;
        self.note_retention("anomalies", filter.from)
    }

    fn shared(&self, output: &str) -> Result<Box<dyn TrafficTables>, Error> {
        let path = self
            .client
            .settings()
            .ok_or_else(|| Error::failed("--output needs the settings; name them with -c FILE"))?;
        let outputs = Config::load(path)?.reports.outputs.clone();
        match outputs.iter().find(|own| own.name == output).map(|own| &own.target) {
            Some(Target::Sql(settings)) => Ok(shared_traffic(settings)?),
            _ => Err(Error::failed(format!("{} has no [[output]] named {output:?} with a url", path.display()))),
        }
    }
}

fn heading(Column { name, kind }: &Column) -> String {
    match (name.as_str(), kind) {
        (_, Type::Time) => "From".into(),
        (name, Type::Text) => name[..1].to_uppercase() + &name[1..],
        (name, _) => format!(
            ">{}{}",
            if name.starts_with("in") { "In" } else { "Out" },
            if name.ends_with("p95") { ", 95%" } else { "" }
        ),
    }
}
