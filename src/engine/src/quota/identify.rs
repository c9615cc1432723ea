//! The attributes by which a request names a session to its NAS (RFC 5176 3).

use std::net::IpAddr;

use radius::{Attributes, rfc2865, rfc2866, rfc2869};
use types::Name;

use crate::nas::NasTracker;
use crate::session::Binding;
use crate::settings::SourceSettings;

const USER_NAME: u8 = rfc2865::USER_NAME.number;
const SESSION_ID: u8 = rfc2866::ACCT_SESSION_ID.number;
const FRAMED_IP: u8 = rfc2865::FRAMED_IP_ADDRESS.number;
const NAS_IP: u8 = rfc2865::NAS_IP_ADDRESS.number;
const NAS_ID: u8 = rfc2865::NAS_IDENTIFIER.number;

/// Those that an operator can choose from.
pub const IDENTIFYING: [u8; 8] = [
    SESSION_ID,
    USER_NAME,
    FRAMED_IP,
    NAS_IP,
    NAS_ID,
    rfc2865::CALLING_STATION_ID.number,
    rfc2865::NAS_PORT.number,
    rfc2869::NAS_PORT_ID.number,
];

/// Each has the NAS's own value, and is left out if that is not known. A NAS refuses a request in which any differs.
pub fn identifying_attributes(
    binding: &Binding,
    user: &Name,
    nases: &NasTracker,
    source: &SourceSettings,
) -> Attributes {
    let mut usual = match (binding.nas(), source.records.user_from) {
        (Some(_), None) => vec![SESSION_ID, USER_NAME],
        (Some(_), Some(_)) => vec![SESSION_ID],
        (None, _) => vec![USER_NAME, FRAMED_IP],
    };
    // A session's id is unique only within its NAS.
    if binding.nas().is_some_and(|details| nases.is_one_of_several(details.nas)) {
        usual.extend([NAS_IP, NAS_ID]);
    }
    let chosen = source.coa.as_ref().and_then(|coa| coa.identify.as_deref()).unwrap_or(&usual);
    let nas = binding.nas().and_then(|details| nases.name(details.nas));

    let mut known = Attributes::default();
    known.add_name(rfc2865::USER_NAME, user);
    if let Some(details) = binding.nas() {
        known.add_name(rfc2866::ACCT_SESSION_ID, &details.session_id);
        known.extend(&details.passed_on);
    }
    if let Some(IpAddr::V4(address)) = binding.addresses.prefixes().find(|own| own.is_ipv4()).map(|own| own.net.addr())
    {
        known.add(rfc2865::FRAMED_IP_ADDRESS, address);
    }
    if let Some(IpAddr::V4(address)) = nas.and_then(|nas| nas.address) {
        known.add(rfc2865::NAS_IP_ADDRESS, address);
    }
    if let Some(identifier) = nas.and_then(|nas| nas.identifier.as_ref()) {
        known.add_name(rfc2865::NAS_IDENTIFIER, identifier);
    }
    // A request that names no session at all would be for every one of the NAS's.
    let names_session = known.iter().any(|(number, _)| chosen.contains(&number) && ![NAS_IP, NAS_ID].contains(&number));
    known.filtered(|number| chosen.contains(&number) || (!names_session && usual.contains(&number)))
}
