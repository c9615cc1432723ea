//! The octets of one period by key. Keys beyond a bound give up their peer, and then their application.
//!
//! The customer is never given up, so that its volume and its percentile are exact whatever the bound.

use std::cmp::Reverse;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::AddAssign;

use foldhash::HashMap;
use format::{storable_enum, storable_struct, traffic as stored};
use serde::{Deserialize, Serialize};

use super::labels::{Label, Labels};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub customer: Label,
    pub peer: Peer,
    pub application: Label,
    pub net: Net,
    pub source: Label,
}

/// The network at the far end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Peer {
    As(u32),
    Local,
    DefaultRoute,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Net {
    Off,
    On,
}

/// Octets to and from the customer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Volume {
    pub inbound: u64,
    pub outbound: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Cells(HashMap<Key, Volume>);

/// Cells with the names behind their labels, as they are stored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PackedCells {
    names: Vec<String>,
    cells: Vec<(Key, Volume)>,
}

storable_struct!(PackedCells => stored::Cells { names, cells });
storable_struct!(Key => stored::Key { customer, peer, application, net, source });
storable_enum!(Peer => stored::Peer { As(number), Local, DefaultRoute, Other });
storable_enum!(Net => stored::Net { Off, On });
storable_struct!(Volume => stored::Volume { inbound, outbound });

impl Cells {
    /// Half of `max_keys` is for whole keys. Beyond `max_keys` there are only those of a customer's remainder.
    #[inline(always)]
    pub fn add(&mut self, key: Key, volume: Volume, max_keys: usize) {
        let without_peer = Key { peer: Peer::Other, ..key };
        for (key, capacity) in [(key, max_keys / 2), (without_peer, max_keys)] {
            if let Some(known) = self.0.get_mut(&key) {
                return *known += volume;
            }
            if self.0.len() < capacity {
                self.0.insert(key, volume);
                return;
            }
        }
        *self.0.entry(Key { application: Label::OTHER, ..without_peer }).or_default() += volume;
    }

    pub fn absorb(&mut self, packed: &PackedCells, labels: &mut Labels) {
        let own: Vec<Label> = packed.names.iter().map(|name| labels.label(name)).collect();
        for (key, volume) in &packed.cells {
            self.add(key.relabelled(|label| own.get(label.index()).copied().unwrap_or_default()), *volume, usize::MAX);
        }
    }

    /// Keeps the largest apart.
    pub fn trimmed(self, max_keys: usize) -> Self {
        if self.0.len() <= max_keys {
            return self;
        }
        let largest_first = |cells: Self| {
            let mut sorted: Vec<(Key, Volume)> = cells.0.into_iter().collect();
            sorted.sort_unstable_by_key(|(key, volume)| (Reverse(volume.total()), *key));
            sorted.into_iter()
        };
        let mut whole = largest_first(self);
        let mut kept = Self::default();
        let mut rest = Self::default();
        kept.0.extend(whole.by_ref().take(max_keys / 2));
        for (key, volume) in whole {
            rest.add(Key { peer: Peer::Other, ..key }, volume, usize::MAX);
        }
        for (key, volume) in largest_first(rest) {
            kept.add(key, volume, max_keys);
        }
        kept
    }

    pub fn pack(self, labels: &Labels) -> PackedCells {
        let (mut cells, mut own): (Vec<(Key, Volume)>, _) = (self.0.into_iter().collect(), Labels::default());
        cells.sort_unstable_by_key(|(key, _)| *key);
        for (key, _) in &mut cells {
            *key = key.relabelled(|label| own.label(labels.name(label)));
        }
        PackedCells { names: own.into_names(), cells }
    }
}

impl PackedCells {
    pub fn cells(&self) -> &[(Key, Volume)] {
        &self.cells
    }

    pub fn name(&self, label: Label) -> &str {
        self.names.get(label.index()).map_or("other", String::as_str)
    }
}

impl Key {
    fn relabelled(self, mut label: impl FnMut(Label) -> Label) -> Self {
        Self {
            customer: label(self.customer),
            application: label(self.application),
            source: label(self.source),
            ..self
        }
    }
}

/// As two words, since every flow is looked up by its key.
impl Hash for Key {
    #[inline(always)]
    fn hash<H: Hasher>(&self, state: &mut H) {
        let number = if let Peer::As(number) = self.peer { number } else { 0 };
        let pair = |high: Label, low: usize| (high.index() as u64) << 32 | low as u64;
        (pair(self.customer, self.application.index()), pair(self.source, number as usize)).hash(state);
    }
}

impl Volume {
    pub fn total(self) -> u64 {
        self.inbound.saturating_add(self.outbound)
    }
}

impl AddAssign for Volume {
    fn add_assign(&mut self, other: Self) {
        self.inbound = self.inbound.saturating_add(other.inbound);
        self.outbound = self.outbound.saturating_add(other.outbound);
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::As(number) => write!(f, "AS{number}"),
            Self::Local => f.write_str("local"),
            Self::DefaultRoute => f.write_str("default"),
            Self::Other => f.write_str("other"),
        }
    }
}

impl Net {
    pub fn name(self) -> &'static str {
        if self == Self::On { "on" } else { "off" }
    }
}
