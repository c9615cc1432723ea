//! Reads and checks the rows below a list's header.

use std::borrow::Cow;
use std::collections::BTreeSet;

use types::{Name, Prefix, Space};

use super::ListRules;
use super::addresses::Addresses;
use super::columns::{Column, ColumnKind, ListTable};
use crate::config::text::{Cells, LineFault, is_blank, quoted};

/// What a User-Name holds (RFC 2865, section 5).
const MAX_NAME: usize = 253;
const NO_BREAK_SPACE: char = '\u{a0}';
/// What spreadsheets write for a formula that failed.
const FORMULA_ERRORS: [&str; 7] = ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NULL!", "#NUM!"];
/// With the words that spreadsheets in other languages save for true and false.
const YES: [&str; 12] = ["yes", "true", "t", "1", "y", "on", "1.0", "да", "истина", "wahr", "vrai", "verdadero"];
const NO: [&str; 12] = ["no", "false", "f", "0", "n", "off", "0.0", "нет", "ложь", "falsch", "faux", "falso"];

/// One session, or a DHCP client; or, with neither an address nor that, a user's package and billing day.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListRow<'a> {
    pub line: u32,
    pub user: &'a str,
    /// In the order given, each once.
    pub addresses: &'a [Prefix],
    pub dhcp_id: Option<&'a str>,
    pub rating_groups: Option<bool>,
    pub package: Option<&'a str>,
    pub billing_day: Option<u8>,
    /// As the settings spell it.
    pub source: Option<&'a str>,
}

/// What can be made out of a row that is bad.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct BadRow {
    pub user: Option<Name>,
    pub addresses: Vec<Prefix>,
    pub dhcp_id: Option<Name>,
}

pub struct RowReader<'a> {
    columns: &'a [Column<'a>],
    rules: &'a ListRules,
    body: Cells<'a>,
    cells: Vec<Cow<'a, str>>,
    addresses: Addresses,
    /// The IPv6 meters in which several rows have addresses, once that is known.
    shared_meters: Option<&'a BTreeSet<Prefix>>,
    /// The lines of comments that would pass for rows: the first, and how many.
    comments_with_address: Option<(u32, usize)>,
}

impl<'a> RowReader<'a> {
    pub fn new(table: &'a ListTable<'a>, rules: &'a ListRules, shared_meters: Option<&'a BTreeSet<Prefix>>) -> Self {
        let body = table.body.clone();
        let addresses = Addresses::new(rules);
        Self {
            columns: &table.columns,
            rules,
            body,
            cells: Vec::new(),
            addresses,
            shared_meters,
            comments_with_address: None,
        }
    }

    /// The next row, and for each of its prefixes whether it is part of a range.
    pub fn next(&mut self) -> Option<Result<(ListRow<'_>, &[bool]), LineFault>> {
        while !self.body.rest().is_empty() {
            let line = self.body.line();
            let row = match self.read_cells() {
                Ok(false) => continue,
                Ok(true) => self.row(line),
                Err(message) => Err(message),
            };
            return Some(row.map_err(|message| LineFault { line: Some(line), message }));
        }
        None
    }

    /// Goes on to the row on `line`.
    pub fn salvage(&mut self, line: u32) -> BadRow {
        while self.body.line() < line {
            self.body.skip_line();
        }
        let _ = self.read_cells();
        let _ = self.row(line);
        let mut row = BadRow::default();
        for (column, cell) in self.columns.iter().zip(&self.cells) {
            match column.kind {
                Some(ColumnKind::User) => row.user = name("user", cell).ok().and_then(|user| Name::new(user).ok()),
                Some(ColumnKind::DhcpId) => row.dhcp_id = Name::new(cell.as_bytes()).ok(),
                Some(ColumnKind::Address) => _ = self.addresses.read(cell),
                _ => {}
            }
        }
        row.addresses = std::mem::take(&mut self.addresses.prefixes);
        row
    }

