//! The subscriber list: what a new one changes, and making those changes.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use types::{Addresses, Name, StopReason, reserve_for};

use super::binding::{Details, Origin, State, Stop};
use super::chores::CHUNK;
use super::hands::WARM;
use super::life::{Claim, Manner};
use super::table::Slot;
use super::{CommandError, Engine};

/// Bytes of applied entries at which their memory is given back.
const SPENT: usize = 4 << 20;

/// Its entries are packed, since a million of them stand beside a million bindings while they are compared.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct List {
    packed: Vec<u8>,
    entries: usize,
}

/// One session's worth of addresses.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListEntry<'a> {
    pub user: Name,
    pub addresses: Addresses,
    pub rating_groups: Option<bool>,
    pub package: Option<Name>,
    pub source: Option<&'a str>,
}

/// The differences between a list and the bindings.
pub struct ListPlan {
    pub added: usize,
    pub removed: usize,
    list: List,
    offset: usize,
    /// The list's bindings that are not in the new one. A slot leaves the set when an entry takes it.
    unlisted: BTreeSet<Slot>,
}

impl List {
    pub fn push(&mut self, entry: &ListEntry<'_>) {
        reserve_for(&mut self.packed, 4096);
        postcard::to_io(entry, &mut self.packed).expect("an entry encodes");
        self.entries += 1;
    }

    pub fn len(&self) -> usize {
        self.entries
    }

    pub fn is_empty(&self) -> bool {
        self.entries == 0
    }

    /// The entries from `offset` on, each with the offset of the next.
    fn entries_from(&self, offset: usize) -> impl Iterator<Item = (ListEntry<'_>, usize)> {
        let mut rest = self.packed.get(offset..).unwrap_or_default();
        std::iter::from_fn(move || {
            let entry;
            (entry, rest) = postcard::take_from_bytes(rest).ok()?;
            Some((entry, self.packed.len() - rest.len()))
        })
    }
}

impl Engine {
    /// Changes nothing. Unless `force`d, it refuses a list that lacks most of the users: that is what a half-written
    /// file looks like.
    pub fn plan_list(&self, list: List, force: bool) -> Result<ListPlan, CommandError> {
        let mut kept = vec![false; self.table.end() as usize];
        let mut added = 0;
        let mut moved = foldhash::HashSet::default();
        let mut entries = list.entries_from(0).map(|(entry, _)| entry).peekable();
        while entries.peek().is_some() {
            let some: Vec<ListEntry<'_>> = entries.by_ref().take(WARM as usize).collect();
            self.warm(some.iter().flat_map(|entry| entry.addresses.prefixes()));
            for entry in some {
                match self.binding_for(&entry) {
                    Some(slot) => kept[slot.0 as usize] = true,
                    None => {
                        added += 1;
                        moved.extend(self.table.by_user(&entry.user).take(16));
                    }
                }
            }
        }
        drop(entries);
        let listed = || {
            self.table.iter().filter(|(_, binding)| binding.origin == Origin::List && binding.state != State::Closing)
        };
        let unlisted: BTreeSet<Slot> = listed().map(|(slot, _)| slot).filter(|slot| !kept[slot.0 as usize]).collect();
        let (gone, before) = (unlisted.iter().filter(|slot| !moved.contains(slot)).count(), listed().count());
        if !force && gone > 1 && gone * 2 > before {
            return Err(CommandError::ListShrinks { gone, before });
        }
        Ok(ListPlan { added, removed: unlisted.len(), list, offset: 0, unlisted })
    }

    pub fn has_listed_bindings(&self) -> bool {
        self.table.iter().any(|(_, binding)| binding.origin == Origin::List && binding.state != State::Closing)
    }

    pub fn apply_list(&mut self, plan: ListPlan) {
        self.chores.list = Some(plan);
    }

