//! The RADIUS codec: packets, their authenticators, typed attributes and FreeRADIUS dictionaries.

mod addresses;
mod attributes;
mod authenticator;
pub mod client;
mod dictionary;
mod nas_vendors;
mod packet;
mod radacct;
mod rfc;
mod secret;
#[cfg(test)]
mod tests;
mod value;
mod vendor;

pub use attributes::{Attribute, Attributes};
pub use authenticator::{Authenticator, MAX_PASSWORD, Unverified};
pub use dictionary::{AttributeId, Described, Dictionary};
pub use nas_vendors::{cisco, huawei, juniper, nokia};
pub use packet::{Code, HEADER, MAX_PACKET, Packet};
pub use radacct::too_wide_for_radacct;
pub use rfc::{rfc2865, rfc2866, rfc2869, rfc3162, rfc4372, rfc4818, rfc5176, rfc6911};
pub use secret::Secret;
pub use types::{BadLength, MAX_VALUE};
pub use vendor::Vocabulary;
