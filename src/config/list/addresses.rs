//! The addresses, prefixes and ranges in a cell.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};
use types::{MeterSize, Prefix, Space};

use super::ListRules;
use crate::config::text::{is_blank, quoted};

/// All of a session's addresses go into each of its accounting packets.
const MAX_PREFIXES: usize = 32;
/// Word processors turn a hyphen into any of these.
const DASHES: [char; 6] = ['-', '\u{2010}', '\u{2011}', '\u{2013}', '\u{2014}', '\u{2212}'];

/// Collects the prefixes of one row.
pub struct Addresses {
    /// By space, in order, with none inside or adjoining another.
    networks: BTreeMap<Space, Vec<IpNet>>,
    /// That of the addresses which name none.
    space: Space,
    pub prefixes: Vec<Prefix>,
    /// For each of `prefixes`, whether it is part of a range.
    pub ranged: Vec<bool>,
    meter_size: MeterSize,
}

impl Addresses {
    pub fn new(rules: &ListRules) -> Self {
        let sorted = |(space, networks): &(Space, Vec<IpNet>)| {
            let mut networks = IpNet::aggregate(networks);
            networks.sort_by_key(IpNet::network);
            (*space, networks)
        };
        let networks = rules.spaces.iter().map(sorted).collect();
        Self { networks, space: Space::DEFAULT, prefixes: Vec::new(), ranged: Vec::new(), meter_size: rules.meter_size }
    }

    pub fn begin_row(&mut self, space: Space) {
        self.space = space;
        self.prefixes.clear();
        self.ranged.clear();
    }

    pub fn space_named(&self, name: &str) -> Result<Space, String> {
        let names = || self.networks.keys().copied();
        let found = names()
            .find(|space| space.name() == name)
            .or_else(|| names().find(|space| space.name().eq_ignore_ascii_case(name)));
        found.ok_or_else(|| {
            let known: Vec<_> = names().take(10).map(|space| quoted(space.name())).collect();
            format!(
                "address space {} is not in the settings; leave it out, or name one of [{}]",
                quoted(name),
                known.join(", ")
            )
        })
    }

    /// An address that is alone in its IPv6 meter stands for all of that.
    pub fn widen(&mut self, is_shared: impl Fn(Prefix) -> bool) {
        for index in (0..self.prefixes.len()).rev() {
            let Some(whole) = self.meter_size.enclosing(self.prefixes[index]).filter(|whole| !is_shared(*whole)) else {
                continue;
            };
            if let Some(later) = self.prefixes.iter().position(|own| *own == whole) {
                self.prefixes.remove(index.max(later));
                self.ranged.remove(index.max(later));
                self.prefixes[index.min(later)] = whole;
            } else {
                self.prefixes[index] = whole;
            }
        }
    }

    pub fn read(&mut self, cell: &str) -> Result<(), String> {
        let mut rest = cell.trim_start_matches(is_separator);
        // Exports write a lone dash for "none".
        if rest.strip_prefix(DASHES) == Some("") {
            return Ok(());
        }
        while !rest.is_empty() {
            let first = address(word(&mut rest), cell)?;
            rest = rest.trim_start_matches(is_blank);
            if let Some(after) = rest.strip_prefix('/') {
                rest = after;
                let net = prefix(first, word(&mut rest))?;
                self.add(Prefix::new(self.space_in(&mut rest)?, net), false)?;
            } else if let Some(after) = rest.strip_prefix(DASHES) {
                rest = after;
                let last = range_end(first, word(&mut rest), cell)?;
                self.add_range(self.space_in(&mut rest)?, first, last)?;
            } else {
                self.add(Prefix::new(self.space_in(&mut rest)?, first), false)?;
            }
            rest = rest.trim_start_matches(is_separator);
        }
        Ok(())
    }

    /// Takes a `%north` from the beginning of `rest`.
    fn space_in(&self, rest: &mut &str) -> Result<Space, String> {
        let Some(text) = rest.strip_prefix('%') else { return Ok(self.space) };
        let (name, after) = text.find(is_separator).and_then(|end| text.split_at_checked(end)).unwrap_or((text, ""));
        *rest = after;
        self.space_named(name)
    }

    /// An IPv6 range that spans several meters has all of them.
    fn add_range(&mut self, space: Space, first: IpAddr, last: IpAddr) -> Result<(), String> {
        let [from, to] =
            [first, last].map(|end| self.meter_size.enclosing(end.into()).map_or(end.into(), |whole| whole.net));
        let ends = if from == to { (first, last) } else { (from.network(), to.broadcast()) };
        match ends {
            (IpAddr::V4(from), IpAddr::V4(to)) if first <= last => {
                Ipv4Subnets::new(from, to, 0).try_for_each(|part| self.add(Prefix::new(space, part), true))
            }
            (IpAddr::V6(from), IpAddr::V6(to)) if first <= last => {
                Ipv6Subnets::new(from, to, 0).try_for_each(|part| self.add(Prefix::new(space, part), true))
            }
            _ => Err(format!("{first}-{last} is not a range; give the lower address first, and both in one family")),
        }
    }

