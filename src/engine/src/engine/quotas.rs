//! From usage to the users' accounts, from those to events, and from an exceeded quota to the NAS.

use std::net::SocketAddr;

use analytics::report::Event;
use radius::Code;
use tracing::{info, warn};
use types::{Name, SourceId, Stamp, Usage, plural};

use super::Engine;
use crate::bulk::CHUNK;
use crate::directory::Key;
use crate::operator::CommandError;
use crate::quota::{AccountId, NasAction, Order, Quota, Step, identifying_attributes, next_step};
use crate::session::{Binding, Slot};
use crate::view::{QuotaView, present_of};

impl Engine {
    /// Raises this period's volume of the quota that is named; or else of those that are exceeded, or of the only one.
    pub fn top_up(&mut self, key: &Key, name: Option<&str>, octets: u64) -> Result<Vec<QuotaView>, CommandError> {
        let user = self.view().user_of(key)?;
        let standing = self.view().quotas(key)?;
        let has_exceeded = standing.iter().any(|quota| quota.exceeded);
        let is_meant = |quota: &&QuotaView| name.map_or(quota.exceeded || !has_exceeded, |name| quota.name == name);
        let meant: Vec<&str> = standing.iter().filter(is_meant).map(|quota| quota.name.as_str()).collect();
        if meant.is_empty() || (meant.len() > 1 && !has_exceeded) {
            let names: Vec<&str> = standing.iter().map(|quota| quota.name.as_str()).collect();
            return Err(CommandError::Invalid(format!("name one of the quotas of {user}: {}", names.join(", "))));
        }
        let id = self.open_account(&user).ok_or(CommandError::Full("limits.sessions"))?;
        let present = present_of(&user, &self.settings, &self.periods, &self.plans, self.sessions.bindings());
        for quota in present.applying().filter(|quota| meant.contains(&quota.name.as_str())) {
            info!("an operator adds {} to the quota {} of {user}", plural(octets, "octet"), quota.name);
            self.accounts.top_up(id, quota, octets, &present);
        }
        drop(present);
        self.review_and_enforce(id);
        self.view().quotas(key)
    }

    #[inline(always)]
    pub(super) fn count_for_quotas(&mut self, slot: Slot, usage: Usage, date: Stamp) {
        if self.settings.quotas.is_empty() {
            return;
        }
        if let Some(id) = self.accounts.of_slot(slot, self.periods.present()).or_else(|| self.link_account(slot)) {
            self.accounts.count(id, usage, date);
        }
    }

    pub(super) fn count_for_user(&mut self, user: &Name, usage: Usage, date: Stamp) {
        if !self.settings.quotas.is_empty()
            && let Some(id) = self.open_account(user)
        {
            self.accounts.count(id, usage, date);
        }
    }

    /// What a session has collected while it was being authorized turns out to be its user's.
    pub(super) fn count_collected_for_quotas(&mut self, slot: Slot) {
        let open = self.periods.open_for(slot);
        let parts = self.sessions[slot].counters().map(|counters| counters.parts(&open)).unwrap_or_default();
        for (index, part) in parts.iter().enumerate().filter(|(_, part)| !part.usage.is_zero()) {
            self.count_for_quotas(slot, part.usage, self.periods.date_before(open.get(index)));
        }
    }

    pub(super) fn uncount_for_quotas(&mut self, slot: Slot, usage: Usage, date: Stamp) {
        if let Some(id) = self.accounts.find(&self.sessions[slot].user) {
            self.accounts.uncount(id, usage, date);
        }
    }

    /// The user's sessions, package or billing day have changed.
    pub(super) fn review_quotas_of(&mut self, user: &Name) {
        if let Some(id) = self.accounts.find(user) {
            self.accounts.review_soon(id);
        }
    }

    pub(super) fn review_accounts(&mut self) {
        for _ in 0..CHUNK {
            let Some(id) = self.accounts.next_to_review() else { return };
            self.review_and_enforce(id);
            self.accounts.forget_if_unused(id);
        }
    }

    pub(super) fn time_out_coa_requests(&mut self) {
        while let Some(slot) = self.coa_client.poll_expired(self.now.time) {
            self.enforce(slot);
        }
    }

    pub(super) fn take_coa_reply(&mut self, from: SocketAddr, socket: u8, datagram: &[u8]) {
        let Some((slot, done)) = self.coa_client.handle_reply(from, socket, datagram, self.now.time) else { return };
        match (done, self.coa_client.request(slot)) {
            (Some(step), _) => {
                self.sessions.edit(slot, |binding| step.complete(&mut binding.details_mut().restrictions))
            }
            (None, Some((order, Some(cause)))) => {
                warn!("the {} for {} is repeated, since {cause}", order.code, self.sessions[slot].user)
            }
            (None, _) => {}
        }
        self.enforce(slot);
    }

