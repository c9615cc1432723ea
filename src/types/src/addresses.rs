//! A session's addresses.

use smallvec::SmallVec;

use crate::Prefix;

/// The most addresses and prefixes in one session; they must all fit each of its packets.
pub const MAX_ADDRESSES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub prefix: Prefix,
    /// It travels as Delegated-IPv6-Prefix.
    pub delegated: bool,
}

/// They are all in one space. Most sessions have one, which then needs no allocation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Addresses {
    One(Address),
    Other(Box<[Address]>),
}

impl From<Prefix> for Address {
    fn from(prefix: Prefix) -> Self {
        Self { prefix, delegated: !prefix.is_ipv4() && prefix.length() < 64 }
    }
}

impl<A: Into<Address>> FromIterator<A> for Addresses {
    /// Keeps the first of each prefix.
    fn from_iter<I: IntoIterator<Item = A>>(addresses: I) -> Self {
        let mut all = SmallVec::<[Address; 2]>::new();
        for address in addresses.into_iter().map(Into::into) {
            if all.iter().all(|known| known.prefix != address.prefix) {
                all.push(address);
            }
        }
        match *all {
            [only] => Self::One(only),
            _ => Self::Other(all.as_slice().into()),
        }
    }
}

impl Default for Addresses {
    fn default() -> Self {
        Self::Other(Box::default())
    }
}

impl Addresses {
    pub fn iter(&self) -> impl Iterator<Item = Address> {
        self.all().iter().copied()
    }

    pub fn prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.iter().map(|address| address.prefix)
    }

    pub fn contains(&self, prefix: Prefix) -> bool {
        self.prefixes().any(|own| own == prefix)
    }

    pub fn len(&self) -> usize {
        self.all().len()
    }

    pub fn is_empty(&self) -> bool {
        self.all().is_empty()
    }

    pub fn shown(&self) -> Vec<String> {
        self.prefixes().map(|prefix| prefix.to_string()).collect()
    }

    fn all(&self) -> &[Address] {
        match self {
            Self::One(only) => std::slice::from_ref(only),
            Self::Other(all) => all,
        }
    }
}
