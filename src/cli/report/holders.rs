//! Who held an address: for `report who`, and for the reports that select by address.

use analytics::report::{Column, SessionRecord, Type, Value};
use storage::export::Filter;
use types::{Prefix, Stamp};

use super::Reports;
use super::arguments::{FormatOptions, Range, Selection};
use super::rows::Rows;
use crate::api::Holder;
use crate::cli::Error;
use crate::cli::client::segment;
use crate::cli::output::{Output, note};

/// Somebody who held an address. `until` is `None` if they still do.
struct AddressAssignment {
    address: String,
    user: String,
    from: Stamp,
    until: Option<Stamp>,
    source: Option<String>,
}

impl Reports<'_> {
    pub(super) fn who(&self, address: Prefix, at: String, csv: bool, out: &mut Output) -> Result<(), Error> {
        let filter = self.range(&Range { from: None, to: None, on: Some(at.clone()) })?;
        let assignments = self.assignments(address, &filter)?;
        let columns = [
            ("address", Type::Text),
            ("user", Type::Text),
            ("held_from", Type::Time),
            ("held_until", Type::Time),
            ("source", Type::Text),
        ];
        let columns = columns.map(|(name, kind)| Column::new(name, kind)).into();
        let form = FormatOptions { csv, limit: None };
        let mut rows =
            Rows::new(out, &self.calendar.0, &form, columns, &["Address", "User", "From", "Until", "Source"])?;
        let cells = |AddressAssignment { address, user, from, until, source }| {
            let until = until.map_or_else(|| "now".into(), |until| self.time(until));
            vec![address, user, self.time(from), until, source.unwrap_or_default()]
        };
        let values = |AddressAssignment { address, user, from, until, source }| {
            let until = until.map_or(Value::Null, Value::Time);
            let source = source.map_or(Value::Null, Value::Text);
            vec![Value::Text(address), Value::Text(user), Value::Time(from), until, source]
        };
        let ended = assignments.into_iter().try_for_each(|assignment| rows.add(assignment, cells, values));

        rows.finish(ended, &format!("Nobody is known to have held {address} at {at:?}."))?;
        self.note_limits("holdings", &filter)
    }

    /// In the order of time. A binding that goes on has no record yet: the gateway knows it, and its sessions tell of it.
    fn assignments(&self, address: Prefix, filter: &Filter) -> Result<Vec<AddressAssignment>, Error> {
        let holdings = self.reader.holdings(address, filter)?.into_iter().map(|holding| AddressAssignment {
            address: holding.address,
            user: holding.user,
            from: holding.held_from,
            until: Some(holding.held_until),
            source: holding.origin.source,
        });
        let mut assignments: Vec<AddressAssignment> = holdings.collect();
        let shown = address.to_string();
        let holder = self.is_running.then(|| {
            self.client
                .get(&format!("/v1/holders/{}?all_groups={}", segment(&shown), self.reader.clusters.is_some()))?
                .parse::<Option<Holder>>()
        });
        let users = match holder.transpose()? {
            Some(None) => return Ok(assignments),
            Some(Some(mut first)) => {
                let mut later = Vec::new();
                let others = std::mem::take(&mut first.others);
                for Holder { user, since, source, .. } in [first].into_iter().chain(others) {
                    let from = Stamp::from(since);
                    if filter.to.is_none_or(|to| from < to) {
                        assignments.push(AddressAssignment { address: shown.clone(), user, from, until: None, source });
                    } else {
                        later.push(user);
                    }
                }
                if later.is_empty() {
                    return Ok(assignments);
                }
                Some(later)
            }
            None => {
                note("No gateway is running, so a present holder is known only by sessions that have ended.");
                None
            }
        };
        let filter = Filter { users, from: filter.from, to: filter.to, ..Filter::default() };
        let recorded = assignments.len();
        self.reader.sessions(&filter, Some(address), |session| {
            let SessionRecord { user, started: from, stopped, origin, .. } = session;
            if !assignments.iter().take(recorded).any(|own| own.user == user && own.until >= Some(from)) {
                assignments.push(AddressAssignment {
                    address: shown.clone(),
                    user,
                    from,
                    until: Some(stopped),
                    source: origin.source,
                });
            }
            Ok::<_, Error>(())
        })?;
        assignments.sort_by_key(|assignment| assignment.from);
        Ok(assignments)
    }

    /// Usage is kept by user, so an address stands for those who held it in that time.
    pub(super) fn filter_by_holders(&self, selection: &Selection) -> Result<Filter, Error> {
        self.narrow_to_holders(self.filter(selection)?, selection)
    }

    pub(super) fn narrow_to_holders(&self, mut filter: Filter, selection: &Selection) -> Result<Filter, Error> {
        if let Some(address) = selection.address {
            let holders = self.assignments(address, &filter)?.into_iter().map(|assignment| assignment.user);
            let holders = holders.filter(|user| selection.user.as_ref().is_none_or(|wanted| wanted == user));
            filter.users = Some(holders.collect::<std::collections::BTreeSet<_>>().into_iter().collect());
        }
        Ok(filter)
    }
}
