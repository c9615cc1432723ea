//! Taking up a subscriber list. One that is bad, or looks half-written, leaves the last one in force.

use engine::query::Query;
use engine::{Engine, List, ListPlan, ListPlanner, Planning};
use tracing::error;

use super::Daemon;
use super::last_list::LastList;
use crate::api::{Failure, ListState};
use crate::config::list::LoadedList;
use crate::config::{Config, ConfigError};

/// Applies the list of a start. It fails on a bad one if the state has no list to go on with.
pub fn start(engine: &mut Engine, config: &mut Config) -> Result<ListState, ConfigError> {
    let refusal = match (config.list.take(), &config.list_fault) {
        (_, Some(fault)) if !engine.view().has_listed_bindings() => return Err(fault.clone()),
        (_, Some(fault)) => fault.to_string().replace('\n', " "),
        (Some(list), None) => match apply(engine, list, config) {
            Ok(state) => return Ok(state),
            Err(refusal) => refusal,
        },
        // An earlier role has applied it, or a refresh is about to.
        (None, None) => return Ok(ListState::of(config)),
    };
    error!("the subscriber list is not loaded, so the subscribers of the last run stay in force: {refusal}");
    Ok(ListState { error: Some(refusal), ..ListState::of(config) })
}

/// The stored list stays. A refresh then applies a query's, but this node's file only once that has changed.
pub fn take_over(state: &mut ListState, config: &mut Config) {
    let is_file = config.list_origin.as_ref().is_some_and(|origin| !origin.is_query());
    let fingerprint = config.list.take().map(|list| list.fingerprint).or(state.fingerprint).filter(|_| is_file);
    *state = ListState { fingerprint, error: state.error.take().filter(|_| is_file), ..ListState::of(config) };
}

fn apply(engine: &mut Engine, mut list: LoadedList, config: &Config) -> Result<ListState, String> {
    let last = LastList::beside(config, Some(&list));
    if engine.view().has_listed_bindings() {
        last.check().map_err(|cut| cut.to_string())?;
    }
    let plan = engine.view().plan_list(std::mem::take(&mut list.packed), false).map_err(|cause| cause.to_string())?;
    engine.apply_list(plan);
    last.replace();
    Ok(ListState::in_force(config, list))
}

impl Daemon {
    /// Each step is a query of its own, so that the engine does its other work in between.
    pub(super) async fn plan_list(&self, list: List, force: bool) -> Result<ListPlan, Failure> {
        let mut planner = ListPlanner::new(list, force);
        loop {
            match self.role.control.query(|reply| Query::PlanList { planner, reply }).await? {
                Planning::More(more) => planner = more,
                Planning::Done(plan) => return Ok((*plan)?),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stories::rig::Rig;

    #[test]
    fn a_bad_list_fails_only_a_start_that_has_no_earlier_one() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("f.toml");
        std::fs::write(&path, "subscribers = { networks = ['100.64.0.0/10'], list = 's.csv' }").unwrap();
        std::fs::write(folder.path().join("s.csv"), "user,address\nann,bad\n").unwrap();
        let fault = Config::load(&path).unwrap_err();
        let mut config = Config::load_despite_list(&path).unwrap();
        assert_eq!(config.list_fault.as_ref(), Some(&fault));

        let mut rig = Rig::new("");
        rig.start("operators", "100.64.0.9");
        assert_eq!(start(&mut rig.engine, &mut config).err(), Some(fault.clone()));

        rig.load_list(&[("ann", "100.64.0.1")], false).unwrap();
        rig.crash("1s");
        let state = start(&mut rig.engine, &mut config).unwrap();
        assert_eq!(state.error, Some(fault.to_string().replace('\n', " ")));
        rig.wait("10s");
        rig.download("100.64.0.1", 700);
        assert_eq!(rig.usage("user=ann"), (0, 700));
    }
}
