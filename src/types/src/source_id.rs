//! The number of a `[[source]]`, and of one device in it.

use std::net::IpAddr;

/// A source's number, which stays with its name across reloads and restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SourceId(pub u16);

/// Who has sent a flow. A source that is a prefix has several exporters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ExporterId {
    pub source: SourceId,
    /// A digest of its address, in the one byte that a meter can spare. No two in a /24 have the same.
    pub host: u8,
}

impl ExporterId {
    #[inline]
    pub fn new(source: SourceId, address: IpAddr) -> Self {
        let digest = |bytes: &[u8]| bytes.iter().fold(0, |digest, byte| digest ^ byte);
        let host = match address.to_canonical() {
            IpAddr::V4(address) => digest(&address.octets()),
            IpAddr::V6(address) => digest(&address.octets()),
        };
        Self { source, host }
    }
}
