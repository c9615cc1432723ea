//! The subscriber list: a table of users and their addresses, as a spreadsheet or a billing system saves it.
//!
//! What becomes of a repeated row, or of a part of an IPv6 meter, depends on the other rows. A list that has any is
//! therefore read a second time.

mod addresses;
mod columns;
mod conflicts;
mod row;
mod rules;
#[cfg(test)]
mod tests;

use std::path::Path;

use encoding_rs::Encoding;

use self::columns::ListTable;
use self::conflicts::AddressIndex;
pub use self::row::ListRow;
use self::row::RowReader;
pub use self::rules::ListRules;
use super::text::{self, LineFault, LineFaults, TextError};

/// A million rows with notes beside them take a quarter of this.
const MAX_BYTES: u64 = 512 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ListSummary {
    pub rows: usize,
    pub warnings: Vec<String>,
}

/// What a list's file was as it was read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint {
    pub length: usize,
    pub checksum: u32,
    pub ends_with_line_end: bool,
}

/// Reads the file and parses it as [`parse`] does. The errors leave out the file's name.
pub fn load<T: Default>(
    path: &Path,
    encoding: Option<&'static Encoding>,
    rules: &ListRules,
    add: impl FnMut(&mut T, ListRow<'_>),
) -> Result<(T, ListSummary, Fingerprint), LineFaults> {
    let describe = |error| match error {
        TextError::Encoding { encoding, line } => {
            let message = format!(
                "the text is not valid {encoding}; save the list as UTF-8, or name its encoding in \
                 `subscribers.list_encoding`, such as \"windows-1251\""
            );
            LineFaults::one(Some(line), message)
        }
        other => LineFaults::one(None, format!("the list {other}")),
    };
    // The bytes stay until the list is parsed. Once glibc has freed a block of their size, it takes the parser's tables
    // from its heap, and never gives that memory back.
    let bytes = text::read_bytes(path, MAX_BYTES).map_err(describe)?;
    let text = text::decode(&bytes, encoding).map_err(describe)?;
    let ends_with_line_end = text.ends_with(['\n', '\r']);
    let fingerprint = Fingerprint { length: bytes.len(), checksum: crc32fast::hash(&bytes), ends_with_line_end };
    let (rows, summary) = parse(&text, rules, add)?;
    Ok((rows, summary, fingerprint))
}

/// Returns what `add` has made of every row in order, but only if the whole list is good.
pub fn parse<T: Default>(
    text: &str,
    rules: &ListRules,
    mut add: impl FnMut(&mut T, ListRow<'_>),
) -> Result<(T, ListSummary), LineFaults> {
    let table = ListTable::find(text)?;
    let mut errors = LineFaults::default();
    let mut entries = AddressIndex::default();
    let mut collected = T::default();
    let mut has_parts = false;

    let mut reader = RowReader::new(&table, rules, None);
    while let Some(row) = reader.next() {
        match row {
            Ok((row, _)) if entries.rows() == rules.max_rows => {
                let message =
                    format!("the list has more than the {} rows that are allowed; shorten it", rules.max_rows);
                errors.add(LineFault { line: Some(row.line), message });
                break;
            }
            Ok((row, ranged)) => {
                has_parts |= row.addresses.iter().any(|prefix| rules.meter_size.enclosing(*prefix).is_some());
                entries.add(row, ranged);
                add(&mut collected, row);
            }
            Err(error) => errors.add(error),
        }
    }
    let mut rows = entries.rows();
    let (repeats, shared_meters) = entries.find_conflicts(rules.meter_size, &mut errors);
    if errors.count > 0 {
        return Err(errors);
    }

    let warnings = [table.warning(), repeats.warning(), reader.warning()].into_iter().flatten().collect();
    if has_parts || !repeats.is_empty() {
        rows = 0;
        collected = T::default();
        let mut reader = RowReader::new(&table, rules, Some(&shared_meters));
        while let Some(Ok((row, _))) = reader.next() {
            if !repeats.contains(row.line) {
                add(&mut collected, row);
                rows += 1;
            }
        }
    }
    Ok((collected, ListSummary { rows, warnings }))
}
