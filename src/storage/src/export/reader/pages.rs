//! Statements and usage records a page at a time, in an order that no traffic and no end of a period changes.
//!
//! The order is by user, and then by period. A record has the same place in it while it is open and once it is closed.

use std::collections::BTreeMap;

use analytics::report::{Record, ReportError, StatementRecord, UsageRecord, Value};
use serde::{Deserialize, Serialize};
use types::Stamp;

use super::clusters::{self, Query};
use super::{Filter, Reader, TableScan};
use crate::export::kv_tables::KvTables;

/// A record's place in the order.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RowKey {
    user: String,
    period_start: Stamp,
    record_key: String,
}

pub struct Page<R> {
    /// Each with whether its period is open.
    pub rows: Vec<(R, bool)>,
    /// What the next page comes after, if there may be one.
    pub next: Option<RowKey>,
}

/// Which statements are meant.
#[derive(Clone, Debug, Default)]
pub struct StatementFilter {
    pub filter: Filter,
    /// Of those that overlap the filter's time, only those that begin in it or cover it all.
    pub is_named_period: bool,
}

/// Gathers the first users' rows from several sources, each of which is in order.
struct Gathering<'a, R> {
    after: Option<&'a RowKey>,
    limit: usize,
    rows: BTreeMap<RowKey, (R, bool)>,
    /// The rows from this user on have been left out.
    left_out: Option<String>,
}

trait Paged: Record {
    fn key(&self) -> RowKey;

    /// For another row with the same key.
    fn join(&mut self, _other: Self) {}
}

impl Reader {
    pub fn usage_page(
        &self,
        filter: &Filter,
        after: Option<&RowKey>,
        limit: usize,
    ) -> Result<Page<UsageRecord>, ReportError> {
        let mut page = Gathering::new(after, limit);
        if let Some(clusters) = &self.clusters {
            for (record, is_open) in clusters::gather(clusters, Query::Usage(filter.clone()), UsageRecord::key)? {
                page.offer(record, is_open);
            }
            return Ok(page.finish());
        }
        let first = self.period_at(UsageRecord::schema(), "1", filter.from)?;
        let scan =
            TableScan::usage(filter, first).sorted_by("user").and("user >= ?", page.first_user().map(Value::Text));
        self.walk_while(&scan, |record| Ok::<_, ReportError>(page.offer(record, false)))?;
        if let Some((connection, manifest)) = &self.pipeline {
            manifest.stages.open_usage_from(
                &KvTables(connection),
                &page.first_open_user(filter),
                |user, records| {
                    let fits = |own: &UsageRecord| {
                        filter.overlaps(own.period_start, own.period_end) && filter.takes_usage(own)
                    };
                    page.offer_open(user, records.into_iter().filter(fits), filter)
                },
            )?;
        }
        Ok(page.finish())
    }

    pub fn statement_page(
        &self,
        wanted: &StatementFilter,
        after: Option<&RowKey>,
        limit: usize,
    ) -> Result<Page<StatementRecord>, ReportError> {
        let filter = &wanted.filter;
        let mut page = Gathering::new(after, limit);
        if let Some(clusters) = &self.clusters {
            let all = clusters::gather(clusters, Query::Statements(filter.clone()), StatementRecord::key)?;
            for (record, is_open) in all.into_iter().filter(|(record, _)| wanted.takes(record)) {
                page.offer(record, is_open);
            }
            return Ok(page.finish());
        }
        let scan = TableScan::statements(filter).and("user >= ?", page.first_user().map(Value::Text));
        self.walk_while(&scan, |record: StatementRecord| {
            Ok::<_, ReportError>(if wanted.takes(&record) {
                page.offer(record, false)
            } else {
                page.wants(&record.user)
            })
        })?;
        if let Some((connection, manifest)) = &self.pipeline {
            manifest.stages.open_statements_from(
                &KvTables(connection),
                &page.first_open_user(filter),
                |user, records| page.offer_open(user, records.into_iter().filter(|own| wanted.takes(own)), filter),
            )?;
        }
        Ok(page.finish())
    }

