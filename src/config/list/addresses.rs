//! The addresses, prefixes and ranges in a cell.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};
use types::show_prefix;

use super::ListRules;
use crate::config::text::{is_blank, quoted};

/// All of a session's addresses go into each of its accounting packets.
const MAX_PREFIXES: usize = 32;
/// Word processors turn a hyphen into any of these.
const DASHES: [char; 6] = ['-', '\u{2010}', '\u{2011}', '\u{2013}', '\u{2014}', '\u{2212}'];

/// Collects the prefixes of one row.
pub struct Addresses {
    /// In order, with none inside or adjoining another.
    networks: Vec<IpNet>,
    ipv6_prefix_length: u8,
    pub prefixes: Vec<IpNet>,
    /// For each of `prefixes`, whether it is part of a range.
    pub ranged: Vec<bool>,
}

impl Addresses {
    pub fn new(rules: &ListRules) -> Self {
        let mut networks = IpNet::aggregate(&rules.networks);
        networks.sort_by_key(IpNet::network);
        Self { networks, ipv6_prefix_length: rules.ipv6_prefix_length, prefixes: Vec::new(), ranged: Vec::new() }
    }

    pub fn clear(&mut self) {
        self.prefixes.clear();
        self.ranged.clear();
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
                self.add(prefix(first, word(&mut rest))?, false)?;
            } else if let Some(after) = rest.strip_prefix(DASHES) {
                rest = after;
                self.add_range(first, range_end(first, word(&mut rest), cell)?)?;
            } else {
                self.add(first.into(), false)?;
            }
            rest = rest.trim_start_matches(is_separator);
        }
        Ok(())
    }

    fn add_range(&mut self, first: IpAddr, last: IpAddr) -> Result<(), String> {
        match (self.metered(first.into()).network(), self.metered(last.into()).broadcast()) {
            (IpAddr::V4(from), IpAddr::V4(to)) if first <= last => {
                Ipv4Subnets::new(from, to, 0).try_for_each(|part| self.add(part.into(), true))
            }
            (IpAddr::V6(from), IpAddr::V6(to)) if first <= last => {
                Ipv6Subnets::new(from, to, 0).try_for_each(|part| self.add(part.into(), true))
            }
            _ => Err(format!("{first}-{last} is not a range; give the lower address first, and both in one family")),
        }
    }

    fn add(&mut self, prefix: IpNet, ranged: bool) -> Result<(), String> {
        let before = self.networks.partition_point(|network| network.network() <= prefix.network());
        if !before.checked_sub(1).and_then(|index| self.networks.get(index)).is_some_and(|it| it.contains(&prefix)) {
            return Err(format!(
                "{} is outside `subscribers.networks`; correct it, or add its network",
                show_prefix(prefix)
            ));
        }
        let prefix = self.metered(prefix);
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

    /// IPv6 is metered by prefixes of one length, so nothing longer can be told apart.
    fn metered(&self, prefix: IpNet) -> IpNet {
        match prefix {
            IpNet::V6(v6) if v6.prefix_len() > self.ipv6_prefix_length => {
                IpNet::new(prefix.addr(), self.ipv6_prefix_length).map_or(prefix, |shorter| shorter.trunc())
            }
            _ => prefix,
        }
    }
}

/// A single address without its length.
fn is_separator(character: char) -> bool {
    is_blank(character) || matches!(character, ',' | ';' | '|')
}

fn word<'a>(rest: &mut &'a str) -> &'a str {
    let text = rest.trim_start_matches(is_blank);
    let ends = |it: char| !it.is_ascii_alphanumeric() && (is_separator(it) || it == '/' || DASHES.contains(&it));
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
