//! The subscriber list: a table of users and their addresses, as a spreadsheet or a billing system saves it.
//!
//! What becomes of a repeated row, or of a part of an IPv6 meter, depends on the other rows. A list that has any is
//! therefore read a second time.

mod addresses;
mod columns;
mod conflicts;
mod lines;
mod origin;
mod row;
mod rules;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use self::columns::ListTable;
use self::conflicts::AddressIndex;
pub use self::lines::ListLines;
pub use self::origin::{Fingerprint, ListOrigin, LoadedList};
use self::row::RowReader;
pub use self::row::{BadRow, ListRow};
pub use self::rules::ListRules;
use super::text::{LineFault, LineFaults};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ListSummary {
    pub rows: usize,
    pub warnings: Vec<String>,
}

/// The rows that a query's list goes without.
#[derive(Debug, Default)]
pub struct BadRows {
    pub faults: LineFaults,
    /// By number. Both rows of a conflict are among them, though `add` has had them.
    pub rows: BTreeMap<u32, BadRow>,
}

#[derive(Default)]
struct RowFaults {
    faults: LineFaults,
    lines: BTreeSet<u32>,
}

impl RowFaults {
    fn add(&mut self, fault: LineFault) {
        self.lines.extend(fault.line);
        self.faults.add(fault);
    }
}

/// Returns what `add` has made of every row of a file in order, but only if the whole list is good.
pub fn parse<T: Default>(
    text: &str,
    rules: &ListRules,
    add: impl FnMut(&mut T, ListRow<'_>),
) -> Result<(T, ListSummary), LineFaults> {
    let (collected, summary, errors) = read_table(&ListTable::find(text)?, rules, add)?;
    errors.faults.or((collected, summary))
}

/// The same for a query's result, in which a bad row holds back no other.
pub fn parse_result<T: Default>(
    columns: &[String],
    body: &str,
    rules: &ListRules,
    add: impl FnMut(&mut T, ListRow<'_>),
) -> Result<(T, ListSummary, BadRows), LineFaults> {
    let table = ListTable::of_query(columns, body)?;
    let (collected, summary, RowFaults { faults, lines }) = read_table(&table, rules, add)?;
    let mut reader = RowReader::new(&table, rules, None);
    let rows = lines.into_iter().map(|line| (line, reader.salvage(line))).collect();
    Ok((collected, summary, BadRows { faults, rows }))
}

fn read_table<T: Default>(
    table: &ListTable<'_>,
    rules: &ListRules,
    mut add: impl FnMut(&mut T, ListRow<'_>),
) -> Result<(T, ListSummary, RowFaults), LineFaults> {
    let mut errors = RowFaults::default();
    let mut entries = AddressIndex::default();
    let mut collected = T::default();
    let mut has_parts = false;

    let mut reader = RowReader::new(table, rules, None);
    while let Some(row) = reader.next() {
        match row {
            Ok((row, _)) if entries.rows() == rules.max_rows => {
                let message =
                    format!("the list has more than the {} rows that are allowed; shorten it", rules.max_rows);
                errors.faults.add_at(row.line, message);
                return Err(errors.faults);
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
    let (repeats, shared_meters) = entries.find_conflicts(rules.meter_size, table.unit, &mut errors);

    let warnings = [table.warning(), repeats.warning(table.unit), reader.warning()].into_iter().flatten().collect();
    if has_parts || !repeats.is_empty() {
        rows = 0;
        collected = T::default();
        let mut reader = RowReader::new(table, rules, Some(&shared_meters));
        while let Some(row) = reader.next() {
            if let Some((row, _)) = row.ok().filter(|(row, _)| !repeats.contains(row.line)) {
                add(&mut collected, row);
                rows += 1;
            }
        }
    }
    Ok((collected, ListSummary { rows, warnings }, errors))
}
