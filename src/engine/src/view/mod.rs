//! Reading the engine. A [`View`] borrows its components, and can change none of them.

mod explain;
mod quotas;
mod session;
mod status;
mod subscriber;

pub use explain::{Acknowledgements, AddressStory, Authorization, BindingStory, Explanation, LeaseView};
use jiff::Timestamp;
pub use quotas::{QuotaStatus, QuotaView, RestrictionState, RestrictionView, present_of};
pub use session::{BindingState, RawView, SessionView};
pub use status::{BooksView, EngineStatus, SharedAddresses, SourceView};
pub use subscriber::SubscriberView;
use types::{MeterKey, Now};

use crate::auth::AuthClient;
use crate::back_billing::{BackBills, ClaimView, UnbilledView, time_range, unbilled_page};
use crate::dhcp::DhcpClients;
use crate::directory::Directory;
use crate::dyn_auth::DynAuthServer;
use crate::gaps::Gaps;
use crate::journal::Journal;
use crate::ledger::Ledger;
use crate::list::{List, ListPlan, ListPlanner, Planning};
use crate::meter::{Classifier, Meters};
use crate::nas::NasServer;
use crate::operator::CommandError;
use crate::outbox::Outbox;
use crate::periods::Periods;
use crate::plans::Plans;
use crate::quota::{Accounts, CoaClient};
use crate::session::Sessions;
use crate::settings::Settings;

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(crate) now: Now,
    pub(crate) clock_stepped: Option<types::Time>,
    pub(crate) settings: &'a Settings,
    pub(crate) directory: Directory<'a>,
    pub(crate) classifier: &'a Classifier,
    pub(crate) meters: &'a Meters,
    pub(crate) sessions: &'a Sessions,
    pub(crate) ledger: &'a Ledger,
    pub(crate) back_bills: &'a BackBills,
    pub(crate) gaps: &'a Gaps,
    pub(crate) periods: &'a Periods,
    pub(crate) plans: &'a Plans,
    pub(crate) dhcp_clients: &'a DhcpClients,
    pub(crate) accounts: &'a Accounts,
    pub(crate) coa_client: &'a CoaClient,
    pub(crate) outbox: &'a Outbox,
    pub(crate) auth: &'a AuthClient,
    pub(crate) nas_server: &'a NasServer,
    pub(crate) dyn_auth: &'a DynAuthServer,
    pub(crate) journal: &'a Journal,
    pub(crate) acknowledgements: &'a Acknowledgements,
}

impl View<'_> {
    pub fn has_listed_bindings(&self) -> bool {
        self.directory.bindings.census().listed > 0 || self.plans.len() > 0 || self.dhcp_clients.len() > 0
    }

    pub fn claims(&self) -> Vec<ClaimView> {
        self.back_bills.views()
    }

    /// A page of the unbilled traffic, and the meter after which the next begins.
    pub fn unbilled(
        &self,
        from: Option<Timestamp>,
        to: Option<Timestamp>,
        after: Option<MeterKey>,
    ) -> (Vec<UnbilledView>, Option<MeterKey>) {
        unbilled_page(&self.directory.ownership.unheld, self.ledger, &time_range(from, to, self.now), after, self.now)
    }

    /// How many bindings have changed since the last commit.
    pub fn unsaved_bindings(&self) -> usize {
        self.directory.bindings.unsaved()
    }

    pub fn plan_list_step(&self, planner: Box<ListPlanner>) -> Planning {
        planner.step(self.directory, self.plans, self.dhcp_clients)
    }

    /// All the steps at once, for an engine that is not running yet.
    pub fn plan_list(&self, list: List, force: bool) -> Result<ListPlan, CommandError> {
        let mut planner = ListPlanner::new(list, force);
        loop {
            match self.plan_list_step(planner) {
                Planning::More(more) => planner = more,
                Planning::Done(plan) => return *plan,
            }
        }
    }
}
