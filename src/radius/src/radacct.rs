//! Values that FreeRADIUS's stock `radacct` cannot hold on MySQL or MariaDB. It leaves such a record unanswered.

use crate::{Attribute, Attributes, rfc2865, rfc2869};

/// The columns that are narrower than their attributes can be.
const COLUMNS: [(Attribute<[u8]>, &str, &str, usize); 5] = [
    (rfc2865::USER_NAME, "User-Name", "username", 64),
    (rfc2869::NAS_PORT_ID, "NAS-Port-Id", "nasportid", 32),
    (rfc2865::CALLED_STATION_ID, "Called-Station-Id", "calledstationid", 50),
    (rfc2865::CALLING_STATION_ID, "Calling-Station-Id", "callingstationid", 50),
    (rfc2869::CONNECT_INFO, "Connect-Info", "connectinfo_start", 128),
];

/// A sentence for each such value.
pub fn too_wide_for_radacct(attributes: &Attributes) -> Vec<String> {
    let mut found = Vec::new();
    for (attribute, name, column, most) in COLUMNS {
        let Some(value) = attributes.octets(attribute).map(String::from_utf8_lossy) else { continue };
        // The stock queries have the port inside a second expansion, which escapes the escape.
        let escape = if column == "nasportid" { "=3D3B" } else { "=3B" };
        let width: usize = value.chars().map(|character| if is_safe(character) { 1 } else { escape.len() }).sum();
        if width > most {
            let escapes = if width > value.chars().count() { " once FreeRADIUS has escaped it" } else { "" };
            found.push(format!(
                "{name} has {width} characters{escapes}, and the column {column} of the stock radacct on MySQL holds {most}"
            ));
        }
    }
    found
}

/// FreeRADIUS escapes the ASCII that is outside its `safe_characters`.
fn is_safe(character: char) -> bool {
    !character.is_ascii() || character.is_ascii_alphanumeric() || "@.-_: /".contains(character)
}
