//! Quotas as operators and programs see them. The JSON is part of the interface.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use types::Name;
use utoipa::ToSchema;

use super::View;
use crate::directory::Key;
use crate::operator::{self, CommandError};
use crate::periods::Periods;
use crate::plans::Plans;
use crate::quota::{Account, CoaRequestCounts, Present, QuotaCounts, Step};
use crate::session::{Bindings, Slot};
use crate::settings::Settings;

/// Accounts looked at for one page of a list.
const PAGE: u32 = 256;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct QuotaView {
    pub user: String,
    pub name: String,
    pub counts: QuotaCounts,
    pub period_start: Timestamp,
    pub period_end: Timestamp,
    /// In octets, with what has been `added` in this period.
    pub volume: u64,
    pub added: u64,
    pub used: u64,
    pub exceeded: bool,
    /// The sessions whose NAS has been asked to act on it, or to undo that.
    pub sessions: Vec<RestrictionView>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct RestrictionView {
    pub user: String,
    pub addresses: Vec<String>,
    pub nas_session_id: Option<String>,
    pub source: Option<String>,
    pub state: RestrictionState,
    /// Why the NAS has not obeyed.
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RestrictionState {
    Applying,
    /// The NAS has acknowledged it.
    Applied,
    Restoring,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct QuotaStatus {
    /// The users whose usage is being counted, and those of them who have exceeded a quota.
    pub users: usize,
    pub exceeded: usize,
    /// How often usage was not counted, because there were twice `limits.sessions` users already.
    pub refused: u64,
    /// The sessions whose NAS has yet to acknowledge a request, and those of them where it has failed to.
    pub waiting: usize,
    pub disobeyed: usize,
    /// One of those.
    pub example: Option<RestrictionView>,
    pub requests: CoaRequestCounts,
}

/// A user has the package of their plan, and that of each of their sessions.
pub fn present_of<'a>(
    user: &Name,
    settings: &'a Settings,
    periods: &'a Periods,
    plans: &'a Plans,
    bindings: &'a Bindings,
) -> Present<'a> {
    let mut packages = smallvec::SmallVec::new();
    if settings.quotas.iter().any(|quota| !quota.packages.is_empty()) {
        let present = bindings.by_user(user).map(|slot| &bindings[slot]).filter(|binding| !binding.is_closing());
        packages.extend(present.filter_map(|binding| binding.package()).chain(plans.package(user)));
    }
    let billing_day = plans.billing_day(user);
    Present { quotas: &settings.quotas, billing: &settings.billing_periods, periods, billing_day, packages }
}

impl View<'_> {
    /// A name need have no session.
    pub fn user_of(&self, key: &Key) -> Result<Name, CommandError> {
        match key {
            Key::User(user) => Ok(self.directory.named(user)),
            _ => Ok(self.directory.bindings[operator::find_of_one_user(key, self.directory)?[0]].user.clone()),
        }
    }

    /// At least one.
    pub fn quotas(&self, key: &Key) -> Result<Vec<QuotaView>, CommandError> {
        let user = self.user_of(key)?;
        let views = self.quotas_of(&user);
        if !views.is_empty() {
            return Ok(views);
        }
        Err(CommandError::NotFound(if self.settings.quotas.is_empty() {
            "the settings have no [[quota]]".into()
        } else if self.knows(&user) {
            format!("no quota applies to the package of {user}")
        } else {
            format!("{user} has no session, no usage in this period and no row in the list")
        }))
    }

    /// A page of the quotas of the users who have had traffic, and where the next page begins.
    pub fn quota_page(&self, from: u32, only_exceeded: bool) -> (Vec<QuotaView>, Option<u32>) {
        let (accounts, next) = self.accounts.page(from, PAGE);
        let wanted = accounts.filter(|account| !only_exceeded || account.has_exceeded_any());
        let views = wanted.flat_map(|account| self.quota_views(account));
        (views.filter(|view| !only_exceeded || view.exceeded).collect(), next)
    }

    pub(super) fn quotas_of(&self, user: &Name) -> Vec<QuotaView> {
        match self.accounts.find(user).and_then(|id| self.accounts.get(id)) {
            Some(account) => self.quota_views(account),
            None if self.knows(user) => self.quota_views(&Account::new(user.clone())),
            None => Vec::new(),
        }
    }

    pub(super) fn quota_status(&self) -> QuotaStatus {
        let mut disobeyed = self.coa_client.disobeyed();
        QuotaStatus {
            users: self.accounts.len(),
            exceeded: self.accounts.exceeded(),
            refused: self.accounts.refusals(),
            waiting: self.coa_client.len(),
            disobeyed: disobeyed.len(),
            example: disobeyed.next().and_then(|slot| self.disobeyed_restriction(slot)),
            requests: self.coa_client.counts(),
        }
    }

    /// The restriction that the session's NAS does not apply, or does not undo.
    pub(super) fn disobeyed_restriction(&self, slot: Slot) -> Option<RestrictionView> {
        let (order, _) = self.coa_client.request(slot).filter(|(_, problem)| problem.is_some())?;
        let restriction = order.step.restriction(&self.directory.bindings[slot].details().restrictions)?;
        self.restriction_view(slot, &restriction.quota)
    }

    pub(super) fn knows(&self, user: &Name) -> bool {
        self.accounts.find(user).is_some()
            || self.plans.has(user)
            || self.directory.bindings.by_user(user).next().is_some()
    }

    fn quota_views(&self, account: &Account) -> Vec<QuotaView> {
        let bindings = self.directory.bindings;
        let present = present_of(&account.user, self.settings, self.periods, self.plans, bindings);
        let views = present.applying().map(|quota| {
            let reading = account.reading(quota, &present);
            let sessions = bindings.by_user(&account.user).filter_map(|slot| self.restriction_view(slot, &quota.name));
            QuotaView {
                user: account.user.text(),
                name: quota.name.clone(),
                counts: quota.counts,
                period_start: reading.period.0.into(),
                period_end: reading.period.1.into(),
                volume: reading.volume,
                added: reading.added,
                used: reading.used,
                exceeded: reading.is_exceeded(),
                sessions: sessions.collect(),
            }
        });
        views.collect()
    }

    fn restriction_view(&self, slot: Slot, quota: &str) -> Option<RestrictionView> {
        let binding = Some(&self.directory.bindings[slot]).filter(|binding| !binding.is_closing())?;
        let mut restrictions = binding.details().restrictions.iter().enumerate();
        let (index, restriction) = restrictions.find(|(_, own)| own.quota == quota)?;
        let request = self.coa_client.request(slot);
        let is_exceeded =
            |account: &Account| self.settings.quotas.iter().any(|own| own.name == quota && account.has_exceeded(own));
        let state = match request {
            Some((order, _)) if order.step == Step::Undo(index) => RestrictionState::Restoring,
            // The request to apply it is still in flight.
            _ if !self.accounts.find(&binding.user).and_then(|id| self.accounts.get(id)).is_some_and(is_exceeded) => {
                RestrictionState::Restoring
            }
            _ if restriction.is_confirmed => RestrictionState::Applied,
            _ => RestrictionState::Applying,
        };
        let problem = request.and_then(|(_, problem)| problem).filter(|_| state != RestrictionState::Applied);
        Some(RestrictionView {
            user: binding.user.text(),
            addresses: binding.addresses.shown(),
            nas_session_id: binding.nas().map(|nas| nas.session_id.text()),
            source: restriction.source.or(binding.source).map(|source| self.directory.sources.name(source).into()),
            state,
            problem: problem.map(|problem| problem.to_string()),
        })
    }
}
