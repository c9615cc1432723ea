//! What the settings say of SNMP, which they can whether or not it is built in.

use std::fmt;
use std::net::SocketAddr;

/// It is never shown.
#[derive(Clone, PartialEq, Eq)]
pub struct Community(String);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AgentSettings {
    pub address: SocketAddr,
    pub community: Community,
    /// Where the MIB hangs.
    pub base: Vec<u32>,
}

impl Community {
    pub fn new(text: &str) -> Self {
        Self(text.into())
    }

    #[cfg(feature = "snmp")]
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Community(hidden)")
    }
}
