//! Kea's lease file: a log in CSV, whose last row for an address wins.

use std::net::IpAddr;

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use indexmap::map::Entry;
use ipnet::IpNet;
use serde_json::Value;
use types::{Address, Prefix, Space, Stamp};

use super::identity::{Client, ClientFields};
use super::row::{LeaseRow, stamp};
use super::{DhcpServer, IdentifyBy};
use crate::config::text::quoted;

const IN_USE: u64 = 0;
const DELEGATED_PREFIX: u64 = 2;
/// The columns that are read. Their places differ between releases, and between IPv4 and IPv6.
const COLUMNS: [&str; 11] = [
    "address",
    "valid_lifetime",
    "expire",
    "state",
    "lease_type",
    "prefix_len",
    "hwaddr",
    "client_id",
    "duid",
    "hostname",
    "user_context",
];

/// Reads the lines of one file.
pub struct KeaParser {
    identify_by: IdentifyBy,
    space: Space,
    /// For each column of the file, its place among [`COLUMNS`]. It is empty until the header has come.
    layout: Vec<Option<usize>>,
}

/// The rows of a whole log, without those that later ones make pointless.
pub struct KeaLog {
    heard_until: Stamp,
    /// Leases that have come and gone since then, in order.
    earlier: Vec<LeaseRow>,
    last: IndexMap<Prefix, LeaseRow, RandomState>,
}

impl KeaParser {
    pub fn new(server: &DhcpServer) -> Self {
        Self { identify_by: server.identify_by, space: server.space, layout: Vec::new() }
    }

    pub fn has_header(&self) -> bool {
        !self.layout.is_empty()
    }

    /// `None` for the header and for an empty line.
    pub fn parse(&mut self, line: &[u8]) -> Result<Option<LeaseRow>, String> {
        let line = String::from_utf8_lossy(line);
        let line = line.trim_start_matches('\u{feff}').trim_ascii();
        if line.is_empty() {
            return Ok(None);
        }
        if line.starts_with("address,") {
            return self.read_header(line).map(|()| None);
        }
        if !self.has_header() {
            return Err("it comes before the header".into());
        }
        let mut cells = line.split(',');
        let mut known = [""; COLUMNS.len()];
        for place in &self.layout {
            let cell = cells.next().ok_or_else(|| format!("{} has fewer columns than the header", quoted(line)))?;
            if let Some(place) = place {
                known[*place] = cell;
            }
        }
        self.row(known).map(Some)
    }

    fn read_header(&mut self, line: &str) -> Result<(), String> {
        let names: Vec<&str> = line.split(',').collect();
        if let Some(missing) = ["valid_lifetime", "expire"].iter().find(|name| !names.contains(name)) {
            return Err(format!("the header has no column {missing}"));
        }
        self.layout = names.iter().map(|name| COLUMNS.iter().position(|known| known == name)).collect();
        Ok(())
    }

    fn row(&self, cells: [&str; COLUMNS.len()]) -> Result<LeaseRow, String> {
        let [address, lifetime, expire, state, lease_type, length, mac, client_id, duid, hostname, context] = cells;
        let or_zero = |what, cell: &str| if cell.is_empty() { Ok(0) } else { number(what, cell) };
        let host: IpAddr = address.parse().map_err(|_| format!("{} is not an address", quoted(address)))?;
        let delegated = or_zero("lease_type", lease_type)? == DELEGATED_PREFIX;
        let net = match delegated {
            true => length.parse().ok().and_then(|length| IpNet::new(host, length).ok()),
            false => Some(host.into()),
        };
        let net = net.ok_or_else(|| format!("{} is not a prefix length", quoted(length)))?;
        let lifetime = number("valid_lifetime", lifetime)?;
        let expire = number("expire", expire)?;
        let renewed = expire.checked_sub(lifetime).and_then(stamp);

        let mut client = None;
        if lifetime > 0 && or_zero("state", state)? == IN_USE {
            let hostname = unescaped(hostname);
            let fields = ClientFields {
                mac,
                client_id: if host.is_ipv6() { duid } else { client_id },
                is_ipv6: host.is_ipv6(),
                hostname: hostname.as_bytes(),
                relay_id: &self.relay_id(context)?,
            };
            client = Some(Client::of(&fields, self.identify_by)?);
        }
        Ok(LeaseRow {
            address: Address { prefix: Prefix::new(self.space, net.trunc()), delegated },
            client,
            began: renewed,
            renewed,
            expires: stamp(expire).filter(|_| lifetime > 0 && lifetime < u32::MAX.into()),
        })
    }

