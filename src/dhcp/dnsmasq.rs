//! dnsmasq's lease file, which it writes anew at each change.

use std::net::IpAddr;

use types::Prefix;

use super::DhcpServer;
use super::identity::{Client, ClientFields};
use super::row::{LeaseRow, Reading, Rows, stamp};
use crate::config::text::{LineFaults, quoted};

/// The first words of the lines that are no leases.
const OTHER_LINES: [&str; 3] = ["duid", "agent-info", "vendorclass"];

pub fn read(file: &[u8], server: &DhcpServer) -> Reading {
    let text = String::from_utf8_lossy(file);
    let text = text.trim_start_matches('\u{feff}');
    let (whole_lines, rest) = text.rsplit_once('\n').unwrap_or(("", text));
    let mut rows = Vec::new();
    let mut bad_lines = LineFaults::default();
    for (number, line) in (1..).zip(whole_lines.lines()) {
        match row(line, server) {
            Ok(row) => rows.extend(row),
            Err(cause) => bad_lines.add_at(number, cause),
        }
    }
    let problem = if !rest.is_empty() {
        Some("ends within a line".into())
    } else {
        (rows.is_empty() && bad_lines.count > 0).then(|| "has no line that is a lease of dnsmasq's".into())
    };
    Reading { rows: Rows::Snapshot(rows), problem, bad_lines, written: None }
}

fn row(line: &str, server: &DhcpServer) -> Result<Option<LeaseRow>, String> {
    let words: Vec<&str> = line.split_ascii_whitespace().map(|word| if word == "*" { "" } else { word }).collect();
    let [expiry, hardware, address, hostname, client_id] = match words.as_slice() {
        [] => return Ok(None),
        [first, ..] if OTHER_LINES.contains(first) => return Ok(None),
        all => all.try_into().map_err(|_| format!("{} does not have the five fields of a lease", quoted(line)))?,
    };
    let expiry: u64 = expiry.parse().map_err(|_| format!("{} is not a time in seconds", quoted(expiry)))?;
    let address: IpAddr = address.parse().map_err(|_| format!("{} is not an address", quoted(address)))?;
    // IPv6 has the IAID there. Any hardware but Ethernet has its type before a dash.
    let mac = if address.is_ipv6() { "" } else { hardware.rsplit('-').next().unwrap_or_default() };
    let fields =
        ClientFields { mac, client_id, is_ipv6: address.is_ipv6(), hostname: hostname.as_bytes(), relay_id: &[] };
    Ok(Some(LeaseRow {
        address: Prefix::new(server.space, address).into(),
        client: Some(Client::of(&fields, server.identify_by)?),
        began: None,
        renewed: None,
        expires: stamp(expiry).filter(|_| expiry > 0),
    }))
}