    /// New entries go first, so that an address which passes to another user gets a held Stop.
    pub(super) fn apply_some_of(&mut self, mut plan: ListPlan) -> Option<ListPlan> {
        if plan.offset < plan.list.packed.len() {
            for (entry, next) in plan.list.entries_from(plan.offset).take(CHUNK) {
                while self.table.len() >= self.settings.limits.sessions && self.remove_unlisted(&mut plan.unlisted) {}
                if let Some(slot) = self.apply_entry(entry) {
                    plan.unlisted.remove(&slot);
                }
                plan.offset = next;
            }
            if plan.offset >= SPENT {
                plan.list.packed.drain(..std::mem::take(&mut plan.offset));
                plan.list.packed.shrink_to_fit();
            }
            return Some(plan);
        }
        (0..CHUNK).all(|_| self.remove_unlisted(&mut plan.unlisted)).then_some(plan)
    }

    /// Returns false if there is none left.
    fn remove_unlisted(&mut self, unlisted: &mut BTreeSet<Slot>) -> bool {
        let Some(slot) = unlisted.pop_first() else { return false };
        let binding = self.table.get(slot).filter(|binding| binding.state != State::Closing);
        if binding.is_some_and(|binding| binding.origin == Origin::List) {
            self.end(slot, Stop::new(StopReason::AdminReset, self.now.time), Manner::AtOnce);
        }
        true
    }

    /// The binding that is this entry already, whoever made it.
    fn binding_for(&self, entry: &ListEntry<'_>) -> Option<Slot> {
        let slot = entry.addresses.prefixes().find_map(|prefix| self.table.holder_of(prefix))?;
        let (binding, own) = (&self.table[slot], self.table[slot].own_addresses());
        let same = own.len() == entry.addresses.len() && own.prefixes().all(|prefix| entry.addresses.contains(prefix));
        (*binding.login() == entry.user && (same || binding.origin == Origin::Nas)).then_some(slot)
    }

    /// Returns the entry's binding, unless a limit refuses it one.
    fn apply_entry(&mut self, entry: ListEntry<'_>) -> Option<Slot> {
        let (now, source) = (self.now.time, entry.source.and_then(|name| self.sources.named(name)));
        let Some(slot) = self.binding_for(&entry) else {
            let ListEntry { user, addresses, rating_groups: wants_groups, package, .. } = entry;
            self.has_room_for_binding().then(|| self.evict(&addresses, &user, None, now))?;
            let details = package.map(|package| Box::new(Details { package: Some(package), ..Details::default() }));
            let slot =
                self.bind(Claim { user, addresses, origin: Origin::List, source, since: now, wants_groups, details });
            self.open(slot, now);
            return Some(slot);
        };
        let binding = &self.table[slot];
        let by_billing = binding.details.as_ref().is_some_and(|details| details.groups_by_billing);
        let wants_groups = if by_billing { binding.wants_groups } else { entry.rating_groups };
        let wanted = (Origin::List, source, wants_groups, entry.package.as_ref());
        if binding.origin == Origin::Nas
            || (binding.origin, binding.source, binding.wants_groups, binding.package()) == wanted
        {
            return Some(slot);
        }
        let other_identity =
            binding.has_session() && binding.source != source && binding.session.nas != *self.sources.nas(source);
        // Billing may key its row by an attribute that a dialect makes from the package.
        let other_package = binding.has_session()
            && binding.package() != entry.package.as_ref()
            && self.outbox.editions().name_package(&binding.session.nas);
        if other_package {
            self.stop(slot, Stop::new(StopReason::ChangeSessionId, now), Manner::AtOnce);
        }
        self.table.change(slot, |binding| {
            (binding.origin, binding.source, binding.wants_groups) = (Origin::List, source, wants_groups);
            if binding.package() != entry.package.as_ref() {
                binding.details_mut().package = entry.package;
            }
        });
        self.review_groups(slot);
        self.tell_meters(slot);
        if other_package {
            self.open(slot, now);
        } else if other_identity {
            self.roll_over(slot, StopReason::NasSwitch);
        }
        Some(slot)
    }
}
