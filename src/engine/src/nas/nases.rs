//! The NASes behind each source. A proxy, or a source that is a prefix, has several.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;

use format::state::{self, Change};
use format::{Damaged, Storable, storable_struct};
use radius::{Attributes, rfc2865, rfc3162};
use types::{Name, SourceId, Time};

use super::NasRestart;
use crate::journal::{Journaled, Row};

const MAX_PER_SOURCE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NasId {
    pub source: SourceId,
    pub number: u16,
}

/// What tells a NAS from the others. Not each of its records has all of it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NasName {
    /// NAS-IP-Address, or else NAS-IPv6-Address.
    pub address: Option<IpAddr>,
    pub identifier: Option<Name>,
    /// `None` for the sessions of a state that did not tell NASes apart.
    pub sender: Option<IpAddr>,
}

/// Whether two names are those of one NAS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Likeness {
    Same,
    /// They come from one sender, and have nothing to compare.
    Possible,
    Different,
}

#[derive(Clone, Debug, Default)]
pub struct Nas {
    pub name: NasName,
    pub last_restart: Option<NasRestart>,
    /// By its own clock, the latest start of an ended session that is no longer remembered.
    pub forgotten_start: Option<u32>,
}

#[derive(Default)]
pub struct Nases {
    all: BTreeMap<NasId, Nas>,
    unsaved: BTreeSet<NasId>,
}

impl NasName {
    pub fn of(attributes: &Attributes, sender: IpAddr) -> Self {
        let ipv4 = attributes.get(rfc2865::NAS_IP_ADDRESS).map(IpAddr::V4);
        let ipv6 = attributes.get(rfc3162::NAS_IPV6_ADDRESS).map(IpAddr::V6);
        let address = ipv4.into_iter().chain(ipv6).find(|address| !address.is_unspecified());
        Self { address, identifier: attributes.name(rfc2865::NAS_IDENTIFIER), sender: Some(sender.to_canonical()) }
    }

    pub fn likeness(&self, other: &Self) -> Likeness {
        let same_sender = self.sender.zip(other.sender).map(|(own, other)| own == other);
        // Every NAS may call itself 127.0.0.1.
        let is_same =
            |(own, other): (IpAddr, IpAddr)| own == other && (!own.is_loopback() || same_sender == Some(true));
        let same_address = self.address.zip(other.address).map(is_same);
        let same_identifier = self.identifier.as_ref().zip(other.identifier.as_ref()).map(|(own, other)| own == other);
        match (same_address, same_identifier, same_sender) {
            (Some(false), ..) | (_, Some(false), _) | (None, None, Some(false)) => Likeness::Different,
            (Some(true), ..) | (_, Some(true), _) => Likeness::Same,
            _ if self == other => Likeness::Same,
            _ => Likeness::Possible,
        }
    }
}

impl fmt::Display for NasName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.identifier, self.address.or(self.sender)) {
            (Some(identifier), Some(address)) => write!(f, "{identifier} ({address})"),
            (Some(identifier), None) => identifier.fmt(f),
            (None, Some(address)) => address.fmt(f),
            (None, None) => f.write_str("unknown"),
        }
    }
}

impl Nases {
    pub fn get(&self, id: NasId) -> Option<&Nas> {
        self.all.get(&id)
    }

    pub fn edit(&mut self, id: NasId) -> &mut Nas {
        self.unsaved.insert(id);
        self.all.entry(id).or_default()
    }

    pub fn of_source(&self, source: SourceId) -> impl DoubleEndedIterator<Item = (NasId, &Nas)> {
        let own = self.all.range(NasId { source, number: 0 }..=NasId { source, number: u16::MAX });
        own.map(|(id, nas)| (*id, nas))
    }

    pub fn likeness(&self, id: NasId, name: &NasName) -> Likeness {
        self.get(id).map_or(Likeness::Possible, |nas| nas.name.likeness(name))
    }

    /// The NAS of this name, which is added if it is new. At the bound it takes the place of one that `is_spare`.
    pub fn resolve(&mut self, source: SourceId, name: &NasName, is_spare: impl Fn(NasId) -> bool) -> Option<NasId> {
        let alike: Vec<(NasId, &Nas)> =
            self.of_source(source).filter(|(_, nas)| nas.name.likeness(name) == Likeness::Same).collect();
        let is_exact = |own: &NasName| (own.address, &own.identifier) == (name.address, &name.identifier);
        if let Some((id, _)) = alike.iter().find(|(_, nas)| is_exact(&nas.name)) {
            return Some(*id);
        }
        if let [(id, nas)] = alike[..] {
            let address = nas.name.address.or(name.address);
            let identifier = nas.name.identifier.clone().or_else(|| name.identifier.clone());
            let fuller = NasName { address, identifier, sender: nas.name.sender };
            if fuller != nas.name {
                self.edit(id).name = fuller;
            }
            return Some(id);
        }
        let next = self.of_source(source).next_back().map_or(0, |(last, _)| last.number + 1);
        let id = if usize::from(next) < MAX_PER_SOURCE {
            NasId { source, number: next }
        } else {
            self.of_source(source).map(|(id, _)| id).find(|id| is_spare(*id))?
        };
        *self.edit(id) = Nas { name: name.clone(), ..Nas::default() };
        Some(id)
    }

    pub fn restore(&mut self, id: state::NasId, stored: state::Nas) -> Result<(), Damaged> {
        self.all.insert(NasId::from_stored(id)?, Nas::from_stored(stored)?);
        Ok(())
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }
}

impl Journaled for Nases {
    fn save_changes(&mut self, row: &mut Row, _now: Time) {
        for id in std::mem::take(&mut self.unsaved) {
            if let Some(nas) = self.all.get(&id) {
                row.push(&Change::Nas { id: id.to_stored(), nas: nas.to_stored() });
            }
        }
    }

    fn begin_checkpoint(&mut self) {
        self.unsaved = self.all.keys().copied().collect();
    }

    fn continue_checkpoint(&mut self, _row: &mut Row, _up_to: usize) -> bool {
        true
    }
}

storable_struct!(NasId => state::NasId { source, number });
storable_struct!(Nas => state::Nas { name, last_restart, forgotten_start });
storable_struct!(NasName => state::NasName { address, identifier, sender });
storable_struct!(NasRestart => state::NasRestart { on, at });