    /// All of them, in the order of the pages.
    pub fn statements<E: From<ReportError>>(
        &self,
        wanted: &StatementFilter,
        mut each: impl FnMut(StatementRecord, bool) -> Result<(), E>,
    ) -> Result<(), E> {
        // The clusters give all of theirs at once.
        let limit = if self.clusters.is_some() { usize::MAX } else { 10_000 };
        let mut after = None;
        loop {
            let Page { rows, next } = self.statement_page(wanted, after.as_ref(), limit)?;
            for (record, is_open) in rows {
                each(record, is_open)?;
            }
            after = next;
            if after.is_none() {
                return Ok(());
            }
        }
    }
}

impl StatementFilter {
    fn takes(&self, record: &StatementRecord) -> bool {
        let Filter { from, to, package, group, .. } = &self.filter;
        let is_named =
            from.is_none_or(|from| from <= record.period_start) || to.is_some_and(|to| to <= record.period_end);
        let has_group = |group| !(record.rating_groups.get(group).is_zero() && record.free_groups.get(group).is_zero());
        self.filter.overlaps(record.period_start, record.period_end)
            && (is_named || !self.is_named_period)
            && (package.is_none() || record.packages.iter().any(|own| own.package == *package))
            && group.is_none_or(has_group)
    }
}

impl<'a, R: Paged> Gathering<'a, R> {
    fn new(after: Option<&'a RowKey>, limit: usize) -> Self {
        Self { after, limit, rows: BTreeMap::new(), left_out: None }
    }

    fn first_user(&self) -> Option<String> {
        self.after.map(|after| after.user.clone())
    }

    fn first_open_user(&self, filter: &Filter) -> String {
        let first_wanted = filter.users.iter().flatten().min().cloned();
        self.first_user().max(first_wanted).unwrap_or_default()
    }

    fn wants(&self, user: &str) -> bool {
        self.left_out.as_deref().is_none_or(|left_out| user < left_out)
    }

    /// Returns whether later users' rows may still be wanted.
    fn offer(&mut self, record: R, is_open: bool) -> bool {
        let key = record.key();
        if !self.wants(&key.user) {
            return false;
        }
        if self.after.is_some_and(|after| key <= *after) {
            return true;
        }
        match self.rows.get_mut(&key) {
            Some((earlier, was_open)) => {
                earlier.join(record);
                *was_open |= is_open;
            }
            None => _ = self.rows.insert(key, (record, is_open)),
        }
        self.leave_out_last_user();
        true
    }

    fn offer_open(&mut self, user: &str, records: impl Iterator<Item = R>, filter: &Filter) -> bool {
        let users = filter.users.as_deref();
        for record in records.filter(|_| users.is_none_or(|users| users.iter().any(|own| own == user))) {
            self.offer(record, true);
        }
        self.wants(user) && users.is_none_or(|users| users.iter().any(|own| own.as_str() > user))
    }

    /// If the page is full without them. A user's rows go together, so that those with one key are all joined.
    fn leave_out_last_user(&mut self) {
        let Some((last, _)) = self.rows.last_key_value().filter(|_| self.rows.len() > self.limit) else { return };
        let first_of_user = RowKey { user: last.user.clone(), ..RowKey::default() };
        if self.rows.len() - self.rows.range(&first_of_user..).count() >= self.limit {
            self.rows.split_off(&first_of_user);
            self.left_out = Some(first_of_user.user);
        }
    }

    fn finish(self) -> Page<R> {
        let has_more = self.left_out.is_some() || self.rows.len() > self.limit;
        let rows: Vec<(R, bool)> = self.rows.into_values().take(self.limit).collect();
        Page { next: rows.last().filter(|_| has_more).map(|(last, _)| last.key()), rows }
    }
}

impl Paged for UsageRecord {
    fn key(&self) -> RowKey {
        RowKey { user: self.user.clone(), period_start: self.period_start, record_key: self.origin.record_key.clone() }
    }
}

/// A period has several records where a wrong clock closed it early, and where several clusters have the user.
impl Paged for StatementRecord {
    fn key(&self) -> RowKey {
        RowKey { user: self.user.clone(), period_start: self.period_start, record_key: String::new() }
    }

    fn join(&mut self, other: Self) {
        self.add(other);
    }
}
