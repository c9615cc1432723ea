//! Values as people write them, in the type that the dictionary gives their attribute.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};

use super::{AttributeId, Dictionary, Kind};

impl Dictionary {
    /// Whether the attribute holds text or plain bytes.
    pub fn takes_text(&self, id: AttributeId) -> bool {
        self.definition(id.vendor, id.number)
            .is_some_and(|definition| matches!(definition.kind, Kind::Text | Kind::Octets))
    }

    pub fn takes_integer(&self, id: AttributeId) -> bool {
        self.definition(id.vendor, id.number).is_some_and(|definition| matches!(definition.kind, Kind::Unsigned { .. }))
    }

    /// Whether a value of the one is a value of the other.
    pub fn are_alike(&self, one: AttributeId, other: AttributeId) -> bool {
        let kind = |id: AttributeId| {
            self.definition(id.vendor, id.number).filter(|found| !found.encrypted).map(|found| found.kind)
        };
        kind(other).is_some() && (kind(one) == kind(other) || self.takes_text(one) && self.takes_text(other))
    }

    /// The error says what the attribute takes.
    pub fn encode(&self, id: AttributeId, text: &str) -> Result<Vec<u8>, String> {
        let definition = self.definition(id.vendor, id.number).ok_or("no value")?;
        let value = match definition.kind {
            _ if definition.encrypted => {
                return Err("a value that is hidden with the secret, which cannot be given here".into());
            }
            Kind::Octets if text.starts_with("0x") => from_hex(&text[2..]).ok_or("pairs of hex digits after 0x")?,
            Kind::Text | Kind::Octets => text.into(),
            Kind::Unsigned { width } => {
                let key = definition.name.to_ascii_lowercase();
                let named =
                    || self.values.iter().find(|((own, _), name)| *own == key && name.eq_ignore_ascii_case(text));
                let number = text.parse().ok().or_else(|| named().map(|((_, number), _)| *number));
                let number: u64 = number.ok_or("a whole number, or the name of one of its values")?;
                let bytes = number.to_be_bytes();
                let (high, low) = bytes.split_at(8 - width);
                high.iter()
                    .all(|byte| *byte == 0)
                    .then(|| low.into())
                    .ok_or(format!("a number of {} bits", 8 * width))?
            }
            Kind::Signed => text.parse::<i32>().map_err(|_| "a whole number of 32 bits")?.to_be_bytes().into(),
            Kind::Date => text.parse::<u32>().map_err(|_| "a time in Unix seconds")?.to_be_bytes().into(),
            Kind::Ipv4Address => text.parse::<Ipv4Addr>().map_err(|_| "an IPv4 address")?.octets().into(),
            Kind::Ipv6Address => text.parse::<Ipv6Addr>().map_err(|_| "an IPv6 address")?.octets().into(),
            Kind::AnyAddress => match text.parse().map_err(|_| "an address")? {
                IpAddr::V4(address) => address.octets().into(),
                IpAddr::V6(address) => address.octets().into(),
            },
            Kind::Ipv4Prefix => {
                let prefix: Ipv4Net = text.parse().map_err(|_| "an IPv4 prefix")?;
                [&[0, prefix.prefix_len()][..], &prefix.network().octets()].concat()
            }
            Kind::Ipv6Prefix => {
                let prefix: Ipv6Net = text.parse().map_err(|_| "an IPv6 prefix")?;
                [&[0, prefix.prefix_len()][..], &prefix.network().octets()].concat()
            }
        };
        (1..=id.max_length()).contains(&value.len()).then_some(value).ok_or(format!("1 to {} bytes", id.max_length()))
    }
}

fn from_hex(digits: &str) -> Option<Vec<u8>> {
    let byte = |pair: &[u8]| u8::from_str_radix(str::from_utf8(pair).ok().filter(|pair| pair.len() == 2)?, 16).ok();
    digits.as_bytes().chunks(2).map(byte).collect()
}
