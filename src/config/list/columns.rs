//! What each column of a list means.

use std::borrow::Cow;

use crate::config::text::{Cells, Header, LineFaults, plain_name, quoted, trim};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnKind {
    User,
    /// The user only where no column says so more plainly: beside `login`, `name` is a person's name.
    PerhapsUser,
    Address,
    /// Ignoring it would bind one address where a network was meant.
    Mask,
    RatingGroups,
    Package,
    BillingDay,
    Source,
    AddressSpace,
    DhcpId,
}

/// In lower case, without spaces and punctuation.
#[rustfmt::skip]
const NAMES: &[(ColumnKind, &[&str])] = &[
    (ColumnKind::User, &[
        "user", "username", "login", "loginname", "userlogin", "subscriber", "subscribername", "логин", "пользователь",
    ]),
    (ColumnKind::PerhapsUser, &["name", "users", "userid", "subscriberid", "account", "customer", "client", "абонент"]),
    (ColumnKind::Address, &[
        "address", "addresses", "addr", "ip", "ips", "ipaddress", "ipaddresses", "ipaddr", "ipv4", "ipv6", "ip4", "ip6",
        "ipv4address", "ipv6address", "prefix", "prefixes", "ipprefix", "ipv4prefix", "ipv6prefix", "network",
        "networks", "subnet", "cidr", "range", "iprange", "staticip", "framedip", "framedipaddress", "framedipv6prefix",
        "delegatedprefix", "delegatedipv6prefix", "адрес", "ipадрес",
    ]),
    (ColumnKind::Mask, &["mask", "netmask", "subnetmask", "prefixlength", "prefixlen", "framedipnetmask", "маска"]),
    (ColumnKind::RatingGroups, &["ratinggroups", "ratinggroup"]),
    (ColumnKind::Package, &["package", "packagename", "plan", "tariff", "тариф"]),
    (ColumnKind::BillingDay, &["billingday", "billday", "cycleday"]),
    (ColumnKind::Source, &["source", "sourcename"]),
    (ColumnKind::AddressSpace, &["addressspace"]),
    (ColumnKind::DhcpId, &["dhcpid"]),
];

pub struct ListTable<'a> {
    pub columns: Vec<Column<'a>>,
    /// The rows below the header.
    pub body: Cells<'a>,
    /// What a message calls one of them: a file has lines, and a query rows.
    pub unit: &'static str,
}

pub struct Column<'a> {
    pub name: Cow<'a, str>,
    pub kind: Option<ColumnKind>,
}

impl<'a> ListTable<'a> {
    /// The header is the first line that names a user and an address column, whatever stands above it.
    pub fn find(text: &'a str) -> Result<Self, LineFaults> {
        let Header { line, names, body } = Header::find(text, is_header).ok_or_else(|| no_header(text))?;
        let columns = names.into_iter().map(|name| Column { kind: kind(&name), name }).collect();
        Self { columns, body, unit: "line" }.resolve_columns().map_err(|message| LineFaults::one(Some(line), message))
    }

    /// For a query's result, whose `body` has a row on each line, with commas between its cells.
    pub fn of_query(names: &'a [String], body: &'a str) -> Result<Self, LineFaults> {
        let names: Vec<Cow<'a, str>> = names.iter().map(Into::into).collect();
        if !is_header(&names) {
            let names: Vec<String> = names.iter().take(20).map(|name| quoted(name)).collect();
            let hint = "name them in the query, as in `SELECT login AS \"user\", ip AS address`";
            let message =
                format!("its columns are {}, and not a user and an address or a dhcp_id; {hint}", names.join(", "));
            return Err(LineFaults::one(None, message));
        }
        let columns = names.into_iter().map(|name| Column { kind: kind(&name), name }).collect();
        let table = Self { columns, body: Cells::new(body, b',', 1), unit: "row" };
        table.resolve_columns().map_err(|message| LineFaults::one(None, message))
    }

    pub fn warning(&self) -> Option<String> {
        let ignored = self.columns.iter().filter(|column| column.kind.is_none() && !column.name.is_empty());
        let names: Vec<_> = ignored.take(20).map(|column| quoted(&column.name)).collect();
        let known =
            "the known ones are user, address, dhcp_id, rating_groups, package, billing_day, source and address_space";
        (!names.is_empty()).then(|| format!("these columns are ignored: {}; {known}", names.join(", ")))
    }