    /// From what `store-extended-info` keeps of the relays' options.
    fn relay_id(&self, context: &str) -> Result<Vec<u8>, String> {
        if context.is_empty() || !self.identify_by.is_relays() {
            return Ok(Vec::new());
        }
        let context: Value =
            serde_json::from_str(&unescaped(context)).map_err(|error| format!("user_context is not JSON: {error}"))?;
        let is_circuit = self.identify_by == IdentifyBy::CircuitId;
        let isc = &context["ISC"];
        // Each has an older and a newer form.
        let option_82 = isc["relay-agent-info"].as_str().or(isc["relay-agent-info"]["sub-options"].as_str());
        if let Some(options) = option_82 {
            // RFC 3046 2.0.
            return Ok(option(options, 1, if is_circuit { 1 } else { 2 }).unwrap_or_default());
        }
        let relays = isc["relay-info"].as_array().or(isc["relays"].as_array()).into_iter().flatten();
        let mut innermost_first = relays.rev().filter_map(|relay| relay["options"].as_str());
        let found = match is_circuit {
            // RFC 8415 21.18: Interface-Id.
            true => innermost_first.find_map(|options| option(options, 2, 18)),
            // RFC 4649 3: an enterprise number comes before the Remote-ID.
            false => innermost_first.find_map(|options| Some(option(options, 2, 37)?.get(4..)?.into())),
        };
        Ok(found.unwrap_or_default())
    }
}

impl KeaLog {
    /// What had ended by `heard_until` has had its effect.
    pub fn new(heard_until: Stamp) -> Self {
        Self { heard_until, earlier: Vec::new(), last: IndexMap::default() }
    }

    pub fn add(&mut self, row: LeaseRow) {
        let last = match self.last.entry(row.address.prefix) {
            Entry::Vacant(entry) => {
                entry.insert(row);
                return;
            }
            Entry::Occupied(entry) => entry.into_mut(),
        };
        let is_same_client = last.client.as_ref().zip(row.client.as_ref()).is_some_and(|(a, b)| a.is_renewed_by(b));
        if is_same_client && last.expires.is_none_or(|expiry| row.began <= Some(expiry)) {
            last.renewed = row.renewed;
            last.expires = row.expires;
            return;
        }
        let before = std::mem::replace(last, row);
        if before.renewed > Some(self.heard_until) {
            self.earlier.push(before);
        }
    }

    pub fn into_rows(self) -> Vec<LeaseRow> {
        let mut rows: Vec<LeaseRow> = self.last.into_values().collect();
        rows.splice(..0, self.earlier);
        rows
    }
}

fn number(column: &str, cell: &str) -> Result<u64, String> {
    cell.parse().map_err(|_| format!("{column} is {}, and not a number", quoted(cell)))
}

fn unescaped(cell: &str) -> String {
    cell.replace("&#x2c", ",").replace("&#x26", "&")
}

/// The value of the option `code`, among options in hexadecimal whose codes and lengths have `width` bytes.
fn option(options: &str, width: usize, code: usize) -> Option<Vec<u8>> {
    let bytes = hex::decode(options.trim_start_matches("0x")).ok()?;
    let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, byte| sum << 8 | usize::from(*byte));
    let mut rest = bytes.as_slice();
    loop {
        let (head, after) = rest.split_at_checked(2 * width)?;
        let (own, length) = head.split_at(width);
        let value;
        (value, rest) = after.split_at_checked(number(length))?;
        if number(own) == code {
            return Some(value.into());
        }
    }
}
