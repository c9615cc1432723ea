//! Looking bindings up by what people and peers know them by.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::str::FromStr;

use types::{Name, Prefix, SessionId, Space};

use crate::nas::NasTracker;
use crate::ownership::Ownership;
use crate::session::{Binding, Bindings, Slot};
use crate::sources::Sources;

/// Names one binding, or all of a user's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Key {
    Address(Prefix),
    User(Name),
    /// Ours, or the NAS's.
    Session(Name),
}

#[derive(Clone, Copy)]
pub struct Directory<'a> {
    pub bindings: &'a Bindings,
    pub ownership: &'a Ownership,
    pub nas: &'a NasTracker,
    pub sources: &'a Sources,
}

impl<'a> Directory<'a> {
    /// The name that the binding's NAS has for its user.
    pub fn nas_user(&self, binding: &Binding) -> Option<&'a Name> {
        self.nas.user(&binding.nas()?.key())
    }

    /// It does not find bindings of which only a held Stop is left.
    pub fn find(&self, key: &Key) -> Vec<Slot> {
        let mut slots: Vec<Slot> = match key {
            Key::Address(prefix) => self.ownership.nearest_holders(*prefix).into_vec(),
            Key::User(user) => self.bindings.by_user(&self.named(user)).collect(),
            Key::Session(id) => match SessionId::parse(id.bytes()).and_then(|id| self.bindings.by_session(id)) {
                Some(slot) => vec![slot],
                None => self.nas.find(id).collect(),
            },
        };
        slots.retain(|slot| !self.bindings[*slot].is_closing());
        slots
    }

    /// A name that is not UTF-8 can only be typed as it is shown.
    pub fn named(&self, typed: &Name) -> Name {
        let mut names = Name::shown_as(&typed.text());
        names.find(|name| self.bindings.by_user(name).next().is_some()).unwrap_or_else(|| typed.clone())
    }

    /// If the bindings are not all one user's: the first one's user, and another.
    pub fn two_users(&self, slots: &[Slot]) -> Option<[&Name; 2]> {
        let mut users = slots.iter().map(|slot| &self.bindings[*slot].user);
        let first = users.next()?;
        Some([first, users.find(|user| *user != first)?])
    }

    /// For somebody who may have left out the space.
    pub fn held_in_other_spaces(&self, prefix: Prefix) -> Vec<Prefix> {
        let spaces: BTreeSet<Space> = self.sources.configured().map(|(_, source)| source.rules.space).collect();
        let others = spaces.into_iter().filter(|space| *space != prefix.space).map(|space| Prefix { space, ..prefix });
        others.filter(|other| !self.ownership.nearest_holders(*other).is_empty()).collect()
    }
}

impl FromStr for Key {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text, Prefix::from_str)
    }
}

impl Key {
    pub fn parse(text: &str, parse_prefix: fn(&str) -> Result<Prefix, String>) -> Result<Self, String> {
        let name = |value: &str| Name::new(value).map_err(|bad| format!("the key's value is unusable: {bad}"));
        match text.split_once('=') {
            Some(("ip", value)) => parse_prefix(value).map(Self::Address),
            Some(("user" | "login", value)) => name(value).map(Self::User),
            Some(("session", value)) => name(value).map(Self::Session),
            other => match parse_prefix(text) {
                Ok(prefix) => Ok(Self::Address(prefix)),
                Err(_) if other.is_none() && !is_meant_as_address(text) => name(text).map(Self::User),
                Err(cause) => Err(format!("{cause}; other keys are user=NAME and session=ID")),
            },
        }
    }
}

/// A mistyped address must not pass for a user whom nobody knows. A telephone number or a MAC address is a name.
fn is_meant_as_address(text: &str) -> bool {
    let address = text.split(['%', '/']).next().unwrap_or_default();
    let is_dotted = address.contains('.') && address.chars().all(|it| it.is_ascii_digit() || it == '.');
    is_dotted || address.contains("::") || address.parse::<IpAddr>().is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_name_is_a_user_and_a_mistyped_address_is_not() {
        for user in ["ann", "ann.b@isp/2", "79001234567", "02:00:00:0a:0b:0c"] {
            assert_eq!(user.parse(), Ok(Key::User(Name::new(user).unwrap())));
        }
        for text in ["100.64.0.999", "100.64.0", "100.64.0.1/99", "2001:db8:::1", "usr=ann", ""] {
            assert!(text.parse::<Key>().is_err(), "{text}");
        }
    }
}
