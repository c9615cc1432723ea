//! The table of applications, as its file has it.

use std::ops::RangeInclusive;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Applications(pub Vec<Application>);

/// Where two entries have the same port, protocol or id, the first wins.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Application {
    pub name: String,
    pub tcp: Vec<RangeInclusive<u32>>,
    pub udp: Vec<RangeInclusive<u32>>,
    /// It has these IP protocols where no port says otherwise.
    pub protocols: Vec<RangeInclusive<u32>>,
    /// The numbers by which a DPI's application field names it.
    pub ids: Vec<RangeInclusive<u32>>,
    /// It opens data connections between unknown ports, as FTP does in passive mode.
    pub passive: bool,
}

impl Applications {
    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|application| application.name.to_lowercase() == name.to_lowercase())
    }
}