    /// About the rows that have been read.
    pub fn warning(&self) -> Option<String> {
        let (line, count) = self.comments_with_address?;
        let others = if count > 1 { format!(" (and {} more)", count - 1) } else { String::new() };
        Some(format!(
            "line {line}{others} has an address, and is skipped as a comment; put quotes around a user that begins with #"
        ))
    }

    /// A user's name may begin with `#`, and then the row looks like a comment.
    fn skip_comment(&mut self) {
        let mut columns = self.columns.iter();
        let mut has_address = false;
        let _ = self.body.clone().read_row(|cell| {
            if columns.next().is_some_and(|column| column.kind == Some(ColumnKind::Address)) {
                self.addresses.begin_row(Space::DEFAULT);
                has_address |= self.addresses.read(&cell).is_ok() && !self.addresses.prefixes.is_empty();
            }
        });
        if has_address {
            self.comments_with_address.get_or_insert((self.body.line(), 0)).1 += 1;
        }
        self.body.skip_line();
    }

    /// Returns `false` for a comment, an empty row, or the header again, as where two lists were joined.
    fn read_cells(&mut self) -> Result<bool, String> {
        // A tab may be the delimiter, and then what follows it is a cell like any other.
        let start = self.body.rest().trim_start_matches(|it| is_blank(it) && it != '\n' && it != '\t');
        if is_comment(start) {
            self.skip_comment();
            return Ok(false);
        }
        self.cells.clear();
        let mut surplus = None;
        let add = |cell: Cow<'a, str>| {
            if self.cells.len() < self.columns.len() {
                // Between words it looks like a space, and billing would know nobody of that name.
                let has_no_break_space = !cell.is_ascii() && cell.contains(NO_BREAK_SPACE);
                self.cells.push(if has_no_break_space { cell.replace(NO_BREAK_SPACE, " ").into() } else { cell });
            } else if surplus.is_none() && !cell.is_empty() {
                surplus = Some(cell);
            }
        };
        self.body.read_row(add).map_err(|error| error.to_string())?;
        if let Some(cell) = surplus {
            let cell = quoted(&cell);
            return Err(format!("{cell} is beyond the header's last column; put quotes around a cell with separators"));
        }
        let is_header = self.cells.iter().eq(self.columns.iter().map(|column| &column.name));
        // A spreadsheet puts quotes around a comment that has the delimiter in it.
        let is_remark = |(first, others): (&Cow<'_, str>, &[Cow<'_, str>])| {
            (first.is_empty() || is_comment(first)) && others.iter().all(|cell| cell.is_empty())
        };
        Ok(!is_header && !self.cells.split_first().is_none_or(is_remark))
    }

    fn row(&mut self, line: u32) -> Result<(ListRow<'_>, &[bool]), String> {
        let mut row = ListRow {
            line,
            user: "",
            addresses: &[],
            dhcp_id: None,
            rating_groups: None,
            package: None,
            billing_day: None,
            source: None,
        };
        let cells = self.columns.iter().zip(&self.cells).filter(|(_, cell)| !cell.is_empty());
        let cell_of = |kind| cells.clone().find(|(column, _)| column.kind == Some(kind)).map(|(_, cell)| cell);
        let source = cell_of(ColumnKind::Source).map(|cell| source(cell, &self.rules.sources)).transpose()?;
        let space = cell_of(ColumnKind::AddressSpace).map(|cell| self.addresses.space_named(cell)).transpose()?;
        row.source = source.map(|(name, _)| name.as_str());
        self.addresses.begin_row(space.or(source.map(|(_, space)| *space)).unwrap_or_default());
        for (column, cell) in cells {
            match column.kind {
                Some(ColumnKind::User) => row.user = name("user", cell)?,
                Some(ColumnKind::Address) => self.addresses.read(cell)?,
                Some(ColumnKind::DhcpId) => row.dhcp_id = Some(dhcp_id(cell, self.rules)?),
                Some(ColumnKind::RatingGroups) => row.rating_groups = Some(yes_or_no(cell)?),
                Some(ColumnKind::Package) => row.package = Some(name("package", cell)?),
                Some(ColumnKind::BillingDay) => row.billing_day = Some(day_of_month(cell)?),
                Some(ColumnKind::Source | ColumnKind::AddressSpace | ColumnKind::PerhapsUser | ColumnKind::Mask)
                | None => {}
            }
        }
        if let Some(shared) = self.shared_meters {
            self.addresses.widen(|whole| shared.contains(&whole));
        }
        row.addresses = &self.addresses.prefixes;
        match (row.user, row.addresses) {
            ("", _) => Err("the user is empty; fill it in, or remove the row".into()),
            (user, []) if row.dhcp_id.is_none() && row.package.is_none() && row.billing_day.is_none() => {
                Err(format!("user {} has no address; fill it in, or remove the row", quoted(user)))
            }
            _ => Ok((row, &self.addresses.ranged)),
        }
    }
}

