//! Fetching the list from its file or its database, and packing it for the engine.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use encoding_rs::Encoding;
use engine::{DhcpClient, List, ListEntry, Plan};
use storage::sql::{DatabaseUrl, SqlError, select_read_only};
use types::{Name, escaped};

use super::{BadRows, ListLines, ListRow, ListRules, ListSummary};
use crate::config::ConfigError;
use crate::config::text::{self, LineFault, LineFaults, TextError, quoted};

/// A million rows with notes beside them take a quarter of this.
const MAX_BYTES: u64 = 512 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ListOrigin {
    File { path: PathBuf, encoding: Option<&'static Encoding> },
    Query { url: DatabaseUrl, query: String, timeout: Duration },
}

/// What a list's file or result was as it was read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint {
    pub length: usize,
    pub checksum: u32,
    pub ends_with_line_end: bool,
}

#[derive(Clone, Debug, Default)]
pub struct LoadedList {
    pub packed: List,
    pub lines: ListLines,
    pub rows: usize,
    pub fingerprint: Fingerprint,
    pub warnings: Vec<String>,
    /// Only a query's list is loaded with any. Their users stay as they are.
    pub bad_rows: LineFaults,
}

impl ListOrigin {
    pub fn is_query(&self) -> bool {
        matches!(self, Self::Query { .. })
    }

    /// `None` if it still has the fingerprint `known`, and then it is not parsed.
    pub fn load(&self, rules: &ListRules, known: Option<Fingerprint>) -> Result<Option<LoadedList>, ConfigError> {
        match self {
            Self::File { path, encoding } => {
                // The bytes stay until the list is parsed. Once glibc has freed a block of their size, it takes the
                // parser's tables from its heap, and never gives that memory back.
                let bytes = text::read_bytes(path, MAX_BYTES).map_err(|error| self.unreadable(error))?;
                let text = text::decode(&bytes, *encoding).map_err(|error| self.unreadable(error))?;
                let fingerprint = Fingerprint::of(&bytes, &text);
                if known == Some(fingerprint) {
                    return Ok(None);
                }
                let (list, summary) = super::parse(&text, rules, LoadedList::add).map_err(|all| self.refused(all))?;
                list.bad_rows.clone().or(()).map_err(|faults| self.refused(faults))?;
                Ok(Some(list.finish(self, summary, fingerprint)))
            }
            Self::Query { url, query, timeout } => {
                let mut body = String::new();
                let columns = select_read_only(url, query, *timeout, &mut |cells| append_row(cells, &mut body))
                    .map_err(|error| {
                        ConfigError(format!(
                            "the query for the subscriber list fails on {url}: {}",
                            escaped(error.to_string())
                        ))
                    })?;
                let fingerprint = Fingerprint::of(body.as_bytes(), &body);
                if known == Some(fingerprint) {
                    return Ok(None);
                }
                let (mut list, summary, bad_rows) =
                    super::parse_result(&columns, &body, rules, LoadedList::add).map_err(|all| self.refused(all))?;
                list.leave_out(bad_rows);
                Ok(Some(list.finish(self, summary, fingerprint)))
            }
        }
    }

    fn unreadable(&self, error: TextError) -> ConfigError {
        self.refused(match error {
            TextError::Encoding { encoding, line } => {
                let message = format!(
                    "the text is not valid {encoding}; save the list as UTF-8, or name its encoding in \
                     `subscribers.list_encoding`, such as \"windows-1251\""
                );
                LineFaults::one(Some(line), message)
            }
            other => LineFaults::one(None, format!("the list {other}")),
        })
    }

    fn refused(&self, faults: LineFaults) -> ConfigError {
        ConfigError(format!("the subscriber list {self} is refused:\n{faults}"))
    }
}

/// Without a password.
impl fmt::Display for ListOrigin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { path, .. } => path.display().fmt(f),
            Self::Query { url, .. } => url.fmt(f),
        }
    }
}