    fn add(&mut self, prefix: Prefix, ranged: bool) -> Result<(), String> {
        let networks = self.networks.get(&prefix.space).map_or(&[][..], Vec::as_slice);
        let before = networks.partition_point(|network| network.network() <= prefix.net.network());
        if !before.checked_sub(1).and_then(|index| networks.get(index)).is_some_and(|it| it.contains(&prefix.net)) {
            let setting = if prefix.space == Space::DEFAULT {
                "`subscribers.networks`"
            } else {
                "the networks of its address space"
            };
            return Err(format!("{prefix} is outside {setting}; correct it, or add its network"));
        }
        if self.prefixes.first().is_some_and(|first| first.space != prefix.space) {
            return Err(format!(
                "{prefix} is in another address space than the rest of the row; give it a row of its own"
            ));
        }
        if self.prefixes.contains(&prefix) {
            return Ok(());
        }
        if self.prefixes.len() == MAX_PREFIXES {
            return Err(format!("the addresses come to more than {MAX_PREFIXES} prefixes; spread them over more rows"));
        }
        self.prefixes.push(prefix);
        self.ranged.push(ranged);
        Ok(())
    }
}

/// PostgreSQL writes an array in braces.
fn is_separator(character: char) -> bool {
    is_blank(character) || matches!(character, ',' | ';' | '|' | '{' | '}')
}

fn word<'a>(rest: &mut &'a str) -> &'a str {
    let text = rest.trim_start_matches(is_blank);
    let ends =
        |it: char| !it.is_ascii_alphanumeric() && (is_separator(it) || matches!(it, '/' | '%') || DASHES.contains(&it));
    let (word, after) = text.find(ends).and_then(|end| text.split_at_checked(end)).unwrap_or((text, ""));
    *rest = after;
    word
}

fn address(word: &str, cell: &str) -> Result<IpAddr, String> {
    // An apostrophe is how one tells a spreadsheet that a cell is text.
    word.trim_start_matches('\'').parse().map(|address: IpAddr| address.to_canonical()).map_err(|_| {
        let parts: Vec<_> = word.split('.').collect();
        let octets: Option<Vec<u8>> = parts.iter().map(|part| part.parse().ok()).collect();
        let is_numeric = !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_digit() || b".E+".contains(&byte));
        match octets.as_deref() {
            Some(&[a, b, c, d]) => format!(
                "{} has leading zeros, which some programs read as octal; write {} if that is meant",
                quoted(word),
                Ipv4Addr::new(a, b, c, d)
            ),
            _ if is_numeric && parts.len() < 4 => format!(
                "{} is not an address, and may be one that a spreadsheet took for a number or a date; format the \
                 column as text, and enter it again",
                quoted(cell)
            ),
            _ => format!(
                "{} is not an address; write one as 192.0.2.7, 192.0.2.0/29, 192.0.2.10-192.0.2.20 or 2001:db8::/56",
                quoted(if word.is_empty() { cell } else { word })
            ),
        }
    })
}

/// The length may be an IPv4 mask.
fn prefix(address: IpAddr, length: &str) -> Result<IpNet, String> {
    let by_mask =
        || IpNet::with_netmask(address, length.parse::<Ipv4Addr>().ok().filter(|_| address.is_ipv4())?.into()).ok();
    let Some(prefix) = length.parse().ok().and_then(|length| IpNet::new(address, length).ok()).or_else(by_mask) else {
        let longest = IpNet::from(address).max_prefix_len();
        return Err(format!("{} is not a prefix length for {address}; write 0 to {longest}", quoted(length)));
    };
    if prefix != prefix.trunc() {
        let network = prefix.trunc();
        return Err(format!("{prefix} has host bits set; write {network} for the network, or {address} for the host"));
    }
    Ok(prefix)
}

/// `192.0.2.10-20` gives only the last octet.
fn range_end(first: IpAddr, word: &str, cell: &str) -> Result<IpAddr, String> {
    match (first, word.parse::<u8>()) {
        (IpAddr::V4(first), Ok(last)) => Ok(Ipv4Addr::from_bits(first.to_bits() & !0xff | u32::from(last)).into()),
        _ => address(word, cell),
    }
}
