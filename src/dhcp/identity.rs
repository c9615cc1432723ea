//! Which of the things that a lease says of its client is the client's id.

use types::Name;

use super::IdentifyBy;
use crate::config::text::quoted;

/// RFC 4361 6.1: such a client id is this byte, four of an IAID, and a DUID.
const CLIENT_ID_WITH_DUID: u8 = 255;

/// As the file has them: the first two in hexadecimal with colons. What a lease lacks is empty.
#[derive(Default)]
pub struct ClientFields<'a> {
    pub mac: &'a str,
    /// For IPv6 it is the DUID.
    pub client_id: &'a str,
    pub is_ipv6: bool,
    pub hostname: &'a [u8],
    pub relay_id: &'a [u8],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Client {
    pub id: Name,
    /// The lease lacks what `identify_by` names, so the id is its MAC address or else its client id.
    pub is_fallback: bool,
    /// A checksum of that fallback.
    pub device: u32,
}

impl Client {
    pub fn of(fields: &ClientFields<'_>, identify_by: IdentifyBy) -> Result<Self, String> {
        let client_id = octets("client id", fields.client_id)?;
        let duid = match client_id.as_slice() {
            all if fields.is_ipv6 => all,
            [CLIENT_ID_WITH_DUID, _, _, _, _, duid @ ..] => duid,
            _ => &[],
        };
        let mac = octets("MAC address", fields.mac)?;
        let mac = if mac.is_empty() && fields.is_ipv6 { mac_in(duid) } else { &mac };
        let fallback = if mac.is_empty() { &client_id } else { mac };
        let chosen = match identify_by {
            IdentifyBy::Mac => with_colons(mac),
            IdentifyBy::ClientId => with_colons(&client_id),
            IdentifyBy::Duid => with_colons(duid),
            IdentifyBy::CircuitId | IdentifyBy::RemoteId => as_text(fields.relay_id),
            IdentifyBy::Hostname => as_text(fields.hostname.strip_suffix(b".").unwrap_or(fields.hostname)),
        };
        let is_fallback = chosen.is_empty();
        let id = if is_fallback { with_colons(fallback) } else { chosen };
        let id = Name::new(id).map_err(|bad| format!("the client's id is unusable: {bad}"))?;
        Ok(Self { id, is_fallback, device: crc32fast::hash(fallback) })
    }

    /// A renewal may lack a host name, and one that passes no relay has no option 82.
    pub fn is_renewed_by(&self, next: &Self) -> bool {
        self.id == next.id || next.is_fallback && self.device == next.device
    }
}

fn octets(what: &str, text: &str) -> Result<Vec<u8>, String> {
    let groups = text.split_terminator(':').map(|group| u8::from_str_radix(group, 16));
    groups.collect::<Result<_, _>>().map_err(|_| format!("{} is not a {what}", quoted(text)))
}

/// RFC 8415 11.2 and 11.4, for Ethernet.
fn mac_in(duid: &[u8]) -> &[u8] {
    match duid {
        [0, 1, 0, 1, _, _, _, _, mac @ ..] | [0, 3, 0, 1, mac @ ..] => mac,
        _ => &[],
    }
}

fn with_colons(octets: &[u8]) -> Vec<u8> {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    let mut text = Vec::with_capacity(3 * octets.len());
    for octet in octets {
        text.extend([digit(octet >> 4), digit(octet & 15), b':']);
    }
    text.pop();
    text
}

fn as_text(bytes: &[u8]) -> Vec<u8> {
    let is_printable = bytes.iter().all(|byte| (b' '..=b'~').contains(byte));
    if is_printable { bytes.trim_ascii().into() } else { with_colons(bytes) }
}
