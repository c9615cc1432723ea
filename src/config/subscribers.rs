//! The subscriber list that the settings name, packed for the engine.

use std::path::Path;

use encoding_rs::Encoding;
use engine::{List, ListEntry, Plan};
use types::Name;

use super::assembler::Assembler;
use super::list::{self, ListRow, ListRules};
use super::{ConfigError, text};

impl Assembler<'_> {
    pub(super) fn list_encoding(&self) -> Result<Option<&'static Encoding>, ConfigError> {
        let encoding = self.file.subscribers.list_encoding.as_deref().map(text::parse_encoding);
        encoding.transpose().map_err(|cause| self.document.error("subscribers.list_encoding", cause))
    }

    pub(super) fn list(
        path: Option<&Path>,
        encoding: Option<&'static Encoding>,
        engine: &engine::Settings,
    ) -> Result<(List, list::Fingerprint, Vec<String>), ConfigError> {
        let Some(path) = path else { return Ok(Default::default()) };
        let rules = ListRules::of(engine);
        let mut first_fault = None;
        let loaded = list::load(path, encoding, &rules, |packed: &mut List, row| {
            if let Err(fault) = add_row(packed, row) {
                first_fault.get_or_insert_with(|| format!("line {}: {fault}", row.line));
            }
        });
        let refused =
            |cause: String| ConfigError(format!("the subscriber list {} is refused:\n{cause}", path.display()));
        let (packed, summary, fingerprint) = loaded.map_err(|faults| refused(faults.to_string()))?;
        if let Some(cause) = first_fault {
            return Err(refused(cause));
        }
        Ok((
            packed,
            fingerprint,
            summary.warnings.iter().map(|warning| format!("{}: {warning}", path.display())).collect(),
        ))
    }
}

fn add_row(list: &mut List, row: ListRow<'_>) -> Result<(), String> {
    let name = |text| Name::new(text).map_err(|bad| format!("a name is refused: {bad}"));
    let user = name(row.user)?;
    let package = row.package.map(name).transpose()?;
    let is_session = !row.addresses.is_empty();
    if !is_session || row.billing_day.is_some() {
        let plan = Plan { package: package.clone().filter(|_| !is_session), billing_day: row.billing_day };
        let differs = |column| format!("an earlier row gives {user} another {column}; make the two agree");
        list.add_plan(user.clone(), plan).map_err(differs)?;
    }
    if is_session {
        let addresses = row.addresses.iter().copied().collect();
        list.push(&ListEntry { user, addresses, rating_groups: row.rating_groups, package, source: row.source });
    }
    Ok(())
}
