//! Looking for a subscriber, and all that the engine has of one.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use types::{AddressPattern, Name, Search, SessionId};

use super::session::SEARCH_PAGE;
use super::{Explanation, SessionView, View};
use crate::back_billing::ClaimView;
use crate::directory::Key;
use crate::outbox::RecordView;
use crate::session::{Binding, Slot};

/// Of one user's bindings, records and claims.
const MAX_SHOWN: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SubscriberView {
    /// It is if it has a binding, a quota's account or a row in the list.
    pub is_known: bool,
    pub explanation: Explanation,
    /// Those without a session and those whose Stop is held too. There may be more than it has.
    pub bindings: Vec<SessionView>,
    pub binding_count: usize,
    /// Those that billing has not acknowledged, of the ones in memory.
    pub records: Vec<RecordView>,
    /// Records that were made from then on may wait on disk.
    pub backlog_since: Option<Timestamp>,
    /// The sessions whose Stop an operator has given up on.
    pub dropped_stops: Vec<String>,
    /// The latest first.
    pub claims: Vec<ClaimView>,
}

impl View<'_> {
    /// Up to `most` bindings from the slot `from` on, and where the search goes on. Exact matches come before the first.
    pub fn search(&self, search: &Search, from: u32, most: usize) -> (Vec<SessionView>, Option<u32>) {
        let bindings = self.directory.bindings;
        let ids: Vec<Name> = search.session_ids().iter().filter_map(|id| Name::new(id).ok()).collect();
        let address_of = |binding: &Binding| {
            let pattern = search.address.as_ref()?;
            binding.addresses.prefixes().find(|own| pattern.matches(*own))
        };
        let fits = |binding: &Binding| {
            search.name_part.as_ref().is_some_and(|part| part.is_in(&binding.user))
                || address_of(binding).is_some()
                || binding.is_closing() && binding.nas().is_some_and(|nas| ids.contains(&nas.session_id))
        };
        let exact = self.exact_matches(search, &ids, most);
        let (page, next) = bindings.page(from, SEARCH_PAGE);
        let others = page.filter(|(slot, binding)| fits(binding) && !exact.contains(slot)).map(|(slot, _)| slot);
        let found = exact.iter().copied().filter(|_| from == 0).chain(others).take(most);
        let view = |slot: Slot| {
            let since = address_of(&bindings[slot]).map(|prefix| bindings[slot].held(prefix).since);
            SessionView { held_since: since.map(|time| self.now.timestamp(time)), ..self.list_entry(slot) }
        };
        (found.map(view).collect(), next)
    }

    /// `shown` is the user's name as text. `None` if no name is shown so.
    pub fn subscriber(&self, shown: &str) -> Option<SubscriberView> {
        let is_known = |user: &Name| self.knows(user) || self.dhcp_clients.has_user(user);
        let known = Name::shown_as(shown).find(is_known);
        let user = known.clone().or_else(|| Name::shown_as(shown).last())?;
        let slots = || self.directory.bindings.by_user(&user);
        let dropped = self.ledger.dropped_stops().filter(|(_, own)| **own == user);
        Some(SubscriberView {
            is_known: known.is_some(),
            explanation: self.explain(&Key::User(user.clone())),
            bindings: slots().take(MAX_SHOWN).map(|slot| self.session(slot)).collect(),
            binding_count: slots().count(),
            records: self.outbox.find(|report| report.user == user, MAX_SHOWN, self.now),
            backlog_since: self.outbox.on_disk_since().map(|time| self.now.timestamp(time)),
            dropped_stops: dropped.map(|(session, _)| session.to_string()).collect(),
            claims: self.back_bills.latest_of(&user, MAX_SHOWN),
        })
    }

    fn exact_matches(&self, search: &Search, ids: &[Name], most: usize) -> Vec<Slot> {
        let bindings = self.directory.bindings;
        let mut slots = Vec::new();
        for id in ids {
            slots.extend(SessionId::parse(id.bytes()).and_then(|id| bindings.by_session(id)));
            slots.extend(self.directory.nas.find(id).take(most));
        }
        if let Some(AddressPattern::Prefix(prefix)) = search.address {
            slots.extend(self.directory.find(&Key::Address(prefix)));
        }
        for user in search.user.iter().flat_map(|user| Name::shown_as(user)) {
            slots.extend(bindings.by_user(&user).take(most));
        }
        slots.sort();
        slots.dedup();
        slots
    }
}
