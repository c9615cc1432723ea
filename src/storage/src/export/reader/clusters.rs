//! Reports over all clusters: what each is asked, how it answers, and how the answers become one.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use analytics::report::{Calendar, Metric, Record, ReportError, Role, TopRecord, Value};
use analytics::traffic::Volume;
use format::cluster::Query as Stored;
use format::{Damaged, Storable};
use types::{Prefix, Space, Stamp};

use super::{Filter, Reader, StatementFilter};
use crate::export::traffic::{Series, TrafficQuery};

const MAX_ROWS: usize = 500_000;
/// The places that each cluster gives of a ranking, so that a subscriber's shares in several can be added up.
pub(super) const DEPTH: usize = 10_000;

/// Gives each cluster's packed answer.
pub type AskClusters = Box<dyn Fn(Query) -> Result<Vec<Vec<u8>>, ReportError>>;

#[derive(Debug)]
pub enum Query {
    Sessions(Filter, Option<Prefix>),
    Usage(Filter),
    Standings(Role, Metric, Filter),
    Holdings(Prefix, Filter),
    Anomalies(Filter),
    Traffic(TrafficQuery),
    Statements(Filter),
    Search(String, Filter),
}

impl Storable for Query {
    type Stored = Stored;

    fn to_stored(&self) -> Stored {
        let is_in_space = |address: &Prefix| address.space != Space::DEFAULT;
        match self {
            Self::Sessions(filter, Some(address)) if is_in_space(address) => {
                Stored::SessionsInSpace(filter.to_stored(), address.to_stored())
            }
            Self::Holdings(address, filter) if is_in_space(address) => {
                Stored::HoldingsInSpace(address.to_stored(), filter.to_stored())
            }
            Self::Sessions(filter, address) => Stored::Sessions(filter.to_stored(), address.map(|address| address.net)),
            Self::Holdings(address, filter) => Stored::Holdings(address.net, filter.to_stored()),
            Self::Usage(filter) => Stored::Usage(filter.to_stored()),
            Self::Standings(role, metric, filter) => {
                Stored::Standings(role.to_stored(), metric.to_stored(), filter.to_stored())
            }
            Self::Anomalies(filter) => Stored::Anomalies(filter.to_stored()),
            Self::Traffic(query) => Stored::Traffic(query.to_stored()),
            Self::Statements(filter) => Stored::Statements(filter.to_stored()),
            Self::Search(text, filter) => Stored::Search(text.clone(), filter.to_stored()),
        }
    }

    fn from_stored(stored: Stored) -> Result<Self, Damaged> {
        let filter = Filter::from_stored;
        Ok(match stored {
            Stored::Sessions(own, address) => Self::Sessions(filter(own)?, address.map(Prefix::from)),
            Stored::SessionsInSpace(own, address) => Self::Sessions(filter(own)?, Some(Prefix::from_stored(address)?)),
            Stored::Holdings(address, own) => Self::Holdings(address.into(), filter(own)?),
            Stored::HoldingsInSpace(address, own) => Self::Holdings(Prefix::from_stored(address)?, filter(own)?),
            Stored::Usage(own) => Self::Usage(filter(own)?),
            Stored::Standings(role, metric, own) => {
                Self::Standings(Role::from_stored(role)?, Metric::from_stored(metric)?, filter(own)?)
            }
            Stored::Anomalies(own) => Self::Anomalies(filter(own)?),
            Stored::Traffic(query) => Self::Traffic(TrafficQuery::from_stored(query)?),
            Stored::Statements(own) => Self::Statements(filter(own)?),
            Stored::Search(text, own) => Self::Search(text, filter(own)?),
        })
    }
}

/// Each with whether its period is open.
type Rows = Vec<(Vec<Value>, bool)>;

