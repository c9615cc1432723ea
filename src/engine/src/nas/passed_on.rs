//! The attributes that go from a NAS's records, or from an Access-Accept, on to billing.

use radius::{Attribute, AttributeId, Attributes, rfc2865, rfc2869};
use tracing::warn;

use crate::outbox::{MAX_PASSED_ON_BYTES, MAX_PASSED_ON_COUNT};

/// Where the subscriber is connected. These and Class are always passed on.
pub const DESCRIBING: [u8; 5] = [
    rfc2865::CALLED_STATION_ID.number,
    rfc2865::CALLING_STATION_ID.number,
    rfc2865::NAS_PORT.number,
    rfc2865::NAS_PORT_TYPE.number,
    rfc2869::NAS_PORT_ID.number,
];

pub fn is_always_passed_on(id: AttributeId) -> bool {
    id.vendor == 0 && u8::try_from(id.number).is_ok_and(is_usual)
}

/// Whether an attribute is one that the gateway writes itself, or that belongs to one packet alone.
pub fn is_gateways_own(id: AttributeId) -> bool {
    // Identity and addresses, Vendor-Specific as a whole, Proxy-State, the counters and times, the authenticator.
    matches!(
        (id.vendor, id.number),
        (0, 1..=4 | 8 | 22 | 26 | 32 | 33 | 40..=44 | 46..=49 | 52 | 53 | 55 | 80 | 95 | 97 | 99 | 123 | 168)
    )
}

/// The usual ones of a record's attributes, and the `further` ones that the settings name.
pub fn select(attributes: &Attributes, further: &[AttributeId]) -> Attributes {
    let mut selected = attributes.filtered(is_usual);
    for id in further {
        selected.copy_from(attributes, *id);
    }
    within_bounds(&selected, &Attributes::default())
}

/// As many of `attributes` as fit every packet of a session, beside `others`. None is ever cut.
pub fn within_bounds(attributes: &Attributes, others: &Attributes) -> Attributes {
    let bytes = MAX_PASSED_ON_BYTES.saturating_sub(others.wire().len());
    let count = MAX_PASSED_ON_COUNT.saturating_sub(others.count());
    let mut kept = Attributes::default();
    for (index, (number, value)) in attributes.iter().enumerate() {
        let fits = index < count && kept.wire().len() + 2 + value.len() <= bytes;
        if !fits || kept.add_octets(Attribute::new(number), value).is_err() {
            warn!(
                "attributes past {MAX_PASSED_ON_BYTES} bytes or {MAX_PASSED_ON_COUNT} in number are not passed on to billing"
            );
            break;
        }
    }
    kept
}

fn is_usual(number: u8) -> bool {
    number == rfc2865::CLASS.number || DESCRIBING.contains(&number)
}
