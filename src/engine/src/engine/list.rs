//! Making the bindings and the users' plans what a new subscriber list says.

use types::{Name, StopReason};

use super::Engine;
use crate::bulk::CHUNK;
use crate::dhcp::{DhcpClient, hex_key};
use crate::list::{self, ListPlan, Revision};
use crate::ownership::Claimant;
use crate::plans::Plan;
use crate::session::{Claim, Origin, Phase, Slot};

impl Engine {
    /// New entries go before the removals, so that an address which passes to another user gets a held Stop.
    pub(super) fn apply_list_chunk(&mut self, mut plan: ListPlan) {
        if plan.has_plans() {
            for (user, own) in std::iter::from_fn(|| plan.next_plan()).take(CHUNK) {
                self.set_plan(user, own);
            }
            self.plan_periods();
        } else if plan.has_clients() {
            for (key, client) in std::iter::from_fn(|| plan.next_client()).take(CHUNK) {
                self.set_dhcp_client(key, client);
            }
        } else if plan.has_entries() {
            for _ in 0..CHUNK {
                let Some(claim) = plan.next_claim(&self.sources, self.now.time) else { break };
                while self.sessions.bindings().len() >= self.settings.limits.sessions && self.end_unlisted(&mut plan) {}
                if let Some(slot) = self.apply_list_entry(claim) {
                    plan.keep(slot);
                }
            }
        } else {
            for _ in 0..CHUNK {
                if !self.end_unlisted(&mut plan) {
                    return;
                }
            }
        }
        self.bulk.apply_list(plan);
    }

    /// What the session has used so far stays under its earlier package.
    pub(super) fn change_package(&mut self, slot: Slot, package: Option<Name>) {
        let binding = &self.sessions[slot];
        if binding.package() == package.as_ref() {
            return;
        }
        // Billing may key its row by an attribute that a dialect makes from the package.
        let must_split = binding.has_session() && self.outbox.editions().name_package(binding.identity());
        if must_split {
            self.stop_session_now(slot, StopReason::ChangeSessionId);
        } else if binding.phase() != Phase::Authorizing {
            self.log_reading(slot);
            self.sessions.settle_untold(slot);
        }
        self.sessions.edit(slot, |binding| binding.details_mut().package = package);
        self.update_meters(slot);
        self.review_quotas_of(&self.sessions[slot].user.clone());
        if must_split {
            self.open(slot, self.now.time);
        }
    }

    /// The list's own bindings get their package with their entries, and those of leases when these are repeated.
    fn set_plan(&mut self, user: Name, plan: Option<Plan>) {
        let package = plan.as_ref().and_then(|plan| plan.package.clone());
        let before = self.plans.set(user.clone(), plan).unwrap_or_default();
        if before.package != package {
            let bindings = self.sessions.bindings();
            let is_meant = |slot: &Slot| {
                !matches!(bindings[*slot].origin, Origin::List | Origin::Dhcp) && !bindings[*slot].is_closing()
            };
            for slot in bindings.by_user(&user).filter(is_meant).collect::<Vec<Slot>>() {
                self.change_package(slot, package.clone());
            }
        }
        self.review_quotas_of(&user);
    }

    fn set_dhcp_client(&mut self, key: Name, client: Option<DhcpClient>) {
        if let Some(DhcpClient { user, package, .. }) = &client {
            let package = package.as_ref().or(self.plans.package(user)).cloned();
            let directory = self.directory();
            let is_meant = |slot: &Slot| {
                let binding = &directory.bindings[*slot];
                !binding.is_closing() && directory.nas_user(binding).and_then(hex_key).as_ref() == Some(&key)
            };
            for slot in directory.bindings.by_user(user).filter(is_meant).collect::<Vec<Slot>>() {
                self.change_package(slot, package.clone());
            }
        }
        self.dhcp_clients.set(key, client);
    }

    /// Returns false if there is none left.
    fn end_unlisted(&mut self, plan: &mut ListPlan) -> bool {
        let Some(slot) = plan.next_unlisted() else { return false };
        if self.sessions.bindings().get(slot).is_some_and(list::is_listed) {
            self.end_now(slot, StopReason::AdminReset);
        }
        true
    }

    /// Returns the entry's binding, unless a limit refuses it one.
    fn apply_list_entry(&mut self, claim: Claim) -> Option<Slot> {
        let now = self.now.time;
        let Some(slot) = list::binding_for(&claim.user, &claim.addresses, self.directory()) else {
            self.check_capacity().ok()?;
            self.evict(&claim.addresses, Claimant { user: &claim.user, nas: None }, None, now);
            let slot = self.bind(claim);
            self.open(slot, now);
            return Some(slot);
        };
        self.revise(slot, claim);
        Some(slot)
    }

    /// The binding has the claim's user and addresses already, and gets the rest.
    pub(super) fn revise(&mut self, slot: Slot, claim: Claim) {
        let identity = self.sources.identity(claim.source);
        if let Some(revision) = Revision::of(claim, &self.sessions[slot], identity) {
            let session = self.sessions[slot].session_id();
            self.sessions.edit(slot, |binding| revision.apply(binding));
            self.change_package(slot, revision.package);
            self.review_groups(slot);
            self.update_meters(slot);
            if revision.has_other_identity && self.sessions[slot].session_id() == session {
                self.split_session(slot, StopReason::NasSwitch);
            }
        }
    }
}