    fn resolve_columns(mut self) -> Result<Self, String> {
        let has_user = self.columns.iter().any(|column| column.kind == Some(ColumnKind::User));
        for column in self.columns.iter_mut().filter(|column| column.kind == Some(ColumnKind::PerhapsUser)) {
            column.kind = (!has_user).then_some(ColumnKind::User);
        }
        let is_address = |column: &Column<'_>| column.kind == Some(ColumnKind::Address);
        if self.columns.iter().any(|column| is_address(column) && !may_be_postal(&column.name)) {
            for (index, column) in self.columns.iter_mut().enumerate() {
                if may_be_postal(&column.name) && has_only_prose(self.body.clone(), index) {
                    column.kind = None;
                }
            }
        }
        let mut known: Vec<&Column<'_>> = Vec::new();
        for column in self.columns.iter().filter(|column| column.kind.is_some()) {
            let name = quoted(&column.name);
            if column.kind == Some(ColumnKind::Mask) {
                return Err(format!(
                    "column {name} is not read; write a network with its length, as 192.0.2.0/29, and remove the column"
                ));
            }
            let clashes = |other: &&&Column<'_>| match column.kind {
                Some(ColumnKind::Address) => other.name.eq_ignore_ascii_case(&column.name),
                kind => other.kind == kind,
            };
            if let Some(other) = known.iter().find(clashes) {
                return Err(format!("columns {} and {name} mean the same; rename or remove one", quoted(&other.name)));
            }
            known.push(column);
        }
        Ok(self)
    }
}

fn is_header(names: &[Cow<'_, str>]) -> bool {
    let has = |wanted: ColumnKind| names.iter().any(|name| kind(name) == Some(wanted));
    // Among unknown columns, one may be the address under another name.
    let has_only_plans = (has(ColumnKind::Package) || has(ColumnKind::BillingDay))
        && names.iter().all(|name| name.is_empty() || kind(name).is_some());
    (has(ColumnKind::User) || has(ColumnKind::PerhapsUser))
        && (has(ColumnKind::Address) || has(ColumnKind::DhcpId) || has_only_plans)
}

fn kind(name: &str) -> Option<ColumnKind> {
    let name = plain_name(name);
    let lookup = |name: &str| NAMES.iter().find(|(_, names)| names.contains(&name)).map(|&(kind, _)| kind);
    let numbered = || lookup(name.strip_suffix(|last: char| last.is_ascii_digit())?);
    lookup(&name).or_else(|| numbered().filter(|&kind| kind == ColumnKind::Address))
}

fn may_be_postal(name: &str) -> bool {
    let name = plain_name(name);
    ["address", "addr", "адрес"].contains(&name.trim_end_matches(|last: char| last.is_ascii_digit()))
}

/// Whether a column has text, and nothing that is even a mistyped IP address.
fn has_only_prose(mut body: Cells<'_>, column: usize) -> bool {
    let is_like_ip =
        |word: &str| word.matches(['.', ':']).count() >= 2 && word.chars().filter(char::is_ascii_digit).count() >= 3;
    let mut has_text = false;
    let mut has_ip = false;
    while !body.rest().is_empty() && !has_ip {
        let mut index = 0;
        // A bad row is named when the rows are read.
        let _ = body.read_row(|cell| {
            if index == column {
                has_text |= !cell.is_empty();
                has_ip |= cell.split([' ', ',']).any(|word| is_like_ip(word) && word.is_ascii());
            }
            index += 1;
        });
    }
    has_text && !has_ip
}

fn no_header(text: &str) -> LineFaults {
    let hint = "begin the list with a line that names its columns, such as `user,address`";
    match (1..).zip(text.lines().map(trim)).find(|(_, text)| !text.is_empty() && !text.starts_with('#')) {
        Some((line, text)) => LineFaults::one(
            Some(line),
            format!("neither {} nor a later line names a user and an address column; {hint}", quoted(text)),
        ),
        None => LineFaults::one(None, format!("the list is empty; {hint}")),
    }
}