fn is_comment(text: &str) -> bool {
    text.starts_with('#') && !FORMULA_ERRORS.iter().any(|error| text.starts_with(error))
}

fn name<'a>(what: &str, cell: &'a str) -> Result<&'a str, String> {
    let fault = if cell.len() > MAX_NAME {
        "is longer than the 253 bytes that RADIUS carries; shorten it"
    } else if cell.contains(|it: char| it.is_control() || it == char::REPLACEMENT_CHARACTER) {
        "has a line break, a control character or a damaged letter in it; type it again"
    } else if FORMULA_ERRORS.contains(&cell) {
        "is a spreadsheet's error value; correct the formula"
    } else if is_scientific(cell) {
        "is a number that a spreadsheet has rounded; format the column as text, and enter it again"
    } else {
        return Ok(cell);
    };
    Err(format!("{what} {} {fault}", quoted(cell)))
}

fn dhcp_id<'a>(cell: &'a str, rules: &ListRules) -> Result<&'a str, String> {
    let id = name("dhcp_id", cell)?;
    if rules.wants_mac_addresses && Name::new(id).ok().as_ref().and_then(engine::hex_key).is_none() {
        return Err(format!("dhcp_id {} is not a MAC address; write one, such as 02:00:00:0a:0b:0c", quoted(id)));
    }
    Ok(id)
}

/// Such as `7.91612E+10`.
fn is_scientific(cell: &str) -> bool {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b','));
    cell.split_once('+')
        .is_some_and(|(left, right)| left.strip_suffix(['E', 'e']).is_some_and(is_number) && is_number(right))
}

fn yes_or_no(cell: &str) -> Result<bool, String> {
    let find = |word: &str| YES.contains(&word).then_some(true).or_else(|| NO.contains(&word).then_some(false));
    find(cell)
        .or_else(|| find(&cell.to_lowercase()))
        .ok_or_else(|| format!("rating_groups is {}; write yes or no, or leave it empty for the default", quoted(cell)))
}

/// A spreadsheet may save 15 as `15.0` or `15,00`.
fn day_of_month(cell: &str) -> Result<u8, String> {
    let whole = cell.split_once(['.', ',']).filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'));
    let day = whole.map_or(cell, |(whole, _)| whole).parse().ok().filter(|day| (1..=31).contains(day));
    day.ok_or_else(|| format!("billing_day is {}; write a day from 1 to 31, or leave it empty", quoted(cell)))
}

fn source<'a>(cell: &str, sources: &'a [(String, Space)]) -> Result<&'a (String, Space), String> {
    let exact = sources.iter().find(|(name, _)| name == cell);
    exact.or_else(|| sources.iter().find(|(name, _)| name.eq_ignore_ascii_case(cell))).ok_or_else(|| {
        let known: Vec<_> = sources.iter().take(10).map(|(name, _)| quoted(name)).collect();
        format!("source {} is not in the settings; leave it empty, or name one of [{}]", quoted(cell), known.join(", "))
    })
}
