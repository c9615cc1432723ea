//! Making the bindings follow DHCP leases.

use std::time::Duration;

use types::{Prefix, StopReason, Time};

use super::Engine;
use super::claims::Winnings;
use crate::bulk::CHUNK;
use crate::dhcp::{DhcpClient, Lease, LeaseEnd, LeaseNews, client_key};
use crate::nas::SLACK;
use crate::portion::Portion;
use crate::session::{Claim, Origin, Slot, Stop, StopMode};
use crate::settings::FirstFlow;

impl Engine {
    /// They take effect in order, and after any list that is being applied.
    pub fn take_leases(&mut self, news: Vec<LeaseNews>) {
        self.sessions.reserve(news.len().min(self.settings.limits.sessions));
        self.bulk.add_leases(news);
    }

    pub(super) fn apply_lease_chunk(&mut self) {
        let chunk = self.bulk.take_leases(CHUNK);
        let keys = self.ownership.warm_prefixes(chunk.iter().map(LeaseNews::prefix));
        self.meters.lock().warm(&keys);
        for news in chunk {
            match news {
                LeaseNews::Holds(lease) => self.follow_lease(&lease),
                LeaseNews::Ended(end) => self.end_lease(end),
            }
        }
    }

    fn follow_lease(&mut self, lease: &Lease) {
        let prefix = lease.address.prefix;
        let client = self.dhcp_clients.get(&client_key(&lease.id));
        let is_listed = client.is_some();
        let mut claim = self.lease_claim(lease, client);
        let is_wanted = (is_listed || lease.policy.unknown != FirstFlow::Ignore)
            && self.classifier.is_metered(prefix)
            && !self.ownership.outranks_lease(prefix, is_listed, self.sessions.bindings());
        let rivals = self.ownership.rivals(prefix, self.sessions.bindings());
        if let Some(&own) = rivals.iter().find(|slot| is_wanted && self.sessions[**slot].is_user(&claim.user)) {
            if self.leased_binding(prefix) == Some(own) {
                claim.details.package = claim.details.package.or(self.plans.package(&self.sessions[own].user).cloned());
                self.revise(own, claim);
            }
            return;
        }
        let at = lease.since.max(lease.news_since);
        self.end_lease(LeaseEnd { prefix, at, last_seen: at, reason: StopReason::UserRequest });
        if !is_wanted || self.check_capacity().is_err() {
            return;
        }

        let won = self.claim_by_lease(prefix, &mut claim);
        let started = claim.since.max(lease.news_since).max(self.started);
        let slot = self.bind(claim);
        if !is_listed && lease.policy.unknown == FirstFlow::Authorize && self.settings.can_authorize() {
            self.authorize(slot, StopReason::Callback, false);
        } else {
            self.open(slot, started);
        }
        self.hand_over_winnings(won);
    }

    /// We hear of an end later than it came, so what has passed since is taken out of the session again.
    fn end_lease(&mut self, LeaseEnd { prefix, at, last_seen, reason }: LeaseEnd) {
        let Some(slot) = self.leased_binding(prefix) else { return };
        self.flush_and_wake(slot);
        let is_later = |portion: &Portion| at <= portion.start || at + SLACK < portion.end;
        let usage = self.withdraw_untold(slot, &(at..Time::NEVER), is_later);
        // The next lease may be about to claim more of its usage, so its Stop cannot go at once.
        let wait = self.settings.accounting.late_flow_wait.max(Duration::from_millis(1));
        self.end_as_last_heard(slot, Stop::new(reason, at), StopMode::Held(wait), Some(last_seen));
        self.hand_over_winnings(Winnings { usage, ..Winnings::default() });
    }

    fn lease_claim(&self, lease: &Lease, client: Option<&DhcpClient>) -> Claim {
        let user = client.map_or(&lease.id, |client| &client.user).clone();
        let source = client.and_then(|client| client.source.as_deref()).or(lease.policy.source.as_deref());
        let source = source.and_then(|name| self.sources.named(name));
        let mut claim = Claim::new(user, [lease.address].into_iter().collect(), Origin::Dhcp, source, lease.since);
        claim.wants_groups = client.and_then(|client| client.rating_groups);
        claim.details.package = client.and_then(|client| client.package.clone());
        claim
    }

    /// The binding that a lease of `prefix` has made.
    fn leased_binding(&self, prefix: Prefix) -> Option<Slot> {
        let slot = self.ownership.holder_of(prefix)?;
        (self.sessions[slot].leased_prefix() == Some(prefix)).then_some(slot)
    }
}
