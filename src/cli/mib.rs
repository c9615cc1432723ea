//! `mib`: the agent's MIB, hung where the settings say.

use std::path::Path;

use super::Error;
use super::output::Output;
use crate::config::{Config, PLAYPEN};

const MIB: &str = include_str!("../../dictionaries/FLOWTALLY-MIB.txt");

pub fn run(settings: Option<&Path>, out: &mut Output) -> Result<(), Error> {
    let agent = settings.map(Config::load).transpose()?.and_then(|config| config.fixed.agent);
    let [shipped, wanted] = [&PLAYPEN[..], agent.as_ref().map_or(&PLAYPEN, |agent| &agent.base)].map(assignments);
    out.raw(MIB.replace(&shipped[0], &wanted[0]).replace(&shipped[1], &wanted[1]).as_bytes())
}

/// The values of the module's parent and of the module.
fn assignments(base: &[u32]) -> [String; 2] {
    let arcs: Vec<String> = base.iter().skip(1).map(u32::to_string).collect();
    let (last, between) = arcs.split_last().map_or(("", &[][..]), |(last, between)| (last, between));
    [format!("{{ iso {} }}", between.join(" ")), format!("{{ ftParent {last} }}")]
}
