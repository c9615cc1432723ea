//! Conversions to and from the stored types.

use format::{Damaged, Storable, storable_newtype, storable_struct};

use crate::{
    Address, Addresses, ExporterId, Groups, MeterKey, Name, Now, Prefix, RatingGroup, SessionId, SourceId, Space,
    Stamp, StopReason, Time, Traffic, Unbilled, Uptime, Usage,
};

impl From<Traffic> for format::Traffic {
    fn from(Traffic { octets, packets }: Traffic) -> Self {
        Self { octets, packets }
    }
}

impl From<format::Traffic> for Traffic {
    fn from(format::Traffic { octets, packets }: format::Traffic) -> Self {
        Self { octets, packets }
    }
}

impl From<Usage> for format::Usage {
    fn from(Usage { upload, download }: Usage) -> Self {
        Self { upload: upload.into(), download: download.into() }
    }
}

impl From<format::Usage> for Usage {
    fn from(format::Usage { upload, download }: format::Usage) -> Self {
        Self { upload: upload.into(), download: download.into() }
    }
}

impl From<&Name> for format::Name {
    fn from(name: &Name) -> Self {
        name.bytes().into()
    }
}

impl TryFrom<format::Name> for Name {
    type Error = Damaged;

    fn try_from(name: format::Name) -> Result<Self, Damaged> {
        Self::new(name.0).map_err(|error| Damaged(format!("a stored name is not valid: {error}")))
    }
}

impl From<&Addresses> for format::Addresses {
    fn from(addresses: &Addresses) -> Self {
        let stored = |Address { prefix, delegated }| format::Address { prefix: prefix.net, delegated };
        let space = addresses.prefixes().next().and_then(|first| first.space.to_stored());
        match (space, addresses) {
            (Some(space), _) => Self::InSpace(space, addresses.iter().map(stored).collect()),
            (None, Addresses::One(only)) => Self::One(stored(*only)),
            (None, Addresses::Other(_)) => Self::Other(addresses.iter().map(stored).collect()),
        }
    }
}

impl TryFrom<format::Addresses> for Addresses {
    type Error = Damaged;

    fn try_from(addresses: format::Addresses) -> Result<Self, Damaged> {
        let live =
            |space, format::Address { prefix, delegated }| Address { prefix: Prefix::new(space, prefix), delegated };
        let (space, all) = match addresses {
            format::Addresses::One(only) => return Ok(Self::One(live(Space::DEFAULT, only))),
            format::Addresses::Other(all) => (None, all),
            format::Addresses::InSpace(space, all) => (Some(space), all),
        };
        let space = Space::from_stored(space)?;
        Ok(all.into_iter().map(|address| live(space, address)).collect())
    }
}

impl From<&Groups> for format::Groups {
    fn from(groups: &Groups) -> Self {
        Self(groups.iter().map(|(group, usage)| format::GroupUsage { group: group.0, usage: usage.into() }).collect())
    }
}

impl From<format::Groups> for Groups {
    fn from(groups: format::Groups) -> Self {
        groups.0.into_iter().map(|stored| (RatingGroup(stored.group), stored.usage.into())).collect()
    }
}

impl From<SessionId> for format::SessionId {
    fn from(id: SessionId) -> Self {
        Self(id.0)
    }
}

impl From<format::SessionId> for SessionId {
    fn from(id: format::SessionId) -> Self {
        Self(id.0)
    }
}

impl From<Uptime> for format::Uptime {
    fn from(Uptime { boot, millis }: Uptime) -> Self {
        Self { boot, millis }
    }
}

impl From<format::Uptime> for Uptime {
    fn from(format::Uptime { boot, millis }: format::Uptime) -> Self {
        Self { boot, millis }
    }
}

impl From<Now> for format::Now {
    fn from(Now { time, unix_millis }: Now) -> Self {
        Self { time: time.millis(), unix_millis }
    }
}

impl From<format::Now> for Now {
    fn from(format::Now { time, unix_millis }: format::Now) -> Self {
        Self { time: Time::from_millis(time), unix_millis }
    }
}

impl Unbilled {
    /// The number that is stored. A number is never reused.
    pub fn code(self) -> u8 {
        match self {
            Self::NoSession => 0,
            Self::Late => 1,
            Self::Rejected => 2,
            Self::ServiceOff => 3,
            Self::Filtered => 4,
            Self::Implausible => 5,
            Self::Limit => 6,
            Self::Unreported => 7,
            Self::Dropped => 8,
            Self::NoBilling => 9,
            Self::Duplicate => 10,
            Self::Free => 11,
        }
    }

    pub fn from_code(code: u8) -> Result<Self, Damaged> {
        let reason = Self::ALL.into_iter().find(|reason| reason.code() == code);
        reason.ok_or_else(|| Damaged(format!("{code} is not a known reason for unbilled usage")))
    }
}

impl StopReason {
    /// The number that is stored: the vendor's, which is fixed because billing sees it too.
    pub fn code(self) -> u8 {
        self as u8
    }

    pub fn from_code(code: u8) -> Result<Self, Damaged> {
        let reason = Self::ALL.into_iter().find(|reason| reason.code() == code);
        reason.ok_or_else(|| Damaged(format!("{code} is not a known stop reason")))
    }
}

storable_struct!(Prefix => format::Prefix { net, space });
storable_struct!(ExporterId => format::state::ExporterId { source, host });
storable_struct!(crate::RatedUsage => format::RatedUsage { usage, groups, free });
storable_newtype!(SourceId => u16);
storable_newtype!(Stamp => u32);
storable_newtype!(RatingGroup => u16);

impl Storable for Time {
    type Stored = u64;

    fn to_stored(&self) -> u64 {
        self.millis()
    }

