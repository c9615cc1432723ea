//! The subscriber list at a start. One that is bad, or looks half-written, leaves the last run's bindings in force.

use engine::{Engine, List};
use tracing::error;

use super::last_list::LastList;
use crate::config::ConfigError;

/// Returns why the list is refused, if it is. It fails on a `fault` if the state has no list to go on with.
pub fn start(
    engine: &mut Engine,
    list: List,
    fault: Option<&ConfigError>,
    last: &LastList,
) -> Result<Option<String>, ConfigError> {
    let refusal = match fault {
        Some(fault) if !engine.view().has_listed_bindings() => return Err(fault.clone()),
        Some(fault) => Some(fault.to_string().replace('\n', " ")),
        None => apply(engine, list, last).err(),
    };
    Ok(refusal.inspect(|cause| {
        error!("the subscriber list is not loaded, so the subscribers of the last run stay in force: {cause}")
    }))
}

fn apply(engine: &mut Engine, list: List, last: &LastList) -> Result<(), String> {
    if engine.view().has_listed_bindings() {
        last.check().map_err(|cut| cut.to_string())?;
    }
    let plan = engine.view().plan_list(list, false).map_err(|cause| cause.to_string())?;
    engine.apply_list(plan);
    last.replace();
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::stories::rig::Rig;

    #[test]
    fn a_bad_list_fails_only_a_start_that_has_no_earlier_one() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("f.toml");
        std::fs::write(&path, "subscribers = { networks = ['100.64.0.0/10'], list = 's.csv' }").unwrap();
        std::fs::write(folder.path().join("s.csv"), "user,address\nann,bad\n").unwrap();
        let fault = Config::load(&path).unwrap_err();
        let config = Config::load_despite_list(&path).unwrap();
        assert_eq!(config.list_fault.as_ref(), Some(&fault));
        let last = LastList::beside(&config);

        let mut rig = Rig::new("");
        rig.start("operators", "100.64.0.9");
        assert_eq!(start(&mut rig.engine, List::default(), Some(&fault), &last), Err(fault.clone()));

        rig.load_list(&[("ann", "100.64.0.1")], false).unwrap();
        rig.crash("1s");
        let refusal = start(&mut rig.engine, List::default(), Some(&fault), &last);
        assert_eq!(refusal, Ok(Some(fault.to_string().replace('\n', " "))));
        rig.wait("10s");
        rig.download("100.64.0.1", 700);
        assert_eq!(rig.usage("user=ann"), (0, 700));
    }
}
