//! Attributes as names and printable values.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

use super::{Definition, Dictionary, Kind};
use crate::value::{Value, unsigned};
use crate::{Attributes, rfc2865};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Described {
    pub name: String,
    /// Text as it is, with no escapes. What is not text, or does not fit its type, is in hex after `0x`.
    pub value: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Style {
    Plain,
    Detail,
}

impl Dictionary {
    /// One entry for each attribute, and for each part of a vendor's.
    pub fn describe(&self, attributes: &Attributes) -> Vec<Described> {
        self.describe_as(Style::Plain, attributes)
    }

    /// The same, with values as FreeRADIUS writes them in a `detail` file.
    pub fn describe_for_detail(&self, attributes: &Attributes) -> Vec<Described> {
        self.describe_as(Style::Detail, attributes)
    }

    fn describe_as(&self, style: Style, attributes: &Attributes) -> Vec<Described> {
        let mut described = Vec::new();
        for (number, value) in attributes.iter() {
            match self.vendor_parts(style, value).filter(|_| number == rfc2865::VENDOR_SPECIFIC.number) {
                Some(parts) => described.extend(parts),
                None => described.push(self.describe_one(style, 0, number.into(), value)),
            }
        }
        described
    }

    /// `None` unless the parts fill the attribute exactly.
    fn vendor_parts(&self, style: Style, value: &[u8]) -> Option<Vec<Described>> {
        let (vendor, body) = value.split_first_chunk().map(|(vendor, body)| (u32::from_be_bytes(*vendor), body))?;
        let format = self.format(vendor);
        let walked: usize = format.walk(body).map(|(_, value)| format.header() + value.len()).sum();
        (vendor != 0 && walked == body.len() && walked > 0)
            .then(|| format.walk(body).map(|(number, value)| self.describe_one(style, vendor, number, value)).collect())
    }

    fn describe_one(&self, style: Style, vendor: u32, number: u32, value: &[u8]) -> Described {
        let Some(definition) = self.definition(vendor, number) else {
            let name = if vendor == 0 { format!("Attr-{number}") } else { format!("Attr-26.{vendor}.{number}") };
            return Described { name, value: hex(value) };
        };
        let (name, value) = match (definition.tagged, definition.kind, value) {
            // RFC 2868 3: the tag takes an integer's first byte, and precedes text only if it is under 32.
            (true, Kind::Unsigned { width: 4 }, [tag, a, b, c]) => {
                (format!("{}:{tag}", definition.name), self.text(style, definition, &[0, *a, *b, *c]))
            }
            (true, Kind::Text, [tag @ 0..32, text @ ..]) => {
                (format!("{}:{tag}", definition.name), self.text(style, definition, text))
            }
            _ => (definition.name.clone(), self.text(style, definition, value)),
        };
        Described { name, value }
    }

    fn text(&self, style: Style, definition: &Definition, value: &[u8]) -> String {
        let text =
            match definition.kind {
                _ if definition.encrypted => Some("(hidden)".into()),
                Kind::Text if style == Style::Detail => Some(quoted(value)),
                Kind::Text => str::from_utf8(value).ok().map(String::from),
                Kind::Octets => None,
                Kind::Unsigned { width } => unsigned(value).filter(|_| value.len() == width).map(|number| {
                    let name = self.values.get(&(definition.name.to_ascii_lowercase(), number));
                    name.cloned().unwrap_or_else(|| number.to_string())
                }),
                Kind::Signed => u32::decode(value).map(|number| number.cast_signed().to_string()),
                Kind::Date => u32::decode(value)
                    .and_then(|seconds| jiff::Timestamp::from_second(seconds.into()).ok())
                    .map(|time| match style {
                        Style::Plain => time.to_string(),
                        Style::Detail => time
                            .to_zoned_datetime(jiff::tz::TimeZone::UTC)
                            .strftime("\"%b %e %Y %H:%M:%S UTC\"")
                            .to_string(),
                    }),
                Kind::Ipv4Address | Kind::Ipv6Address | Kind::AnyAddress => Ipv4Addr::decode(value)
                    .map(|address| address.to_string())
                    .or_else(|| Ipv6Addr::decode(value).map(|address| address.to_string())),
                Kind::Ipv4Prefix => match value {
                    [_, length, address @ ..] => Ipv4Addr::decode(address).map(|address| format!("{address}/{length}")),
                    _ => None,
                },
                Kind::Ipv6Prefix => Ipv6Net::decode(value).map(|prefix| prefix.to_string()),
            };
        text.unwrap_or_else(|| hex(value))
    }
}

fn hex(value: &[u8]) -> String {
    value.iter().fold(String::from("0x"), |text, byte| text + &format!("{byte:02x}"))
}

/// What is not printable UTF-8 is written in octal.
fn quoted(value: &[u8]) -> String {
    let mut text = String::from('"');
    let octal = |bytes: &[u8]| bytes.iter().map(|byte| format!("\\{byte:03o}")).collect::<String>();
    for chunk in value.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '"' | '\\' => text.extend(['\\', c]),
                c if c.is_control() => text += &octal(c.to_string().as_bytes()),
                c => text.push(c),
            }
        }
        text += &octal(chunk.invalid());
    }
    text + "\""
}
