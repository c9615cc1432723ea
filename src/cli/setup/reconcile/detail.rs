//! FreeRADIUS's `detail` files: for each packet a line with a date, and indented `Name = value` lines.

use std::io::{BufRead, Read};

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use types::{Name, Stamp};

use super::ledger::{Ending, Entry, Identity, Ledger, Volume};
use super::values;
use crate::config::text::{LineFaults, quoted, trim};

/// An attribute in octal escapes takes about a thousand.
const MAX_LINE: u64 = 16 << 10;
const HEADER: &str = "%a %b %d %H:%M:%S %Y";
const STATUS: &str = "Acct-Status-Type";

#[derive(Default)]
struct Packet {
    line: u32,
    written: Option<Stamp>,
    status: Option<String>,
    identity: Identity,
    /// Only if it is in UTC: FreeRADIUS writes other zones by abbreviations, which are ambiguous.
    event: Option<Stamp>,
    received: Option<Stamp>,
    delay: u32,
    session_time: u32,
    /// Input and Output.
    octets: [Option<u64>; 2],
    gigawords: [u32; 2],
    cause: String,
}

/// Whether the start of a file is that of a `detail` file.
pub fn is_detail(start: &str) -> bool {
    start.lines().filter_map(|line| line.split_once('=')).any(|(name, _)| trim(name) == STATUS)
}

pub fn read(mut reader: impl BufRead, zone: &TimeZone, ledger: &mut Ledger) -> Result<(), LineFaults> {
    let mut faults = LineFaults::default();
    let mut packet = None::<Packet>;
    let mut bytes = Vec::new();
    let mut finish = |packet: Option<Packet>, faults: &mut LineFaults| {
        let Some(packet) = packet else { return };
        let line = packet.line;
        if let Err(cause) = packet.enter(ledger) {
            faults.add_at(line, cause);
        }
    };
    for line in 1..u32::MAX {
        bytes.clear();
        match reader.by_ref().take(MAX_LINE).read_until(b'\n', &mut bytes) {
            Ok(0) => break,
            Ok(length) if length as u64 == MAX_LINE => {
                return Err(LineFaults::one(Some(line), "it is too long".into()));
            }
            Ok(_) => {}
            Err(error) => return Err(LineFaults::one(Some(line), format!("it cannot be read: {error}"))),
        }
        let text = String::from_utf8_lossy(&bytes);
        match (trim(&text), text.split_once('=')) {
            (text, _) if text.is_empty() || text.starts_with('#') => {}
            (_, Some((name, value))) => {
                let name = trim(name);
                let value = trim(value);
                if let Err(cause) = packet.get_or_insert_with(|| Packet::at(line, None)).set(name, value) {
                    faults.add_at(line, format!("{name} {} {cause}", quoted(value)));
                }
            }
            (text, None) => match header(text, zone) {
                Some(written) => finish(packet.replace(Packet::at(line, Some(written))), &mut faults),
                None => faults.add_at(line, format!("{} is neither a date nor `Name = value`", quoted(text))),
            },
        }
    }
    finish(packet, &mut faults);
    faults.or(())
}

impl Packet {
    fn at(line: u32, written: Option<Stamp>) -> Self {
        Self { line, written, ..Self::default() }
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), &'static str> {
        let small = || u32::try_from(values::count(value)?).map_err(|_| "has more than 32 bits");
        match name {
            STATUS if self.status.is_some() => return Err("is this record's second; is the line with a date missing?"),
            STATUS => self.status = Some(unquoted(value)?),
            "Acct-Session-Id" => self.identity.id = unquoted(value)?,
            "Acct-Unique-Session-Id" => self.identity.unique = unquoted(value)?,
            "User-Name" => self.identity.user = unquoted(value)?,
            "NAS-IP-Address" => self.identity.nas = Some(value.parse().map_err(|_| "is not an address")?),
            "Event-Timestamp" => self.event = values::time(&unquoted(value)?, &TimeZone::UTC).ok(),
            "Timestamp" => self.received = Some(values::time(value, &TimeZone::UTC)?),
            "Acct-Delay-Time" => self.delay = small()?,
            "Acct-Session-Time" => self.session_time = small()?,
            "Acct-Input-Octets" => self.octets[0] = Some(values::count(value)?),
            "Acct-Output-Octets" => self.octets[1] = Some(values::count(value)?),
            "Acct-Input-Gigawords" => self.gigawords[0] = small()?,
            "Acct-Output-Gigawords" => self.gigawords[1] = small()?,
            "Acct-Terminate-Cause" => self.cause = value.into(),
            _ => {}
        }
        Ok(())
    }

    fn enter(self, ledger: &mut Ledger) -> Result<(), &'static str> {
        let sent = self.received.or(self.written).map(|time| Stamp(time.0.saturating_sub(self.delay)));
        let at = self.event.or(sent).ok_or("the record that begins here has no time")?;
        let ending = match self.status.as_deref() {
            Some("Start" | "Interim-Update" | "Alive" | "1" | "3") => None,
            Some("Stop" | "2") => Some(Ending::of(&self.cause)),
            Some("Accounting-On" | "Accounting-Off" | "7" | "8") => {
                ledger.add_barrier(self.identity.nas, at);
                return Ok(());
            }
            Some(_) => return Ok(()),
            None => return Err("the record that begins here has no Acct-Status-Type"),
        };
        if self.identity.id.is_empty() {
            return Err("the record that begins here has no Acct-Session-Id");
        }
        let [input, output] =
            [0, 1].map(|way| (u64::from(self.gigawords[way]) << 32).saturating_add(self.octets[way].unwrap_or(0)));
        // fastPCRF's rating-group Interims may lack the totals, which does not make them zero.
        let is_start = matches!(self.status.as_deref(), Some("Start" | "1"));
        let volume = (is_start || self.octets != [None; 2]).then_some(Volume { input, output });
        let started = Stamp(at.0.saturating_sub(self.session_time));
        ledger.add(Entry { identity: self.identity, started, at, volume, ending });
        Ok(())
    }
}

fn header(text: &str, zone: &TimeZone) -> Option<Stamp> {
    let words = text.split_whitespace().collect::<Vec<&str>>().join(" ");
    values::stamp(zone.to_timestamp(DateTime::strptime(HEADER, words).ok()?).ok()?)
}

fn unquoted(value: &str) -> Result<String, &'static str> {
    let Some(opened) = value.strip_prefix('"') else { return Ok(value.into()) };
    let mut rest = opened.strip_suffix('"').ok_or("lacks its closing quote")?.as_bytes();
    let mut bytes = Vec::new();
    loop {
        let byte;
        (byte, rest) = match rest {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [b'\\', b'n', rest @ ..] => (b'\n', rest),
            [b'\\', b'r', rest @ ..] => (b'\r', rest),
            [b'\\', b't', rest @ ..] => (b'\t', rest),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (*byte, rest),
            [] => {
                return Ok(
                    Name::new(&bytes).map_or_else(|_| String::from_utf8_lossy(&bytes).into(), |name| name.text())
                );
            }
        };
        bytes.push(byte);
    }
}