impl Fingerprint {
    fn of(bytes: &[u8], text: &str) -> Self {
        Self { length: bytes.len(), checksum: crc32fast::hash(bytes), ends_with_line_end: text.ends_with(['\n', '\r']) }
    }
}

impl LoadedList {
    /// The first of them, in words.
    pub fn describe_bad_rows(&self) -> Vec<String> {
        let describe = |LineFault { line, message }: &LineFault| format!("row {}: {message}", line.unwrap_or(0));
        self.bad_rows.first.iter().map(describe).collect()
    }

    fn add(&mut self, row: ListRow<'_>) {
        let Ok(user) = Name::new(row.user) else { return };
        if let Err(message) = self.add_for(&user, row) {
            self.bad_rows.add_at(row.line, message);
            self.packed.keep_user(user);
        }
    }

    fn add_for(&mut self, user: &Name, row: ListRow<'_>) -> Result<(), String> {
        let ListRow { line, addresses, rating_groups, billing_day, source, .. } = row;
        let package = row.package.and_then(|package| Name::new(package).ok());
        let dhcp_id = row.dhcp_id.and_then(|id| Name::new(id).ok());
        let is_plan = addresses.is_empty() && dhcp_id.is_none();
        if is_plan || billing_day.is_some() {
            let plan = Plan { package: package.clone().filter(|_| is_plan), billing_day };
            let differs = |column| format!("an earlier row gives {user} another {column}; make the two agree");
            self.packed.add_plan(user.clone(), plan).map_err(differs)?;
        }
        if let Some(id) = dhcp_id {
            let client = DhcpClient {
                user: user.clone(),
                package: package.clone(),
                rating_groups,
                source: source.map(Into::into),
            };
            if let Err(earlier) = self.packed.add_dhcp_client(&id, client) {
                let message =
                    format!("an earlier row, of {earlier}, has the dhcp_id {id} of {user} too; remove it from one");
                self.packed.keep_user(earlier);
                return Err(message);
            }
            self.lines.add_dhcp_id(&id, line);
        }
        if let Some(first) = addresses.first() {
            self.lines.add_address(*first, line);
            let addresses = addresses.iter().copied().collect();
            self.packed.push(&ListEntry { user: user.clone(), addresses, rating_groups, package, source });
        }
        Ok(())
    }

    fn leave_out(&mut self, BadRows { faults, rows }: BadRows) {
        self.bad_rows.count += faults.count - faults.first.len();
        for LineFault { line, message } in faults.first {
            let user = line.and_then(|line| rows.get(&line)?.user.as_ref());
            let of_user = user.map(|user| format!("for {}, ", quoted(&user.text()))).unwrap_or_default();
            self.bad_rows.add(LineFault { line, message: of_user + &message });
        }
        for row in rows.into_values() {
            match row.user {
                Some(user) => self.packed.keep_user(user),
                None => self.packed.keep_holders(&row.addresses, row.dhcp_id.as_ref()),
            }
        }
    }

    fn finish(mut self, origin: &ListOrigin, summary: ListSummary, fingerprint: Fingerprint) -> Self {
        self.lines.sort();
        let skipped = self.describe_bad_rows().into_iter().map(|row| format!("{row}; that subscriber stays as before"));
        let warnings = summary.warnings.into_iter().chain(skipped).map(|warning| format!("{origin}: {warning}"));
        Self { warnings: warnings.collect(), rows: summary.rows, fingerprint, ..self }
    }
}

/// Each row stays on one line, so that a line's number is its row's. To the checks, a return is the same as a line feed.
fn append_row(cells: &[&str], body: &mut String) -> Result<(), SqlError> {
    for cell in cells {
        body.push('"');
        for character in cell.chars() {
            match character {
                '"' => body.push_str("\"\""),
                '\n' => body.push('\r'),
                other => body.push(other),
            }
        }
        body.push_str("\",");
    }
    body.pop();
    body.push('\n');
    if body.len() as u64 > MAX_BYTES {
        return Err(SqlError::Failed(format!("its result is larger than the limit of {MAX_BYTES} bytes")));
    }
    Ok(())
}
