//! Usage from a Cisco SCE's raw data records.

use std::net::IpAddr;

use types::{Groups, Name, RatingGroup, Usage};

/// What a raw data record says that a subscriber has used.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RawUsage {
    /// The device's name for the subscriber: a user, or an address.
    pub subscriber: Option<Name>,
    pub address: Option<IpAddr>,
    pub service: u64,
    pub usage: Usage,
}

impl RawUsage {
    pub(crate) fn subscriber_address(&self) -> Option<IpAddr> {
        self.address.or_else(|| self.name_as_address())
    }

    pub(crate) fn login(&self) -> Option<&Name> {
        self.subscriber.as_ref().filter(|_| self.name_as_address().is_none())
    }

    /// A service for which there is no rating group counts under group 0.
    pub(crate) fn groups(&self, group_count: u16) -> Groups {
        let group = u16::try_from(self.service).ok().filter(|group| *group < group_count);
        Groups::of(RatingGroup(group.unwrap_or(0)), self.usage)
    }

    fn name_as_address(&self) -> Option<IpAddr> {
        self.subscriber.as_ref()?.text().parse().ok()
    }
}
