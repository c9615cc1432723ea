//! Looking for a user, a session or the holders of an address in the past.

use analytics::report::{HoldingRecord, Record, ReportError, SessionRecord, Value};
use format::{Damaged, Storable};
use types::{AddressPattern, NamePart, Prefix, Search};

use super::{Filter, Query, Reader, TableScan, clusters};
use crate::export::sqlite::about;

/// Of each kind. One more is given, to show that there are more.
pub const MAX_FOUND: usize = 100;
/// For a single address.
const MAX_HOLDERS: usize = 5000;

#[derive(Debug, Default)]
pub struct Found {
    /// The one with just that name, and then the others by name.
    pub users: Vec<String>,
    /// These two have the latest first.
    pub sessions: Vec<SessionRecord>,
    pub holdings: Vec<HoldingRecord>,
    pub has_more_holdings: bool,
}

impl Reader {
    /// The filter's time is that in which an address was held.
    pub fn search(&self, text: &str, filter: &Filter) -> Result<Found, ReportError> {
        let search = Search::new(text);
        let mut found = Found::default();
        if let Some(clusters) = &self.clusters {
            for own in clusters::ask::<Found>(clusters, Query::Search(text.into(), filter.clone()))? {
                found.users.extend(own.users);
                found.sessions.extend(own.sessions);
                found.holdings.extend(own.holdings);
                found.has_more_holdings |= own.has_more_holdings;
            }
        } else {
            found.users = self.known_users(search.user.as_deref(), search.name_part.as_ref())?;
            found.sessions = self.sessions_with_id(&search.session_ids())?;
            if let Some(pattern) = &search.address {
                found.holdings = self.holdings_like(pattern, filter)?;
            }
        }
        found.users.sort_by_key(|user| (Some(user) != search.user.as_ref(), user.clone()));
        found.users.dedup();
        found.sessions.sort_by_key(|session| std::cmp::Reverse(session.stopped));
        found.holdings.sort_by_key(|own| std::cmp::Reverse((own.held_until, own.held_from, own.address.clone())));
        found.holdings.dedup();
        let most = search.address.as_ref().map_or(0, most_holdings);
        found.has_more_holdings |= found.holdings.len() > most;
        found.holdings.truncate(most);
        Ok(found)
    }

    fn known_users(&self, whole: Option<&str>, part: Option<&NamePart>) -> Result<Vec<String>, ReportError> {
        let Some(connection) = &self.database else { return Ok(Vec::new()) };
        if !connection.table_exists(None, "known_users").map_err(about(&self.path))? {
            return Err(ReportError("the reports of an earlier release are being indexed; try again soon".into()));
        }
        let sql = format!(
            "SELECT user FROM known_users WHERE user = ?1 UNION ALL SELECT * FROM
             (SELECT user FROM known_users WHERE ?2 IS NOT NULL AND instr(folded, ?2) LIMIT {MAX_FOUND} + 1)"
        );
        let read =
            || connection.prepare(&sql)?.query_map((whole, part.map(NamePart::text)), |row| row.get(0))?.collect();
        let users: rusqlite::Result<Vec<String>> = read();
        users.map_err(about(&self.path))
    }

    /// A NAS may use an id again.
    fn sessions_with_id(&self, spellings: &[String]) -> Result<Vec<SessionRecord>, ReportError> {
        let Some(id) = spellings.first() else { return Ok(Vec::new()) };
        let all = || TableScan::sessions(&Filter::default(), None);
        let mut sessions = self.latest(&all().among("nas_session_id", Some(spellings)), MAX_FOUND + 1, |_| true)?;
        if let Some(ours) = types::SessionId::parse(id.as_bytes()) {
            sessions.extend(self.latest(&all().beginning_with("record_key", &ours.to_string()), 1, |_| true)?);
        }
        Ok(sessions)
    }

    fn holdings_like(&self, pattern: &AddressPattern, filter: &Filter) -> Result<Vec<HoldingRecord>, ReportError> {
        let most = most_holdings(pattern) + 1;
        let fits = |own: &HoldingRecord| Prefix::parse_in_any_space(&own.address).is_ok_and(|own| pattern.matches(own));
        let within = TableScan::all_holdings(filter).beginning_with("address", &pattern.start());
        let mut holdings = self.latest(&within, most, fits)?;
        if let AddressPattern::Prefix(prefix) = pattern {
            holdings.extend(self.latest(&TableScan::holdings(*prefix, filter), most, |_| true)?);
        }
        Ok(holdings)
    }
}

impl Storable for Found {
    type Stored = format::cluster::Found;

    fn to_stored(&self) -> Self::Stored {
        fn rows<R: Record + Clone>(records: &[R]) -> Vec<Vec<format::records::Value>> {
            records.iter().map(|record| record.clone().into_values().to_stored()).collect()
        }
        Self::Stored {
            users: self.users.clone(),
            sessions: rows(&self.sessions),
            holdings: rows(&self.holdings),
            has_more_holdings: self.has_more_holdings,
        }
    }

    fn from_stored(stored: Self::Stored) -> Result<Self, Damaged> {
        fn records<R: Record>(rows: Vec<Vec<format::records::Value>>) -> Result<Vec<R>, Damaged> {
            let rows: Vec<Vec<Value>> = Storable::from_stored(rows)?;
            let records = rows.into_iter().map(R::from_values).collect::<Option<Vec<R>>>();
            records.ok_or_else(|| Damaged("a record lacks a column".into()))
        }
        let Self::Stored { users, sessions, holdings, has_more_holdings } = stored;
        Ok(Self { users, sessions: records(sessions)?, holdings: records(holdings)?, has_more_holdings })
    }
}

fn most_holdings(pattern: &AddressPattern) -> usize {
    if matches!(pattern, AddressPattern::Prefix(prefix) if prefix.is_host()) { MAX_HOLDERS } else { MAX_FOUND }
}
