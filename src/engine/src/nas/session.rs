//! A session that its NAS has not ended: whether a record under its id is its own, and which addresses it has.

use std::time::Duration;

use format::{state, storable_enum, storable_struct};
use types::{Address, Addresses, MAX_ADDRESSES, Name, Prefix};

use super::progress::Progress;
use super::record::{NasRecord, SLACK, Status, is_same_time};
use super::vendors::{AddressChange, AddressKind};
use crate::quota::Restriction;
use crate::session::Slot;

/// A NAS that does not say how long it has kept a Start may send it again for this long.
pub const RESENDING: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NasSession {
    pub progress: Progress,
    pub role: Role,
    pub addresses: Addresses,
    pub routes: Addresses,
    pub unique_key: Option<Name>,
    /// It has none while it has nothing to bill, or while we take it for ended.
    pub binding: Option<Slot>,
    /// Those of its last binding, while it has none. Its NAS goes on with them.
    pub restrictions: Vec<Restriction>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    Subscriber,
    /// A subscriber's, until a session turns up whose id is this Acct-Multi-Session-Id.
    Grouped(Name),
    /// A service or a host within the session of this id. Its counters are a part of that one's.
    Service(Name),
    /// A subscriber's that only its services have told of.
    Implied,
}

/// Whose a record is that has the session's id. A NAS that has crashed uses its ids again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Own,
    Earlier,
    Later,
}

impl NasSession {
    pub fn new(progress: Progress, role: Role) -> Self {
        Self {
            progress,
            role,
            addresses: Addresses::default(),
            routes: Addresses::default(),
            unique_key: None,
            binding: None,
            restrictions: Vec::new(),
        }
    }

    pub fn parent(&self) -> Option<&Name> {
        match &self.role {
            Role::Service(parent) => Some(parent),
            _ => None,
        }
    }

    pub fn named(&self) -> impl Iterator<Item = Address> {
        self.addresses.iter().chain(self.routes.iter())
    }

    pub fn shares_address_with(&self, record: &NasRecord<'_>) -> bool {
        record.addresses.prefixes().any(|prefix| self.addresses.contains(prefix))
    }

    pub fn relation_of(&self, record: &NasRecord<'_>) -> Relation {
        let is_start = record.status == Status::Start;
        let is_own = if is_start { self.is_own_start(record) } else { self.is_own_sequel(record) };
        if self.role == Role::Implied {
            Relation::Own
        } else if !is_start && self.is_outdated_by(record) {
            Relation::Later
        } else if is_own {
            Relation::Own
        } else if record.clocks.age.is_none() || record.clocks.began() + SLACK < self.progress.began {
            Relation::Earlier
        } else {
            Relation::Later
        }
    }

    /// Only an Interim shows that an address has gone. Routes are often named just once, and stay until others are.
    pub fn take_addresses(&mut self, record: &NasRecord<'_>) {
        let named = &record.addresses;
        let change = Some(AddressChange::of(record.attributes)).filter(|_| record.status == Status::Interim);
        let is_kept = |address: &Address| match change {
            None => true,
            Some(AddressChange::Usual) => named.is_empty() || named.contains(address.prefix),
            Some(AddressChange::Complete) => named.contains(address.prefix),
            Some(AddressChange::Came(kind)) => AddressKind::of(*address) != kind || named.contains(address.prefix),
            Some(AddressChange::Went(kind)) => AddressKind::of(*address) != kind,
        };
        self.addresses = self.addresses.iter().chain(named.iter()).filter(is_kept).collect();
        self.addresses = self.addresses.iter().take(MAX_ADDRESSES).collect();
        if !record.routes.is_empty() {
            self.routes = record.routes.iter().take(MAX_ADDRESSES).collect();
        }
    }

    /// Whether a Start is this session's, sent again or overtaken.
    fn is_own_start(&self, start: &NasRecord<'_>) -> bool {
        let progress = &self.progress;
        let at = start.clocks.at;
        let last = progress.last;
        let fits_last = last.age > Some(0) && at <= last.at && is_same_time(at, last.began());
        let has_own_start = fits_last || progress.has_own_start_of(start) == Some(true);
        let may_have_moved = progress.is_under_way() && (has_own_start || at <= progress.last.at);
        if progress.has_other_user_than(start) || self.has_other_ipv4_than(start) && !may_have_moved {
            false
        } else if has_own_start {
            true
        } else if progress.is_under_way() && at <= progress.last.at {
            !progress.has_start || progress.began <= at + SLACK
        } else if progress.is_under_way() && progress.has_start {
            false
        } else {
            // One that is sent again has the same timestamp, if it has any.
            let resending = if progress.has_own_start_of(start).is_some() { SLACK } else { RESENDING };
            at <= progress.began + resending && (!progress.has_start || progress.began <= at + SLACK)
        }
    }

    /// Whether an Interim or a Stop is of a session that began after this one's last record. A younger one that does not
    /// show that has only been overtaken.
    fn is_outdated_by(&self, record: &NasRecord<'_>) -> bool {
        let (progress, last) = (&self.progress, self.progress.last);
        if record.clocks.age.is_none() || progress.has_own_start_of(record) == Some(true) {
            return false;
        }
        let is_younger = record.clocks.age < last.age;
        if record.clocks.began() > last.at {
            return is_younger || progress.has_other_user_than(record);
        }
        // Records that are played from a file come faster than their sessions ran, so only the NAS's clock can tell.
        let is_played = last.began() + RESENDING < progress.began;
        let has_fallen = progress.counters.as_ref().is_some_and(|counters| counters.have_fallen_in(&record.counters));
        is_played && is_younger && has_fallen && last.stamp.is_some() && record.clocks.own_start() >= last.stamp
    }

    fn is_own_sequel(&self, record: &NasRecord<'_>) -> bool {
        let progress = &self.progress;
        if progress.has_own_start_of(record) == Some(true) || progress.has_beginning_of(record) {
            return true;
        }
        // A session may change its address or its user. A Stop ends nobody else's, so its times must not speak against it.
        let other_user = progress.has_other_user_than(record);
        let other_address = self.has_other_ipv4_than(record);
        let is_other = match record.status {
            Status::Stop => other_address || other_user && record.clocks.age.is_some(),
            _ => other_address && other_user,
        };
        !progress.is_preceded_by(record) && !is_other
    }

    fn has_other_ipv4_than(&self, record: &NasRecord<'_>) -> bool {
        let ipv4 = |addresses: &Addresses| addresses.prefixes().find(|prefix: &Prefix| prefix.is_ipv4());
        ipv4(&self.addresses).is_some()
            && ipv4(&record.addresses).is_some_and(|theirs| !self.addresses.contains(theirs))
    }
}

storable_struct!(NasSession => state::NasSession {
    progress, role, addresses, routes, unique_key, binding, restrictions,
});
storable_enum!(Role => state::NasSessionRole { Subscriber, Grouped(id), Service(parent), Implied });
