//! Finds a list's header, its delimiter, and what each column means.

use std::borrow::Cow;

use super::cells::{Cells, trim};
use super::errors::{ListErrors, quoted};

/// Titles and comments above the header must fit in these.
const SEARCH_BYTES: usize = 64 << 10;
const SEARCH_LINES: usize = 1000;
const DELIMITERS: &[u8] = b",;\t|";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meaning {
    User,
    /// The user only where no column says so more plainly: beside `login`, `name` is a person's name.
    PerhapsUser,
    Address,
    /// Ignoring it would bind one address where a network was meant.
    Mask,
    RatingGroups,
    Package,
    Source,
}

/// In lower case, without spaces and punctuation.
#[rustfmt::skip]
const NAMES: &[(Meaning, &[&str])] = &[
    (Meaning::User, &[
        "user", "username", "login", "loginname", "userlogin", "subscriber", "subscribername", "логин", "пользователь",
    ]),
    (Meaning::PerhapsUser, &["name", "users", "userid", "subscriberid", "account", "customer", "client", "абонент"]),
    (Meaning::Address, &[
        "address", "addresses", "addr", "ip", "ips", "ipaddress", "ipaddresses", "ipaddr", "ipv4", "ipv6", "ip4", "ip6",
        "ipv4address", "ipv6address", "prefix", "prefixes", "ipprefix", "ipv4prefix", "ipv6prefix", "network",
        "networks", "subnet", "cidr", "range", "iprange", "staticip", "framedip", "framedipaddress", "framedipv6prefix",
        "delegatedprefix", "delegatedipv6prefix", "адрес", "ipадрес",
    ]),
    (Meaning::Mask, &["mask", "netmask", "subnetmask", "prefixlength", "prefixlen", "framedipnetmask", "маска"]),
    (Meaning::RatingGroups, &["ratinggroups", "ratinggroup"]),
    (Meaning::Package, &["package", "packagename", "plan", "tariff", "тариф"]),
    (Meaning::Source, &["source", "sourcename"]),
];

pub struct Table<'a> {
    pub columns: Vec<Column<'a>>,
    /// The rows below the header.
    pub body: Cells<'a>,
}

pub struct Column<'a> {
    pub name: Cow<'a, str>,
    pub meaning: Option<Meaning>,
}

impl<'a> Table<'a> {
    /// The header is the first line that names a user and an address column, whatever stands above it.
    pub fn find(text: &'a str) -> Result<Self, ListErrors> {
        let text = text.trim_start_matches('\u{feff}');
        let start = text.get(..text.floor_char_boundary(SEARCH_BYTES)).unwrap_or_default();
        let declared = start.lines().next().and_then(declared_delimiter);
        let delimiters = || declared.iter().chain(DELIMITERS).copied();
        // A comment may describe the columns, so it is the header only if no other line is.
        for comments in [false, true] {
            let mut lines = Cells::new(start, b',', 1);
            for _ in 0..SEARCH_LINES {
                let (here, line) = (lines.rest(), lines.line());
                if trim(here).starts_with('#') == comments
                    && let Some(delimiter) = delimiters().find(|&it| Self::at(Cells::new(here, it, line)).is_some())
                    && let Some(rest) = text.get(start.len() - here.len()..)
                    && let Some(table) = Self::at(Cells::new(rest, delimiter, line))
                {
                    return table.settle().map_err(|message| ListErrors::one(Some(line), message));
                }
                lines.skip_line();
            }
        }
        Err(no_header(start))
    }

    pub fn warning(&self) -> Option<String> {
        let ignored = self.columns.iter().filter(|column| column.meaning.is_none() && !column.name.is_empty());
        let names: Vec<_> = ignored.take(20).map(|column| quoted(&column.name)).collect();
        let known = "the known ones are user, address, rating_groups, package and source";
        (!names.is_empty()).then(|| format!("these columns are ignored: {}; {known}", names.join(", ")))
    }

    fn at(mut body: Cells<'a>) -> Option<Self> {
        let mut columns = Vec::new();
        let add = |name: Cow<'a, str>| {
            if columns.len() < SEARCH_BYTES {
                columns.push(Column { meaning: meaning(&name), name });
            }
        };
        body.read_row(add).ok()?;
        let has = |meaning| columns.iter().any(|column| column.meaning == Some(meaning));
        ((has(Meaning::User) || has(Meaning::PerhapsUser)) && has(Meaning::Address)).then_some(Self { columns, body })
    }

    fn settle(mut self) -> Result<Self, String> {
        let has_user = self.columns.iter().any(|column| column.meaning == Some(Meaning::User));
        for column in self.columns.iter_mut().filter(|column| column.meaning == Some(Meaning::PerhapsUser)) {
            column.meaning = (!has_user).then_some(Meaning::User);
        }
        let mut known: Vec<&Column<'_>> = Vec::new();
        for column in self.columns.iter().filter(|column| column.meaning.is_some()) {
            let name = quoted(&column.name);
            if column.meaning == Some(Meaning::Mask) {
                return Err(format!(
                    "column {name} is not read; write a network with its length, as 192.0.2.0/29, and remove the column"
                ));
            }
            let clashes = |other: &&&Column<'_>| match column.meaning {
                Some(Meaning::Address) => other.name.eq_ignore_ascii_case(&column.name),
                meaning => other.meaning == meaning,
            };
            if let Some(other) = known.iter().find(clashes) {
                return Err(format!("columns {} and {name} mean the same; rename or remove one", quoted(&other.name)));
            }
            known.push(column);
        }
        Ok(self)
    }
}

/// Excel's `sep=;` line.
fn declared_delimiter(line: &str) -> Option<u8> {
    let (key, value) = line.trim_start_matches('"').split_once('=')?;
    let delimiter = value.bytes().next().filter(|byte| byte.is_ascii() && *byte != b'"')?;
    key.eq_ignore_ascii_case("sep").then_some(delimiter)
}

fn meaning(name: &str) -> Option<Meaning> {
    let without_remark = name.split(['(', '[']).next().unwrap_or_default();
    let name: String = without_remark.chars().filter(|it| it.is_alphanumeric()).flat_map(char::to_lowercase).collect();
    let lookup = |name: &str| NAMES.iter().find(|(_, names)| names.contains(&name)).map(|&(meaning, _)| meaning);
    let numbered = || lookup(name.strip_suffix(|last: char| last.is_ascii_digit())?);
    lookup(&name).or_else(|| numbered().filter(|&meaning| meaning == Meaning::Address))
}

fn no_header(start: &str) -> ListErrors {
    let mend = "begin the list with a line that names its columns, such as `user,address`";
    match (1..).zip(start.lines().map(trim)).find(|(_, text)| !text.is_empty() && !text.starts_with('#')) {
        Some((line, text)) => ListErrors::one(
            Some(line),
            format!("neither {} nor a later line names a user and an address column; {mend}", quoted(text)),
        ),
        None => ListErrors::one(None, format!("the list is empty; {mend}")),
    }
}