    /// The NAS may have begun another session without saying so, and forgotten what it was asked for.
    pub(super) fn repeat_restrictions(&mut self, slot: Slot) {
        if !self.sessions[slot].details().restrictions.is_empty() {
            self.sessions.edit(slot, |binding| {
                for restriction in &mut binding.details_mut().restrictions {
                    restriction.is_confirmed = false;
                }
            });
            self.enforce(slot);
        }
    }

    /// Takes the next step from what the session's NAS may be doing towards what it should be doing.
    pub(super) fn enforce(&mut self, slot: Slot) {
        let binding = &self.sessions[slot];
        if self.settings.is_shadow || binding.is_closing() || self.coa_client.is_in_flight(slot) {
            return;
        }
        let account = self.accounts.find(&binding.user).and_then(|id| self.accounts.get(id));
        let is_exceeded = |quota: &&Quota| account.is_some_and(|account| account.has_exceeded(quota));
        let exceeded: Vec<&Quota> = self.settings.quotas.iter().filter(is_exceeded).collect();
        let mut restrictions = binding.details().restrictions.clone();
        let step = next_step(&mut restrictions, &exceeded, self.coa_source(binding));
        let has_changed = restrictions != binding.details().restrictions;
        if has_changed {
            self.sessions.edit(slot, |binding| binding.details_mut().restrictions = restrictions);
        }
        match step.and_then(|step| self.order_for(&self.sessions[slot], step)) {
            None => self.coa_client.cancel(slot),
            Some(order) if !has_changed && self.coa_client.request(slot).is_some_and(|(own, _)| *own == order) => {}
            Some(order) => self.coa_client.order(slot, order, self.commits.request()),
        }
    }

    #[cold]
    fn link_account(&mut self, slot: Slot) -> Option<AccountId> {
        let id = self.open_account(&self.sessions[slot].user.clone())?;
        self.accounts.link(slot, id);
        Some(id)
    }

    /// With its totals for the present periods. `None` at the limit.
    fn open_account(&mut self, user: &Name) -> Option<AccountId> {
        let limit = self.settings.limits.sessions.saturating_mul(2);
        if self.accounts.len() >= limit && self.accounts.find(user).is_none() {
            warn!("the usage of {user} counts towards no quota: {limit} users' does already; raise limits.sessions");
            self.accounts.count_refusal();
            return None;
        }
        let id = self.accounts.open(user);
        // The caller is in the middle of a change to some binding, which must not meet another.
        if self.review_account(id) {
            self.accounts.review_soon(id);
        }
        Some(id)
    }

    /// Returns whether anything has changed against a quota.
    fn review_account(&mut self, id: AccountId) -> bool {
        let Some(account) = self.accounts.get(id) else { return false };
        let present = present_of(&account.user, &self.settings, &self.periods, &self.plans, self.sessions.bindings());
        let events = self.accounts.review(id, &present);
        let has_changed = !events.is_empty();
        for event in events {
            self.events.log(|| Event::Quota(event));
            self.commits.request();
        }
        has_changed
    }

    fn review_and_enforce(&mut self, id: AccountId) {
        self.review_account(id);
        let Some(account) = self.accounts.get(id) else { return };
        let bindings = self.sessions.bindings();
        let is_concerned =
            |slot: &Slot| account.has_exceeded_any() || !bindings[*slot].details().restrictions.is_empty();
        for slot in bindings.by_user(&account.user).filter(is_concerned).collect::<Vec<Slot>>() {
            self.enforce(slot);
        }
    }

    /// A session that no NAS has announced is taken to be at its source, where its traffic comes from, or at the only
    /// source that takes requests.
    fn coa_source(&self, binding: &Binding) -> Option<SourceId> {
        let takes_requests = |id: &SourceId| self.sources.settings(*id).is_some_and(|source| source.coa.is_some());
        if binding.source.is_some() {
            return binding.source.filter(takes_requests);
        }
        let mut all = self.sources.configured().map(|(id, _)| id).filter(takes_requests);
        binding.via.filter(takes_requests).or_else(|| all.next().filter(|_| all.next().is_none()))
    }

    fn order_for(&self, binding: &Binding, step: Step) -> Option<Order> {
        let restriction = step.restriction(&binding.details().restrictions)?;
        let source = restriction.source.and_then(|id| self.sources.settings(id));
        let user = self.directory().nas_user(binding).unwrap_or(binding.login());
        let mut attributes =
            source.map(|source| identifying_attributes(binding, user, &self.nas, source)).unwrap_or_default();
        let code = match step.action(restriction)? {
            NasAction::Coa(changes) => {
                attributes.extend(changes);
                Code::CoaRequest
            }
            NasAction::Disconnect => Code::DisconnectRequest,
        };
        Some(Order { step, nas: source.and_then(|source| Some(source.coa.as_ref()?.address)), code, attributes })
    }
}