impl Query {
    pub fn answer(self, reader: &mut Reader, calendar: &Calendar, now: Stamp) -> Result<Vec<u8>, ReportError> {
        let mut found = Rows::new();
        let mut add = |values: Vec<Value>, is_open: bool| {
            found.push((values, is_open));
            let refusal = || {
                ReportError(format!(
                    "it has more than {MAX_ROWS} such rows; select fewer, or ask each cluster by itself"
                ))
            };
            if found.len() > MAX_ROWS { Err(refusal()) } else { Ok(()) }
        };
        match self {
            Self::Sessions(filter, address) => {
                reader.sessions(&filter, address, |own| add(own.into_values(), false))?
            }
            Self::Usage(filter) => reader.usage(&filter, |own, is_open| add(own.into_values(), is_open))?,
            Self::Standings(role, metric, filter) => {
                reader.standings((role, metric, true), &filter, |own, is_open| add(own.into_values(), is_open))?
            }
            Self::Holdings(address, filter) => {
                reader.holdings(address, &filter)?.into_iter().try_for_each(|own| add(own.into_values(), false))?
            }
            Self::Anomalies(filter) => reader.anomalies(&filter, |own| add(own.into_values(), false))?,
            Self::Statements(filter) => {
                let wanted = StatementFilter { filter, is_named_period: false };
                reader.statements(&wanted, |own, is_open| add(own.into_values(), is_open))?
            }
            Self::Search(text, filter) => return Ok(reader.search(&text, &filter)?.to_bytes()),
            Self::Traffic(question) => return Ok(reader.traffic(&question, calendar, now)?.to_bytes()),
        }
        Ok(found.to_bytes())
    }
}

/// The records of all clusters, in the order of `key`.
pub(super) fn gather<R: Record, K: Ord>(
    clusters: &AskClusters,
    query: Query,
    key: impl Fn(&R) -> K,
) -> Result<Vec<(R, bool)>, ReportError> {
    let record = |(values, is_open)| Some((R::from_values(values)?, is_open));
    let records = ask::<Rows>(clusters, query)?.into_iter().flatten().map(record).collect::<Option<Vec<(R, bool)>>>();
    let mut records =
        records.ok_or_else(|| ReportError("a cluster's records are not understood; is it another version?".into()))?;
    records.sort_by_key(|(record, _)| key(record));
    Ok(records)
}

/// A subscriber's shares are added up before anybody is placed.
pub(super) fn top(
    clusters: &AskClusters,
    (role, metric, count): (Role, Metric, usize),
    filter: &Filter,
) -> Result<Vec<(TopRecord, bool)>, ReportError> {
    let query = Query::Standings(role, metric, Filter { users: None, ..filter.clone() });
    let mut all = gather(clusters, query, |own: &TopRecord| (own.period_start, own.user.clone()))?;
    let latest = all.last().map(|(own, _)| own.period_start).filter(|_| filter.from.or(filter.to).is_none());
    all.retain(|(own, _)| latest.is_none_or(|latest| own.period_start == latest));
    all.dedup_by(|(share, is_open), (sum, any_is_open)| {
        let is_same = (share.period_start, &share.user) == (sum.period_start, &sum.user);
        if is_same {
            sum.upload_octets = sum.upload_octets.saturating_add(share.upload_octets);
            sum.download_octets = sum.download_octets.saturating_add(share.download_octets);
            sum.sessions = sum.sessions.saturating_add(share.sessions);
            *any_is_open = *any_is_open || *is_open;
        }
        is_same
    });
    all.sort_by_key(|(own, _)| (own.period_start, Reverse(own.figure(metric))));
    for period in all.chunk_by_mut(|a, b| a.0.period_start == b.0.period_start) {
        for ((own, _), place) in period.iter_mut().zip(1..) {
            own.place = place;
        }
    }
    all.retain(|(own, _)| {
        own.place as usize <= count && filter.users.as_ref().is_none_or(|users| users.contains(&own.user))
    });
    Ok(all)
}

pub(super) fn traffic(clusters: &AskClusters, question: &TrafficQuery) -> Result<Series, ReportError> {
    let all: Vec<Series> = ask(clusters, Query::Traffic(question.clone()))?;
    // A step may have begun between two clusters' answers.
    let edges =
        all.iter().map(|series| &series.edges).max_by_key(|edges| edges.len()).filter(|edges| edges.len() > 1).cloned();
    let edges = edges.filter(|edges| all.iter().all(|series| edges.starts_with(&series.edges)));
    let edges = edges.ok_or_else(|| {
        ReportError("the clusters differ in reports.time_zone, or in how long they keep traffic".into())
    })?;
    let mut rows: BTreeMap<Vec<String>, Vec<Volume>> = BTreeMap::new();
    for (names, volumes) in all.into_iter().flat_map(|series| series.rows) {
        let sums = rows.entry(names).or_insert_with(|| vec![Volume::default(); edges.len() - 1]);
        for (sum, volume) in sums.iter_mut().zip(volumes) {
            *sum += volume;
        }
    }
    Ok(Series { edges, rows })
}

pub(super) fn ask<T: Storable>(clusters: &AskClusters, query: Query) -> Result<Vec<T>, ReportError> {
    Ok(clusters(query)?.iter().map(|answer| T::from_bytes(answer)).collect::<Result<_, _>>()?)
}
