//! The report on traffic, as the API, the command line and the dashboard's CSV all give it.

use std::collections::BTreeMap;

use analytics::report::{Calendar, Column, Level, ReportError, Type, Value, When};
use axum::Json;
use axum::extract::{Query, State};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use storage::export::traffic::{Dimension, Series, TrafficQuery, percentile_95};
use types::Stamp;
use utoipa::{IntoParams, ToSchema};

use super::extract::{Answer, Gateway, Options};

#[derive(Clone, Debug, Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
pub struct TrafficOptions {
    /// A time as people type it. The default is the start of this month.
    pub from: Option<String>,
    /// The default is now.
    pub to: Option<String>,
    /// Any of customer, peer, application, net, source and gateway, with commas between. The default is customer.
    pub by: Option<String>,
    /// Gives a row for each step of time.
    #[param(inline)]
    pub step: Option<Level>,
    pub customer: Option<String>,
    pub peer: Option<String>,
    pub application: Option<String>,
    pub net: Option<String>,
    pub source: Option<String>,
    pub gateway: Option<String>,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct TrafficReport {
    /// The range that was added up, which is in whole periods.
    pub from: Timestamp,
    pub to: Timestamp,
    /// Why there are no percentiles, where there should be.
    pub remark: Option<String>,
    pub rows: Vec<TrafficRow>,
    #[serde(skip)]
    by: Vec<Dimension>,
    #[serde(skip)]
    has_steps: bool,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct TrafficRow {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub period_start: Option<Timestamp>,
    /// The value of each dimension that it is grouped by.
    #[serde(flatten)]
    pub names: BTreeMap<String, String>,
    pub in_octets: u64,
    pub out_octets: u64,
    /// The 95th percentiles in bits a second, when it is by customer alone and has no steps.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_p95: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub out_p95: Option<u64>,
}

pub async fn report(State(control): Gateway, options: Options<TrafficOptions>) -> Answer<TrafficReport> {
    let Query(options) = options?;
    control.refresh_reports().await;
    let report = control.read_reports(move |reader, calendar, now| {
        TrafficReport::new(&options.question(calendar, now)?, |question| reader.traffic(question, calendar, now))
    });
    report.await.map(Json)
}

impl TrafficOptions {
    pub fn question(&self, calendar: &Calendar, now: Stamp) -> Result<TrafficQuery, ReportError> {
        let when = |text: &Option<String>| {
            text.as_ref().map(|text| When::parse(text, now, calendar)).transpose().map_err(ReportError)
        };
        let end = when(&self.to)?.map_or(Stamp(now.0 + 1), |when| when.end);
        let month = || Level::Month.around(calendar, Stamp(end.0.saturating_sub(1))).0;
        let start = when(&self.from)?.map_or_else(month, |when| when.start);
        let by = self.by.as_deref().unwrap_or("customer").split(',').filter(|name| !name.trim().is_empty());
        let mut by: Vec<Dimension> = by.map(str::parse).collect::<Result<_, _>>().map_err(ReportError)?;
        let mut seen = std::collections::BTreeSet::new();
        by.retain(|dimension| seen.insert(*dimension));
        let question = TrafficQuery { times: start..end, by, only: self.only(), step: self.step };
        if start >= end {
            return Err(ReportError("the range must begin before it ends".into()));
        }
        Ok(question)
    }

    pub fn only(&self) -> Vec<(Dimension, String)> {
        let values = [&self.customer, &self.peer, &self.application, &self.net, &self.source, &self.gateway];
        Dimension::ALL
            .into_iter()
            .zip(values)
            .filter_map(|(own, typed)| Some((own, own.value(typed.as_ref()?))))
            .collect()
    }
}

impl TrafficReport {
    /// With steps the rows are in the order of time, and otherwise the largest comes first.
    pub fn new(
        question: &TrafficQuery,
        mut answer: impl FnMut(&TrafficQuery) -> Result<Series, ReportError>,
    ) -> Result<Self, ReportError> {
        let series = answer(question)?;
        let from = series.edges[0];
        let to = series.edges[series.edges.len() - 1];
        let for_billing = question.by == [Dimension::Customer] && question.step.is_none();
        let slices = for_billing
            .then(|| answer(&TrafficQuery { step: Some(Level::Slice), times: from..to, ..question.clone() }));
        let remark = slices.as_ref().and_then(|slices| slices.as_ref().err());
        let remark =
            remark.map(|fault| format!("There are no percentiles: {}.", fault.0.split(';').next().unwrap_or_default()));
        let slices = slices.and_then(Result::ok).unwrap_or_default();
        let totals = series.totals();

        let mut rows = Vec::new();
        for (step, start) in series.edges.iter().enumerate().take(series.edges.len() - 1) {
            for (names, volume) in totals.iter().map(|(names, _)| (*names, series.rows[*names][step])) {
                if volume.total() == 0 {
                    continue;
                }
                let percentiles = slices.rows.get(names).map(|slices| percentile_95(slices));
                rows.push(TrafficRow {
                    period_start: question.step.map(|_| (*start).into()),
                    names: question.by.iter().map(|own| own.name().into()).zip(names.iter().cloned()).collect(),
                    in_octets: volume.inbound,
                    out_octets: volume.outbound,
                    in_p95: percentiles.map(|both| both[0]),
                    out_p95: percentiles.map(|both| both[1]),
                });
            }
        }
        Ok(Self {
            from: from.into(),
            to: to.into(),
            remark,
            rows,
            by: question.by.clone(),
            has_steps: question.step.is_some(),
        })
    }

    /// For CSV.
    pub fn columns(&self) -> Vec<Column> {
        let names = self.by.iter().map(|dimension| Column::new(dimension.name(), Type::Text));
        let figures = ["in_octets", "out_octets", "in_p95", "out_p95"].into_iter().take(if self.has_percentiles() {
            4
        } else {
            2
        });
        let time = self.has_steps.then(|| Column::new("period_start", Type::Time));
        time.into_iter().chain(names).chain(figures.map(|name| Column::new(name, Type::Amount))).collect()
    }

    pub fn values(&self, row: &TrafficRow) -> Vec<Value> {
        let time = row.period_start.map(|time| Value::Time(Stamp(time.as_second() as u32)));
        let names = self.by.iter().map(|own| row.names.get(own.name()).cloned().map_or(Value::Null, Value::Text));
        let figures = [Some(row.in_octets), Some(row.out_octets), row.in_p95, row.out_p95];
        let figures = figures.into_iter().take(if self.has_percentiles() { 4 } else { 2 });
        time.into_iter()
            .chain(names)
            .chain(figures.map(|own| own.map_or(Value::Null, |own| Value::Integer(own.into()))))
            .collect()
    }

    fn has_percentiles(&self) -> bool {
        self.by == [Dimension::Customer] && !self.has_steps
    }
}
