//! Reading the engine. A [`View`] borrows its components, and can change none of them.

mod explain;
mod session;
mod status;

pub use explain::{Acknowledgements, AddressStory, Authorization, BindingStory, Explanation};
pub use session::{BindingState, RawView, SessionView};
pub use status::{BooksView, EngineStatus, SharedAddresses, SourceView};
use types::Now;

use crate::auth::AuthClient;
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
    pub(crate) gaps: &'a Gaps,
    pub(crate) outbox: &'a Outbox,
    pub(crate) auth: &'a AuthClient,
    pub(crate) nas_server: &'a NasServer,
    pub(crate) dyn_auth: &'a DynAuthServer,
    pub(crate) journal: &'a Journal,
    pub(crate) acknowledgements: &'a Acknowledgements,
}

impl View<'_> {
    pub fn has_listed_bindings(&self) -> bool {
        self.directory.bindings.census().listed > 0
    }

    /// How many bindings have changed since the last commit.
    pub fn unsaved_bindings(&self) -> usize {
        self.directory.bindings.unsaved()
    }

    pub fn plan_list_step(&self, planner: Box<ListPlanner>) -> Planning {
        planner.step(self.directory)
    }

    /// All the steps at once, for an engine that is not running yet.
    pub fn plan_list(&self, list: List, force: bool) -> Result<ListPlan, CommandError> {
        let mut planner = ListPlanner::new(list, force);
        loop {
            match self.plan_list_step(planner) {
                Planning::More(more) => planner = more,
                Planning::Done(plan) => return plan,
            }
        }
    }
}
