//! What DHCP servers say of addresses, and the users that the list names for their clients.

use std::sync::Arc;

use format::state::{self, Change};
use format::{Storable, storable_struct};
use types::{Address, Name, Prefix, StopReason, Time};

use crate::listed::{ListedTable, ListedValue};
use crate::settings::FirstFlow;

/// Shorter runs of hexadecimal digits are as likely to be words or port numbers.
const MAC_DIGITS: usize = 12;

/// By [`client_key`].
pub type DhcpClients = ListedTable<DhcpClient>;

/// What a row with a `dhcp_id` gives to that client's leases.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DhcpClient {
    pub user: Name,
    pub package: Option<Name>,
    pub rating_groups: Option<bool>,
    pub source: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LeaseNews {
    /// It may be repeated at will.
    Holds(Lease),
    Ended(LeaseEnd),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease {
    pub address: Address,
    /// The client's, as it is shown.
    pub id: Name,
    pub since: Time,
    /// Until then, a binding that an earlier lease has made for the address was right.
    pub news_since: Time,
    pub policy: Arc<LeasePolicy>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaseEnd {
    pub prefix: Prefix,
    /// It was over by then, and alive at `last_seen`.
    pub at: Time,
    pub last_seen: Time,
    pub reason: StopReason,
}

/// What all leases of one server have in common.
#[derive(Debug, PartialEq, Eq)]
pub struct LeasePolicy {
    /// For a client that the list does not name.
    pub unknown: FirstFlow,
    pub source: Option<String>,
}

impl LeaseNews {
    pub fn prefix(&self) -> Prefix {
        match self {
            Self::Holds(lease) => lease.address.prefix,
            Self::Ended(end) => end.prefix,
        }
    }
}

/// The same for every spelling of a client's id.
pub fn client_key(id: &Name) -> Name {
    hex_key(id).unwrap_or_else(|| Name::new(id.bytes().to_ascii_lowercase()).unwrap_or_else(|_| id.clone()))
}

/// The bare digits of a MAC address or a longer id, as in `02:00:00:0a:0b:0c`, `2-0-0-A-B-C` or `0200.000a.0b0c`.
pub fn hex_key(id: &Name) -> Option<Name> {
    let text = id.bytes();
    let text = text.strip_prefix(b"0x").or(text.strip_prefix(b"0X")).unwrap_or(text);
    let groups = || text.split(|byte| b":-. ".contains(byte));
    let has_single_octets = groups().all(|group| group.len() <= 2);
    let mut digits = smallvec::SmallVec::<[u8; 32]>::new();
    for group in groups() {
        if has_single_octets && group.len() == 1 {
            digits.push(b'0');
        } else if group.is_empty() || !group.len().is_multiple_of(2) {
            return None;
        }
        digits.extend(group.iter().map(u8::to_ascii_lowercase));
    }
    let is_hex = digits.len() >= MAC_DIGITS && digits.iter().all(u8::is_ascii_hexdigit);
    is_hex.then(|| Name::new(&digits).ok())?
}

impl DhcpClients {
    /// A router that sends accounting for its leases has the client's MAC address as the user's name.
    pub fn named_by_nas(&self, user: &Name) -> Option<&DhcpClient> {
        if self.len() == 0 { None } else { self.get(&hex_key(user)?) }
    }
}

impl ListedValue for DhcpClient {
    fn change(key: &Name, client: Option<&Self>) -> Change {
        Change::DhcpClient { key: key.to_stored(), client: client.map(Self::to_stored) }
    }

    fn user<'a>(&'a self, _: &'a Name) -> &'a Name {
        &self.user
    }
}

storable_struct!(DhcpClient => state::DhcpClient { user, package, rating_groups, source });

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::name;

    #[test]
    fn every_usual_spelling_of_a_mac_address_is_one_key() {
        let spellings = "02:00:00:0a:0b:0c 02-00-00-0A-0B-0C 0200.000a.0b0c 0200-000A-0B0C 020000-0a0b0c 0200000A0B0C \
                         0x0200000a0b0c 2:0:0:a:b:c 02.00.00.0a.0b.0c";
        for spelling in spellings.split(' ').chain(["02 00 00 0a 0b 0c"]) {
            assert_eq!(client_key(&name(spelling)), name("0200000a0b0c"), "{spelling}");
        }
    }

    #[test]
    fn other_ids_differ_in_all_but_their_letter_case() {
        for id in
            ["eth0/1/7", "10:1", "cafe", "02:00:00:0a:0b", "02:00:00:0a:0b:0g", "02:00::0a:0b:0c:0d", "0200000a0b0c1"]
        {
            assert_eq!((hex_key(&name(id)), client_key(&name(&id.to_uppercase()))), (None, name(id)));
        }
    }
}