    fn from_stored(millis: u64) -> Result<Self, Damaged> {
        Ok(Self::from_millis(millis))
    }
}

impl Storable for Name {
    type Stored = format::Name;

    fn to_stored(&self) -> format::Name {
        self.into()
    }

    fn from_stored(stored: format::Name) -> Result<Self, Damaged> {
        stored.try_into()
    }
}

impl Storable for Unbilled {
    type Stored = u8;

    fn to_stored(&self) -> u8 {
        self.code()
    }

    fn from_stored(code: u8) -> Result<Self, Damaged> {
        Self::from_code(code)
    }
}

impl Storable for StopReason {
    type Stored = u8;

    fn to_stored(&self) -> u8 {
        self.code()
    }

    fn from_stored(code: u8) -> Result<Self, Damaged> {
        Self::from_code(code)
    }
}

impl Storable for Usage {
    type Stored = format::Usage;

    fn to_stored(&self) -> format::Usage {
        (*self).into()
    }

    fn from_stored(stored: format::Usage) -> Result<Self, Damaged> {
        Ok(stored.into())
    }
}

impl Storable for SessionId {
    type Stored = format::SessionId;

    fn to_stored(&self) -> format::SessionId {
        (*self).into()
    }

    fn from_stored(stored: format::SessionId) -> Result<Self, Damaged> {
        Ok(stored.into())
    }
}

impl Storable for Groups {
    type Stored = format::Groups;

    fn to_stored(&self) -> format::Groups {
        self.into()
    }

    fn from_stored(stored: format::Groups) -> Result<Self, Damaged> {
        Ok(stored.into())
    }
}

impl Storable for Addresses {
    type Stored = format::Addresses;

    fn to_stored(&self) -> format::Addresses {
        self.into()
    }

    fn from_stored(stored: format::Addresses) -> Result<Self, Damaged> {
        stored.try_into()
    }
}

impl Storable for Space {
    type Stored = Option<String>;

    fn to_stored(&self) -> Option<String> {
        (*self != Self::DEFAULT).then(|| self.name().into())
    }

    fn from_stored(name: Option<String>) -> Result<Self, Damaged> {
        name.map_or(Ok(Self::DEFAULT), |name| Self::named(&name).map_err(Damaged))
    }
}

impl Storable for MeterKey {
    type Stored = format::Prefix;

    fn to_stored(&self) -> format::Prefix {
        self.prefix().to_stored()
    }

    fn from_stored(stored: format::Prefix) -> Result<Self, Damaged> {
        Prefix::from_stored(stored).map(Self::from)
    }
}

#[cfg(test)]
mod tests {
    use format::{decode, encode};

    use super::*;
    use crate::SessionIds;

    const USAGE: Usage =
        Usage { upload: Traffic { octets: 300, packets: 2 }, download: Traffic { octets: 1 << 32, packets: 4 } };

    #[test]
    fn usage_by_group_keeps_its_bytes() {
        let groups = Groups::of(RatingGroup(200), USAGE);
        let bytes = [1, 200, 1, 172, 2, 2, 128, 128, 128, 128, 16, 4];
        assert_eq!(encode(&format::Groups::from(&groups)), bytes);
        assert_eq!(Groups::from(decode::<format::Groups>(&bytes).unwrap()), groups);
    }

    #[test]
    fn addresses_keep_their_bytes() {
        let ipv4 = Prefix::parse_in_any_space("100.64.0.7").unwrap();
        let ipv6 = Prefix::parse_in_any_space("2001:db8::/56").unwrap();
        let one: &[u8] = &[0, 0, 100, 64, 0, 7, 32, 0];
        let two: &[u8] = &[1, 2, 0, 100, 64, 0, 7, 32, 0, 1, 32, 1, 13, 184, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 56, 1];
        let in_space: &[u8] = &[2, 1, b'n', 1, 0, 100, 64, 0, 7, 32, 0];
        let elsewhere = Prefix { space: Space::named("n").unwrap(), ..ipv4 };
        for (prefixes, bytes) in [(&[ipv4][..], one), (&[ipv4, ipv6], two), (&[elsewhere], in_space)] {
            let addresses: Addresses = prefixes.iter().copied().collect();
            assert_eq!(encode(&format::Addresses::from(&addresses)), bytes);
            assert_eq!(Addresses::from_bytes(bytes), Ok(addresses));
        }
    }

    #[test]
    fn names_ids_and_instants_keep_their_bytes() {
        assert_eq!(encode(&format::Name::from(&Name::new("ab").unwrap())), [2, 97, 98]);
        assert_eq!(encode(&format::SessionId::from(SessionIds::new(9).issue())), [0, 0, 0, 0, 0, 0, 0, 9, 0, 0, 0, 1]);
        assert_eq!(encode(&format::Now::from(Now { time: Time::from_millis(1), unix_millis: 128 })), [1, 128, 1]);
    }

    #[test]
    fn an_empty_stored_name_is_damage() {
        let error = Name::try_from(decode::<format::Name>(&[0]).unwrap()).unwrap_err();
        assert_eq!(error.0, "a stored name is not valid: it has 0 bytes, and a RADIUS attribute holds 1 to 253");
    }

    #[test]
    fn codes_name_the_same_reasons_as_ever() {
        let unbilled: Vec<String> = (0..11).map(|code| crate::word(Unbilled::from_code(code).unwrap())).collect();
        assert_eq!(
            unbilled.join(" "),
            "no_session late rejected service_off filtered implausible limit unreported dropped no_billing duplicate"
        );
        assert_eq!(StopReason::from_code(16), Ok(StopReason::SourceOnOff));
        assert_eq!(StopReason::from_code(200), Err(Damaged("200 is not a known stop reason".into())));
    }
}
